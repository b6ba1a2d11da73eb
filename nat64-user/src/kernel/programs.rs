//! Loads the kernel programs and reaches their maps.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use aya::maps::xdp::XdpMapError;
use aya::maps::{
    Array, DevMap, HashMap, IterableMap, Map, MapData, MapError, PerCpuArray, RingBuf,
};
use aya::programs::{ProgramError, SchedClassifier, SocketFilter, Xdp};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader, Pod};
use nat64_common::clat::Instance;
use nat64_common::counters::Counters;
use nat64_common::next_hop::{Neighbour, Routes};
use nat64_common::per_cpu::PerCpu;
use nat64_common::reason::Reason;
use nat64_common::shortcut::Duties;
use nat64_common::state::{Features, Geometry, Table};
use nat64_common::stateless::{Flow, Liberal};
use nat64_common::trace::{Order, Record};
use nat64_common::wire::Addr6;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tracing::warn;
use zerocopy::{FromBytes, FromZeros};

use super::policy::ipsec;
use super::traffic_control::Hook;
use super::{Arrays, Inherited, Room, raw};

static OBJECT: &[u8] =
    aya::include_bytes_aligned!(concat!(env!("CARGO_MANIFEST_DIR"), "/bpf/nat64.o"));

/// How many neighbours the kernel is asked to keep checking on.
const MAX_RECENT: usize = 4096;

/// One of the kernel programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Program {
    Xdp,
    Tc,
    Steer,
    Learn,
    ClatOut,
    ClatIn,
    ClatTun,
}

impl Program {
    const GATEWAY: [Self; 4] = [Self::Xdp, Self::Tc, Self::Steer, Self::Learn];
    const CLAT: [Self; 3] = [Self::ClatOut, Self::ClatIn, Self::ClatTun];

    /// Whether one of a gateway's has this name.
    pub(crate) fn is_name(name: &str) -> bool {
        Self::GATEWAY.iter().any(|program| program.name() == name)
    }

    /// Whether one of a CLAT's has this name.
    pub(crate) fn is_clat_name(name: &str) -> bool {
        Self::CLAT.iter().any(|program| program.name() == name)
    }

    /// Where it runs, if it is a TC program.
    pub(crate) fn hook(self) -> Hook {
        match self {
            Self::Tc | Self::Learn | Self::ClatOut => Hook::Egress,
            Self::Xdp | Self::Steer | Self::ClatIn | Self::ClatTun => Hook::Ingress,
        }
    }

    /// Its name in the object and in the kernel.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Xdp => "nat64_xdp",
            Self::Tc => "nat64_tc",
            Self::Steer => "nat64_steer",
            Self::Learn => "nat64_learn",
            Self::ClatOut => "nat64_clat_out",
            Self::ClatIn => "nat64_clat_in",
            Self::ClatTun => "nat64_clat_tun",
        }
    }
}

/// The programs could not be loaded.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LoadError {
    #[error("cannot make the kernel's tables (if memory is short, lower sessions.max)")]
    Maps(#[from] aya::EbpfError),
    #[error("the kernel refuses the program {0} (it needs Linux 6.1 or later, with BPF)")]
    Program(&'static str, #[source] Box<ProgramError>),
    #[error("cannot open one of the kernel's tables")]
    Map(#[from] MapError),
    #[error("cannot map the kernel's tables into memory")]
    Mapping(#[from] io::Error),
    /// It does not occur, and stays for programs that name it.
    #[error("cannot read the kernel programs' log")]
    Log(#[from] aya_log::Error),
    #[error("the built-in kernel object lacks {0}; build nat64 again")]
    Missing(&'static str),
}

/// Lets aya copy a type of ours to and from a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: any bytes make a `T`.
unsafe impl<T: FromBytes + Copy + 'static> Pod for Plain<T> {}

/// The counters that the kernel programs keep on each CPU.
pub struct CpuCounters(PerCpuArray<MapData, Plain<PerCpu>>);

impl CpuCounters {
    /// Their sum.
    pub fn total(&self) -> Result<Counters, MapError> {
        let mut total = Counters::new_zeroed();
        self.0.get(&0, 0)?.iter().for_each(|Plain(cpu)| total.merge(&cpu.counters));
        Ok(total)
    }
}

/// The stateless TCP connections that connection tracking follows.
pub(crate) struct LiberalFlows(HashMap<MapData, Plain<Flow>, Plain<Liberal>>);

impl LiberalFlows {
    const NAME: &str = "eam_liberal";

    /// Lets a connection earn shortcuts, unless it has been replaced by a new one meanwhile.
    pub fn set_done(&mut self, flow: Flow) {
        const BPF_EXIST: u64 = 2;
        if let Ok(Plain(known)) = self.0.get(&Plain(flow), 0) {
            let _ = self.0.insert(Plain(flow), Plain(Liberal { is_done: 1, ..known }), BPF_EXIST);
        }
    }

    /// All of them. Some may be missed while the kernel changes the map.
    pub fn all(&self) -> impl Iterator<Item = (Flow, Liberal)> {
        // A key that has gone takes the listing back to its start.
        let most = self.0.map().info().map_or(0, |info| info.max_entries() as usize);
        self.0
            .iter()
            .take(most)
            .map_while(Result::ok)
            .map(|(Plain(flow), Plain(known))| (flow, known))
    }
}

/// The CLAT of each interface that has one.
pub(crate) struct Instances(HashMap<MapData, u32, Plain<Instance>>);

impl Instances {
    const NAME: &str = "clat_instances";
    /// As many as 192.0.0.0/29 has addresses.
    pub const MAX: usize = 8;
    /// How many flows are remembered of those that share the host's address.
    const MAX_SHARED: u32 = 1 << 14;

    /// Makes `wanted`, each with the index of its interface, the only ones.
    pub fn replace(&mut self, wanted: &[(u32, Instance)]) -> Result<(), MapError> {
        let present: Vec<u32> = self.0.keys().collect::<Result<_, _>>()?;
        let mut surplus = present.iter().filter(|&&index| wanted.iter().all(|it| it.0 != index));
        surplus.try_for_each(|index| self.0.remove(index))?;
        wanted.iter().try_for_each(|&(index, instance)| self.0.insert(index, Plain(instance), 0))
    }
}

/// Where the kernel programs learn what to trace, and where they report it.
pub struct TraceMaps {
    order: Array<MapData, Plain<Order>>,
    records: RingBuf<MapData>,
}

impl TraceMaps {
    /// Gives the order, which holds once the tables' header has its number.
    pub fn order(&mut self, order: Order) -> Result<(), MapError> {
        self.order.set(0, Plain(order), 0)
    }

    /// The oldest record that is waiting.
    pub fn next_record(&mut self) -> Option<Record> {
        Record::read_from_bytes(&self.records.next()?).ok()
    }
}

/// It can be read while records are waiting.
impl AsFd for TraceMaps {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.records.as_fd()
    }
}

/// The loaded programs. Attaching them is netlink's job, so that they outlive the daemon.
pub struct Programs {
    ebpf: Ebpf,
    egress: DevMap<MapData>,
    neighbours: HashMap<MapData, Plain<Neighbour>, u8>,
    duties: HashMap<MapData, u32, Plain<Duties>>,
    tags: HashMap<MapData, u32, u32>,
    /// When each neighbour was last looked up.
    recent: BTreeMap<(u32, u32, [u32; 4]), Instant>,
}

impl Programs {
    /// Makes empty tables and loads the programs around them.
    pub fn load(geometry: &Geometry) -> Result<(Self, Arrays), LoadError> {
        Self::load_for(geometry, Room::SMALL)
    }

    /// The same with this room for maps.
    pub(crate) fn load_for(geometry: &Geometry, room: Room) -> Result<(Self, Arrays), LoadError> {
        let (programs, arrays) =
            Self::load_with(EbpfLoader::new(), &Program::GATEWAY, geometry, room)?;
        Ok((programs, arrays.initialised(geometry)))
    }

    /// Loads the programs around tables that are in use.
    pub fn adopt(inherited: &Inherited) -> Result<(Self, Arrays), LoadError> {
        Self::adopt_for(inherited, Room::SMALL)
    }

    /// The same with this room for maps.
    pub(crate) fn adopt_for(
        inherited: &Inherited,
        room: Room,
    ) -> Result<(Self, Arrays), LoadError> {
        let (mut loader, (_root, paths)) = (EbpfLoader::new(), inherited.pin()?);
        for (name, path) in paths {
            loader.map_pin_path(name, path);
        }
        Self::load_with(loader, &Program::GATEWAY, &inherited.geometry, room)
    }

    /// Loads the programs of a CLAT, with as little as can be of what only a gateway needs.
    pub(crate) fn load_clat() -> Result<(Self, Arrays, Instances), LoadError> {
        const RING: u32 = 64 << 10;
        let (mut loader, geometry) = (EbpfLoader::new(), Geometry::new(0, Features::default()));
        for (name, length) in [
            (Instances::NAME, Instances::MAX as u32),
            ("clat_shared", Instances::MAX_SHARED),
            ("nat64_traces", 4 * RING),
            ("nat64_events", RING),
            ("nat64_neigh", 1),
            ("fast_transits", 1),
        ] {
            loader.map_max_entries(name, length);
        }
        let (mut programs, arrays) =
            Self::load_with(loader, &Program::CLAT, &geometry, Room::NONE)?;
        let instances = take(&mut programs.ebpf, Instances::NAME).map(Instances)?;
        Ok((programs, arrays.initialised(&geometry), instances))
    }

    fn load_with(
        loader: EbpfLoader<'_>,
        programs: &[Program],
        geometry: &Geometry,
        room: Room,
    ) -> Result<(Self, Arrays), LoadError> {
        let flow_mask = room.flows() - 1;
        let cpus = aya::util::nr_cpus().map_or(1, |count| count as u32);
        let templates = room.templates_per_cpu(cpus);
        let mut loader = loader;
        // The programs read no kernel structures, and parsing the kernel's BTF takes time and memory.
        loader.btf(None).override_global("FEATURES", &geometry.features.0, true);
        loader.override_global("HAS_IPSEC", if ipsec::is_supported() { &1_u32 } else { &0 }, true);
        loader
            .override_global("FLOW_MASK", &flow_mask, true)
            .map_max_entries(LiberalFlows::NAME, room.flows());
        loader
            .override_global("TEMPLATES_PER_CPU", &templates, true)
            .map_max_entries("eam_templates", cpus * templates);
        let datagrams = match geometry.capacity(Table::Sessions) {
            1 => 1,
            sessions => (sessions / 64).clamp(1024, 16_384),
        };
        loader
            .override_global("MUST_LINEARIZE", if is_before_6_11() { &1_u32 } else { &0 }, true)
            .map_max_entries("fast_fragments", datagrams);
        for (name, length) in Arrays::maps(geometry, room).into_iter().chain(room.arrays()) {
            loader.map_max_entries(name, length);
        }
        let mut ebpf = loader.load(OBJECT)?;
        for program in programs {
            let name = program.name();
            let loaded = match ebpf.program_mut(name).ok_or(LoadError::Missing(name))? {
                aya::programs::Program::Xdp(xdp) => Xdp::load(xdp),
                other => other.try_into().and_then(SchedClassifier::load),
            };
            loaded.map_err(|error| LoadError::Program(name, Box::new(error)))?;
        }
        let find = |name: &str| match ebpf.map(name) {
            Some(Map::Array(array)) => Ok(Some(array.fd().as_fd())),
            _ => Err(io::Error::other(format!("there is no array {name}"))),
        };
        // SAFETY: these are the programs' maps, made for this geometry.
        let arrays = unsafe { Arrays::map(geometry, room, find) }?;
        let egress = take(&mut ebpf, "nat64_egress")?;
        let neighbours = take(&mut ebpf, "nat64_neigh")?;
        let (duties, tags) = (take(&mut ebpf, "fast_duties")?, take(&mut ebpf, "fast_tags")?);
        Ok((Self { ebpf, egress, neighbours, duties, tags, recent: BTreeMap::new() }, arrays))
    }

    /// A loaded program.
    pub fn get(&self, program: Program) -> Result<&aya::programs::Program, LoadError> {
        self.ebpf.program(program.name()).ok_or(LoadError::Missing(program.name()))
    }

    /// The descriptor by which to attach a program.
    pub fn descriptor(&self, program: Program) -> Result<BorrowedFd<'_>, LoadError> {
        let descriptor = self
            .get(program)?
            .fd()
            .map_err(|error| LoadError::Program(program.name(), Box::new(error)))?;
        Ok(descriptor.as_fd())
    }

    /// Loads the program that spreads packets over the queues of the TUN device. It can be done once.
    pub(crate) fn load_queue_steering(&mut self) -> Result<BorrowedFd<'_>, LoadError> {
        const NAME: &str = "nat64_queue";
        let refused = |error| LoadError::Program(NAME, Box::new(error));
        let program = self.ebpf.program_mut(NAME).ok_or(LoadError::Missing(NAME))?;
        let program: &mut SocketFilter = program.try_into().map_err(refused)?;
        program.load().map_err(refused)?;
        Ok(program.fd().map_err(refused)?.as_fd())
    }

    /// The kernel's number for a program.
    pub fn id(&self, program: Program) -> Option<u32> {
        Some(self.get(program).ok()?.info().ok()?.id())
    }

    /// The kernel's numbers for all of them.
    pub(crate) fn ids(&self) -> Vec<u32> {
        Program::GATEWAY
            .into_iter()
            .chain(Program::CLAT)
            .filter_map(|program| self.id(program))
            .collect()
    }

    /// The ring buffer of the sessions that wait to be made liberal. It can be taken once.
    pub(crate) fn take_waiting(&mut self) -> Result<RingBuf<MapData>, LoadError> {
        take(&mut self.ebpf, "fast_waiting")
    }

    /// The stateless connections among those. They can be taken once.
    pub(crate) fn take_liberal_flows(&mut self) -> Result<LiberalFlows, LoadError> {
        take(&mut self.ebpf, LiberalFlows::NAME).map(LiberalFlows)
    }

    /// The counters. They can be taken once.
    pub fn take_counters(&mut self) -> Result<CpuCounters, LoadError> {
        take(&mut self.ebpf, "nat64_per_cpu").map(CpuCounters)
    }

    /// The ring buffer of [`Event`](nat64_common::state::Event)s. It can be taken once.
    pub fn take_events(&mut self) -> Result<RingBuf<MapData>, LoadError> {
        take(&mut self.ebpf, "nat64_events")
    }

    /// The maps for tracing. They can be taken once.
    pub fn take_trace(&mut self) -> Result<TraceMaps, LoadError> {
        let order = take(&mut self.ebpf, "nat64_tr_order")?;
        Ok(TraceMaps { order, records: take(&mut self.ebpf, "nat64_traces")? })
    }

    /// A task that passes on what the programs log. It can be taken once.
    pub fn take_log(&mut self) -> Result<impl Future<Output = ()> + use<>, LoadError> {
        let ring: RingBuf<MapData> = take(&mut self.ebpf, "limits_reached")?;
        // SAFETY: the ring buffer owns its descriptor, and never changes it.
        let mut ring = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }
            .map_err(io::Error::from)?;
        Ok(async move {
            while let Ok(mut ready) = ring.readable_mut().await {
                while let Some(reason) = ready.get_inner_mut().next() {
                    let line = match raw::number(&reason).and_then(Reason::from_number) {
                        Some(Reason::TableFull) => {
                            "the session table is full and new flows are refused; raise sessions.max"
                        }
                        Some(Reason::SubscriberLimit) => {
                            "new subscribers are refused; raise subscribers.max"
                        }
                        _ => "outside hosts may open no more sessions; see sessions.max_inbound",
                    };
                    warn!("{line}");
                }
                ready.clear_ready();
            }
        })
    }

    /// Lets XDP send to a device through a slot, or to none.
    pub fn set_egress(&mut self, slot: u32, ifindex: Option<u32>) -> Result<(), XdpMapError> {
        self.egress.set(slot, ifindex.unwrap_or(0), None, 0)
    }

    /// Sets the parts that a device may play in shortcuts.
    pub fn set_duties(&mut self, ifindex: u32, duties: Duties) -> Result<(), MapError> {
        match duties {
            // It fails only if the device had none.
            Duties::NONE => self.duties.remove(&ifindex).or(Ok(())),
            _ => self.duties.insert(ifindex, Plain(duties), 0),
        }
    }

    /// The ports on which a frame has lately arrived with a VLAN tag that XDP did not see.
    pub(crate) fn drain_hidden_tags(&mut self) -> Vec<u32> {
        let hidden =
            self.tags.iter().map_while(Result::ok).filter(|it| it.1 == Duties::TAGS_HIDDEN);
        let mut ports: Vec<u32> = hidden.map(|(ifindex, _)| ifindex).collect();
        ports.retain(|ifindex| self.tags.remove(ifindex).is_ok());
        ports
    }

    /// The neighbours that XDP has looked up so lately that it may still be sending to them.
    pub fn drain_neighbours(&mut self) -> Vec<Neighbour> {
        let keys: Vec<Plain<Neighbour>> = self.neighbours.keys().map_while(Result::ok).collect();
        self.recent.retain(|_, seen| seen.elapsed() <= Routes::LIFETIME);
        for key in keys.into_iter().filter(|key| self.neighbours.remove(key).is_ok()) {
            let place = (key.0.ifindex, key.0.family, key.0.address.0);
            if self.recent.len() < MAX_RECENT || self.recent.contains_key(&place) {
                self.recent.insert(place, Instant::now());
            }
        }
        let neighbour =
            |&(ifindex, family, address)| Neighbour { ifindex, family, address: Addr6(address) };
        self.recent.keys().map(neighbour).collect()
    }
}

fn take<M: TryFrom<Map, Error = MapError>>(
    ebpf: &mut Ebpf,
    name: &'static str,
) -> Result<M, LoadError> {
    Ok(ebpf.take_map(name).ok_or(LoadError::Missing(name))?.try_into()?)
}

fn is_before_6_11() -> bool {
    !KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 11, 0))
}
