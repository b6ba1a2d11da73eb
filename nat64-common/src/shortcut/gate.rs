//! The switches by which the daemon keeps packets from skipping the host.

use crate::policy::Links;
use crate::word::{Word32, Word64};

/// How the kernel programs treat the host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Mode(u32);

impl Mode {
    /// XDP goes by the FIB alone only while a daemon watches the host for new policy.
    pub const OBEYS_HOST: Self = Self(1);
    /// Sessions may earn shortcuts.
    pub const EARNS: Self = Self(1 << 1);
    /// Connection tracking may be checking TCP windows.
    pub const TRACKS_WINDOWS: Self = Self(1 << 2);
    /// The host has rules whose changes the kernel does not announce.
    pub const UNANNOUNCED: Self = Self(1 << 3);
    /// The host has no rule at all, and so nothing that drops or reassembles fragments.
    pub const NO_POLICY: Self = Self(1 << 4);

    /// This mode, with `flag` set if it is `wanted` and cleared if not.
    pub const fn with(self, flag: Self, wanted: bool) -> Self {
        Self(if wanted { self.0 | flag.0 } else { self.0 & !flag.0 })
    }

    /// Whether `flag` is set.
    #[inline(always)]
    pub const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

/// The switches. With all zeros, XDP goes by the FIB on every link and nothing is earned.
#[derive(Default)]
#[repr(C)]
pub struct Gate {
    /// A bit for each slot of [`Links`], set if XDP may not forward what arrives there by the FIB.
    pub no_fib: Word64,
    /// The same, set if XDP may not answer DNS queries there.
    pub no_answers: Word64,
    mode: Word32,
    /// If not 0, a driver refuses XDP frames from the CPUs with this number or a higher one.
    pub xdp_cpus: Word32,
    /// The daemon adds one after each new policy, and after it has made the flows of some routes or
    /// neighbours find their way again.
    pub revisions: Word32,
}

impl Gate {
    /// The mode.
    #[inline(always)]
    pub fn mode(&self) -> Mode {
        Mode(self.mode.get())
    }

    /// Changes the mode.
    pub fn set_mode(&self, mode: Mode) {
        self.mode.set(mode.0);
    }

    /// Whether XDP may forward by the FIB what arrives on the link in `slot`.
    #[inline(always)]
    pub fn allows_fib(&self, slot: u32, is_watched: bool) -> bool {
        self.allows(&self.no_fib, slot, is_watched)
    }

    /// Whether XDP may answer DNS queries on the link in `slot`.
    #[inline(always)]
    pub fn allows_answers(&self, slot: u32, is_watched: bool) -> bool {
        self.allows(&self.no_answers, slot, is_watched)
    }

    #[inline(always)]
    fn allows(&self, barred: &Word64, slot: u32, is_watched: bool) -> bool {
        barred.get() >> (slot % Links::SLOTS) & 1 == 0
            && (is_watched || !self.mode().has(Mode::OBEYS_HOST))
    }

    /// Whether fragments may earn and take shortcuts.
    #[inline(always)]
    pub fn allows_fragments(&self, is_watched: bool) -> bool {
        is_watched && self.mode().has(Mode::NO_POLICY)
    }

    /// Whether a TCP session must be [liberal](super::Shortcut::is_liberal) before it earns a
    /// shortcut. With no daemon, nobody knows whether connection tracking has begun.
    #[inline(always)]
    pub fn needs_liberal(&self, is_watched: bool) -> bool {
        self.mode().has(Mode::TRACKS_WINDOWS) || !is_watched
    }
}
