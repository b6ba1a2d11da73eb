//! How flows spread over the cache and the templates of stateless translation.

use std::collections::HashSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use etherparse::PacketBuilder;
use nat64_common::state::Header;
use nat64_common::stateless::{CacheKey, Flow, Shape, Template};
use nat64_common::time::Tick;
use nat64_common::wire::{Be16, Direction};

use crate::shortcut::zeroed;

#[test]
fn neighbouring_hosts_with_neighbouring_ports_have_places_of_their_own() {
    let header: Box<Header> = zeroed();
    let place = |(host, port): (u8, u16)| {
        let [server, host] = [Ipv4Addr::new(198, 51, 100, 2), Ipv4Addr::new(203, 0, 113, host)];
        let mut flow = Flow::of_ipv4(server.into(), host.into());
        flow.ports = [80, port].map(Be16::new);
        CacheKey::new(&header, &flow, Direction::Inbound, Tick(0)).place() % (1 << 16)
    };
    let flows = (0..32).flat_map(|host| (1024..1056).map(move |port| (host, port)));
    // By chance, about eight of 1,024 share one.
    assert!(flows.map(place).collect::<HashSet<_>>().len() > 1000);
}

#[test]
fn they_have_templates_of_their_own_wherever_in_the_address_they_differ() {
    assert_eq!(size_of::<Template>(), 128);
    let ethernet = || PacketBuilder::ethernet2([2; 6], [4; 6]);
    // In IPv4, then in IPv6 by the interface identifier, by the subnet, and under a /32 prefix.
    for shift in [None, Some(0), Some(64), Some(72)] {
        for (is_reply, hosts) in
            [false, true].into_iter().flat_map(|it| [1, 16, 256].map(|n| (it, n)))
        {
            let place = |flow: u16| {
                let (host, mut ports, mut frame) =
                    (flow % hosts, [1024 + flow / hosts, 443], vec![]);
                let mut ipv4 = [[203, 0, 113, host as u8], [198, 51, 100, 2]];
                let mut ipv6 =
                    [(0x2001_0db8 << 96 | u128::from(host) << shift.unwrap_or(0)), 0x3fff << 112]
                        .map(|bits| Ipv6Addr::from_bits(bits).octets());
                if is_reply {
                    ipv4.reverse();
                    ipv6.reverse();
                    ports.reverse();
                }
                let (ip, way) = match shift {
                    None => (ethernet().ipv4(ipv4[0], ipv4[1], 64), Direction::Inbound),
                    Some(_) => (ethernet().ipv6(ipv6[0], ipv6[1], 64), Direction::Outbound),
                };
                ip.udp(ports[0], ports[1]).write(&mut frame, &[]).unwrap();
                let place = Template::place(&frame[..], way, Shape::Whole).unwrap() % (1 << 14);
                assert_eq!(place % 2, way as u32);
                place
            };
            // By chance, about four of 256 share one.
            let places = (0..256).map(place).collect::<HashSet<_>>().len();
            assert!(places > 240, "{places} places for {hosts} hosts, shift {shift:?}");
        }
    }
}
