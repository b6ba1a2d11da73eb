//! XDP's shortest way: a frame is translated as the last of its flow was, by its [`Template`].

use aya_ebpf::Global;
use aya_ebpf::bindings::xdp_action::XDP_REDIRECT;
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_get_smp_processor_id;
use aya_ebpf::programs::XdpContext;
use nat64_common::counters::Tier;
use nat64_common::per_cpu::PerCpu;
use nat64_common::reason::Reason;
use nat64_common::state::Header;
use nat64_common::stateless::{Conditions, Packet, Shape, Template};
use nat64_common::trace::Verdict;
use nat64_common::wire::Be16;
use nat64_common::wire::Direction::{self, Outbound};
use nat64_common::word::opaque;

use crate::frame::Frame;
use crate::maps::{self, EAM_TEMPLATES, EGRESS, HEADER};
use crate::xdp::{action, known_now};

/// How many templates each CPU has, which is a power of two. The loader sets it.
#[unsafe(no_mangle)]
static TEMPLATES_PER_CPU: Global<u32> = Global::new(0);

/// This CPU's template in the place for a frame's flow.
#[inline(always)]
pub fn of(frame: &Frame, way: Direction, shape: Shape) -> Option<&'static mut Template> {
    let place = opaque(Template::place(&frame.link_layer(), way, shape)? as usize) as u32;
    // SAFETY: the helper has no preconditions.
    let (cpu, count) = (unsafe { bpf_get_smp_processor_id() }, TEMPLATES_PER_CPU.load());
    let number = cpu.wrapping_mul(count) | place & count.wrapping_sub(1);
    // SAFETY: network programs on one CPU do not interrupt each other, and each takes one at a time.
    EAM_TEMPLATES.get_ptr_mut(number).map(|it| unsafe { &mut *it })
}

/// Gives the action for a whole packet that its template admits, and leaves any other untouched.
///
/// This is part of the entry program, since returning from a call would cost a twentieth of the frame's
/// time. So it may take no more than 32 bytes of stack, which is what an empty function takes.
#[inline(always)]
pub fn follow(context: *mut xdp_md, header: &Header, way: Direction) -> Option<u32> {
    let template = &*of(&Frame::new(XdpContext::new(context)), way, Shape::Whole)?;
    maps::per_cpu(
        #[inline(always)]
        |cpu| {
            let conditions = Conditions::now(header, known_now(&cpu.pulse)?);
            let frame = Frame::new(XdpContext::new(context));
            let length =
                template.admit(&frame.link_layer(), way, frame.ingress_ifindex(), conditions)?;
            (way.header_length() + usize::from(length) <= frame.available()).then_some(())?;
            EGRESS.redirect(template.slot, 0).ok()?;
            Some(outcome(rewrite(context, cpu, template, opaque(length.into()), way)))
        },
    )?
}

/// The same for a fragment.
#[inline(always)]
pub fn follow_fragment(context: *mut xdp_md, way: Direction) -> Option<u32> {
    let (header, shape) = (HEADER.get(0)?, Shape::Fragment);
    maps::per_cpu(
        #[inline(always)]
        |cpu| {
            let conditions = Conditions::now(header, known_now(&cpu.pulse)?);
            let (frame, packet) = (Frame::new(XdpContext::new(context)), &mut Packet::default());
            // The caller has seen to this, but here it lets the compiler leave out the other cases.
            shape.fits(&frame.link_layer(), way).then_some(())?;
            let (template, ifindex) = (&*of(&frame, way, shape)?, frame.ingress_ifindex());
            (packet.read(&frame, frame.available(), way) == Ok(true)).then_some(())?;
            template
                .admits_fragment((&frame.link_layer(), packet), way, ifindex, conditions)
                .then_some(())?;
            EGRESS.redirect(template.slot, 0).ok()?;
            Some(outcome(rewrite_fragment(context, cpu, template, packet, way)))
        },
    )?
}

#[inline(always)]
fn outcome(rewritten: Option<()>) -> u32 {
    match rewritten {
        Some(()) => XDP_REDIRECT,
        None => action(Verdict::Dropped(Reason::KernelRefused)),
    }
}

/// Cuts a frame to the `length` of its packet, and moves its start to suit the other family.
#[inline(always)]
fn resize(context: *mut xdp_md, length: usize, way: Direction, shape: Shape) -> Option<Frame> {
    let growth = shape.header_length(way.reverse()) as i32 - shape.header_length(way) as i32;
    Frame::new(XdpContext::new(context)).resize(length, growth, None).ok()
}

/// Rewrites and counts a frame whose redirect is set up.
#[inline(always)]
fn rewrite(
    context: *mut xdp_md,
    cpu: &mut PerCpu,
    template: &Template,
    length: usize,
    way: Direction,
) -> Option<()> {
    let arrived = way.header_length() + length;
    let frame = resize(context, arrived, way, Shape::Whole)?;
    let identification = if way == Outbound { cpu.pulse.identification() } else { Be16(0) };
    template.apply(&mut frame.link_layer(), way, length as u16, identification)?;
    cpu.counters.translated(Tier::Xdp, way, 1, arrived);
    Some(())
}

/// The same for a fragment.
#[inline(always)]
fn rewrite_fragment(
    context: *mut xdp_md,
    cpu: &mut PerCpu,
    template: &Template,
    packet: &Packet,
    way: Direction,
) -> Option<()> {
    let arrived = packet.packet_length(way);
    let frame = resize(context, arrived, way, Shape::Fragment)?;
    template.apply_to_fragment(&mut frame.link_layer(), packet, way)?;
    cpu.counters.translated(Tier::Xdp, way, 1, arrived);
    Some(())
}
