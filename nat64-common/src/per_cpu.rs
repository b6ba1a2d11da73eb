//! What the kernel programs keep for each CPU.

use zerocopy::{FromBytes, Immutable};

use crate::counters::Counters;
use crate::memo::Answer;
use crate::share::Budget;
use crate::state::Recent;
use crate::wire::Be16;

/// All of it.
#[derive(Clone, Copy, Debug, FromBytes, Immutable)]
#[repr(C)]
pub struct PerCpu {
    /// What spares most packets two calls into the kernel.
    pub pulse: Pulse,
    /// The counters of the XDP and TC tiers.
    pub counters: Counters,
    /// How many refused packets each of those tiers has passed on for an answer, by direction.
    pub answers: [[Budget; 2]; 2],
    /// The tick before which nothing more is logged.
    pub quiet_until: u64,
    /// The sessions that XDP has lately served.
    pub recent: Recent,
    /// The DNS answer that XDP is repeating, for which its stack has no room.
    pub repeated: Answer,
}

/// The time and a random number, as the kernel gave them in one jiffy.
#[derive(Clone, Copy, Debug, FromBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Pulse {
    pub jiffy: u64,
    pub nanoseconds: u64,
    pub random: crate::random::Sequence,
}

impl Pulse {
    /// The identification for the next IPv4 packet that is no fragment.
    #[inline(always)]
    pub fn identification(&mut self) -> Be16 {
        Be16(self.random.below(1 << 16) as u16)
    }
}
