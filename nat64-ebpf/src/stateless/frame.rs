//! Reads and rewrites an XDP frame.

use nat64_common::counters::Tier;
use nat64_common::per_cpu::PerCpu;
use nat64_common::policy::Policy;
use nat64_common::reason::{Detour, Reason};
use nat64_common::stateless::Packet;
use nat64_common::trace::Verdict;
use nat64_common::translate;
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use nat64_common::wire::{
    Be16, Bytes, FragmentHeader, GROWTH, Head, Ipv4Header, Ipv6Header, Protocol,
};

use crate::frame::Frame;
use crate::kernel::Kernel;
use crate::rewrite::frame::Departure;

/// Fills in `packet`, and its addresses even if XDP cannot translate the frame as it is.
#[inline(always)]
pub fn read(
    frame: &Frame,
    policy: &Policy,
    packet: &mut Packet,
    way: Direction,
) -> Result<(), Detour> {
    match packet.read(frame, frame.available(), way) {
        Err(Reason::Truncated) => Err(Detour::Size),
        Err(_) | Ok(false) => Err(Detour::NotPlain),
        _ if translate::forwarded_hop_limit(packet.hop_limit).is_none() => Err(Detour::LastHop),
        // A redirect would forget that the checksum is still to be finished.
        _ if packet.may_be_unfinished => Err(Detour::Offload),
        _ if way == Inbound && packet.needs_fragmenting(packet.length.into(), policy) => {
            Err(Detour::Size)
        }
        Ok(true) => Ok(()),
    }
}

/// Rewrites and counts a frame whose redirect is set up.
#[inline(always)]
pub fn rewrite(
    frame: Frame,
    kernel: &Kernel,
    cpu: &mut PerCpu,
    packet: &Packet,
    departure: impl Departure,
    way: Direction,
) -> Verdict {
    let encapsulation = departure.encapsulation();
    let frame = match way {
        Outbound => {
            to_ipv4(frame, kernel.policy, packet, cpu.pulse.identification(), encapsulation)
        }
        Inbound => to_ipv6(frame, kernel.policy, packet, encapsulation),
    };
    let length = packet.packet_length(way.reverse());
    if frame.and_then(|frame| departure.address(&frame, kernel, way, length)).is_none() {
        return Verdict::Dropped(Reason::KernelRefused);
    }
    cpu.counters.translated(Tier::Xdp, way, 1, packet.packet_length(way));
    Verdict::Translated
}

#[inline(always)]
fn to_ipv4(
    frame: Frame,
    policy: &Policy,
    packet: &Packet,
    identification: Be16,
    encapsulation: Option<usize>,
) -> Option<Frame> {
    let from = policy.classed_ipv6(frame.read(0)?);
    let ipv4 =
        packet.ipv4_header(&from, packet.hop_limit - 1, (identification, packet.ipv4_flags()));
    // Once for each length of the headers, since the verifier wants constant offsets.
    if packet.flow.is_fragment() {
        frame.write(GROWTH + FragmentHeader::LEN, ipv4).ok()?;
        edit_transport::<{ Ipv6Header::LEN + FragmentHeader::LEN }>(&frame, packet, Outbound)?;
    } else {
        frame.write(GROWTH, ipv4).ok()?;
        edit_transport::<{ Ipv6Header::LEN }>(&frame, packet, Outbound)?;
    }
    frame.resize(packet.packet_length(Outbound), -growth(packet), encapsulation).ok()
}

#[inline(always)]
fn to_ipv6(
    frame: Frame,
    policy: &Policy,
    packet: &Packet,
    encapsulation: Option<usize>,
) -> Option<Frame> {
    edit_transport::<{ Ipv4Header::LEN }>(&frame, packet, Inbound)?;
    let (ipv6, fragment) =
        packet.ipv6_headers(&policy.classed_ipv4(frame.read(0)?), packet.hop_limit - 1);
    let frame = frame.resize(packet.packet_length(Inbound), growth(packet), encapsulation).ok()?;
    frame.write(0, ipv6).ok()?;
    if packet.flow.is_fragment() {
        frame.write(Ipv6Header::LEN, fragment).ok()?;
    }
    Some(frame)
}

#[inline(always)]
fn growth(packet: &Packet) -> i32 {
    (packet.header_length(Outbound) - Ipv4Header::LEN) as i32
}

#[inline(always)]
fn edit_transport<const AT: usize>(frame: &Frame, packet: &Packet, way: Direction) -> Option<()> {
    // Once for each protocol, since the verifier wants constant offsets.
    macro_rules! edit_as {
        ($layout:expr) => {{
            let (head, field): (Head, _) = (frame.read(AT)?, AT + $layout.checksum_offset());
            let edit = packet.edit($layout, head, way);
            if $layout == Protocol::Icmp {
                frame.write(AT, edit.head.0[0]).ok()?;
            }
            frame.write(field, edit.checksum(frame.read(field)?)).ok()
        }};
    }
    match packet.checksum() {
        Some(Protocol::Tcp) => edit_as!(Protocol::Tcp),
        Some(Protocol::Udp) => edit_as!(Protocol::Udp),
        Some(Protocol::Icmp) => edit_as!(Protocol::Icmp),
        None => Some(()),
    }
}
