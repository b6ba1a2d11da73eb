//! An IPv4 packet with whatever options it has.

use nat64_common::reason::Reason;
use nat64_common::wire::checksum::Sum;
use nat64_common::wire::{Be16, Bytes, Ipv4Header};
use zerocopy::IntoBytes;

use super::reassembly::{Datagram, Fragment, Key};

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;

/// A checked packet.
#[derive(Clone, Copy)]
pub struct Packet<'p> {
    pub header: Ipv4Header,
    options: &'p [u8],
    /// All of it, or as much as an ICMP error quotes.
    pub payload: &'p [u8],
}

impl<'p> Packet<'p> {
    /// A whole packet. Bytes beyond its length are padding.
    pub fn parse(bytes: &'p [u8]) -> Result<Self, Reason> {
        Self::read(bytes, bytes.len())
    }

    /// A packet in an ICMP error, which may be cut short.
    pub fn parse_quoted(bytes: &'p [u8]) -> Result<Self, Reason> {
        Self::read(bytes, usize::MAX)
    }

    fn read(bytes: &'p [u8], available: usize) -> Result<Self, Reason> {
        let header: Ipv4Header = bytes.read(0).ok_or(Reason::Truncated)?;
        header.check(available)?;
        let bytes = bytes.get(..header.packet_length()).unwrap_or(bytes);
        let (whole_header, payload) =
            bytes.split_at_checked(header.header_length()).ok_or(Reason::Truncated)?;
        if !Sum::of_bytes(whole_header).is_valid() {
            return Err(Reason::BadChecksum);
        }
        Ok(Self {
            header,
            options: whole_header.get(Ipv4Header::LEN..).unwrap_or_default(),
            payload,
        })
    }

    /// RFC 7915 section 4.1: options are ignored, but a source route must have run its course.
    pub fn check_options(&self) -> Result<(), Reason> {
        let mut options = self.options;
        loop {
            options = match *options {
                [] | [END_OF_OPTIONS, ..] => return Ok(()),
                [NO_OPERATION, ref rest @ ..] => rest,
                [LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE, length, pointer, ..]
                    if pointer <= length =>
                {
                    return Err(Reason::SourceRoute);
                }
                [_, length @ 2..=u8::MAX, ..] => {
                    options.get(usize::from(length)..).ok_or(Reason::Malformed)?
                }
                _ => return Err(Reason::Malformed),
            };
        }
    }

    /// The packet as part of a datagram, if it is one.
    pub fn fragment(&self) -> Option<Fragment<'_>> {
        let header = &self.header;
        let source = std::net::Ipv4Addr::from(header.source).into();
        header.is_fragment().then(|| Fragment {
            key: Key {
                source,
                payer: source,
                destination: std::net::Ipv4Addr::from(header.destination).into(),
                identification: header.identification.get().into(),
                protocol: header.protocol,
            },
            header: header.as_bytes().to_vec(),
            offset: header.fragment_offset().into(),
            more: header.more_fragments(),
            traffic_class: header.tos,
            data: self.payload,
        })
    }
}

/// The packet that a datagram would have been.
pub fn unfragmented(datagram: &Datagram) -> Result<Vec<u8>, Reason> {
    let first: Ipv4Header = datagram.header.read(0).ok_or(Reason::Malformed)?;
    let length =
        u16::try_from(Ipv4Header::LEN + datagram.payload.len()).map_err(|_| Reason::TooBig)?;
    let header = Ipv4Header {
        version_ihl: Ipv4Header::NO_OPTIONS,
        tos: datagram.traffic_class,
        total_length: Be16::new(length),
        fragment: Be16::new(first.fragment.get() & Ipv4Header::DF),
        ..first
    };
    Ok([header.sealed().as_bytes(), &datagram.payload].concat())
}
