//! Answers a DNS query with a [`Memo`] of the daemon's. At the first doubt, the daemon gets it.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use nat64_common::guard;
use nat64_common::memo::{self, Answer, Memo, Question};
use nat64_common::policy::Role;
use nat64_common::reason::Reason;
use nat64_common::state::Memory;
use nat64_common::wire::checksum::{self, Sum};
use nat64_common::wire::{Be16, Bytes, Direction, Ipv6Header, number};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::read::Arrival;
use crate::frame::{Ethernet, Frame};
use crate::kernel::Kernel;
use crate::maps::{self, EGRESS, MEMOS};

const HOP_LIMIT: u8 = 64;

/// A UDP header, and the ID of the message behind it.
#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct Start {
    source: Be16,
    destination: Be16,
    length: Be16,
    checksum: Be16,
    id: Be16,
}

impl Start {
    const LEN: usize = size_of::<Self>();
    /// Where the rest of the message lies.
    const END: usize = Ipv6Header::LEN + Self::LEN;

    /// The sum of a datagram that goes on with bytes whose sum is `rest`.
    #[inline(always)]
    fn sum(self, ipv6: &Ipv6Header, rest: Sum) -> Sum {
        let ports = Sum::from(self.source) + self.destination.into();
        let header = ports + self.length.into() + self.checksum.into() + self.id.into();
        Sum::pseudo_header(ipv6.address_sum(), self.length.get(), number::UDP) + header + rest
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_repeat_answer(context: *mut xdp_md) -> u32 {
    let action = maps::per_cpu(|cpu| {
        if find(context, &mut cpu.repeated).is_none() {
            return XDP_PASS;
        }
        let action = send(context, &cpu.repeated).unwrap_or(XDP_DROP);
        match action {
            XDP_REDIRECT => cpu.counters.repeated(cpu.repeated.outcome),
            XDP_DROP => cpu.counters.dropped(Reason::KernelRefused, 1),
            _ => {}
        }
        action
    });
    action.unwrap_or(XDP_PASS)
}

/// A quick test, which spares nearly all other traffic the rest.
#[inline(always)]
pub fn may_be_query(context: *mut xdp_md) -> bool {
    let frame = Frame::new(XdpContext::new(context));
    frame.read(Ipv6Header::LEN + 2) == Some(Be16::new(memo::PORT))
}

#[inline(always)]
fn find(context: *mut xdp_md, answer: &mut Answer) -> Option<()> {
    let (kernel, frame) = (Kernel::get()?, Frame::new(XdpContext::new(context)));
    let Arrival { slot, role, direction } = Arrival::of(&frame, kernel.policy)?;
    let header = kernel.header();
    let is_allowed = header.gate.allows_answers(slot, header.routes.is_watched(maps::now()));
    if direction != Direction::Outbound || !role.is(Role::INSIDE) || !is_allowed {
        return None;
    }
    guard::client(kernel.policy, role, &frame.read(Ipv6Header::SOURCE)?).ok()?;
    let mut question = Question::new_zeroed();
    read_question(&frame, &mut question)?;
    let [first, second] = Memo::places(question.hash(&kernel.header().secrets));
    let is_in_first = MEMOS.get(first)?.is_for(&question);
    let memo = MEMOS.get(if is_in_first { first } else { second })?;
    let holds = memo.read(&question, answer)
        && answer.term.runs(maps::coarse_nanoseconds(), kernel.header().dns64.get());
    holds.then_some(())
}

#[inline(always)]
fn read_question(frame: &Frame, question: &mut Question) -> Option<()> {
    let length =
        usize::from(frame.read::<Start>(Ipv6Header::LEN)?.length.get()).checked_sub(Start::LEN)?;
    frame.load(Start::END, &mut question.bytes, length)?;
    let (ipv6, start): (Ipv6Header, Start) = (frame.read(0)?, frame.read(Ipv6Header::LEN)?);
    (question.length, question.server) = (length as u8, ipv6.destination);
    question.ifindex = frame.ingress_ifindex();
    // A checksum that is left to offload counts as wrong.
    let is_sound = ipv6.next_header == number::UDP
        && ipv6.payload_length == start.length
        && ipv6.check(frame.available()).is_ok()
        && start.destination.get() == memo::PORT
        && start.source.0 != 0
        && start.checksum.0 != 0
        && start.sum(&ipv6, question.sum()).is_valid();
    (is_sound && !frame.is_scattered()).then_some(())
}

/// Turns the frame round. Gives the action, or nothing if the frame is spoilt.
#[inline(always)]
fn send(context: *mut xdp_md, answer: &Answer) -> Option<u32> {
    let (frame, length) = (Frame::new(XdpContext::new(context)), usize::from(answer.length));
    let slot = Kernel::get()?.policy.links.slot(frame.ingress_ifindex());
    if slot.is_none_or(|slot| EGRESS.redirect(slot, 0).is_err()) {
        return Some(XDP_PASS);
    }
    let Ok(frame) = frame.resize(Start::END + length, 0, None) else { return Some(XDP_PASS) };
    let Ethernet { destination, source, ethertype } = frame.ethernet()?;
    frame.set_ethernet(Ethernet { destination: source, source: destination, ethertype }).ok()?;
    let (asked, query): (Ipv6Header, Start) = (frame.read(0)?, frame.read(Ipv6Header::LEN)?);
    let ipv6 = Ipv6Header {
        first_word: Ipv6Header::first_word(0),
        payload_length: Be16::new((Start::LEN + length) as u16),
        next_header: number::UDP,
        hop_limit: HOP_LIMIT,
        source: asked.destination,
        destination: asked.source,
    };
    let mut start = Start {
        source: query.destination,
        destination: query.source,
        length: ipv6.payload_length,
        checksum: Be16(0),
        id: query.id,
    };
    start.checksum = checksum::for_udp(start.sum(&ipv6, answer.sum.into()).checksum());
    frame.write(0, ipv6).and(frame.write(Ipv6Header::LEN, start)).ok()?;
    frame.store(Start::END, &answer.bytes, length)?;
    Some(XDP_REDIRECT)
}
