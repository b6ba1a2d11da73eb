//! XDP's templates, by which a mapped flow's frames are translated as its last one was.

use std::net::Ipv4Addr;

use nat64::kernel::Program;
use nat64_common::counters::Tier;
use nat64_common::shortcut::Mode;
use nat64_common::state::Header;
use nat64_common::wire::Direction;
use nat64_lab::packet::*;
use nat64_lab::*;

use crate::rig::*;

const MAPPED: (Ipv4Addr, u16) = (Ipv4Addr::new(203, 0, 113, 34), INNER.1);
/// A template is not used across a step of the kernel's clock, so one try may miss it.
const TRIES: usize = 30;

/// Runs `test` on one CPU, with a map for the client.
fn with_maps(test: impl FnOnce(&Rig) + Send) {
    let rig = Rig::with_config(&format!(
        "[gateway]\ninside = 'lan0'\noutside = 'wan0'\nstateful = false\nmax_maps = 10\n\
         [[prefix]]\nprefix = '{PREFIX}'\n[[map]]\nipv4 = '{}'\nipv6 = '{CLIENT}'",
        MAPPED.0
    ));
    rig.lab.gateway.run(&format!("ip route add {} dev tun0", MAPPED.0));
    rig.tables.header().gate.set_mode(Mode::default().with(Mode::OBEYS_HOST, true));
    rig.enter(|| {
        cpu::keep_to(cpu::allowed()[0]).unwrap();
        test(&rig);
    });
}

/// The frame that the template of the packet `last` makes of `frame`, which arrives on `from` after a
/// `change`; `None` if the template leaves it alone.
fn by_template(
    rig: &Rig,
    last: &Packet,
    change: impl Fn(&Header),
    (from, frame): (Device, &[u8]),
) -> Option<Vec<u8>> {
    let (header, last) = (rig.tables.header(), last.bytes());
    let mut has_worked = false;
    for _ in 0..TRIES {
        header.gate.no_fib.set(0);
        header.routes.epoch.add(1);
        header.routes.watched_until.set(u32::MAX);
        // The first puts the flow in the cache, and the second makes its template.
        for _ in 0..2 {
            assert!(rig.translate(Program::Xdp, &last).is_some(), "{}", describe(&last));
        }
        // A daemon's promise lapses only as the clock steps, which ends all templates. So this closes
        // every way but theirs.
        header.routes.watched_until.set(0);
        has_worked |= rig.translate(Program::Xdp, &last).is_some();
        change(header);
        match rig.run(Program::Xdp, from, frame) {
            (XDP_REDIRECT, translated) => return Some(translated),
            (verdict, passed) => assert_eq!((verdict, &*passed), (XDP_PASS, frame)),
        }
    }
    assert!(has_worked, "no template was made of {}", describe(&last));
    None
}

fn after(rig: &Rig, last: &Packet, next: &[u8]) -> Option<Vec<u8>> {
    let from = rig.side(&last.bytes());
    let header = &from.frame(&last.bytes())[..ETHERNET];
    by_template(rig, last, |_| {}, (from, &[header, next].concat()))
}

fn mend_ipv4_checksum(packet: &mut [u8]) {
    packet[10..12].fill(0);
    let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&packet[..20]);
    packet[10..12].copy_from_slice(&sum.ones_complement().to_ne_bytes());
}

/// Each direction of a UDP and of a TCP flow, as it arrives and as it leaves.
fn flows() -> [[Packet; 2]; 4] {
    [
        [udp(INNER, REMOTE6), udp(MAPPED, REMOTE)],
        [udp(REMOTE, MAPPED).df(), udp(REMOTE6, INNER)],
        [tcp(INNER, REMOTE6, ACK), tcp(MAPPED, REMOTE, ACK)],
        [tcp(REMOTE, MAPPED, ACK).df(), tcp(REMOTE6, INNER, ACK)],
    ]
}

#[test]
fn a_template_gives_each_frame_its_own_lengths_and_checksums() {
    with_maps(|rig| {
        for [sent, comes] in flows().map(|pair| pair.map(|it| it.traffic_class(0xb9))) {
            let last = sent.clone().payload(pattern(1400));
            // Around the 1,280 bytes above which an IPv6 packet gets DF, for UDP and for TCP.
            for length in [0, 1, 2, 77, 1220, 1221, 1232, 1233, 1400] {
                let sent = sent.clone().payload(pattern(length)).id(length as u32).bytes();
                let mut comes = comes.clone().payload(pattern(length)).ttl(63);
                comes.df = is_ipv6(&sent) && sent.len() > 1280;
                let (comes, before) = (comes.bytes(), rig.counters());
                let to = rig.side(&comes);
                for padding in [0, 6] {
                    let came = after(rig, &last, &[&sent[..], &vec![0; padding]].concat()).unwrap();
                    check_checksums(&came[ETHERNET..]).unwrap();
                    assert_eq!(with_ipv4_id(&came[ETHERNET..], 0), comes, "{}", describe(&sent));
                    let ethernet = [&to.peer_mac[..], &to.mac, &ethertype(&comes)].concat();
                    assert_eq!(came[..ETHERNET], ethernet);
                }
                let way = if is_ipv6(&sent) { Direction::Outbound } else { Direction::Inbound };
                let [old, new] = [before, rig.counters()].map(|it| it.traffic(Tier::Xdp, way));
                let others = (new.packets - old.packets - 2) * last.bytes().len() as u64;
                assert_eq!(new.bytes - old.bytes - others, 2 * sent.len() as u64);
            }
        }
    });
}

#[test]
fn ipv4_packets_from_one_template_have_identifications_of_their_own() {
    with_maps(|rig| {
        let packet = udp(INNER, REMOTE6);
        let id = |_| {
            Packet::parse(&after(rig, &packet, &packet.bytes()).unwrap()[ETHERNET..]).unwrap().id
        };
        let ids: std::collections::HashSet<_> = (0..20).map(id).collect();
        assert!(ids.len() > 15, "{ids:?}");
    });
}

#[test]
fn a_udp_checksum_that_comes_to_zero_is_sent_as_all_ones() {
    with_maps(|rig| {
        for [sent, comes] in flows().into_iter().take(2) {
            // With its own checksum as its data, a datagram's sum comes to zero.
            let bytes = comes.clone().payload([0, 0]).bytes();
            let sent = sent.payload(&bytes[bytes.len() - 4..][..2]);
            let came = after(rig, &sent, &sent.bytes()).unwrap();
            assert_eq!(came[came.len() - 4..][..2], [0xff, 0xff]);
        }
    });
}

#[test]
fn a_template_takes_no_frame_whose_headers_differ_in_another_field() {
    with_maps(|rig| {
        for [last, _] in flows() {
            let last = last.payload("data");
            let (bytes, from) = (last.bytes(), rig.side(&last.bytes()));
            let header = if is_ipv6(&bytes) { 40 } else { 20 };
            for at in 0..header + 4 {
                let mut other = bytes.clone();
                other[at] ^= 0x10;
                let is_identification = header == 20 && matches!(at, 4 | 5);
                if header == 20 && !matches!(at, 10 | 11) {
                    mend_ipv4_checksum(&mut other);
                }
                let taken = after(rig, &last, &other).is_some();
                assert_eq!(taken, is_identification, "byte {at} of {}", describe(&bytes));
            }
            for at in 0..6 {
                let mut frame = from.frame(&bytes);
                frame[at] ^= 0x10;
                assert_eq!(by_template(rig, &last, |_| {}, (from, &frame)), None, "byte {at}");
            }
            assert_eq!(by_template(rig, &last, |_| {}, (rig.tun, &from.frame(&bytes))), None);
        }
    });
}

#[test]
fn a_template_takes_no_frame_that_is_longer_cut_short_or_without_a_finished_checksum() {
    with_maps(|rig| {
        for [empty, _] in flows() {
            let last = empty.clone().payload(pattern(100));
            let (bytes, length) = (last.bytes(), last.bytes().len());
            let header = if is_ipv6(&bytes) { 40 } else { 20 };
            let addresses = &bytes[if header == 40 { 8 } else { 12 }..header];
            let pseudo_header = etherparse::checksum::Sum16BitWords::new()
                .add_slice(addresses)
                .add_slice(&[0, last.protocol()])
                .add_slice(&((length - header) as u16).to_be_bytes());
            let unfinished = u16::from_be(!pseudo_header.ones_complement());
            let mut others = vec![
                empty.clone().payload(pattern(101)).bytes(),
                bytes[..length - 1].to_vec(),
                last.clone().checksum(unfinished).bytes(),
            ];
            if matches!(last.transport, Transport::Udp { .. }) {
                others.push(last.clone().checksum(0).bytes());
                for claimed in [7, 109] {
                    let mut other = bytes.clone();
                    other[header + 5] = claimed;
                    others.push(other);
                }
            } else {
                let short = ip(last.source, last.destination, last.protocol());
                others
                    .push(Packet { df: last.df, ..short }.payload(&bytes[header..][..19]).bytes());
            }
            for other in others {
                assert_eq!(after(rig, &last, &other), None, "{}", describe(&other));
            }
        }
    });
}

#[test]
fn any_change_on_the_host_ends_a_template_at_once() {
    with_maps(|rig| {
        let packet = udp(INNER, REMOTE6);
        let frame = rig.lan.frame(&packet.bytes());
        let survives = |change: &dyn Fn(&Header)| {
            by_template(rig, &packet, change, (rig.lan, &frame)).is_some()
        };
        assert!(survives(&|_| {}));
        assert!(!survives(&|header| _ = header.routes.epoch.add(1)));
        assert!(!survives(&|header| header.gate.no_fib.set(1 << 40)));
        let policy = rig.tables.view().policy().clone();
        assert!(!survives(&|_| rig.tables.publish(&policy).unwrap()));
    });
}

/// The fragments of a datagram, with 1,000 bytes in each but the last.
fn fragments(packet: &Packet, id: u32, data: usize) -> Vec<Packet> {
    let headers = if packet.source.is_ipv6() { 48 } else { 20 };
    Packet { df: false, ..packet.clone() }.id(id).payload(pattern(data)).fragments(headers + 1000)
}

#[test]
fn a_template_gives_each_fragment_its_own_place_and_only_the_first_a_new_checksum() {
    with_maps(|rig| {
        for [sent, comes] in flows().map(|pair| pair.map(|it| it.traffic_class(0xb9))) {
            // Only the low half of an IPv6 identification is kept.
            let id = if sent.source.is_ipv6() { 0xabcd_1234 } else { 0x1234 };
            for last in &fragments(&sent, 7, 2500)[..2] {
                let expected = fragments(&comes.clone().ttl(63), 0x1234, 3033);
                for (sent, comes) in fragments(&sent, id, 3033).iter().zip(expected) {
                    let (to, comes) = (rig.side(&comes.bytes()), comes.bytes());
                    let expected = [&to.peer_mac[..], &to.mac, &ethertype(&comes), &comes].concat();
                    for padding in [0, 6] {
                        let came = after(rig, last, &[sent.bytes(), vec![0; padding]].concat());
                        assert_eq!(came.as_ref(), Some(&expected), "{sent}");
                    }
                }
            }
        }
    });
}

#[test]
fn a_fragments_template_takes_no_other_flow_and_nothing_that_must_be_refused() {
    with_maps(|rig| {
        for [whole, _] in flows() {
            let (whole, is_ipv6) = (Packet { df: false, ..whole }, whole.source.is_ipv6());
            let piece = |protocol, offset, data| {
                let packet = ip(whole.source, whole.destination, protocol);
                packet.id(7).fragment(offset, true).payload(pattern(data))
            };
            let (protocol, last) = (whole.protocol(), piece(whole.protocol(), 1000, 1000));
            assert!(after(rig, &last, &piece(protocol, 64_000, 1000).bytes()).is_some());
            let mut others = vec![
                whole.clone(),
                piece(protocol, 1000, 1008),
                piece(if protocol == 6 { 17 } else { 6 }, 1000, 1000),
                piece(protocol, 65_000, 1000),
                piece(protocol, 0, 0),
                last.clone().ttl(63),
                last.clone().traffic_class(1),
                if is_ipv6 { last.clone().flow_label(1) } else { last.clone().df() },
            ];
            if protocol == 17 {
                others.push(fragments(&whole.clone().checksum(0), 7, 2500).remove(0));
            }
            for other in others {
                assert_eq!(after(rig, &last, &other.bytes()), None, "{other}");
            }
            let bytes = last.bytes();
            assert_eq!(after(rig, &last, &bytes[..bytes.len() - 1]), None);
            // The last bytes of both addresses, and the IPv4 header's checksum.
            for &at in if is_ipv6 { &[23, 39][..] } else { &[10, 15, 19] } {
                let mut other = bytes.clone();
                other[at] ^= 1;
                if matches!(at, 15 | 19) {
                    mend_ipv4_checksum(&mut other);
                }
                assert_eq!(after(rig, &last, &other), None, "byte {at} of {last}");
            }
            assert_eq!(after(rig, &whole.payload(pattern(1100)), &bytes), None);
        }
    });
}
