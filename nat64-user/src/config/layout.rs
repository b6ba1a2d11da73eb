//! From the entries that give addresses, which may have some in common, to the pool's blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use nat64_common::policy::{self, Block, BlockFlags, Net6, PortRange, Ports, Uplink};
use zerocopy::FromZeros;

use super::{Config, Network4, Network6, Pool, PortSpan};

/// The pool does not fit the kernel's tables.
#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    /// With those of this address, there are too many port ranges.
    #[error(
        "with those of {0}, the pool has more than {max} port ranges; merge some",
        max = policy::Pool::MAX_RANGES
    )]
    Ranges(Ipv4Addr),
    /// There are too many pieces.
    #[error(
        "the pool and the static bindings fall into more than {} contiguous ranges of addresses; use fewer and larger networks",
        policy::Pool::MAX_BLOCKS
    )]
    Blocks,
}

/// Addresses, and what they are for.
#[derive(Clone, Debug)]
pub(crate) struct PoolEntry {
    pub entry: Pool,
    pub uplink: Uplink,
    pub flags: BlockFlags,
}

impl PoolEntry {
    /// That of an entry whose uplink, if it has one, is `uplink`.
    pub fn of(entry: &Pool, uplink: Uplink) -> Self {
        Self {
            uplink: if entry.uplink.is_some() { uplink } else { Uplink::ANY },
            flags: BlockFlags::default().with(BlockFlags::NO_ARP, !entry.arp),
            entry: entry.clone(),
        }
    }

    /// The same for an entry of another member's, which has no ports here.
    pub fn of_peer(entry: &Pool, uplink: Uplink) -> Self {
        Self { flags: BlockFlags::PEER.with(BlockFlags::NO_ARP, true), ..Self::of(entry, uplink) }
    }

    /// One address with its default ports, or with none if it is for static bindings.
    pub fn single(address: Ipv4Addr, uplink: Uplink, flags: BlockFlags) -> Self {
        Self { entry: Pool::new(address.into(), None), uplink, flags }
    }

    /// Those of the addresses that static bindings name.
    pub fn of_statics(config: &Config) -> impl Iterator<Item = Self> {
        let addresses = config.static_addresses().into_iter();
        addresses.map(|address| Self::single(address, Uplink::ANY, BlockFlags::STATIC))
    }

    /// All that a configuration names, with a number of its own for each uplink.
    pub(super) fn all_of(config: &Config) -> Vec<Self> {
        let uplinks: BTreeSet<_> = config.pools.iter().map(|entry| &entry.uplink).collect();
        let uplinks: BTreeMap<_, _> = uplinks.into_iter().zip((1..).map(Uplink)).collect();
        let pools = config.pools.iter().map(|entry| Self::of(entry, uplinks[&entry.uplink]));
        pools.chain(Self::of_statics(config)).collect()
    }

    fn addresses(&self) -> Network4 {
        self.entry.addresses
    }
}

/// What a [`Block`] has no room for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockDetails {
    /// All of its port ranges.
    pub ranges: Vec<PortRange>,
    /// The only clients that it is for.
    pub clients: Vec<Network6>,
}

impl BlockDetails {
    /// Those of `block`, whose [`Block::tag`] counts from 1 in `all`.
    pub(crate) fn of(block: &Block, all: &[Self]) -> Self {
        let tagged = usize::from(block.tag).checked_sub(1).and_then(|index| all.get(index));
        tagged
            .cloned()
            .unwrap_or(Self { ranges: block.ports.ranges().collect(), clients: Vec::new() })
    }

    /// Adds `blocks` to `pool`.
    pub(crate) fn fill(
        pool: &mut policy::Pool,
        blocks: &[Block],
        all: &[Self],
    ) -> Result<(), PoolError> {
        for block in blocks {
            let Self { ranges, clients } = Self::of(block, all);
            let network =
                |it: &Network6| Net6 { network: it.addr().into(), mask: it.netmask().into() };
            let is_full = pool.blocks().len() == policy::Pool::MAX_BLOCKS;
            pool.push_with(*block, &ranges, &clients.iter().map(network).collect::<Vec<_>>())
                .map_err(|_| {
                    if is_full {
                        PoolError::Blocks
                    } else {
                        PoolError::Ranges(block.first().into())
                    }
                })?;
        }
        Ok(())
    }
}

/// The pool's blocks, by rising address.
#[derive(Default)]
pub(crate) struct Layout {
    pub blocks: Vec<Block>,
    pub details: Vec<BlockDetails>,
}

impl Layout {
    /// That on a host that has the addresses `own`.
    pub fn new(allotments: &[PoolEntry], own: &[Ipv4Addr]) -> Result<Self, PoolError> {
        let networks = allotments.iter().map(PoolEntry::addresses);
        let mut layout = Self::default();
        for (first, last) in cut_at_edges(networks.chain(own.iter().copied().map(Network4::from))) {
            let covering: Vec<&PoolEntry> =
                allotments.iter().filter(|it| it.addresses().contains(&first)).collect();
            let addresses = Block::new(
                first.into(),
                (last.to_bits() - first.to_bits()).wrapping_add(1),
                Ports::default(),
                own.contains(&first),
            );
            layout.add(addresses, &covering)?;
        }
        Ok(layout)
    }

    /// The blocks as the kernel programs have them.
    pub fn pool(&self) -> Result<policy::Pool, PoolError> {
        let mut pool = policy::Pool::new_zeroed();
        BlockDetails::fill(&mut pool, &self.blocks, &self.details).map(|()| pool)
    }

    /// Adds addresses that all of `covering` have: a block for each group of clients.
    fn add(&mut self, mut block: Block, covering: &[&PoolEntry]) -> Result<(), PoolError> {
        let is_pool = |it: &&&PoolEntry| !it.flags.has(BlockFlags::STATIC);
        let has_ports = |it: &&&PoolEntry| is_pool(it) && !it.flags.has(BlockFlags::PEER);
        let Some(first) = covering.iter().find(is_pool).or(covering.first()) else {
            return Ok(());
        };
        (block.uplink, block.flags) = (first.uplink, first.flags);
        let default = if block.is_shared() { PortSpan::BESIDE_HOST } else { PortSpan::ORDINARY };
        let mut groups: BTreeMap<BTreeSet<Network6>, BTreeSet<PortSpan>> = BTreeMap::new();
        for PoolEntry { entry, .. } in covering.iter().filter(has_ports) {
            groups
                .entry(entry.clients.iter().copied().collect())
                .or_default()
                .extend(entry.spans(default));
        }
        if groups.is_empty() {
            return self.push(block, BlockDetails::default());
        }
        groups.into_iter().try_for_each(|(clients, spans)| {
            let ranges = spans.into_iter().map(PortRange::from).collect();
            self.push(block, BlockDetails { ranges, clients: clients.into_iter().collect() })
        })
    }

    fn push(&mut self, block: Block, details: BlockDetails) -> Result<(), PoolError> {
        if details.ranges.len() > policy::Pool::MAX_RANGES {
            return Err(PoolError::Ranges(block.first().into()));
        }
        let mut block = block.with_ranges(details.ranges.iter().copied());
        if details != BlockDetails::of(&block, &[]) {
            let known = self.details.iter().position(|known| *known == details);
            block.tag = known.unwrap_or(self.details.len()) as u16 + 1;
            self.details.extend(known.is_none().then_some(details));
        }
        match self.blocks.iter_mut().find(|earlier| earlier.is_followed_by(&block)) {
            Some(earlier) => {
                *earlier = earlier.part(earlier.first(), earlier.count() + block.count())
            }
            None => self.blocks.push(block),
        }
        if self.blocks.len() > policy::Pool::MAX_BLOCKS { Err(PoolError::Blocks) } else { Ok(()) }
    }
}

/// The addresses from the lowest of `networks` to the highest, cut wherever one begins or ends. Each
/// range, given by its first and last address, thus lies wholly inside or outside each network.
pub(crate) fn cut_at_edges(networks: impl Iterator<Item = Network4>) -> Vec<(Ipv4Addr, Ipv4Addr)> {
    let bits = |address: Ipv4Addr| u64::from(address.to_bits());
    let edges = networks.flat_map(|it| [bits(it.network()), bits(it.broadcast()) + 1]);
    let range = |&[start, end]: &[u64; 2]| ((start as u32).into(), ((end - 1) as u32).into());
    Vec::from_iter(BTreeSet::from_iter(edges)).array_windows().map(range).collect()
}

/// The pool of a host that has the addresses `own`, and none of the uplinks that entries name.
pub fn build_pool(entries: &[Pool], own: &[Ipv4Addr]) -> Result<policy::Pool, PoolError> {
    let allotments: Vec<_> =
        entries.iter().map(|entry| PoolEntry::of(entry, Uplink::ABSENT)).collect();
    Layout::new(&allotments, own)?.pool()
}
