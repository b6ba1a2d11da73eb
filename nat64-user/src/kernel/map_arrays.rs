//! The kernel's arrays for stateless translation. Each daemon makes its own from the configuration.

use std::io;
use std::os::fd::BorrowedFd;

use nat64_common::memo::Memo;
use nat64_common::stateless::{CachedFlow, Eam, Index};

use super::Mapping;
use crate::maps::Maps;

/// How many maps the arrays are made for.
#[derive(Clone, Copy, Debug)]
pub struct Room(pub u32);

impl Room {
    /// That of tables that are made for no configuration.
    pub const SMALL: Self = Self(1025);
    /// That of a CLAT, whose programs look up no maps, flows or DNS answers.
    pub const NONE: Self = Self(0);

    /// How many DNS answers XDP can repeat.
    pub fn memos(self) -> u32 {
        if self.0 == Self::NONE.0 { 1 } else { Memo::COUNT }
    }

    /// How many flows are cached, and how many connections that connection tracking follows.
    pub fn flows(self) -> u32 {
        match self.0 {
            0 => 1,
            maps if maps <= Self::SMALL.0 => 1 << 12,
            _ => 1 << 16,
        }
    }

    /// How many templates each of so many CPUs has: 2 MB of them, or its share of 16 MB. A gateway that
    /// has started without maps has a sixty-fourth of that.
    pub fn templates_per_cpu(self, cpus: u32) -> u32 {
        let most = if self.0 <= Self::SMALL.0 { 1 << 8 } else { 1 << 14 };
        (8 * most / cpus.next_power_of_two()).clamp(2, most)
    }

    /// The names of the arrays, in the order of [`MapArrays`]'s fields, with their lengths.
    pub fn arrays(self) -> [(&'static str, u32); 3] {
        [
            ("eam_indexes", 2),
            ("eam_slots", 2 * Maps::slots_for(self.0)),
            ("eam_flows", self.flows()),
        ]
    }
}

/// Two tables, of which the policy names the one in force, and the cache of flows.
pub struct MapArrays {
    pub indexes: Mapping<Index>,
    pub slots: Mapping<Eam>,
    pub flows: Mapping<CachedFlow>,
    pub room: Room,
}

impl MapArrays {
    /// # Safety
    /// `find` gives the kernel programs' own arrays, made for `room`.
    pub(super) unsafe fn map<'f>(
        room: Room,
        find: impl Fn(&str) -> io::Result<Option<BorrowedFd<'f>>>,
    ) -> io::Result<Self> {
        let [indexes, slots, flows] = room.arrays();
        // SAFETY: the caller's promise; each type is the one in the map's definition.
        unsafe {
            Ok(Self {
                indexes: Mapping::new(find(indexes.0)?, indexes.1)?,
                slots: Mapping::new(find(slots.0)?, slots.1)?,
                flows: Mapping::new(find(flows.0)?, flows.1)?,
                room,
            })
        }
    }

    /// Puts `maps` in the table with this number.
    ///
    /// # Safety
    /// Nobody reads that table meanwhile.
    pub unsafe fn fill(&self, table: u32, maps: &Maps) -> io::Result<()> {
        let ((index, slots), length) = (maps.layout(), Maps::slots_for(self.room.0));
        let (start, fits) = (table.saturating_mul(length), slots.len() <= length as usize);
        let places = self.indexes.pointer(table).zip(self.slots.pointer(start)).filter(|_| fits);
        let (index_place, first) =
            places.ok_or_else(|| io::Error::other("the maps do not fit the kernel's table"))?;
        // SAFETY: the caller's promise, and each table has `length` slots from its first.
        unsafe {
            first.as_ptr().copy_from_nonoverlapping(slots.as_ptr(), slots.len());
            index_place.write(Index { start, ..index.clone() });
        }
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.indexes.bytes() + self.slots.bytes() + self.flows.bytes()
    }
}
