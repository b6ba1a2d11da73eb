//! The kinds of record. Memory that is all zeros holds free ones.

use core::cell::UnsafeCell;
use core::num::NonZeroU32;

use super::{Life, Memory, StatusCell};
use crate::time::Tick;
use crate::tuple::Tuple;
use crate::wire::{Addr4, Addr6, Be16, Direction, Protocol};
use crate::word::{Word32, Word64};

/// A record's place in its table. Place 0 is unused, so that 0 can end a chain.
pub type Id = NonZeroU32;

/// The tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Table {
    Sessions,
    Bindings,
    Subscribers,
    Permits,
    PortBlocks,
}

/// What the allocator and the indexes need of a record.
pub trait Record: Sized {
    /// The table that holds it.
    const TABLE: Table;

    /// The record in place `id`.
    fn at(memory: &impl Memory, id: Id) -> Option<&Self>;

    /// The changing part.
    fn status(&self) -> &StatusCell;

    /// The fixed part, as a tuple with zeros for what the record lacks. Meaningless while free.
    fn tuple(&self) -> Tuple;

    /// Sets the fixed part and clears the rest.
    ///
    /// # Safety
    /// The record is free, and the caller has it from the allocator.
    unsafe fn fill(&self, tuple: &Tuple);
}

/// A value that is written only while nobody else can reach its record.
#[repr(transparent)]
struct Fixed<T>(UnsafeCell<T>);

// SAFETY: `set` is the only write, and its callers rule out readers.
unsafe impl<T: Sync> Sync for Fixed<T> {}

impl<T: Copy> Fixed<T> {
    #[inline(always)]
    fn get(&self) -> T {
        // SAFETY: a record that can be reached is not being filled in.
        unsafe { *self.0.get() }
    }

    /// # Safety
    /// As for [`Record::fill`].
    #[inline(always)]
    unsafe fn set(&self, value: T) {
        // SAFETY: the caller has the record to itself.
        unsafe { *self.0.get() = value }
    }
}

macro_rules! in_table {
    ($table:ident, $method:ident) => {
        const TABLE: Table = Table::$table;

        #[inline(always)]
        fn at(memory: &impl Memory, id: Id) -> Option<&Self> {
            memory.$method(id)
        }

        #[inline(always)]
        fn status(&self) -> &StatusCell {
            &self.status
        }
    };
}

/// A session table entry: one cache line with all that a packet in either direction needs.
#[repr(C)]
pub struct Session {
    tuple: Fixed<Tuple>,
    status: StatusCell,
    pub(super) next: [Word32; 2],
    next_hops: [Word64; 2],
}

const _: () = assert!(size_of::<Session>() == 64);

impl Session {
    /// The [`NextHop`](crate::next_hop::NextHop) or the [`Shortcut`](crate::shortcut::Shortcut) of
    /// packets that arrive in `direction`.
    #[inline(always)]
    pub fn next_hop(&self, direction: Direction) -> &Word64 {
        &self.next_hops[direction as usize]
    }
}

impl Record for Session {
    in_table!(Sessions, session);

    #[inline(always)]
    fn tuple(&self) -> Tuple {
        self.tuple.get()
    }

    #[inline(always)]
    unsafe fn fill(&self, tuple: &Tuple) {
        // SAFETY: the caller's promise.
        unsafe { self.tuple.set(*tuple) };
        self.next_hops.iter().for_each(|hop| hop.set(0));
    }
}

/// The records that a session keeps alive, in an array beside the sessions. 0 stands for none.
#[repr(C, align(8))]
#[allow(missing_docs)]
pub struct Owners {
    pub binding: Word32,
    pub subscriber: Word32,
    pub permit: Word32,
    pub port_block: Word32,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Mapping {
    client: Addr6,
    pool: Addr4,
    client_port: Be16,
    pool_port: Be16,
    protocol: Protocol,
}

/// A BIB entry: a client's address and port, and those that stand for them in IPv4.
#[repr(C)]
pub struct Binding {
    mapping: Fixed<Mapping>,
    /// The tick until which it stays without sessions; [`Tick::NEVER`] for a static binding.
    pub pinned_until: Word32,
    status: StatusCell,
    pub(super) next: [Word32; 2],
    /// The place that its first session has or had. That one's packets leave the lease alone, so
    /// a binding with one session is not touched for as long as the session runs.
    pub(super) first_session: Word32,
}

impl Binding {
    /// Whether it was asked for, rather than made by a packet.
    #[inline(always)]
    pub fn is_pinned(&self, now: Tick) -> bool {
        !Tick(self.pinned_until.get()).has_passed(now)
    }

    /// Whether the client still uses it. Sessions that the client never answered do not count, so
    /// outside hosts cannot keep a port from being freed.
    #[inline(always)]
    pub fn is_open(&self, memory: &impl Memory, now: Tick) -> bool {
        let status = self.status.get();
        status.life() == Life::Live
            && (!status.deadline().has_passed(now)
                || self.is_pinned(now)
                || self.first_session_runs(memory, now))
    }

    #[inline(always)]
    fn first_session_runs(&self, memory: &impl Memory, now: Tick) -> bool {
        let session = Id::new(self.first_session.get()).and_then(|id| memory.session(id));
        session.is_some_and(|session| {
            // The place may be another session's by now, and only a live one's tuple may be read.
            let status = session.status.get();
            let side = |tuple: Tuple| (tuple.pool, tuple.pool_port, tuple.protocol);
            status.life() == Life::Live
                && status.is_answered()
                && !status.deadline().has_passed(now)
                && side(session.tuple()) == side(self.tuple())
        })
    }
}

impl Record for Binding {
    in_table!(Bindings, binding);

    #[inline(always)]
    fn tuple(&self) -> Tuple {
        let Mapping { client, pool, client_port, pool_port, protocol } = self.mapping.get();
        Tuple { client, pool, client_port, pool_port, protocol, ..Tuple::default() }
    }

    #[inline(always)]
    unsafe fn fill(&self, tuple: &Tuple) {
        let Tuple { client, pool, client_port, pool_port, protocol, .. } = *tuple;
        // SAFETY: the caller's promise.
        unsafe { self.mapping.set(Mapping { client, pool, client_port, pool_port, protocol }) };
        self.pinned_until.set(0);
        self.first_session.set(0);
    }
}

/// Consecutive ports of all protocols that one subscriber has to itself.
///
/// Its tuple has the subscriber's prefix, with the block's number among the subscriber's for a
/// port; and the pool address, with the block's first port.
#[repr(transparent)]
pub struct PortBlock {
    pub(super) inner: Binding,
}

impl Record for PortBlock {
    const TABLE: Table = Table::PortBlocks;

    #[inline(always)]
    fn at(memory: &impl Memory, id: Id) -> Option<&Self> {
        memory.port_block(id)
    }

    #[inline(always)]
    fn status(&self) -> &StatusCell {
        self.inner.status()
    }

    #[inline(always)]
    fn tuple(&self) -> Tuple {
        self.inner.tuple()
    }

    #[inline(always)]
    unsafe fn fill(&self, tuple: &Tuple) {
        // SAFETY: the caller's promise.
        unsafe { self.inner.fill(tuple) }
    }
}

/// What counts as one client: its paired address (RFC 6888 REQ-2) and how much it holds.
#[repr(C)]
pub struct Subscriber {
    prefix: Fixed<Addr6>,
    status: StatusCell,
    pub(super) next: [Word32; 1],
    pub(super) paired: Word32,
    sessions: [Word32; 2],
}

impl Subscriber {
    /// How many of its sessions were opened by a packet in `direction`.
    #[inline(always)]
    pub fn sessions(&self, direction: Direction) -> &Word32 {
        &self.sessions[direction as usize]
    }
}

impl Record for Subscriber {
    in_table!(Subscribers, subscriber);

    #[inline(always)]
    fn tuple(&self) -> Tuple {
        Tuple { client: self.prefix.get(), pool: Addr4(self.paired.get()), ..Tuple::default() }
    }

    #[inline(always)]
    unsafe fn fill(&self, tuple: &Tuple) {
        // SAFETY: the caller's promise.
        unsafe { self.prefix.set(tuple.client) };
        self.paired.set(tuple.pool.0);
        self.sessions.iter().for_each(|count| count.set(0));
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Pair {
    pool: Addr4,
    remote: Addr4,
    pool_port: Be16,
    protocol: Protocol,
}

/// Under address-dependent filtering: a binding's client has sent to this remote address.
#[repr(C)]
pub struct Permit {
    pair: Fixed<Pair>,
    pub(super) next: [Word32; 1],
    status: StatusCell,
}

impl Record for Permit {
    in_table!(Permits, permit);

    #[inline(always)]
    fn tuple(&self) -> Tuple {
        let Pair { pool, remote, pool_port, protocol } = self.pair.get();
        Tuple { pool, remote, pool_port, protocol, ..Tuple::default() }
    }

    #[inline(always)]
    unsafe fn fill(&self, tuple: &Tuple) {
        let Tuple { pool, remote, pool_port, protocol, .. } = *tuple;
        // SAFETY: the caller's promise.
        unsafe { self.pair.set(Pair { pool, remote, pool_port, protocol }) };
    }
}
