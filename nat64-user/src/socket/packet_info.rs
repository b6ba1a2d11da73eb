//! By which interface and for which address a datagram came (RFC 3542 section 6).

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::AsRawFd;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Header, control_data, set_option};

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Info4 {
    interface: u32,
    /// The address to answer from.
    local: [u8; 4],
    destination: [u8; 4],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Info6 {
    destination: [u8; 16],
    interface: u32,
}

/// Room for the one control message that these sockets get.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct Control(pub [u8; 40]);

impl Control {
    /// No message.
    pub const EMPTY: Self = Self([0; 40]);

    /// The address that was asked and the interface, from the first `length` bytes. There is none
    /// for a broadcast or multicast, which every server on the link would answer.
    pub fn read(&self, length: usize) -> Option<(IpAddr, u32)> {
        let control = self.0.get(..length)?;
        if let Some((address, interface)) = ipv6(control) {
            return (!address.is_multicast()).then_some((address.into(), interface));
        }
        let data = control_data(control, libc::IPPROTO_IP, libc::IP_PKTINFO)?;
        let (info, _) = Info4::read_from_prefix(data).ok()?;
        (info.local == info.destination).then(|| (info.local.into(), info.interface))
    }

    /// The message that sends from `source` by `interface`, or with 0 as the routes say; and its length.
    pub fn from_source(source: IpAddr, interface: u32) -> (Self, usize) {
        let write = |level, kind, data: &[u8]| {
            let (mut control, length) = (Self::EMPTY, size_of::<Header>() + data.len());
            let (header, rest) = control.0.split_at_mut(size_of::<Header>());
            header.copy_from_slice(Header { length, level, kind }.as_bytes());
            rest[..data.len()].copy_from_slice(data);
            (control, length)
        };
        match source {
            IpAddr::V4(source) => {
                let info = Info4 { interface, local: source.octets(), destination: [0; 4] };
                write(libc::IPPROTO_IP, libc::IP_PKTINFO, info.as_bytes())
            }
            IpAddr::V6(source) => {
                let info = Info6 { destination: source.octets(), interface };
                write(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info.as_bytes())
            }
        }
    }
}

/// The destination and the interface of an IPv6 datagram, from its control messages.
pub fn ipv6(control: &[u8]) -> Option<(Ipv6Addr, u32)> {
    let data = control_data(control, libc::IPPROTO_IPV6, libc::IPV6_PKTINFO)?;
    Info6::read_from_prefix(data).ok().map(|(info, _)| (info.destination.into(), info.interface))
}

/// Has `socket`, and the connections that it accepts, keep the information.
pub fn enable(socket: &impl AsRawFd, ipv6: bool) -> io::Result<()> {
    let (level, option) = match ipv6 {
        true => (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
        false => (libc::IPPROTO_IP, libc::IP_PKTINFO),
    };
    set_option(socket, level, option, libc::c_int::from(true).as_bytes())
}

/// [`Control::read`] for a TCP connection.
pub fn of_connection(socket: &impl AsRawFd, ipv6: bool) -> Option<(IpAddr, u32)> {
    let (level, option) = match ipv6 {
        true => (libc::IPPROTO_IPV6, libc::IPV6_2292PKTOPTIONS),
        false => (libc::IPPROTO_IP, libc::IP_PKTOPTIONS),
    };
    let (mut control, mut length) = (Control::EMPTY, size_of::<Control>() as libc::socklen_t);
    // SAFETY: the pointer and the length are those of `control`, for which any bytes are valid.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw mut control).cast(),
            &raw mut length,
        )
    };
    control.read(length as usize).filter(|_| status == 0)
}
