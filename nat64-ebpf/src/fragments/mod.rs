//! [A session's fragments](nat64_common::datagram) in the kernel programs. Once their addresses are
//! known, they are rewritten as stateless translation does it.

pub mod shortcut;
mod skb;
pub mod tun;
pub mod xdp;

use aya_ebpf::bindings::{BPF_EXIST, BPF_NOEXIST};
use nat64_common::datagram::{Datagram, Piece, Step};
use nat64_common::reason::Reason;
use nat64_common::state;
use nat64_common::stateless::{Flow, Packet};
use nat64_common::tuple::Tuple;
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use nat64_common::wire::{Be16, Head, Protocol, number};

use crate::kernel::{Kernel, global, outcome};
use crate::maps::{self, FRAGMENT_DRAFT, FRAGMENTED};

/// A datagram's entry as it will be if the fragment at hand is taken.
#[repr(C)]
pub struct Draft {
    key: Flow,
    datagram: Datagram,
    /// The start of a first fragment's data.
    head: Head,
    /// While TC splits a whole packet, this CPU's number plus 1, and otherwise 0. It is a part of the
    /// key, so that those pieces follow their own packet whoever else has its identification.
    splitter: u16,
    is_in_xdp: bool,
    /// Whether the map has an entry with this key.
    is_stored: bool,
}

/// This CPU's draft.
#[inline(always)]
fn draft() -> Option<&'static mut Draft> {
    // SAFETY: network programs on one CPU do not interrupt each other, and none keeps it across a
    // call that runs another.
    FRAGMENT_DRAFT.get_ptr_mut(0).map(|draft| unsafe { &mut *draft })
}

/// Whether a packet is TCP or UDP. An ICMPv6 checksum covers a length that no fragment tells.
#[inline(always)]
fn has_ports(packet: &Packet) -> bool {
    matches!(packet.flow.protocol, number::TCP | number::UDP)
}

/// Decides on a fragment, and changes nothing but the draft and its session's timer. Only one that
/// `is_plain` can begin a datagram in the kernel, and its head must be in the draft.
#[inline(always)]
fn decide(packet: &mut Packet, is_plain: bool, way: Direction) -> Step {
    let code = match way {
        Outbound => nat64_decide_outbound(packet, is_plain.into()),
        Inbound => nat64_decide_inbound(packet, is_plain.into()),
    };
    match outcome(code) {
        Ok(0) => Step::Reassemble,
        Ok(_) => Step::Translate,
        Err(reason) => Step::Drop(reason),
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_decide_outbound(packet: *mut Packet, is_plain: u32) -> i32 {
    global!(|kernel, packet| make_draft(kernel, packet, is_plain != 0, Outbound))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_decide_inbound(packet: *mut Packet, is_plain: u32) -> i32 {
    global!(|kernel, packet| make_draft(kernel, packet, is_plain != 0, Inbound))
}

#[inline(always)]
#[expect(clippy::needless_borrows_for_generic_args, reason = "a copy would take stack")]
fn make_draft(
    kernel: &Kernel,
    packet: &Packet,
    is_plain: bool,
    way: Direction,
) -> Result<u32, Reason> {
    let (draft, now) = (draft().ok_or(Reason::KernelRefused)?, maps::now());
    draft.key = packet.flow.of_datagram(packet.identification);
    draft.key.ports[1] = Be16(draft.splitter);
    // SAFETY: the entry is plain numbers, even while another CPU changes it.
    let stored = FRAGMENTED.get_ptr(&draft.key).map(|entry| unsafe { &*entry });
    draft.is_stored = stored.is_some();
    match stored.filter(|it| it.takes(Piece::of(packet), now)) {
        Some(stored) if draft.is_in_xdp && !stored.began_in_xdp => return Ok(0),
        Some(stored) => draft.datagram = *stored,
        None => {
            draft.datagram = Datagram::new(now, kernel.policy.fragment_timeout);
            draft.datagram.first.now = now;
            if is_plain && packet.offset() == 0 && resume(kernel, packet, draft, way).is_some() {
                draft.datagram.keep_in_kernel();
                draft.datagram.began_in_xdp = draft.is_in_xdp;
                let clashes =
                    |it: &&Datagram| draft.splitter == 0 && draft.datagram.clashes_with(it);
                if let Some(earlier) = stored.filter(clashes) {
                    draft.datagram = *earlier;
                    draft.datagram.discard();
                }
            }
        }
    }
    match draft.datagram.add(Piece::of(packet)) {
        Step::Reassemble => Ok(0),
        Step::Translate => Ok(1),
        Step::Drop(reason) => Err(reason),
    }
}

/// Completes the draft from a first fragment's running session.
#[inline(always)]
fn resume(kernel: &Kernel, packet: &Packet, draft: &mut Draft, way: Direction) -> Option<()> {
    let (first, Flow { ipv6, ipv4, protocol, .. }) = (&mut draft.datagram.first, &packet.flow);
    let protocol = if *protocol == number::TCP { Protocol::Tcp } else { Protocol::Udp };
    first.flags = packet.flags;
    match way {
        Outbound => {
            let (prefix, remote) = kernel.policy.prefixes.extract(&ipv6[1])?;
            first.prefix = prefix;
            first.tuple = Tuple::of_ipv6(ipv6[0], remote, protocol, &draft.head, true);
        }
        Inbound => first.tuple = Tuple::of_ipv4(ipv4[1], ipv4[0], protocol, &draft.head, false),
    }
    state::resume(kernel, kernel.policy, first, way).map(drop)
}

/// Stores the draft. Gives 0 if another CPU has begun the same datagram meanwhile.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_store_draft() -> u32 {
    let Some(Draft { key, datagram, is_stored, .. }) = draft().map(|it| &*it) else { return 0 };
    if !is_stored {
        return (datagram.is_complete()
            || FRAGMENTED.insert(key, datagram, BPF_NOEXIST.into()).is_ok())
        .into();
    }
    // These fail only if the entry has gone. A write in place might then hit another datagram's, since
    // the map reuses an element at once.
    let _ = match datagram.is_complete() {
        true => FRAGMENTED.remove(key),
        false => FRAGMENTED.insert(key, datagram, BPF_EXIST.into()),
    };
    1
}
