//! Brings packets to the TUN device where no route can: those for the host's own address, which
//! the kernel would keep, and hairpinned ones, which are on their way out of that very device.

use aya_ebpf::bindings::{__sk_buff, BPF_ANY, TC_ACT_UNSPEC};
use aya_ebpf::programs::TcContext;
use nat64_common::policy::{Block, Policy, Role};
use nat64_common::shortcut::Duties;
use nat64_common::steer;
use nat64_common::wire::{Bytes, Ipv4Header};

use crate::frame::Ethernet;
use crate::kernel::Kernel;
use crate::maps::{self, DATAGRAMS};
use crate::skb::{Side, Skb};
use crate::{arp, stand_in, tc_index};

/// For how long a first fragment speaks for the others: about a second.
const DATAGRAM_TICKS: u32 = 4;

/// Gives the action. Other filters on the interface go on with what is not ours.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_steer_packet(context: *mut __sk_buff) -> i32 {
    steer(TcContext::new(context)).unwrap_or(TC_ACT_UNSPEC)
}

#[inline(always)]
fn steer(context: TcContext) -> Option<i32> {
    let kernel = Kernel::get()?;
    let policy = kernel.policy;
    let skb = Skb::new(context, policy);
    let link = policy.links.find(skb.ifindex())?;
    if skb.is_on_vlan() {
        return None;
    }
    let is_in_vrf = || link.ifindex != policy.tun && maps::duties(link.ifindex).has(Duties::IN_VRF);
    if link.role == Role::VRF || is_in_vrf() {
        let trusted = if skb.ethertype() == Ethernet::IPV6 { Role::INSIDE } else { Role::VRF };
        // A frame for another address is on its way to a device that is stacked on this one.
        let flag = if link.role.is(trusted) && skb.is_for_host() { tc_index::TRUSTED } else { 0 };
        skb.set_tc_index(skb.tc_index() & !tc_index::TRUSTED | flag);
    }
    if skb.ethertype() == Ethernet::ARP && link.role.is(Role::OUTSIDE) {
        return arp::answer(skb, link, |target, _| {
            policy.pool.block(target).is_some_and(Block::answers_arp)
        });
    }
    if skb.ethertype() != Ethernet::IPV4 || !skb.is_for_host() {
        return None;
    }
    let ipv4: Ipv4Header = skb.read(0)?;
    let ours = match policy.pool.block(ipv4.destination)?.is_shared() {
        true => is_ours(&skb, &kernel, &ipv4),
        false => link.ifindex == policy.tun,
    };
    // With a TTL of 1, routing would answer with an error that quotes the stand-in.
    if !ours || (ipv4.ttl > 1 && passes_filters(&skb)) {
        return None;
    }
    to_tun(&skb, policy, &ipv4)
}

/// Gives the action that sends the packet with this header to the TUN device.
#[inline(always)]
pub fn to_tun(skb: &Skb, policy: &Policy, ipv4: &Ipv4Header) -> Option<i32> {
    // Everything in the TUN device has had its hop counted.
    skb.write(0, &ipv4.with_ttl(ipv4.ttl.saturating_sub(1)), 0)?;
    Some(skb.redirect(policy.tun, Side::Egress))
}

/// Gives the packet a stand-in address if the interface has other filters, and tells whether it did.
#[inline(always)]
fn passes_filters(skb: &Skb) -> bool {
    maps::duties(skb.ifindex()).has(Duties::FILTERED) && stand_in::put(skb)
}

/// Whether a packet for the host's address is for a binding.
///
/// Only a first fragment has ports. One that comes before its first goes to both the host and the
/// daemon, and whichever never gets the first fragment lets it time out in silence.
#[inline(always)]
fn is_ours(skb: &Skb, kernel: &Kernel, ipv4: &Ipv4Header) -> bool {
    let now = maps::now();
    let datagram = [
        ipv4.source.0,
        ipv4.destination.0,
        u32::from(ipv4.identification.0) << 8 | u32::from(ipv4.protocol),
    ];
    if ipv4.fragment_offset() == 0 {
        let ours = steer::is_ours(kernel, ipv4, skb, now);
        if ipv4.more_fragments() {
            // Without the entry the other fragments are copied, which is slower but as right.
            let _ = DATAGRAMS.insert(datagram, [now.0, ours.into()], BPF_ANY.into());
        }
        return ours;
    }
    // SAFETY: the value is copied at once, and is plain numbers even if it is being replaced.
    match DATAGRAMS.get_ptr(datagram).map(|entry| unsafe { *entry }) {
        Some([seen, ours]) if now.0.wrapping_sub(seen) <= DATAGRAM_TICKS => ours != 0,
        _ => {
            // A copy that cannot be made is like a fragment lost on the way.
            if passes_filters(skb) {
                let _ = skb.context.clone_redirect(skb.ifindex(), Side::Ingress as u64);
                stand_in::remove(skb);
            } else {
                let _ = skb.context.clone_redirect(kernel.policy.tun, Side::Egress as u64);
            }
            false
        }
    }
}
