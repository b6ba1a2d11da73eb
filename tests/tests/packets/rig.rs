//! A gateway between two wires.

use std::net::{IpAddr, SocketAddr};

pub use nat64_lab::packet::*;
use nat64_lab::time::{holds_within, patience};
pub use nat64_lab::*;

pub use crate::model::*;

/// How many packets a test sends at once: well within a source's share of the daemon's queue.
const BURST: usize = 256;

/// The hosts' own stacks are muted, so all that crosses the gateway is the test's.
pub struct Rig {
    pub client: Wire,
    pub server: Wire,
    pub gateway: Gateway,
    /// The first tier that packets meet.
    pub tier: &'static str,
    pub lab: Lab,
}

/// Runs `test` with XDP, and again with TC as the first tier.
pub fn on_each_tier(gateway_keys: &str, tables: &str, test: impl Fn(&Rig)) {
    for tier in ["xdp", "tc"] {
        println!("the first tier is {tier}");
        test(&Rig::start(Lab::new(Offloads::XdpReady), tier, gateway_keys, tables));
    }
}

/// Lets a host's kernel send errors to one address as fast as a test asks for them.
pub fn lift_error_limits(host: &Host) {
    host.sysctl("net.ipv4.icmp_ratemask", "0");
    host.sysctl("net.ipv6.icmp.ratelimit", "0");
}

/// The `[[static]]` table that binds `client` to `pool`.
pub fn static_binding(
    protocol: &str,
    client: impl Into<SocketAddr>,
    pool: impl Into<SocketAddr>,
) -> String {
    let (client, pool) = (client.into(), pool.into());
    format!("[[static]]\nprotocol = \"{protocol}\"\nipv6 = \"{client}\"\nipv4 = \"{pool}\"\n")
}

impl Rig {
    /// For packets that only the daemon translates, whatever the first tier.
    pub fn new(gateway_keys: &str, tables: &str) -> Self {
        Self::start(Lab::new(Offloads::XdpReady), "xdp", gateway_keys, tables)
    }

    pub fn start(lab: Lab, tier: &'static str, gateway_keys: &str, tables: &str) -> Self {
        let keys = format!("xdp = \"{}\"\n", if tier == "xdp" { "native" } else { "off" });
        Self::with_config(lab, tier, &Lab::config(&(keys + gateway_keys), tables))
    }

    pub fn with_config(lab: Lab, tier: &'static str, config: &str) -> Self {
        Self::around(Gateway::start(&lab.gateway, config), lab, tier)
    }

    /// With XDP, and with a daemon in which no packet overtakes one from another source.
    pub fn in_order(lab: Lab, config: &str) -> Self {
        Self::around(Gateway::start_on_one_cpu(&lab.gateway, config), lab, "xdp")
    }

    fn around(gateway: Gateway, lab: Lab, tier: &'static str) -> Self {
        lift_error_limits(&lab.gateway);
        let (client, server) = lab.wires();
        Self { client, server, gateway, tier, lab }
    }

    /// Sends a packet from the side of its family.
    #[track_caller]
    pub fn send(&self, packet: impl Into<Vec<u8>>) {
        let bytes = packet.into();
        if bytes[0] >> 4 == 6 { &self.client } else { &self.server }.send(bytes);
    }

    /// The wire on which a packet for `address` arrives.
    pub fn wire_to(&self, address: IpAddr) -> &Wire {
        if address.is_ipv6() { &self.client } else { &self.server }
    }

    /// Sends a client's first packet, checks its translation, and learns its binding from that.
    #[track_caller]
    pub fn open(&self, first: &Packet) -> Flow {
        self.send(first);
        let left = self.server.receive_packet();
        let flow = Flow { client: first.source_socket(), pool: left.source_socket() };
        assert_eq!(left.id(0), flow.forwarded(first));
        flow
    }

    /// Opens a UDP session from a port of the client to the server.
    #[track_caller]
    pub fn open_udp(&self, port: u16) -> Flow {
        self.open(&udp((CLIENT, port), (SERVER_VIA_PREFIX, 53)))
    }

    /// Checks that the next packet on its wire is `expected`, but for an ID of the gateway's.
    #[track_caller]
    pub fn expect(&self, expected: &Packet) {
        let bytes = self.wire_to(expected.destination).receive_within(patience(), |_| true);
        let bytes = bytes.unwrap_or_else(|| panic!("nothing came instead of {expected}"));
        let (found, expected) = (with_ipv4_id(&bytes, 0), with_ipv4_id(&expected.bytes(), 0));
        assert!(found == expected, "got {}\nnot {}", describe(&found), describe(&expected));
    }

    /// Checks that a packet of `flow`, either way, is translated.
    #[track_caller]
    pub fn passes(&self, flow: &Flow, packet: &Packet) {
        self.send(packet);
        self.expect(&flow.forwarded(packet));
    }

    /// Checks that `packets` are all counted as dropped for `reason`, and that nothing comes out.
    #[track_caller]
    pub fn drops<P: Into<Vec<u8>>>(&self, reason: &str, packets: impl IntoIterator<Item = P>) {
        let packets: Vec<Vec<u8>> = packets.into_iter().map(Into::into).collect();
        let mut count = self.gateway.drops(reason);
        for burst in packets.chunks(BURST) {
            burst.iter().for_each(|packet| self.send(&packet[..]));
            count += burst.len() as u64;
            self.await_drops(reason, count);
        }
        self.expect_silence();
    }

    /// Waits until `count` packets in all have been dropped for `reason`, and no more.
    #[track_caller]
    pub fn await_drops(&self, reason: &str, count: u64) {
        holds_within(patience(), || self.gateway.drops(reason) >= count);
        let drops = self.gateway.json("stats")["drops"].clone();
        assert_eq!(drops[reason].as_u64().unwrap_or(0), count, "{reason} in {drops}");
    }

    /// Checks that `packet` earns its sender an ICMP error of this type and code that quotes it.
    #[track_caller]
    pub fn answers(&self, packet: &Packet, kind: u8, code: u8) -> Packet {
        self.send(packet);
        let error = self.wire_to(packet.source).receive_packet();
        assert_eq!((error.icmp_type(), error.destination), (Some((kind, code)), packet.source));
        // An error that is made after translation shows neither the TTL nor the ID as they were.
        let plain = |packet: Packet| Packet { df: false, ..packet }.ttl(0).id(0).payload([]);
        assert_eq!(plain(error.quoted().unwrap()), plain(packet.clone()));
        error
    }

    #[track_caller]
    pub fn expect_silence(&self) {
        self.client.expect_silence();
        let stray = self.server.receive_within(Default::default(), |_| true);
        assert!(stray.is_none(), "the server got {}", describe(&stray.unwrap()));
    }

    /// How many places in the session table and the BIB are taken.
    pub fn state(&self) -> (u64, u64) {
        let status = self.gateway.json("status");
        (status["sessions"].as_u64().unwrap(), status["bindings"].as_u64().unwrap())
    }
}

/// The fragments of the next datagram on `wire`, put in order.
#[track_caller]
pub fn receive_fragments(wire: &Wire) -> Vec<Vec<u8>> {
    let mut fragments = Vec::new();
    loop {
        fragments.push(wire.receive());
        let parsed = |bytes: &Vec<u8>| Packet::parse(bytes).unwrap();
        fragments.sort_by_key(|bytes| parsed(bytes).fragment.map(|at| at.offset));
        let (mut length, mut more) = (0, true);
        for piece in fragments.iter().map(parsed) {
            if piece.fragment.map_or(0, |at| at.offset) == length {
                (length, more) =
                    (length + piece.payload.len(), piece.fragment.is_some_and(|at| at.more));
            }
        }
        if !more {
            return fragments;
        }
    }
}
