//! Real routers: the host's policy holds in every tier, and XDP runs over stacked links.

mod addresses;
mod differential;
mod dns;
mod firewall;
mod flow;
mod fragments;
mod in_passing;
mod ipsec;
mod networkd;
mod pools;
mod reach;
mod recipes;
mod routing;
mod stacks;
mod stateless;
#[allow(dead_code)]
#[path = "../e2e/support.rs"]
mod support;
mod topology_changes;
mod tracking;
mod traffic_control;
mod two_uplinks;
mod uplinks;
mod vrf;
mod wildcards;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use flow::Flow;
use nat64_lab::time::{holds_within, scaled};
use nat64_lab::*;
use support::*;

/// The server's second address, for flows that a rule leaves alone.
const SECOND_SERVER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 3);

/// Runs `test` over bare cards and behind a bridge, with a routed pool and with the host's own
/// address. It gets the lab and the configuration.
fn on_each_router(test: impl Fn(&Lab, &str)) {
    for (inside, config) in
        [(&[][..], Lab::config("", "")), (&[Layer::Bridge], config_without_pool("", ""))]
    {
        println!("{inside:?}");
        let lab = Lab::stacked(inside, &[], Offloads::XdpReady);
        lab.server.run(&format!("ip address add {SECOND_SERVER}/24 dev eth0"));
        test(&lab, &config);
    }
}

/// Replaces the gateway's nftables rules.
#[track_caller]
fn load(lab: &Lab, rules: &str) {
    succeeds(lab.gateway.command("nft").arg(format!("flush ruleset\n{rules}")));
}

/// A table with one chain on `hook`, which accepts by default.
fn chain(family: &str, hook: &str, rules: &str) -> String {
    format!(
        "table {family} t {{ chain {hook} {{ type filter hook {hook} priority 0; {rules}; }}; }}\n"
    )
}

/// Waits for a change of the host to take effect, for far less time than a shortcut lasts.
#[track_caller]
fn soon(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_within(scaled(Duration::from_secs(2)), condition), "it is not so that {what}");
}

/// Runs a shell script in a host.
#[track_caller]
fn shell(host: &Host, script: &str) {
    succeeds(host.command("sh").args(["-ec", script]));
}

/// The status code of `/healthz`, and its text.
fn health(lab: &Lab) -> String {
    lab.gateway.run("curl -s --noproxy * -w %{http_code} http://[::1]:9464/healthz")
}

/// Whether the server's ARP request for `address` is answered.
fn has_arp(lab: &Lab, address: &str) -> bool {
    lab.server.run("ip neighbour flush all");
    let _ = lab.server.try_run(&format!("ping -n -c 1 -W 0.3 {address}"));
    lab.server.run(&format!("ip neighbour show {address}")).contains("lladdr")
}

/// Has a [`Peer::tcp_echo`] send back `rounds` blocks, one after the other.
#[track_caller]
fn echo(mut stream: &TcpStream, rounds: usize) {
    let (sent, mut received) = (packet::pattern(1000), [0; 1000]);
    for _ in 0..rounds {
        stream.write_all(&sent).and_then(|()| stream.read_exact(&mut received)).unwrap();
        assert!(received[..] == sent);
    }
}
