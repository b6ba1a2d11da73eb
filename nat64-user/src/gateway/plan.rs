//! What a configuration comes to on a given host. Nothing here touches the host.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use ipnet::{IpNet, Ipv4Net, Ipv4Subnets, Ipv6Net};
use nat64_common::policy::{self, Block, BlockFlags, Link, PortRange, Role, Routing, Uplink};
use nat64_common::stand_in;
use nat64_common::state::{Features, Geometry};
use nat64_common::tuple::Tuple;
use nat64_common::wire::{Addr4, Be16};
use zerocopy::transmute;

use super::addresses::{self, LinkAddress};
use super::lost::Missing;
use super::survey::Internet;
use super::vrf;
use crate::config::{self, BlockDetails, Config, Layout, MAX_INTERFACES};
use crate::kernel::{Device, Inventory};
use crate::maps::{Hosts, Map};
use crate::roles::Configured;
use crate::text::printable;

const ETHERNET_HEADER: u8 = 14;
/// How many networks on a link are warned of.
const MAX_ON_LINK: usize = 32;

/// The parts of the policy that depend on the host, and the routes and bindings that go with them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Plan {
    pub tun: u32,
    pub links: Vec<Link>,
    pub blocks: Vec<Block>,
    /// What the blocks' tags refer to.
    pub details: Vec<BlockDetails>,
    pub routing: Routing,
    pub broadcast: Vec<Ipv4Addr>,
    /// What is routed to the TUN device.
    pub routes: Vec<IpNet>,
    /// The tables of the VRFs, which have those routes as the main table does.
    pub tables: Vec<u32>,
    /// The pool's addresses that the host has in a VRF. The kernel routes its errors about packets
    /// from the TUN device by the main table, which therefore leads these back to that device.
    pub in_vrfs: Vec<Ipv4Addr>,
    pub statics: Vec<Tuple>,
    /// What is configured but cannot be had just now.
    pub warnings: Vec<String>,
}

impl Plan {
    /// The sizes of the tables.
    pub fn geometry(config: &Config) -> Geometry {
        Geometry::for_subscribers(
            if config.gateway.stateful { config.sessions.max } else { 0 },
            config.subscribers.max,
            Self::features(config),
        )
    }

    /// What the programs are loaded with.
    pub fn features(config: &Config) -> Features {
        let assignment = config.subscribers.assignment();
        Features::default()
            .with(
                Features::PERMITS,
                config.sessions.filtering == config::Filtering::AddressDependent,
            )
            .with(Features::DYNAMIC_BLOCKS, assignment.has_dynamic_blocks())
            .with(Features::DETERMINISTIC, assignment.is_deterministic())
    }

    /// The plan for a host whose TUN device has the index `tun`.
    pub fn new(config: &Config, inventory: &Inventory, tun: u32) -> Result<Self> {
        Self::with_lost(config, inventory, tun, &Missing::default())
    }

    /// [`Self::new`], with addresses that count as the host's own although it has `lost` them.
    pub(super) fn with_lost(
        config: &Config,
        inventory: &Inventory,
        tun: u32,
        lost: &Missing,
    ) -> Result<Self> {
        let configured = Configured::new(&config.gateway, inventory);
        let link_addresses = addresses::of_links(config, inventory, &configured, &lost.links);
        let own = [inventory.ipv4_addresses(), lost.addresses.clone()].concat();
        let allotments = addresses::allot(config, inventory, &link_addresses, &own);
        let Layout { mut blocks, details } = Layout::new(&allotments, &own)?;
        // Where the route does not decide, the first block's uplink serves.
        let rank = |block: &Block| link_addresses.iter().position(|it| it.link == block.uplink);
        blocks.sort_by_key(|block| (block.is_local(), rank(block)));

        let all_own =
            |network: &Ipv4Net| network.prefix_len() == 32 && own.contains(&network.addr());
        let networks = allotments.iter().map(|it| it.entry.addresses).filter(|it| !all_own(it));
        let networks: BTreeSet<IpNet> =
            routed_prefixes(config).chain(networks.map(IpNet::from)).collect();
        // A static binding's address may lie in the pool.
        let is_covered =
            |it: &&IpNet| networks.iter().any(|other| other != *it && other.contains(*it));
        let vrfs = vrf::devices(&configured, inventory);
        let own_devices = inventory.devices.iter().filter(|it| it.loopback || it.index == tun);
        let roles = (own_devices.map(|device| (device, Role::HOST)))
            .chain(
                configured
                    .devices
                    .iter()
                    .copied()
                    .filter(|(it, _)| !it.loopback && it.index != tun),
            )
            .chain(
                addresses::other_links(config, inventory).into_iter().map(|it| (it, Role::OTHER)),
            )
            .chain(vrfs.iter().map(|&device| (device, Role::VRF)));
        let mut plan = Self {
            tun,
            links: roles.map(link).collect(),
            blocks,
            details,
            routing: Routing {
                default_uplink: Uplink::ANY,
                preferred: Uplink::ABSENT,
                lends_addresses: config.pools.is_empty().into(),
            },
            broadcast: broadcast_addresses(inventory),
            routes: networks.iter().filter(|it| !is_covered(it)).copied().collect(),
            tables: vrfs.iter().filter_map(|device| device.vrf_table).collect(),
            warnings: interface_warnings(config, inventory, &configured),
            ..Self::default()
        };
        plan.in_vrfs =
            vrf::addresses(inventory).filter(|&it| plan.block(it.into()).is_some()).collect();
        plan.add_statics(config, &link_addresses);
        Ok(plan)
    }

    /// The block that has an address, if that is one of IPv4.
    pub(crate) fn block_of(&self, address: IpAddr) -> Option<&Block> {
        if let IpAddr::V4(address) = address { self.block(address.into()) } else { None }
    }

    /// A client's port can have one binding on each uplink, and a pool port one in all.
    fn add_statics(&mut self, config: &Config, links: &[LinkAddress]) {
        let uplink_of = |address: Ipv4Addr| self.block(address.into()).map(|block| block.uplink);
        let mut uplinks: Vec<Ipv4Addr> = Vec::new();
        for &LinkAddress { address, .. } in links.iter().filter(|it| it.is_uplink) {
            let is_new = uplinks.iter().all(|&other| uplink_of(other) != uplink_of(address));
            uplinks.extend(is_new.then_some(address));
        }
        // One that names its address goes first, and so wins.
        let mut entries = config.statics.clone();
        entries.sort_by_key(|entry| entry.ipv4.ip().is_unspecified());
        let mut taken = HashSet::new();
        for entry in entries {
            let named = [*entry.ipv4.ip()];
            let addresses = if named[0].is_unspecified() { uplinks.as_slice() } else { &named };
            let (ipv4, before) = (entry.ipv4, self.statics.len());
            let each = |binding: config::Static| {
                addresses.iter().map(move |&address| Tuple {
                    client: (*binding.ipv6.ip()).into(),
                    client_port: Be16::new(binding.ipv6.port()),
                    pool: address.into(),
                    pool_port: Be16::new(binding.ipv4.port()),
                    protocol: binding.protocol,
                    ..Tuple::default()
                })
            };
            let is_free = |it: &Tuple| taken.insert((it.protocol, it.pool, it.pool_port));
            self.statics.extend(entry.bindings().flat_map(each).filter(is_free));
            if addresses.is_empty() {
                self.warnings.push(format!(
                    "the static binding of {ipv4} waits for an uplink to have an address"
                ));
            } else if self.statics.len() - before < addresses.len() * usize::from(entry.ipv4_ports)
            {
                self.warnings.push(format!(
                    "the static binding of {ipv4} gives way to one that names the uplink's address; remove one"
                ));
            }
        }
    }

    fn block(&self, address: Addr4) -> Option<&Block> {
        self.blocks.iter().find(|block| block.contains(address))
    }

    /// All the port ranges of one of its blocks.
    pub(crate) fn ranges(&self, block: &Block) -> Vec<PortRange> {
        BlockDetails::of(block, &self.details).ranges
    }

    /// Keeps those of the `earlier` addresses that have left the pool but still reach this host,
    /// without ports. Their bindings go on, and no new ones are made.
    pub fn keep_draining(&mut self, earlier: &[Block], own: &[Ipv4Addr]) {
        let configured = self.blocks.len();
        for block in earlier {
            for address in block.addresses() {
                let shared = own.contains(&address.into());
                if self.block(address).is_some() || (block.is_shared() && !shared) {
                    continue;
                }
                let mut draining = Block::new(address, 1, policy::Ports::default(), shared);
                draining.uplink = block.uplink;
                draining.flags = (draining.flags)
                    .with(BlockFlags::LOCAL, block.is_local())
                    .with(BlockFlags::PEER, block.is_peers())
                    .with(BlockFlags::FORMER, block.is_peers())
                    .with(BlockFlags::NO_ARP, block.flags.has(BlockFlags::NO_ARP));
                match self.blocks[configured..]
                    .last_mut()
                    .filter(|last| last.is_followed_by(&draining))
                {
                    Some(last) => *last = last.part(last.first(), last.count() + 1),
                    None => self.blocks.push(draining),
                }
            }
        }
        for block in self.blocks[configured..].iter().filter(|block| !block.is_shared()) {
            self.routes.extend(networks(block.first().into(), block.last().into()));
        }
    }

    /// Takes the address of one of the host's routers out of the pool, so that no client is given
    /// it, no ARP request for it is answered, and the host's own packets still reach it.
    pub(crate) fn leave_out_router(&mut self, router: Ipv4Addr) {
        let at = router.to_bits();
        let around = |first: u32, last: u32| {
            [(at > first).then(|| (first, at - 1)), (at < last).then(|| (at + 1, last))]
                .into_iter()
                .flatten()
        };
        let split = |block: Block| match block.contains(router.into()) && !block.is_shared() {
            true => around(block.first().bits(), block.last().bits())
                .map(|(first, last)| block.part(Addr4::from_bits(first), last - first + 1))
                .collect(),
            false => vec![block],
        };
        self.blocks = self.blocks.drain(..).flat_map(split).collect();
        let split = |route: IpNet| match route {
            IpNet::V4(it) if it.contains(&router) => {
                around(it.network().to_bits(), it.broadcast().to_bits())
                    .flat_map(|(first, last)| networks(first.into(), last.into()))
                    .collect()
            }
            _ => vec![route],
        };
        self.routes = self.routes.drain(..).flat_map(split).collect();
        self.statics.retain(|binding| binding.pool != router.into());
        self.warnings.push(format!("{}; meanwhile it is left out", covers_router(router)));
    }

    /// Notes where the host sends flows for the Internet, if that matters to their addresses.
    pub(super) fn follow(&mut self, internet: &Internet) {
        let is_uplink = |&&index: &&u32| {
            self.links.iter().any(|link| link.ifindex == index && link.role.is(Role::OUTSIDE))
        };
        let uplinks: Vec<u32> = internet.interfaces.iter().filter(is_uplink).copied().collect();
        if self.blocks.iter().any(|block| block.uplink != Uplink::ANY) {
            self.routing.default_uplink =
                uplinks.first().map_or(Uplink::ANY, |&index| Uplink(index));
            self.routing.preferred = match uplinks.as_slice() {
                [only] if internet.is_by_default_route => Uplink(*only),
                [_, _, ..] if internet.is_by_default_route => Uplink::ANY,
                _ => Uplink::ABSENT,
            };
        }
    }

    /// Adds the route that steering needs on an uplink that has other ingress filters.
    pub(super) fn route_stand_ins(&mut self) {
        if self.shares_an_address() {
            let network = Ipv4Net::new_assert(stand_in::NETWORK.into(), stand_in::PREFIX_LENGTH);
            self.routes.push(network.into());
        }
    }

    /// Whether one of the routes is for addresses that have left the pool.
    pub fn is_draining(&self, route: IpNet) -> bool {
        let IpNet::V4(network) = route else { return false };
        let mut draining = self.blocks.iter().filter(|block| block.is_draining());
        draining.any(|block| block.contains(network.addr().into()))
    }

    /// The routes that a healthy gateway asks for: those of the prefixes, and those of the pools if
    /// the members of a cluster can take each other's packets.
    pub(super) fn announced(&self, config: &Config) -> Vec<IpNet> {
        let can_move = |network: &IpNet| {
            let block = self.block_of(network.addr());
            config.copying().is_some() && block.is_some_and(|it| !it.is_local())
        };
        self.routes.iter().copied().filter(|it| it.addr().is_ipv6() || can_move(it)).collect()
    }

    /// Whether part of the pool is the host's own.
    pub fn shares_an_address(&self) -> bool {
        self.blocks.iter().any(Block::is_shared)
    }
}

/// What is wrong with a pool that has a router's address, and the fix.
pub(super) fn covers_router(router: Ipv4Addr) -> String {
    format!(
        "the pool covers {router}, which is one of this host's routers; use addresses that no other host has"
    )
}

fn prefixes(config: &Config) -> impl Iterator<Item = IpNet> {
    let prefixes = config.prefixes.iter().map(|entry| entry.prefix);
    prefixes.map(|prefix| Ipv6Net::new_assert(prefix.network(), prefix.length()).into())
}

/// The prefixes, unless they lead to another translator.
fn routed_prefixes(config: &Config) -> impl Iterator<Item = IpNet> {
    let is_edge_relay = config.maps.is_edge_relay();
    prefixes(config).filter(move |_| !is_edge_relay)
}

fn networks(first: Ipv4Addr, last: Ipv4Addr) -> impl Iterator<Item = IpNet> {
    Ipv4Subnets::new(first, last, 0).map(IpNet::from)
}

/// The prefixes, and the IPv4 networks that the configuration names.
pub(super) fn configured_networks(config: &Config) -> Vec<IpNet> {
    let pools: BTreeSet<Ipv4Net> =
        config.pools.iter().chain(config.copied_pools()).map(|pool| pool.addresses).collect();
    let is_apart = |address: &Ipv4Addr| !pools.iter().any(|pool| pool.contains(address));
    let statics = config.static_addresses().into_iter().filter(is_apart).map(Ipv4Net::from);
    routed_prefixes(config).chain(pools.iter().copied().chain(statics).map(IpNet::from)).collect()
}

fn link((device, role): (&Device, Role)) -> Link {
    Link {
        ifindex: device.index,
        mtu: device.mtu,
        mac: transmute!(device.mac.unwrap_or_default()),
        role,
        header_length: if device.mac.is_some() { ETHERNET_HEADER } else { 0 },
    }
}

fn interface_warnings(
    config: &Config,
    inventory: &Inventory,
    configured: &Configured<'_>,
) -> Vec<String> {
    let absent = configured.absent.iter().map(|name| match name.is_pattern() {
        true => format!("no interface matches {name} just now; each is served when it comes, unless the pattern is mistyped"),
        false => format!("there is no interface {name} just now; it is served when it comes, unless the name is mistyped"),
    });
    let excess = (configured.excess > 0).then(|| {
        format!("more than {MAX_INTERFACES} interfaces match, and the last are not served; narrow the patterns")
    });
    let overlaps =
        prefixes_on_links(config, inventory, configured).into_iter().map(|it| it.to_string());
    let is_mapped = |address: &Ipv4Addr| {
        config.maps.of_ipv4(*address).is_some_and(|it| it.takes_its_addresses())
    };
    let own = inventory.ipv4_addresses().into_iter().filter(is_mapped).map(|address| {
        format!("{address} is in a map, but the host keeps the packets for its own addresses; map another, or use a [[static]]")
    });
    absent.chain(excess).chain(overlaps).chain(own).collect()
}

/// A prefix, or the IPv6 network that stands for IPv4 hosts, that lies in the network of an inside interface.
pub(crate) struct OnLink {
    prefix: IpNet,
    network: IpNet,
    interface: String,
}

impl std::fmt::Display for OnLink {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { prefix, network, interface } = self;
        write!(
            f,
            "the prefix {prefix} lies in {network} on {interface}, whose hosts look for its addresses \
             among their neighbours and never send to the gateway; use a prefix outside every link's network"
        )
    }
}

pub(crate) fn prefixes_on_links(
    config: &Config,
    inventory: &Inventory,
    configured: &Configured<'_>,
) -> Vec<OnLink> {
    let on_link = |prefix: IpNet| {
        let holders = inventory.addresses.iter().filter(move |it| it.local.contains(&prefix));
        holders.filter_map(move |address| {
            // A link without an Ethernet header has no neighbour discovery.
            let device = configured
                .on(Role::INSIDE)
                .find(|it| it.index == address.index && it.mac.is_some())?;
            Some(OnLink {
                prefix,
                network: address.local.trunc(),
                interface: printable(&device.name),
            })
        })
    };
    let is_face = |map: &&Map| map.hosts == Hosts::Ipv4;
    let faces = config.maps.list().iter().filter(is_face).filter_map(|map| map.ipv6).map(IpNet::V6);
    routed_prefixes(config).chain(faces).flat_map(on_link).take(MAX_ON_LINK).collect()
}

fn broadcast_addresses(inventory: &Inventory) -> Vec<Ipv4Addr> {
    let networks = inventory.addresses.iter().filter_map(|address| match address.local {
        IpNet::V4(network) if network.prefix_len() < 31 && !network.addr().is_loopback() => {
            Some(network.broadcast())
        }
        _ => None,
    });
    // The kernel does not forward to those that are left out either; it only does not count them.
    networks.take(policy::MAX_BROADCAST).collect()
}
