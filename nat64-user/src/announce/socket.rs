//! An IPv6 socket that serves every interface, and knows by which each datagram came (RFC 3542).

use std::net::{Ipv6Addr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::{io, mem};

use libc::c_int;
use socket2::{Domain, MsgHdr, Protocol, SockAddr, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use zerocopy::{FromBytes, IntoBytes};

use crate::socket::packet_info::{self, Control};
use crate::socket::{control_data, set_option, watch};
use crate::wire::ra;

/// Linux's `ICMPV6_FILTER`.
const ICMP_FILTER: c_int = 1;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub local: Ipv6Addr,
    pub remote: SocketAddrV6,
    pub interface: u32,
}

impl Path {
    /// From `local` to a port, or with 0 to ICMPv6, of a `remote` address on the link.
    pub fn on_link(interface: u32, local: Ipv6Addr, remote: Ipv6Addr, port: u16) -> Self {
        Self { local, remote: SocketAddrV6::new(remote, port, 0, interface), interface }
    }
}

/// A datagram that has come.
pub struct Received<'b> {
    pub bytes: &'b [u8],
    pub path: Path,
    pub hop_limit: u8,
}

/// The socket.
pub struct Socket(AsyncFd<socket2::Socket>);

impl Socket {
    /// One for router solicitations and advertisements.
    pub fn router() -> io::Result<Self> {
        let socket = Self::new(Type::RAW, Protocol::ICMPV6)?;
        let mut blocked = [u32::MAX; 8];
        for kind in [ra::Solicitation::TYPE, ra::Advertisement::TYPE] {
            blocked[usize::from(kind / 32)] &= !(1 << (kind % 32));
        }
        set_option(socket.inner(), libc::IPPROTO_ICMPV6, ICMP_FILTER, blocked.as_bytes())?;
        socket.inner().set_unicast_hops_v6(ra::HOP_LIMIT.into())?;
        socket.inner().set_multicast_hops_v6(ra::HOP_LIMIT.into())?;
        Ok(socket)
    }

    /// One for a UDP port of all the host's IPv6 addresses.
    pub fn udp(port: u16) -> io::Result<Self> {
        let socket = Self::new(Type::DGRAM, Protocol::UDP)?;
        socket.inner().set_only_v6(true)?;
        socket.inner().bind(&SocketAddrV6::new(Ipv6Addr::UNSPECIFIED, port, 0, 0).into())?;
        Ok(socket)
    }

    fn new(kind: Type, protocol: Protocol) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::IPV6, kind.nonblocking(), Some(protocol))?;
        socket.set_multicast_loop_v6(false)?;
        socket.set_recv_hoplimit_v6(true)?;
        packet_info::enable(&socket, true)?;
        watch(socket, Interest::READABLE).map(Self)
    }

    /// The socket itself, for further options.
    pub fn inner(&self) -> &socket2::Socket {
        self.0.get_ref()
    }

    /// Waits for a datagram, of which it keeps what fits in `buffer`.
    pub async fn receive<'b>(&self, buffer: &'b mut [u8]) -> Received<'b> {
        loop {
            // A flood must not keep the daemon's other tasks from their turn.
            tokio::task::yield_now().await;
            let outcome = self.0.async_io(Interest::READABLE, |_| self.try_receive(buffer)).await;
            // The error of an unconnected socket concerns only one datagram.
            if let Ok((length, path, hop_limit)) = outcome {
                return Received { bytes: &buffer[..length], path, hop_limit };
            }
        }
    }

    fn try_receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Path, u8)> {
        let mut control = [0_usize; 16];
        // SAFETY: both are only integers and pointers, for which zero is valid.
        let (mut source, mut header): (libc::sockaddr_in6, libc::msghdr) = unsafe { mem::zeroed() };
        let mut vector =
            libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        (header.msg_name, header.msg_namelen) =
            ((&raw mut source).cast(), size_of_val(&source) as _);
        (header.msg_iov, header.msg_iovlen) = (&raw mut vector, 1);
        header.msg_controllen = size_of_val(&control) as _;
        header.msg_control = control.as_mut_ptr().cast();
        // SAFETY: the header points to the three buffers above, with their true lengths.
        let length = unsafe { libc::recvmsg(self.0.as_raw_fd(), &raw mut header, 0) };
        let length = usize::try_from(length).map_err(|_| io::Error::last_os_error())?;

        let (local, interface) =
            packet_info::ipv6(control.as_bytes()).ok_or(io::ErrorKind::InvalidData)?;
        let hop_limit = control_data(control.as_bytes(), libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT);
        let hop_limit = hop_limit.and_then(|bytes| u32::read_from_bytes(bytes).ok()).unwrap_or(0);
        let (address, port) = (source.sin6_addr.s6_addr.into(), u16::from_be(source.sin6_port));
        let remote = SocketAddrV6::new(address, port, 0, source.sin6_scope_id);
        Ok((length, Path { local, remote, interface }, hop_limit as u8))
    }

    /// Sends a datagram without waiting, and tells whether the kernel took it.
    pub fn send(&self, message: &[u8], path: &Path) -> bool {
        let (Control(control), length) = Control::from_source(path.local.into(), path.interface);
        let (remote, buffers) = (SockAddr::from(path.remote), [io::IoSlice::new(message)]);
        let header = MsgHdr::new()
            .with_addr(&remote)
            .with_buffers(&buffers)
            .with_control(&control[..length]);
        self.inner().sendmsg(&header, 0).is_ok()
    }
}
