//! At TC ingress. On a host with no policy, which treats them like any packet, a session's
//! fragments earn and take its shortcut.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_UNSPEC};
use nat64_common::datagram::Step;
use nat64_common::guard;
use nat64_common::policy::Role;
use nat64_common::reason::Reason;
use nat64_common::shortcut::{LinkCrossing, Traits};
use nat64_common::state::{self, Memory};
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use nat64_common::wire::{Bytes, FragmentHeader, Ipv4Header, Ipv6Header, number};

use super::skb::{kind, nat64_address_fragment, nat64_read_fragment};
use super::{decide, draft, nat64_store_draft};
use crate::kernel::Kernel;
use crate::rewrite::skb::Onward;
use crate::skb::Skb;
use crate::stateless::{self, scratch};
use crate::{ingress, maps, shortcut, trace};

/// The traits of a fragment, if it may earn a shortcut.
#[inline(always)]
pub fn traits_if_first(skb: &Skb, kernel: &Kernel, way: Direction) -> Option<Traits> {
    let is_first = match way {
        Outbound => {
            skb.read::<Ipv6Header>(0).filter(|it| it.next_header == number::FRAGMENT)?;
            skb.read::<FragmentHeader>(Ipv6Header::LEN)?.offset() == 0
        }
        Inbound => {
            skb.read::<Ipv4Header>(0).filter(Ipv4Header::is_fragment)?.fragment_offset() == 0
        }
    };
    (is_first && is_allowed(kernel)).then_some(())?;
    Some(Traits::read(skb, way)?.of_fragment(way))
}

/// Gives the action for a fragment that takes a shortcut, and otherwise `TC_ACT_UNSPEC` with the
/// packet as it was.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_fragment_shortcut(context: *mut __sk_buff) -> i32 {
    take(context).unwrap_or(TC_ACT_UNSPEC)
}

#[inline(always)]
fn take(context: *mut __sk_buff) -> Option<i32> {
    let kernel = &Kernel::get()?;
    let link = kernel.policy.links.find(Skb::at(context, 0).ifindex());
    let link = link.filter(|link| !link.role.is(Role::HOST))?;
    let (skb, start) = (&Skb::at(context, link.header_length.into()), link.header_length.into());
    let way = skb.direction()?;
    let is_fragment = match way {
        Outbound => skb.read::<Ipv6Header>(0)?.next_header == number::FRAGMENT,
        Inbound => skb.read::<Ipv4Header>(0)?.is_fragment(),
    };
    (is_fragment && is_allowed(kernel)).then_some(())?;
    // Deciding restarts the session's timer, which a packet from the wrong side must not do.
    (way == Inbound || guard::interface(link.role).is_ok()).then_some(())?;
    let (packet, draft) = (scratch()?, draft()?);
    (draft.is_in_xdp, draft.splitter) = (false, 0);
    (nat64_read_fragment(context, start) == kind::PLAIN && packet.flow.direction() == way)
        .then_some(())?;
    (decide(packet, true, way) == Step::Translate).then_some(())?;

    let (first, traits) = (&mut draft.datagram.first, Traits::read(skb, way)?);
    first.now = maps::now();
    let session = state::session(kernel, &first.tuple, Inbound)?;
    let path = shortcut::path(kernel, session, first, way, traits.of_fragment(way))?;
    if path.link_in != (LinkCrossing { ifindex: skb.ifindex(), macs: skb.macs()? }) {
        return None;
    }
    ingress::trim(skb, way, traits)?;
    (nat64_store_draft() != 0).then_some(())?;

    trace::skb(kernel, skb, None);
    let translated = match nat64_address_fragment(context, start) {
        0 => Err(Reason::KernelRefused),
        _ => stateless::skb::rewrite(skb, packet, Onward::Shortcut, 1),
    };
    Some(ingress::send(kernel, skb, path, way, translated))
}

#[inline(always)]
fn is_allowed(kernel: &Kernel) -> bool {
    let header = kernel.header();
    header.gate.allows_fragments(header.routes.is_watched(maps::now()))
}
