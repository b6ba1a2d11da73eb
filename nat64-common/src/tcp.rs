//! The TCP state machine of RFC 6146 section 3.5.2.2.

use crate::wire::Direction::{self, Inbound, Outbound};
pub use crate::wire::Flags;

/// The states of section 3.5.2.1. Sessions of other protocols stay [`State::Closed`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
#[allow(missing_docs)]
pub enum State {
    Closed,
    V4Init,
    V6Init,
    Established,
    V4FinRcv,
    V6FinRcv,
    V4FinV6FinRcv,
    Trans,
}

/// What a segment does to its session's lifetime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    /// It keeps running.
    Unchanged,
    /// It restarts at TCP_TRANS.
    Transitory,
    /// It restarts at TCP_EST.
    Established,
}

impl State {
    /// Every state, in the order of their numbers.
    pub const ALL: [Self; 8] = [
        Self::Closed,
        Self::V4Init,
        Self::V6Init,
        Self::Established,
        Self::V4FinRcv,
        Self::V6FinRcv,
        Self::V4FinV6FinRcv,
        Self::Trans,
    ];

    /// The state whose number is in the low three bits.
    #[inline(always)]
    pub const fn from_bits(bits: u8) -> Self {
        match bits & 7 {
            0 => Self::Closed,
            1 => Self::V4Init,
            2 => Self::V6Init,
            3 => Self::Established,
            4 => Self::V4FinRcv,
            5 => Self::V6FinRcv,
            6 => Self::V4FinV6FinRcv,
            _ => Self::Trans,
        }
    }

    /// The name in metrics and listings.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::V4Init => "v4_init",
            Self::V6Init => "v6_init",
            Self::Established => "established",
            Self::V4FinRcv => "v4_fin_rcv",
            Self::V6FinRcv => "v6_fin_rcv",
            Self::V4FinV6FinRcv => "v4_fin_v6_fin_rcv",
            Self::Trans => "trans",
        }
    }

    /// The state after a segment, and what becomes of the lifetime.
    #[inline(always)]
    pub fn after(self, direction: Direction, flags: Flags) -> (Self, Timer) {
        let (syn, fin, rst) = (flags.has(Flags::SYN), flags.has(Flags::FIN), flags.has(Flags::RST));
        let init = if direction == Outbound { Self::V6Init } else { Self::V4Init };
        match (self, direction) {
            // Beyond the RFC: a half-closed connection that is reset would otherwise hold its
            // port for two hours, and that is how many connections end.
            (Self::Established | Self::V4FinRcv | Self::V6FinRcv, _) if rst => {
                (Self::Trans, Timer::Transitory)
            }
            (Self::Established, Inbound) if fin => (Self::V4FinRcv, Timer::Established),
            (Self::Established, Outbound) if fin => (Self::V6FinRcv, Timer::Established),
            (Self::V4FinRcv, Outbound) | (Self::V6FinRcv, Inbound) if fin => {
                (Self::V4FinV6FinRcv, Timer::Transitory)
            }
            (Self::Established | Self::V4FinRcv | Self::V6FinRcv, _) => (self, Timer::Established),
            (Self::Closed, _) if syn => (init, Timer::Transitory),
            // Beyond the RFC: a new connection on the ports of one that has just closed would
            // otherwise be cut when the old one's time runs out.
            (Self::V4FinV6FinRcv, _) if flags.opens() => (init, Timer::Transitory),
            (Self::V4Init, Outbound) | (Self::V6Init, Inbound) if syn => {
                (Self::Established, Timer::Established)
            }
            (Self::V6Init, Outbound) if syn => (self, Timer::Transitory),
            (Self::Trans, _) if !rst => (Self::Established, Timer::Established),
            _ => (self, Timer::Unchanged),
        }
    }
}
