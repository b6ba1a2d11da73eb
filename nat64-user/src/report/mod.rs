//! What a running gateway tells about itself. These types are the JSON of `status` and `stats`.

mod clat;
mod interface;
mod observer;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

pub use crate::cluster::{ClusterStatus, PeerStatus};
pub use crate::state::PortBlocks;
pub use clat::{ClatState, ClatStatus};
pub use interface::{Cause, Flows, InterfaceStatus, PortStatus};
pub use observer::{HostReport, Observer};
use serde::{Deserialize, Serialize};

use crate::{announce, dns64};

/// From this share on, a table or an address earns a warning; and from the second, it counts as full.
pub(crate) const NEARLY_FULL: f64 = 0.8;
pub(crate) const FULL: f64 = 0.99;

/// The answer to `nat64 status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Status {
    /// Whether the gateway translates.
    pub ready: bool,
    /// What keeps it from being ready.
    pub problems: Vec<String>,
    /// Why no flow could leave for the IPv4 Internet, although it is ready.
    pub unreachable: Option<String>,
    /// Whether it has been told to send its clients elsewhere.
    pub drained: bool,
    pub version: String,
    pub pid: u32,
    /// The configuration file, unless it was started with flags.
    pub config_file: Option<String>,
    /// A checksum of the settings that it has read from that file.
    pub config_digest: Option<String>,
    /// Where it serves metrics, DNS64 and PCP. An older gateway does not tell.
    pub listeners: Option<Vec<SocketAddr>>,
    pub uptime_seconds: u64,
    pub interfaces: Vec<InterfaceStatus>,
    pub prefixes: Vec<String>,
    pub pool: Vec<PoolStatus>,
    /// The addresses of flows that leave by no uplink.
    #[serde(default)]
    pub local_pool: Vec<PoolStatus>,
    /// How many address maps are in force.
    #[serde(default)]
    pub maps: usize,
    /// Whether it has no sessions, as `stateful` is false.
    #[serde(default)]
    pub stateless_only: bool,
    /// How many places in the session table are taken, by expired sessions too until the next sweep.
    pub sessions: u32,
    pub max_sessions: u32,
    pub bindings: u32,
    /// How many subscribers have sessions or have just had some, and `subscribers.max` if it is below
    /// `max_sessions`.
    #[serde(default)]
    pub subscribers: u32,
    #[serde(default)]
    pub max_subscribers: Option<u32>,
    /// The kernel memory of the tables.
    pub table_bytes: usize,
    pub dns64: Option<dns64::Status>,
    /// The router advertiser of each interface that has one.
    #[serde(default)]
    pub ra: BTreeMap<String, announce::RaState>,
    /// The interfaces, if the daemon is a CLAT and no gateway.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clat: Option<Vec<ClatStatus>>,
    /// The other members, if sessions are copied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
}

impl Status {
    /// Whether it translates, in a word or a few.
    pub fn state(&self) -> &'static str {
        match (self.ready, self.drained) {
            (false, _) => "not ready",
            (true, false) => "translating",
            (true, true) => "translating, but drained",
        }
    }

    /// Its version, state and age.
    pub fn headline(&self) -> String {
        let uptime = humantime::format_duration(Duration::from_secs(self.uptime_seconds));
        format!("nat64 {}: {}, up {uptime}, pid {}", self.version, self.state(), self.pid)
    }

    /// Its state, and then its problems or its load.
    pub fn summary(&self) -> String {
        match self.ready {
            true if self.clat.is_some() => {
                Vec::from_iter(self.clat.iter().flatten().map(ClatStatus::summary)).join("; ")
            }
            true if self.stateless_only => format!("{}, with {} maps", self.state(), self.maps),
            true => format!(
                "{}, with {} of {} sessions",
                self.state(),
                self.sessions,
                self.max_sessions
            ),
            false => format!("{}: {}", self.state(), self.problems.join("; ")),
        }
    }
}

/// A run of pool addresses with the same ports.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct PoolStatus {
    pub first: std::net::Ipv4Addr,
    pub last: std::net::Ipv4Addr,
    /// None while the addresses are draining.
    pub ports: Vec<String>,
    /// Whether these are the host's own addresses.
    pub shared_with_host: bool,
    /// The only interface that their flows leave by.
    pub interface: Option<String>,
    /// The only clients that they are for.
    #[serde(default)]
    pub clients: Vec<ipnet::Ipv6Net>,
    /// Whether they are there for static bindings alone, and so have no ports either.
    #[serde(default)]
    pub static_only: bool,
}

impl fmt::Display for PoolStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.first)?;
        if self.last != self.first {
            write!(f, " to {}", self.last)?;
        }
        match self.ports.as_slice() {
            [] if self.static_only => return f.write_str(", for static bindings"),
            [] => return f.write_str(", draining"),
            [first, _, _, _, .., last] => {
                write!(f, ", {} port ranges from {first} to {last}", self.ports.len())?
            }
            ports => write!(f, ", ports {}", ports.join(" and "))?,
        }
        f.write_str(if self.shared_with_host { " (the host's own)" } else { "" })?;
        self.interface.iter().try_for_each(|name| write!(f, ", out of {name}"))?;
        let mut clients = self.clients.iter();
        clients.next().iter().try_for_each(|first| write!(f, ", for {first}"))?;
        clients.try_for_each(|network| write!(f, " and {network}"))
    }
}

/// The answer to `nat64 stats`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Stats {
    pub traffic: Vec<TrafficStats>,
    /// Packets, by reason.
    pub drops: BTreeMap<String, u64>,
    pub protocols: Vec<ProtocolStats>,
    /// Only where subscribers take port blocks as they need them.
    pub port_blocks: Option<PortBlocks>,
    pub dns64: Option<dns64::Stats>,
    pub log: Option<crate::log::Stats>,
    #[serde(default)]
    pub announce: announce::Report,
}

/// What one tier has translated in one direction.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct TrafficStats {
    pub direction: String,
    pub tier: String,
    pub packets: u64,
    pub bytes: u64,
}

/// The tables and the pool, for one protocol.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct ProtocolStats {
    pub protocol: String,
    /// By state.
    pub sessions: BTreeMap<String, u64>,
    pub bindings: u64,
    /// How many ports the pool has.
    pub pool_ports: u64,
    pub pool_ports_used: u64,
    /// The bound share of the ports of the fullest address, from 0 to 1.
    pub fullest_address: f64,
}
