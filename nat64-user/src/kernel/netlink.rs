//! Requests to the kernel's routing netlink, with its own words for what went wrong.

use std::{fmt, io};

use futures_util::StreamExt;
use rtnetlink::packet_core::{
    ErrorMessage, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::sys::AsyncSocket;

use super::raw::{HEADER_LENGTH, attribute};
use crate::text::printable;

const NLMSGERR_ATTR_MSG: u16 = 1;

/// A request that the kernel refused.
#[derive(Debug)]
pub struct NetlinkError {
    error: io::Error,
    explanation: Option<String>,
}

impl NetlinkError {
    /// Whether the error number is one of these.
    pub fn is(&self, numbers: &[i32]) -> bool {
        self.error.raw_os_error().is_some_and(|number| numbers.contains(&number))
    }

    fn refusal(message: &ErrorMessage) -> Self {
        let tail = message.header.get(HEADER_LENGTH..).unwrap_or_default();
        let text = attribute(tail, NLMSGERR_ATTR_MSG).map(String::from_utf8_lossy);
        Self {
            error: message.to_io(),
            explanation: text.map(|text| printable(text.trim_end_matches('\0'))),
        }
    }
}

impl fmt::Display for NetlinkError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.explanation {
            Some(explanation) => f.write_str(explanation),
            None => self.error.fmt(f),
        }
    }
}

impl std::error::Error for NetlinkError {}

impl From<io::Error> for NetlinkError {
    fn from(error: io::Error) -> Self {
        Self { error, explanation: None }
    }
}

/// A connection to routing netlink.
#[derive(Clone)]
pub struct Netlink(rtnetlink::Handle);

impl Netlink {
    /// Connects. It must be called within a tokio runtime.
    pub fn connect() -> io::Result<Self> {
        let (mut connection, handle, _) = rtnetlink::new_connection()?;
        let socket = connection.socket_mut().socket_mut();
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        // Lets the kernel filter what it lists.
        socket.set_netlink_get_strict_chk(true)?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    /// Asks for a change.
    pub async fn change(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> Result<(), NetlinkError> {
        self.request(request, NLM_F_ACK | flags).await.map(drop)
    }

    /// Asks about one thing.
    pub async fn get(
        &self,
        request: RouteNetlinkMessage,
    ) -> Result<Option<RouteNetlinkMessage>, NetlinkError> {
        self.request(request, 0).await.map(|mut answers| answers.pop())
    }

    /// Asks for everything of a kind.
    pub async fn dump(
        &self,
        request: RouteNetlinkMessage,
    ) -> Result<Vec<RouteNetlinkMessage>, NetlinkError> {
        self.request(request, NLM_F_DUMP).await
    }

    async fn request(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> Result<Vec<RouteNetlinkMessage>, NetlinkError> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        let closed = |error| NetlinkError::from(io::Error::other(error));
        let mut replies = self.0.clone().request(message).map_err(closed)?;
        let mut answers = Vec::new();
        while let Some(reply) = replies.next().await {
            match reply.payload {
                NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                NetlinkPayload::Error(error) if error.code.is_some() => {
                    return Err(NetlinkError::refusal(&error));
                }
                _ => {}
            }
        }
        Ok(answers)
    }
}
