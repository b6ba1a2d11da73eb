//! Makes the sessions that a change of routes or neighbours concerns find their way again.
//!
//! A router with a full table changes routes all the time, so the other sessions are left alone.

use std::collections::HashSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use nat64_common::next_hop::NextHop;
use nat64_common::shortcut::Shortcut;
use nat64_common::state::{Record, Session, Status};
use nat64_common::stateless::Flow;
use nat64_common::wire::{Be16, Direction};
use zerocopy::transmute;

use super::{Tables, View};

/// How many changes are told apart. With more, every session is taken to be concerned.
const MAX_CHANGES: usize = 16_384;

/// The destinations and neighbours whose routes and addresses have changed.
#[derive(Clone, Debug, Default)]
pub struct Outdated {
    networks: Vec<IpNet>,
    neighbours: HashSet<[Be16; 3]>,
    everything: bool,
}

impl Outdated {
    pub fn add_network(&mut self, network: IpNet) {
        if self.has_room() {
            self.networks.push(network);
        }
    }

    pub fn add_neighbour(&mut self, mac: [u8; 6]) {
        if self.has_room() {
            self.neighbours.insert(transmute!(mac));
        }
    }

    fn has_room(&mut self) -> bool {
        self.everything |= self.networks.len() + self.neighbours.len() >= MAX_CHANGES;
        !self.everything
    }

    /// These changes and those of `other`.
    pub fn and(mut self, other: &Self) -> Self {
        self.networks.extend(&other.networks);
        self.neighbours.extend(&other.neighbours);
        Self { everything: self.everything || other.everything, ..self }
    }

    /// Takes the next hops and shortcuts from the sessions and stateless flows that are concerned.
    pub fn forget(&self, tables: &Tables) {
        if self.everything {
            tables.header().routes.epoch.add(1);
        }
        if self.everything || (self.networks.is_empty() && self.neighbours.is_empty()) {
            return;
        }
        let (ipv4, ipv6) = (Ranges::new(&self.networks, true), Ranges::new(&self.networks, false));
        // Either direction may depend on any of the addresses, through reverse-path filtering.
        let is_rerouted = |view: &View<'_>, session: &Session, status: Status| {
            let tuple = session.tuple();
            let remote = || view.policy().prefixes.get(status.prefix()).pref64.embed(tuple.remote);
            [tuple.remote, tuple.pool].iter().any(|it| ipv4.contain(it.bits().into()))
                || (!ipv6.0.is_empty()
                    && [tuple.client, remote()]
                        .iter()
                        .any(|&it| ipv6.contain(Ipv6Addr::from(it).to_bits())))
        };
        tables.scan(|view, _, session: &Session, status| {
            let is_rerouted = is_rerouted(view, session, status);
            for word in Direction::ALL.map(|direction| session.next_hop(direction)) {
                let old = word.get();
                if old != 0 && (is_rerouted || self.has_moved(tables, old)) {
                    // If it has just been written, the next call sees to it.
                    word.replace(old, Shortcut::of(old).forgotten().0);
                }
            }
        });
        for entry in tables.cached_flows() {
            let is_concerned = |(flow, word): (Flow, u64)| {
                flow.ipv4.iter().any(|it| ipv4.contain(it.bits().into()))
                    || flow.ipv6.iter().any(|&it| ipv6.contain(Ipv6Addr::from(it).to_bits()))
                    || self.has_moved(tables, word)
            };
            if entry.contents().is_some_and(is_concerned) {
                entry.clear();
            }
        }
        // Last, or a flow could make its template again from the cache.
        tables.header().gate.revisions.add(1);
    }

    /// Whether the next hop or the shortcut in a session's word involves one of the neighbours.
    fn has_moved(&self, tables: &Tables, word: u64) -> bool {
        match Shortcut::of(word) {
            _ if self.neighbours.is_empty() => false,
            shortcut if shortcut.is_empty() => self.neighbours.contains(&NextHop(word).mac()),
            shortcut => tables.path(shortcut.path()).is_some_and(|slot| {
                slot.path().neighbours().iter().any(|mac| self.neighbours.contains(mac))
            }),
        }
    }
}

/// The first and last addresses of networks that do not overlap, in order.
struct Ranges(Vec<(u128, u128)>);

impl Ranges {
    fn new(networks: &[IpNet], is_ipv4: bool) -> Self {
        let of_family = networks.iter().filter(|network| network.addr().is_ipv4() == is_ipv4);
        let bounds = |network: IpNet| match network {
            IpNet::V4(it) => {
                [it.network(), it.broadcast()].map(|it| Ipv4Addr::to_bits(it).into()).into()
            }
            IpNet::V6(it) => [it.network(), it.broadcast()].map(Ipv6Addr::to_bits).into(),
        };
        let mut ranges: Vec<(u128, u128)> = of_family.copied().map(bounds).collect();
        // Two networks are apart, or one holds the other.
        ranges.sort_unstable_by_key(|&(first, last)| (first, !last));
        ranges.dedup_by(|next, kept| next.0 <= kept.1);
        Self(ranges)
    }

    fn contain(&self, address: u128) -> bool {
        let is_within = |(first, last): (u128, u128)| (first..=last).contains(&address);
        let span = self.0.first().zip(self.0.last()).map(|(first, last)| (first.0, last.1));
        span.is_some_and(is_within)
            && is_within(self.0[self.0.partition_point(|it| it.1 < address)])
    }
}
