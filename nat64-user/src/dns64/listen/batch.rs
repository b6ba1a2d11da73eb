//! Many datagrams in one system call.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::{array, io, mem, ptr};

use socket2::Socket;

use crate::socket::packet_info::Control;

/// How many datagrams are read or sent at once.
pub const BATCH: usize = 32;
/// The most that is read of a query; a longer one is malformed.
pub const MAX_QUERY: usize = 2048;

/// The two ends of a query, and so of its response.
#[derive(Clone, Copy)]
pub struct Path {
    /// A `sockaddr_in` fits in its place.
    client: libc::sockaddr_in6,
    /// The address that was asked.
    pub server: IpAddr,
    pub interface: u32,
    /// Whether the socket has more addresses than that, and so must be told which to send from.
    wildcard: bool,
}

impl Path {
    pub fn client(&self) -> SocketAddr {
        let port = u16::from_be(self.client.sin6_port);
        match self.server {
            // A `sockaddr_in` has its address where the flow label would be.
            IpAddr::V4(_) => (self.client.sin6_flowinfo.to_ne_bytes(), port).into(),
            IpAddr::V6(_) => (self.client.sin6_addr.s6_addr, port).into(),
        }
    }
}

struct Slot {
    bytes: [u8; MAX_QUERY],
    length: usize,
    client: libc::sockaddr_in6,
    control: Control,
    control_length: usize,
}

/// Room for a batch of queries.
pub struct Inbox(Box<[Slot; BATCH]>);

impl Inbox {
    pub fn new() -> Self {
        // SAFETY: a slot is only integers, for which zero is valid.
        Self(unsafe { Box::new_zeroed().assume_init() })
    }

    /// Reads what has come, and says how many datagrams that is.
    pub fn receive(&mut self, socket: &Socket) -> io::Result<usize> {
        let mut vectors = [libc::iovec { iov_base: ptr::null_mut(), iov_len: 0 }; BATCH];
        let mut places = self.0.iter_mut().zip(&mut vectors);
        let mut headers: [_; BATCH] = array::from_fn(|_| match places.next() {
            Some((slot, vector)) => {
                *vector =
                    libc::iovec { iov_base: slot.bytes.as_mut_ptr().cast(), iov_len: MAX_QUERY };
                header(&raw mut slot.client, vector, &raw mut slot.control, size_of::<Control>())
            }
            None => header(ptr::null_mut(), ptr::null_mut(), ptr::null_mut(), 0),
        });
        // SAFETY: each header points to its own slot and vector, with their true lengths, and
        // neither is touched or moved before the call returns.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), BATCH as _, 0, ptr::null_mut())
        };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        for (slot, header) in self.0.iter_mut().zip(&headers).take(count) {
            (slot.length, slot.control_length) =
                (header.msg_len as _, header.msg_hdr.msg_controllen as _);
        }
        Ok(count)
    }

    /// The first `count` datagrams, each with its path if it was for one of the host's addresses.
    pub fn datagrams(
        &self,
        count: usize,
        wildcard: bool,
    ) -> impl Iterator<Item = (&[u8], Option<Path>)> {
        self.0.iter().take(count).map(move |slot| {
            let path =
                |(server, interface)| Path { client: slot.client, server, interface, wildcard };
            (
                &slot.bytes[..slot.length.min(MAX_QUERY)],
                slot.control.read(slot.control_length).map(path),
            )
        })
    }
}

/// Sends up to `N` messages, each back along its path, and says how many could not be sent.
///
/// It never waits: a socket with a full queue loses responses as a full link would.
pub fn send<'a, const N: usize>(
    socket: &Socket,
    mut messages: impl Iterator<Item = (&'a [u8], &'a Path)>,
) -> usize {
    let mut parts: [_; N] = array::from_fn(|_| {
        let (bytes, path) = messages.next()?;
        let vector =
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let control =
            if path.wildcard { Control::from_source(path.server, 0) } else { (Control::EMPTY, 0) };
        Some((path.client, vector, control))
    });
    let count = parts.iter().flatten().count();
    let mut headers = parts.each_mut().map(|part| match part {
        Some((client, vector, (control, length))) => header(client, vector, control, *length),
        None => header(ptr::null_mut(), ptr::null_mut(), ptr::null_mut(), 0),
    });
    let (mut next, mut lost) = (0, 0);
    while next < count {
        let rest = &mut headers[next..count];
        // SAFETY: these headers point into `parts` and the messages, with their true lengths, and
        // both outlive the call. The kernel only reads the messages.
        let sent =
            unsafe { libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0) };
        // It stops at the first that fails.
        next += sent.max(1) as usize;
        lost += usize::from(sent < 1);
    }
    lost
}

fn header(
    client: *mut libc::sockaddr_in6,
    vector: *mut libc::iovec,
    control: *mut Control,
    control_length: usize,
) -> libc::mmsghdr {
    // SAFETY: it is only integers and pointers, for which zero is valid.
    let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
    header.msg_hdr.msg_name = client.cast();
    header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
    header.msg_hdr.msg_iov = vector;
    header.msg_hdr.msg_iovlen = 1;
    header.msg_hdr.msg_control = control.cast();
    header.msg_hdr.msg_controllen = control_length as _;
    header
}
