//! Puts fragments together, in any order and in bounded memory (RFC 6146 section 3.4).

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use nat64_common::counters::Counters;
use nat64_common::reason::Reason;

/// The memory for all unfinished datagrams. When it is used up, the oldest give way.
pub const MAX_BYTES: usize = 8 << 20;
/// With many queues each has an equal part of it, but at least this much.
const MIN_BYTES_PER_QUEUE: usize = 4 * MAX_BYTES_PER_SOURCE;
/// The part of it that one source may hold: an IPv4 address, or a subscriber. Its own oldest give
/// way, so that the remains of lost datagrams never shut out its new ones.
pub const MAX_BYTES_PER_SOURCE: usize = MAX_BYTES / 16;
/// What a datagram and each of its fragments cost beyond their data.
const DATAGRAM_COST: usize = 768;
const FRAGMENT_COST: usize = 96;
const MAX_PAYLOAD: usize = u16::MAX as usize;
/// The ECN field's "congestion experienced".
const CE: u8 = 3;

/// What the fragments of one datagram have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub source: IpAddr,
    /// Whose share of the memory the datagram takes.
    pub payer: IpAddr,
    pub destination: IpAddr,
    pub identification: u32,
    pub protocol: u8,
}

/// A fragment of either family.
pub struct Fragment<'p> {
    pub key: Key,
    /// The IP header, without options or extensions.
    pub header: Vec<u8>,
    pub offset: usize,
    pub more: bool,
    pub traffic_class: u8,
    pub data: &'p [u8],
}

/// A whole datagram.
pub struct Datagram {
    /// The first fragment's header.
    pub header: Vec<u8>,
    pub traffic_class: u8,
    pub payload: Vec<u8>,
    pub arrival: Arrival,
}

/// How a datagram arrived.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrival {
    pub identification: u32,
    pub fragments: u32,
    /// The most data in one fragment.
    pub largest: usize,
}

#[derive(Default)]
struct Partial {
    header: Vec<u8>,
    traffic_class: u8,
    congested: bool,
    /// By offset. They do not overlap.
    pieces: Vec<(usize, Box<[u8]>)>,
    received: usize,
    length: Option<usize>,
    /// RFC 5722: after an overlap, the fragments that are still to come are dropped too.
    spoiled: bool,
    cost: usize,
    serial: u64,
}

/// What one source holds.
#[derive(Default)]
struct Account {
    cost: usize,
    serials: BTreeSet<u64>,
}

/// The unfinished datagrams.
pub struct Reassembly {
    partials: HashMap<Key, Partial>,
    /// Oldest first, with the time at which each began.
    by_age: BTreeMap<u64, (Key, Duration)>,
    accounts: HashMap<IpAddr, Account>,
    cost: usize,
    max_cost: usize,
    serial: u64,
}

impl Reassembly {
    /// An empty one for one of so many `queues`.
    pub fn for_one_of(queues: usize) -> Self {
        let (partials, by_age, accounts, cost, serial) = Default::default();
        let max_cost = (MAX_BYTES / queues.max(1)).max(MIN_BYTES_PER_QUEUE);
        Self { partials, by_age, accounts, cost, max_cost, serial }
    }

    /// Takes a fragment, and gives its datagram if that is now whole. The error is for this
    /// fragment; others that are lost because of it are counted in `counters`.
    pub fn add(
        &mut self,
        fragment: Fragment<'_>,
        now: Duration,
        counters: &mut Counters,
    ) -> Result<Option<Datagram>, Reason> {
        let Fragment { key, offset, more, data, .. } = fragment;
        if offset + data.len() > MAX_PAYLOAD
            || (more && (data.is_empty() || !data.len().is_multiple_of(8)))
        {
            return Err(Reason::Malformed);
        }
        // RFC 6946: an atomic fragment has nothing to do with others of the same key.
        if offset == 0 && !more {
            let mut alone = Partial::default();
            return alone.add(fragment).map(|()| Some(alone.finish(key)));
        }

        let cost = data.len()
            + FRAGMENT_COST
            + if self.partials.contains_key(&key) { 0 } else { DATAGRAM_COST };
        let partial = self.partials.entry(key).or_insert_with(|| {
            self.serial += 1;
            self.by_age.insert(self.serial, (key, now));
            Partial { serial: self.serial, ..Partial::default() }
        });
        partial.add(fragment).inspect_err(|&reason| {
            if reason == Reason::FragmentOverlap {
                partial.spoiled = true;
                counters.dropped(reason, std::mem::take(&mut partial.pieces).len() as u64);
            }
        })?;
        let whole = partial.length == Some(partial.received);
        partial.cost += cost;
        let account = self.accounts.entry(key.payer).or_default();
        account.cost += cost;
        account.serials.insert(partial.serial);
        self.cost += cost;
        if whole {
            return Ok(self.remove(&key).map(|partial| partial.finish(key)));
        }
        while let Some(serial) = self.in_excess(&key.payer) {
            self.give_up(serial, Reason::FragmentMemory, counters);
        }
        Ok(None)
    }

    /// Drops the datagrams that began more than `timeout` ago.
    pub fn expire(&mut self, now: Duration, timeout: Duration, counters: &mut Counters) {
        while let Some((&serial, &(_, began))) = self.by_age.first_key_value()
            && began + timeout < now
        {
            self.give_up(serial, Reason::FragmentTimeout, counters);
        }
    }

    /// The memory that is charged now.
    pub fn bytes(&self) -> usize {
        self.cost
    }

    /// The datagram that must go because `payer`, or all sources together, hold too much.
    fn in_excess(&self, payer: &IpAddr) -> Option<u64> {
        match self.accounts.get(payer) {
            Some(account) if account.cost > MAX_BYTES_PER_SOURCE => account.serials.first(),
            _ => self.by_age.keys().next().filter(|_| self.cost > self.max_cost),
        }
        .copied()
    }

    fn give_up(&mut self, serial: u64, reason: Reason, counters: &mut Counters) {
        if let Some(partial) = self.by_age.remove(&serial).and_then(|(key, _)| self.remove(&key)) {
            counters.dropped(reason, partial.pieces.len() as u64);
        }
    }

    fn remove(&mut self, key: &Key) -> Option<Partial> {
        let partial = self.partials.remove(key)?;
        self.by_age.remove(&partial.serial);
        self.cost -= partial.cost;
        if let Entry::Occupied(mut account) = self.accounts.entry(key.payer) {
            account.get_mut().cost -= partial.cost;
            account.get_mut().serials.remove(&partial.serial);
            if account.get().serials.is_empty() {
                account.remove();
            }
        }
        Some(partial)
    }
}

impl Partial {
    fn add(&mut self, fragment: Fragment<'_>) -> Result<(), Reason> {
        let Fragment { offset, more, data, .. } = fragment;
        let end = offset + data.len();
        let end_of = |(start, data): &(usize, Box<[u8]>)| start + data.len();
        let place = self.pieces.partition_point(|&(start, _)| start < offset);
        let (before, after) = self.pieces.split_at(place);
        if after.first().is_some_and(|(start, held)| *start == offset && **held == *data) {
            return Err(Reason::FragmentDuplicate);
        }
        let overlaps = before.last().is_some_and(|piece| end_of(piece) > offset)
            || after.first().is_some_and(|&(start, _)| start < end);
        let ends_elsewhere = match self.length {
            Some(length) => end > length || (!more && end != length),
            None => !more && self.pieces.last().is_some_and(|piece| end_of(piece) > end),
        };
        if self.spoiled || overlaps || ends_elsewhere {
            return Err(Reason::FragmentOverlap);
        }
        if offset == 0 {
            (self.header, self.traffic_class) = (fragment.header, fragment.traffic_class);
        }
        if !more {
            self.length = Some(end);
        }
        self.congested |= fragment.traffic_class & CE == CE;
        self.received += data.len();
        self.pieces.insert(place, (offset, data.into()));
        Ok(())
    }

    fn finish(self, key: Key) -> Datagram {
        let mut payload = Vec::with_capacity(self.received);
        self.pieces.iter().for_each(|(_, data)| payload.extend_from_slice(data));
        let arrival = Arrival {
            identification: key.identification,
            fragments: self.pieces.len() as u32,
            largest: self.pieces.iter().map(|(_, data)| data.len()).max().unwrap_or(0),
        };
        // RFC 3168 section 5.3: a congestion mark on any fragment must not be lost.
        let traffic_class = self.traffic_class | if self.congested { CE } else { 0 };
        Datagram { header: self.header, traffic_class, payload, arrival }
    }
}
