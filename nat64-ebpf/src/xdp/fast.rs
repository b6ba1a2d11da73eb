//! XDP's fast path, for nearly all packets: a running session with a remembered next hop.
//!
//! It takes the same steps as the full path, but none that needs a call, and leaves any other
//! frame untouched.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_ns};
use aya_ebpf::programs::XdpContext;
use nat64_common::counters::Tier;
use nat64_common::per_cpu::{PerCpu, Pulse};
use nat64_common::random::Sequence;
use nat64_common::reason::Reason;
use nat64_common::shortcut::Shortcut;
use nat64_common::state::{self, Memory, Packet};
use nat64_common::time::Tick;
use nat64_common::trace::Verdict;
use nat64_common::wire::Direction::{self, Inbound, Outbound};

use super::read::{Arrival, Reading};
use super::{TRY_SHORTCUT, UNDECIDED, action, redirect};
use crate::frame::Frame;
use crate::kernel::Kernel;
use crate::rewrite::frame::Departure;
use crate::{maps, rewrite, route, trace};

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_fast_path(context: *mut xdp_md) -> u32 {
    let Some(kernel) = &Kernel::get() else { return XDP_PASS };
    let frame = Frame::new(XdpContext::new(context));
    let action = maps::per_cpu(|cpu| {
        let now = now(kernel, &mut cpu.pulse);
        match Arrival::for_fib(&frame, kernel, now) {
            None => Some(TRY_SHORTCUT),
            Some(Arrival { role, direction: Outbound, .. }) => {
                translate(frame, kernel, cpu, Reading::new(role, now), Outbound)
            }
            Some(Arrival { role, direction: Inbound, .. }) => {
                translate(frame, kernel, cpu, Reading::new(role, now), Inbound)
            }
        }
    });
    action.flatten().unwrap_or(UNDECIDED)
}

#[inline(always)]
fn translate(
    frame: Frame,
    kernel: &Kernel,
    cpu: &mut PerCpu,
    mut reading: Reading,
    direction: Direction,
) -> Option<u32> {
    reading.read(&frame, kernel.policy, direction).ok()?;
    let Reading { packet, length } = &mut reading;
    let session = cpu.recent.session(kernel, &packet.tuple, direction)?;
    if trace::wants(kernel, session.0, packet, direction) {
        return None;
    }
    let Some(hop) = route::remembered(kernel, session, packet.now, direction) else {
        let shortcut = Shortcut::of(session.1.next_hop(direction).get());
        return (!shortcut.is_empty()).then_some(TRY_SHORTCUT);
    };
    state::refresh(session.1, kernel.policy, packet, direction)?;
    redirect(kernel, hop, *length).ok()?;
    Some(action(rewrite(frame, kernel, cpu, packet, hop, direction)))
}

/// Rewrites and counts a frame whose redirect is set up.
#[inline(always)]
pub fn rewrite(
    frame: Frame,
    kernel: &Kernel,
    cpu: &mut PerCpu,
    packet: &Packet,
    departure: impl Departure,
    direction: Direction,
) -> Verdict {
    let rewritten = match direction {
        Outbound => {
            rewrite::frame::to_ipv4(frame, kernel, packet, departure, cpu.pulse.identification())
        }
        Inbound => rewrite::frame::to_ipv6(frame, kernel, packet, departure),
    };
    let Ok(length) = rewritten else { return Verdict::Dropped(Reason::KernelRefused) };
    cpu.counters.translated(Tier::Xdp, direction, 1, length);
    Verdict::Translated
}

/// [`now`], unless that would take a call.
#[inline(always)]
pub fn known_now(pulse: &Pulse) -> Option<Tick> {
    // SAFETY: the helper has no preconditions.
    (unsafe { bpf_jiffies64() } == pulse.jiffy).then(|| Tick::from_nanos(pulse.nanoseconds))
}

/// The verifier inlines `bpf_jiffies64`, so this mostly costs no helper call.
#[inline(always)]
pub fn now(kernel: &Kernel, pulse: &mut Pulse) -> Tick {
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
