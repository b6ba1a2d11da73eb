//! The XDP tier. It decides before it touches: what it cannot finish goes on unchanged.

mod earned;
pub mod error;
mod fast;
mod full;
mod memo;
mod read;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::helpers::generated::bpf_get_smp_processor_id;
use aya_ebpf::programs::XdpContext;
pub use fast::{known_now, now};
use nat64_common::next_hop::NextHop;
use nat64_common::reason::Detour;
use nat64_common::state::Header;
use nat64_common::stateless::Mode;
use nat64_common::trace::Verdict;
pub use read::Arrival;

use crate::kernel::Kernel;
use crate::maps::{EGRESS, HEADER};
use crate::stateless;
use crate::stateless::xdp::UNCOMMON;
use crate::verdict::count_drop;

/// In place of an action: the packet needs the full path.
pub const UNDECIDED: u32 = u32::MAX;
/// In place of an action: the packet may have a shortcut, and otherwise needs the full path.
const TRY_SHORTCUT: u32 = u32::MAX - 1;

/// Each step has a stack frame of its own, and together they would not fit.
#[inline(always)]
pub fn run(context: XdpContext) -> u32 {
    let Some(mut header) = HEADER.get(0).filter(|header| may_send(header)) else { return XDP_PASS };
    // A session may be opened only for a frame that the maps have been asked about.
    let mut may_open = true;
    if Mode(header.stateless.get()) != Mode::SESSIONS {
        let mut action = stateless::xdp::by_template(context.ctx, header);
        if !matches!(action, UNDECIDED | UNCOMMON) {
            return action;
        }
        // Looked up again, to leave its register to the templates.
        let Some(again) = HEADER.get(0) else { return XDP_PASS };
        header = again;
        let has_sessions = Mode(header.stateless.get()) != Mode::MAPS;
        if action == UNCOMMON {
            action = stateless::xdp::by_cache(context.ctx, header);
        }
        let role = if action == UNDECIDED { full::nat64_fib_role(context.ctx) } else { 0 };
        if role != 0 {
            action = stateless::xdp::by_fib(context.ctx, header, role);
        }
        if action != UNDECIDED {
            return action;
        }
        may_open = role != 0 && has_sessions;
    }
    let action = match header.gate.no_fib.get() {
        u64::MAX => TRY_SHORTCUT,
        _ => fast::nat64_fast_path(context.ctx),
    };
    let action = if action == TRY_SHORTCUT { earned::run(context.ctx) } else { action };
    match action {
        UNDECIDED => match if may_open { full::run(context.ctx) } else { XDP_PASS } {
            XDP_PASS if memo::may_be_query(context.ctx) => memo::nat64_repeat_answer(context.ctx),
            action => action,
        },
        action => action,
    }
}

/// Whether every driver takes XDP frames from this CPU. Some have a queue for each CPU up to their
/// channel count, and lose the other CPUs' frames in silence.
#[inline(always)]
fn may_send(header: &Header) -> bool {
    let cpus = header.gate.xdp_cpus.get();
    // SAFETY: the helper has no preconditions.
    cpus == 0 || unsafe { bpf_get_smp_processor_id() } < cpus
}

/// The last thing that can leave a packet, which will have `length` bytes, to TC.
#[inline(always)]
pub fn redirect(kernel: &Kernel, hop: NextHop, length: usize) -> Result<(), Detour> {
    let fits = hop.is_usable() && length <= kernel.policy.links.get(hop.slot()).mtu as usize;
    if fits && EGRESS.redirect(hop.slot(), 0).is_ok() { Ok(()) } else { Err(Detour::NextHop) }
}

#[inline(always)]
pub fn action(verdict: Verdict) -> u32 {
    match verdict {
        Verdict::Translated => XDP_REDIRECT,
        Verdict::Dropped(reason) => {
            count_drop(reason, 1);
            XDP_DROP
        }
        _ => XDP_PASS,
    }
}
