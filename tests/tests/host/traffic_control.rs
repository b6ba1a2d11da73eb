//! Shapers and other TC programs see every packet, and hide none from the gateway.

use serde_json::Value;

use super::*;

const TBF: &str = "tbf rate 1gbit burst 1mb latency 50ms";

/// The packets that have passed the root qdisc of one of the gateway's devices.
fn shaped(lab: &Lab, device: &str) -> u64 {
    let listing = lab.gateway.run(&format!("tc -json -statistics qdisc show dev {device} root"));
    serde_json::from_str::<Value>(&listing).unwrap()[0]["packets"].as_u64().unwrap()
}

#[track_caller]
fn assert_all_pass(lab: &Lab, flow: &Flow, device: &str) {
    soon("the shaper sees the flow", || {
        let before = shaped(lab, device);
        (0..10).all(|_| flow.passes()) && shaped(lab, device) >= before + 10
    });
    let before = shaped(lab, device);
    assert!((0..100).all(|_| flow.passes()));
    assert!(shaped(lab, device) >= before + 100, "{device} was skipped");
}

#[test]
fn every_packet_passes_a_shaper_on_any_device_of_a_stack_whichever_came_first() {
    let lab = Lab::stacked(&[Layer::Bridge], &[], Offloads::XdpReady);
    lab.gateway.run(&format!("tc qdisc add dev wan0 root {TBF}"));
    let (gateway, flow) = (start(&lab, ""), Flow::new(&lab, SERVER));
    assert_all_pass(&lab, &flow, "wan0");
    assert_mentions(gateway.interface("wan0")["reason"].as_str().unwrap(), &["tbf"]);
    lab.gateway.run("tc qdisc delete dev wan0 root");
    for device in ["wan0", "lan0", "lan0-0"] {
        flow.assert_in_xdp(&gateway);
        lab.gateway.run(&format!("tc qdisc add dev {device} root {TBF}"));
        assert_all_pass(&lab, &flow, device);
        // They still skip routing.
        soon("the flow has a shortcut", || {
            let before = lab.gateway.counter("Ip6OutForwDatagrams");
            flow.passes() && lab.gateway.counter("Ip6OutForwDatagrams") == before
        });
        assert_all_pass(&lab, &flow, device);
        lab.gateway.run(&format!("tc qdisc delete dev {device} root"));
    }
}

#[test]
fn a_shaper_gets_the_class_that_a_rule_gives_a_flow() {
    let lab = Lab::new(Offloads::XdpReady);
    lab.gateway.run("tc qdisc add dev wan0 root handle 1: htb default 1");
    for class in [1, 2] {
        lab.gateway
            .run(&format!("tc class add dev wan0 parent 1: classid 1:{class} htb rate 1gbit"));
    }
    load(&lab, &chain("ip", "forward", r#"ip protocol udp meta priority set "1:2""#));
    let (_gateway, flow) = (start(&lab, ""), Flow::new(&lab, SERVER));
    assert!((0..100).all(|_| flow.passes()));
    assert_mentions(
        &lab.gateway.run("tc -statistics class show dev wan0 classid 1:2"),
        &[" 100 pkt"],
    );
    assert!(lab.gateway.counter("Ip6OutForwDatagrams") < 20);
}

/// Sends all that arrives on `device` through a shaper on `ifb0`, as SQM scripts do.
fn shape_ingress(lab: &Lab, device: &str) {
    lab.gateway.run("ip link add ifb0 up type ifb");
    lab.gateway.run(&format!("tc qdisc add dev ifb0 root {TBF}"));
    let qdisc = lab.gateway.try_run(&format!("tc qdisc add dev {device} handle ffff: ingress"));
    assert!(qdisc.is_ok() || !has_tcx(), "{qdisc:?}");
    let redirect = "u32 match u32 0 0 action mirred egress redirect dev ifb0";
    lab.gateway.run(&format!("tc filter add dev {device} ingress prio 10 {redirect}"));
}

#[test]
fn every_packet_passes_an_ingress_shaper_whichever_came_first() {
    for (device, config, is_first) in [
        ("wan0", config_without_pool("", ""), true),
        ("wan0", config_without_pool("", ""), false),
        ("wan0", Lab::config("", ""), false),
        ("lan0-0", Lab::config("", ""), false),
    ] {
        let lab = Lab::stacked(&[Layer::Bridge], &[], Offloads::XdpReady);
        load(&lab, &example("hosts.md", "policy drop"));
        if is_first {
            shape_ingress(&lab, device);
        }
        let (services, gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config));
        let flow = Flow::new(&lab, SERVER);
        if !is_first {
            flow.assert_in_xdp(&gateway);
            shape_ingress(&lab, device);
            soon("the gateway notices", || gateway.cli("status").contains("must see what arrives"));
        }
        assert_all_pass(&lab, &flow, "ifb0");
        lab.browse(&services);
        udp_round_trip(&lab.client.udp_to(ECHO), 4000);
        // The host's own traffic is not taken for the gateway's.
        services.use_from(&lab.gateway, SERVER);
    }
}

#[test]
fn fragments_for_the_hosts_address_pass_an_ingress_shaper_in_any_order() {
    let lab = Lab::new(Offloads::XdpReady);
    load(&lab, &example("hosts.md", "policy drop"));
    shape_ingress(&lab, "wan0");
    let (_gateway, flow) = (start_sharing(&lab, ""), Flow::new(&lab, SERVER));
    assert!(flow.passes());
    let (datagram, wire) =
        (packet::udp(flow.server.local_addr().unwrap(), flow.mapped.get()), lab.server_wire());
    datagram.payload([7; 2000]).id(9).fragments(800).into_iter().rev().for_each(|it| wire.send(it));
    assert_eq!(flow.client.recv(&mut [0; 3000]).unwrap(), 2000);
}

#[test]
fn replies_and_arp_work_behind_a_filter_that_accepts_everything_or_a_fault_names_it() {
    let on_link = config_without_pool("", "[[pool]]\naddresses = '198.51.100.64/30'");
    for config in [config_without_pool("", ""), on_link] {
        let lab = Lab::new(Offloads::XdpReady);
        lab.gateway.run("tc qdisc add dev wan0 clsact");
        lab.gateway.run("tc filter add dev wan0 ingress prio 1 u32 match u32 0 0 flowid 1:1");
        let (services, gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config));
        if !has_tcx() {
            let findings = gateway.try_cli("doctor").unwrap_err();
            let fix = "tc filter delete dev wan0 ingress prio 1";
            assert_mentions(&findings, &["the u32 filter at priority 1 runs first", fix]);
            lab.gateway.run(fix);
        }
        lab.browse(&services);
    }
}

#[test]
fn a_program_that_puts_itself_first_is_overtaken_and_still_sees_every_packet() {
    const TC_ACT_OK: u32 = 0;
    const TC_ACT_SHOT: u32 = 2;
    let lab = Lab::new(Offloads::XdpReady);
    let (mut gateway, flow) = (start_sharing(&lab, ""), Flow::new(&lab, SERVER));
    for action in [TC_ACT_OK, TC_ACT_SHOT] {
        flow.assert_in_xdp(&gateway);
        let _link = has_tcx().then(|| Foreign::Tcx.attach(&lab.gateway, "wan0", action));
        // Classic BPF: return the action.
        let filter =
            format!("tc filter add dev wan0 ingress prio 1 bpf da bytecode '1,6 0 0 {action}'");
        if !has_tcx() {
            succeeds(lab.gateway.command("sh").args(["-c", &filter]));
        }
        soon("the gateway notices", || gateway.interface("wan0")["tier"] == "tc");
        assert_eq!(
            (0..5).filter(|_| flow.passes()).count(),
            if action == TC_ACT_OK { 5 } else { 0 }
        );
        if !has_tcx() {
            lab.gateway.run("tc filter delete dev wan0 ingress prio 1");
        }
    }
    assert!(gateway.stop().success());
}

#[test]
fn a_reload_tries_xdp_again_where_the_driver_refused() {
    // A veth refuses XDP while it has fewer receive queues than its peer has transmit queues.
    let lab = Lab::with_links(|client, gateway, server| {
        let peer = format!("peer name lan0 numrxqueues 1 netns {}", gateway.name());
        client.run(&format!("ip link add eth0 numtxqueues 2 up type veth {peer}"));
        gateway.run("ip link set lan0 up");
        server.veth("eth0", gateway, "wan0");
    });
    let gateway = start(&lab, "");
    assert_left_to_tc(&gateway, "lan0", "the driver refuses");
    lab.client.run("ethtool -L eth0 tx 1");
    gateway.cli("reload");
    assert_eq!(gateway.interface("lan0")["tier"], "xdp");
}
