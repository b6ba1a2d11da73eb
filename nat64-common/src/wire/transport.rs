//! The part of a TCP, UDP or echo header that translation reads.

use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use super::checksum::Sum;
use super::{Be16, Bytes, Direction, icmp, number};
use crate::reason::Reason;

/// A protocol that has bindings (RFC 6146 section 3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u16)]
#[allow(missing_docs)]
pub enum Protocol {
    #[default]
    Tcp,
    Udp,
    /// Echo requests and replies; the identifier stands for the port.
    Icmp,
}

impl Protocol {
    /// Every protocol, in the order of their numbers here.
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Udp, Self::Icmp];

    /// The protocol of a packet that arrives with this protocol number.
    #[inline(always)]
    pub fn from_number(number: u8, direction: Direction) -> Option<Self> {
        match (number, direction) {
            (number::TCP, _) => Some(Self::Tcp),
            (number::UDP, _) => Some(Self::Udp),
            (number::ICMP, Direction::Inbound) | (number::ICMPV6, Direction::Outbound) => {
                Some(Self::Icmp)
            }
            _ => None,
        }
    }

    /// The protocol number in a packet that arrives in `direction`.
    #[inline(always)]
    pub fn number(self, direction: Direction) -> u8 {
        match (self, direction) {
            (Self::Tcp, _) => number::TCP,
            (Self::Udp, _) => number::UDP,
            (Self::Icmp, Direction::Inbound) => number::ICMP,
            (Self::Icmp, Direction::Outbound) => number::ICMPV6,
        }
    }

    /// Where the checksum lies in the transport header.
    #[inline(always)]
    pub const fn checksum_offset(self) -> usize {
        match self {
            Self::Tcp => 16,
            Self::Udp => 6,
            Self::Icmp => 2,
        }
    }

    /// The name in configuration, metrics and listings.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Icmp => "icmp",
        }
    }
}

/// The first eight bytes of a transport header, which every ICMP error quotes.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Head(pub [Be16; 4]);

impl Head {
    /// The length of a head, and of a whole UDP or ICMP header.
    pub const LEN: usize = 8;

    /// The type, if this is an ICMP header.
    #[inline(always)]
    pub fn icmp_type(&self) -> u8 {
        let [kind, _code]: [u8; 2] = transmute!(self.0[0]);
        kind
    }

    /// The source and destination ports. For an echo, the identifier is the port at the client's
    /// end and the other is 0.
    #[inline(always)]
    pub fn ports(&self, protocol: Protocol, from_client: bool) -> (Be16, Be16) {
        match (protocol, from_client) {
            (Protocol::Icmp, true) => (self.0[2], Be16(0)),
            (Protocol::Icmp, false) => (Be16(0), self.0[2]),
            _ => (self.0[0], self.0[1]),
        }
    }
}

/// The flags byte of a TCP header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Flags(pub u8);

#[allow(missing_docs)]
impl Flags {
    pub const FIN: Self = Self(0x01);
    pub const SYN: Self = Self(0x02);
    pub const RST: Self = Self(0x04);
    pub const ACK: Self = Self(0x10);

    /// Whether `flag` is set.
    #[inline(always)]
    pub const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// Whether the segment asks for a new connection.
    #[inline(always)]
    pub const fn opens(self) -> bool {
        self.0 & (Self::SYN.0 | Self::ACK.0 | Self::RST.0) == Self::SYN.0
    }
}

/// A checked TCP, UDP or echo header.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Transport {
    pub head: Head,
    pub checksum: Be16,
    pub protocol: Protocol,
    /// None are set unless the protocol is TCP.
    pub flags: Flags,
}

impl Transport {
    /// The length of a TCP header without options.
    pub const TCP_LEN: usize = 20;

    /// Reads the header at `offset`, from where the packet has `length` more bytes.
    ///
    /// Gives `None` for any other protocol or ICMP message.
    #[inline(always)]
    pub fn read(
        packet: &(impl Bytes + ?Sized),
        offset: usize,
        length: u16,
        number: u8,
        direction: Direction,
    ) -> Result<Option<Self>, Reason> {
        let Some(protocol) = Protocol::from_number(number, direction) else { return Ok(None) };
        let least = if protocol == Protocol::Tcp { Self::TCP_LEN } else { Head::LEN };
        if usize::from(length) < least {
            return Err(Reason::Malformed);
        }
        let head: Head = packet.read(offset).ok_or(Reason::Truncated)?;
        let (checksum, flags) = match protocol {
            Protocol::Tcp => {
                let [offset_flags, _window, checksum]: [Be16; 3] =
                    packet.read(offset + 12).ok_or(Reason::Truncated)?;
                (checksum, offset_flags.get() as u8)
            }
            Protocol::Udp => {
                // Read again, as the compiler would put the head together in a register and take it apart.
                let field = |at: usize| packet.read::<Be16>(offset + at).ok_or(Reason::Truncated);
                let (claimed, checksum) = (field(4)?, field(protocol.checksum_offset())?);
                // RFC 8200 section 8.1: over IPv6 the checksum is not optional.
                let unsummed = checksum.0 == 0 && direction == Direction::Outbound;
                if claimed.get() > length || usize::from(claimed.get()) < Head::LEN || unsummed {
                    return Err(Reason::Malformed);
                }
                (checksum, 0)
            }
            Protocol::Icmp if icmp::echo_type(head.icmp_type(), direction).is_some() => {
                (head.0[1], 0)
            }
            Protocol::Icmp => return Ok(None),
        };
        Ok(Some(Self { head, checksum, protocol, flags: Flags(flags) }))
    }

    /// Whether this is IPv4 UDP whose sender computed no checksum.
    #[inline(always)]
    pub fn lacks_checksum(&self) -> bool {
        self.protocol == Protocol::Udp && self.checksum.0 == 0
    }

    /// Whether the checksum may be one that the sender left to offload: such a field holds the
    /// sum of the pseudo-header. One finished checksum in 65,536 looks the same.
    #[inline(always)]
    pub fn may_be_unfinished(&self, addresses: Sum, length: u16) -> bool {
        let number = self.protocol.number(Direction::Inbound);
        self.protocol != Protocol::Icmp
            && Sum::pseudo_header(addresses, length, number).fold() == self.checksum
    }
}
