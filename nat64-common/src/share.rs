//! Limits on what the kernel programs hand to the daemon.

use zerocopy::{FromBytes, Immutable};

use crate::time::Tick;
use crate::word::{Word32, Word64};

/// The length of each of the daemon's queues, in packets.
pub const QUEUE_LENGTH: u32 = 4096;

/// One of the daemon's queues. It gets the sources whose [slot](Shares::slot), divided by `count`,
/// leaves `number`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Queue {
    pub number: usize,
    pub count: usize,
}

impl Queue {
    /// That of a daemon which has no other.
    pub const ONLY: Self = Self { number: 0, count: 1 };
}

/// Gives each source a share of its queue, while letting a lone source have all the time of the
/// thread that reads it.
///
/// A source may queue [`Shares::PER_ROUND`] packets in a round. The thread starts a new round
/// whenever it keeps up, or has read as much as the queue holds.
#[repr(C)]
pub struct Shares {
    /// Changing it starts a new round on all queues.
    pub round: Word32,
    /// A round and a count for each hash of a source.
    used: [Word64; Self::SOURCES],
}

impl Shares {
    /// How many packets a source may queue in a round.
    pub const PER_ROUND: u32 = 512;
    const SOURCES: usize = 1024;

    /// The number under which a source's packets are counted, and by which they get their queue.
    #[inline(always)]
    pub fn slot(source_hash: u32) -> u32 {
        source_hash % Self::SOURCES as u32
    }

    /// Charges `packets` to a source, and tells whether it still had room.
    #[inline(always)]
    pub fn admit(&self, source_hash: u32, packets: u32) -> bool {
        let word = &self.used[Self::slot(source_hash) as usize];
        let round = self.round.get();
        let used = Self::used_in(round, word);
        if used >= Self::PER_ROUND {
            return false;
        }
        // Two CPUs may lose each other's update, which only makes a share a little larger.
        word.set(u64::from(round) << 32 | u64::from(used.wrapping_add(packets)));
        true
    }

    /// How many packets have been queued in this round, unless a source has used up its share.
    pub fn queued(&self) -> Option<u32> {
        self.queued_on(Queue::ONLY)
    }

    /// The same for the sources of one queue.
    pub fn queued_on(&self, queue: Queue) -> Option<u32> {
        let round = self.round.get();
        let mut used = self.slots_of(queue).map(|word| Self::used_in(round, word));
        used.try_fold(0, |sum, used| (used < Self::PER_ROUND).then(|| sum + used))
    }

    /// Starts a new round on one queue.
    pub fn renew(&self, queue: Queue) {
        // A write would take the cache line from the other queues' threads.
        self.slots_of(queue).filter(|word| word.get() != 0).for_each(|word| word.set(0));
    }

    fn slots_of(&self, queue: Queue) -> impl Iterator<Item = &Word64> {
        self.used.iter().skip(queue.number).step_by(queue.count.max(1))
    }

    #[inline(always)]
    fn used_in(round: u32, word: &Word64) -> u32 {
        let seen = word.get();
        if (seen >> 32) as u32 == round { seen as u32 } else { 0 }
    }
}

/// Allows something a number of times in each tick.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable)]
#[repr(C)]
pub struct Budget {
    tick: u32,
    spent: u32,
}

impl Budget {
    /// Uses up one time, and tells whether there was one left.
    #[inline(always)]
    pub fn spend(&mut self, now: Tick, per_tick: u32) -> bool {
        if self.tick != now.0 {
            *self = Self { tick: now.0, spent: 0 };
        }
        let allowed = self.spent < per_tick;
        self.spent += u32::from(allowed);
        allowed
    }
}
