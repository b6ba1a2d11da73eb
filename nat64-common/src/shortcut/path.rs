//! The way by which the host has forwarded a packet, and the table in which sessions share it.

use core::cell::UnsafeCell;

use zerocopy::{FromBytes, Immutable, IntoBytes, transmute_ref};

use super::{Framing, Macs, Term, mix};
use crate::state::{Geometry, Table};
use crate::time::Tick;
use crate::wire::Be16;
use crate::word::Word64;

/// A frame as it crosses a port. The index is 0 if XDP cannot serve there.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct PortCrossing {
    pub ifindex: u32,
    pub framing: Framing,
}

impl PartialEq for PortCrossing {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        (self.ifindex ^ other.ifindex) | self.framing.difference(&other.framing) == 0
    }
}

/// A packet as it crosses a configured interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct LinkCrossing {
    pub ifindex: u32,
    pub macs: Macs,
}

/// Where a packet entered and left the host. XDP uses the ports, and TC the rest.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(8))]
#[allow(missing_docs)]
pub struct Path {
    pub port_in: PortCrossing,
    pub port_out: PortCrossing,
    pub link_in: LinkCrossing,
    pub link_out: LinkCrossing,
    /// The socket buffer's mark and priority as it left, by which a shaper may classify it.
    pub mark: u32,
    pub priority: u32,
}

impl Path {
    /// How many slots are tried for one path.
    const PROBES: u32 = 8;

    /// Leaves the path to TC.
    #[inline(always)]
    pub fn clear_ports(&mut self) {
        (self.port_in, self.port_out) = Default::default();
    }

    /// The MAC addresses that it leads from and to.
    pub fn neighbours(&self) -> [[Be16; 3]; 4] {
        let [a, b] = [self.port_in.framing.macs, self.link_in.macs].map(|macs| macs.ends()[1]);
        let [c, d] = [self.port_out.framing.macs, self.link_out.macs].map(|macs| macs.ends()[0]);
        [a, b, c, d]
    }

    /// Finds the path among `count` slots or enters it there, and keeps it for a [`Term`]. Gives
    /// the slot's number and its serial, or `None` if there is no room.
    #[inline(always)]
    pub fn enter<'s>(
        &self,
        slots: impl Fn(u32) -> Option<&'s PathSlot>,
        count: u32,
        secret: u64,
        now: Tick,
    ) -> Option<(u32, u32)> {
        let hash = self.words().iter().fold(secret, |hash, &word| mix(hash, word));
        let (first, serial) = (hash as u32, (hash >> 32) as u32 | 1);
        // Two ticks more than any term, so that no slot is rewritten under a reader.
        let until = now.0.wrapping_add((1 << Term::LONG_BITS) + 2);
        let state = u64::from(serial) << 32 | u64::from(until);
        let number = |probe: u32| first.wrapping_add(probe).checked_rem(count);
        for probe in 0..Self::PROBES {
            if slots(number(probe)?)?.keep(self, state) {
                return Some((number(probe)?, serial));
            }
        }
        for probe in 0..Self::PROBES {
            if slots(number(probe)?)?.take(self, state, now) {
                return Some((number(probe)?, serial));
            }
        }
        None
    }

    #[inline(always)]
    fn words(&self) -> &[u64; 12] {
        transmute_ref!(self)
    }
}

/// The place for one [`Path`]. What XDP reads is in its first cache line.
#[repr(C, align(64))]
pub struct PathSlot {
    /// The serial in the upper half, and the tick until which a session may refer to the slot.
    state: Word64,
    path: UnsafeCell<Path>,
}

// SAFETY: the path is written only by whoever has taken the slot, and at a time when no shortcut
// with its serial can be fresh. A reader who looks all the same gets plain numbers.
unsafe impl Sync for PathSlot {}

impl PathSlot {
    /// How many slots go with tables of this size.
    #[inline(always)]
    pub fn count(geometry: &Geometry) -> u32 {
        (geometry.capacity(Table::Sessions) / 64).clamp(1 << 10, 1 << 16)
    }

    /// A digest of the path, by which a shortcut notices that the slot holds another by now.
    #[inline(always)]
    pub fn serial(&self) -> u32 {
        (self.state.get() >> 32) as u32
    }

    /// The path. It is whole only if a fresh shortcut has this slot's serial.
    #[inline(always)]
    pub fn path(&self) -> &Path {
        // SAFETY: see `Sync`.
        unsafe { &*self.path.get() }
    }

    /// Gives the slot the new `state` if it holds `path`.
    #[inline(always)]
    fn keep(&self, path: &Path, state: u64) -> bool {
        let old = self.state.get();
        let pairs = self.path().words().iter().zip(path.words());
        old >> 32 == state >> 32
            && pairs.fold(0, |difference, (a, b)| difference | a ^ b) == 0
            && (old >= state || self.state.replace(old, state))
    }

    /// Puts `path` in the slot if no session may refer to it any more.
    #[inline(always)]
    fn take(&self, path: &Path, state: u64, now: Tick) -> bool {
        // No serial is 0, so nobody keeps or reads the slot meanwhile.
        let (old, taken) = (self.state.get(), state & u64::from(u32::MAX));
        if !Tick(old as u32).has_passed(now) || !self.state.replace(old, taken) {
            return false;
        }
        // SAFETY: the swap has made the slot this caller's alone.
        unsafe { *self.path.get() = *path };
        self.state.replace(taken, state)
    }
}
