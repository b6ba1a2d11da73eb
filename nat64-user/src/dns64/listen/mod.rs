//! The sockets on which clients ask.

mod batch;
mod tcp;
mod udp;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;

use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::Shared;
use crate::socket::{packet_info, watch};

/// The kernel's queues for a UDP socket, in bytes: a burst of some thousand messages.
const UDP_BUFFER: usize = 1 << 20;
/// How many connections may wait to be accepted.
const BACKLOG: i32 = 256;

/// The sockets for one address: one for TCP, and one for UDP for each thread.
pub struct Listener {
    pub address: SocketAddr,
    udp: Vec<AsyncFd<Socket>>,
    tcp: TcpListener,
}

impl Listener {
    /// Binds `address` for `runtime`, on a host with the addresses `own`. If it `takes_over` from
    /// a listener of ours, it shares the port with that for a moment.
    pub fn bind(
        address: SocketAddr,
        runtime: &Handle,
        own: &[IpAddr],
        takes_over: bool,
    ) -> io::Result<Self> {
        let _inside = runtime.enter();
        let bind = |kind: Type, share: bool| {
            let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
            if address.is_ipv6() {
                socket.set_only_v6(true)?;
                // At boot the address may still be tentative.
                socket.set_freebind_v6(own.contains(&address.ip()))?;
            }
            socket.set_reuse_address(kind == Type::STREAM)?;
            socket.set_reuse_port(share)?;
            packet_info::enable(&socket, address.is_ipv6())?;
            socket.bind(&address.into())?;
            io::Result::Ok(socket)
        };
        if !takes_over {
            // Another server that shares its port would silently get half of the queries.
            bind(Type::DGRAM, false)?;
            bind(Type::STREAM, false)?;
        }
        let udp = |_| {
            let socket = bind(Type::DGRAM, true)?;
            // Only a process with CAP_NET_ADMIN may exceed the system's limit.
            rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, UDP_BUFFER)
                .or_else(|_| socket.set_recv_buffer_size(UDP_BUFFER))?;
            socket.set_send_buffer_size(UDP_BUFFER)?;
            watch(socket, Interest::READABLE)
        };
        let udp = (0..runtime.metrics().num_workers()).map(udp).collect::<io::Result<_>>()?;
        let tcp = bind(Type::STREAM, true)?;
        tcp.listen(BACKLOG)?;
        Ok(Self { address, udp, tcp: TcpListener::from_std(tcp.into())? })
    }

    /// Serves until the result is dropped.
    pub fn start(self, shared: &Arc<Shared>, runtime: &Handle) -> JoinSet<()> {
        let mut tasks = JoinSet::new();
        for socket in self.udp {
            tasks.spawn_on(udp::serve(socket, self.address, shared.clone()), runtime);
        }
        tasks.spawn_on(tcp::serve(self.tcp, shared.clone()), runtime);
        tasks
    }
}

/// Moves the work for a miss out of its task. Tokio aligns tasks, and glibc cannot fit the next
/// one into the hole that the last has left between cached answers, so large ones waste the heap.
fn small<F: Future>(work: F) -> Pin<Box<F>> {
    Box::pin(work)
}
