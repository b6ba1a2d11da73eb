//! Translation by maps (RFC 7915, 7757 and 6791).

mod cases;
mod differences;
mod errors;
mod fragments;
mod guards;
mod peers;
mod translation;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::rig::*;

/// What stands for [`CLIENT`] and [`OTHER_CLIENT`] in IPv4.
const MAPPED: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 34);
const OTHER_MAPPED: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 35);
/// An IPv6 host whose map has unequal suffixes.
const WIDE: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(192, 0, 2, 152), Ipv6Addr::new(0x2001, 0xdb8, 0xdddd, 0, 0x6000, 0, 0, 0));
/// One whose map lies within that one.
const NESTED: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(192, 0, 2, 153), Ipv6Addr::new(0x2001, 0xdb8, 0xdddd, 1, 0, 0, 0, 9));
/// An IPv4 host that has a map.
const ISLAND: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(192, 0, 2, 69), Ipv6Addr::new(0x2001, 0xdb8, 0x44, 0, 0, 0, 0, 5));
/// An IPv6 host that has none.
const UNMAPPED: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xdddd, 2, 0, 0, 0, 7);
const ICMP_SOURCE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 99);
const GRE: u8 = 47;
const ESP: u8 = 50;

/// Each map's networks, and the side of its hosts.
const MAPS: [[&str; 3]; 4] = [
    ["203.0.113.34/31", "2001:db8:1::2/127", "ipv6"],
    ["192.0.2.128/26", "2001:db8:dddd::/64", "ipv6"],
    ["192.0.2.153/32", "2001:db8:dddd:1::9/128", "ipv6"],
    ["192.0.2.64/28", "2001:db8:44::/124", "ipv4"],
];

fn lab() -> Lab {
    let lab = Lab::new(Offloads::XdpReady);
    lab.gateway.run(&format!("ip route add 2001:db8:dddd::/48 via {CLIENT}"));
    lab
}

fn tables() -> String {
    let table = |[ipv4, ipv6, hosts]: [&str; 3]| {
        format!("[[map]]\nipv4 = '{ipv4}'\nipv6 = '{ipv6}'\nhosts = '{hosts}'\n")
    };
    MAPS.map(table).concat()
}

/// A gateway with the maps and no sessions.
fn start(lab: Lab, tier: &'static str, keys: &str) -> Rig {
    Rig::with_config(lab, tier, &config(tier, keys))
}

fn config(tier: &str, keys: &str) -> String {
    let xdp = if tier == "xdp" { "native" } else { "off" };
    format!(
        "[gateway]\ninside = 'lan0'\noutside = 'wan0'\nstateful = false\nxdp = '{xdp}'\n{keys}\n\
         [[prefix]]\nprefix = '{PREFIX}'\n{}",
        tables()
    )
}

fn on_each_tier(test: impl Fn(&Rig)) {
    for tier in ["xdp", "tc"] {
        println!("the first tier is {tier}");
        test(&start(lab(), tier, ""));
    }
}

/// An address in the other family.
fn other(address: IpAddr) -> IpAddr {
    let known = [(MAPPED, CLIENT), (OTHER_MAPPED, OTHER_CLIENT), WIDE, NESTED, ISLAND];
    match address {
        IpAddr::V4(it) => {
            known.iter().find(|pair| pair.0 == it).map_or(via_prefix(it), |pair| pair.1).into()
        }
        IpAddr::V6(it) => known
            .iter()
            .find(|pair| pair.1 == it)
            .map_or(Ipv4Addr::from_bits(it.to_bits() as u32), |pair| pair.0)
            .into(),
    }
}

/// A packet in the other family, as RFC 7915 sections 4.1 and 5.1 have it.
fn translated(packet: &Packet) -> Packet {
    let (source, destination) = (other(packet.source), other(packet.destination));
    let mut transport = packet.transport.clone();
    if let Transport::Icmp { kind, .. } = &mut transport {
        *kind = [(8, 128), (0, 129), (128, 8), (129, 0)]
            .into_iter()
            .find(|it| it.0 == *kind)
            .unwrap()
            .1;
    }
    let id = if packet.fragment.is_some() { packet.id & 0xffff } else { 0 };
    let plain = Packet { transport, fragment: packet.fragment, ..ip(source, destination, 0) }
        .payload(&packet.payload);
    let df = source.is_ipv4() && packet.fragment.is_none() && plain.bytes().len() > 1260;
    Packet { df, ..plain }.id(id).ttl(packet.ttl).traffic_class(packet.traffic_class)
}

fn forwarded(packet: &Packet) -> Packet {
    translated(packet).ttl(packet.ttl - 1)
}

/// A packet of each kind between two addresses.
fn each_protocol(from: impl Into<IpAddr>, to: impl Into<IpAddr>) -> Vec<Packet> {
    let (from, to) = (from.into(), to.into());
    let ported = [
        udp((from, 4000), (to, 53)),
        tcp((from, 4000), (to, 80), ACK),
        echo_request(from, to, 7),
        echo_reply(from, to, 7),
    ];
    let others = [ESP, GRE, SCTP, 253].map(|number| ip(from, to, number));
    ported.into_iter().chain(others).map(|packet| packet.payload(pattern(33))).collect()
}

/// Checks that `packets` are each translated, and all by this tier.
#[track_caller]
fn assert_translates(rig: &Rig, tier: &str, packets: &[Packet]) {
    let before = rig.gateway.packets(tier);
    for packet in packets {
        rig.send(packet);
        rig.expect(&forwarded(packet));
    }
    let is_counted = || rig.gateway.packets(tier) - before == packets.len() as u64;
    assert!(
        time::holds_within(time::patience(), is_counted),
        "not all in {tier}: {}",
        rig.gateway.cli("stats")
    );
}
