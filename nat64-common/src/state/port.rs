//! Chooses the IPv4 address and port of a new binding (RFC 6146 section 3.5.1.1).

use core::hash::Hasher;

use siphasher::sip::SipHasher13;

use super::index::Key;
use super::{Features, Id, Memory, Record, Subscriber, blocks};
use crate::policy::{Policy, Ports};
use crate::random::Sequence;
use crate::reason::Reason;
use crate::tuple::Tuple;
use crate::wire::{Addr4, Be16, Direction};

/// How hard to look for a free port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// A few random tries, as a kernel program can afford.
    Quick,
    /// Every port, and other addresses for a subscriber that has none yet.
    Thorough,
}

/// With 90% of the ports taken, one new binding in 29 is left to the daemon.
const TRIES: u32 = 32;
/// How many other addresses a thorough search looks at.
const OTHER_ADDRESSES: u32 = 16;

/// Sets `tuple.pool` to the subscriber's address, and `tuple.pool_port` to a port of its that is
/// free just now.
#[inline(always)]
pub(super) fn choose(
    memory: &impl Memory,
    policy: &Policy,
    subscriber: Id,
    tuple: &mut Tuple,
    search: Search,
) -> Result<(), Reason> {
    let mut ports = Ports::default();
    let found = match search {
        Search::Quick => {
            memory.next_ports(policy, subscriber, &mut ports, tuple)
                && memory.try_ports(&mut ports, tuple)
        }
        Search::Thorough => memory.subscriber(subscriber).is_some_and(|subscriber| {
            let elsewhere = |tuple: &mut Tuple| {
                !memory.has(Features::DETERMINISTIC)
                    && move_elsewhere(memory, policy, subscriber, tuple)
            };
            own_ports(memory, policy, subscriber, &mut ports, tuple)
                && (try_address(memory, policy, subscriber, &ports, tuple) || elsewhere(tuple))
        }),
    };
    if found { Ok(()) } else { Err(Reason::NoPort) }
}

/// Sets `tuple.pool` and `ports` to where a quick search for the subscriber's next port looks, and
/// tells whether there is such a place.
#[inline(always)]
pub fn next_ports(
    memory: &impl Memory,
    policy: &Policy,
    subscriber: Id,
    ports: &mut Ports,
    tuple: &mut Tuple,
) -> bool {
    let Some(subscriber) = memory.subscriber(subscriber) else { return false };
    own_ports(memory, policy, subscriber, ports, tuple)
        && (!memory.has(Features::DYNAMIC_BLOCKS)
            || blocks::current(memory, policy, subscriber, ports, tuple)
                .map(|range| *ports = Ports::of(range))
                .is_some())
}

/// Sets `tuple.pool` to the subscriber's address and `ports` to those there that could be its, and
/// tells whether it has any.
#[inline(always)]
pub(super) fn own_ports(
    memory: &impl Memory,
    policy: &Policy,
    subscriber: &Subscriber,
    ports: &mut Ports,
    tuple: &mut Tuple,
) -> bool {
    let found = match memory.has(Features::DETERMINISTIC) {
        true => policy
            .deterministic_ports(&tuple.client)
            .map(|(address, range)| (tuple.pool, *ports) = (address, Ports::of(range))),
        false => pair(memory, policy, subscriber, tuple).map(|paired| *ports = *paired),
    };
    found.is_some()
}

/// Gives a subscriber without a usable address the one that its prefix hashes to, so that it gets
/// the same one again after being idle.
#[inline(always)]
fn pair<'p>(
    memory: &impl Memory,
    policy: &'p Policy,
    subscriber: &Subscriber,
    tuple: &mut Tuple,
) -> Option<&'p Ports> {
    for _ in 0..2 {
        tuple.pool = Addr4(subscriber.paired.get());
        if let Some(block) = policy.pool.block(tuple.pool).filter(|block| block.ports.count() > 0) {
            return Some(&block.ports);
        }
        let hash = Key::address(&subscriber.tuple().client).hash(&memory.header().secrets);
        subscriber.paired.replace(tuple.pool.0, policy.pool.nth(hash)?.0);
    }
    None
}

/// RFC 6056's algorithm 2, among the ports of the client's class and parity. Leaves a free one in
/// `tuple.pool_port`, and tells whether it found one.
#[inline(always)]
pub fn try_at_random(memory: &impl Memory, ports: &Ports, tuple: &mut Tuple) -> bool {
    let (mut random, wanted) = (random(memory, tuple), tuple.client_port.get());
    let (first, count) = ports.class_of(wanted);
    for attempt in 0..TRIES {
        let Some((port, range)) = ports.nth(first + random.below(count)) else { break };
        let twin = port & !1 | wanted & 1;
        // Parity is given up half way, or a pool would seem full with half its ports free.
        let port = if attempt < TRIES / 2 { twin } else { port };
        if range.contains(port) && is_free(memory, tuple, port) {
            return true;
        }
    }
    false
}

/// As [`try_at_random`], but through all of `ports`.
pub(super) fn try_all(memory: &impl Memory, ports: &Ports, tuple: &mut Tuple) -> bool {
    let (mut random, class) = (random(memory, tuple), ports.class_of(tuple.client_port.get()));
    let rest = if class.0 == 0 { (class.1, ports.count() - class.1) } else { (0, class.0) };
    [class, rest].into_iter().any(|(first, count)| {
        let start = random.below(count);
        let mut candidates =
            (0..count).filter_map(|step| ports.nth(first + (start + step) % count));
        candidates.any(|(port, _)| is_free(memory, tuple, port))
    })
}

fn try_address(
    memory: &impl Memory,
    policy: &Policy,
    subscriber: &Subscriber,
    ports: &Ports,
    tuple: &mut Tuple,
) -> bool {
    if memory.has(Features::DYNAMIC_BLOCKS) {
        return blocks::try_all(memory, policy, subscriber, ports, tuple);
    }
    try_at_random(memory, ports, tuple) || try_all(memory, ports, tuple)
}

/// Pairing matters only while a subscriber has sessions, so one without may take another address.
fn move_elsewhere(
    memory: &impl Memory,
    policy: &Policy,
    subscriber: &Subscriber,
    tuple: &mut Tuple,
) -> bool {
    let is_idle =
        || Direction::ALL.iter().all(|&direction| subscriber.sessions(direction).get() == 0);
    let (full, start) = (tuple.pool, random(memory, tuple).below(policy.pool.usable()));
    let addresses = (0..policy.pool.usable().min(OTHER_ADDRESSES))
        .filter_map(|step| policy.pool.nth(start + step));
    for address in addresses.filter(|&address| address != full).take_while(|_| is_idle()) {
        tuple.pool = address;
        let has_room = policy
            .pool
            .block(address)
            .is_some_and(|block| try_address(memory, policy, subscriber, &block.ports, tuple));
        if has_room && is_idle() && subscriber.paired.replace(full.0, address.0) {
            return true;
        }
    }
    tuple.pool = full;
    false
}

#[inline(always)]
fn is_free(memory: &impl Memory, tuple: &mut Tuple, port: u16) -> bool {
    tuple.pool_port = Be16::new(port);
    !memory.is_bound(tuple)
}

/// Numbers for one search. The kernel's own generator can be predicted from its output, so its
/// number only goes into a keyed hash (RFC 6056 section 3.3).
#[inline(always)]
pub(super) fn random(memory: &impl Memory, tuple: &Tuple) -> Sequence {
    let [key0, key1] = memory.header().secrets.ports;
    let mut hasher = SipHasher13::new_with_keys(key0, key1);
    hasher.write_u64(u64::from(memory.random()) << 16 | u64::from(tuple.client_port.0));
    Sequence(hasher.finish())
}
