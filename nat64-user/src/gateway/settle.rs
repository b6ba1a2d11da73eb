//! Brings the tables in line with a new policy.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail};
use nat64_common::guard;
use nat64_common::policy::{Block, Role};
use nat64_common::state::{self, Binding, Life, Record, Table, slab};
use nat64_common::time::Tick;
use nat64_common::tuple::Tuple;
use nat64_common::wire::Addr4;
use tracing::info;

use crate::state::{Sweeper, Tables};

/// How often a static binding is tried again when a client's new flow has just taken its place.
const ATTEMPTS: usize = 8;

/// Ends the bindings whose address has left the pool or that are in the way of `statics`, and
/// makes those.
pub fn settle_bindings(tables: &Tables, sweeper: &mut Sweeper, statics: &[Tuple]) -> Result<()> {
    let pool_side = |tuple: &Tuple| (tuple.protocol, tuple.pool, tuple.pool_port);
    let client_side = |tuple: &Tuple| (tuple.protocol, tuple.client.0, tuple.client_port);
    let wanted: HashSet<_> =
        statics.iter().map(|tuple| (pool_side(tuple), client_side(tuple))).collect();
    let pool_sides: HashSet<_> = statics.iter().map(pool_side).collect();
    let mut addresses_of_client: HashMap<_, Vec<Addr4>> = HashMap::new();
    for tuple in statics {
        addresses_of_client.entry(client_side(tuple)).or_default().push(tuple.pool);
    }
    let pool = tables.view().policy().pool.clone();
    let unwanted = |binding: &Binding| {
        let tuple = binding.tuple();
        let sides = (pool_side(&tuple), client_side(&tuple));
        // A client's port may have another binding on each other link.
        let rivals = addresses_of_client.get(&sides.1).into_iter().flatten();
        let in_the_way = binding.is_pinned(Tick::NEVER)
            || pool_sides.contains(&sides.0)
            || rivals.into_iter().any(|&address| pool.on_same_uplink(address, tuple.pool));
        pool.block(tuple.pool).is_none() || (in_the_way && !wanted.contains(&sides))
    };

    let mut missing = statics.to_vec();
    for _ in 0..ATTEMPTS {
        sweeper.evict(unwanted)?;
        missing = pin_statics(tables, &missing);
        if missing.is_empty() {
            return Ok(());
        }
    }
    let addresses: Vec<String> = missing
        .iter()
        .map(|tuple| format!("{}:{}", Ipv4Addr::from(tuple.pool), tuple.pool_port.get()))
        .collect();
    let is_limited = tables.header().geometry.limits_subscribers()
        && slab::is_full(&tables.view(), Table::Subscribers);
    bail!(
        "there is no room yet for the static bindings of {}; raise {}",
        addresses.join(", "),
        if is_limited { "subscribers.max" } else { "sessions.max" }
    )
}

/// Makes those of `statics` that there is room for, and gives the others.
pub fn pin_statics(tables: &Tables, statics: &[Tuple]) -> Vec<Tuple> {
    let view = tables.view();
    let is_missing = |tuple: &&Tuple| state::pin(&view, view.policy(), tuple, Tick::NEVER).is_err();
    statics.iter().filter(is_missing).copied().collect()
}

/// Ends the bindings whose address has become the host's own since the `earlier` pool, and whose
/// port the pool no longer has. The host's own connections could be given it.
pub fn vacate_hosts_ports(
    tables: &Tables,
    sweeper: &mut Sweeper,
    earlier: &[Block],
) -> io::Result<()> {
    let pool = tables.view().policy().pool.clone();
    let was_routed =
        |address: Addr4| earlier.iter().any(|it| !it.is_shared() && it.contains(address));
    let is_taken = |block: &&Block| {
        block.is_shared() && block.port_count() > 0 && block.addresses().any(was_routed)
    };
    let taken: Vec<&Block> = pool.blocks().iter().filter(is_taken).collect();
    if taken.is_empty() {
        return Ok(());
    }
    let ended = sweeper.evict(|binding| {
        let Tuple { pool: address, pool_port, .. } = binding.tuple();
        taken.iter().any(|block| block.contains(address))
            && was_routed(address)
            && !pool.offers(address, pool_port.get())
            && !binding.is_pinned(Tick::NEVER)
    })?;
    if ended > 0 {
        info!("ended {ended} bindings on ports that the host now needs for itself");
    }
    Ok(())
}

/// Ends the sessions that the policy would no longer let begin. The host's `own` addresses need not
/// be among the clients.
pub fn settle_sessions(tables: &Tables, own: &[IpAddr]) {
    let ended = tables.end_sessions_if(|view, session, status| {
        let (policy, tuple) = (view.policy(), session.tuple());
        let role =
            if own.contains(&IpAddr::V6(tuple.client.into())) { Role::HOST } else { Role::INSIDE };
        let prefix = policy.prefixes.get(status.prefix());
        guard::client(policy, role, &tuple.client)
            .and(guard::destination(policy, prefix, tuple.remote))
            .is_err()
    });
    if ended > 0 {
        info!("ended {ended} sessions that the configuration no longer allows");
    }
}

/// Those of `blocks` that are in the pool or have bindings.
pub fn still_needed(tables: &Tables, blocks: &[Block]) -> Vec<Block> {
    let mut needed: Vec<bool> = blocks.iter().map(|block| !block.is_draining()).collect();
    tables.scan(|_, _, binding: &Binding, status| {
        if status.life() == Life::Live
            && let Some(index) =
                blocks.iter().position(|block| block.contains(binding.tuple().pool))
        {
            needed[index] = true;
        }
    });
    blocks.iter().zip(needed).filter_map(|(block, needed)| needed.then_some(*block)).collect()
}
