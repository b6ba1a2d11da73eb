//! All that lies in front of the IP header on an Ethernet port: the MAC addresses, up to two VLAN
//! tags (IEEE 802.1Q), and a PPPoE session header (RFC 2516 section 6).

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::wire::{Be16, Bytes, Direction, Ipv6Header};

const IPV4: Be16 = Be16::new(0x0800);
const IPV6: Be16 = Be16::new(0x86dd);
const CUSTOMER_TAG: Be16 = Be16::new(0x8100);
const SERVICE_TAG: Be16 = Be16::new(0x88a8);
const PPPOE: Be16 = Be16::new(0x8864);
/// Version 1, type 1, and the code of session data.
const PPPOE_DATA: Be16 = Be16::new(0x1100);
/// PPP's numbers for IPv4 (RFC 1332) and IPv6 (RFC 5072).
const PPP_IPV4: Be16 = Be16::new(0x0021);
const PPP_IPV6: Be16 = Be16::new(0x0057);

const TAG_LEN: usize = 4;
const PPP_LEN: usize = 2;
const PPPOE_LEN: usize = 6 + PPP_LEN;

/// A frame that can be written to.
pub trait BytesMut {
    /// Writes `value` at `offset`, if there is room.
    fn put<T: IntoBytes + Immutable>(&mut self, offset: usize, value: T) -> Option<()>;
}

impl BytesMut for [u8] {
    fn put<T: IntoBytes + Immutable>(&mut self, offset: usize, value: T) -> Option<()> {
        value.write_to_prefix(self.get_mut(offset..)?).ok()
    }
}

/// Two fields in one word, which takes fewer instructions to copy and compare.
#[inline(always)]
fn join(first: Be16, second: Be16) -> u32 {
    u32::from(first.0) | u32::from(second.0) << 16
}

#[inline(always)]
fn split(word: u32) -> [Be16; 2] {
    [Be16(word as u16), Be16((word >> 16) as u16)]
}

/// A frame's destination and source addresses; zeros on a link that has none.
#[derive(Clone, Copy, Debug, Default, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Macs([u32; 3]);

impl Macs {
    /// Their length in a frame.
    pub const LEN: usize = 12;

    /// The first twelve bytes of a frame.
    #[inline(always)]
    pub fn new([a, b, c, d, e, f]: [Be16; 6]) -> Self {
        Self([join(a, b), join(c, d), join(e, f)])
    }

    /// The destination and the source.
    #[inline(always)]
    pub fn ends(self) -> [[Be16; 3]; 2] {
        let ([a, b], [c, d], [e, f]) = (split(self.0[0]), split(self.0[1]), split(self.0[2]));
        [[a, b, c], [d, e, f]]
    }

    /// Whether the source is `mac`.
    #[inline(always)]
    pub fn are_from(self, [x, y, z]: [Be16; 3]) -> bool {
        split(self.0[1])[1] == x && self.0[2] == join(y, z)
    }

    #[inline(always)]
    pub(super) fn difference(&self, other: &Self) -> u32 {
        (self.0[0] ^ other.0[0]) | (self.0[1] ^ other.0[1]) | (self.0[2] ^ other.0[2])
    }
}

impl PartialEq for Macs {
    /// Spelled out, because the derived one becomes a call to a loop over bytes in BPF.
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.difference(other) == 0
    }
}

/// The link-layer headers of a frame, without the fields that follow from its IP packet.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Framing {
    /// The addresses.
    pub macs: Macs,
    /// The outer tag first; 0 for none.
    tags: [u32; 2],
    /// The PPPoE header up to the session ID; 0 for none.
    pppoe: u32,
}

impl Framing {
    /// The most that [`Self::encapsulation`] can be.
    pub const MAX_ENCAPSULATION: usize = 2 * TAG_LEN + PPPOE_LEN;

    /// That of a plain Ethernet frame that begins with these bytes.
    #[inline(always)]
    pub fn plain(macs: [Be16; 6]) -> Self {
        Self { macs: Macs::new(macs), ..Self::default() }
    }

    /// Whether an EtherType begins a VLAN tag.
    #[inline(always)]
    pub fn is_tag(ethertype: Be16) -> bool {
        ethertype == CUSTOMER_TAG || ethertype == SERVICE_TAG
    }

    /// The framing of a frame that holds an IP packet, and the direction in which such a packet
    /// arrives to be translated.
    #[inline(always)]
    pub fn read(frame: &(impl Bytes + ?Sized)) -> Option<(Self, Direction)> {
        let mut framing = Self::plain(frame.read(0)?);
        let tag = |offset: usize| {
            let [kind, control]: [Be16; 2] = frame.read(offset)?;
            Self::is_tag(kind).then(|| join(kind, control))
        };
        // Each branch has a constant offset, which the verifier wants.
        let Some(outer) = tag(Macs::LEN) else { return framing.finish(frame, Macs::LEN) };
        framing.tags[0] = outer;
        let Some(inner) = tag(Macs::LEN + TAG_LEN) else {
            return framing.finish(frame, Macs::LEN + TAG_LEN);
        };
        framing.tags[1] = inner;
        framing.finish(frame, Macs::LEN + 2 * TAG_LEN)
    }

    /// Reads on from the EtherType at `offset`.
    #[inline(always)]
    fn finish(self, frame: &(impl Bytes + ?Sized), offset: usize) -> Option<(Self, Direction)> {
        match frame.read(offset)? {
            IPV6 => return Some((self, Direction::Outbound)),
            IPV4 => return Some((self, Direction::Inbound)),
            PPPOE => {}
            _ => return None,
        }
        let [kind, session, length, protocol, _, ipv4_length, ipv6_length]: [Be16; 7] =
            frame.read(offset + 2)?;
        let (direction, packet_length) = match protocol {
            PPP_IPV6 => (Direction::Outbound, Ipv6Header::LEN + usize::from(ipv6_length.get())),
            PPP_IPV4 => (Direction::Inbound, ipv4_length.get().into()),
            _ => return None,
        };
        let is_sound = kind == PPPOE_DATA && usize::from(length.get()) == PPP_LEN + packet_length;
        is_sound.then_some((Self { pppoe: join(kind, session), ..self }, direction))
    }

    /// The framing with one more tag on the outside, as a socket buffer keeps beside its bytes.
    #[inline(always)]
    pub fn under_tag(self, kind: Be16, control: Be16) -> Option<Self> {
        (self.tags[1] == 0).then(|| Self { tags: [join(kind, control), self.tags[0]], ..self })
    }

    /// How much longer it is than a plain Ethernet header.
    #[inline(always)]
    pub fn encapsulation(&self) -> usize {
        let length = |word: u32, length: usize| if word == 0 { 0 } else { length };
        length(self.tags[0], TAG_LEN)
            + length(self.tags[1], TAG_LEN)
            + length(self.pppoe, PPPOE_LEN)
    }

    /// Writes it in front of a packet of `length` bytes that has been translated in `direction`.
    #[inline(always)]
    pub fn write(
        &self,
        frame: &mut (impl BytesMut + ?Sized),
        direction: Direction,
        length: usize,
    ) -> Option<()> {
        frame.put(0, self.macs.ends())?;
        let [outer, inner] = self.tags;
        if outer == 0 {
            return self.write_end(frame, Macs::LEN, direction, length);
        }
        frame.put(Macs::LEN, split(outer))?;
        if inner == 0 {
            return self.write_end(frame, Macs::LEN + TAG_LEN, direction, length);
        }
        frame.put(Macs::LEN + TAG_LEN, split(inner))?;
        self.write_end(frame, Macs::LEN + 2 * TAG_LEN, direction, length)
    }

    #[inline(always)]
    fn write_end(
        &self,
        frame: &mut (impl BytesMut + ?Sized),
        offset: usize,
        direction: Direction,
        length: usize,
    ) -> Option<()> {
        let (ethertype, protocol) = match direction {
            Direction::Outbound => (IPV4, PPP_IPV4),
            Direction::Inbound => (IPV6, PPP_IPV6),
        };
        if self.pppoe == 0 {
            return frame.put(offset, ethertype);
        }
        let [kind, session] = split(self.pppoe);
        frame.put(offset, [PPPOE, kind, session, Be16::new((PPP_LEN + length) as u16), protocol])
    }

    #[inline(always)]
    pub(super) fn difference(&self, other: &Self) -> u32 {
        let tags = (self.tags[0] ^ other.tags[0]) | (self.tags[1] ^ other.tags[1]);
        self.macs.difference(&other.macs) | tags | (self.pppoe ^ other.pppoe)
    }
}
