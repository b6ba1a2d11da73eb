//! The kinds of interface that routers have.

use std::net::Ipv4Addr;

use nat64_lab::*;
use tempfile::NamedTempFile;

use crate::support::*;

/// The row of an uplink with MTU 1,420: 1,440 bytes pass, and 1,500 earn a Packet Too Big.
fn serves_a_narrow_uplink(lab: &Lab) {
    let services = lab.serve();
    for config in [Lab::config("", ""), config_without_pool("", "")] {
        let gateway = Gateway::start(&lab.gateway, &config);
        assert_left_to_tc(&gateway, "wan0", "no Ethernet header");
        assert_carried_by(&gateway, "tc", || lab.browse(&services));
        lab.client.ping("-M do -s 1392", SERVER_VIA_PREFIX);
        let too_big =
            lab.client.try_run(&format!("ping -n -c 1 -M do -s 1452 {SERVER_VIA_PREFIX}"));
        assert_mentions(&too_big.unwrap_err(), &["Packet too big: mtu=1440"]);
        udp_round_trip(&lab.client.udp_to(ECHO), 4000);
        lab.client.run("ip -6 route flush cache");
    }
}

#[test]
fn an_uplink_needs_no_ethernet_header() {
    serves_a_narrow_uplink(&Lab::with_links(|client, gateway, server| {
        client.veth("eth0", gateway, "lan0");
        server.tunnel("eth0", gateway, "wan0", 1420);
    }));
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn the_uplink_may_be_wireguard() {
    serves_a_narrow_uplink(&Lab::with_links(|client, gateway, server| {
        client.veth("eth0", gateway, "lan0");
        server.veth("under", gateway, "under");
        let ends = [(gateway, "wan0", "192.0.2.1"), (server, "eth0", "192.0.2.2")];
        let keys = ends.map(|(host, name, address)| {
            let key = NamedTempFile::new().unwrap();
            std::fs::write(&key, host.run("wg genkey")).unwrap();
            host.run(&format!("ip address add {address}/24 dev under"));
            host.run(&format!("ip link add {name} up type wireguard"));
            host.run(&format!(
                "wg set {name} listen-port 51820 private-key {}",
                key.path().display()
            ));
            (host.run(&format!("wg show {name} public-key")), address)
        });
        for ((host, name, _), (key, peer)) in ends.iter().zip(keys.iter().rev()) {
            host.run(&format!(
                "wg set {name} peer {key} endpoint {peer}:51820 allowed-ips 0.0.0.0/0"
            ));
        }
    }));
}

#[test]
fn the_inside_may_be_a_bridge() {
    let lab = Lab::with_links(|client, gateway, server| {
        client.veth("eth0", gateway, "port0");
        gateway.run("ip link add lan0 up type bridge mcast_snooping 0");
        gateway.run("ip link set port0 master lan0");
        server.veth("eth0", gateway, "wan0");
        make_xdp_ready(gateway, "wan0", server);
    });
    let mut mistaken = Gateway::launch(&lab.gateway, &Lab::config("", "").replace("lan0", "port0"));
    assert!(!mistaken.wait().success());
    assert_mentions(&mistaken.log(), &["port0 is a port of lan0", "name lan0 instead"]);
    drop(mistaken);

    let (services, gateway) = (lab.serve(), start(&lab, ""));
    // XDP would cost the stock veth its offloads.
    assert_left_to_tc(&gateway, "lan0", "its port port0: its veth peer");
    assert_carried_by(&gateway, "tc", || lab.browse(&services));
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn both_sides_may_be_vlans() {
    let lab = Lab::with_links(|client, gateway, server| {
        for (id, host, name) in [(10, client, "lan0"), (20, server, "wan0")] {
            let trunk = format!("trunk{id}");
            host.veth(&trunk, gateway, &trunk);
            host.run(&format!("ip link add eth0 link {trunk} up type vlan id {id}"));
            gateway.run(&format!("ip link add {name} link {trunk} up type vlan id {id}"));
        }
    });
    let (services, gateway) = (lab.serve(), start_sharing(&lab, ""));
    assert_left_to_tc(&gateway, "lan0", "its port trunk10: its veth peer");
    assert_carried_by(&gateway, "tc", || lab.browse(&services));
    udp_round_trip(&lab.client.udp_to(ECHO), 4000);
}

#[test]
fn one_interface_may_serve_both_sides() {
    let (host, peer) = (Host::new("gateway"), Host::new("peer"));
    host.sysctl("net.ipv4.ip_forward", "1");
    host.sysctl("net.ipv6.conf.all.forwarding", "1");
    peer.veth("eth0", &host, "eth0");
    make_xdp_ready(&host, "eth0", &peer);
    for (host, ipv6, ipv4) in [(&host, GATEWAY_INSIDE, GATEWAY_OUTSIDE), (&peer, CLIENT, SERVER)] {
        host.run(&format!("ip address add {ipv6}/64 dev eth0"));
        host.run(&format!("ip address add {ipv4}/24 dev eth0"));
    }
    peer.run(&format!("ip route add {PREFIX} via {GATEWAY_INSIDE}"));
    let services = Services::start(&peer, SERVER);
    for (mode, tier) in [("native", "xdp"), ("off", "tc")] {
        let flags = format!(
            "--inside eth0 --outside eth0 --prefix {PREFIX} --clients {CLIENT} --xdp {mode}"
        );
        let gateway = Gateway::with_flags(&host, &flags);
        assert_eq!(gateway.interface("eth0")["role"], "both");
        assert_carried_by(&gateway, tier, || services.use_from(&peer, SERVER_VIA_PREFIX));
    }
}

fn carries_jumbo_frames(lab: &Lab) -> Gateway {
    let ends = [
        (&lab.client, "eth0"),
        (&lab.gateway, "lan0"),
        (&lab.gateway, "wan0"),
        (&lab.server, "eth0"),
    ];
    for (host, interface) in ends {
        host.run(&format!("ip link set {interface} mtu 9000"));
    }
    let (services, gateway) = (lab.serve(), start(lab, ""));
    lab.browse(&services);
    lab.client.tcp_round_trip(ECHO, BULK);
    let socket = lab.client.udp_to(ECHO);
    [1500, 3000, 4096, 8952].into_iter().for_each(|length| udp_round_trip(&socket, length));
    assert_eq!(gateway.packets("daemon"), 0);
    gateway
}

#[test]
fn jumbo_frames_stay_in_the_kernel() {
    carries_jumbo_frames(&Lab::new(Offloads::XdpReady));
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn tc_serves_a_driver_that_refuses_xdp_at_its_mtu() {
    let lab = Lab::on_virtio();
    assert_left_to_tc(&carries_jumbo_frames(&lab), "lan0", "MTU");
}

#[test]
fn arp_is_answered_for_an_on_link_pool_and_for_nothing_else() {
    let lab = Lab::new(Offloads::XdpReady);
    let config = config_without_pool("", "[[pool]]\naddresses = \"198.51.100.64/30\"");
    let (services, gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config));
    assert_carried_by(&gateway, "xdp", || lab.browse(&services));
    let neighbour = |address: String| lab.server.run(&format!("ip neighbour show {address}"));
    let mac = lab.gateway.mac("wan0");
    assert_mentions(&neighbour(services.web.clients()[0].ip().to_string()), &[&mac]);

    let stranger = Ipv4Addr::new(198, 51, 100, 68);
    assert!(!udp_answers(&lab.server.udp_to((stranger, 7))));
    assert!(!neighbour(stranger.to_string()).contains(&mac));
}
