//! Templates for fragments, which have no ports and keep their own identification and offset.

use super::*;
use crate::stateless::Packet;

/// As [`IPV4_FIXED`] has it for the first word, but without the offset and More Fragments.
const IPV4_FRAGMENT_FIXED: u64 = transmute!([!0_u8, !0, 0, 0, 0, 0, 0xc0, 0]);

impl Template {
    /// Whether this is the template for a fragment that has arrived on `ifindex`, and of which `packet`
    /// has been read.
    #[inline(always)]
    pub fn admits_fragment(
        &self,
        (frame, packet): (&impl Bytes, &Packet),
        way: Direction,
        ifindex: u32,
        conditions: Conditions,
    ) -> bool {
        let is_alike = match way {
            Outbound => self.has_ipv6_header(frame),
            Inbound => self.has_ipv4_header(frame),
        };
        self.is_current(frame, ifindex, conditions)
            && self.is_fragment
            && is_alike == Some(true)
            && self.is_tcp == (packet.flow.protocol == number::TCP)
            && FragmentHeader::LEN + usize::from(packet.length) <= self.longest.into()
    }

    #[inline(always)]
    fn has_ipv4_header(&self, frame: &impl Bytes) -> Option<bool> {
        let [destination, _]: [u32; 2] = transmute!(self.ipv4[2]);
        Some(
            frame.read::<u32>(IP + offset_of!(Ipv4Header, destination))? == destination
                && self.ipv4_difference(frame, 1)? & IPV4_FIXED[1] == 0
                && self.ipv4_difference(frame, 0)? & IPV4_FRAGMENT_FIXED == 0,
        )
    }

    /// Translates a fragment that it has admitted, and whose start has been moved to suit the other
    /// family (RFC 7915 sections 4.1 and 5.1.1).
    #[inline(always)]
    pub fn apply_to_fragment(
        &self,
        frame: &mut (impl Bytes + BytesMut),
        packet: &Packet,
        way: Direction,
    ) -> Option<()> {
        let transport = IP + Shape::Fragment.header_length(way.reverse());
        if packet.checksum().is_some() {
            self.adjust_checksum(frame, transport)?;
        }
        if way == Inbound {
            self.put_ipv6(frame, packet.length.wrapping_add(FragmentHeader::LEN as u16))?;
            frame.put(IP + Ipv6Header::LEN, packet.fragment_header(packet.flow.protocol))?;
        } else {
            self.put_ipv4(frame, packet.length, packet.identification, packet.fragment)?;
        }
        self.put_ethernet(frame)
    }
}
