//! The maps. The daemon sets the sizes that are 1 here.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, HashMap, LruHashMap, PerCpuArray, RingBuf};
use nat64_common::clat::{Conversation, Instance};
use nat64_common::datagram::Datagram;
use nat64_common::memo::Memo;
use nat64_common::next_hop::Neighbour;
use nat64_common::per_cpu::PerCpu;
use nat64_common::policy::{Links, Policy};
use nat64_common::shortcut::{Duties, PathSlot, Transit};
use nat64_common::state::{Binding, Header, Owners, Permit, PortBlock, Session, Subscriber};
use nat64_common::stateless::{CachedFlow, Eam, Flow, Index, Liberal, Packet, Search, Template};
use nat64_common::time::Tick;
use nat64_common::trace::{Order, Record};
use nat64_common::word::{Word32, Word64};

use crate::fragments;
use crate::xdp::error;

#[map(name = "nat64_header")]
pub static HEADER: Array<Header> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_policy")]
pub static POLICY: Array<Policy> = Array::with_max_entries(2, BPF_F_MMAPABLE);
/// In pairs, because the kernel rounds an element up to eight bytes.
#[map(name = "nat64_words")]
pub static WORDS: Array<[Word32; 2]> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_sessions")]
pub static SESSIONS: Array<Session> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_owners")]
pub static OWNERS: Array<Owners> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_bindings")]
pub static BINDINGS: Array<Binding> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_subscr")]
pub static SUBSCRIBERS: Array<Subscriber> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_permits")]
pub static PERMITS: Array<Permit> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_blocks")]
pub static PORT_BLOCKS: Array<PortBlock> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "nat64_memos")]
pub static MEMOS: Array<Memo> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// Room for 87,000 events.
#[map(name = "nat64_events")]
pub static EVENTS: RingBuf = RingBuf::with_byte_size(4 << 20, 0);
/// The reasons for which limits have refused flows. Room for 256.
#[map(name = "limits_reached")]
pub static LIMITS: RingBuf = RingBuf::with_byte_size(4 << 10, 0);
/// Room for 1,900 traced packets.
#[map(name = "nat64_traces")]
pub static TRACES: RingBuf = RingBuf::with_byte_size(1 << 20, 0);

#[map(name = "nat64_tr_order")]
pub static TRACE_ORDER: Array<Order> = Array::with_max_entries(1, 0);

/// The record of the packet that each CPU is tracing.
#[map(name = "nat64_tr_draft")]
pub static TRACE_DRAFT: PerCpuArray<Record> = PerCpuArray::with_max_entries(1, 0);

#[map(name = "nat64_per_cpu")]
static PER_CPU: PerCpuArray<PerCpu> = PerCpuArray::with_max_entries(1, 0);

/// The devices that take XDP frames, in the slots of [`Links`].
#[map(name = "nat64_egress")]
pub static EGRESS: DevMap = DevMap::with_max_entries(Links::SLOTS, 0);
/// The neighbours that XDP has looked up since the daemon last emptied the map.
#[map(name = "nat64_neigh")]
pub static NEIGHBOURS: HashMap<Neighbour, u8> = HashMap::with_max_entries(4096, 0);
/// What the first fragments of recent datagrams for the host's own address have shown. Losing an
/// entry only costs a copy of a fragment.
#[map(name = "nat64_datagrams")]
pub static DATAGRAMS: LruHashMap<[u32; 3], [u32; 2]> = LruHashMap::with_max_entries(1024, 0);

// A new daemon takes over only the maps named `nat64_*`. It starts with empty ones of these.

#[map(name = "fast_paths")]
pub static PATHS: Array<PathSlot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "fast_transits")]
pub static TRANSITS: Array<Transit> = Array::with_max_entries(Transit::COUNT, 0);
/// For the first packets of flows that are passing the host: the session and the identification.
#[map(name = "fast_openings")]
pub static OPENINGS: Array<Word64> = Array::with_max_entries(Transit::COUNT, 0);
/// The sessions' datagrams of which fragments are still to come, by [`Flow::of_datagram`]. One that
/// loses its entry is lost.
#[map(name = "fast_fragments")]
pub static FRAGMENTED: LruHashMap<Flow, Datagram> = LruHashMap::with_max_entries(1, 0);
/// The entry that each CPU is working on.
#[map(name = "fast_draft")]
pub static FRAGMENT_DRAFT: PerCpuArray<fragments::Draft> = PerCpuArray::with_max_entries(1, 0);
#[map(name = "fast_error")]
pub static ERROR_DRAFT: PerCpuArray<error::Draft> = PerCpuArray::with_max_entries(1, 0);
/// See [`nat64_common::state::taken`].
#[map(name = "fast_taken")]
pub static TAKEN: Array<Word64> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// By interface index.
#[map(name = "fast_duties")]
static DUTIES: HashMap<u32, Duties> = HashMap::with_max_entries(Duties::DEVICES, BPF_F_NO_PREALLOC);
/// For each port on which tagged frames arrive: the tick at which XDP last saw a tag there, or
/// [`Duties::TAGS_HIDDEN`].
#[map(name = "fast_tags")]
pub static TAGS: LruHashMap<u32, u32> = LruHashMap::with_max_entries(1024, 0);
/// The TCP sessions and stateless flows that wait to be made liberal. Room for 4,096 sessions.
#[map(name = "fast_waiting")]
pub static WAITING: RingBuf = RingBuf::with_byte_size(64 << 10, 0);

/// The two tables of address maps: their indexes, and the slots of both.
#[map(name = "eam_indexes")]
pub static EAM_INDEXES: Array<Index> = Array::with_max_entries(2, BPF_F_MMAPABLE);
#[map(name = "eam_slots")]
pub static EAM_SLOTS: Array<Eam> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map(name = "eam_flows")]
pub static EAM_FLOWS: Array<CachedFlow> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// Those of each CPU, one after another. Mapping puts them at the start of a cache line.
#[map(name = "eam_templates")]
pub static EAM_TEMPLATES: Array<Template> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// What stateless translation has no stack for.
#[map(name = "eam_packet")]
pub static EAM_PACKET: PerCpuArray<Packet> = PerCpuArray::with_max_entries(1, 0);
#[map(name = "eam_search")]
pub static EAM_SEARCH: PerCpuArray<Search> = PerCpuArray::with_max_entries(1, 0);
/// By [`Flow::outbound`]. A connection that loses its entry only asks again.
#[map(name = "eam_liberal")]
pub static EAM_LIBERAL: LruHashMap<Flow, Liberal> = LruHashMap::with_max_entries(1, 0);

/// The CLATs, by interface index.
#[map(name = "clat_instances")]
pub static CLAT_INSTANCES: HashMap<u32, Instance> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
/// Whether each is a CLAT's or the host's. A flow that loses its entry gets it back by sending.
#[map(name = "clat_shared")]
pub static CLAT_SHARED: LruHashMap<Conversation, u32> = LruHashMap::with_max_entries(1, 0);

/// What the daemon allows on a device.
#[inline(always)]
pub fn duties(ifindex: u32) -> Duties {
    // SAFETY: the value is one word, which is copied at once.
    DUTIES.get_ptr(ifindex).map_or(Duties::NONE, |duties| unsafe { *duties })
}

/// Runs `f` on this CPU's counters.
#[inline(always)]
pub fn per_cpu<R>(f: impl FnOnce(&mut PerCpu) -> R) -> Option<R> {
    // SAFETY: network programs on one CPU do not interrupt each other, and `f` does not nest.
    PER_CPU.get_ptr_mut(0).map(|pointer| f(unsafe { &mut *pointer }))
}

#[inline(always)]
pub fn now() -> Tick {
    Tick::from_nanos(coarse_nanoseconds())
}

#[inline(always)]
pub fn coarse_nanoseconds() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_coarse_ns() }
}
