//! Flows go where the host's rules and routes send them.

use super::*;

/// A host behind the gateway's `wan1` that has the server's address too. Table 100 leads there.
fn second_uplink(lab: &Lab) -> Host {
    let other = Host::new("other");
    lab.gateway.stack("wan1", (&other, "eth0"), &[], Offloads::XdpReady);
    lab.gateway.run("ip address add 192.0.2.1/24 dev wan1");
    lab.gateway.run(&format!("ip route add default via {FAR} table 100"));
    other.run(&format!("ip address add {FAR}/24 dev eth0"));
    other.run(&format!("ip address add {SERVER} dev lo"));
    other.run("ip route add default via 192.0.2.1");
    other
}

#[test]
fn a_mark_or_a_rule_sends_every_packet_of_a_flow_out_of_the_second_uplink() {
    for (rules, selector) in [
        (chain("ip", "prerouting", "udp dport 8 meta mark set 5"), "fwmark 5"),
        (chain("ip6", "prerouting", "udp dport 8 meta mark set 5"), "fwmark 5"),
        (String::new(), "ipproto udp dport 8"),
    ] {
        let lab = Lab::new(Offloads::XdpReady);
        let other = second_uplink(&lab);
        let config = Lab::config("", "").replace("\"wan0\"", "\"wan0\", \"wan1\"");
        let gateway = Gateway::start(&lab.gateway, &config);
        let mut marked = Flow::between(&lab.client, &lab.server, (SERVER, 8).into());
        marked.assert_in_xdp(&gateway);

        load(&lab, &rules);
        lab.gateway.run(&format!("ip rule add {selector} table 100"));
        soon("the flow leaves the first uplink", || !marked.goes_out());
        let first = std::mem::replace(&mut marked.server, other.udp((SERVER, 8)));
        marked.assert_in_xdp(&gateway);
        assert!((0..100).all(|_| marked.passes()));
        assert_receives_nothing(&first);
        Flow::in_xdp(&lab, &gateway, SERVER);
    }
}

#[test]
fn a_route_or_a_rule_that_keeps_packets_from_the_gateways_device_wins() {
    on_each_router(|lab, config| {
        let gateway = Gateway::start(&lab.gateway, config);
        let (flow, other) = (Flow::new(lab, SERVER), Flow::new(lab, SECOND_SERVER));
        for change in [
            format!("ip -6 route VERB blackhole {SERVER_VIA_PREFIX}"),
            format!("ip -6 rule VERB from {CLIENT} to {SERVER_VIA_PREFIX} blackhole"),
            format!("ip route VERB blackhole {SERVER}"),
        ] {
            flow.assert_in_xdp(&gateway);
            lab.gateway.run(&change.replace("VERB", "add"));
            soon(&format!("`{change}` stops the flow"), || !flow.goes_out());
            assert!(!Flow::new(lab, SERVER).goes_out());
            other.assert_in_xdp(&gateway);
            lab.gateway.run(&change.replace("VERB", "delete"));
        }
    });
}

#[test]
fn changes_of_other_routes_and_neighbours_cost_a_flow_no_shortcut() {
    let lab = Lab::stacked(&[Layer::Bridge], &[], Offloads::XdpReady);
    let gateway = start(&lab, "");
    let flow = Flow::in_xdp(&lab, &gateway, SERVER);
    let before = gateway.packets("tc");
    for n in 0..20 {
        lab.gateway.run(&format!("ip route add blackhole 192.0.2.{n}"));
        lab.gateway.run(&format!("ip route add blackhole 2001:db8:9:{n}::/64"));
        lab.gateway.run(&format!(
            "ip neighbour replace 198.51.100.9 lladdr 02:00:00:00:00:{n:02} dev wan0"
        ));
        std::thread::sleep(Duration::from_millis(70));
        assert!(flow.passes());
    }
    // Each direction is renewed now and then in any case.
    assert!(gateway.packets("tc") <= before + 6, "{}", gateway.cli("stats"));
}

#[test]
fn a_routes_mtu_holds_for_a_flow_that_has_a_shortcut() {
    let lab = Lab::stacked(&[Layer::Bridge], &[], Offloads::XdpReady);
    let (_services, gateway) = (lab.serve(), start(&lab, ""));
    let stream = lab.client.tcp_to(ECHO);
    let large = packet::pattern(50_000);
    let exchange = || {
        (&stream).write_all(&large).unwrap();
        (&stream).read_exact(&mut vec![0; large.len()]).unwrap();
    };
    assert_carried_by(&gateway, "xdp", || (0..20).for_each(|_| exchange()));
    lab.gateway.run(&format!("ip route add {SERVER} dev wan0 mtu 1300"));
    soon("the client is told", || {
        exchange();
        lab.client.counter("Icmp6InPktTooBigs") > 0
    });
    assert_carried_by(&gateway, "xdp", || (0..20).for_each(|_| exchange()));
}

#[test]
fn turning_forwarding_off_stops_a_flow_that_xdp_carries() {
    let lab = Lab::new(Offloads::XdpReady);
    let gateway = start(&lab, "");
    let flow = Flow::in_xdp(&lab, &gateway, SERVER);
    for key in ["net.ipv4.conf.wan0.forwarding", "net.ipv6.conf.all.forwarding"] {
        lab.gateway.sysctl(key, "0");
        wait_until("the gateway has noticed", || gateway.interface("wan0")["flows"] == "earned");
        assert!((0..3).all(|_| !flow.passes()), "{key}");
        lab.gateway.sysctl(key, "1");
        wait_until("it is direct again", || gateway.interface("wan0")["flows"] == "direct");
        flow.assert_in_xdp(&gateway);
    }
}
