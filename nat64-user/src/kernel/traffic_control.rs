//! The queueing disciplines of the host's interfaces, and what runs on their TC hooks.

use std::collections::BTreeMap;
use std::{fmt, io};

use super::raw::{self, Socket, attribute, number};
use super::tcx;
use crate::text::printable;

/// The length of `struct tcmsg`.
const HEADER_LENGTH: usize = 20;
/// The parent of an `ingress` or `clsact` qdisc.
pub(super) const CLSACT: u32 = 0xffff_fff1;
/// The parent of the qdisc that queues what an interface sends.
const ROOT: u32 = 0xffff_ffff;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_ID: u16 = 11;
/// The qdiscs that hold no packets themselves.
const QUEUELESS: [&str; 2] = ["mq", "noqueue"];

/// A place where filters and programs see an interface's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// As they arrive.
    Ingress,
    /// Before they are queued to leave.
    Egress,
}

impl Hook {
    /// The parent of its filters.
    pub(super) fn parent(self) -> u32 {
        if self == Self::Ingress { 0xffff_fff2 } else { 0xffff_fff3 }
    }
}

/// The queueing disciplines of one interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Qdiscs {
    /// The kind of one that somebody has set up, as opposed to the kernel's default.
    pub shaper: Option<String>,
    /// Whether such a one has dropped packets, and has never sent any.
    pub passes_nothing: bool,
    /// "clsact" or "ingress", if one of them is there to hold filters.
    pub hooks: Option<String>,
}

impl Qdiscs {
    /// Those of all interfaces, by index.
    pub fn list() -> io::Result<BTreeMap<u32, Self>> {
        let mut all = BTreeMap::<u32, Self>::new();
        Socket::routing()?.dump(libc::RTM_GETQDISC, &[0; HEADER_LENGTH], |body| {
            let Some(Message { ifindex, handle, parent, kind, .. }) = Message::parse(body) else {
                return;
            };
            // The kernel's defaults have no handle.
            if parent == CLSACT {
                all.entry(ifindex).or_default().hooks = Some(kind);
            } else if handle != 0 && !QUEUELESS.contains(&&*kind) {
                let qdiscs = all.entry(ifindex).or_default();
                qdiscs.passes_nothing |=
                    qdiscs.shaper.is_none() && passes_nothing(body) == Some(true);
                qdiscs.shaper.get_or_insert(kind);
            }
        })?;
        Ok(all)
    }

    /// Whether filters can be on `hook`. An `ingress` qdisc takes those for either as its own.
    pub fn has(&self, hook: Hook) -> bool {
        self.hooks.as_deref().is_some_and(|kind| kind == "clsact" || hook == Hook::Ingress)
    }
}

/// Has an interface hand its packets to the driver at once.
pub(super) fn set_noqueue(ifindex: u32) -> io::Result<()> {
    let header = [0, ifindex, 0, ROOT, 0].map(u32::to_ne_bytes);
    let request = [header.as_flattened(), &raw::encode(libc::TCA_KIND, b"noqueue\0")].concat();
    Socket::routing()?.replace(libc::RTM_NEWQDISC, &request)
}

fn passes_nothing(qdisc: &[u8]) -> Option<bool> {
    // A `struct tc_stats` begins with the bytes and the packets sent, and the packets dropped.
    let stats = attribute(qdisc.get(HEADER_LENGTH..)?, libc::TCA_STATS)?;
    Some(stats.get(..12)? == [0; 12] && number(stats.get(12..)?)? > 0)
}

/// A filter on a hook.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Filter {
    pub priority: u16,
    /// The EtherType that it sees.
    pub protocol: u16,
    pub handle: u32,
    pub kind: String,
    /// The name and the number of its BPF program, if it has one.
    pub name: Option<String>,
    pub program: Option<u32>,
}

/// Something that runs on a hook.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attached {
    /// The TCX program with this number.
    Tcx(u32),
    /// A filter.
    Filter(Filter),
}

impl Attached {
    /// All that is on a hook of an interface with these `qdiscs`, in the order in which it runs.
    pub fn list(ifindex: u32, hook: Hook, qdiscs: &Qdiscs) -> io::Result<Vec<Self>> {
        let programs = tcx::programs(ifindex, hook)?.unwrap_or_default();
        let filters = if qdiscs.has(hook) { filters(ifindex, hook)? } else { Vec::new() };
        let programs = programs.into_iter().map(Self::Tcx);
        Ok(programs.chain(filters.into_iter().map(Self::Filter)).collect())
    }

    /// The number of its BPF program.
    pub fn program(&self) -> Option<u32> {
        match self {
            Self::Tcx(id) => Some(*id),
            Self::Filter(filter) => filter.program,
        }
    }
}

impl fmt::Display for Attached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcx(id) => write!(f, "the TCX program {id}"),
            Self::Filter(Filter { priority, kind, name, .. }) => {
                let name = name.as_ref().map(|name| format!(" {}", printable(name)));
                let (kind, name) = (printable(kind), name.unwrap_or_default());
                write!(f, "the {kind} filter{name} at priority {priority}")
            }
        }
    }
}

/// The filters on a hook that the interface [has](Qdiscs::has).
pub(super) fn filters(ifindex: u32, hook: Hook) -> io::Result<Vec<Filter>> {
    let (request, mut filters) =
        ([0, ifindex, 0, hook.parent(), 0].map(u32::to_ne_bytes), Vec::new());
    Socket::routing()?.dump(libc::RTM_GETTFILTER, request.as_flattened(), |body| {
        // Each priority is listed by itself first, with no handle.
        let Some(message) = Message::parse(body).filter(|message| message.handle != 0) else {
            return;
        };
        let option = |kind| attribute(message.options.filter(|_| message.kind == "bpf")?, kind);
        filters.push(Filter {
            priority: (message.info >> 16) as u16,
            protocol: u16::from_be(message.info as u16),
            handle: message.handle,
            name: option(TCA_BPF_NAME).map(raw::text),
            program: option(TCA_BPF_ID).and_then(number),
            kind: message.kind,
        });
    })?;
    Ok(filters)
}

/// A qdisc or a filter.
struct Message<'m> {
    ifindex: u32,
    handle: u32,
    parent: u32,
    info: u32,
    kind: String,
    options: Option<&'m [u8]>,
}

impl<'m> Message<'m> {
    fn parse(body: &'m [u8]) -> Option<Self> {
        let (header, attributes) = body.split_first_chunk::<HEADER_LENGTH>()?;
        Some(Self {
            ifindex: number(&header[4..])?,
            handle: number(&header[8..])?,
            parent: number(&header[12..])?,
            info: number(&header[16..])?,
            kind: raw::text(attribute(attributes, libc::TCA_KIND)?),
            options: attribute(attributes, libc::TCA_OPTIONS),
        })
    }
}
