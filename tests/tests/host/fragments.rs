//! Fragments take their session's shortcut, but only where no rule could want to see them.

use nat64_lab::Layer::{Bridge, Vlan};

use super::*;

/// Sends datagrams of three fragments both ways, and tells how many packets the host has routed.
fn routed(lab: &Lab, flow: &Flow, size: usize) -> u64 {
    let count = || lab.gateway.counter("Ip6OutForwDatagrams");
    let (before, mut received) = (count(), vec![0; size + 1]);
    for round in 0..20 {
        let datagram = Vec::from_iter((0..size).map(|place| (place + round) as u8));
        flow.client.send(&datagram).unwrap();
        let (length, mapped) = flow.server.recv_from(&mut received).unwrap();
        assert_eq!(received[..length], datagram);
        flow.server.send_to(&datagram, mapped).unwrap();
        let length = flow.client.recv(&mut received).unwrap();
        assert_eq!(received[..length], datagram);
    }
    count() - before
}

fn take_the_shortcut_until_there_is_a_rule(lab: &Lab) {
    // What the server sends then needs no splitting, for which it would have to pass the host.
    lab.server.run(&format!("ip route replace {POOL} via {GATEWAY_OUTSIDE} mtu 1200"));
    let gateway = start(lab, "");
    let flow = Flow::new(lab, SERVER);
    assert!(flow.passes());
    for socket in [&flow.client, &flow.server] {
        socket.set_read_timeout(Some(time::patience())).unwrap();
    }
    lab.client.run(&format!("ip route add {SERVER_VIA_PREFIX} via {GATEWAY_INSIDE} mtu 1280"));
    wait_until("they skip the host", || routed(lab, &flow, 3000) <= 12);
    assert!(flow.passes());

    // The rule would let a whole packet of the session pass.
    load(
        lab,
        "table ip6 t { chain c { type filter hook forward priority 0; frag frag-off != 0 counter; }; }",
    );
    wait_until("they pass the host", || flow.passes() && routed(lab, &flow, 3000) >= 120);
    lab.gateway.run("nft flush ruleset");
    wait_until("they skip it again", || routed(lab, &flow, 3000) <= 12);
    assert_eq!(gateway.drops("kernel_refused"), 0);
}

#[test]
fn smoke_fragments_take_the_shortcut_behind_a_bridge_until_there_is_a_rule() {
    take_the_shortcut_until_there_is_a_rule(&Lab::stacked(&[Bridge], &[], Offloads::XdpReady));
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn fragments_take_the_shortcut_over_vlans_until_there_is_a_rule() {
    let lab = Lab::stacked(&[Vlan(10)], &[Vlan(20)], Offloads::XdpReady);
    take_the_shortcut_until_there_is_a_rule(&lab);
}
