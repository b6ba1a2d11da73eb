//! The one shared record that says where everything else is.

use super::Table;
use crate::next_hop::Routes;
use crate::share::Shares;
use crate::shortcut::Gate;
use crate::word::{Word32, Word64};

/// The version of every layout that the kernel programs and the daemon share.
pub const FORMAT_VERSION: u32 = 2;

/// A stretch of the array of words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Span {
    pub start: u32,
    pub length: u32,
}

/// What only some configurations need, and only a restart can turn on or off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Features(pub u32);

impl Features {
    /// Address-dependent filtering.
    pub const PERMITS: Self = Self(1);
    /// Port blocks that subscribers take as they need them.
    pub const DYNAMIC_BLOCKS: Self = Self(2);
    /// Port blocks that follow from the subscriber's address.
    pub const DETERMINISTIC: Self = Self(4);

    /// These, and `feature` if it is `wanted`.
    pub const fn with(self, feature: Self, wanted: bool) -> Self {
        if wanted { Self(self.0 | feature.0) } else { self }
    }

    /// Whether `feature` is among them.
    #[inline(always)]
    pub const fn has(self, feature: Self) -> bool {
        self.0 & feature.0 != 0
    }
}

/// The sizes of the tables, which are fixed when the maps are made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Geometry {
    /// The buckets of each index.
    pub buckets: [Span; 8],
    /// The ring of free records of each table. Its length is the table's capacity.
    pub rings: [Span; 5],
    /// What the tables are made for.
    pub features: Features,
}

impl Geometry {
    /// The most sessions that the word numbers leave room for.
    pub const MAX_SESSIONS: u32 = 1 << 27;

    /// Tables for `sessions` sessions.
    pub fn new(sessions: u32, features: Features) -> Self {
        Self::for_subscribers(sessions, None, features)
    }

    /// The same with room for only so many `subscribers`. Otherwise each session may have its own.
    pub fn for_subscribers(sessions: u32, subscribers: Option<u32>, features: Features) -> Self {
        let sessions = sessions.clamp(1, Self::MAX_SESSIONS);
        // Owners outlive their last session by a sweep, and must not be what runs out.
        let owners = sessions + 64;
        let subscribers = subscribers.filter(|&it| it < sessions).map_or(owners, |it| it.max(1));
        let [permits, blocks] = [Features::PERMITS, Features::DYNAMIC_BLOCKS]
            .map(|feature| if features.has(feature) { owners } else { 1 });
        let mut next = 0;
        let mut span = |length: u32| {
            next += length;
            Span { start: next - length, length }
        };
        // Every packet searches a session index, so those get twice the buckets.
        let buckets =
            [2 * owners, 2 * owners, owners, owners, subscribers, permits, blocks, blocks]
                .map(&mut span);
        Self {
            buckets,
            rings: [sessions, owners, subscribers, permits, blocks].map(span),
            features,
        }
    }

    /// Whether there is room for fewer subscribers than sessions.
    #[inline(always)]
    pub fn limits_subscribers(&self) -> bool {
        self.capacity(Table::Subscribers) < self.capacity(Table::Sessions)
    }

    /// How many records a table holds.
    #[inline(always)]
    pub fn capacity(&self, table: Table) -> u32 {
        self.rings[table as usize].length
    }

    /// The length of the array of words.
    pub fn words(&self) -> u32 {
        let [.., last] = self.rings;
        last.start + last.length
    }
}

/// Random numbers that keep strangers from predicting buckets and ports.
#[derive(Clone, Copy, Default)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Secrets {
    pub index: [u64; 6],
    pub ports: [u64; 2],
}

/// How a table's records are handed out. Each has a cache line to itself.
#[repr(C, align(64))]
pub struct Allocator {
    /// How many are in use. It overshoots for a moment when the table is full.
    pub(super) used: Word32,
    /// How many have ever been handed out.
    pub(super) taken: Word64,
    /// How many have ever been given back.
    pub(super) returned: Word64,
    /// In the sessions' allocator: how many of them outside hosts have opened.
    pub(super) inbound: Word32,
}

/// The root of the shared state.
#[repr(C)]
#[allow(missing_docs)]
pub struct Header {
    /// [`FORMAT_VERSION`]. It stays the first word in every version.
    pub format_version: u32,
    /// Which of the two policies is in force.
    pub active_policy: Word32,
    pub routes: Routes,
    /// The [number](crate::trace::Order::number) of the trace that is running, or 0.
    pub trace: Word32,
    /// The sweeper adds one between unlinking sessions and waiting to free them.
    pub reclaims: Word32,
    /// The policy's [`Mode`](crate::stateless::Mode), here for the programs that read no policy first.
    pub stateless: Word32,
    pub secrets: Secrets,
    pub geometry: Geometry,
    pub gate: Gate,
    pub(super) allocators: [Allocator; 5],
    pub shares: Shares,
    /// How many events have found the ring buffer full.
    pub lost_events: Word64,
    /// The same for traced packets.
    pub lost_traces: Word64,
    /// The number of the DNS64 server's settings, which each [`Memo`](crate::memo::Memo) must have.
    pub dns64: Word32,
}

impl Header {
    /// How many sessions outside hosts have opened.
    #[inline(always)]
    pub fn inbound_sessions(&self) -> &Word32 {
        &self.allocators[Table::Sessions as usize].inbound
    }
}
