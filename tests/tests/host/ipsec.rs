//! What IPsec should encrypt never leaves in the clear.

use super::*;

const KEY: &str = "0x000102030405060708090a0b0c0d0e0f10111213";

#[test]
fn a_policy_towards_the_server_or_the_client_lets_nothing_out_in_the_clear() {
    on_each_router(|lab, config| {
        let policies = [
            (format!("dst {SERVER}"), format!("src {GATEWAY_OUTSIDE} dst {SERVER}")),
            (format!("dst {CLIENT} proto udp"), format!("src {GATEWAY_INSIDE} dst {CLIENT}")),
        ];
        let add = |(selector, ends): &(String, String)| {
            lab.gateway.run(&format!(
                "ip xfrm policy add {selector} dir out tmpl {ends} proto esp mode tunnel"
            ));
        };
        add(&policies[0]);
        let gateway = Gateway::start(&lab.gateway, config);
        lab.warm_neighbours();
        let flow = Flow::new(lab, SERVER);
        assert!(!flow.goes_out());
        assert_mentions(&gateway.cli("status"), &["IPsec"]);
        Flow::in_xdp(lab, &gateway, SECOND_SERVER);

        for policy in &policies {
            lab.gateway.run("ip xfrm policy flush");
            flow.assert_in_xdp(&gateway);
            add(policy);
            soon("the flow stops", || !flow.passes());
            assert!(!flow.passes() && !Flow::new(lab, SERVER).passes());
        }
    });
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn a_flow_stays_in_its_tunnel_and_admits_nothing_from_beside_it() {
    let lab = Lab::new(Offloads::XdpReady);
    let gateway = start(&lab, "");
    let flow = Flow::in_xdp(&lab, &gateway, SERVER);
    let (there, back) = (
        format!("src {GATEWAY_OUTSIDE} dst {SERVER}"),
        format!("src {SERVER} dst {GATEWAY_OUTSIDE}"),
    );
    for (host, [to_server, to_pool]) in
        [(&lab.gateway, ["out", "fwd"]), (&lab.server, ["in", "out"])]
    {
        for (spi, ends, selector, direction) in [
            (1, &there, format!("src {POOL} dst {SERVER}"), to_server),
            (2, &back, format!("src {SERVER} dst {POOL}"), to_pool),
        ] {
            let esp = format!("{ends} proto esp");
            host.run(&format!(
                "ip xfrm state add {esp} spi {spi} mode tunnel aead rfc4106(gcm(aes)) {KEY} 128"
            ));
            host.run(&format!(
                "ip xfrm policy add {selector} dir {direction} tmpl {esp} mode tunnel"
            ));
        }
    }
    wait_until("the tunnel carries the flow", || flow.passes());
    // The server's own policy refuses what comes in the clear.
    assert!((0..30).all(|_| flow.passes()));

    let forged = packet::udp(flow.server.local_addr().unwrap(), flow.mapped.get()).payload([0; 8]);
    lab.server_wire().send(forged);
    assert_receives_nothing(&flow.client);
}
