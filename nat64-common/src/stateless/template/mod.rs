//! The headers of a flow's last frame, as it arrived and as it left.
//!
//! The next frame of a TCP or UDP flow differs from the last in little more than its length and its
//! checksums. So XDP compares it with the one and copies the other, and need not look at the policy.
//! A template decides nothing: it repeats what was decided for a frame that was at least as long, in
//! the same [`Conditions`]. Each CPU has its own, so none is read while it is being written.

mod fragment;

use core::mem::offset_of;

use zerocopy::transmute;

use crate::shortcut::BytesMut;
use crate::state::Header;
use crate::time::Tick;
use crate::translate;
use crate::wire::Direction::{self, Inbound, Outbound};
use crate::wire::checksum::{self, Sum};
use crate::wire::{
    Be16, Bytes, FragmentHeader, Head, Ipv4Header, Ipv6Header, Protocol, Transport, number,
};

/// Where the IP header begins. Offsets here count from the start of a plain Ethernet frame.
const IP: usize = 14;
/// Where the source address begins, which fills a word together with the EtherType.
const SOURCE: usize = 6;

/// In the first word of an IPv6 header: all but the payload length.
const IPV6_FIXED: u64 = transmute!([!0_u16, !0, 0, !0]);
/// In the first two of an IPv4 header: all but the length, the identification and the checksum.
const IPV4_FIXED: [u64; 2] = transmute!([!0_u16, 0, 0, !0, !0, 0, !0, !0]);

/// The kinds of TCP and UDP packet that have templates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Shape {
    Whole,
    Fragment,
}

impl Shape {
    /// Whether a frame that arrives in `way` has this shape.
    #[inline(always)]
    pub fn fits(self, frame: &impl Bytes, way: Direction) -> bool {
        let is_fragment = self == Self::Fragment;
        let protocol = has_head(frame, way).and_then(|()| match way {
            Outbound => match frame.read::<Ipv6Header>(IP)?.next_header {
                protocol if !is_fragment => Some(protocol),
                number::FRAGMENT => frame.read(IP + Ipv6Header::LEN),
                _ => None,
            },
            Inbound => {
                let header: Ipv4Header = frame.read(IP)?;
                (header.is_fragment() == is_fragment).then_some(header.protocol)
            }
        });
        matches!(protocol, Some(number::TCP | number::UDP))
    }

    /// The length of the IP headers in the family that arrives in `way`.
    #[inline(always)]
    pub fn header_length(self, way: Direction) -> usize {
        let has_fragment_header = self == Self::Fragment && way == Outbound;
        way.header_length() + if has_fragment_header { FragmentHeader::LEN } else { 0 }
    }
}

/// A summary of all that decides a frame's fate, besides the frame itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Conditions {
    changes_and_tick: u64,
    no_fib: u64,
}

impl Conditions {
    /// Those of this moment. Take them before deciding, so that any later change voids the template.
    #[inline(always)]
    pub fn now(header: &Header, now: Tick) -> Self {
        let changes = header.routes.epoch.get().wrapping_add(header.gate.revisions.get());
        let changes_and_tick = u64::from(changes) << 32 | u64::from(now.0);
        Self { changes_and_tick, no_fib: header.gate.no_fib.get() }
    }
}

/// A frame's destination address, in the pieces in which it is aligned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
struct Destination(u16, u32);

impl Destination {
    #[inline(always)]
    fn read(frame: &impl Bytes) -> Option<Self> {
        Some(Self(frame.read(0)?, frame.read(2)?))
    }
}

/// What one direction of a flow looks like on both sides. All zeros match no frame.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
pub struct Template {
    conditions: Conditions,
    ipv6: [u64; 5],
    /// The header and the ports.
    ipv4: [u64; 3],
    arrives_for: Destination,
    leaves_for: Destination,
    leaves_from: u64,
    /// The interface on which the flow arrives; 0 while the template is incomplete.
    ifindex: u32,
    /// The slot of the link by which it leaves.
    pub slot: u32,
    /// The sum of the addresses as they arrive.
    addresses: Be16,
    /// What translation adds to the sum of the pseudo-header.
    difference: Be16,
    /// The sum of the fields that are the same in each IPv4 header that is made.
    ipv4_sum: Be16,
    /// The length of the payload in IPv6. A longer one may not fit the next link.
    longest: u16,
    is_tcp: bool,
    is_fragment: bool,
}

impl Template {
    /// The number of a frame's template, modulo any power of two up to 65,536. Its parity is the direction.
    ///
    /// It needs no secret, as a flow that loses its template to another is only as slow as with none.
    #[inline(always)]
    pub fn place(frame: &(impl Bytes + ?Sized), way: Direction, shape: Shape) -> Option<u32> {
        const FACTORS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xc2b2_ae3d_27d4_eb4f];
        let ports: u32 = match shape {
            Shape::Whole => frame.read(IP + way.header_length())?,
            Shape::Fragment => 0,
        };
        let [source, destination] = match way {
            Outbound => {
                // The bytes that differ most must be the low ones, since a product carries only upwards.
                let [a, b, c, d]: [u64; 4] = frame.read(IP + Ipv6Header::SOURCE)?;
                [a ^ b, c ^ d].map(u64::from_be)
            }
            Inbound => frame.read::<[u32; 2]>(IP + offset_of!(Ipv4Header, source))?.map(u64::from),
        };
        let sum =
            source.wrapping_mul(FACTORS[0]).wrapping_add(destination.wrapping_mul(FACTORS[1]));
        let sum = sum.wrapping_add(ports.into());
        Some(((sum ^ sum >> 32).wrapping_mul(FACTORS[0]) >> 48) as u32 & !1 | way as u32)
    }

    /// Begins anew with a frame that has a [`Shape`], and is about to be translated.
    #[inline(always)]
    pub fn note_arrival(&mut self, frame: &impl Bytes, way: Direction) -> Option<()> {
        (self.ifindex, self.arrives_for) = (0, Destination::read(frame)?);
        self.addresses = self.note_ip(frame, way)?.fold();
        Some(())
    }

    /// Completes it with that frame once it is translated. It has arrived on `ifindex`, and leaves by the
    /// link in `slot`.
    #[inline(always)]
    pub fn note_departure(
        &mut self,
        frame: &impl Bytes,
        way: Direction,
        (ifindex, slot): (u32, u32),
        conditions: Conditions,
    ) -> Option<()> {
        (self.leaves_for, self.leaves_from) = (Destination::read(frame)?, frame.read(SOURCE)?);
        self.difference = (self.note_ip(frame, way.reverse())? - self.addresses.into()).fold();
        (self.conditions, self.slot, self.ifindex) = (conditions, slot, ifindex);
        Some(())
    }

    /// Notes the IP header of the family that arrives in `way`, and gives the sum of its addresses.
    #[inline(always)]
    fn note_ip(&mut self, frame: &impl Bytes, way: Direction) -> Option<Sum> {
        if way == Outbound {
            let header: Ipv6Header = frame.read(IP)?;
            (self.ipv6, self.longest) = (frame.read(IP)?, header.payload_length.get());
            self.is_fragment = header.next_header == number::FRAGMENT;
            return Some(header.address_sum());
        }
        let (header, zero): (Ipv4Header, _) = (frame.read(IP)?, Be16(0));
        let (total_length, identification, fragment, checksum) = (zero, zero, zero, zero);
        let fixed = Ipv4Header { total_length, identification, fragment, checksum, ..header };
        (self.ipv4, self.ipv4_sum) = (frame.read(IP)?, fixed.sum().fold());
        self.is_tcp = header.protocol == number::TCP;
        Some(header.address_sum())
    }

    /// The length of the IP payload, if this is the template for a whole packet that has arrived on `ifindex`.
    /// Whether the frame is as long as its header says is left open.
    #[inline(always)]
    pub fn admit(
        &self,
        frame: &impl Bytes,
        way: Direction,
        ifindex: u32,
        conditions: Conditions,
    ) -> Option<u16> {
        has_head(frame, way)?;
        self.is_current(frame, ifindex, conditions).then_some(())?;
        let length = match way {
            Outbound => self.admit_ipv6(frame)?,
            Inbound => self.admit_ipv4(frame)?,
        };
        // Once for each protocol, since the verifier wants constant offsets.
        let is_sound = match self.is_tcp {
            _ if length > self.longest => false,
            true => self.is_sound(frame, way, number::TCP, length),
            false => self.is_sound(frame, way, number::UDP, length),
        };
        is_sound.then_some(length)
    }

    /// Whether it was made in these conditions, of a frame that arrived like this one.
    #[inline(always)]
    fn is_current(&self, frame: &impl Bytes, ifindex: u32, conditions: Conditions) -> bool {
        self.conditions == conditions
            && self.ifindex == ifindex
            && Destination::read(frame) == Some(self.arrives_for)
    }

    #[inline(always)]
    fn admit_ipv6(&self, frame: &impl Bytes) -> Option<u16> {
        let [_, ports]: [u32; 2] = transmute!(self.ipv4[2]);
        let is_alike =
            frame.read::<u32>(IP + Ipv6Header::LEN)? == ports && self.has_ipv6_header(frame)?;
        let length: Be16 = frame.read(IP + offset_of!(Ipv6Header, payload_length))?;
        is_alike.then(|| length.get())
    }

    #[inline(always)]
    fn has_ipv6_header(&self, frame: &impl Bytes) -> Option<bool> {
        let word = |number: usize| frame.read::<u64>(IP + 8 * number);
        Some(
            (word(0)? ^ self.ipv6[0]) & IPV6_FIXED == 0
                && (1..5).all(|number| word(number) == Some(self.ipv6[number])),
        )
    }

    /// The bits in which a word of the frame's IPv4 header is not the template's.
    #[inline(always)]
    fn ipv4_difference(&self, frame: &impl Bytes, word: usize) -> Option<u64> {
        Some(frame.read::<u64>(IP + 8 * word)? ^ self.ipv4[word])
    }

    #[inline(always)]
    fn admit_ipv4(&self, frame: &impl Bytes) -> Option<u16> {
        let is_alike = self.ipv4_difference(frame, 2)? == 0
            && self.ipv4_difference(frame, 1)? & IPV4_FIXED[1] == 0
            && self.ipv4_difference(frame, 0)? & IPV4_FIXED[0] == 0
            && Sum::of_words::<5>(frame.read(IP)?).is_valid();
        let length: Be16 = frame.read(IP + offset_of!(Ipv4Header, total_length))?;
        // One that is less than the header's wraps round to more than any payload.
        is_alike.then(|| length.get().wrapping_sub(Ipv4Header::LEN as u16))
    }

    /// Whether the transport header is well-formed, and has a finished checksum.
    #[inline(always)]
    fn is_sound(&self, frame: &impl Bytes, way: Direction, number: u8, length: u16) -> bool {
        let addresses = self.addresses.into();
        let transport = Transport::read(frame, IP + way.header_length(), length, number, way);
        matches!(transport, Ok(Some(it)) if !it.lacks_checksum() && !it.may_be_unfinished(addresses, length))
    }

    /// Translates a frame that it has admitted with this `length`, and whose start has been moved to
    /// suit the other family. The `identification` is for an IPv4 header.
    #[inline(always)]
    pub fn apply(
        &self,
        frame: &mut (impl Bytes + BytesMut),
        way: Direction,
        length: u16,
        identification: Be16,
    ) -> Option<()> {
        has_head(frame, way.reverse())?;
        self.adjust_checksum(frame, IP + way.reverse().header_length())?;
        match way {
            Inbound => self.put_ipv6(frame, length)?,
            Outbound => {
                self.put_ipv4(frame, length, identification, translate::ipv4_flags(length.into()))?
            }
        }
        self.put_ethernet(frame)
    }

    #[inline(always)]
    fn put_ipv6(&self, frame: &mut impl BytesMut, length: u16) -> Option<()> {
        frame.put(IP, self.ipv6)?;
        frame.put(IP + offset_of!(Ipv6Header, payload_length), Be16::new(length))
    }

    #[inline(always)]
    fn put_ipv4(
        &self,
        frame: &mut impl BytesMut,
        length: u16,
        identification: Be16,
        fragment: Be16,
    ) -> Option<()> {
        let total_length = Be16::new(length.wrapping_add(Ipv4Header::LEN as u16));
        let sum = Sum::from(self.ipv4_sum) + total_length.into() + identification.into();
        let [destination, _]: [u32; 2] = transmute!(self.ipv4[2]);
        frame.put(IP + offset_of!(Ipv4Header, destination), destination)?;
        frame.put(IP, [self.ipv4[0], self.ipv4[1]])?;
        frame.put(IP + offset_of!(Ipv4Header, total_length), total_length)?;
        frame.put(IP + offset_of!(Ipv4Header, identification), identification)?;
        frame.put(IP + offset_of!(Ipv4Header, fragment), fragment)?;
        frame.put(IP + offset_of!(Ipv4Header, checksum), (sum + fragment.into()).checksum())
    }

    #[inline(always)]
    fn put_ethernet(&self, frame: &mut impl BytesMut) -> Option<()> {
        frame.put(SOURCE, self.leaves_from)?;
        frame.put(2, self.leaves_for.1)?;
        frame.put(0, self.leaves_for.0)
    }

    /// Adjusts that of the transport header which begins `at`.
    #[inline(always)]
    fn adjust_checksum(&self, frame: &mut (impl Bytes + BytesMut), at: usize) -> Option<()> {
        // Once for each protocol, since the verifier wants constant offsets.
        match self.is_tcp {
            true => self.adjust_as(frame, at, Protocol::Tcp),
            false => self.adjust_as(frame, at, Protocol::Udp),
        }
    }

    #[inline(always)]
    fn adjust_as(
        &self,
        frame: &mut (impl Bytes + BytesMut),
        at: usize,
        protocol: Protocol,
    ) -> Option<()> {
        let field = at + protocol.checksum_offset();
        let new = Sum::from(self.difference).adjust(frame.read(field)?);
        frame.put(field, if protocol == Protocol::Udp { checksum::for_udp(new) } else { new })
    }
}

/// Whether the IP header of the family that arrives in `way` is followed by a [`Head`]. With this
/// tested first, the compiler leaves out the tests of each field's bounds.
#[inline(always)]
fn has_head(frame: &impl Bytes, way: Direction) -> Option<()> {
    frame.read::<Head>(IP + way.header_length()).map(drop)
}
