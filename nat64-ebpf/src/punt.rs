//! Passes packets to the daemon's queues.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_set_hash;
use aya_ebpf::programs::TcContext;
use nat64_common::reason::Reason;
use nat64_common::share::Shares;
use nat64_common::state::Memory;
use nat64_common::state::index::Key;
use nat64_common::wire::{Addr6, Bytes, Direction, Ipv4Header, Ipv6Header, number};
use nat64_common::{guard, icmp};

use crate::frame::Ethernet;
use crate::kernel::{Kernel, global, outcome};
use crate::skb::Skb;

/// Fails unless the daemon gets this packet.
#[inline(always)]
pub fn check(skb: &Skb) -> Result<(), Reason> {
    outcome(nat64_punt(skb.raw(), true.into())).map(drop)
}

/// The same for a packet that has passed its guards.
#[inline(always)]
pub fn check_share(skb: &Skb) -> Result<(), Reason> {
    outcome(nat64_punt(skb.raw(), false.into())).map(drop)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_punt(context: *mut __sk_buff, guards: u32) -> i32 {
    global!(|kernel| admit(&Skb::new(TcContext::new(context), kernel.policy), kernel, guards != 0)
        .map(|()| 0))
}

/// The daemon cannot tell where a packet came in, so the guards that depend on that run here.
#[inline(always)]
fn admit(skb: &Skb, kernel: &Kernel, guards: bool) -> Result<(), Reason> {
    let policy = kernel.policy;
    let role = skb.role(policy);
    let source = if skb.ethertype() == Ethernet::IPV6 {
        let ipv6: Ipv6Header = skb.read(0).ok_or(Reason::Truncated)?;
        let is_error =
            |kind| ipv6.next_header == number::ICMPV6 && icmp::is_error(kind, Direction::Outbound);
        // Errors come from routers too, and must match a binding in any case.
        if guards && !skb.read(Ipv6Header::LEN).is_some_and(is_error) {
            guard::client(policy, role, &ipv6.source)?;
        }
        ipv6.source.masked(&policy.subscriber_mask)
    } else {
        let ipv4: Ipv4Header = skb.read(0).ok_or(Reason::Truncated)?;
        if guards {
            guard::sender_to(policy, role, ipv4.source, ipv4.destination)?;
        }
        Addr6([0, 0, 0, ipv4.source.0])
    };
    let header = kernel.header();
    let slot = Shares::slot(Key::address(&source).hash(&header.secrets));
    // SAFETY: the context is this program's.
    unsafe { bpf_set_hash(skb.raw(), slot) };
    if header.shares.admit(slot, skb.packets()) { Ok(()) } else { Err(Reason::DaemonShare) }
}

/// The number by which the TUN device picks a queue: the slot that [`admit`] has left as the packet's
/// hash. One thread thus gets all of a source's fragments, and keeps its packets in order.
#[inline(always)]
pub fn queue(context: *mut __sk_buff) -> u32 {
    Skb::at(context, 0).hash()
}
