//! Other programs on the gateway's interfaces are left alone.

use nat64_lab::*;

use crate::support::*;

const XDP_PASS: u32 = 2;

#[test]
fn another_xdp_program_stays_and_tc_serves() {
    let lab = Lab::new(Offloads::XdpReady);
    let _foreign = Foreign::Xdp.attach(&lab.gateway, "lan0", XDP_PASS);
    let (services, before) = (lab.serve(), Settings::of(&lab.gateway));
    let mut gateway = start(&lab, "");
    assert_left_to_tc(&gateway, "lan0", "another XDP program");
    assert_carried_by(&gateway, "tc", || lab.browse(&services));
    gateway.kill();
    gateway.cli("cleanup");
    before.assert_unchanged(&lab.gateway);
}

#[test]
fn another_qdisc_and_its_filters_stay() {
    for (qdisc, filter) in [("clsact", ""), ("clsact", "ingress"), ("ingress", "ingress")] {
        let lab = Lab::new(Offloads::Stock);
        lab.gateway.run(&format!("tc qdisc add dev wan0 {qdisc}"));
        if !filter.is_empty() {
            lab.gateway
                .run(&format!("tc filter add dev wan0 {filter} u32 match u32 0 0 flowid 1:1"));
        }
        let (services, before) = (lab.serve(), Settings::of(&lab.gateway));
        let mut gateway = start_sharing(&lab, "");
        lab.browse(&services);
        assert!(gateway.stop().success());
        before.assert_unchanged(&lab.gateway);
    }
}

#[test]
fn a_filter_that_is_added_to_the_gateways_qdisc_outlives_it() {
    let lab = Lab::new(Offloads::Stock);
    let mut gateway = start(&lab, "");
    // From Linux 6.6 on, the gateway needs none.
    lab.gateway.run("tc qdisc replace dev wan0 clsact");
    lab.gateway.run("tc filter add dev wan0 egress u32 match u32 0 0 flowid 1:1");
    assert!(gateway.stop().success());
    assert_mentions(&lab.gateway.run("tc filter show dev wan0 egress"), &["u32"]);
    assert_eq!(lab.gateway.run("tc filter show dev wan0 ingress"), "");
}
