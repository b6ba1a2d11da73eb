//! Asking recursive resolvers and validating what they say. Nothing here knows of DNS64.
//!
//! [`Upstreams`] carries a question to the first [`Server`] that answers. A [`Resolver`] makes an
//! [`Answer`] of the response, and validates it if it has a [`Validator`].

mod answer;
mod budget;
mod dnssec;
mod failure;
mod flights;
mod local_zones;
pub(crate) mod message;
mod opaque;
mod resolver;
mod server;
mod store;
mod upstream;
pub(crate) mod validated;

use std::net::Ipv4Addr;
use std::sync::LazyLock;

pub use answer::{Answer, RrSet};
pub(crate) use budget::Budget;
#[cfg(feature = "fuzzing")]
pub(crate) use dnssec::KeySource;
pub use dnssec::{Anchors, Validator};
pub(crate) use failure::Defect;
pub use failure::{ExtendedError, Failure};
pub use flights::Flights;
pub use hickory_proto as proto;
pub(crate) use local_zones::local_zones;
pub use opaque::describe;
pub use resolver::Resolver;
pub(crate) use server::interface_index;
pub use server::{Host, PORT, RESOLV_CONF, Server, Transport, socket_address};
pub use store::Store;
pub use upstream::{Authorities, Flags, LATENCY_BOUNDS, UpstreamStats, Upstreams};

/// The largest message sent or asked for over UDP. It fits any IPv6 path unfragmented.
pub const MAX_UDP_PAYLOAD: u16 = 1232;

/// The type by which compact denial says that a name does not exist (RFC 9824 section 2).
pub(crate) const NXNAME: proto::rr::RecordType = proto::rr::RecordType::Unknown(128);

/// The name that has only A records (RFC 7050 section 2.2).
pub static WELL_KNOWN_NAME: LazyLock<proto::rr::Name> =
    LazyLock::new(|| proto::rr::Name::from_ascii("ipv4only.arpa.").unwrap_or_default());
/// Its addresses.
pub const WELL_KNOWN_ADDRESSES: [Ipv4Addr; 2] =
    [Ipv4Addr::new(192, 0, 0, 170), Ipv4Addr::new(192, 0, 0, 171)];

/// Lets the thread's other tasks get ready to send too. Datagrams that leave together wake their
/// receivers once, and interrupt no validation. An idle thread goes on at once.
pub(crate) async fn join_burst() {
    tokio::task::yield_now().await;
}
