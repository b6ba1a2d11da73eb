//! Changes the entries of TCP connections in netfilter's connection tracking.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rustix::net::netlink;

use super::raw::{Socket, encode, nest};
use super::sysctl;

/// `IPCTNL_MSG_CT_NEW`, which without `NLM_F_CREATE` changes an entry.
const CHANGE: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_IP: u16 = 1;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_FLAGS: [u16; 2] = [4, 5];
const CTA_TIMEOUT: u16 = 7;
const IP_CT_TCP_FLAG_BE_LIBERAL: u8 = 8;

/// The two ends of a connection, in either order.
pub type Ends = [SocketAddr; 2];

/// Whether connection tracking is loaded.
pub fn is_loaded() -> bool {
    setting("be_liberal").is_some()
}

/// Whether it is loaded, and finds TCP segments outside the window that it knows invalid.
pub fn checks_windows() -> bool {
    setting("be_liberal") == Some(0)
}

/// One of its timeouts for TCP, such as "established".
pub fn timeout(state: &str) -> Option<Duration> {
    setting(&format!("timeout_{state}")).map(Duration::from_secs)
}

fn setting(name: &str) -> Option<u64> {
    sysctl::read(&format!("net/netfilter/nf_conntrack_tcp_{name}")).ok()?.parse().ok()
}

/// A connection to it. A connection that it does not track needs no change, and is no error.
pub struct Conntrack(Socket);

impl Conntrack {
    /// Connects.
    pub fn open() -> io::Result<Self> {
        Socket::open(Some(netlink::NETFILTER)).map(Self)
    }

    /// Has it accept segments outside the window, as nftables does for a flowtable's connections.
    pub fn make_liberal(&mut self, ends: Ends) -> io::Result<()> {
        // Each value is the flags, then the mask of those to change.
        let flags =
            CTA_PROTOINFO_TCP_FLAGS.map(|kind| encode(kind, &[IP_CT_TCP_FLAG_BE_LIBERAL; 2]));
        self.change(ends, &nest(CTA_PROTOINFO, &[nest(CTA_PROTOINFO_TCP, &flags)]))
    }

    /// Has it keep the entry for `time` from now.
    pub fn keep(&mut self, ends: Ends, time: Duration) -> io::Result<()> {
        let seconds = u32::try_from(time.as_secs()).unwrap_or(u32::MAX);
        self.change(ends, &encode(CTA_TIMEOUT, &seconds.to_be_bytes()))
    }

    fn change(&mut self, [source, destination]: Ends, change: &[u8]) -> io::Result<()> {
        // The destination's attribute follows the source's.
        let address = |end: SocketAddr, step: u16| match end.ip() {
            IpAddr::V4(address) => encode(CTA_IP_V4_SRC + step, &address.octets()),
            IpAddr::V6(address) => encode(CTA_IP_V6_SRC + step, &address.octets()),
        };
        let ports = [
            encode(CTA_PROTO_NUM, &[libc::IPPROTO_TCP as u8]),
            encode(CTA_PROTO_SRC_PORT, &source.port().to_be_bytes()),
            encode(CTA_PROTO_DST_PORT, &destination.port().to_be_bytes()),
        ];
        let addresses = nest(CTA_TUPLE_IP, &[address(source, 0), address(destination, 1)]);
        let tuple = nest(CTA_TUPLE_ORIG, &[addresses, nest(CTA_TUPLE_PROTO, &ports)]);
        let family = if source.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        match self.0.ask(CHANGE, &[&[family as u8, 0, 0, 0][..], &tuple, change].concat(), |_| {}) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            changed => changed,
        }
    }
}
