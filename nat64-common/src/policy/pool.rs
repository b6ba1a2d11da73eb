//! The IPv4 transport addresses that bindings may take.

use zerocopy::{FromBytes, Immutable};

use super::{Assignment, List};
use crate::wire::Addr4;

/// Consecutive ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct PortRange {
    pub first: u16,
    pub count: u16,
}

impl PortRange {
    /// Whether `port` is among them.
    #[inline(always)]
    pub fn contains(self, port: u16) -> bool {
        port.wrapping_sub(self.first) < self.count
    }
}

/// The ports of one address, numbered from 0 in ascending order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable)]
#[repr(C)]
pub struct Ports {
    ranges: [PortRange; Ports::MAX_RANGES],
    count: u16,
    /// How many lie below 1024.
    well_known: u16,
}

impl Ports {
    /// How many ranges one address may have.
    pub const MAX_RANGES: usize = 4;
    /// The first port that is not well-known.
    pub const FIRST_ORDINARY: u16 = 1024;

    /// The ports of `ranges`, which are sorted, apart and above 0; `None` if there are too many.
    pub fn new(ranges: &[PortRange]) -> Option<Self> {
        let mut ports = Self::default();
        ports.ranges.get_mut(..ranges.len())?.copy_from_slice(ranges);
        for range in ranges {
            ports.count = ports.count.checked_add(range.count)?;
            ports.well_known += Self::of(*range).well_known;
        }
        Some(ports)
    }

    /// The ports of one range.
    #[inline(always)]
    pub fn of(range: PortRange) -> Self {
        let none = PortRange::default();
        let well_known = range.count.min(Self::FIRST_ORDINARY.saturating_sub(range.first));
        Self { ranges: [range, none, none, none], count: range.count, well_known }
    }

    /// How many port blocks they make.
    #[inline(always)]
    pub fn port_blocks(&self, assignment: Assignment) -> u32 {
        self.ranges.iter().map(|&range| assignment.blocks_in(range).1).sum()
    }

    /// The port block with this number.
    #[inline(always)]
    pub fn nth_port_block(&self, assignment: Assignment, mut number: u32) -> Option<PortRange> {
        for &range in &self.ranges {
            let (start, count) = assignment.blocks_in(range);
            if number < count {
                let first = start.wrapping_add(number.wrapping_mul(assignment.block.into())) as u16;
                return Some(PortRange { first, count: assignment.block });
            }
            number -= count;
        }
        None
    }

    /// How many ports there are.
    #[inline(always)]
    pub fn count(&self) -> u32 {
        self.count.into()
    }

    /// Whether `port` is one of them.
    pub fn contains(&self, port: u16) -> bool {
        self.ranges.iter().any(|range| range.contains(port))
    }

    /// Whether one of their ranges has all of `part`.
    #[inline(always)]
    pub fn include(&self, part: PortRange) -> bool {
        let last = part.first.wrapping_add(part.count.wrapping_sub(1));
        self.ranges.iter().any(|range| range.contains(part.first) && range.contains(last))
    }

    /// The ranges.
    pub fn ranges(&self) -> impl Iterator<Item = PortRange> {
        self.ranges.into_iter().filter(|range| range.count > 0)
    }

    /// The first number and the count of the ports on the same side of 1024 as `port`; of all
    /// ports if that side has none (RFC 6146 section 3.5.1.1).
    #[inline(always)]
    pub fn class_of(&self, port: u16) -> (u32, u32) {
        let (low, all) = (u32::from(self.well_known), self.count());
        match port < Self::FIRST_ORDINARY {
            true if low > 0 => (0, low),
            false if all > low => (low, all - low),
            _ => (0, all),
        }
    }

    /// The port with this number, and its range.
    #[inline(always)]
    pub fn nth(&self, mut number: u32) -> Option<(u16, PortRange)> {
        for &range in &self.ranges {
            if number < range.count.into() {
                return Some((range.first.wrapping_add(number as u16), range));
            }
            number -= u32::from(range.count);
        }
        None
    }
}

/// Consecutive addresses with the same ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, Immutable)]
#[repr(C)]
pub struct Block {
    first: u32,
    count: u32,
    shared: u16,
    /// Its place in the pool.
    index: u16,
    /// How many port blocks each address has.
    port_blocks: u32,
    /// The ports that new bindings may take. There are none on an address that is draining.
    pub ports: Ports,
}

impl Block {
    /// The `count` addresses from `first`. They are `shared` if the host has them too.
    pub fn new(first: Addr4, count: u32, ports: Ports, shared: bool) -> Self {
        Self { first: first.bits(), count, shared: shared.into(), index: 0, port_blocks: 0, ports }
    }

    /// The first address.
    pub fn first(&self) -> Addr4 {
        Addr4::from_bits(self.first)
    }

    /// How many addresses there are.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// Whether `address` is one of them.
    #[inline(always)]
    pub fn contains(&self, address: Addr4) -> bool {
        address.bits().wrapping_sub(self.first) < self.count
    }

    /// Whether these are the host's own addresses, so that only packets for a binding are ours.
    #[inline(always)]
    pub fn is_shared(&self) -> bool {
        self.shared != 0
    }

    /// How many addresses are the host's own. A product, so that the verifier meets no branch.
    #[inline(always)]
    fn shared(&self) -> u32 {
        self.count.wrapping_mul(u32::from(self.shared))
    }

    /// How many addresses new subscribers may be paired with.
    #[inline(always)]
    fn usable(&self) -> u32 {
        if self.ports.count == 0 { 0 } else { self.count }
    }
}

/// The pool, as blocks that do not overlap.
#[derive(Clone, FromBytes, Immutable)]
#[repr(C)]
pub struct Pool {
    usable: u32,
    blocks: List<Block, { Pool::MAX_BLOCKS }>,
}

impl Pool {
    /// How many blocks there may be.
    pub const MAX_BLOCKS: usize = 64;

    /// Adds a block, or gives it back if there are too many.
    pub fn push(&mut self, block: Block) -> Result<(), Block> {
        self.blocks.push(Block { index: self.blocks().len() as u16, ..block })?;
        self.usable = self.usable.saturating_add(block.usable());
        Ok(())
    }

    /// Divides the ports as `assignment` says, and tells how many port blocks that makes.
    pub fn divide(&mut self, assignment: Assignment) -> u64 {
        let divide = |block: &mut Block| {
            block.port_blocks = block.ports.port_blocks(assignment);
            u64::from(block.port_blocks) * u64::from(block.count)
        };
        self.blocks.as_mut_slice().iter_mut().map(divide).sum()
    }

    /// The port block with this number, counting through all addresses of a divided pool.
    #[inline(always)]
    pub(super) fn nth_port_block(
        &self,
        assignment: Assignment,
        mut number: u32,
    ) -> Option<(Addr4, PortRange)> {
        let block = self.blocks.at(self.blocks.find_map(|block| {
            let all = block.port_blocks.wrapping_mul(block.count);
            let found = (number < all).then_some(block.index.into());
            number = if number < all { number } else { number - all };
            found
        })?);
        let address =
            Addr4::from_bits(block.first.wrapping_add(number.checked_div(block.port_blocks)?));
        Some((address, block.ports.nth_port_block(assignment, number % block.port_blocks)?))
    }

    /// The number of the port block that has this port.
    pub(super) fn number_of_port_block(
        &self,
        assignment: Assignment,
        address: Addr4,
        port: u16,
    ) -> Option<u32> {
        let block = self.block(address)?;
        let has_port = |&number: &u32| {
            block.ports.nth_port_block(assignment, number).is_some_and(|ports| ports.contains(port))
        };
        let on_address = (0..block.port_blocks).find(has_port)?;
        let earlier = self
            .blocks()
            .iter()
            .take(block.index.into())
            .map(|block| block.port_blocks * block.count);
        Some(earlier.sum::<u32>() + (address.bits() - block.first) * block.port_blocks + on_address)
    }

    /// The blocks.
    pub fn blocks(&self) -> &[Block] {
        self.blocks.as_slice()
    }

    /// The block that has `address`.
    #[inline(always)]
    pub fn block(&self, address: Addr4) -> Option<&Block> {
        let found = |block: &Block| block.contains(address).then_some(block.index);
        // The verifier does not know an index that comes from memory, and so has one path to
        // follow from here instead of one for each block.
        self.blocks.find_map(found).map(|index| self.blocks.at(index.into()))
    }

    /// How many addresses new subscribers may be paired with.
    #[inline(always)]
    pub fn usable(&self) -> u32 {
        self.usable
    }

    /// The usable address with this number, modulo their count.
    #[inline(always)]
    pub fn nth(&self, number: u32) -> Option<Addr4> {
        self.nth_by(number.checked_rem(self.usable)?, Block::usable)
    }

    /// The address of the host's own with this number.
    #[inline(always)]
    pub(crate) fn nth_shared(&self, number: u32) -> Option<Addr4> {
        self.nth_by(number, Block::shared)
    }

    /// The reverse of [`Self::nth_shared`].
    #[inline(always)]
    pub(crate) fn number_among_shared(&self, address: Addr4) -> Option<u32> {
        let mut earlier = 0_u32;
        self.blocks.find_map(|block| {
            let offset = address.bits().wrapping_sub(block.first);
            let found = (offset < block.shared()).then_some(earlier.wrapping_add(offset));
            earlier = earlier.wrapping_add(block.shared());
            found
        })
    }

    /// The address with this number, among the first `count` of each block.
    #[inline(always)]
    fn nth_by(&self, mut number: u32, count: impl Fn(&Block) -> u32) -> Option<Addr4> {
        self.blocks.find_map(|block| {
            let found =
                (number < count(block)).then(|| Addr4::from_bits(block.first.wrapping_add(number)));
            number = number.wrapping_sub(count(block));
            found
        })
    }
}
