//! Begins a packet's transit, on the ingress of a port or of a configured interface.

use core::mem::MaybeUninit;

use aya_ebpf::Global;
use aya_ebpf::bindings::{__sk_buff, bpf_xfrm_state};
use aya_ebpf::helpers::generated::bpf_skb_get_xfrm_state;
use aya_ebpf::programs::TcContext;
use nat64_common::policy::Role;
use nat64_common::reason::Detour;
use nat64_common::shortcut::{
    self, Claim, Duties, LinkCrossing, Mode, Notes, PortCrossing, Stage, Traits,
};
use nat64_common::state::{self, Memory, Packet};
use nat64_common::tuple::Tuple;
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use zerocopy::transmute;

use super::{cross_port, fingerprint, number, resume, transit};
use crate::kernel::{Kernel, global};
use crate::skb::Skb;
use crate::{fragments, maps, stateless, tags, tc, tc_index};

/// The loader sets it. A kernel without IPsec refuses a program that can reach its helper.
#[unsafe(no_mangle)]
static HAS_IPSEC: Global<u32> = Global::new(0);

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_enter(context: *mut __sk_buff) -> u32 {
    enter(context).is_some().into()
}

#[inline(always)]
fn enter(context: *mut __sk_buff) -> Option<()> {
    let kernel = Kernel::get()?;
    // Read first, so that any change after this voids what the packet earns.
    let epoch = kernel.header().routes.epoch.get();
    let mut skb = Skb::new(TcContext::new(context), kernel.policy);
    let duties = maps::duties(skb.ifindex());
    if duties.has(Duties::REPORT_TAGS) && skb.is_on_vlan() {
        tags::seen_by_tc(skb.ifindex());
    }
    if !kernel.header().gate.mode().has(Mode::EARNS) {
        return None;
    }

    let at_link = skb.direction().filter(|_| duties.has(Duties::LINK_IN) && skb.is_for_host());
    let (at_port, mut port) = (duties.has(Duties::PORT_IN), PortCrossing::default());
    let direction;
    (skb, direction) = if at_port { cross_port(context, &mut port)? } else { (skb, at_link?) };
    let traits = traits_if_ours(&skb, direction)?;
    let print = fingerprint(&skb, direction)?;

    let from_port = !at_port && duties.has(Duties::FROM_PORTS) && number(&skb) != 0;
    let mut claim = match from_port.then(|| resume(&skb, &print, Stage::LinkIn)).flatten() {
        Some(claim) => claim,
        None => begin(&skb, &kernel, epoch, &port)?,
    };
    if at_link.is_none() {
        claim.expect(number(&skb), &print, Stage::LinkIn);
        return Some(());
    }
    let notes = claim.notes();
    notes.traits = traits;
    notes.path.link_in = LinkCrossing { ifindex: skb.ifindex(), macs: skb.macs()? };
    claim.expect(number(&skb), &print.routed(), Stage::Tun);
    Some(())
}

#[inline(always)]
fn begin(skb: &Skb, kernel: &Kernel, epoch: u32, port: &PortCrossing) -> Option<Claim<'static>> {
    let number = (kernel.random() & tc_index::NUMBER | tc_index::IN_TRANSIT) as u16;
    let mut claim = transit(number)?.begin()?;
    *claim.notes() = Notes { began: maps::coarse_nanoseconds(), epoch, ..Notes::default() };
    claim.notes().path.port_in = *port;
    skb.set_tc_index(number.into());
    Some(claim)
}

/// The traits of a packet that is for us and could earn a shortcut.
#[inline(always)]
fn traits_if_ours(skb: &Skb, direction: Direction) -> Option<Traits> {
    let mapped = || stateless::earn::nat64_traits_if_mapped(skb.raw(), skb.start as u32);
    let code = match stateless::is_on().then(mapped) {
        Some(code @ 1..) => code,
        _ => nat64_traits_if_ours(skb.raw(), skb.start as u32, direction as u32),
    };
    let [class, length]: [u16; 2] = transmute!(code);
    (length != 0 && nat64_was_decrypted(skb.raw()) == 0).then_some(Traits { class, length })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_traits_if_ours(context: *mut __sk_buff, start: u32, direction: u32) -> u32 {
    let read = || {
        let (kernel, skb) = (Kernel::get()?, Skb::at(context, start as usize));
        let direction = Direction::from_number(direction);
        // The TC tier checks the real role.
        let mut packet = Packet { role: Role::INSIDE, ..Packet::default() };
        match tc::read(&skb, kernel.policy, &mut packet, direction) {
            Err(stop) if stop == Detour::NotPlain.into() => {
                return fragments::shortcut::traits_if_first(&skb, &kernel, direction);
            }
            read => read.ok()?,
        }
        let may_earn = match direction {
            _ if shortcut::is_for_host(packet.flags) => false,
            // Many flows, such as those of DNS, send no second packet that could take a shortcut.
            Outbound => nat64_has_session(&mut packet.tuple) > 0,
            // Most of what comes for a shared address may be the host's own, or masqueraded.
            Inbound => kernel.is_bound(&mut packet.tuple),
        };
        may_earn.then_some(())?;
        skb.traits(direction, packet.tuple.protocol)
    };
    read().map_or(0, |Traits { class, length }| transmute!([class, length]))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_has_session(tuple: *mut Tuple) -> i32 {
    global!(|kernel, tuple| Ok(state::session(kernel, tuple, Outbound).is_some().into()))
}

/// IPsec hands a decrypted packet to the same ingress hook again. It must not earn a shortcut for
/// packets that arrive in the clear.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_was_decrypted(context: *mut __sk_buff) -> u32 {
    let mut state = MaybeUninit::<bpf_xfrm_state>::uninit();
    let size = size_of::<bpf_xfrm_state>() as u32;
    // SAFETY: the context is this program's, and the buffer has the size that is given.
    let mut has_state =
        || unsafe { bpf_skb_get_xfrm_state(context, 0, state.as_mut_ptr(), size, 0) } == 0;
    (HAS_IPSEC.load() != 0 && has_state()).into()
}
