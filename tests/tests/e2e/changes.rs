//! The host changes under a running gateway.

use std::net::{Ipv4Addr, UdpSocket};

use nat64_lab::*;

use crate::support::*;

const NEW_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 9);

#[track_caller]
fn assert_clients_use_the_new_address(
    lab: &Lab,
    gateway: &Gateway,
    services: &Services,
    tier: &str,
) {
    wait_until("the pool follows", || {
        gateway.try_cli("status").is_ok_and(|status| status.contains(&NEW_ADDRESS.to_string()))
    });
    wait_until("a new flow passes", || udp_answers(&lab.client.udp_to(ECHO)));
    assert_carried_by(gateway, tier, || lab.browse(services));
    assert_eq!(services.web.clients().pop().unwrap().ip(), NEW_ADDRESS);
}

#[track_caller]
fn assert_flows_in_xdp(gateway: &Gateway, flow: &UdpSocket) {
    wait_until("XDP carries the flow both ways", || {
        let before = gateway.packets("xdp");
        udp_answers(flow) && gateway.packets("xdp") >= before + 2
    });
}

#[test]
fn the_pool_follows_the_uplinks_address() {
    let lab = Lab::new(Offloads::XdpReady);
    let (services, gateway) = (lab.serve(), start_sharing(&lab, ""));
    let old_flow = lab.client.udp_to(ECHO);
    udp_round_trip(&old_flow, 1);

    lab.gateway.sysctl("net.ipv4.conf.wan0.promote_secondaries", "1");
    lab.gateway.run(&format!("ip address add {NEW_ADDRESS}/24 dev wan0"));
    lab.gateway.run(&format!("ip address delete {GATEWAY_OUTSIDE}/24 dev wan0"));
    assert_clients_use_the_new_address(&lab, &gateway, &services, "xdp");
    assert_flows_in_xdp(&gateway, &old_flow);
    assert_eq!(services.udp_echo.clients().pop().unwrap().ip(), NEW_ADDRESS);
}

#[test]
fn an_uplink_may_be_deleted_and_made_again_with_a_point_to_point_address() {
    let lab = Lab::new(Offloads::XdpReady);
    let (services, gateway) = (lab.serve(), start_sharing(&lab, ""));
    for tier in ["xdp", "tc"] {
        lab.gateway.run("ip link delete wan0");
        wait_until("the gateway notices", || gateway.try_cli("status").is_err());
        if tier == "xdp" {
            lab.server.veth("eth0", &lab.gateway, "wan0");
            make_xdp_ready(&lab.gateway, "wan0", &lab.server);
        } else {
            lab.server.tunnel("eth0", &lab.gateway, "wan0", 1492);
        }
        lab.server.run(&format!("ip address add {SERVER} peer {NEW_ADDRESS} dev eth0"));
        lab.gateway.run(&format!("ip address add {NEW_ADDRESS} peer {SERVER} dev wan0"));
        assert_clients_use_the_new_address(&lab, &gateway, &services, tier);
    }
}

#[test]
fn a_live_flow_follows_a_route_to_another_uplink() {
    let (lab, other) = (Lab::new(Offloads::XdpReady), Host::new("other"));
    other.veth("eth0", &lab.gateway, "wan1");
    make_xdp_ready(&lab.gateway, "wan1", &other);
    lab.gateway.run("ip address add 192.0.2.1/24 dev wan1");
    other.run(&format!("ip address add {FAR}/24 dev eth0"));
    other.run(&format!("ip address add {SERVER} dev lo"));
    other.run("ip route add default via 192.0.2.1");
    let [_first, second] = [&lab.server, &other].map(|host| Peer::udp_echo(host, (SERVER, 7)));
    let config = Lab::config("", "").replace("\"wan0\"", "\"wan0\", \"wan1\"");
    let (gateway, flow) = (Gateway::start(&lab.gateway, &config), lab.client.udp_to(ECHO));
    assert_flows_in_xdp(&gateway, &flow);

    lab.gateway.run(&format!("ip route add {SERVER} via {FAR}"));
    wait_until("the flow moves", || udp_answers(&flow) && !second.clients().is_empty());
    assert_flows_in_xdp(&gateway, &flow);

    lab.gateway.run(&format!("ip route replace blackhole {SERVER}"));
    wait_until("the flow stops", || !udp_answers(&flow));
}

#[test]
fn a_live_flow_follows_mac_addresses_that_change() {
    let lab = Lab::new(Offloads::XdpReady);
    let (_services, gateway) = (lab.serve(), start(&lab, ""));
    let flow = lab.client.udp_to(ECHO);
    assert_flows_in_xdp(&gateway, &flow);
    let ends = [
        (&lab.server, "eth0"),
        (&lab.client, "eth0"),
        (&lab.gateway, "lan0"),
        (&lab.gateway, "wan0"),
    ];
    for (number, (host, interface)) in ends.into_iter().enumerate() {
        host.sysctl(&format!("net.ipv4.conf.{interface}.arp_notify"), "1");
        host.sysctl(&format!("net.ipv6.conf.{interface}.ndisc_notify"), "1");
        host.run(&format!("ip link set {interface} address 02:00:00:00:64:0{number}"));
        assert_flows_in_xdp(&gateway, &flow);
    }
}

#[test]
fn a_live_flow_finds_a_neighbour_whose_mac_address_changes_in_silence() {
    let lab = Lab::new(Offloads::XdpReady);
    for (key, value) in [
        ("base_reachable_time_ms", "500"),
        ("delay_first_probe_time", "1"),
        ("retrans_time_ms", "200"),
    ] {
        lab.gateway.sysctl(&format!("net.ipv4.neigh.wan0.{key}"), value);
    }
    let (_services, gateway) = (lab.serve(), start(&lab, ""));
    let flow = lab.client.udp_to(ECHO);
    assert_flows_in_xdp(&gateway, &flow);

    lab.server.run("ip link set eth0 address 02:00:00:00:64:01");
    // XDP names a neighbour to the daemon only when it looks the route up: within 17 s, or
    // after any change.
    lab.gateway.run("ip route add blackhole 192.0.2.0/24");
    assert_flows_in_xdp(&gateway, &flow);
}

#[test]
fn what_is_removed_by_mistake_is_put_back() {
    let lab = Lab::new(Offloads::Stock);
    let (_services, _gateway) = (lab.serve(), start_sharing(&lab, ""));
    let flow = lab.client.udp_to(ECHO);
    for mistake in [
        &format!("ip route delete {PREFIX}"),
        // From Linux 6.6 on, the gateway has none there.
        "tc qdisc replace dev wan0 clsact",
        "tc qdisc delete dev wan0 clsact",
        "tc qdisc delete dev nat64-tun clsact",
        "ip link set nat64-tun down",
        &format!("ip route delete {PREFIX}"),
    ] {
        lab.gateway.run(mistake);
        wait_until(&format!("traffic passes after `{mistake}`"), || udp_answers(&flow));
    }
}
