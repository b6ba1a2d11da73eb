//! Port blocks that subscribers take as they need them (RFC 6888 section 5).

use super::create::claim;
use super::index::{self, BlockByPool, BlockBySubscriber, SubscriberByPrefix};
use super::{Id, Memory, PortBlock, Record, Status, Subscriber, log_creation, port};
use crate::policy::{Policy, PortRange, Ports};
use crate::reason::Reason;
use crate::tuple::Tuple;
use crate::wire::{Addr4, Be16};

/// How many blocks a kernel program tries at random.
const TRIES: u32 = 4;

#[inline(always)]
fn key(policy: &Policy, tuple: &Tuple, number: u8, first_port: u16) -> Tuple {
    Tuple {
        client: tuple.client.masked(&policy.subscriber_mask),
        client_port: Be16::new(number.into()),
        pool: tuple.pool,
        pool_port: Be16::new(first_port),
        ..Tuple::default()
    }
}

/// The block that has a tuple's pool address and port, if that is its client's.
#[inline(always)]
pub fn port_block_of<'m>(
    memory: &'m impl Memory,
    policy: &Policy,
    tuple: &Tuple,
) -> Option<(Id, &'m PortBlock)> {
    let key = key(policy, tuple, 0, policy.assignment.block_of(tuple.pool_port.get()).first);
    index::find::<BlockByPool>(memory, &key).filter(|(_, block)| block.tuple().client == key.client)
}

/// The block from which the subscriber takes its next port.
#[inline(always)]
pub(super) fn current(
    memory: &impl Memory,
    policy: &Policy,
    subscriber: &Subscriber,
    ports: &Ports,
    tuple: &Tuple,
) -> Option<PortRange> {
    let key = key(policy, tuple, subscriber.status().get().port_block(), 0);
    usable(policy, index::find::<BlockBySubscriber>(memory, &key)?.1, tuple.pool, ports)
}

/// After [`Reason::NoPort`] from a quick search: if that was for want of a current block, tries a
/// few at random, and tells whether the subscriber now has one.
#[inline(always)]
pub fn take_port_block(memory: &impl Memory, policy: &Policy, tuple: &Tuple) -> bool {
    let mut key = key(policy, tuple, 0, 0);
    let Some((_, subscriber)) = index::find::<SubscriberByPrefix>(memory, &key) else {
        return false;
    };
    key.client_port = Be16::new(subscriber.status().get().port_block().into());
    let Some(address) = policy.pool.block(tuple.pool) else { return false };
    if index::find::<BlockBySubscriber>(memory, &key).is_some() {
        return false;
    }
    let (mut random, count) =
        (port::random(memory, tuple), address.ports.port_blocks(policy.assignment));
    let free = (0..TRIES).any(|_| {
        let Some(range) = address.ports.nth_port_block(policy.assignment, random.below(count))
        else {
            return false;
        };
        key.pool_port = Be16::new(range.first);
        index::find::<BlockByPool>(memory, &key).is_none()
    });
    free && take(memory, policy, &key).is_ok()
}

/// A block takes no new bindings once its subscriber has moved to another address than `paired`,
/// or its ports are no longer among that one's `ports`.
#[inline(always)]
fn usable(policy: &Policy, block: &PortBlock, paired: Addr4, ports: &Ports) -> Option<PortRange> {
    let tuple = block.tuple();
    let range = policy.assignment.block_of(tuple.pool_port.get());
    (tuple.pool == paired && ports.include(range)).then_some(range)
}

#[inline(always)]
fn take(memory: &impl Memory, policy: &Policy, key: &Tuple) -> Result<(), Reason> {
    let (_, block) = claim::<BlockByPool, BlockBySubscriber>(memory, key, Status::LIVE)?;
    log_creation(memory, policy, block, false);
    Ok(())
}

/// The numbers that a tuple's client may give its blocks, each with its block if it has one.
/// There are twice as many as it may use, since blocks that are draining keep theirs.
fn numbers<'m>(
    memory: &'m impl Memory,
    policy: &Policy,
    tuple: &Tuple,
) -> impl Iterator<Item = (u8, Option<&'m PortBlock>)> {
    (0..policy.assignment.max_blocks.saturating_mul(2)).map(move |number| {
        let found = index::find::<BlockBySubscriber>(memory, &key(policy, tuple, number, 0));
        (number, found.map(|(_, block)| block))
    })
}

/// Searches every port of a subscriber's blocks, and only then takes another block.
pub(super) fn try_all(
    memory: &impl Memory,
    policy: &Policy,
    subscriber: &Subscriber,
    ports: &Ports,
    tuple: &mut Tuple,
) -> bool {
    let (assignment, client) = (policy.assignment, *tuple);
    let has_room =
        |range: PortRange, tuple: &mut Tuple| port::try_all(memory, &Ports::of(range), tuple);
    let held = || {
        let blocks = numbers(memory, policy, &client);
        blocks.filter_map(|(number, block)| {
            Some((number, usable(policy, block?, client.pool, ports)?))
        })
    };
    let with_room = held().find(|&(_, range)| has_room(range, tuple));
    let number = with_room.map(|(number, _)| number).or_else(|| {
        if held().count() >= assignment.max_blocks.into() {
            return None;
        }
        let (number, _) = numbers(memory, policy, &client).find(|(_, block)| block.is_none())?;
        let count = ports.port_blocks(assignment);
        let start = port::random(memory, &client).below(count);
        let mut candidates =
            (0..count).filter_map(|step| ports.nth_port_block(assignment, (start + step) % count));
        let range = candidates.find(|range| {
            let key = key(policy, &client, number, range.first);
            index::find::<BlockByPool>(memory, &key).is_none() && take(memory, policy, &key).is_ok()
        })?;
        has_room(range, tuple).then_some(number)
    });
    number
        .inspect(|&number| _ = subscriber.status().update(|status| status.with_port_block(number)))
        .is_some()
}

/// Gives a tuple's client the very block that has its pool port, as when a binding is restored.
pub(super) fn take_exactly(
    memory: &impl Memory,
    policy: &Policy,
    tuple: &Tuple,
) -> Result<(), Reason> {
    if port_block_of(memory, policy, tuple).is_some() {
        return Ok(());
    }
    let (number, _) =
        numbers(memory, policy, tuple).find(|(_, block)| block.is_none()).ok_or(Reason::NoPort)?;
    take(
        memory,
        policy,
        &key(policy, tuple, number, policy.assignment.block_of(tuple.pool_port.get()).first),
    )
}
