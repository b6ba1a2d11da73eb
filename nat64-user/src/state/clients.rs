//! The subscribers that hold the most sessions.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use nat64_common::state::{Life, Record, Subscriber};
use nat64_common::wire::Direction;
use serde::{Deserialize, Serialize};

use super::Tables;

/// A subscriber. The order of the fields ranks them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClientRow {
    /// The sessions that it has opened, expired ones too until the next sweep.
    pub sessions: u32,
    /// Those that outside hosts have opened towards it.
    pub inbound_sessions: u32,
    /// Its prefix.
    pub client: Ipv6Net,
    /// The address that it is paired with.
    pub pool: Ipv4Addr,
    /// How many sessions it may open.
    pub quota: u32,
}

impl ClientRow {
    /// The most that [`Tables::busiest_clients`] gives.
    pub const MAX: usize = 100;
}

impl Tables {
    /// The busiest first.
    pub fn busiest_clients(&self) -> Vec<ClientRow> {
        let mut busiest = BinaryHeap::new();
        self.scan(|view, _, subscriber: &Subscriber, status| {
            let [sessions, inbound_sessions] =
                Direction::ALL.map(|opened| subscriber.sessions(opened).get());
            if status.life() != Life::Live || sessions | inbound_sessions == 0 {
                return;
            }
            let (policy, tuple) = (view.policy(), subscriber.tuple());
            let fixed = policy.assignment.is_deterministic();
            let fixed = fixed.then(|| policy.deterministic_ports(&tuple.client)).flatten();
            let (address, length) = (Ipv6Addr::from(tuple.client), policy.assignment.prefix_length);
            busiest.push(Reverse(ClientRow {
                sessions,
                inbound_sessions,
                client: Ipv6Net::new(address, length).unwrap_or(address.into()),
                pool: fixed.map_or(tuple.pool, |(address, _)| address).into(),
                quota: policy.max_per_subscriber,
            }));
            if busiest.len() > ClientRow::MAX {
                busiest.pop();
            }
        });
        busiest.into_sorted_vec().into_iter().map(|Reverse(row)| row).collect()
    }
}
