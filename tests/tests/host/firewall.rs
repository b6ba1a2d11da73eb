//! What a firewall drops or rewrites is dropped or rewritten in every tier.

use nat64_lab::packet::{Packet, Transport};
use socket2::SockRef;

use super::*;

#[test]
fn a_rule_stops_a_running_flow_and_new_ones_while_others_stay_in_xdp() {
    let server = SERVER_VIA_PREFIX;
    let netdev = |hook: &str, device: &str, rule: &str| {
        chain("netdev", hook, rule).replace(" priority", &format!(" device {device} priority"))
    };
    on_each_router(|lab, config| {
        let gateway = Gateway::start(&lab.gateway, config);
        let (flow, other) = (Flow::new(lab, SERVER), Flow::new(lab, SECOND_SERVER));
        for (rules, stops_outbound) in [
            (chain("inet", "forward", &format!("ip daddr {SERVER} drop")), true),
            (chain("ip6", "prerouting", &format!("ip6 daddr {server} drop")), true),
            (chain("ip", "postrouting", &format!("ip daddr {SERVER} drop")), true),
            (chain("ip6", "forward", &format!("ip6 saddr {server} drop")), false),
            (netdev("ingress", "lan0", &format!("ip6 daddr {server} drop")), true),
            (netdev("egress", "wan0", &format!("ip daddr {SERVER} drop")), true),
        ] {
            println!("{rules}");
            flow.assert_in_xdp(&gateway);
            load(lab, &rules);
            let gets_through =
                |flow: &Flow| if stops_outbound { flow.goes_out() } else { flow.passes() };
            soon("the flow stops", || !gets_through(&flow));
            assert!(!gets_through(&flow) && !gets_through(&Flow::new(lab, SERVER)));
            other.assert_in_xdp(&gateway);
            load(lab, "");
        }
    });
}

#[test]
fn a_new_member_of_a_set_and_a_rule_of_either_iptables_take_effect() {
    on_each_router(|lab, config| {
        let rule = chain("inet", "forward", "ip daddr @banned drop");
        load(lab, &format!("table inet t {{ set banned {{ type ipv4_addr; }}; }}\n{rule}"));
        let gateway = Gateway::start(&lab.gateway, config);
        let flow = Flow::in_xdp(lab, &gateway, SERVER);
        let iptables =
            |tool| ["-A", "-D"].map(|verb| format!("{tool} {verb} FORWARD -d {SERVER} -j DROP"));
        for [add, remove] in [
            [format!("nft add element inet t banned {{ {SERVER} }}"), "nft flush ruleset".into()],
            iptables("iptables-nft"),
            iptables("iptables-legacy"),
            // Its table is there by now, and nothing announces the rule.
            iptables("iptables-legacy"),
        ] {
            lab.gateway.run(&add);
            soon(&format!("`{add}` stops the flow"), || !flow.goes_out());
            lab.gateway.run(&remove);
            flow.assert_in_xdp(&gateway);
        }
    });
}

#[test]
fn a_bridges_rules_hold() {
    let lab = Lab::stacked(&[Layer::Bridge], &[], Offloads::XdpReady);
    let gateway = start(&lab, "");
    let flow = Flow::new(&lab, SERVER);
    for (hook, side) in [("input", "daddr"), ("output", "saddr")] {
        flow.assert_in_xdp(&gateway);
        load(&lab, &chain("bridge", hook, &format!("ip6 {side} {SERVER_VIA_PREFIX} drop")));
        soon("the flow stops", || !flow.passes());
        load(&lab, "");
    }
}

#[test]
fn a_packet_that_differs_from_those_that_passed_is_judged_for_itself() {
    let lab = Lab::new(Offloads::XdpReady);
    load(
        &lab,
        &chain("ip6", "forward", "ip6 dscp ef drop; ip6 hoplimit < 9 drop; meta length > 500 drop"),
    );
    let gateway = start(&lab, "");
    let flow = Flow::in_xdp(&lab, &gateway, SERVER);
    let socket = SockRef::from(&flow.client);
    socket.set_tclass_v6(46 << 2).unwrap();
    assert!(!flow.goes_out());
    socket.set_tclass_v6(0).and(socket.set_unicast_hops_v6(8)).unwrap();
    assert!(!flow.goes_out());
    socket.set_unicast_hops_v6(64).unwrap();
    flow.assert_in_xdp(&gateway);
    flow.client.send(&[0; 600]).unwrap();
    assert_receives_nothing(&flow.server);
}

#[test]
fn every_packet_of_a_flow_that_the_host_rewrites_is_rewritten() {
    type Check = fn(&Packet) -> bool;
    let nat = |hook: &str, rule: &str| chain("ip", hook, rule).replace("type filter", "type nat");
    let rows: [(String, Check); 5] = [
        (chain("ip", "forward", "ip dscp set cs1"), |packet| packet.traffic_class == 8 << 2),
        (chain("ip6", "prerouting", "ip6 dscp set cs2"), |packet| packet.traffic_class == 16 << 2),
        (chain("ip", "postrouting", "ip ttl set 17"), |packet| packet.ttl == 17),
        (nat("postrouting", "oifname wan0 masquerade"), |packet| packet.source == GATEWAY_OUTSIDE),
        (nat("prerouting", &format!("ip daddr {SERVER} dnat to {SECOND_SERVER}")), |packet| {
            packet.destination == SECOND_SERVER
        }),
    ];
    for inside in [&[][..], &[Layer::Bridge]] {
        let lab = Lab::stacked(inside, &[], Offloads::XdpReady);
        lab.server.run(&format!("ip address add {SECOND_SERVER}/24 dev eth0"));
        lab.server.mute();
        let _gateway = start(&lab, "");
        for (rules, is_rewritten) in &rows {
            load(&lab, rules);
            let (client, server) = (lab.client.udp_to(ECHO), lab.server_wire());
            for _ in 0..20 {
                client.send(b"?").unwrap();
                let packet = server.receive_packet();
                assert!(is_rewritten(&packet), "{rules}{packet:?}");
            }
        }
    }
}

/// The value of a SYN's MSS option (RFC 9293 section 3.2), which Linux puts first.
fn mss(wire: &Wire) -> u16 {
    let Transport::Tcp { options, .. } = wire.receive_packet().transport else { panic!("not TCP") };
    assert_eq!(options[..2], [2, 4]);
    u16::from_be_bytes([options[2], options[3]])
}

#[test]
fn an_mss_clamp_holds_for_every_syn_of_a_session() {
    on_each_router(|lab, config| {
        let (_services, gateway) = (lab.serve(), Gateway::start(&lab.gateway, config));
        load(lab, &chain("inet", "forward", "tcp flags syn tcp option maxseg size set 1220"));
        soon("the gateway notices", || gateway.interface("lan0")["flows"] == "earned");
        lab.warm_neighbours();
        let (client, server) = (lab.client_wire(), lab.server_wire());
        let stream = lab.client.tcp_to(ECHO);
        assert_eq!([mss(&server), mss(&client)], [1220; 2]);
        assert_carried_by(&gateway, "xdp", || echo(&stream, 300));

        // The session has its shortcuts by now, and the same ports open a connection again.
        let (mut syn, server) =
            (packet::tcp(stream.local_addr().unwrap(), ECHO, packet::SYN), lab.server_wire());
        let Transport::Tcp { options, .. } = &mut syn.transport else { unreachable!() };
        *options = vec![2, 4, 0x05, 0xa0];
        client.send(syn);
        let is_syn = |bytes: &[u8]| {
            matches!(
                Packet::parse(bytes).unwrap().transport,
                Transport::Tcp { flags: packet::SYN, .. }
            )
        };
        let syn = Packet::parse(&server.receive_within(time::patience(), is_syn).unwrap()).unwrap();
        assert!(
            matches!(syn.transport, Transport::Tcp { options, .. } if options == [2, 4, 0x04, 0xc4])
        );
    });
}

#[test]
fn with_xdp_off_every_packet_passes_the_rules_and_with_none_it_takes_the_shortcut() {
    let lab = Lab::new(Offloads::XdpReady);
    let (gateway, flow) = (start(&lab, "xdp = 'off'"), Flow::new(&lab, SERVER));
    let through_host = || {
        let before = lab.gateway.counter("Ip6OutForwDatagrams");
        assert!((0..50).all(|_| flow.passes()));
        lab.gateway.counter("Ip6OutForwDatagrams") - before
    };
    assert!(through_host() < 10);
    load(&lab, &chain("inet", "forward", "counter"));
    soon("the gateway notices", || gateway.interface("lan0")["flows"] == "host");
    assert_eq!(through_host(), 100);
}

#[test]
fn bypass_host_skips_rules_and_shapers_until_a_reload_ends_it() {
    let lab = Lab::new(Offloads::XdpReady);
    load(&lab, &chain("inet", "forward", "drop"));
    lab.gateway.run("tc qdisc add dev wan0 root tbf rate 1kbit burst 1 limit 1");
    let gateway = start(&lab, "bypass_host = true");
    lab.warm_neighbours();
    let flow = Flow::in_xdp(&lab, &gateway, SERVER);
    assert_eq!(gateway.packets("tc"), 0);
    assert_mentions(&gateway.cli("status"), &["flows skip the host", "nftables"]);
    gateway.reload(&Lab::config("", ""));
    assert!(!flow.goes_out());
}

#[test]
fn a_host_without_policy_for_forwarded_packets_has_xdp_open_its_flows() {
    let lab = Lab::new(Offloads::XdpReady);
    let empty = "table ip empty { chain forward { type filter hook forward priority 0; }; }";
    load(&lab, &(chain("inet", "input", "tcp dport 22 drop") + empty));
    let gateway = start(&lab, "");
    lab.warm_neighbours();
    Flow::in_xdp(&lab, &gateway, SERVER);
    assert_eq!(gateway.packets("tc"), 0);

    // It does so again once the rules are gone.
    load(&lab, &chain("inet", "forward", "counter"));
    soon("flows earn their way", || gateway.interface("lan0")["flows"] == "earned");
    assert_mentions(&gateway.cli("status"), &["the host has nftables rules"]);
    load(&lab, "");
    soon("flows skip the host", || gateway.interface("lan0")["flows"] == "direct");
}

#[test]
fn a_rule_that_comes_after_a_crash_holds_too() {
    let lab = Lab::new(Offloads::XdpReady);
    let mut gateway = start(&lab, "");
    let (flow, other) =
        (Flow::in_xdp(&lab, &gateway, SERVER), Flow::in_xdp(&lab, &gateway, SERVER));
    gateway.kill();
    let port = flow.server.local_addr().unwrap().port();
    load(&lab, &chain("inet", "forward", &format!("udp dport {port} drop")));
    wait_until("the flow stops", || !flow.goes_out());
    assert!(other.passes());
}

#[test]
fn a_flow_that_a_rule_mirrors_still_reaches_its_destination() {
    on_each_router(|lab, config| {
        let monitor = "2001:db8:1::9";
        lab.gateway.run(&format!("ip neighbour add {monitor} lladdr 02:00:00:00:00:09 dev lan0"));
        load(lab, &chain("ip6", "forward", &format!("oifname lan0 dup to {monitor} device lan0")));
        let (_gateway, flow) = (Gateway::start(&lab.gateway, config), Flow::new(lab, SERVER));
        lab.warm_neighbours();
        let wire = lab.client_wire();
        assert!((0..30).all(|_| flow.passes()));
        assert_eq!(wire.drain().len(), 60);
    });
}
