//! In the TC tier, which also splits an IPv4 packet that may be fragmented and would be too long as
//! an IPv6 one (RFC 7915 section 4.1).

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_get_smp_processor_id;
use nat64_common::datagram::Step;
use nat64_common::reason::Reason;
use nat64_common::state;
use nat64_common::trace::Verdict;
use nat64_common::wire::Direction::Inbound;

use super::skb::{kind, nat64_address_fragment, nat64_read_fragment};
use super::{decide, draft, nat64_store_draft};
use crate::kernel::{Kernel, global, outcome};
use crate::rewrite::skb::Onward;
use crate::skb::Skb;
use crate::stateless::{self, scratch, split};
use crate::tc_index::{self, PIECE};
use crate::transit;

/// The verdict on a packet that is not plain or too long, unless the daemon is to have it.
#[inline(always)]
pub fn run(skb: &Skb) -> Option<Verdict> {
    Verdict::from_code(nat64_tc_fragment(skb.raw()))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_tc_fragment(context: *mut __sk_buff) -> u32 {
    match handle(&Skb::at(context, 0)) {
        Ok(true) => Verdict::Translated.code(),
        Ok(false) => u32::MAX,
        Err(reason) => Verdict::Dropped(reason).code(),
    }
}

/// Tells whether it has translated the packet.
#[inline(always)]
fn handle(skb: &Skb) -> Result<bool, Reason> {
    let (packet, is_copy) = (scratch().ok_or(Reason::KernelRefused)?, tc_index::has(skb, PIECE));
    let mut kind = nat64_read_fragment(skb.raw(), 0);
    let way = packet.flow.direction();
    if !is_copy {
        let draft = draft().ok_or(Reason::KernelRefused)?;
        // SAFETY: the helper has no preconditions.
        let cpu = unsafe { bpf_get_smp_processor_id() } as u16;
        draft.splitter = if packet.flow.is_fragment() { 0 } else { cpu.wrapping_add(1) };
        draft.is_in_xdp = false;
    }
    if kind == kind::TOO_LONG {
        match if is_copy { Step::Translate } else { decide(packet, true, way) } {
            Step::Translate if split::run(skb)? => kind = nat64_read_fragment(skb.raw(), 0),
            Step::Translate => kind = kind::ODD,
            Step::Reassemble => {}
            Step::Drop(reason) => {
                nat64_store_draft();
                return Err(reason);
            }
        }
    }
    if kind == kind::OTHER || !packet.flow.is_fragment() {
        return Ok(false);
    }
    let mut step = decide(packet, kind == kind::PLAIN, way);
    if step == Step::Translate && kind != kind::PLAIN {
        return Ok(false);
    }
    if nat64_store_draft() == 0 {
        step = decide(packet, kind == kind::PLAIN, way);
        nat64_store_draft();
    }
    match step {
        Step::Translate if kind == kind::PLAIN => {
            outcome(nat64_translate_fragment(skb.raw(), (!is_copy).into())).map(|_| true)
        }
        Step::Translate | Step::Reassemble => Ok(false),
        Step::Drop(reason) => Err(reason),
    }
}

/// Rewrites the fragment in the scratch, counts it as so many packets, and notes that in its transit
/// if it has one.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_translate_fragment(context: *mut __sk_buff, count: u32) -> i32 {
    global!(|kernel| {
        let skb = &Skb::at(context, 0);
        let arrive = || {
            let tuple = &draft().filter(|_| tc_index::transit(skb) != 0)?.datagram.first.tuple;
            transit::tun::arrive(skb, kernel, state::session(kernel, tuple, Inbound)?.0.get())
        };
        let claim = arrive();
        let packet = scratch().filter(|_| nat64_address_fragment(context, 0) != 0);
        let rewritten = packet
            .ok_or(Reason::KernelRefused)
            .and_then(|packet| stateless::skb::rewrite(skb, packet, Onward::Routing, count));
        if let Some(claim) = claim.filter(|_| rewritten.is_ok()) {
            transit::tun::depart(skb, claim);
        }
        rewritten.map(|()| 0)
    })
}
