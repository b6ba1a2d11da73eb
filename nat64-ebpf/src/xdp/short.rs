//! The way of nearly all packets: a running session with a remembered next hop.
//!
//! It takes the same steps as the long way, but none that needs a call, and gives up at the first
//! doubt with the frame untouched.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_ns};
use aya_ebpf::programs::XdpContext;
use nat64_common::counters::Tier;
use nat64_common::per_cpu::{PerCpu, Pulse};
use nat64_common::policy::Role;
use nat64_common::random::Sequence;
use nat64_common::reason::Reason;
use nat64_common::state::{self, Memory};
use nat64_common::time::Tick;
use nat64_common::trace::Verdict;
use nat64_common::wire::Be16;
use nat64_common::wire::Direction::{self, Inbound, Outbound};

use super::read::{self, Reading};
use super::{UNDECIDED, action, redirect};
use crate::frame::Frame;
use crate::kernel::Kernel;
use crate::{maps, rewrite, route, trace};

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_short_way(context: *mut xdp_md) -> u32 {
    let Some(kernel) = Kernel::get().filter(|kernel| !trace::is_on(kernel)) else {
        return UNDECIDED;
    };
    let frame = Frame::new(XdpContext::new(context));
    let Some((role, direction)) = read::arrival(&frame, kernel.policy) else { return XDP_PASS };
    let verdict = maps::per_cpu(|cpu| match direction {
        Outbound => translate(frame, &kernel, cpu, role, Outbound),
        Inbound => translate(frame, &kernel, cpu, role, Inbound),
    });
    verdict.flatten().map_or(UNDECIDED, action)
}

#[inline(always)]
fn translate(
    frame: Frame,
    kernel: &Kernel,
    cpu: &mut PerCpu,
    role: Role,
    direction: Direction,
) -> Option<Verdict> {
    let mut reading = Reading::new(role, now(kernel, &mut cpu.pulse));
    reading.read(&frame, kernel.policy, direction).ok()?;
    let Reading { packet, length } = &mut reading;
    let session = cpu.recent.session(kernel, &packet.tuple, direction)?;
    state::refresh(session.1, kernel.policy, packet, direction)?;
    let hop = route::remembered(kernel, session, packet.now, direction)?;
    redirect(kernel, hop, *length).ok()?;
    let rewritten = match direction {
        Outbound => {
            let identification = Be16(cpu.pulse.random.below(1 << 16) as u16);
            rewrite::frame::to_ipv4(frame, kernel, packet, hop, identification)
        }
        Inbound => rewrite::frame::to_ipv6(frame, kernel, packet, hop),
    };
    let Ok(length) = rewritten else { return Some(Verdict::Dropped(Reason::KernelRefused)) };
    cpu.counters.translated(Tier::Xdp, direction, 1, length);
    Some(Verdict::Translated)
}

/// The verifier turns the question for the jiffy into a load.
#[inline(always)]
fn now(kernel: &Kernel, pulse: &mut Pulse) -> Tick {
    // SAFETY: the helper has no preconditions.
    let jiffy = unsafe { bpf_jiffies64() };
    if pulse.jiffy != jiffy {
        // SAFETY: as above. The coarse clock may still show the last jiffy, however long ago.
        let nanoseconds = unsafe { bpf_ktime_get_ns() };
        let seed = (pulse.random.0 ^ nanoseconds).rotate_left(32) ^ u64::from(kernel.random());
        *pulse = Pulse { jiffy, nanoseconds, random: Sequence(seed) };
    }
    Tick::from_nanos(pulse.nanoseconds)
}
