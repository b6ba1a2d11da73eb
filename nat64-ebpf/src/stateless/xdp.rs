//! XDP. It drops nothing: what it does not translate may be the host's to route, and is otherwise
//! refused by the TC tier.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::XdpContext;
use nat64_common::next_hop::NextHop;
use nat64_common::per_cpu::PerCpu;
use nat64_common::policy::Role;
use nat64_common::reason::{Detour, Reason};
use nat64_common::shortcut::{Framing, PortCrossing, Shortcut, Traits};
use nat64_common::source::Egress;
use nat64_common::state::{Header, Memory};
use nat64_common::stateless::{CacheKey, Conditions, Packet, Shape};
use nat64_common::time::Tick;
use nat64_common::trace::Verdict;
use nat64_common::wire::Bytes;
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use nat64_common::word::opaque;
use zerocopy::transmute;

use super::{cache, frame, resolve, scratch, template};
use crate::fib::Lookup;
use crate::frame::{Ethernet, Frame};
use crate::kernel::Kernel;
use crate::xdp::{Arrival, UNDECIDED, action, now, redirect};
use crate::{maps, route, trace};

/// In place of an action: the frame is for [`by_cache`].
pub const UNCOMMON: u32 = UNDECIDED - 1;

/// [`by_cache`] for TCP and UDP that go by the FIB. Gives [`UNCOMMON`] for any other.
#[inline(always)]
pub fn by_template(context: *mut xdp_md, header: &Header) -> u32 {
    if header.trace.get() != 0 || header.gate.no_fib.get() == u64::MAX {
        return UNCOMMON;
    }
    let frame = Frame::new(XdpContext::new(context));
    match frame.ethernet().map(|it| it.ethertype) {
        Some(Ethernet::IPV6) if Shape::Whole.fits(&frame.link_layer(), Outbound) => {
            template::follow(context, header, Outbound)
                .unwrap_or_else(|| nat64_common_outbound(context))
        }
        Some(Ethernet::IPV4) if Shape::Whole.fits(&frame.link_layer(), Inbound) => {
            template::follow(context, header, Inbound)
                .unwrap_or_else(|| nat64_common_inbound(context))
        }
        Some(Ethernet::IPV6) if Shape::Fragment.fits(&frame.link_layer(), Outbound) => {
            nat64_mapped_fragment_outbound(context)
        }
        Some(Ethernet::IPV4) if Shape::Fragment.fits(&frame.link_layer(), Inbound) => {
            nat64_mapped_fragment_inbound(context)
        }
        _ => UNCOMMON,
    }
}

/// Gives the action for a frame whose flow is in the cache, or else [`UNDECIDED`].
#[inline(always)]
pub fn by_cache(context: *mut xdp_md, header: &Header) -> u32 {
    trace::frame_if(header, context, None);
    let action = match Frame::new(XdpContext::new(context)).ethernet().map(|it| it.ethertype) {
        Some(Ethernet::IPV6) => nat64_cached_outbound(context),
        Some(Ethernet::IPV4) => nat64_cached_inbound(context),
        _ => nat64_cached_framed(context),
    };
    if action == XDP_REDIRECT {
        trace::frame_if(header, context, Some(Verdict::Translated));
    }
    action
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_common_outbound(context: *mut xdp_md) -> u32 {
    common(context, Outbound, Shape::Whole).unwrap_or(UNDECIDED)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_common_inbound(context: *mut xdp_md) -> u32 {
    common(context, Inbound, Shape::Whole).unwrap_or(UNDECIDED)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_mapped_fragment_outbound(context: *mut xdp_md) -> u32 {
    fragment(context, Outbound)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_mapped_fragment_inbound(context: *mut xdp_md) -> u32 {
    fragment(context, Inbound)
}

#[inline(always)]
fn fragment(context: *mut xdp_md, way: Direction) -> u32 {
    match template::follow_fragment(context, way) {
        Some(action) => action,
        None => common(context, way, Shape::Fragment).unwrap_or(UNDECIDED),
    }
}

/// [`cached`] for a packet of this shape that goes by the FIB. It also makes the flow's template.
#[inline(always)]
fn common(context: *mut xdp_md, way: Direction, shape: Shape) -> Option<u32> {
    maps::per_cpu(
        #[inline(always)]
        |cpu| {
            let kernel = &Kernel::get()?;
            let now = now(kernel, &mut cpu.pulse);
            let conditions = Conditions::now(kernel.header(), now);
            // Again, since the policy must be no older than the conditions.
            let (kernel, frame) = (&Kernel::get()?, Frame::new(XdpContext::new(context)));
            if !may_use_fib(&frame, kernel, now, way) {
                return Some(UNCOMMON);
            }
            // The caller has seen to this, but here it lets the compiler leave out the other cases.
            shape.fits(&frame.link_layer(), way).then_some(())?;
            let packet = &mut Packet::default();
            frame::read(&frame, kernel.policy, packet, way).ok()?;
            let key = CacheKey::new(kernel.header(), &packet.flow, way, now);
            let word = cache::entry(key)?.get(&mut packet.flow, way, key)?;
            if !Shortcut::of(word).is_empty() {
                return Some(UNCOMMON);
            }
            let (hop, template) = (NextHop(word), template::of(&frame, way, shape)?);
            redirect(kernel, hop, packet.packet_length(way.reverse())).ok()?;
            template.note_arrival(&frame.link_layer(), way)?;
            let verdict = frame::rewrite(frame, kernel, cpu, packet, hop, way);
            if verdict == Verdict::Translated {
                let frame = Frame::new(XdpContext::new(context));
                let links = (frame.ingress_ifindex(), hop.slot());
                template.note_departure(&frame.link_layer(), way, links, conditions);
            }
            Some(action(verdict))
        },
    )?
}

#[inline(always)]
fn may_use_fib(frame: &Frame, kernel: &Kernel, now: Tick, way: Direction) -> bool {
    Arrival::for_fib(frame, kernel, now)
        .is_some_and(|it| way == Inbound || it.role.is(Role::INSIDE))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_cached_outbound(context: *mut xdp_md) -> u32 {
    cached(Frame::new(XdpContext::new(context)), None, Outbound)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_cached_inbound(context: *mut xdp_md) -> u32 {
    cached(Frame::new(XdpContext::new(context)), None, Inbound)
}

/// For a frame with VLAN tags or PPPoE.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_cached_framed(context: *mut xdp_md) -> u32 {
    let frame = Frame::new(XdpContext::new(context));
    let Some((framing, direction)) = Framing::read(&frame.link_layer()) else { return UNDECIDED };
    let mut port = PortCrossing { ifindex: frame.ingress_ifindex(), framing };
    match direction {
        Outbound => nat64_framed_outbound(context, &mut port),
        Inbound => nat64_framed_inbound(context, &mut port),
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_framed_outbound(context: *mut xdp_md, port: *mut PortCrossing) -> u32 {
    framed(context, port, Outbound)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_framed_inbound(context: *mut xdp_md, port: *mut PortCrossing) -> u32 {
    framed(context, port, Inbound)
}

#[inline(always)]
fn framed(context: *mut xdp_md, port: *mut PortCrossing, way: Direction) -> u32 {
    // SAFETY: the caller passes a reference that it does not use meanwhile.
    let Some(port) = (unsafe { port.as_ref() }) else { return UNDECIDED };
    cached(
        Frame::encapsulated(XdpContext::new(context), port.framing.encapsulation()),
        Some(port),
        way,
    )
}

/// `port` is given for a frame that is not plain.
#[inline(always)]
fn cached(frame: Frame, port: Option<&PortCrossing>, way: Direction) -> u32 {
    let Some(kernel) = &Kernel::get() else { return UNDECIDED };
    // Inlined, so that the direction is a constant.
    let action = maps::per_cpu(
        #[inline(always)]
        |cpu| follow(frame, kernel, cpu, port, way),
    );
    action.flatten().unwrap_or(UNDECIDED)
}

#[inline(always)]
fn follow(
    frame: Frame,
    kernel: &Kernel,
    cpu: &mut PerCpu,
    port: Option<&PortCrossing>,
    way: Direction,
) -> Option<u32> {
    let (now, packet) = (now(kernel, &mut cpu.pulse), scratch()?);
    *packet = Packet::default();
    let may_use_fib = port.is_none() && may_use_fib(&frame, kernel, now, way);
    frame::read(&frame, kernel.policy, packet, way).ok()?;
    // If the compiler carried what it has just stored, Linux 6.1's verifier would follow each kind of
    // packet through all the rest, and run out of steps.
    // SAFETY: it is the same pointer, and the earlier reference is not used again.
    let packet = unsafe { &mut *(opaque(&raw mut *packet as usize) as *mut Packet) };
    let key = CacheKey::new(kernel.header(), &packet.flow, way, now);
    let word = cache::entry(key)?.get(&mut packet.flow, way, key)?;
    if Shortcut::of(word).is_empty() {
        let hop = may_use_fib.then_some(NextHop(word))?;
        redirect(kernel, hop, packet.packet_length(way.reverse())).ok()?;
        return Some(action(frame::rewrite(frame, kernel, cpu, packet, hop, way)));
    }
    let path = cache::path(packet, key, word, Traits::read(&frame, way)?)?;
    let has_come_by_it = match port {
        Some(port) => path.port_in == *port,
        None => {
            let framing = Framing::plain(frame.link_layer().read(0)?);
            path.port_in == PortCrossing { ifindex: frame.ingress_ifindex(), framing }
        }
    };
    if !has_come_by_it {
        // A path without ports is for TC, and the FIB would say no more.
        return (path.port_in.ifindex == 0).then_some(XDP_PASS);
    }
    // SAFETY: the helper has no preconditions, and fails only on unknown flags.
    unsafe { bpf_redirect(path.port_out.ifindex, 0) };
    Some(action(frame::rewrite(frame, kernel, cpu, packet, &path.port_out.framing, way)))
}

/// Gives the action for a frame that XDP may forward by the FIB, from an interface with this role.
/// It is [`UNDECIDED`] if the frame is no matter for the maps.
#[inline(always)]
pub fn by_fib(context: *mut xdp_md, header: &Header, role: u32) -> u32 {
    let code = match Frame::new(XdpContext::new(context)).ethernet().map(|it| it.ethertype) {
        Some(Ethernet::IPV6) => nat64_map_outbound(context, role),
        _ => nat64_map_inbound(context, role),
    };
    match Verdict::from_code(code) {
        None | Some(Verdict::Passed(Detour::NotOurs)) => UNDECIDED,
        Some(verdict) => {
            trace::frame_if(header, context, Some(verdict));
            action(verdict)
        }
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_map_outbound(context: *mut xdp_md, role: u32) -> u32 {
    translate(context, transmute!(role as u8), Outbound).code()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_map_inbound(context: *mut xdp_md, role: u32) -> u32 {
    translate(context, transmute!(role as u8), Inbound).code()
}

#[inline(always)]
fn translate(context: *mut xdp_md, role: Role, way: Direction) -> Verdict {
    let (Some(kernel), Some(packet)) = (&Kernel::get(), scratch()) else {
        return Verdict::Passed(Detour::NotOurs);
    };
    *packet = Packet::default();
    let read = frame::read(&Frame::new(XdpContext::new(context)), kernel.policy, packet, way);
    let now = maps::per_cpu(|cpu| now(kernel, &mut cpu.pulse)).unwrap_or(Tick(0));
    // Made before the maps and the FIB are asked, so that any later change voids the entry.
    let mut key = CacheKey::new(kernel.header(), &packet.flow, way, now);
    match (resolve(&mut packet.flow, way, role), read) {
        (Err(Reason::NotForUs), _) => return Verdict::Passed(Detour::NotOurs),
        (_, Err(detour)) => return Verdict::Passed(detour),
        (Err(reason), _) => return Verdict::Referred(reason),
        (Ok(()), Ok(())) => {}
    }
    let hop = NextHop(nat64_route_flow(context, packet, &mut key));
    if let Err(detour) = redirect(kernel, hop, packet.packet_length(way.reverse())) {
        return Verdict::Passed(detour);
    }
    let frame = Frame::new(XdpContext::new(context));
    let verdict = maps::per_cpu(
        #[inline(always)]
        |cpu| frame::rewrite(frame, kernel, cpu, packet, hop, way),
    );
    verdict.unwrap_or(Verdict::Passed(Detour::NextHop))
}

/// Asks the FIB where a packet goes, and lets the cache remember that. Gives 0 if XDP cannot send it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_route_flow(
    context: *mut xdp_md,
    packet: *mut Packet,
    key: *mut CacheKey,
) -> u64 {
    let ask = || {
        // SAFETY: the caller passes references that it does not use meanwhile.
        let (packet, key) = unsafe { (packet.as_ref()?, *key.as_ref()?) };
        let (kernel, flow, way) = (&Kernel::get()?, &packet.flow, packet.flow.direction());
        // The host's own addresses, and routes that are more specific than a map's, come first.
        // The daemon looks out for those within the prefixes.
        let mut lookup;
        if way == Inbound || !kernel.policy.prefixes.contain(&flow.ipv6[1]) {
            lookup =
                Lookup::of_flow(flow, way, Frame::new(XdpContext::new(context)).ingress_ifindex());
            if lookup.egress(context.cast(), 0)? != Egress(kernel.policy.tun) {
                return None;
            }
        }
        lookup = Lookup::of_flow(flow, way.reverse(), kernel.policy.tun);
        let length = packet.packet_length(way.reverse()) as u32;
        let (hop, is_lasting) = route::next_hop(
            context,
            kernel,
            &mut lookup,
            (way, length),
            NextHop::UNSTAMPED,
            |_| true,
        )?;
        // Where the FIB leads to no plain card, the flow earns a shortcut instead.
        if is_lasting && hop.is_usable() {
            cache::entry(key)?.set(flow, key, hop.0);
        }
        Some(hop.0)
    };
    ask().unwrap_or(0)
}
