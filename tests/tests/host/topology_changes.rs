//! A shortcut holds only for the port and the framing that earned it, and follows their changes.

use nat64_lab::Layer::*;
use nat64_lab::packet::udp;

use super::*;

/// The frame that the flow's client would send now.
fn frame_of(flow: &Flow, wire: &Wire) -> Vec<u8> {
    wire.frame(
        udp(flow.client.local_addr().unwrap(), flow.client.peer_addr().unwrap()).payload([0; 8]),
    )
}

fn tagged(frame: &[u8], tag: [u8; 4]) -> Vec<u8> {
    [&frame[..12], &tag, &frame[12..]].concat()
}

#[track_caller]
fn assert_translated(flow: &Flow, wire: &Wire, frame: &[u8], expected: bool) {
    (0..3).for_each(|_| wire.send_frame(frame));
    let arrived = std::iter::from_fn(|| flow.server.recv(&mut [0; 8]).ok()).count();
    assert_eq!(arrived, if expected { 3 } else { 0 }, "{frame:02x?}");
}

/// Gives the client a second cable to the gateway's bridge, and returns a wire on it.
fn second_port(lab: &Lab) -> Wire {
    lab.gateway.stack("port1", (&lab.client, "eth1"), &[], Offloads::XdpReady);
    lab.gateway.run(&format!("ip link set lan0 address {}", lab.gateway.mac("lan0")));
    lab.gateway.run("ip link set port1 master lan0");
    Wire::open(&lab.client, "eth1", &lab.gateway.mac("lan0"))
}

#[test]
fn a_frame_on_a_foreign_vlan_is_never_translated() {
    for inside in [&[][..], &[Bridge]] {
        let lab = Lab::stacked(inside, &[], Offloads::XdpReady);
        let gateway = start(&lab, "");
        let (flow, wire) = (Flow::in_xdp(&lab, &gateway, SERVER), lab.client_wire());
        let frame = frame_of(&flow, &wire);
        assert_translated(&flow, &wire, &frame, true);
        for tag in [[0x81, 0, 0, 99], [0x88, 0xa8, 0, 99]] {
            assert_translated(&flow, &wire, &tagged(&frame, tag), false);
        }
        // XDP has seen those tags, so the port is still trusted.
        std::thread::sleep(Duration::from_secs(1));
        flow.assert_in_xdp(&gateway);
    }
}

#[test]
fn a_port_that_is_seen_to_hide_tags_from_xdp_is_left_to_tc() {
    // The client's own bridge takes tags off the frames, and a veth hands them over beside them.
    let lab = Lab::with_links(|client, gateway, server| {
        client.stack("eth0", (gateway, "lan0"), &[Bridge], Offloads::Stock);
        client.run("ethtool -K eth0-0 tx off gro on");
        gateway.stack("wan0", (server, "eth0"), &[], Offloads::XdpReady);
    });
    let trunk = Host::new("trunk");
    trunk.veth("eth0", &lab.client, "port1");
    lab.client.run(&format!("ip link set eth0 address {}", lab.client.mac("eth0")));
    lab.client.run("ip link set port1 master eth0");
    let gateway = start(&lab, "");
    let (flow, wire) = (
        Flow::in_xdp(&lab, &gateway, SERVER),
        Wire::open(&trunk, "eth0", &lab.gateway.mac("lan0")),
    );

    let greeting = wire.frame(udp((OTHER_CLIENT, 9), (GATEWAY_INSIDE, 9)));
    wire.send_frame(&tagged(&greeting, [0x81, 0, 0, 99]));
    soon("the gateway notices", || gateway.interface("lan0")["tier"] == "tc");
    assert_left_to_tc(&gateway, "lan0", "hide VLAN tags");
    assert_translated(&flow, &wire, &tagged(&frame_of(&flow, &wire), [0x81, 0, 0, 99]), false);
    assert!(flow.passes());
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn on_a_trunk_only_our_vlan_is_translated_whether_or_not_the_peer_offloads_its_tags() {
    for inside in [Vlan(10), TrunkBridge, AccessBridge] {
        let lab = Lab::stacked(&[inside], &[], Offloads::XdpReady);
        let cable = if inside == AccessBridge { "eth0" } else { "eth0-0" };
        lab.client.run(&format!("ip link add foreign link {cable} up type vlan id 99"));
        let gateway = start(&lab, "");
        let flow = Flow::in_xdp(&lab, &gateway, SERVER);
        let wire = |name| Wire::open(&lab.client, name, &lab.gateway.mac("lan0"));
        for offload in ["off", "on"] {
            lab.client.run(&format!("ethtool -K {cable} txvlan {offload}"));
            soon("the gateway notices", || {
                (gateway.interface("lan0")["tier"] == "tc") == (offload == "on")
            });
            assert!(flow.passes() && flow.passes());
            for (name, expected) in [("eth0", true), ("foreign", false), (cable, cable == "eth0")] {
                assert_translated(&flow, &wire(name), &frame_of(&flow, &wire(name)), expected);
            }
        }
    }
}

#[test]
fn a_frame_on_a_blocked_bridge_port_is_never_translated() {
    let lab = Lab::stacked(&[Bridge], &[], Offloads::XdpReady);
    let other = second_port(&lab);
    // With no spanning tree, a port that is set to blocking forwards again at once.
    lab.gateway.run("bridge link set dev port1 state listening");
    let gateway = start(&lab, "");
    let (flow, wire) = (Flow::in_xdp(&lab, &gateway, SERVER), lab.client_wire());
    let frame = frame_of(&flow, &wire);
    assert_translated(&flow, &other, &frame, false);

    lab.gateway.run("bridge link set dev lan0-0 state listening");
    soon("the shortcut has ended", || !flow.goes_out());
    assert_translated(&flow, &wire, &frame, false);
    assert!(!flow.comes_in());
}

#[test]
fn a_client_that_moves_to_a_port_added_later_is_followed() {
    let lab = Lab::stacked(&[Bridge], &[], Offloads::XdpReady);
    let gateway = start(&lab, "");
    let flow = Flow::in_xdp(&lab, &gateway, SERVER);
    let (new, old) = (second_port(&lab), lab.client_wire());
    soon("the port has XDP", || gateway.interface("lan0")["ports"][1]["xdp_egress"] == true);
    flow.assert_in_xdp(&gateway);

    // Its address shows up there, and the old port stays up.
    new.send_frame(&frame_of(&flow, &old));
    let arrives_on = |wire: &Wire| {
        flow.server.send_to(b"?", flow.mapped.get()).unwrap();
        wire.receive_within(time::silence(), |_| true).is_some()
    };
    soon("replies take the new port", || arrives_on(&new));
    let (before, old) = (gateway.packets("xdp"), lab.client_wire());
    assert!((0..20).all(|_| arrives_on(&new)));
    old.expect_silence();
    assert!(gateway.packets("xdp") >= before + 15);

    lab.gateway.run("ip link set port1 nomaster");
    soon("the program is gone from it", || !lab.gateway.run("ip link show port1").contains("xdp"));
}

#[test]
fn what_the_bridge_floods_is_still_flooded() {
    let lab = Lab::stacked(&[Bridge], &[], Offloads::XdpReady);
    let other = second_port(&lab);
    lab.gateway.run("bridge link set dev lan0-0 learning off");
    lab.gateway.run("ip link set lan0 type bridge fdb_flush");
    let (_gateway, flow) = (start(&lab, ""), Flow::new(&lab, SERVER));
    assert!((0..20).all(|_| flow.passes()));
    assert_eq!(other.drain().len(), 20);
}

#[test]
fn a_trace_shows_packets_on_their_shortcuts() {
    let lab = Lab::stacked(&[Bridge], &[], Offloads::XdpReady);
    let gateway = start(&lab, "");
    let flow = Flow::new(&lab, SERVER);
    let trace = Process::spawn(gateway.command("trace --json udp"));
    wait_until("the trace has begun", || trace.output().contains("tracing"));
    flow.assert_in_xdp(&gateway);
    wait_until("both directions are shown", || {
        let output = trace.output();
        let is_shown = |port: &&str| {
            output
                .lines()
                .any(|line| ["xdp", "translated", port].iter().all(|it| line.contains(it)))
        };
        ["lan0-0", "wan0"].iter().all(is_shown)
    });
}
