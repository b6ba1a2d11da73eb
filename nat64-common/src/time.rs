//! The coarse clock of the session table, and the lifetimes measured on it.

use core::time::Duration;

use zerocopy::{FromBytes, Immutable};

/// A moment on the monotonic clock, in units of 2^28 ns (0.27 s). It lasts 36 years from boot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Tick(pub u32);

impl Tick {
    /// A deadline that is never reached.
    pub const NEVER: Self = Self(u32::MAX);
    /// How long a tick is.
    pub const LENGTH: Duration = Duration::from_nanos(1 << Self::SHIFT);
    const SHIFT: u32 = 28;

    /// The tick in which the monotonic clock reads `nanoseconds`.
    #[inline(always)]
    pub const fn from_nanos(nanoseconds: u64) -> Self {
        Self((nanoseconds >> Self::SHIFT) as u32)
    }

    /// The deadline for something that must last at least `lifetime` from within this tick.
    #[inline(always)]
    pub const fn after(self, lifetime: Lifetime) -> Self {
        Self(self.0.wrapping_add(lifetime.ticks))
    }

    /// Whether this deadline has passed.
    #[inline(always)]
    pub fn has_passed(self, now: Self) -> bool {
        now > self
    }

    /// The time from `now` to this deadline, or zero.
    pub fn remaining(self, now: Self) -> Duration {
        Duration::from_nanos(u64::from(self.0.saturating_sub(now.0)) << Self::SHIFT)
    }
}

/// How long something lives without traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable)]
#[repr(C)]
pub struct Lifetime {
    ticks: u32,
    /// The low bits that [`Self::lease`] rounds away: at most 1/32 of the lifetime.
    slack: u32,
}

impl Lifetime {
    /// The longest lifetime; longer ones are cut to it.
    pub const MAX: Duration = Duration::from_secs(365 * 24 * 3600);

    /// Under this one, all deadlines have the same [`Self::lease`].
    pub const UNLEASED: Self = Self { ticks: 0, slack: u32::MAX };

    /// `duration`, rounded up to ticks.
    pub fn new(duration: Duration) -> Self {
        let ticks = duration.min(Self::MAX).as_nanos().div_ceil(1 << Tick::SHIFT) as u32;
        Self { ticks, slack: (ticks / 64 + 1).next_power_of_two() - 1 }
    }

    /// A session's deadline as its binding knows it: rounded up, so that the binding needs to be
    /// written only now and then.
    #[inline(always)]
    pub const fn lease(self, deadline: Tick) -> Tick {
        Tick(deadline.0 | self.slack)
    }
}

/// The lifetimes of sessions (RFC 6146 section 4).
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Timeouts {
    pub udp: Lifetime,
    pub icmp: Lifetime,
    pub tcp_established: Lifetime,
    pub tcp_transitory: Lifetime,
}
