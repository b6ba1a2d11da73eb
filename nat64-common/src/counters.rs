//! What each tier counts.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::reason::Reason;
use crate::wire::Direction;
use crate::word::opaque;

/// Where a packet was translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Tier {
    Xdp,
    Tc,
    Daemon,
}

impl Tier {
    /// Every tier, fastest first.
    pub const ALL: [Self; 3] = [Self::Xdp, Self::Tc, Self::Daemon];

    /// The name in metrics and listings.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Xdp => "xdp",
            Self::Tc => "tc",
            Self::Daemon => "daemon",
        }
    }
}

/// Translated packets, and their bytes as they arrived, from the IP header on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

/// Room for drop reasons, so that a new one does not change the layout.
const REASONS: usize = 64;
const _: () = assert!(Reason::ALL.len() <= REASONS);

/// The counters of one CPU or of the daemon, or their sum.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Counters {
    traffic: [[Traffic; 2]; 3],
    drops: [u64; REASONS],
    /// The DNS answers that XDP has repeated, by their outcome.
    pub repeats: [u64; 16],
}

impl Counters {
    /// Counts translated packets.
    #[inline(always)]
    pub fn translated(&mut self, tier: Tier, direction: Direction, packets: u32, bytes: usize) {
        let traffic = &mut self.traffic[tier as usize][direction as usize];
        traffic.packets = traffic.packets.wrapping_add(packets.into());
        traffic.bytes = traffic.bytes.wrapping_add(bytes as u64);
    }

    /// Counts dropped packets.
    #[inline(always)]
    pub fn dropped(&mut self, reason: Reason, packets: u64) {
        let drops = &mut self.drops[opaque(reason as usize) % REASONS];
        *drops = drops.wrapping_add(packets);
    }

    /// Counts a repeated DNS answer.
    #[inline(always)]
    pub fn repeated(&mut self, outcome: u8) {
        let repeats = &mut self.repeats[opaque(outcome.into()) % 16];
        *repeats = repeats.wrapping_add(1);
    }

    /// What one tier has translated in one direction.
    pub fn traffic(&self, tier: Tier, direction: Direction) -> Traffic {
        self.traffic[tier as usize][direction as usize]
    }

    /// How many packets were dropped for `reason`.
    pub fn drops(&self, reason: Reason) -> u64 {
        self.drops[reason as usize]
    }

    /// Adds `other` to these.
    pub fn merge(&mut self, other: &Self) {
        for (mine, theirs) in
            self.traffic.as_flattened_mut().iter_mut().zip(other.traffic.as_flattened())
        {
            mine.packets = mine.packets.wrapping_add(theirs.packets);
            mine.bytes = mine.bytes.wrapping_add(theirs.bytes);
        }
        let mine = self.drops.iter_mut().chain(&mut self.repeats);
        for (mine, theirs) in mine.zip(other.drops.into_iter().chain(other.repeats)) {
            *mine = mine.wrapping_add(theirs);
        }
    }
}
