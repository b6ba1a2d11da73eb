//! The interfaces that the gateway knows.

use zerocopy::{FromBytes, Immutable};

use crate::wire::Be16;

/// What may arrive on an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable)]
#[repr(transparent)]
pub struct Role(u8);

impl Role {
    /// An interface that the configuration does not name.
    pub const NONE: Self = Self(0);
    /// Clients' packets.
    pub const INSIDE: Self = Self(1);
    /// The IPv4 Internet's packets.
    pub const OUTSIDE: Self = Self(2);
    /// The gateway's own packets, and those that a kernel tier has already admitted.
    pub const HOST: Self = Self(4);

    /// The role as a number, which is 0 for [`Self::NONE`].
    #[inline(always)]
    pub const fn bits(self) -> u8 {
        self.0
    }

    /// Both roles.
    #[inline(always)]
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether this includes any of `other`.
    #[inline(always)]
    pub const fn is(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// An interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Link {
    /// 0 in an empty slot.
    pub ifindex: u32,
    pub mtu: u32,
    pub mac: [Be16; 3],
    pub role: Role,
    /// The length of the link-layer header: 14 or 0.
    pub header_length: u8,
}

/// The interfaces, in slots near their index modulo [`Links::SLOTS`].
#[derive(Clone, FromBytes, Immutable)]
#[repr(transparent)]
pub struct Links([Link; Links::SLOTS as usize]);

impl Links {
    /// The number of slots, which the map of XDP egress devices shares.
    pub const SLOTS: u32 = 64;
    const PROBES: u32 = 8;

    /// The link in `slot`.
    #[inline(always)]
    pub fn get(&self, slot: u32) -> &Link {
        &self.0[(slot % Self::SLOTS) as usize]
    }

    /// The slot of an interface.
    #[inline(always)]
    pub fn slot(&self, ifindex: u32) -> Option<u32> {
        Self::probes(ifindex).find(|&slot| self.get(slot).ifindex == ifindex)
    }

    /// The link of an interface.
    #[inline(always)]
    pub fn find(&self, ifindex: u32) -> Option<&Link> {
        self.slot(ifindex).map(|slot| self.get(slot))
    }

    /// The role of the interface on which a socket buffer came in; 0 is the host itself.
    #[inline(always)]
    pub fn role(&self, ifindex: u32) -> Role {
        if ifindex == 0 {
            return Role::HOST;
        }
        self.find(ifindex).map_or(Role::NONE, |link| link.role)
    }

    /// Adds or updates a link, and returns its slot; `None` if its neighbourhood is full.
    pub fn put(&mut self, link: Link) -> Option<u32> {
        let free = || Self::probes(link.ifindex).find(|&slot| self.get(slot).ifindex == 0);
        let slot = self.slot(link.ifindex).or_else(free)?;
        self.0[slot as usize] = link;
        Some(slot)
    }

    /// Empties the slots of the links that `keep` refuses. The others stay where they are.
    pub fn retain(&mut self, keep: impl Fn(&Link) -> bool) {
        self.0.iter_mut().filter(|link| !keep(link)).for_each(|link| *link = Link::default());
    }

    /// The MTUs of the links that have `role`.
    pub fn mtus(&self, role: Role) -> impl Iterator<Item = u32> {
        self.0.iter().filter(move |link| link.role.is(role)).map(|link| link.mtu)
    }

    #[inline(always)]
    fn probes(ifindex: u32) -> impl Iterator<Item = u32> {
        (0..Self::PROBES).map(move |probe| ifindex.wrapping_add(probe) % Self::SLOTS)
    }
}
