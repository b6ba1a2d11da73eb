//! What a configuration comes to on a given host. Nothing here touches the host.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::{IpNet, Ipv4Net, Ipv4Subnets, Ipv6Net};
use nat64_common::policy::{self, Block, Filtering, Link, Net4, Net6, Policy, Ports, Role};
use nat64_common::stand_in;
use nat64_common::state::{Features, Geometry};
use nat64_common::time::{Lifetime, Timeouts};
use nat64_common::tuple::Tuple;
use nat64_common::wire::{Addr4, Addr6, Be16, Ipv6Header};
use zerocopy::{FromZeros, transmute};

use crate::config::{self, Config, build_pool};
use crate::kernel::{Device, Inventory};

const ETHERNET_HEADER: u8 = 14;

/// The parts of the policy that depend on the host, and the routes and bindings that go with them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Plan {
    pub tun: u32,
    pub links: Vec<Link>,
    pub blocks: Vec<Block>,
    pub broadcast: Vec<Ipv4Addr>,
    /// What is routed to the TUN device.
    pub routes: Vec<IpNet>,
    pub statics: Vec<Tuple>,
    /// What is configured but cannot be had just now.
    pub warnings: Vec<String>,
}

impl Plan {
    /// The sizes of the tables.
    pub fn geometry(config: &Config) -> Geometry {
        Geometry::new(config.sessions.max, Self::features(config))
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
        Self::with_lost(config, inventory, tun, &[])
    }

    /// [`Self::new`], with addresses that count as the host's own although it has `lost` them.
    pub(super) fn with_lost(
        config: &Config,
        inventory: &Inventory,
        tun: u32,
        lost: &[Ipv4Addr],
    ) -> Result<Self> {
        let uplink = uplink_address(config, inventory).or(lost.first().copied());
        let pools = match (config.pools.as_slice(), uplink) {
            ([], Some(address)) => vec![config::Pool { addresses: address.into(), ports: None }],
            (pools, _) => pools.to_vec(),
        };
        let own = [&inventory.ipv4_addresses(), lost].concat();
        let all_own =
            |network: &Ipv4Net| network.prefix_len() == 32 && own.contains(&network.addr());
        let networks = pools.iter().map(|pool| pool.addresses).filter(|network| !all_own(network));
        let mut plan = Self {
            tun,
            links: inventory
                .devices
                .iter()
                .filter_map(|device| link(config, device, tun))
                .collect(),
            blocks: build_pool(&pools, &own)?.blocks().to_vec(),
            broadcast: broadcast_addresses(inventory),
            routes: prefixes(config).chain(networks.map(IpNet::from)).collect(),
            ..Self::default()
        };
        plan.routes.sort_unstable();
        plan.routes.dedup();
        let absent =
            config.gateway.interfaces().filter(|name| inventory.named(name.as_str()).is_none());
        plan.warnings.extend(absent.map(|name| {
            format!("there is no interface {name} just now; it is served when it comes, unless the name is mistyped")
        }));

        for binding in &config.statics {
            let address =
                Some(*binding.ipv4.ip()).filter(|address| !address.is_unspecified()).or(uplink);
            match address.filter(|address| pools.iter().any(|pool| pool.addresses.contains(address))) {
                Some(address) => plan.statics.push(Tuple {
                    client: (*binding.ipv6.ip()).into(),
                    client_port: Be16::new(binding.ipv6.port()),
                    pool: address.into(),
                    pool_port: Be16::new(binding.ipv4.port()),
                    protocol: binding.protocol,
                    ..Tuple::default()
                }),
                None => plan.warnings.push(format!(
                    "the static binding of {} waits for the uplink to have that address; 0.0.0.0 stands for any",
                    binding.ipv4
                )),
            }
        }
        Ok(plan)
    }

    /// Keeps those of the `earlier` addresses that have left the pool but still reach this host,
    /// without ports. Their bindings go on, and no new ones are made.
    pub fn keep_draining(&mut self, earlier: &[Block], own: &[Ipv4Addr]) {
        let in_pool =
            |bits: u32| self.blocks.iter().any(|block| block.contains(Addr4::from_bits(bits)));
        let mut runs: Vec<(u32, u32, bool)> = Vec::new();
        for block in earlier {
            for bits in
                (block.first().bits()..).take(block.count() as usize).filter(|&bits| !in_pool(bits))
            {
                let shared = own.contains(&Ipv4Addr::from_bits(bits));
                match runs.last_mut() {
                    _ if block.is_shared() && !shared => {}
                    Some((_, last, was_shared)) if *last + 1 == bits && *was_shared == shared => {
                        *last = bits
                    }
                    _ => runs.push((bits, bits, shared)),
                }
            }
        }
        for (first, last, shared) in runs {
            self.blocks.push(Block::new(
                Addr4::from_bits(first),
                last - first + 1,
                Ports::default(),
                shared,
            ));
            if !shared {
                self.routes.extend(Ipv4Subnets::new(first.into(), last.into(), 0).map(IpNet::from));
            }
        }
    }

    /// Takes the address of one of the host's routers out of the pool, so that no client is given
    /// it and no ARP request for it is answered.
    pub(super) fn leave_out_router(&mut self, router: Ipv4Addr) {
        let split = |block: Block| {
            let (first, at) = (block.first().bits(), router.to_bits());
            let part =
                |first, count| Block::new(Addr4::from_bits(first), count, block.ports, false);
            match block.contains(router.into()) && !block.is_shared() {
                true => vec![
                    part(first, at - first),
                    part(at.wrapping_add(1), block.count() - (at - first) - 1),
                ],
                false => vec![block],
            }
        };
        self.blocks =
            self.blocks.drain(..).flat_map(split).filter(|block| block.count() > 0).collect();
        self.statics.retain(|binding| binding.pool != router.into());
        self.warnings.push(format!("{}; meanwhile it is left out", covers_router(router)));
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
        let mut draining = self.blocks.iter().filter(|block| block.ports.count() == 0);
        draining.any(|block| block.contains(network.addr().into()))
    }

    /// Whether part of the pool is the host's own.
    pub fn shares_an_address(&self) -> bool {
        self.blocks.iter().any(Block::is_shared)
    }

    /// The policy that follows `earlier`, whose links and prefixes stay in their slots.
    pub fn policy(&self, config: &Config, earlier: &Policy) -> Result<Box<Policy>> {
        let too_many = || {
            anyhow!("the configuration does not fit the kernel's tables; run `nat64 check` on it")
        };
        let mut policy = Policy::new_box_zeroed().map_err(|_| too_many())?;
        let timeouts = &config.timeouts;
        policy.timeouts = Timeouts {
            udp: Lifetime::new(timeouts.udp),
            icmp: Lifetime::new(timeouts.icmp),
            tcp_established: Lifetime::new(timeouts.tcp_established),
            tcp_transitory: Lifetime::new(timeouts.tcp_transitory),
        };
        policy.tun = self.tun;
        policy.filtering = match config.sessions.filtering {
            config::Filtering::EndpointIndependent => Filtering::ENDPOINT_INDEPENDENT,
            config::Filtering::AddressDependent => Filtering::ADDRESS_DEPENDENT,
            config::Filtering::AddressAndPortDependent => Filtering::ADDRESS_AND_PORT_DEPENDENT,
        };
        policy.subscriber_mask = Addr6::mask(config.subscribers.prefix_length);
        policy.max_per_subscriber = config.subscribers.max_sessions;
        policy.assignment = config.subscribers.assignment();
        policy.logging = config.log.is_some().into();
        policy.max_inbound = config.sessions.max_inbound();

        policy.links = earlier.links.clone();
        policy.links.retain(|old| self.links.iter().any(|link| link.ifindex == old.ifindex));
        for &link in &self.links {
            policy
                .links
                .put(link)
                .context("too many interfaces have indexes that are equal modulo 64; use fewer")?;
        }
        // Fragments that do not fit an inside link would be lost without the sender learning why.
        let lowest =
            policy.links.mtus(Role::INSIDE).fold(config.gateway.lowest_ipv6_mtu.into(), u32::min);
        policy.lowest_ipv6_mtu = lowest.max(Ipv6Header::MINIMUM_MTU as u32);

        let prefixes = config
            .prefixes
            .iter()
            .map(|entry| policy::Prefix::new(entry.prefix, entry.allow_non_global));
        policy.prefixes = earlier.prefixes.clone();
        ensure!(
            policy.prefixes.change_to(&prefixes.collect::<Vec<_>>()),
            "the old prefixes and the new are more than {} together; remove some in one reload and add in the next",
            policy::Prefixes::MAX
        );
        let preferred = config.prefixes.iter().min_by_key(|entry| entry.deprecated);
        policy.default_prefix =
            preferred.and_then(|entry| policy.prefixes.slot_of(entry.prefix)).unwrap_or_default();

        ensure!(
            self.blocks.len() <= policy::Pool::MAX_BLOCKS,
            "the pool and the addresses that are draining fall into more than {} runs; \
             change less at a time, or end their sessions",
            policy::Pool::MAX_BLOCKS
        );
        let mut clients = config
            .gateway
            .clients
            .iter()
            .map(|net| Net6 { network: net.addr().into(), mask: net.netmask().into() });
        let mut deny = config
            .gateway
            .deny
            .iter()
            .map(|net| Net4 { network: net.addr().into(), mask: net.netmask().into() });
        let fits = clients.all(|network| policy.clients.push(network).is_ok())
            && deny.all(|network| policy.deny.push(network).is_ok())
            && self.blocks.iter().all(|&block| policy.pool.push(block).is_ok())
            && self.broadcast.iter().all(|&address| policy.broadcast.push(address.into()).is_ok());
        policy.pool.divide(policy.assignment);
        fits.then_some(policy).ok_or_else(too_many)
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

/// The prefixes, and the networks of the pool that the configuration names.
pub(super) fn configured_networks(config: &Config) -> Vec<IpNet> {
    prefixes(config).chain(config.pools.iter().map(|pool| pool.addresses.into())).collect()
}

/// The role that the configuration gives the interface with this name.
pub(super) fn role(config: &Config, name: &str) -> Role {
    let sides = [(&config.gateway.inside, Role::INSIDE), (&config.gateway.outside, Role::OUTSIDE)];
    let named =
        sides.into_iter().filter(|(names, _)| names.iter().any(|named| named.as_str() == name));
    named.fold(Role::NONE, |all, (_, role)| all.and(role))
}

fn link(config: &Config, device: &Device, tun: u32) -> Option<Link> {
    let role = if device.loopback || device.index == tun {
        Role::HOST
    } else {
        role(config, &device.name)
    };
    (role != Role::NONE).then(|| Link {
        ifindex: device.index,
        mtu: device.mtu,
        mac: transmute!(device.mac.unwrap_or_default()),
        role,
        header_length: if device.mac.is_some() { ETHERNET_HEADER } else { 0 },
    })
}

/// The first IPv4 address of the first outside interface that has one.
pub(super) fn uplink_address(config: &Config, inventory: &Inventory) -> Option<Ipv4Addr> {
    let uplinks = config.gateway.outside.iter().filter_map(|name| inventory.named(name.as_str()));
    let addresses = uplinks.flat_map(|device| {
        inventory.addresses.iter().filter(|address| address.index == device.index)
    });
    let mut routable =
        addresses.filter(|address| address.primary).filter_map(|address| address.ipv4());
    routable.find(|&address| !nat64_common::special::is_martian4(address.into()))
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
