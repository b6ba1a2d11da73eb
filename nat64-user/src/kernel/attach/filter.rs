//! As a TC filter, in a `clsact` qdisc that is made for it if there is none.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcMessage, TcOption,
};

use crate::kernel::traffic_control::{CLSACT, Filter, Hook, Qdiscs, filters};
use crate::kernel::{Netlink, NetlinkError, Program};

/// A filter's handle records whether the qdisc was made for it, and so goes with it.
const OWN_QDISC: u32 = 0x64;
const FOREIGN_QDISC: u32 = 0x65;
const ALL_PROTOCOLS: u16 = libc::ETH_P_ALL as u16;

fn message(index: u32, parent: u32, handle: u32, kind: &str) -> TcMessage {
    let mut message = TcMessage::with_index(index as i32);
    (message.header.parent, message.header.handle) = (parent.into(), handle.into());
    message.attributes.push(TcAttribute::Kind(kind.into()));
    message
}

fn qdisc(index: u32) -> TcMessage {
    message(index, CLSACT, 0xffff_0000, "clsact")
}

fn filter(index: u32, hook: Hook, handle: u32, priority: u16) -> TcMessage {
    let mut message = message(index, hook.parent(), handle, "bpf");
    message.header.info = u32::from(priority) << 16 | u32::from(ALL_PROTOCOLS.to_be());
    message
}

fn find(filters: &[Filter], program: Program) -> Option<&Filter> {
    filters.iter().find(|filter| filter.name.as_deref() == Some(program.name()))
}

/// The filters on both hooks.
fn all_filters(index: u32) -> io::Result<Vec<Filter>> {
    Ok([filters(index, Hook::Ingress)?, filters(index, Hook::Egress)?].concat())
}

/// Whether one of ours can join this filter's priority, where the newest runs first.
pub(super) fn can_precede(filter: &Filter) -> bool {
    filter.priority > 1 || (filter.kind == "bpf" && filter.protocol == ALL_PROTOCOLS)
}

/// The number of the TC filter of ours that is on an interface.
pub async fn attached_tc(
    _netlink: &Netlink,
    index: u32,
    program: Program,
) -> Result<Option<u32>, NetlinkError> {
    Ok(find(&filters(index, program.hook())?, program).and_then(|filter| filter.program))
}

/// Attaches a TC program ahead of other filters where it can, in place of an earlier one.
pub async fn tc(
    netlink: &Netlink,
    index: u32,
    program: Program,
    descriptor: BorrowedFd<'_>,
) -> Result<(), NetlinkError> {
    let (hook, present) = (program.hook(), filters(index, program.hook())?);
    let (handle, priority) = match find(&present, program) {
        Some(earlier) => (earlier.handle, earlier.priority),
        None => {
            let is_free =
                |priority: &u16| present.iter().all(|filter| filter.priority != *priority);
            let first = present.first().is_none_or(can_precede).then_some(1);
            let priority = first.or((1..u16::MAX).find(is_free)).unwrap_or(1);
            (make_room(netlink, index, hook).await?, priority)
        }
    };
    let options = [
        TcFilterBpfOption::ProgFd(descriptor.as_raw_fd() as u32),
        TcFilterBpfOption::ProgName(program.name().into()),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    let mut request = filter(index, hook, handle, priority);
    request.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
    netlink.change(Message::NewTrafficFilter(request), NLM_F_CREATE | NLM_F_REPLACE).await
}

/// Sees to it that the interface has `hook`, and gives the handle for a filter there.
async fn make_room(netlink: &Netlink, index: u32, hook: Hook) -> Result<u32, NetlinkError> {
    let made = netlink.change(Message::NewQueueDiscipline(qdisc(index)), NLM_F_CREATE | NLM_F_EXCL);
    match made.await {
        Ok(()) => Ok(OWN_QDISC),
        Err(error) if !error.is(&[libc::EEXIST]) => Err(error),
        Err(_) if !Qdiscs::list()?.get(&index).is_some_and(|qdiscs| qdiscs.has(hook)) => {
            let problem = "its `ingress` qdisc has no egress hook; delete it, and put its filters \
                           in a `clsact` qdisc";
            Err(io::Error::other(problem).into())
        }
        Err(_) => {
            let is_name = |name: &str| Program::is_name(name) || Program::is_clat_name(name);
            let filters = all_filters(index)?;
            let ours = filters.iter().find(|filter| filter.name.as_deref().is_some_and(is_name));
            Ok(ours.map_or(FOREIGN_QDISC, |ours| ours.handle))
        }
    }
}

/// Detaches a TC filter, and tells whether it was there.
pub async fn remove_tc(
    netlink: &Netlink,
    index: u32,
    program: Program,
) -> Result<bool, NetlinkError> {
    let present = filters(index, program.hook())?;
    let Some(&Filter { handle, priority, .. }) = find(&present, program) else { return Ok(false) };
    netlink
        .change(Message::DelTrafficFilter(filter(index, program.hook(), handle, priority)), 0)
        .await?;
    if handle == OWN_QDISC && all_filters(index)?.is_empty() {
        netlink.change(Message::DelQueueDiscipline(qdisc(index)), 0).await?;
    }
    Ok(true)
}
