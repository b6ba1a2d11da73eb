//! Chained hash indexes over the records.

use super::{
    Binding, Geometry, Id, Life, Memory, Permit, PortBlock, Record, Secrets, Session, Subscriber,
};
use crate::tuple::Tuple;
use crate::wire::{Addr4, Addr6, Be16};
use crate::word::Word32;

/// The longest chain. With a secret hash and at most one record a bucket, chance never gets there.
const MAX_CHAIN: u32 = 16;

/// The words of a tuple that an index goes by. Those that it does not need are 0.
#[derive(Clone, Copy)]
pub struct Key([u32; 6], u32);

impl Key {
    #[inline(always)]
    fn client(client: &Addr6, word: u32, ports: [Be16; 2], tuple: &Tuple) -> Self {
        let [a, b, c, d] = client.0;
        Self([word, Self::pair(ports), a, b, c, d], tuple.protocol as u32)
    }

    #[inline(always)]
    fn pool(word: u32, remote_port: Be16, tuple: &Tuple) -> Self {
        let ports = Self::pair([remote_port, tuple.pool_port]);
        Self([tuple.pool.0, ports, word, 0, 0, 0], tuple.protocol as u32)
    }

    /// The key of an address alone.
    #[inline(always)]
    pub fn address(address: &Addr6) -> Self {
        let [a, b, c, d] = address.0;
        Self([a, b, c, d, 0, 0], 0)
    }

    #[inline(always)]
    fn pair([low, high]: [Be16; 2]) -> u32 {
        u32::from(low.0) | u32::from(high.0) << 16
    }

    #[inline(always)]
    fn equals(&self, other: &Self) -> bool {
        let (a, b) = (&self.0, &other.0);
        let words = (a[0] ^ b[0])
            | (a[1] ^ b[1])
            | (a[2] ^ b[2])
            | (a[3] ^ b[3])
            | (a[4] ^ b[4])
            | (a[5] ^ b[5]);
        words | (self.1 ^ other.1) == 0
    }

    /// Thorup's pair-multiply hash, which is universal, so that colliding keys cannot be chosen
    /// without the secret. The last step breaks up the patterns of consecutive keys.
    #[inline(always)]
    pub fn hash(&self, secrets: &Secrets) -> u32 {
        let term = |i: usize| secrets.index[i].wrapping_add(self.0[i].into());
        let pair = |i: usize| term(i).wrapping_mul(term(i + 1));
        let sum = pair(0).wrapping_add(pair(2)).wrapping_add(pair(4)).wrapping_add(self.1.into());
        ((sum ^ sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }
}

/// A way to find records.
pub trait Index {
    /// What it finds.
    type Record: Record;
    /// Its place in [`Geometry::buckets`](super::Geometry::buckets).
    const NUMBER: usize;
    /// Whether a closing record still has its key.
    const HOLDS_CLOSING: bool;
    /// Whether a key may have a record on each uplink, which the tuple's pool address then picks.
    const PER_UPLINK: bool = false;

    /// The part of a tuple that it goes by.
    fn key(tuple: &Tuple) -> Key;
    /// The link to the next record in the chain.
    fn next(record: &Self::Record) -> &Word32;
}

macro_rules! index {
    ($(#[$doc:meta])* $name:ident, $number:literal, $record:ident $(.$field:tt)+ [$link:literal], $closing:literal, $key:expr $(, per_uplink: $per_uplink:literal)?) => {
        $(#[$doc])*
        pub struct $name;

        impl Index for $name {
            type Record = $record;
            const NUMBER: usize = $number;
            const HOLDS_CLOSING: bool = $closing;
            $(const PER_UPLINK: bool = $per_uplink;)?

            #[inline(always)]
            fn key(tuple: &Tuple) -> Key {
                $key(tuple)
            }

            #[inline(always)]
            fn next(record: &$record) -> &Word32 {
                &record$(.$field)+[$link]
            }
        }
    };
}

index! {
    /// Sessions by (X',x) and (Z,z). The prefix is no part of the key, since IPv4 could not tell
    /// two such sessions apart.
    SessionByClient, 0, Session.next[0], false,
    |t: &Tuple| Key::client(&t.client, t.remote.0, [t.client_port, t.remote_port], t)
}
index! {
    /// Sessions by (T,t) and (Z,z).
    SessionByPool, 1, Session.next[1], false, |t: &Tuple| Key::pool(t.remote.0, t.remote_port, t)
}
index! {
    /// Bindings by (X',x), which has one on each uplink and at each member of a cluster that it uses.
    BindingByClient, 2, Binding.next[0], false, |t: &Tuple| Key::client(&t.client, 0, [t.client_port, Be16(0)], t),
    per_uplink: true
}
index! {
    /// Bindings by (T,t).
    BindingByPool, 3, Binding.next[1], true, |t: &Tuple| Key::pool(0, Be16(0), t)
}
index! {
    /// Subscribers by their prefix.
    SubscriberByPrefix, 4, Subscriber.next[0], false, |t: &Tuple| Key::address(&t.client)
}
index! {
    /// Permits by (T,t) and Z.
    PermitByPool, 5, Permit.next[0], false, |t: &Tuple| Key::pool(t.remote.0, Be16(0), t)
}
index! {
    /// Port blocks by their subscriber and number.
    BlockBySubscriber, 6, PortBlock.inner.next[0], false, BindingByClient::key
}
index! {
    /// Port blocks by their address and first port.
    BlockByPool, 7, PortBlock.inner.next[1], true, BindingByPool::key
}

/// Why a record was not linked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Conflict {
    /// Another record has its key.
    Taken,
    /// The chain changed meanwhile, or is too long.
    Raced,
}

pub(super) enum Walk<'m, R> {
    Found(Id, &'m R),
    Absent,
    TooLong,
}

impl<'m, R> Walk<'m, R> {
    #[inline(always)]
    pub(super) fn found(self) -> Option<(Id, &'m R)> {
        if let Self::Found(id, record) = self { Some((id, record)) } else { None }
    }
}

/// The head of a chain. Beside the first record's place it has four marks, one of which each key
/// in the chain has set, so that most searches for an absent key read no record.
pub(super) struct Bucket<'m> {
    word: &'m Word32,
    /// The mark of the key that was asked for.
    mark: u32,
}

impl<'m> Bucket<'m> {
    const PLACE: u32 = (1 << 28) - 1;

    #[inline(always)]
    pub(super) fn of<I: Index>(memory: &'m impl Memory, hash: u32) -> Option<Self> {
        let span = memory.header().geometry.buckets[I::NUMBER];
        let offset = (u64::from(hash) * u64::from(span.length)) >> 32;
        let word = memory.word(span.start.wrapping_add(offset as u32))?;
        Some(Self { word, mark: (Self::PLACE + 1) << (hash % 4) })
    }

    /// Where to start a search, unless the key cannot be in the chain.
    #[inline(always)]
    pub(super) fn head(&self) -> Option<u32> {
        Some(self.word.get()).filter(|head| head & self.mark != 0)
    }
}

const _: () = assert!(Geometry::MAX_SESSIONS <= Bucket::PLACE.div_ceil(2));

#[inline(always)]
pub(super) fn walk<'m, I: Index>(
    memory: &'m impl Memory,
    (key, pool): (&Key, Addr4),
    head: u32,
    suits: impl Fn(&I::Record) -> bool,
) -> Walk<'m, I::Record> {
    let mut next = head & Bucket::PLACE;
    for _ in 0..MAX_CHAIN {
        let Some(id) = Id::new(next) else { return Walk::Absent };
        let Some(record) = I::Record::at(memory, id) else { break };
        if I::key(&record.tuple()).equals(key)
            && (!I::PER_UPLINK || memory.on_same_uplink(record.tuple().pool, pool))
            && suits(record)
        {
            let life = record.status().get().life();
            if life == Life::Live || (I::HOLDS_CLOSING && life == Life::Closing) {
                return Walk::Found(id, record);
            }
        }
        next = I::next(record).get();
    }
    Walk::TooLong
}

/// The record that has the key of `tuple`.
#[inline(always)]
pub fn find<'m, I: Index>(memory: &'m impl Memory, tuple: &Tuple) -> Option<(Id, &'m I::Record)> {
    find_where::<I>(memory, tuple, |_| true)
}

/// The same among those that it `suits`.
#[inline(always)]
pub fn find_where<'m, I: Index>(
    memory: &'m impl Memory,
    tuple: &Tuple,
    suits: impl Fn(&I::Record) -> bool,
) -> Option<(Id, &'m I::Record)> {
    let key = I::key(tuple);
    let head = Bucket::of::<I>(memory, key.hash(&memory.header().secrets))?.head()?;
    walk::<I>(memory, (&key, tuple.pool), head, suits).found()
}

/// Reads the bucket of a tuple that is about to be searched for or linked, so that the processor
/// waits for it and for whatever is read next at the same time.
#[inline(always)]
pub fn prefetch<I: Index>(memory: &impl Memory, tuple: &Tuple) {
    if let Some(bucket) = Bucket::of::<I>(memory, I::key(tuple).hash(&memory.header().secrets)) {
        bucket.word.get();
    }
}

/// Links a record at the head of its chain, unless its key is taken.
///
/// Any other link to the chain changes the head, so if the head is still the one from before the
/// search, the search still holds.
#[inline(always)]
pub(super) fn link<I: Index>(
    memory: &impl Memory,
    id: Id,
    record: &I::Record,
) -> Result<(), Conflict> {
    let key = I::key(&record.tuple());
    let bucket =
        Bucket::of::<I>(memory, key.hash(&memory.header().secrets)).ok_or(Conflict::Raced)?;
    let head = bucket.word.get();
    let pool = record.tuple().pool;
    // The members of a cluster do not ask each other, so each may have bound the same client's port.
    let is_rival = |other: &I::Record| {
        let other = other.tuple().pool;
        !I::PER_UPLINK || !(memory.is_peers(pool) || memory.is_peers(other)) || other == pool
    };
    let is_marked = head & bucket.mark != 0;
    match if is_marked { walk::<I>(memory, (&key, pool), head, is_rival) } else { Walk::Absent } {
        Walk::Found(..) => Err(Conflict::Taken),
        Walk::TooLong => Err(Conflict::Raced),
        Walk::Absent => {
            I::next(record).set(head & Bucket::PLACE);
            let linked = bucket.word.replace(head, head & !Bucket::PLACE | bucket.mark | id.get());
            if linked { Ok(()) } else { Err(Conflict::Raced) }
        }
    }
}

/// Takes a record out of its chain, if it is there. Its own link stays, for those who are on it.
///
/// Only the one sweeper may call this, and only once the record's creator has finished.
pub fn unlink<I: Index>(memory: &impl Memory, id: Id, record: &I::Record) {
    let hash = I::key(&record.tuple()).hash(&memory.header().secrets);
    let Some(bucket) = Bucket::of::<I>(memory, hash) else { return };
    let mut link = bucket.word;
    loop {
        let seen = link.get();
        let Some(current) = Id::new(seen & Bucket::PLACE) else { return };
        if current != id {
            let Some(before) = I::Record::at(memory, current) else { return };
            link = I::next(before);
            continue;
        }
        // The marks stay until the chain is empty.
        let next = I::next(record).get();
        if link.replace(seen, if next == 0 { 0 } else { seen & !Bucket::PLACE | next }) {
            return;
        }
    }
}
