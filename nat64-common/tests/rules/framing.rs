//! VLAN tags (IEEE 802.1Q) and PPPoE session headers (RFC 2516 sections 4 and 6).

use nat64_common::shortcut::Framing;
use nat64_common::wire::Direction::{Inbound, Outbound};
use proptest::prelude::*;

const MACS: [u8; 12] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
const VLAN_7: &[u8] = &[0x81, 0x00, 0xa0, 0x07];
const SERVICE_100: &[u8] = &[0x88, 0xa8, 0x00, 0x64];
/// The start of an IPv6 packet of 48 bytes.
const IPV6: &[u8] = &[0x60, 0, 0, 0, 0, 8, 17, 64];
/// Session 0x1234, with that packet and with its translation of 28 bytes.
const PPPOE_IPV6: &[u8] = &[0x88, 0x64, 0x11, 0x00, 0x12, 0x34, 0, 50, 0x00, 0x57];
const PPPOE_IPV4: &[u8] = &[0x88, 0x64, 0x11, 0x00, 0x12, 0x34, 0, 30, 0x00, 0x21];

#[test]
fn a_framing_is_written_as_it_was_read_but_for_the_type_and_length() {
    for tags in [&[][..], VLAN_7, &[SERVICE_100, VLAN_7].concat()] {
        for (before, after) in [(&[0x86, 0xdd][..], &[0x08, 0x00][..]), (PPPOE_IPV6, PPPOE_IPV4)] {
            let (framing, direction) =
                Framing::read(&[&MACS, tags, before, IPV6].concat()[..]).unwrap();
            let expected = [&MACS, tags, after].concat();
            assert_eq!((direction, 14 + framing.encapsulation()), (Outbound, expected.len()));
            let mut written = vec![0; expected.len()];
            framing.write(&mut written[..], Outbound, 28).unwrap();
            assert_eq!(written, expected);

            written.extend([0x45, 0, 0, 28, 0, 0]);
            assert_eq!(Framing::read(&written[..]).unwrap().1, Inbound);
        }
    }
}

#[test]
fn what_is_no_plain_ip_frame_has_no_framing() {
    let changed =
        |at: usize, byte: u8| [&PPPOE_IPV6[..at], &[byte], &PPPOE_IPV6[at + 1..]].concat();
    for (what, middle) in [
        ("ARP", vec![0x08, 0x06]),
        ("three tags", [SERVICE_100, VLAN_7, VLAN_7, &[0x86, 0xdd]].concat()),
        ("PPPoE discovery", changed(1, 0x63)),
        ("another code", changed(3, 0xa7)),
        ("a length that cuts the packet", changed(7, 49)),
        ("LCP", changed(8, 0xc0)),
    ] {
        assert!(Framing::read(&[&MACS, &middle[..], IPV6].concat()[..]).is_none(), "{what}");
    }
}

proptest! {
    #![proptest_config(crate::seeded())]
    #[test]
    fn a_frame_that_is_cut_short_has_none_or_the_same(length in 0_usize..38) {
        let frame = [&MACS, SERVICE_100, VLAN_7, PPPOE_IPV6, IPV6].concat();
        let read = Framing::read(&frame[..length]).map(|(framing, _)| framing.encapsulation());
        prop_assert_eq!(read, (length >= 36).then_some(16));
    }
}
