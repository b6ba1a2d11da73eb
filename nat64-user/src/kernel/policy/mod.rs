//! Whether the host has policy that XDP would skip: a firewall, IPsec or routing rules.
//!
//! Only its presence is looked at. What it does to a flow is learnt by sending packets through it.

pub mod ipsec;
pub mod legacy;
pub mod nftables;
pub mod rules;

use std::io;

use rustix::net::Protocol;

use super::raw::Socket;

/// A socket of a netlink protocol, unless this kernel has none.
fn open_if_supported(protocol: Protocol) -> io::Result<Option<Socket>> {
    match Socket::open(Some(protocol)) {
        Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
        opened => opened.map(Some),
    }
}

/// The sockets on which changes of nftables and of IPsec are announced.
pub fn subscribe() -> io::Result<Vec<Socket>> {
    let subscriptions = [nftables::SUBSCRIPTION, ipsec::SUBSCRIPTION];
    let subscribe = |(protocol, groups): (Protocol, &[u32])| {
        open_if_supported(protocol)?.map(|socket| socket.subscribe(groups)).transpose()
    };
    subscriptions.into_iter().filter_map(|it| subscribe(it).transpose()).collect()
}

/// The traffic that some policy can see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    /// Packets that the host forwards, of either family.
    pub forwarded: bool,
    /// IPv6 packets to and from the host itself, such as DNS queries and answers.
    pub local: bool,
}

impl Reach {
    /// Everything.
    pub const ALL: Self = Self { forwarded: true, local: true };
    /// Only what is forwarded.
    pub const FORWARDED: Self = Self { forwarded: true, local: false };

    /// What either can see.
    pub fn or(self, other: Self) -> Self {
        Self { forwarded: self.forwarded || other.forwarded, local: self.local || other.local }
    }
}
