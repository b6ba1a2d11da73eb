//! Incremental checksums against the full ones of etherparse.

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpHeaders, PacketBuilder};
use nat64_common::translate::Segment;
use nat64_common::wire::Direction::{Inbound, Outbound};
use nat64_common::wire::checksum::Sum;
use nat64_common::wire::{Be16, Bytes, Ipv4Header, Ipv6Header, Protocol};
use proptest::collection::vec;
use proptest::prelude::*;
use zerocopy::IntoBytes;

use crate::seeded;

/// A client's packet from `port`, with these IP headers.
fn packet(ip: IpHeaders, protocol: Protocol, port: u16, other: u16, data: &[u8]) -> Vec<u8> {
    let is_ipv4 = matches!(ip, IpHeaders::Ipv4(..));
    let (ip, mut bytes) = (PacketBuilder::ip(ip), Vec::new());
    match protocol {
        Protocol::Tcp => ip.tcp(port, other, 1, 2).write(&mut bytes, data),
        Protocol::Udp => ip.udp(port, other).write(&mut bytes, data),
        Protocol::Icmp if is_ipv4 => ip.icmpv4_echo_request(port, other).write(&mut bytes, data),
        Protocol::Icmp => ip.icmpv6_echo_request(port, other).write(&mut bytes, data),
    }
    .unwrap();
    bytes
}

/// Bytes among which those that make carries are common.
fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![Just(0), Just(0xff), any::<u8>()]
}

#[test]
fn the_example_of_rfc_1624_section_4_comes_to_zero() {
    let change = Sum::from(Be16::new(0x3285)) - Be16::new(0x5555).into();
    assert_eq!(change.adjust(Be16::new(0xdd2f)), Be16(0));
}

#[test]
fn every_sum_folds_to_its_remainder_by_0xffff_and_only_nothing_to_zero() {
    assert_eq!(Sum::default().fold(), Be16(0));
    let most = Sum::of_bytes(&vec![0xff; 128 << 10]);
    for (base, value) in [(Sum::default(), 1), (Sum::of_words([!0; 8]), 0), (most + most + most, 0)]
    {
        for word in (value..0x2_0002).chain(u32::MAX - 0x1_0001..=u32::MAX) {
            let wanted = ((u64::from(word) + 0xfffe) % 0xffff + 1) as u16;
            assert_eq!((base + Sum::of_words([word])).fold(), Be16(wanted), "{word:#x}");
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_full_checksum_is_that_of_etherparse(bytes in vec(byte(), 0..100)) {
        let wanted = Be16(Sum16BitWords::new().add_slice(&bytes).ones_complement());
        prop_assert_eq!(Sum::of_bytes(&bytes).checksum(), wanted);
        prop_assert!((Sum::of_bytes(&bytes) + wanted.into()).is_valid());
    }

    #[test]
    fn an_edited_segment_is_as_if_built_afresh(
        protocol in proptest::sample::select(&Protocol::ALL[..]),
        [source6, destination6] in proptest::array::uniform2(proptest::array::uniform16(byte())),
        [source4, destination4] in proptest::array::uniform2(proptest::array::uniform4(byte())),
        [port6, port4, other]: [u16; 3],
        data in vec(byte(), 0..50),
    ) {
        let ipv4 = etherparse::Ipv4Header { source: source4, destination: destination4, ..Default::default() };
        let ipv6 = etherparse::Ipv6Header { source: source6, destination: destination6, ..Default::default() };
        let packet4 = packet(IpHeaders::Ipv4(ipv4, Default::default()), protocol, port4, other, &data);
        let packet6 = packet(IpHeaders::Ipv6(ipv6, Default::default()), protocol, port6, other, &data);
        let ipv4: Ipv4Header = packet4[..].read(0).unwrap();
        let ipv6: Ipv6Header = packet6[..].read(0).unwrap();
        prop_assert!(ipv4.sum().is_valid());

        let (segment4, segment6) = (&packet4[20..], &packet6[40..]);
        for (way, from, to, port) in [(Outbound, segment6, segment4, port4), (Inbound, segment4, segment6, port6)] {
            let (head, length) = (from.read(0).unwrap(), from.len() as u16);
            let edit = Segment { ipv4: &ipv4, ipv6: &ipv6, protocol, head, length }.edit(way, true, Be16::new(port));
            let field = protocol.checksum_offset();
            let mut edited = [edit.head.as_bytes(), &from[8..]].concat();
            edited[field..][..2].copy_from_slice(edit.checksum(from.read(field).unwrap()).as_bytes());
            prop_assert_eq!(edited, to);
        }
    }
}
