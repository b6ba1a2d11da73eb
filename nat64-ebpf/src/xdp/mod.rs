//! The XDP tier. It decides before it touches: what it cannot finish goes on unchanged.

mod long;
mod read;
mod short;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::programs::XdpContext;
use nat64_common::next_hop::NextHop;
use nat64_common::reason::Detour;
use nat64_common::trace::Verdict;

use crate::kernel::Kernel;
use crate::maps::EGRESS;
use crate::verdict::count_drop;

/// In place of an action: the packet needs the long way.
const UNDECIDED: u32 = u32::MAX;

/// The two ways have a stack frame each, which together would not fit.
#[inline(always)]
pub fn run(context: XdpContext) -> u32 {
    match short::nat64_short_way(context.ctx) {
        UNDECIDED => long::nat64_long_way(context.ctx),
        action => action,
    }
}

/// The last thing that can leave a packet, which will have `length` bytes, to TC.
#[inline(always)]
fn redirect(kernel: &Kernel, hop: NextHop, length: usize) -> Result<(), Detour> {
    let fits = hop.is_usable() && length <= kernel.policy.links.get(hop.slot()).mtu as usize;
    if fits && EGRESS.redirect(hop.slot(), 0).is_ok() { Ok(()) } else { Err(Detour::NextHop) }
}

#[inline(always)]
fn action(verdict: Verdict) -> u32 {
    match verdict {
        Verdict::Translated => XDP_REDIRECT,
        Verdict::Dropped(reason) => {
            count_drop(reason, 1);
            XDP_DROP
        }
        _ => XDP_PASS,
    }
}
