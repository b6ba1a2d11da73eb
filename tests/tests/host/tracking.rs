//! A stateful firewall sees few packets of a flow that has a shortcut, and must still know it.

use std::thread;

use super::*;

/// It gives the TUN device no exemption from connection tracking.
pub const STATEFUL: &str = "table inet filter { chain forward {
    type filter hook forward priority 0; policy drop;
    ct state invalid counter drop
    ct state established,related accept
    iifname lan0 oifname nat64-tun accept
    iifname nat64-tun oifname wan0 accept
}; }";

#[test]
fn a_connection_outlives_renewals_and_closes_with_no_invalid_segment() {
    for (offloads, tier) in [(Offloads::XdpReady, "xdp"), (Offloads::Stock, "tc")] {
        let lab = Lab::new(offloads);
        load(&lab, STATEFUL);
        let (_services, gateway) = (lab.serve(), start(&lab, ""));
        let stream = lab.client.tcp_to(ECHO);
        for round in 0..3 {
            // Far more than the window that connection tracking knows.
            let before = lab.gateway.counter("Ip6OutForwDatagrams");
            assert_carried_by(&gateway, tier, || echo(&stream, 1000));
            assert!(lab.gateway.counter("Ip6OutForwDatagrams") < before + 200);
            lab.gateway.run(&format!("nft add table ip unrelated{round}"));
        }
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!((&stream).read(&mut [0]).unwrap(), 0);
        lab.client.tcp_round_trip(ECHO, BULK);
        assert_mentions(&lab.gateway.run("nft list ruleset"), &["invalid counter packets 0 "]);
    }
}

#[test]
fn an_idle_connection_keeps_the_timeout_of_an_established_one() {
    let lab = Lab::new(Offloads::XdpReady);
    load(&lab, STATEFUL);
    lab.gateway.sysctl("net.netfilter.nf_conntrack_tcp_timeout_unacknowledged", "12");
    let (_services, gateway) = (lab.serve(), start(&lab, ""));
    let stream = lab.client.tcp_to(ECHO);
    assert_carried_by(&gateway, "xdp", || echo(&stream, 300));
    // As after a renewal by a segment whose acknowledgement took the shortcut.
    for family in ["ipv4", "ipv6"] {
        lab.gateway.run(&format!("conntrack --update -f {family} -p tcp --timeout 12"));
    }
    wait_until("both entries have their time back", || {
        let list = |family| lab.gateway.run(&format!("conntrack --dump -f {family} -p tcp"));
        let left = |entry: String| entry.split_whitespace().nth(2).unwrap().parse::<u32>().unwrap();
        ["ipv4", "ipv6"].map(list).map(left).iter().all(|&seconds| seconds > 7000)
    });
}

#[test]
fn a_busy_flow_keeps_its_entries_from_expiring() {
    let lab = Lab::new(Offloads::XdpReady);
    load(&lab, STATEFUL);
    for key in ["udp_timeout", "udp_timeout_stream"] {
        lab.gateway.sysctl(&format!("net.netfilter.nf_conntrack_{key}"), "11");
    }
    let gateway = start(&lab, "");
    let flow = Flow::in_xdp(&lab, &gateway, SERVER);
    // Only the server sends, and it could not open the firewall again.
    for _ in 0..130 {
        assert!(flow.comes_in());
        thread::sleep(Duration::from_millis(100));
    }
    lab.gateway.run("nft add table ip unrelated");
    assert!((0..10).all(|_| flow.comes_in()));
}

#[test]
fn a_connection_that_only_an_input_chain_had_tracked_outlives_a_new_forward_chain() {
    let lab = Lab::stacked(&[Layer::Bridge], &[], Offloads::XdpReady);
    load(&lab, &chain("inet", "input", "ct state established accept"));
    let (_services, gateway) = (lab.serve(), start(&lab, ""));
    let stream = lab.client.tcp_to(ECHO);
    assert_carried_by(&gateway, "xdp", || echo(&stream, 1000));
    succeeds(lab.gateway.command("nft").arg(STATEFUL));
    assert_carried_by(&gateway, "xdp", || echo(&stream, 1000));
}
