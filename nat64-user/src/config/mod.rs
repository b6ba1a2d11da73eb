//! The configuration file. `docs/configuration.md` describes each key.

mod check;
mod cluster;
mod dns64;
mod error;
mod file;
mod layout;
mod log;
mod map;
mod map_file;
mod map_table;
mod pcp;
mod pool;
mod ra;
mod statics;
mod suggestions;
mod values;

#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use check::MAX_INTERFACES;
pub use check::Problem;
pub use cluster::{Broker, Cluster, MemberName};
pub use dns64::{Dns64, Forward, Group};
pub use error::Error;
pub(crate) use file::{MAX_MEBIBYTES, read_up_to};
pub use file::{Source, read_text};
pub use layout::{BlockDetails, PoolError, build_pool};
pub(crate) use layout::{Layout, PoolEntry, cut_at_edges};
pub use log::{Collector, Log};
pub use map::MapEntry;
use nat64_common::policy::{self, Assignment, Role};
use nat64_common::pref64::Pref64;
pub use pcp::Pcp;
pub use pool::Pool;
pub use ra::Ra;
use serde::Deserialize;
pub use statics::Static;
pub use values::{Interface, Network4, Network6, PortSpan, Text, Value};
use values::{list, text};

use crate::maps::Maps;

/// Where `nat64 run` looks for its configuration.
pub const DEFAULT_PATH: &str = "/etc/nat64/nat64.toml";

/// A valid file that shows and explains every key.
pub const REFERENCE: &str = include_str!("../../../packaging/nat64.toml");

/// A whole configuration. Those that [`Config::load`] and [`Config::parse`] give are valid.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Config {
    pub gateway: Gateway,
    #[serde(default = "well_known_prefix", rename = "prefix")]
    pub prefixes: Vec<Prefix>,
    #[serde(default, rename = "pool")]
    pub pools: Vec<Pool>,
    /// Once the configuration is loaded, the entries that other members own are here and not there.
    #[serde(skip)]
    pub peer_pools: Vec<Pool>,
    #[serde(default, rename = "static")]
    pub statics: Vec<Static>,
    #[serde(default, rename = "map")]
    pub map_entries: Vec<MapEntry>,
    /// Those of the entries, and of `map_file`.
    #[serde(skip)]
    pub maps: Arc<Maps>,
    /// What is allowed of them, but likely to hurt.
    #[serde(skip)]
    pub map_warnings: Vec<String>,
    #[serde(default)]
    pub sessions: Sessions,
    #[serde(default)]
    pub timeouts: Timeouts,
    #[serde(default)]
    pub subscribers: Subscribers,
    pub dns64: Option<Dns64>,
    pub log: Option<Log>,
    #[serde(default, rename = "ra")]
    pub advertisements: Vec<Ra>,
    pub pcp: Option<Pcp>,
    pub cluster: Option<Cluster>,
    pub metrics: Option<Metrics>,
}

impl Config {
    /// The defaults, for these interfaces.
    pub fn new(inside: Vec<Interface>, outside: Vec<Interface>) -> Self {
        Self {
            gateway: Gateway { inside, outside, ..Gateway::default() },
            prefixes: well_known_prefix(),
            pools: Vec::new(),
            peer_pools: Vec::new(),
            statics: Vec::new(),
            map_entries: Vec::new(),
            maps: Arc::default(),
            map_warnings: Vec::new(),
            sessions: Sessions::default(),
            timeouts: Timeouts::default(),
            subscribers: Subscribers::default(),
            dns64: None,
            log: None,
            advertisements: Vec::new(),
            pcp: None,
            cluster: None,
            metrics: None,
        }
    }

    /// The entries that a key's `choice` names, in its order; without one, all.
    pub(crate) fn chosen_prefixes(&self, choice: Option<&[Pref64]>) -> Vec<&Prefix> {
        let entry = |&prefix: &Pref64| self.prefixes.iter().find(|entry| entry.prefix == prefix);
        match choice {
            Some(choice) => choice.iter().filter_map(entry).collect(),
            None => self.prefixes.iter().collect(),
        }
    }
}

/// `[gateway]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Gateway {
    #[serde(deserialize_with = "list")]
    pub inside: Vec<Interface>,
    #[serde(deserialize_with = "list")]
    pub outside: Vec<Interface>,
    #[serde(deserialize_with = "list")]
    pub clients: Vec<Network6>,
    #[serde(deserialize_with = "list")]
    pub deny: Vec<Network4>,
    pub xdp: XdpMode,
    pub bypass_host: bool,
    pub lowest_ipv6_mtu: u16,
    pub icmp_errors_per_second: u32,
    pub on_stop: OnStop,
    pub ipv4_tos: Option<u8>,
    pub ipv6_traffic_class: Option<u8>,
    pub stateful: bool,
    #[serde(deserialize_with = "text")]
    pub icmp_source: Ipv4Addr,
    /// Once the configuration is loaded, it is no longer relative to that file.
    pub map_file: Option<PathBuf>,
    pub max_maps: Option<u32>,
}

impl Gateway {
    /// Whether `address` is in `deny`.
    pub(crate) fn denies(&self, address: Ipv4Addr) -> bool {
        self.deny.iter().any(|network| network.contains(&address))
    }

    /// The inside and outside interfaces, each once.
    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.inside.iter().chain(self.outside.iter().filter(|name| !self.inside.contains(name)))
    }

    /// The role of the interface with this name, as far as it is named in full.
    pub(crate) fn named_role(&self, name: &str) -> Role {
        self.role_by(|entry| entry.as_str() == name)
    }

    /// The role of the interface with this name. A full name wins over the patterns of the other
    /// side. Without `clients`, patterns never make an uplink inside, which would serve anyone.
    pub(crate) fn role(&self, name: &str) -> Role {
        match self.named_role(name) {
            Role::NONE => match self.role_by(|entry| entry.matches(name)) {
                both if both.is(Role::OUTSIDE) && self.clients.is_empty() => Role::OUTSIDE,
                role => role,
            },
            role => role,
        }
    }

    fn role_by(&self, is_it: impl Fn(&Interface) -> bool) -> Role {
        let sides = [(&self.inside, Role::INSIDE), (&self.outside, Role::OUTSIDE)];
        let found = sides.into_iter().filter(|(names, _)| names.iter().any(&is_it));
        found.fold(Role::NONE, |all, (_, role)| all.and(role))
    }
}

impl Default for Gateway {
    fn default() -> Self {
        Self {
            inside: Vec::new(),
            outside: Vec::new(),
            clients: Vec::new(),
            deny: Vec::new(),
            xdp: XdpMode::Auto,
            bypass_host: false,
            lowest_ipv6_mtu: 1280,
            icmp_errors_per_second: 1000,
            on_stop: OnStop::Remove,
            ipv4_tos: None,
            ipv6_traffic_class: None,
            stateful: true,
            // The dummy address of RFC 7600 section 4.8.
            icmp_source: Ipv4Addr::new(192, 0, 0, 8),
            map_file: None,
            max_maps: None,
        }
    }
}

/// How the XDP program is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum XdpMode {
    /// In the driver where it can; the TC tier serves the other interfaces
    Auto,
    /// In the driver, or the gateway does not start
    Native,
    /// In the kernel's emulation, which any Ethernet device has
    Generic,
    /// Not at all: the TC tier serves every interface
    Off,
}

impl XdpMode {
    /// Whether the gateway starts although an interface has no XDP.
    pub(crate) fn is_optional(self) -> bool {
        matches!(self, Self::Auto | Self::Off)
    }
}

/// What a normal stop leaves behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnStop {
    /// Nothing.
    Remove,
    /// The kernel programs, which go on translating.
    Keep,
}

/// `[[prefix]]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Prefix {
    #[serde(deserialize_with = "text")]
    pub prefix: Pref64,
    #[serde(default = "all_of_ipv4", deserialize_with = "list")]
    pub ipv4: Vec<Network4>,
    #[serde(default)]
    pub allow_non_global: bool,
    #[serde(default)]
    pub deprecated: bool,
}

impl Prefix {
    /// Whether it may stand for `address` (RFC 6052 section 3.1).
    pub(crate) fn may_embed(&self, address: Ipv4Addr) -> bool {
        policy::Prefix::new(self.prefix, self.allow_non_global).may_embed(address.into())
    }

    /// Whether `ipv4` leaves out no address. Only then may the prefix be announced by a method that
    /// cannot name destinations (RFC 8781 section 5).
    pub(crate) fn is_for_all_ipv4(&self) -> bool {
        Network4::aggregate(&self.ipv4) == all_of_ipv4()
    }
}

impl From<Pref64> for Prefix {
    fn from(prefix: Pref64) -> Self {
        Self { prefix, ipv4: all_of_ipv4(), allow_non_global: false, deprecated: false }
    }
}

fn well_known_prefix() -> Vec<Prefix> {
    vec![Pref64::WELL_KNOWN.into()]
}

fn all_of_ipv4() -> Vec<Network4> {
    vec![Network4::default()]
}

/// `[sessions]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Sessions {
    pub max: u32,
    max_inbound: Option<u32>,
    pub filtering: Filtering,
    pub inbound_tcp: bool,
}

impl Sessions {
    /// How many sessions outside hosts may open: by default a quarter of all.
    pub fn max_inbound(&self) -> u32 {
        self.max_inbound.unwrap_or(self.max.div_ceil(4))
    }
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            max: 262_144,
            max_inbound: None,
            filtering: Filtering::EndpointIndependent,
            inbound_tcp: true,
        }
    }
}

/// Who may send to a binding (RFC 4787 section 5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs)]
pub enum Filtering {
    EndpointIndependent,
    AddressDependent,
    AddressAndPortDependent,
}

/// `[timeouts]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Timeouts {
    #[serde(deserialize_with = "text")]
    pub udp: Duration,
    #[serde(deserialize_with = "text")]
    pub icmp: Duration,
    #[serde(deserialize_with = "text")]
    pub tcp_established: Duration,
    #[serde(deserialize_with = "text")]
    pub tcp_transitory: Duration,
    #[serde(deserialize_with = "text")]
    pub fragment: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            udp: Duration::from_mins(5),
            icmp: Duration::from_secs(60),
            tcp_established: Duration::from_mins(124),
            tcp_transitory: Duration::from_mins(4),
            fragment: Duration::from_secs(2),
        }
    }
}

/// `[subscribers]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Subscribers {
    pub prefix_length: u8,
    /// How many may have sessions at once. Without it, as many as there are sessions.
    pub max: Option<u32>,
    pub max_sessions: u32,
    pub port_block: u16,
    pub deterministic: bool,
}

impl Subscribers {
    /// How ports are handed out. A subscriber may take the blocks that its quota can fill.
    pub fn assignment(&self) -> Assignment {
        let to_fill = self.max_sessions.div_ceil(self.port_block.max(1).into()).min(u8::MAX.into());
        let max_blocks = if self.deterministic || self.port_block == 0 { 0 } else { to_fill as u8 };
        Assignment { block: self.port_block, max_blocks, prefix_length: self.prefix_length }
    }
}

impl Default for Subscribers {
    fn default() -> Self {
        Self {
            prefix_length: 128,
            max: None,
            max_sessions: 16_384,
            port_block: 0,
            deterministic: false,
        }
    }
}

/// `[metrics]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Metrics {
    #[serde(deserialize_with = "text")]
    pub listen: SocketAddr,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { listen: (std::net::Ipv6Addr::LOCALHOST, 9464).into() }
    }
}
