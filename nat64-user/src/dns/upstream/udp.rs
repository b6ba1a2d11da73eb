//! Questions over UDP, each from a random port with a random ID (RFC 5452 section 9.2).

use std::io::{self, Read};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use hickory_proto::op::{Header, Message, MessageType};
use hickory_proto::serialize::binary::BinDecodable;
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::responds_to;
use crate::dns::{MAX_UDP_PAYLOAD, message};
use crate::socket::{bind_towards, watch};
use crate::sync::lock;

/// How many sockets without a port are kept for later questions.
const MAX_SPARE: usize = 256;
/// A port that is unreachable shows as an error alone.
const NEWS: Interest = Interest::READABLE.add(Interest::ERROR);

pub struct Udp {
    address: SocketAddr,
    pub interface: Option<Arc<str>>,
    /// Making and closing a socket costs more than all the rest of a question.
    spare: Mutex<Vec<AsyncFd<Socket>>>,
}

impl Udp {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, interface: None, spare: Mutex::default() }
    }

    /// The response, or `None` if it has to be fetched over TCP.
    pub async fn exchange(&self, request: &Message) -> io::Result<Option<Vec<u8>>> {
        let spare = lock(&self.spare).pop();
        let socket = spare.map_or_else(|| self.open(), Ok)?;
        // A spare socket has lost its interface as it was disconnected.
        bind_towards(socket.get_ref(), self.interface.as_deref(), self.address)?;
        // Linux gives a socket a random port as it connects, and takes it back as it disconnects.
        socket.get_ref().connect(&self.address.into())?;
        let wire = request.to_vec().map_err(io::Error::other)?;
        crate::dns::join_burst().await;
        socket.get_ref().send(&wire)?;
        let response = socket.async_io(NEWS, |socket| receive(socket, request)).await?;

        // Whatever else came to the old port must not pass for the next response.
        let is_clean = rustix::net::connect_unspec(&socket).is_ok()
            && socket
                .try_io(NEWS, |mut socket| socket.read(&mut [0]))
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        let mut spare = lock(&self.spare);
        if is_clean && spare.len() < MAX_SPARE {
            spare.push(socket);
        }
        Ok(response)
    }

    fn open(&self) -> io::Result<AsyncFd<Socket>> {
        let socket =
            Socket::new(Domain::for_address(self.address), Type::DGRAM.nonblocking(), None)?;
        watch(socket, NEWS)
    }
}

/// Reads datagrams up to the one that answers `request`.
fn receive(mut socket: &Socket, request: &Message) -> io::Result<Option<Vec<u8>>> {
    let mut buffer = [0; MAX_UDP_PAYLOAD as usize + 1];
    loop {
        let length = socket.read(&mut buffer)?;
        let datagram = &buffer[..length];
        let Ok(Header { metadata, .. }) = Header::from_bytes(datagram) else { continue };
        if metadata.id != request.id || metadata.message_type != MessageType::Response {
            continue;
        }
        if metadata.truncation || length == buffer.len() {
            return Ok(None);
        }
        match message::head(datagram) {
            Some(head) if responds_to(&head, request) => return Ok(Some(datagram.into())),
            Some(_) => {}
            // Perhaps cut short on the way.
            None => return Ok(None),
        }
    }
}
