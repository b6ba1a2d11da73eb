//! A packet that is translated by itself, fragment or not (RFC 7915 sections 4.1, 4.5, 5.1 and 5.5).

use super::Flow;
use crate::policy::Policy;
use crate::reason::Reason;
use crate::translate::{self, Edit, Fields, MAX_IPV4_PAYLOAD, Number, Segment};
use crate::wire::Direction::{self, Inbound, Outbound};
use crate::wire::checksum::Sum;
use crate::wire::{
    Be16, Bytes, Flags, FragmentHeader, Head, Ipv4Header, Ipv6Header, Protocol, Transport, number,
};

/// Where an SCTP header has its checksum.
const SCTP_CHECKSUM: usize = 8;

/// The protocol whose header has its checksum in the same place, if that covers the IP addresses.
#[inline(always)]
pub fn checksum_layout(number: u8, direction: Direction) -> Option<Protocol> {
    match number {
        number::DCCP | number::UDP_LITE => Some(Protocol::Udp),
        _ => Protocol::from_number(number, direction),
    }
}

/// What the headers say.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Packet {
    pub flow: Flow,
    /// The length of what follows the IP header and any Fragment header.
    pub length: u16,
    /// The flags and the offset as in IPv4. An IPv6 packet has them only if it is a fragment.
    pub fragment: Be16,
    /// Likewise.
    pub identification: Be16,
    /// The [`checksum_layout`], if it [has a checksum](Self::checksum).
    layout: Protocol,
    has_checksum: bool,
    pub flags: Flags,
    pub hop_limit: u8,
    /// Whether its sender may have left a checksum to offload.
    pub may_be_unfinished: bool,
    /// Whether it is IPv4 UDP whose sender has computed no checksum.
    pub lacks_checksum: bool,
}

impl Packet {
    /// One of which only the addresses are known.
    pub fn of(flow: Flow) -> Self {
        Self { flow, ..Self::default() }
    }

    /// Fills it in from a packet that arrives in `direction`, of which `available` bytes are there.
    /// Tells whether the kernel programs can translate it. The addresses are filled in in any case.
    #[inline(always)]
    pub fn read(
        &mut self,
        bytes: &impl Bytes,
        available: usize,
        direction: Direction,
    ) -> Result<bool, Reason> {
        if direction == Inbound {
            let ipv4: Ipv4Header = bytes.read(0).ok_or(Reason::Truncated)?;
            self.set_ipv4(&ipv4);
            ipv4.check(available)?;
            if ipv4.version_ihl != Ipv4Header::NO_OPTIONS {
                return Ok(false);
            }
            if !ipv4.sum().is_valid() {
                return Err(Reason::BadChecksum);
            }
            return Ok(self.inspect(bytes, Ipv4Header::LEN, Inbound)? && !self.lacks_checksum);
        }
        let ipv6: Ipv6Header = bytes.read(0).ok_or(Reason::Truncated)?;
        self.set_ipv6(&ipv6, ipv6.next_header, ipv6.payload_length.get());
        ipv6.check(available)?;
        if ipv6.next_header != number::FRAGMENT {
            return self.inspect(bytes, Ipv6Header::LEN, Outbound);
        }
        self.length =
            self.length.checked_sub(FragmentHeader::LEN as u16).ok_or(Reason::Malformed)?;
        self.set_fragment(&bytes.read(Ipv6Header::LEN).ok_or(Reason::Truncated)?);
        self.inspect(bytes, Ipv6Header::LEN + FragmentHeader::LEN, Outbound)
    }

    /// Takes what an IPv4 header says.
    #[inline(always)]
    pub fn set_ipv4(&mut self, header: &Ipv4Header) {
        let flow = &mut self.flow;
        (flow.ipv4, flow.protocol) = ([header.source, header.destination], header.protocol);
        (flow.is_inbound, flow.is_fragment) = (1, header.is_fragment().into());
        (self.fragment, self.identification) = (header.fragment, header.identification);
        (self.length, self.hop_limit) = (header.payload_length(), header.ttl);
    }

    /// Takes what an IPv6 header says, and the protocol and the length behind its extension headers.
    #[inline(always)]
    pub fn set_ipv6(&mut self, header: &Ipv6Header, protocol: u8, length: u16) {
        (self.flow.ipv6, self.flow.protocol) = ([header.source, header.destination], protocol);
        (self.length, self.hop_limit) = (length, header.hop_limit);
    }

    /// Takes what a Fragment header says (section 5.1.1).
    #[inline(always)]
    pub fn set_fragment(&mut self, header: &FragmentHeader) {
        (self.flow.protocol, self.flow.is_fragment) = (header.next_header, 1);
        self.fragment = Ipv4Header::fragment_field(header.offset(), header.more());
        self.identification = Be16::new(header.identification() as u16);
    }

    /// Checks what follows the IP headers at `offset`. Tells whether the packet can be translated by
    /// itself, unlike an ICMP error, a fragment of an ICMP message, or one with more extension headers.
    #[inline(always)]
    pub fn inspect(
        &mut self,
        bytes: &(impl Bytes + ?Sized),
        offset: usize,
        direction: Direction,
    ) -> Result<bool, Reason> {
        let (number, is_fragment) = (self.flow.protocol, self.flow.is_fragment());
        if usize::from(self.offset()) + usize::from(self.length) > MAX_IPV4_PAYLOAD {
            return Err(Reason::TooBig);
        }
        let Some(protocol) = Protocol::from_number(number, direction) else {
            return self.inspect_other(bytes, offset, direction);
        };
        // An ICMPv6 checksum covers the whole message's length, which no fragment tells.
        if is_fragment && (protocol == Protocol::Icmp || self.offset() != 0) {
            return Ok(protocol != Protocol::Icmp);
        }
        let length = if is_fragment && protocol == Protocol::Udp { u16::MAX } else { self.length };
        let Some(transport) = Transport::read(bytes, offset, length, number, direction)? else {
            return Ok(false);
        };
        (self.layout, self.has_checksum, self.flags) = (protocol, true, transport.flags);
        self.lacks_checksum = transport.lacks_checksum();
        if is_fragment {
            // Section 4.5: the checksum cannot be computed from one fragment.
            let whole_header = if usize::from(self.length) < Head::LEN {
                Err(Reason::Malformed)
            } else {
                Ok(true)
            };
            return if self.lacks_checksum { Err(Reason::NoChecksum) } else { whole_header };
        }
        let [first, second, third, _] = transport.head.0;
        self.flow.ports = [first, if protocol == Protocol::Icmp { third } else { second }];
        self.may_be_unfinished =
            transport.may_be_unfinished(self.address_sum(direction), self.length);
        Ok(true)
    }

    /// [`Self::inspect`] for a protocol that has no sessions.
    #[inline(always)]
    fn inspect_other(
        &mut self,
        bytes: &(impl Bytes + ?Sized),
        offset: usize,
        direction: Direction,
    ) -> Result<bool, Reason> {
        match self.flow.protocol {
            number if number::is_extension(number) && direction == Outbound => return Ok(false),
            // Section 4.2.
            number::IGMP if direction == Inbound => return Err(Reason::UntranslatableIcmp),
            // In the other family these would mean something else, and nothing has checked them.
            number::ICMP | number::ICMPV6 => return Err(Reason::UnsupportedProtocol),
            number if number::is_extension(number) => return Err(Reason::UnsupportedProtocol),
            _ if self.offset() != 0 || usize::from(self.length) < Head::LEN => return Ok(true),
            _ => {}
        }
        let Head([first, second, ..]) = bytes.read(offset).ok_or(Reason::Truncated)?;
        if let Some(layout) = checksum_layout(self.flow.protocol, direction) {
            (self.layout, self.has_checksum) = (layout, true);
        }
        if !self.flow.is_fragment() {
            self.flow.ports = [first, second];
            // SCTP leaves 0 in the field until its checksum is computed.
            self.may_be_unfinished = self.flow.protocol == number::SCTP
                && bytes.read(offset + SCTP_CHECKSUM) == Some(0_u32);
        }
        Ok(true)
    }

    #[inline(always)]
    fn address_sum(&self, direction: Direction) -> Sum {
        let Flow { ipv6, ipv4, .. } = &self.flow;
        match direction {
            Outbound => (Sum::of_words(ipv6[0].0) + Sum::of_words(ipv6[1].0)).settled(),
            Inbound => Sum::of_words([ipv4[0].0, ipv4[1].0]),
        }
    }

    /// Where in its datagram it belongs, in bytes.
    #[inline(always)]
    pub fn offset(&self) -> u16 {
        self.fragment.get() << 3
    }

    /// The layout of its transport header, if that has a checksum that translation changes.
    #[inline(always)]
    pub fn checksum(&self) -> Option<Protocol> {
        self.has_checksum.then_some(self.layout)
    }

    /// The length of its IP headers in the family that arrives in `direction`.
    #[inline(always)]
    pub fn header_length(&self, direction: Direction) -> usize {
        let has_fragment_header = direction == Outbound && self.flow.is_fragment();
        direction.header_length() + if has_fragment_header { FragmentHeader::LEN } else { 0 }
    }

    /// Its whole length in the family that arrives in `direction`.
    #[inline(always)]
    pub fn packet_length(&self, direction: Direction) -> usize {
        self.header_length(direction) + usize::from(self.length)
    }

    /// Whether an IPv4 packet whose segments have this payload length must become several IPv6
    /// fragments (section 4.1).
    #[inline(always)]
    pub fn needs_fragmenting(&self, length: usize, policy: &Policy) -> bool {
        self.fragment.0 & Be16::new(Ipv4Header::DF).0 == 0
            && self.header_length(Outbound) + length > policy.lowest_ipv6_mtu as usize
    }

    /// The IPv4 header that replaces `from`. One that is no fragment gets this identification, and
    /// these flags.
    #[inline(always)]
    pub fn ipv4_header(&self, from: &Ipv6Header, hop_limit: u8, whole: (Be16, Be16)) -> Ipv4Header {
        let ([source, destination], protocol) = (self.flow.ipv4, Number(self.flow.protocol));
        let (identification, fragment) =
            if self.flow.is_fragment() { (self.identification, self.fragment) } else { whole };
        Fields { source, destination, protocol, payload_length: self.length, hop_limit }.header(
            from,
            identification,
            fragment,
        )
    }

    /// The flags for [`Self::ipv4_header`], unless the packet is a GSO buffer.
    #[inline(always)]
    pub fn ipv4_flags(&self) -> Be16 {
        translate::ipv4_flags(self.length.into())
    }

    /// The IPv6 header that replaces `from`, and the Fragment header that follows it in a fragment.
    ///
    /// That is no `Option`, since the compiler may leave a pointer in the place of an absent one,
    /// and Linux 6.1's verifier cannot tell that it goes unused.
    #[inline(always)]
    pub fn ipv6_headers(&self, from: &Ipv4Header, hop_limit: u8) -> (Ipv6Header, FragmentHeader) {
        let ([source, destination], protocol) = (self.flow.ipv6, Number(self.flow.protocol));
        let header: Ipv6Header =
            Fields { source, destination, protocol, payload_length: self.length, hop_limit }
                .header(from);
        let fragment = self.fragment_header(header.next_header);
        match self.flow.is_fragment() {
            true => (header.before_fragment(self.length.into()), fragment),
            false => (header, fragment),
        }
    }

    /// The Fragment header that it has in IPv6, if it is a fragment.
    #[inline(always)]
    pub(super) fn fragment_header(&self, next_header: u8) -> FragmentHeader {
        let more = self.fragment.0 & Be16::new(Ipv4Header::MF).0 != 0;
        FragmentHeader::new(next_header, self.offset(), more, self.identification.get().into())
    }

    /// The change to a transport header that has this layout and begins with `head`.
    #[inline(always)]
    pub fn edit(&self, layout: Protocol, head: Head, direction: Direction) -> Edit {
        let sums = [self.address_sum(Inbound), self.address_sum(Outbound)];
        Segment::edit_between(sums, (layout, head, self.length), direction, None)
    }
}
