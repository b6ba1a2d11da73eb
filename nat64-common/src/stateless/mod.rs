//! Stateless translation (RFC 7915) by explicit address mappings (RFC 7757).
//!
//! One end of each such flow is an IPv6 host that has a map. The other is an IPv4 host, which has a
//! map too or else appears under a prefix. All other packets are left to the sessions.

mod addresses;
mod cache;
mod eam;
mod flow;
mod packet;
mod table;
mod template;

pub use addresses::Resolver;
pub use cache::{CacheKey, CachedFlow, Liberal};
pub use eam::{Eam, Hosts};
pub use flow::Flow;
pub use packet::{Packet, checksum_layout};
pub use table::{Family, Index, Level, Search, Table, find, probe};
pub use template::{Conditions, Shape, Template};
use zerocopy::{FromBytes, Immutable};

use crate::policy::PrefixSlot;
use crate::wire::Addr4;

/// Which kinds of translation the gateway does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable)]
#[repr(transparent)]
pub struct Mode(pub u32);

impl Mode {
    /// There are no maps.
    pub const SESSIONS: Self = Self(0);
    /// What no map is for takes a session.
    pub const BOTH: Self = Self(1);
    /// There are no sessions.
    pub const MAPS: Self = Self(2);
}

/// The policy's part in stateless translation.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Settings {
    pub mode: Mode,
    /// Which of the two [`Table`]s is in force.
    pub table: u32,
    /// The source of ICMPv4 errors from routers that have no IPv4 address (RFC 6791).
    pub icmp_source: Addr4,
    /// The prefix under which [embedded](Eam::embedded) maps lie.
    pub prefix: PrefixSlot,
}
