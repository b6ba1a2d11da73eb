//! One picture of the host: a plain value from which the rest is planned.

mod internet;
mod stack;
mod surveyor;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::{fmt, fs};

pub use internet::Internet;
use ipnet::IpNet;
pub use stack::Stack;
pub use surveyor::Surveyor;

use super::{addresses, vrf};
use crate::config::Config;
use crate::kernel::policy::Reach;
use crate::kernel::traffic_control::{Attached, Qdiscs};
use crate::kernel::{Device, Inventory};
use crate::roles::Configured;
use crate::text::printable;

/// The host at one moment.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub inventory: Inventory,
    /// What the host does to packets besides routing them by their destination.
    pub policies: Vec<Policy>,
    /// Whether connection tracking would find a TCP segment invalid after missing some.
    pub checks_windows: bool,
    /// The routers whose addresses the configured pool covers.
    pub routers_in_pool: BTreeSet<Ipv4Addr>,
    pub internet: Internet,
    /// The devices that carry a PPPoE session, or have since the last reload.
    pub pppoe: BTreeSet<u32>,
    /// More about the configured interfaces and all that is under them, by index.
    pub details: BTreeMap<u32, Details>,
}

impl Survey {
    /// As much of a survey as shows what is stacked on what.
    pub fn of_stacking(inventory: Inventory) -> Self {
        // After a heading, each line has a session's ID, its peer and its device.
        let sessions = fs::read_to_string("/proc/thread-self/net/pppoe").unwrap_or_default();
        let names = sessions.lines().skip(1).filter_map(|line| line.split_whitespace().nth(2));
        let pppoe = names.filter_map(|name| Some(inventory.named(name)?.index)).collect();
        Self { inventory, pppoe, ..Self::default() }
    }

    /// The configured interfaces that are there, each with what it is stacked on.
    pub fn stacks(&self, config: &Config) -> Vec<Stack<'_>> {
        let links = Configured::new(&config.gateway, &self.inventory).devices.into_iter();
        links.map(|(link, _)| Stack::under(link, &self.inventory, &self.pppoe)).collect()
    }

    /// The same for the devices that carry PPPoE.
    pub fn pppoe_stacks(&self) -> Vec<Stack<'_>> {
        let carriers = self.pppoe.iter().filter_map(|&index| self.inventory.numbered(index));
        carriers.map(|carrier| Stack::under(carrier, &self.inventory, &self.pppoe)).collect()
    }

    /// The devices that are not configured, but on which replies to the host's own address arrive.
    pub fn others(&self, config: &Config) -> Vec<&Device> {
        let (inventory, mut others) =
            (&self.inventory, addresses::other_links(config, &self.inventory));
        others.extend(vrf::devices(&Configured::new(&config.gateway, inventory), inventory));
        others
    }

    /// The details of a device in one of the stacks.
    pub fn of(&self, device: &Device) -> &Details {
        static NONE: Details = Details::NONE;
        self.details.get(&device.index).unwrap_or(&NONE)
    }

    /// The EtherTypes of the VLAN tags that the devices above `port` expect.
    pub fn tags_above(&self, port: &Device) -> BTreeSet<u16> {
        let is_above = |device: &&Device| {
            let stack = Stack::under(device, &self.inventory, &self.pppoe);
            stack.ports.iter().any(|under| under.index == port.index)
        };
        let sorters = self.inventory.devices.iter().filter(|device| device.vlan_protocol.is_some());
        sorters.filter(is_above).filter_map(|device| device.vlan_protocol).collect()
    }
}

/// Something by which the host may treat a packet otherwise than the FIB says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Policy {
    Nftables(Reach),
    LegacyIptables(Reach),
    Ipsec,
    RoutingRules,
    /// A route for this part of a prefix or of the pool.
    Route(IpNet),
    /// Strict reverse-path filtering on this uplink.
    StrictReversePath(String),
    /// Forwarding has been turned off, for IPv6 or on an uplink.
    ForwardingOff,
}

impl Policy {
    /// The traffic that it can see.
    pub fn reach(&self) -> Reach {
        match self {
            Self::Nftables(reach) | Self::LegacyIptables(reach) => *reach,
            Self::Ipsec | Self::RoutingRules => Reach::ALL,
            Self::Route(_) | Self::StrictReversePath(_) | Self::ForwardingOff => Reach::FORWARDED,
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nftables(_) => f.write_str("nftables rules"),
            Self::LegacyIptables(_) => f.write_str("iptables-legacy tables"),
            Self::Ipsec => f.write_str("IPsec policy"),
            Self::RoutingRules => f.write_str("routing rules"),
            Self::Route(network) => write!(f, "a route for {network}"),
            Self::StrictReversePath(name) => write!(f, "strict rp_filter on {}", printable(name)),
            Self::ForwardingOff => f.write_str("forwarding turned off"),
        }
    }
}

/// What the list of interfaces does not say about one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Details {
    pub qdiscs: Qdiscs,
    pub ingress: HookState,
    pub egress: HookState,
    pub xdp: XdpState,
    /// Why it cannot send XDP frames, if it cannot.
    pub cannot_send: Option<&'static str>,
    /// The first CPU from which its driver refuses XDP frames.
    pub cpu_limit: Option<u32>,
    pub tags: Tags,
}

impl Details {
    /// Those of a device on which nothing has been set up.
    pub const NONE: Self = Self {
        qdiscs: Qdiscs { shaper: None, passes_nothing: false, hooks: None },
        ingress: HookState::EMPTY,
        egress: HookState::EMPTY,
        xdp: XdpState::Free,
        cannot_send: None,
        cpu_limit: None,
        tags: Tags::Shown,
    };
}

/// Whether XDP sees the VLAN tags of the frames that arrive on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tags {
    /// It sees them all.
    Shown,
    /// It might not, but no tagged frame is expected to arrive.
    Unexpected,
    /// A frame may reach it without the tag that it has.
    Hidden,
}

/// What runs on a TC hook.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HookState {
    /// Everything, in the order in which it runs.
    pub all: Vec<Attached>,
    /// The place of this gateway's program among those.
    pub current: Option<usize>,
    /// The first that is not ours.
    pub foreign: Option<Attached>,
    /// Why this gateway's program could not be attached.
    pub refusal: Option<String>,
}

impl HookState {
    /// A hook with nothing on it.
    pub const EMPTY: Self = Self { all: Vec::new(), current: None, foreign: None, refusal: None };
}

/// What is on the XDP hook.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum XdpState {
    Free,
    /// Nothing of this gateway's, since the kernel has refused it for this reason.
    Refused(String),
    /// This gateway's program.
    Current,
    /// An earlier gateway's.
    Earlier,
    /// Somebody else's, with this number.
    Foreign(u32),
}
