//! It asks nothing of the host's firewall and settings.

use super::traffic::carries_all;
use super::*;

/// Drops all that comes unasked or is forwarded, as ufw and Docker do, and what fails the reverse
/// path check in either family, as firewalld does.
const STRICT: &str = "
    sysctl -w net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.eth0.rp_filter=1 net.ipv4.ip_forward=1
    for tables in iptables ip6tables; do
        $tables -P INPUT DROP; $tables -P FORWARD DROP
        $tables -A INPUT -m conntrack --ctstate INVALID -j DROP
        $tables -A INPUT -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
        $tables -A INPUT -i lo -j ACCEPT
    done
    for type in 133 134 135 136; do ip6tables -I INPUT -p icmpv6 --icmpv6-type $type -j ACCEPT; done
    iptables -t nat -A POSTROUTING -s 192.0.2.0/24 ! -o docker0 -j MASQUERADE
    nft 'table inet strict { chain prerouting { type filter hook prerouting priority 10
        icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
        meta nfproto ipv6 fib saddr . mark . iif oif missing drop; }; }'";

/// A host with only IPv4 behind `interface` of the lab's client.
fn ipv4_host(lab: &Lab, interface: &str) -> Host {
    let host = Host::new("ipv4");
    host.veth("eth0", &lab.client, interface);
    lab.client.run(&format!("ip address add 192.0.2.1/24 dev {interface}"));
    shell(&host, "ip address add 192.0.2.2/24 dev eth0; ip route add default via 192.0.2.1");
    host
}

#[test]
fn the_host_and_its_containers_have_ipv4_under_a_strict_firewall() {
    let lab = bare_lab();
    let container = ipv4_host(&lab, "docker0");
    shell(&lab.client, STRICT);
    shell(
        &lab.client,
        "iptables -A FORWARD -i docker0 ! -o docker0 -j ACCEPT
         iptables -A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
    );
    let (services, _gateway) =
        (lab.serve(), Gateway::start(&lab.gateway, &Lab::config("", ADVERTISING)));
    let clat = Clat::on(&lab.client, "");
    carries_all(&lab.client, &services);
    services.use_from(&container, SERVER);
    clat.cli(&format!("doctor --target {SERVER}:80"));

    // The firewall sees IPv4, so its rules for IPv4 hold.
    lab.client.run(&format!("iptables -A OUTPUT -d {SERVER} -j REJECT"));
    assert!(lab.client.try_run(&format!("ping -c 1 -W 0.3 {SERVER}")).is_err());
}

#[test]
fn the_routers_recipe_gives_an_ipv4_lan_the_internet() {
    let lab = bare_lab();
    shell(&lab.client, "ip link set eth0 down; ip link set eth0 name wan0 up");
    let host = ipv4_host(&lab, "lan0");
    let (services, _gateway) =
        (lab.serve(), Gateway::start(&lab.gateway, &Lab::config("", ADVERTISING)));
    let recipe = example("recipes.md", "table ip clat");
    let (steps, service) = recipe.split_once("systemctl").unwrap();
    assert_eq!(service.trim(), "enable --now nat64-clat");
    shell(&lab.client, steps);
    let clat = Clat::start(&lab.client, "");
    clat.reaches("wan0", "state", "on");
    services.use_from(&host, SERVER);
    // The router tells the LAN's hosts of the lower MTU.
    assert_mentions(
        &host.try_run(&format!("ping -c 1 -M do -s 1472 {SERVER}")).unwrap_err(),
        &["mtu = 1472"],
    );
    carries_all(&host, &services);
    let report = clat.cli(&format!("doctor --target {SERVER}:80"));
    assert!(report.lines().all(|it| it.starts_with("ok") || it.starts_with(' ')), "{report}");

    // Without the rule, nothing leaves with a private address, and `doctor` has the cause.
    lab.client.run("nft flush ruleset");
    assert!(!udp_answers(&host.udp_to((SERVER, 7))));
    assert_eq!(clat.drops("no_map"), 1);
    let report = String::from_utf8(clat.command("doctor").output().unwrap().stdout).unwrap();
    assert_mentions(&report, &["fault", "192.0.2.0/24 on lan0"]);
    let fix = report.split_once("fix: ").unwrap().1.replace("\\\n", "");
    shell(&lab.client, fix.lines().next().unwrap());
    services.use_from(&host, SERVER);
}

#[test]
fn a_macvlan_and_a_bridge_make_no_difference() {
    for script in [
        "ip link add link card name eth0 up type macvlan",
        "ip link add eth0 up type bridge; ip link set card master eth0",
    ] {
        println!("{script}");
        let lab = Lab::with_links(|client, gateway, server| {
            client.veth("card", gateway, "lan0");
            shell(client, script);
            server.veth("eth0", gateway, "wan0");
        });
        let (services, _gateway) = (lab.serve(), start(&lab, ""));
        let _clat = Clat::on(&lab.client, GIVEN);
        carries_all(&lab.client, &services);
    }
}

#[test]
fn an_ingress_qdisc_makes_no_difference_with_tcx_and_is_named_as_the_cause_without() {
    let lab = Lab::new(Offloads::Stock);
    lab.client.run("tc qdisc add dev eth0 ingress");
    let (services, _gateway) = (lab.serve(), start(&lab, ""));
    let clat = Clat::start(&lab.client, GIVEN);
    if !has_tcx() {
        let status = clat.reaches("eth0", "reason", "its TC programs cannot be attached");
        assert_mentions(status["reason"].as_str().unwrap(), &["`ingress` qdisc", "`clsact`"]);
        assert_eq!(lab.client.run("ip -4 route show default"), "");
        let report = String::from_utf8(clat.command("doctor").output().unwrap().stdout).unwrap();
        shell(&lab.client, report.split_once("fix: ").unwrap().1.lines().next().unwrap());
    }
    clat.reaches("eth0", "state", "on");
    // A shaper's filter has its place in either qdisc.
    lab.client.run("tc filter add dev eth0 ingress prio 10 u32 match u32 0 0 flowid 1:1");
    carries_all(&lab.client, &services);
}
