//! On a TC hook of one of the host's own interfaces, ahead of whatever else is there.
//!
//! TCX is used where the kernel has it. It runs before all filters, and leaves the interface's one
//! place for an `ingress` qdisc to a shaper that starts later.

use std::os::fd::BorrowedFd;

use super::filter::can_precede;
use super::{Own, remove_tc, tc};
use crate::kernel::traffic_control::Attached;
use crate::kernel::{Netlink, NetlinkError, Program, tcx};

/// Makes the program with this number and descriptor the first to run on its hook, where `present`
/// is, and the only one of ours. Tells whether that has changed anything.
pub async fn take_first_place(
    netlink: &Netlink,
    index: u32,
    (program, id, descriptor): (Program, u32, BorrowedFd<'_>),
    present: &[Attached],
    own: &Own,
) -> Result<bool, NetlinkError> {
    let is_current = |attached: &Attached| attached.program() == Some(id);
    let earlier: Vec<Attached> =
        present.iter().filter(|it| own.has(it) && !is_current(it)).cloned().collect();
    if present.first().is_some_and(is_current) && earlier.is_empty() {
        return Ok(false);
    }
    if tcx::programs(index, program.hook())?.is_some() {
        if !present.first().is_some_and(is_current) {
            tcx::detach(index, program.hook(), id)?;
            tcx::attach_first(index, program.hook(), descriptor)?;
        }
        leave(netlink, index, program, &earlier, own).await?;
        return Ok(true);
    }
    match present.first() {
        Some(first @ Attached::Filter(filter)) if !own.has(first) && can_precede(filter) => {
            remove_tc(netlink, index, program).await?;
        }
        _ if present.iter().any(is_current) => return Ok(false),
        _ => {}
    }
    tc(netlink, index, program, descriptor).await.map(|()| true)
}

/// Takes those of `present` that are ours off the hook of `program`, and tells whether any was.
pub async fn leave(
    netlink: &Netlink,
    index: u32,
    program: Program,
    present: &[Attached],
    own: &Own,
) -> Result<bool, NetlinkError> {
    let mut removed = false;
    for attached in present.iter().filter(|attached| own.has(attached)) {
        match attached {
            Attached::Tcx(id) => tcx::detach(index, program.hook(), *id)?,
            Attached::Filter(_) => _ = remove_tc(netlink, index, program).await?,
        }
        removed = true;
    }
    Ok(removed)
}
