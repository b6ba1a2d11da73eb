//! Shortcuts: how a session's packets skip the host once the host has forwarded one of them.
//!
//! The kernel programs follow a packet through the host in a [`Transit`]. If it leaves as it was
//! translated, its session remembers the [`Path`], and later packets that arrive in the same way
//! are sent straight along it. What the host drops, encrypts or rewrites never gets a path, so no
//! rule has to be understood. `docs/architecture.md` has the reasons.

mod duties;
mod framing;
mod gate;
mod path;
mod transit;

pub use duties::Duties;
pub use framing::{BytesMut, Framing, Macs};
pub use gate::{Gate, Mode};
pub use path::{LinkCrossing, Path, PathSlot, PortCrossing};
pub use transit::{Claim, Fingerprint, Notes, Stage, Transit};

use crate::state::Header;
use crate::time::Tick;
use crate::wire::{Be16, Bytes, Direction, Flags, FragmentHeader, Ipv4Header};

/// Stirs `word` into `hash`.
#[inline(always)]
pub(crate) fn mix(hash: u64, word: u64) -> u64 {
    (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
}

/// Whether a TCP segment with these flags always goes through the host, so that an MSS clamp
/// holds and connection tracking sees each connection open and close.
#[inline(always)]
pub fn is_for_host(flags: Flags) -> bool {
    flags.0 & (Flags::SYN.0 | Flags::FIN.0 | Flags::RST.0) != 0
}

/// What the host may treat differently among the packets of one session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Traits {
    /// The DSCP and the hop limit.
    pub class: u16,
    /// The length of the IP payload; of each segment's, in a GSO buffer.
    pub length: u16,
}

impl Traits {
    /// Those of a packet without options that arrives in `direction`.
    #[inline(always)]
    pub fn read(packet: &impl Bytes, direction: Direction) -> Option<Self> {
        let [first, second, third, fourth, fifth]: [Be16; 5] = packet.read(0)?;
        let (dscp, hop_limit, length) = match direction {
            Direction::Outbound => (first.get() >> 6, fourth.get() & 0xff, third.get()),
            Direction::Inbound => {
                let length = second.get().wrapping_sub(Ipv4Header::LEN as u16);
                (first.get() >> 2, fifth.get() >> 8, length)
            }
        };
        Some(Self { class: (dscp & 0x3f) << 8 | hop_limit, length })
    }

    /// Those of a whole packet that is as long once it is translated as a fragment with these, which
    /// loses or gains a Fragment header.
    #[inline(always)]
    pub fn of_fragment(self, direction: Direction) -> Self {
        let length = match direction {
            Direction::Outbound => self.length.saturating_sub(FragmentHeader::LEN as u16),
            Direction::Inbound => self.length.saturating_add(FragmentHeader::LEN as u16),
        };
        Self { length, ..self }
    }
}

/// The state of the host and the stretch of time for which a shortcut holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    /// [`Routes::epoch`](crate::next_hop::Routes::epoch).
    pub epoch: u32,
    period: u32,
}

impl Term {
    /// A shortcut lasts up to 32 ticks (8.6 s). The packet that renews it also refreshes the
    /// host's connection tracking, neighbour and bridge entries.
    const LONG_BITS: u32 = 5;
    /// While the host may change without notice, it lasts up to 4 ticks (1.1 s).
    const SHORT_BITS: u32 = 2;

    /// The term that runs now for this session. Sessions take turns to renew, by their number.
    #[inline(always)]
    pub fn now(header: &Header, session: u32, now: Tick) -> Self {
        let announced = header.routes.is_watched(now) && !header.gate.mode().has(Mode::UNANNOUNCED);
        let bits = if announced { Self::LONG_BITS } else { Self::SHORT_BITS };
        let period = now.0.wrapping_add(session) >> bits << 1 | u32::from(announced);
        Self { epoch: header.routes.epoch.get(), period }
    }

    /// A digest of all that must be unchanged for a shortcut to be taken.
    #[inline(always)]
    fn seal(self, serial: u32, class: u16) -> u64 {
        mix(self.digest(), u64::from(serial) << 32 | u64::from(class)) & Shortcut::SEAL
    }

    #[inline(always)]
    pub(crate) fn digest(self) -> u64 {
        mix(0, u64::from(self.epoch) << 32 | u64::from(self.period))
    }
}

/// What a session remembers for one direction, in the word that otherwise holds a
/// [`NextHop`](crate::next_hop::NextHop). The top bit, which every next hop has set, is clear.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shortcut(pub u64);

impl Shortcut {
    const SEAL: u64 = (1 << Self::LENGTH) - 1;
    const LENGTH: u32 = 31;
    const MAX_LENGTH: u16 = (1 << 14) - 1;
    const PATH: u32 = 45;
    const WAITING: u64 = 1 << 61;
    const LIBERAL: u64 = 1 << 62;

    /// The shortcut in a session's word; an empty one if the word holds a next hop.
    #[inline(always)]
    pub fn of(word: u64) -> Self {
        Self(if word >> 63 == 0 { word } else { 0 })
    }

    /// Whether the session has never begun to earn one.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The number of its [`PathSlot`].
    #[inline(always)]
    pub fn path(self) -> u32 {
        u32::from((self.0 >> Self::PATH) as u16)
    }

    /// The longest payload that the host has forwarded. A longer one may not fit the route's MTU.
    #[inline(always)]
    fn length(self) -> u16 {
        (self.0 >> Self::LENGTH) as u16 & Self::MAX_LENGTH
    }

    /// Whether a packet may take it, given the [`PathSlot::serial`] of its path.
    #[inline(always)]
    pub fn admits(self, term: Term, serial: u32, traits: Traits) -> bool {
        self.0 & Self::SEAL == term.seal(serial, traits.class) && traits.length <= self.length()
    }

    /// The shortcut after the host has forwarded a packet along the path in slot `path`.
    #[inline(always)]
    pub fn earned(self, term: Term, (path, serial): (u32, u32), traits: Traits) -> Self {
        let seal = term.seal(serial, traits.class);
        let known = if self.0 & Self::SEAL == seal { self.length() } else { 0 };
        let length = u64::from(traits.length.min(Self::MAX_LENGTH).max(known));
        let path = u64::from(path as u16);
        Self(self.0 & Self::LIBERAL | path << Self::PATH | length << Self::LENGTH | seal)
    }

    /// The shortcut without its path, so that the next packet goes through the host.
    #[inline(always)]
    pub fn forgotten(self) -> Self {
        Self(self.0 & (Self::LIBERAL | Self::WAITING))
    }

    /// Whether connection tracking has been told to accept this TCP session's segments outside
    /// the window that it knows. Otherwise it would find them invalid after missing some.
    #[inline(always)]
    pub fn is_liberal(self) -> bool {
        self.0 & Self::LIBERAL != 0
    }

    /// The word of a session for which connection tracking has been told so.
    pub const fn liberal() -> Self {
        Self(Self::LIBERAL)
    }

    /// The word of a session that has asked the daemon to tell it, in this term.
    #[inline(always)]
    pub fn waiting(term: Term) -> Self {
        Self(Self::WAITING | term.seal(0, 0))
    }

    /// Whether the session has asked, in any term.
    pub fn is_waiting(self) -> bool {
        self.0 & Self::WAITING != 0
    }
}
