//! A gateway that cannot start says why and what to do, and leaves the host as it was.

use std::net::{Ipv6Addr, TcpListener};

use nat64_lab::*;
use tempfile::TempDir;

use crate::support::*;

#[track_caller]
fn assert_refused(lab: &Lab, config: &str, cause_and_fix: &[&str]) {
    let before = Settings::of(&lab.gateway);
    let mut gateway = Gateway::launch(&lab.gateway, config);
    assert_eq!(gateway.wait().code(), Some(1));
    assert_mentions(&gateway.log(), cause_and_fix);
    before.assert_unchanged(&lab.gateway);
    assert!(!gateway.state_dir().exists());
}

#[test]
fn a_bad_configuration_is_refused() {
    let lab = Lab::new(Offloads::Stock);
    assert_refused(&lab, &Lab::config("xpd = \"off\"", ""), &["nat64.toml, line 4", "`xdp`"]);
}

#[test]
fn a_pool_that_covers_a_router_is_refused() {
    let lab = Lab::new(Offloads::Stock);
    let pool = |network| config_without_pool("", &format!("[[pool]]\naddresses = '{network}'"));
    assert_refused(&lab, &pool("198.51.100.2/31"), &["covers 198.51.100.2", "routers"]);
    lab.gateway.run("ip route add 192.0.2.0/24 nexthop via 198.51.100.2 nexthop via 198.51.100.66");
    assert_refused(&lab, &pool("198.51.100.64/30"), &["covers 198.51.100.66"]);
}

#[test]
fn missing_privileges_are_refused() {
    let lab = Lab::new(Offloads::Stock);
    let (before, folder) = (Settings::of(&lab.gateway), TempDir::new().unwrap());
    for arguments in ["run --inside lan0 --outside wan0", "cleanup"] {
        let mut command = lab.gateway.command_line("setpriv --bounding-set=-all,+net_admin");
        command
            .arg(Gateway::binary())
            .args(arguments.split(' '))
            .env("NAT64_STATE_DIR", folder.path());
        assert_mentions(&fails(&mut command), &["needs root", "CAP_BPF", "sudo"]);
    }
    before.assert_unchanged(&lab.gateway);
}

#[test]
fn forwarding_that_is_off_is_refused() {
    let lab = Lab::new(Offloads::Stock);
    for key in ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"] {
        lab.gateway.sysctl(key, "0");
        assert_refused(&lab, &Lab::config("", ""), &["turned off", &format!("sysctl -w {key}=1`")]);
        lab.gateway.sysctl(key, "1");
    }
}

#[test]
fn a_second_instance_is_refused_and_does_not_disturb_the_first() {
    let lab = Lab::new(Offloads::XdpReady);
    let (services, first) = (lab.serve(), start(&lab, ""));
    let before = Settings::of(&lab.gateway);
    for arguments in ["run --inside lan0 --outside wan0", "cleanup"] {
        assert_mentions(
            &fails(&mut first.command(arguments)),
            &["already running", "stop it first"],
        );
    }
    assert_refused(&lab, &Lab::config("", ""), &["another state folder", "stop it first"]);
    before.assert_unchanged(&lab.gateway);
    assert_carried_by(&first, "xdp", || lab.browse(&services));
}

#[test]
fn a_route_in_the_way_is_refused() {
    let lab = Lab::new(Offloads::Stock);
    for (network, rest) in
        [(POOL, "dev wan0"), (PREFIX, "dev lan0"), (PREFIX, "dev lan0 metric 100")]
    {
        lab.gateway.run(&format!("ip route add {network} {rest}"));
        let cause = format!("{network} already has a route");
        assert_refused(&lab, &Lab::config("", ""), &[&cause, "remove it"]);
        lab.gateway.run(&format!("ip route delete {network} {rest}"));
    }
}

#[test]
fn a_busy_metrics_port_is_refused() {
    let lab = Lab::new(Offloads::Stock);
    let _listener = lab.gateway.enter(|| TcpListener::bind((Ipv6Addr::LOCALHOST, 9464))).unwrap();
    assert_refused(&lab, &Lab::config("", ""), &["[::1]:9464", "in use", "metrics.listen"]);
}

#[test]
fn native_xdp_is_refused_where_it_cannot_run() {
    let lab = Lab::with_links(|client, gateway, server| {
        client.veth("eth0", gateway, "lan0");
        server.tunnel("eth0", gateway, "wan0", 1500);
    });
    let config = Lab::config("xdp = \"native\"", "");
    assert_refused(&lab, &config, &["XDP cannot run on wan0", "no Ethernet header", "\"auto\""]);
}
