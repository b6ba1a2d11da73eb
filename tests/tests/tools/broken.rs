//! Broken hosts: `doctor` names the true cause of each, and its fix makes traffic flow.

use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use nat64_lab::*;
use serde_json::Value;

use crate::findings::{finds_nothing, shell, troubles};
use crate::support::*;

/// A server beyond the default route.
const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 80);

/// Takes back all that any row does.
const REPAIR: &str = r"nft flush ruleset
    for tool in iptables-legacy ip6tables-legacy; do
        for table in $(cat /proc/net/${tool%tables-legacy}_tables_names); do $tool -t $table -F; $tool -t $table -X; done
    done
    for ip in 'ip -4' 'ip -6'; do
        for priority in 1 89 90; do while $ip rule delete priority $priority 2>&-; do :; done; done
    done
    ip xfrm policy flush; conntrack -F 2>&-";

struct Site {
    gateway: Gateway,
    _peers: [Peer; 2],
    lab: Lab,
}

impl Site {
    fn new(config: &str) -> Self {
        let lab = Lab::new(Offloads::XdpReady);
        lab.server.run(&format!("ip address add {FAR} dev lo"));
        lab.server.run("ip route add blackhole 192.0.2.99");
        let _peers =
            [Peer::tcp_echo(&lab.server, (FAR, 443)), Peer::udp_echo(&lab.server, (FAR, 443))];
        let site = Self { gateway: Gateway::start(&lab.gateway, config), _peers, lab };
        assert!(site.flows(time::patience()));
        site
    }

    fn flows(&self, patience: Duration) -> bool {
        use std::io::{Read, Write};
        let server = (via_prefix(FAR), 443).into();
        let echo = |mut stream: TcpStream| {
            stream.set_read_timeout(Some(patience))?;
            stream.write_all(b"?").and_then(|()| stream.read_exact(&mut [0]))
        };
        let datagram = || {
            let socket = self.lab.client.udp_to(server);
            socket.set_read_timeout(Some(patience))?;
            socket.send(b"?").and_then(|_| socket.recv(&mut [0]))
        };
        let stream = self.lab.client.enter(|| TcpStream::connect_timeout(&server, patience));
        stream.and_then(echo).is_ok() && datagram().is_ok()
    }

    /// Each row is the damage, and a phrase of the fault, or several with `|` between them.
    #[track_caller]
    fn mends(&self, rows: &[(String, &str)]) {
        for (damage, cause) in rows {
            println!("{damage}");
            shell(&self.lab, damage);
            wait_until("no traffic flows", || !self.flows(Duration::from_millis(100)));
            self.mend(cause);
            shell(&self.lab, REPAIR);
        }
    }

    #[track_caller]
    fn mend(&self, cause: &str) {
        let mut faults = troubles(&self.gateway, "");
        faults.retain(|it| it["level"] == "fault");
        let names_it = |fault: &Value| {
            cause.split('|').any(|it| fault["message"].as_str().unwrap().contains(it))
        };
        assert!(faults.iter().any(names_it), "{faults:#?}");
        for fix in faults.iter().map(|it| it["fix"].as_str().unwrap()) {
            shell(&self.lab, &fix.replace("ROUTER", &SERVER.to_string()));
        }
        assert!(
            time::holds_within(time::patience(), || self.flows(time::silence())),
            "{faults:#?}"
        );
    }
}

fn nft(family: &str, hook: &str, rules: &str) -> String {
    let kind = if ["nat ", "masquerade", "redirect"].iter().any(|it| rules.contains(it)) {
        "nat"
    } else {
        "filter"
    };
    format!(
        "nft 'table {family} t {{ chain no {{ counter; reject; }}; chain c {{ type {kind} hook {hook} priority 0; {rules}; }}; }}'"
    )
}

fn on_device(hook: &str, device: &str, rules: &str) -> String {
    format!(
        "nft 'table netdev t {{ chain c {{ type filter hook {hook} device {device} priority 0; {rules}; }}; }}'"
    )
}

#[test]
fn filter_chains_on_every_hook() {
    Site::new(&Lab::config("", "")).mends(&[
        (
            nft("inet", "prerouting", "ip6 daddr 2001:db8:64::/96 drop"),
            "`ip6 daddr 2001:db8:64::/96 drop` (inet t c, handle",
        ),
        (
            nft("ip", "prerouting", "policy drop; iifname lan0 accept"),
            "the policy of the chain ip t c",
        ),
        (
            nft("ip", "prerouting", "iifname wan0 ip daddr 203.0.113.0/24 drop"),
            "the reply to a SYN",
        ),
        (nft("ip6", "prerouting", "iifname != lan0 jump no"), "`reject` (ip6 t no, handle"),
        (nft("inet", "prerouting", "meta l4proto udp drop"), "a UDP datagram"),
        (
            nft("inet", "postrouting", "oifname wan0 ip saddr != 198.51.100.1 drop"),
            "ip saddr != 198.51.100.1 drop`",
        ),
        (nft("inet", "postrouting", "oifname lan0 tcp sport 443 drop"), "tcp sport 443 drop`"),
        (nft("inet", "forward", "meta mark set 7; meta mark 7 drop"), "meta mark 0x00000007 drop`"),
        (
            "iptables-nft -A FORWARD -p tcp -j NFQUEUE --queue-num 3".into(),
            "(ip filter FORWARD, handle",
        ),
        (nft("ip", "prerouting", "ip ttl set 1"), "lowers its hop limit to 1"),
        (on_device("ingress", "lan0", "meta l4proto tcp drop"), "(netdev t c, handle"),
        (on_device("egress", "wan0", "meta protocol ip drop"), "(netdev t c, handle"),
        (on_device("egress", "lan0", "ip6 nexthdr tcp drop"), "(netdev t c, handle"),
        (
            "iptables-nft -t raw -A PREROUTING -i nat64-tun -j DROP".into(),
            "(ip raw PREROUTING, handle",
        ),
    ]);
}

#[test]
fn nat_rules_and_connection_tracking() {
    Site::new(&config_without_pool("clients = '2001:db8:1::/126'", "")).mends(&[
        (
            nft("ip6", "prerouting", "tcp dport 443 redirect to :3128"),
            "sends it to [2001:db8:1::1]:3128",
        ),
        (
            nft("ip6", "prerouting", "meta l4proto tcp dnat to 2001:db8:1::9"),
            "sends it to [2001:db8:1::9]:443",
        ),
        (
            nft("ip6", "postrouting", "meta l4proto tcp snat to 2001:db8:9::9"),
            "changes the source to [2001:db8:9::9]",
        ),
        (nft("ip", "prerouting", "tcp dport 443 dnat to 192.0.2.99"), "sends it to 192.0.2.99:443"),
        (
            nft("ip", "postrouting", "oifname wan0 snat to 192.0.2.99"),
            "changes the source to 192.0.2.99",
        ),
        (
            nft("ip", "postrouting", "meta l4proto tcp masquerade to :1024-2000"),
            "masquerade to :1024-2000",
        ),
        (nft("ip", "prerouting", "ct state invalid drop"), "a connection's second packet"),
        (
            nft("inet", "postrouting", "ct state new accept; meta nfproto ipv4 drop"),
            "meta nfproto ipv4 drop`",
        ),
    ]);
}

#[test]
fn iptables_legacy() {
    let rows = [
        (
            "iptables-legacy -A FORWARD -i lan0 -j ACCEPT; iptables-legacy -A FORWARD -j REJECT",
            "`-A FORWARD -j REJECT",
        ),
        (
            "iptables-legacy -t raw -A PREROUTING -s 203.0.113.0/24 -j DROP",
            "-s 203.0.113.0/24 -j DROP` of iptables-legacy (table raw)",
        ),
        (
            "ip6tables-legacy -t mangle -N no; ip6tables-legacy -t mangle -A no -j DROP; ip6tables-legacy -t mangle -A POSTROUTING -p tcp -j no",
            "`-A no -j DROP`",
        ),
        (
            "iptables-legacy -t nat -A POSTROUTING -j SNAT --to-source 192.0.2.99",
            "-j SNAT --to-source 192.0.2.99`",
        ),
        (
            "ip6tables-legacy -t nat -A PREROUTING -p tcp -j REDIRECT --to-ports 3128",
            "-j REDIRECT --to-ports 3128`",
        ),
        (
            "ip6tables-legacy -A INPUT -j DROP; ip -6 neighbour flush dev lan0",
            "drops neighbour advertisements from lan0",
        ),
        (
            "ip6tables-legacy -P FORWARD DROP; iptables-legacy -P FORWARD DROP",
            "FORWARD of ip6tables-legacy",
        ),
    ];
    Site::new(&Lab::config("", "")).mends(&rows.map(|(damage, cause)| (damage.into(), cause)));
}

#[test]
fn routing_rules_routes_and_ipsec() {
    let site = Site::new(&Lab::config("", ""));
    shell(
        &site.lab,
        "ip route add default dev lan0 table 9; ip -6 route add blackhole default table 9",
    );
    let marked = nft("ip6", "prerouting", "meta l4proto tcp meta mark set 5");
    let rows = [
        ("ip rule add iif nat64-tun prohibit priority 90", "`90: from all iif nat64-tun prohibit`"),
        (
            "ip rule add from 203.0.113.0/24 table 9 priority 90",
            "by the route `0.0.0.0/0 dev lan0 metric 0 table 9`",
        ),
        ("ip rule add iif wan0 table 9 priority 90", "`90: from all iif wan0 lookup 9`"),
        ("ip -6 rule add iif nat64-tun table 9 priority 90", "blackhole ::/0"),
        (&format!("{marked}; ip -6 rule add fwmark 5 table 9 priority 90"), "fwmark 0x5 lookup 9"),
        ("ip -6 route add blackhole 2001:db8:1::/96", "the route `blackhole 2001:db8:1::/96"),
        ("ip route add unreachable 128.0.0.0/1", "the route `unreachable 128.0.0.0/1"),
        ("ip route delete default", "no IPv4 default route|the host has no route"),
        (
            "ip xfrm policy add src 203.0.113.0/24 dir out priority 9 action block",
            "an IPsec policy",
        ),
        ("sysctl net.ipv4.conf.wan0.forwarding=0", "IPv4 forwarding is off"),
    ];
    site.mends(&rows.map(|(damage, cause)| (damage.into(), cause)));
}

#[test]
fn neighbours_programs_and_queues() {
    let site = Site::new(&Lab::config("xdp = 'off'", ""));
    let forget = "ip neighbour flush all";
    site.mends(&[
        (format!("{}; {forget}", nft("inet", "output", "policy drop")), "drops neighbour solicitations to lan0"),
        (format!("nft 'table arp t {{ chain c {{ type filter hook input priority 0; policy drop; }}; }}'; {forget}"), "drops ARP"),
        ("sysctl net.ipv4.neigh.wan0.retrans_time_ms=100; ip route replace default via 198.51.100.77".into(), "does not answer ARP"),
        ("tc qdisc add dev wan0 root pfifo limit 0".into(), "pfifo qdisc of wan0"),
        (
            "ip link add sink type veth; tc qdisc replace dev lan0 clsact
             tc filter add dev lan0 ingress prio 7 protocol ipv6 u32 match ip6 protocol 6 0xff action mirred egress redirect dev sink".into(),
            "the u32 filter at priority 7 on the ingress of lan0",
        ),
    ]);
    const XDP_DROP: u32 = 1;
    let _foreign = Foreign::Xdp.attach(&site.lab.gateway, "wan0", XDP_DROP);
    site.mend("another XDP program on wan0");
}

fn probe(gateway: &Gateway, flags: &str) -> Value {
    let output = gateway.command(&format!("doctor --json {flags}")).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    findings.filter(|it| it["check"] == "probe").cloned().collect()
}

#[test]
fn a_probe_passes_each_tier_sends_nothing_and_leaves_nothing() {
    let site = Site::new(&config_without_pool("", ""));
    let (lab, gateway) = (&site.lab, &site.gateway);
    let count = |matches: &str| {
        format!(
            "nft 'table inet t {{ counter n {{ }}; chain c {{ type filter hook prerouting priority 0; {matches} counter name n; }}; }}'"
        )
    };
    gateway.cli("sessions --delete");
    succeeds(lab.server.command("sh").args(["-c", &count("ip daddr != 192.0.2.80")]));
    succeeds(lab.client.command("sh").args(["-c", &count(&format!("ip6 saddr {PREFIX}"))]));
    let before = Settings::of(&lab.gateway);
    assert_mentions(&probe(gateway, "").to_string(), &["\"ok\"", "through XDP, TC and the daemon"]);
    for host in [&lab.client, &lab.server] {
        assert_mentions(&host.run("nft list counter inet t n"), &["packets 0 "]);
    }
    assert_eq!(
        (gateway.json("sessions"), lab.gateway.run("nft list ruleset")),
        (Value::Array(Vec::new()), String::new())
    );
    assert!(
        !gateway.log().contains("nftables"),
        "the probe's table is no policy: {}",
        gateway.log()
    );
    before.assert_unchanged(&lab.gateway);
}

#[test]
fn a_target_shows_what_lies_beyond_and_what_is_not_checked_says_so() {
    let site = Site::new(&Lab::config("", ""));
    let (lab, gateway) = (&site.lab, &site.gateway);
    let says = |flags: &str, phrases: &[&str]| {
        assert_mentions(&probe(gateway, flags).to_string(), phrases)
    };
    says(&format!("--target {FAR}"), &["\"ok\"", "192.0.2.80:443 has answered"]);
    shell(lab, &nft("ip6", "postrouting", "tcp sport 81 drop"));
    says(&format!("--target {FAR}:81"), &["\"fault\"", "the reply to a SYN", "tcp sport 81 drop"]);
    shell(lab, &nft("ip6", "postrouting", &format!("ip6 saddr {OTHER_CLIENT} drop")));
    says(
        &format!("--client {OTHER_CLIENT}"),
        &["\"fault\"", &format!("a SYN from {OTHER_CLIENT}")],
    );
    shell(lab, REPAIR);
    shell(lab, &nft("inet", "prerouting", "icmp type destination-unreachable drop"));
    says("", &["\"warning\"", "path MTU discovery"]);
    shell(lab, REPAIR);
    finds_nothing(gateway);

    shell(
        lab,
        "tc qdisc replace dev wan0 clsact; tc filter add dev wan0 egress prio 5 u32 match u32 0 0",
    );
    says("", &["\"unchecked\"", "on the egress of wan0"]);
    lab.server.run(&format!("ip route replace blackhole {POOL}"));
    says(
        &format!("--target {FAR}"),
        &["\"fault\"", "nothing has come back", "a route to 203.0.113."],
    );
}
