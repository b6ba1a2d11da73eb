//! XDP repeats no DNS answer that the host would treat otherwise.

use nat64_lab::dns::Stub;
use nat64_lab::dns::message::{self, kind};

use super::*;

#[test]
fn xdp_repeats_answers_only_while_the_host_has_no_say_in_them() {
    let lab = Lab::new(Offloads::XdpReady);
    let _stub = Stub::start(&lab.server, SERVER, "example", None);
    let dns64 = format!("[dns64]\nupstream = '{SERVER}'\ndnssec = false");
    let gateway = Gateway::start(&lab.gateway, &Lab::config("", &dns64));
    let socket = lab.client.udp_to((GATEWAY_INSIDE, 53));
    socket.set_read_timeout(Some(time::silence())).unwrap();
    let is_answered = || {
        socket.send(&message::query(1, "www.example", kind::AAAA)).unwrap();
        socket.recv(&mut [0; 512]).is_ok()
    };
    let is_repeated = || {
        let before = gateway.metric("nat64_dns_xdp_answers_total", &[]);
        (0..20).all(|_| is_answered())
            && gateway.metric("nat64_dns_xdp_answers_total", &[]) > before
    };
    let nft = |hook, rule| format!("nft {}", chain("inet", hook, rule));
    let ends = format!("src {GATEWAY_INSIDE} dst {CLIENT}");
    let encrypt =
        format!("ip xfrm policy add {ends} proto udp dir out tmpl {ends} proto esp mode tunnel");
    for (change, undo, answers) in [
        (nft("input", "udp dport 53 drop"), "nft flush ruleset", false),
        (nft("output", "ip6 nexthdr udp drop"), "nft flush ruleset", false),
        (encrypt, "ip xfrm policy flush", false),
        (
            "tc qdisc add dev lan0 root tbf rate 1gbit burst 1mb limit 1mb".into(),
            "tc qdisc delete dev lan0 root",
            true,
        ),
    ] {
        wait_until("XDP answers", is_repeated);
        lab.gateway.run(&change);
        soon(&format!("`{change}` stops XDP's answers"), || !is_repeated());
        assert!(!is_repeated() && is_answered() == answers, "{change}");
        lab.gateway.run(undo);
    }
    // A forward chain does not see them.
    lab.gateway.run(&nft("forward", "drop"));
    soon("the gateway notices", || gateway.interface("lan0")["flows"] == "earned");
    wait_until("XDP answers", is_repeated);
}
