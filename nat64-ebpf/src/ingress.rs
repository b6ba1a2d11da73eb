//! TC ingress. On a configured interface, a packet whose session has a shortcut is translated and
//! sent to the egress of another, and so skips both routing passes but no queueing discipline.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::generated::bpf_skb_change_tail;
use aya_ebpf::programs::TcContext;
use nat64_common::policy::Role;
use nat64_common::reason::Reason;
use nat64_common::shortcut::{LinkCrossing, Macs, Path, Traits};
use nat64_common::state::{self, Packet};
use nat64_common::trace::Verdict;
use nat64_common::wire::Direction::{self, Inbound, Outbound};

use crate::fragments::shortcut::nat64_fragment_shortcut;
use crate::frame::Ethernet;
use crate::kernel::Kernel;
use crate::rewrite::skb::Onward;
use crate::skb::{Side, Skb};
use crate::verdict::count_drop;
use crate::{maps, rewrite, shortcut, stateless, steer, tc, trace, transit};

/// Each step has a stack frame of its own, and together they would not fit.
#[inline(always)]
pub fn run(context: TcContext) -> i32 {
    let skb = Skb { context, start: 0 };
    let action = if stateless::is_on() { stateless::ingress::run(&skb) } else { TC_ACT_UNSPEC };
    // Each packet that has been translated on its way through the host comes by here again.
    let is_translated = Kernel::get().is_some_and(|kernel| skb.ifindex() == kernel.policy.tun);
    let action = match skb.direction().filter(|_| skb.is_for_host()) {
        _ if action != TC_ACT_UNSPEC || is_translated => action,
        Some(Outbound) => or_as_fragment(&skb, nat64_tc_outbound(skb.raw())),
        Some(Inbound) => or_as_fragment(&skb, nat64_tc_inbound(skb.raw())),
        None => TC_ACT_UNSPEC,
    };
    if action != TC_ACT_UNSPEC {
        return action;
    }
    if !is_translated {
        transit::enter::nat64_enter(skb.raw());
    }
    steer::nat64_steer_packet(skb.raw())
}

#[inline(always)]
fn or_as_fragment(skb: &Skb, action: i32) -> i32 {
    if action == TC_ACT_UNSPEC { nat64_fragment_shortcut(skb.raw()) } else { action }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_tc_outbound(context: *mut __sk_buff) -> i32 {
    take_shortcut(context, Outbound).unwrap_or(TC_ACT_UNSPEC)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_tc_inbound(context: *mut __sk_buff) -> i32 {
    take_shortcut(context, Inbound).unwrap_or(TC_ACT_UNSPEC)
}

/// Gives the action, or `None` with the packet as it was.
#[inline(always)]
fn take_shortcut(context: *mut __sk_buff, way: Direction) -> Option<i32> {
    let kernel = &Kernel::get()?;
    let link = kernel.policy.links.find(Skb::at(context, 0).ifindex());
    let link = link.filter(|link| !link.role.is(Role::HOST))?;
    let skb = &Skb::at(context, link.header_length.into());
    let packet = &mut Packet { role: link.role, now: maps::now(), ..Packet::default() };
    tc::read(skb, kernel.policy, packet, way).ok()?;
    // Inlined, so that the direction is a constant.
    let session = maps::per_cpu(
        #[inline(always)]
        |cpu| cpu.recent.session(kernel, &packet.tuple, way),
    )??;
    let traits = skb.traits(way, packet.tuple.protocol)?;
    let path = shortcut::path(kernel, session, packet, way, traits)?;
    if path.link_in != (LinkCrossing { ifindex: skb.ifindex(), macs: skb.macs()? }) {
        return None;
    }
    trim(skb, way, traits)?;
    state::refresh(session.1, kernel.policy, packet, way)?;

    trace::skb(kernel, skb, None);
    let translated = rewrite::skb::translate(skb, packet, Onward::Shortcut);
    Some(send(kernel, skb, path, way, translated))
}

/// Gives the action that sends a packet along `path`, if it has been `translated`.
#[inline(always)]
pub fn send(
    kernel: &Kernel,
    skb: &Skb,
    path: &Path,
    way: Direction,
    translated: Result<(), Reason>,
) -> i32 {
    trace::skb(
        kernel,
        skb,
        Some(translated.map_or_else(Verdict::Dropped, |()| Verdict::Translated)),
    );
    if translated.is_err() || address(skb, path, way).is_none() {
        count_drop(Reason::KernelRefused, skb.packets());
        return TC_ACT_SHOT;
    }
    skb.set_mark(path.mark);
    skb.set_priority(path.priority);
    skb.redirect(path.link_out.ifindex, Side::Egress)
}

/// Cuts off Ethernet padding, as routing would. A GSO buffer has none.
#[inline(always)]
pub fn trim(skb: &Skb, direction: Direction, traits: Traits) -> Option<()> {
    let length = skb.start + direction.header_length() + usize::from(traits.length);
    let is_whole = skb.gso_size() != 0 || skb.len() as usize == length;
    // SAFETY: the context is this program's, and nothing points into the packet.
    (is_whole || unsafe { bpf_skb_change_tail(skb.raw(), length as u32, 0) } == 0).then_some(())
}

/// Writes the Ethernet header. For a link that has none, the redirect removes it.
#[inline(always)]
fn address(skb: &Skb, path: &Path, direction: Direction) -> Option<()> {
    let macs = path.link_out.macs;
    if macs == Macs::default() {
        return Some(());
    }
    skb.ensure_ethernet()?;
    let ([destination, source], ethertype) = (macs.ends(), Ethernet::type_of(direction.reverse()));
    Skb::at(skb.raw(), 0).write(0, &Ethernet { destination, source, ethertype }, 0)
}
