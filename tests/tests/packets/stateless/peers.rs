//! The same packets through Debian's Jool or Tayga and through the gateway.

use super::*;
use crate::jool::compare;

fn compare_with(
    peer: &Lab,
    cases: &[Vec<Packet>],
    explain: fn(&[Packet], &[Packet], &[Packet]) -> bool,
) {
    let keys = format!("icmp_errors_per_second = 100000\nicmp_source = '{ICMP_SOURCE}'");
    let rig = Rig::in_order(lab(), &config("xdp", &keys));
    let markers = [udp((CLIENT, 9), (SERVER_VIA_PREFIX, 9)), udp((SERVER, 9), (MAPPED, 9))];
    compare(&rig, peer, &markers, cases, explain);
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn jool_siit_gives_the_same_packets_but_for_the_known_differences() {
    let jool = lab();
    jool.gateway.run("modprobe jool_siit");
    jool.gateway.run(&format!("jool_siit instance add --netfilter --pool6 {PREFIX}"));
    jool.gateway.run(&format!("jool_siit global update rfc6791v4-prefix {ICMP_SOURCE}/32"));
    for [ipv4, ipv6, _] in MAPS {
        jool.gateway.run(&format!("jool_siit eamt add --force {ipv6} {ipv4}"));
    }
    compare_with(&jool, &cases::all(false), differences::of_jool);
}

#[test]
fn tayga_gives_the_same_packets_but_for_the_known_differences() {
    let tayga = lab();
    let settings = format!(
        "ipv4-addr {ICMP_SOURCE}\nmap {MAPPED} {CLIENT}\nmap {OTHER_MAPPED} {OTHER_CLIENT}"
    );
    let _process = Tayga::start(&tayga.gateway, &settings, &["203.0.113.0/24", PREFIX]);
    compare_with(&tayga, &cases::all(true), differences::of_tayga);
}
