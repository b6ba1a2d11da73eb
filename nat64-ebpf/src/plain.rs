//! Which IPv4 packets the kernel tiers translate themselves.

use nat64_common::reason::{Detour, Reason};
use nat64_common::wire::{Bytes, Direction, Ipv4Header, Transport};

use crate::verdict::Stop;

/// The transport header of a whole TCP, UDP or echo packet without options and with a checksum.
#[inline(always)]
pub fn ipv4(packet: &impl Bytes, header: &Ipv4Header) -> Result<Transport, Stop> {
    if header.version_ihl != Ipv4Header::NO_OPTIONS || header.is_fragment() {
        return Err(Detour::NotPlain.into());
    }
    if !header.sum().is_valid() {
        return Err(Reason::BadChecksum.into());
    }
    let transport = Transport::read(
        packet,
        Ipv4Header::LEN,
        header.payload_length(),
        header.protocol,
        Direction::Inbound,
    )?;
    transport.filter(|transport| !transport.lacks_checksum()).ok_or(Detour::NotPlain.into())
}
