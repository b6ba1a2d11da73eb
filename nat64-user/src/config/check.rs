//! The rules that span several keys, or that a value's type does not capture.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv6Net;
use nat64_common::policy::{MAX_CLIENTS, MAX_DENY, Prefixes};
use nat64_common::pref64::Pref64;
use nat64_common::special;
use nat64_common::state::Geometry;
use nat64_common::wire::Ipv6Header;

use super::{Config, Network4, Pool, PortSpan, build_pool};

/// How many interfaces `inside` and `outside` may name or match together. The kernel's table has
/// room for these, and for the others that the gateway must know.
pub(crate) const MAX_INTERFACES: usize = 1920;

/// Why a configuration is not valid.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    /// The key at fault, such as `pool.1.addresses`.
    pub key: String,
    /// The cause and the fix.
    pub message: String,
}

/// Returns a [`Problem`] at a key unless a condition holds.
macro_rules! require {
    ($condition:expr, $key:literal, $($message:tt)+) => {
        if !$condition {
            return Err(Problem { key: format!($key), message: format!($($message)+) });
        }
    };
}
pub(super) use require;

impl Config {
    /// Finds the first thing that keeps the configuration from being used on any host.
    pub fn check(&self) -> Result<(), Problem> {
        self.check_gateway()?;
        self.check_prefixes()?;
        self.check_limits()?;
        self.check_stateless()?;
        self.check_statics()?;
        self.check_pools()?;
        self.check_cluster()?;
        self.dns64.as_ref().map_or(Ok(()), |dns64| dns64.check(self))?;
        self.log.as_ref().map_or(Ok(()), super::Log::check)?;
        self.check_advertisements()?;
        self.pcp.as_ref().map_or(Ok(()), |pcp| pcp.check(&self.sessions))?;
        self.check_port_blocks()
    }

    /// What is allowed but likely to hurt.
    pub fn warnings(&self) -> Vec<String> {
        let timeouts = &self.timeouts;
        let minimums = [
            ("udp", timeouts.udp, 120, "RFC 4787"),
            ("icmp", timeouts.icmp, 60, "RFC 5508"),
            ("tcp_established", timeouts.tcp_established, 7200, "RFC 6146"),
            ("tcp_transitory", timeouts.tcp_transitory, 240, "RFC 5382"),
            ("fragment", timeouts.fragment, 2, "RFC 6146"),
        ];
        let short = minimums.into_iter().filter(|(_, set, least, _)| set.as_secs() < *least);
        short
            .map(|(key, _, least, rfc)| {
                let least = humantime::format_duration(Duration::from_secs(least));
                format!("timeouts.{key} is below the {least} that {rfc} asks for; quiet flows may be cut")
            })
            .chain(self.lookalikes())
            .chain(self.map_warnings.iter().cloned())
            .chain(self.advertisement_warnings())
            .chain(self.cluster_warnings())
            .collect()
    }

    /// The well-known prefix with another length puts the IPv4 address elsewhere.
    fn lookalikes(&self) -> impl Iterator<Item = String> {
        let (known, prefixes) =
            (Pref64::WELL_KNOWN, self.prefixes.iter().map(|entry| entry.prefix));
        prefixes.filter(move |it| it.network() == known.network() && *it != known).map(move |it| {
            format!("{it} is not the well-known prefix, so whatever assumes that fails; did you mean {known}?")
        })
    }

    fn check_gateway(&self) -> Result<(), Problem> {
        let gateway = &self.gateway;
        for (key, names, what) in [
            ("inside", &gateway.inside, "where IPv6 clients arrive"),
            ("outside", &gateway.outside, "of the IPv4 uplink"),
        ] {
            require!(
                !names.is_empty(),
                "gateway.{key}",
                "`{key}` is missing or empty; name the interface {what}"
            );
            for (index, name) in names.iter().enumerate() {
                require!(
                    !names[..index].contains(name),
                    "gateway.{key}.{index}",
                    "{name} is named twice; remove one"
                );
            }
        }
        require!(
            gateway.inside.len() + gateway.outside.len() <= MAX_INTERFACES,
            "gateway.inside",
            "there are more than {MAX_INTERFACES} interfaces; put a router or a bridge in front of the gateway"
        );
        if let Some(both) = gateway.inside.iter().find(|name| gateway.outside.contains(name)) {
            require!(
                !gateway.clients.is_empty(),
                "gateway.outside",
                "{both} is both inside and outside, so anyone could use the gateway; list your networks in `clients`"
            );
        }
        for (key, count, most) in [
            ("clients", gateway.clients.len(), MAX_CLIENTS),
            ("deny", gateway.deny.len(), MAX_DENY),
        ] {
            require!(
                count <= most,
                "gateway.{key}",
                "`{key}` has more than {most} networks; merge some into larger ones"
            );
        }
        require!(
            usize::from(gateway.lowest_ipv6_mtu) >= Ipv6Header::MINIMUM_MTU,
            "gateway.lowest_ipv6_mtu",
            "no IPv6 link has an MTU below 1280; use 1280 or more"
        );
        Ok(())
    }

    fn check_prefixes(&self) -> Result<(), Problem> {
        let network = |prefix: Pref64| Ipv6Net::new_assert(prefix.network(), prefix.length());
        require!(
            (1..=Prefixes::MAX).contains(&self.prefixes.len()),
            "prefix",
            "there are {} prefixes; give from 1 to {}",
            self.prefixes.len(),
            Prefixes::MAX
        );
        for (index, entry) in self.prefixes.iter().enumerate() {
            let this = network(entry.prefix);
            require!(
                !special::is_martian6(&this.addr().into()),
                "prefix.{index}.prefix",
                "{this} cannot be routed; use 64:ff9b::/96 or part of your own address space"
            );
            for other in self.prefixes[..index].iter().map(|earlier| network(earlier.prefix)) {
                require!(
                    !this.contains(&other) && !other.contains(&this),
                    "prefix.{index}.prefix",
                    "{this} overlaps {other}, so an address could stand for two hosts; remove or change one"
                );
            }
            for (position, clients) in self.gateway.clients.iter().enumerate() {
                require!(
                    // A map's hosts may have addresses there.
                    !this.contains(clients)
                        || !self.map_entries.is_empty()
                        || self.gateway.map_file.is_some(),
                    "gateway.clients.{position}",
                    "{clients} lies in the prefix {this}, whose addresses stand for IPv4 hosts; list the clients' own networks"
                );
            }
        }
        Ok(())
    }

    /// Checks a key that chooses among the prefixes.
    pub(super) fn check_choice(&self, choice: &[Pref64]) -> Result<(), String> {
        for (index, prefix) in choice.iter().enumerate() {
            if choice[..index].contains(prefix) {
                return Err(format!("{prefix} is named twice; remove one"));
            }
            if self.prefixes.iter().all(|entry| entry.prefix != *prefix) {
                return Err(format!(
                    "{prefix} is not translated here; name a [[prefix]], or add one for it"
                ));
            }
        }
        Ok(())
    }

    fn check_limits(&self) -> Result<(), Problem> {
        let (sessions, subscribers) = (&self.sessions, &self.subscribers);
        require!(
            (1..=Geometry::MAX_SESSIONS).contains(&sessions.max),
            "sessions.max",
            "`max` is out of range; use 1 to {}",
            Geometry::MAX_SESSIONS
        );
        require!(
            sessions.max_inbound() <= sessions.max,
            "sessions.max_inbound",
            "`max_inbound` is above `max`; use {} or less",
            sessions.max
        );
        require!(
            (1..=128).contains(&subscribers.prefix_length),
            "subscribers.prefix_length",
            "`prefix_length` is out of range; use 1 to 128"
        );
        require!(
            subscribers.max != Some(0),
            "subscribers.max",
            "with `max = 0` no client could have a session; use 1 or more"
        );
        require!(
            subscribers.max_sessions > 0,
            "subscribers.max_sessions",
            "no client could connect; use 1 or more"
        );
        Ok(())
    }

    pub(super) fn check_port_blocks(&self) -> Result<(), Problem> {
        let (subscribers, assignment) = (&self.subscribers, self.subscribers.assignment());
        if subscribers.port_block == 0 {
            require!(
                !subscribers.deterministic,
                "subscribers.deterministic",
                "deterministic ports need `port_block`; set it to the ports that each subscriber gets"
            );
            return Ok(());
        }
        let uplink =
            [Pool::new(Network4::from(Ipv4Addr::UNSPECIFIED), Some(PortSpan::BESIDE_HOST))];
        let pools = if self.pools.is_empty() { &uplink } else { self.pools.as_slice() };
        let blocks = build_pool(pools, &[]).map_or(0, |mut pool| pool.divide(assignment));
        require!(
            blocks > 0,
            "subscribers.port_block",
            "no port range of the pool holds a whole block; use a smaller one"
        );
        if !subscribers.deterministic {
            return Ok(());
        }
        require!(
            !self.gateway.clients.is_empty()
                && !self.pools.is_empty()
                && self.pools.iter().all(|pool| pool.ports.is_some()),
            "subscribers.deterministic",
            "deterministic ports must follow from this file alone; give `clients`, and a [[pool]] with its `ports`"
        );
        let (length, mut needed) = (subscribers.prefix_length, 0_u128);
        for (index, network) in self.gateway.clients.iter().enumerate() {
            require!(
                network.prefix_len() <= length,
                "gateway.clients.{index}",
                "{network} is smaller than one subscriber, a /{length}; widen it, or raise `prefix_length`"
            );
            require!(
                self.gateway.clients[..index]
                    .iter()
                    .all(|other| !other.contains(network) && !network.contains(other)),
                "gateway.clients.{index}",
                "{network} overlaps an earlier network, so a subscriber would have two blocks; remove one"
            );
            needed = needed.saturating_add(1 << (length - network.prefix_len()).min(127));
        }
        require!(
            needed <= blocks.into(),
            "subscribers.port_block",
            "`clients` has {needed} subscribers of /{length}, but the pool only {blocks} blocks; \
             use smaller blocks, a larger pool, or the `prefix_length` that subscribers really have"
        );
        Ok(())
    }
}
