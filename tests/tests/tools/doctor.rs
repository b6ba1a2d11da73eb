//! `nat64 doctor` finds each thing that is broken for it, and its own command mends it.

use std::fs;
use std::net::Ipv6Addr;

use nat64_lab::dns::{Daemon, Dns, RESOLVER, Stub, Zone};
use nat64_lab::*;
use serde_json::Value;
use tempfile::TempDir;

use crate::findings::*;
use crate::support::*;

/// For each row: breaks the host, runs the commands of the findings, and uses the gateway.
#[track_caller]
fn mends(lab: &Lab, gateway: &Gateway, rows: &[(&str, &[Expected])]) {
    let services = lab.serve();
    for (damage, expected) in rows {
        shell(lab, damage);
        expected.iter().for_each(|&finding| shell(lab, &finds(gateway, finding)));
        finds_nothing(gateway);
        lab.browse(&services);
        lab.gateway.run("nft flush ruleset");
    }
}

#[test]
fn a_sound_gateway_passes_every_check() {
    let lab = Lab::new(Offloads::XdpReady);
    let dns = Dns::start(&lab.server, &[Zone::signed("example.", "")]);
    let anchors = format!("trust_anchors = {:?}", dns.trust_anchor());
    let tables =
        format!("[dns64]\nupstream = '{RESOLVER}'\n{anchors}\n[pcp]\n[[ra]]\ninterface = 'lan0'");
    for rules in [example("hosts.md", "policy drop"), example("hosts.md", "masquerade")] {
        let without_services = Vec::from_iter(rules.lines().filter(|it| !it.contains("dport")));
        succeeds(lab.gateway.command("nft").arg(without_services.join("\n")));
    }
    let gateway = Gateway::start(&lab.gateway, &config_without_pool("", &tables));
    for phrase in ["DNS64 requests over udp", "DNS64 requests over tcp", "PCP requests"] {
        shell(&lab, &finds(&gateway, ("fault", "firewall", phrase)));
    }
    finds_nothing(&gateway);
    let report = gateway.json("doctor");
    let findings = report["findings"].as_array().unwrap();
    let checks = Vec::from_iter(findings.iter().map(|it| it["check"].as_str().unwrap()));
    assert_eq!(
        checks.join(" "),
        "kernel privileges gateway config forwarding rp_filter routes tiers tiers offloads mtu \
         firewall masquerade probe ports headroom drops dns advertisers"
    );
    assert_mentions(&report.to_string(), &["lan0, inside: xdp", "answers validate", "get to wan0"]);

    // The lab's root is not signed with the real root's keys.
    gateway.reload(&config_without_pool("", &tables.replace(&anchors, "")));
    finds(&gateway, ("fault", "dns", "do not validate"));
}

#[test]
fn it_mends_forwarding_and_the_reverse_path_filter() {
    let lab = Lab::new(Offloads::Stock);
    let gateway = start_sharing(&lab, "xdp = 'off'");
    mends(
        &lab,
        &gateway,
        &[
            ("sysctl net.ipv4.ip_forward=0", &[("fault", "forwarding", "IPv4")]),
            ("sysctl net.ipv4.conf.wan0.forwarding=0", &[("fault", "forwarding", "IPv4")]),
            ("sysctl net.ipv6.conf.all.forwarding=0", &[("fault", "forwarding", "IPv6")]),
            (
                "sysctl net.ipv4.ip_local_port_range='20000 65000'",
                &[("warning", "ports", "20000-65000")],
            ),
        ],
    );
}

#[test]
fn it_mends_routes() {
    let lab = Lab::new(Offloads::Stock);
    let gateway = start(&lab, "xdp = 'off'");
    mends(
        &lab,
        &gateway,
        &[
            ("ip route add 2001:db8:64::/97 dev lan0", &[("fault", "routes", "another route")]),
            ("ip route add 203.0.113.0/29 dev wan0", &[("fault", "routes", POOL)]),
            (
                "ip -6 route add default dev lan0 table 9; ip -6 rule add lookup 9 priority 9",
                &[("fault", "routes", "a routing rule")],
            ),
        ],
    );
    shell(&lab, "ip route delete default; sysctl net.ipv4.conf.all.rp_filter=1");
    shell(&lab, &finds(&gateway, ("warning", "rp_filter", "strict on wan0")));
    let fix = finds(&gateway, ("fault", "routes", "default route"));
    shell(&lab, &fix.replace("ROUTER", &SERVER.to_string()));
    shell(
        &lab,
        "ip -6 rule delete priority 9; ip -6 route flush table 9; ip address flush dev lan0 scope global",
    );
    shell(&lab, &finds(&gateway, ("fault", "routes", "lan0")).replace("PREFIX", "2001:db8:1"));
    finds_nothing(&gateway);
}

#[test]
fn it_mends_tiers_offloads_and_mtus() {
    let lab = Lab::new(Offloads::Stock);
    let (services, gateway) = (lab.serve(), start(&lab, ""));
    for side in ["lan0", "wan0"] {
        shell(&lab, &finds(&gateway, ("warning", "tiers", side)));
    }
    finds_nothing(&gateway);
    lab.client.tcp_round_trip(ECHO, BULK);
    assert_mentions(
        &finds(&gateway, ("warning", "offloads", "peer of lan0")),
        &["ethtool -K eth0 tx off"],
    );
    drop((services, gateway));

    let gateway = start(&lab, "");
    mends(&lab, &gateway, &[("ip link set wan0 mtu 1000", &[("warning", "mtu", "wan0")])]);
    lab.gateway.run("ip link set lan0 mtu 1200");
    assert_eq!(finds(&gateway, ("fault", "mtu", "needs 1280")), "ip link set dev lan0 mtu 1500");
    lab.gateway.run("ip link set wan0 down");
    assert_eq!(finds(&gateway, ("fault", "tiers", "wan0 is down")), "ip link set dev wan0 up");
}

#[test]
fn it_mends_a_firewall() {
    let lab = Lab::new(Offloads::Stock);
    let gateway = start_sharing(&lab, "xdp = 'off'");
    let nft = |rest: &str| {
        format!(
            "nft 'table inet t {{ set lans {{ type ifname; elements = {{ lan0 }}; }}; chain no {{ reject; }}; \
                 chain ok {{ accept; }}; chain c {{ type filter hook forward priority 0; {rest}; }}; }}'"
        )
    };
    mends(
        &lab,
        &gateway,
        &[
            (
                &nft("policy drop; ct state established accept; iifname lan0 oifname wan0 accept"),
                &[("fault", "firewall", "policy of the chain inet t c")],
            ),
            (
                &nft("iifname @lans oifname != \"wan*\" jump no"),
                &[("fault", "firewall", "`reject` (inet t no, handle")],
            ),
            (
                &nft("ct state vmap { invalid : drop, established : accept }"),
                &[("fault", "firewall", "takes for invalid")],
            ),
            (&nft("policy drop; meta mark 7 accept"), &[("warning", "firewall", "may drop")]),
            (&nft("policy drop; oifname . iifname != { lan0 . wan0 } goto ok"), &[]),
            (
                &nft(
                    "ip saddr 192.0.2.0/24 drop; udp dport 25 drop; ip6 daddr != 2001:db8::/32 drop",
                ),
                &[],
            ),
            (
                "iptables-nft -P FORWARD DROP; iptables-nft -A FORWARD -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
                &[("fault", "firewall", "ip filter FORWARD")],
            ),
        ],
    );
}

#[test]
fn it_names_the_masquerade_rule_to_change() {
    let nft = |rule: &str| {
        format!(
            "nft 'table ip n {{ chain c {{ type nat hook postrouting priority 100; {rule}; }}; }}'"
        )
    };
    let (takes, collides) = ("also takes translated packets", "may give IPv4 hosts");
    let lab = Lab::new(Offloads::XdpReady);
    mends(
        &lab,
        &start_sharing(&lab, ""),
        &[
            (
                &nft("oifname wan0 counter masquerade"),
                &[("warning", "masquerade", takes), ("warning", "masquerade", collides)],
            ),
            (
                &nft(&format!("ip saddr 192.0.2.0/24 snat to {GATEWAY_OUTSIDE}")),
                &[("warning", "masquerade", "ip n c, handle 2")],
            ),
            (&nft("meta l4proto tcp masquerade to :1024-61000"), &[("fault", "masquerade", takes)]),
            (&nft("ip saddr 192.0.2.0/24 snat to 198.51.100.9"), &[]),
            (
                "iptables-nft -t nat -A POSTROUTING -o wan0 -j MASQUERADE",
                &[("warning", "masquerade", takes), ("warning", "masquerade", collides)],
            ),
        ],
    );
    for (keys, finding) in [
        ("", ("warning", "masquerade", "off the fast path")),
        ("bypass_host = true", ("fault", "masquerade", "depends on its tier")),
    ] {
        mends(&lab, &start(&lab, keys), &[(&nft("masquerade"), &[finding])]);
    }
}

#[test]
fn it_tells_of_listeners_on_the_pool_and_of_what_is_full() {
    let lab = Lab::new(Offloads::XdpReady);
    let pool = format!(
        "[[pool]]\naddresses = '{GATEWAY_OUTSIDE}'\nports = '5000-5004'\n[sessions]\nmax = 6"
    );
    let (_services, gateway) =
        (lab.serve(), Gateway::start(&lab.gateway, &config_without_pool("", &pool)));
    let listener = lab.gateway.udp((GATEWAY_OUTSIDE, 5002));
    let edit = finds(&gateway, ("warning", "ports", "udp port 5002"));
    assert_eq!(
        edit,
        format!("${{EDITOR:-vi}} {} && nat64 reload", gateway.config_file().display())
    );
    drop(listener);

    let sockets = [(); 6].map(|()| lab.client.udp_to(ECHO));
    sockets[..5].iter().for_each(|socket| udp_round_trip(socket, 1));
    assert!(!udp_answers(&sockets[5]));
    finds(&gateway, ("fault", "headroom", "100% of its udp ports"));
    finds(&gateway, ("warning", "headroom", "table is 83% full"));
    finds(&gateway, ("warning", "drops", "no_port"));
}

#[test]
fn it_asks_each_dns_upstream() {
    let lab = Lab::new(Offloads::XdpReady);
    let tables = format!("[dns64]\nupstream = ['{SERVER}', '{SERVER}:54']\ndnssec = false");
    let gateway = Gateway::start(&lab.gateway, &Lab::config("", &tables));
    finds(&gateway, ("fault", "dns", &format!("{SERVER}:53 does not answer")));
    let stub = Stub::start(&lab.server, SERVER, "example", None);
    finds(&gateway, ("warning", "dns", ":54 does not answer"));
    drop(stub);
    let _refuser = Daemon::unbound(&lab.server, SERVER, "local-zone: \".\" refuse");
    finds(&gateway, ("warning", "dns", "does not resolve the root"));
}

#[test]
fn it_finds_rival_advertisers() {
    let lab = Lab::new(Offloads::XdpReady);
    let gateway = start(&lab, "");
    let router = Host::new("router");
    lab.client.run("ip link add link eth0 name rival type macvlan mode bridge");
    lab.client.run(&format!("ip link set rival up netns {}", router.name()));
    router.run("ip link set rival up");
    router.run("ip link add wan0 up type veth peer wan1");
    router.run("ip link set wan1 up");
    router.run("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    let tables = Lab::config("xdp = 'off'", "[[ra]]\ninterface = 'lan0'");
    let rival = Gateway::start(
        &router,
        &tables.replace("lan0", "rival").replace(PREFIX, "2001:db8:65::/96"),
    );
    let lines = finds(&gateway, ("warning", "advertisers", "advertises 2001:db8:65::/96 on lan0"));
    assert_mentions(
        &gateway.cli(lines.strip_prefix("nat64 ").unwrap()),
        &[&format!("nat64prefix {PREFIX}")],
    );
    gateway.reload(&tables);
    finds(&gateway, ("warning", "advertisers", "disagreed on pref64"));
    drop((rival, gateway));

    let folder = TempDir::with_prefix("nat64-lab-").unwrap();
    let path = folder.path().display();
    fs::write(format!("{path}/conf"), "interface lan0 { AdvSendAdvert on; };").unwrap();
    let _radvd = lab.gateway.spawn(&format!("radvd -n -m stderr -C {path}/conf -p {path}/pid"));
    finds(&Gateway::start(&lab.gateway, &tables), ("warning", "advertisers", "such as radvd"));
}

#[test]
fn it_works_without_a_gateway_a_file_or_root() {
    let lab = Lab::new(Offloads::XdpReady);
    let mut gateway = Gateway::with_flags(
        &lab.gateway,
        &format!("--inside lan0 --outside wan0 --prefix {PREFIX}"),
    );
    finds_nothing(&gateway);
    let elsewhere = lab
        .client
        .command(Gateway::binary())
        .arg("doctor")
        .arg("--state-dir")
        .arg(gateway.state_dir())
        .output();
    assert_mentions(
        &String::from_utf8(elsewhere.unwrap().stdout).unwrap(),
        &["there is no nat64-tun here"],
    );
    gateway.cli("drain");
    gateway.cli(finds(&gateway, ("warning", "gateway", "drained")).strip_prefix("nat64 ").unwrap());

    gateway.kill();
    let file = format!("-c {}", gateway.config_file().display());
    let messages = |config: &str| {
        gateway.configure(config);
        let troubles = troubles(&gateway, &file);
        troubles.iter().map(|it| format!("{} {}\n", it["level"], it["message"])).collect::<String>()
    };
    // A running daemon would put it back.
    lab.gateway.sysctl("net/ipv4/conf/nat64-tun/rp_filter", "1");
    assert_mentions(
        &messages(&Lab::config("", "")),
        &["fault", "the programs of one are in the kernel", "nat64-tun/rp_filter"],
    );
    gateway.cli("cleanup");
    let before = Settings::of(&lab.gateway);
    assert!(messages(&Lab::config("", "")).starts_with("\"warning\" \"none runs"));
    assert_mentions(&gateway.cli(&format!("doctor {file}")), &["it accepts the programs"]);
    assert_mentions(
        &messages(&Lab::config("", "").replace("lan0", "lan9")),
        &["no interface lan9"],
    );
    assert_mentions(&messages("[gateway]\ninsid = 1"), &["line 2", "`inside`"]);
    before.assert_unchanged(&lab.gateway);

    let mut powerless = lab.gateway.command_line("setpriv --bounding-set -all");
    let output = powerless.arg(Gateway::binary()).arg("doctor").args(file.split(' '));
    let output = output.env("NAT64_STATE_DIR", gateway.state_dir()).output().unwrap();
    assert_mentions(
        &String::from_utf8(output.stdout).unwrap(),
        &["fault    privileges", "fix: sudo nat64 doctor"],
    );
}

#[test]
fn it_names_a_rule_that_takes_the_clients_packets_elsewhere() {
    let lab = Lab::new(Offloads::XdpReady);
    let gateway = start(&lab, "");
    shell(
        &lab,
        "ip -6 route add default dev wan0 table 100; ip -6 route add unreachable default table 101",
    );
    for (priority, rule, listed) in [
        (900, "from 2001:db8:1::/64 table 100", "`900: from 2001:db8:1::/64 lookup 100`"),
        (800, "iif lan0 table 101", "`800: from all iif lan0 lookup 101`"),
        (700, &format!("from {CLIENT} to {PREFIX} prohibit"), "`700: from 2001:db8:1::2/128 to"),
    ] {
        // The gateway's own packets to its clients are none of the rule's business.
        shell(&lab, "ip -6 rule add to 2001:db8:1::/64 table main priority 10 || true");
        mends(
            &lab,
            &gateway,
            &[(
                &format!("ip -6 rule add {rule} priority {priority}"),
                &[("fault", "routes", listed)],
            )],
        );
    }
}

#[test]
fn it_says_why_a_prefix_within_the_lans_network_cannot_work() {
    let lab = Lab::new(Offloads::XdpReady);
    let gateway =
        Gateway::start(&lab.gateway, &Lab::config("", "").replace(PREFIX, "2001:db8:1:0:64::/96"));
    finds(&gateway, ("fault", "config", "lies in 2001:db8:1::/64 on lan0"));
    assert_mentions(&gateway.log(), &["WARN", "use a prefix outside every link's network"]);
}

#[test]
fn it_counts_port_blocks_and_notices_a_changed_file_and_clients_without_a_route() {
    let lab = Lab::new(Offloads::XdpReady);
    let config = |keys: &str| {
        Lab::config(keys, "[subscribers]\nport_block = 2")
            .replace(&format!("\"{POOL}\""), "'203.0.113.1'\nports = '5000-5003'")
    };
    let (_services, gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config("")));
    for client in [CLIENT, OTHER_CLIENT] {
        let socket = lab.client.udp((client, 0));
        socket.connect(ECHO).map(|()| udp_round_trip(&socket, 1)).unwrap();
    }
    finds(&gateway, ("fault", "headroom", "2 of the 2 port blocks"));
    assert_mentions(&gateway.cli("stats"), &["Port blocks: 2 of 2 taken"]);
    assert_eq!(
        ["", "_used"].map(|it| gateway.metric(&format!("nat64_port_blocks{it}"), &[])),
        [2.0; 2]
    );

    let is_stale = || troubles(&gateway, "").iter().any(|it| it["fix"] == "nat64 reload");
    gateway.configure(&format!("# A comment\n{}", config("")));
    assert!(!is_stale());
    gateway.configure(&config("clients = ['2001:db8:1::/48', '2001:db8:7::/48']"));
    assert!(is_stale());
    gateway.cli("reload");
    let fix = finds(&gateway, ("fault", "routes", "no route to 2001:db8:7::/48"));
    shell(&lab, &fix.replace("ROUTER", &CLIENT.to_string()));
    assert!(
        troubles(&gateway, "").iter().all(|it| it["check"] != "routes" && it["check"] != "config")
    );
}

#[test]
fn a_port_or_an_address_that_cannot_be_had_is_a_fault_before_the_start() {
    let lab = Lab::new(Offloads::XdpReady);
    let _taken = [53, 5351].map(|port| lab.gateway.udp((std::net::Ipv6Addr::UNSPECIFIED, port)));
    for (tables, phrase) in [
        (
            format!("[metrics]\n[dns64]\nupstream = '{SERVER}'\ntimeout = '100ms'"),
            "cannot serve DNS on [::]:53",
        ),
        ("[metrics]\nlisten = '192.0.2.7:9464'".into(), "cannot serve metrics"),
        ("[metrics]\n[pcp]".into(), "cannot serve PCP"),
    ] {
        // Tables of this size would take more memory than the machine has.
        let config = format!(
            "[gateway]\ninside = 'lan0'\noutside = 'wan0'\n[sessions]\nmax = 134217728\n{tables}"
        );
        let mut gateway = Gateway::launch(&lab.gateway, &config);
        assert!(!gateway.wait().success());
        assert_mentions(&gateway.log(), &[phrase]);
        let found = troubles(&gateway, &format!("-c {}", gateway.config_file().display()));
        let is_it =
            |it: &Value| it["level"] == "fault" && it["message"].as_str().unwrap().contains(phrase);
        assert!(found.iter().any(is_it), "{found:#?}");
    }
}

#[test]
fn a_file_that_the_gateway_would_refuse_on_this_host_is_a_fault_also_while_one_runs() {
    let upstream = format!("upstream = '{SERVER}'\ntimeout = '100ms'");
    let lab = Lab::new(Offloads::XdpReady);
    let gateway = start(&lab, "");
    let config = Lab::config("", "");
    let map = format!("{config}\n[[map]]\nipv4 = '{SERVER}'\nipv6 = '2001:db8:7::1'");
    for (config, check, phrase) in [
        (config.replace(POOL, "198.51.100.2/31"), "config", "one of this host's routers"),
        (map, "config", "one of this host's routers"),
        (config.replace("[::1]:9464", "192.0.2.7:9464"), "ports", "cannot serve metrics"),
        (format!("{config}\n[dns64]\nlisten = '192.0.2.7'\n{upstream}"), "ports", "192.0.2.7:53"),
    ] {
        gateway.configure(&config);
        finds(&gateway, ("fault", check, phrase));
    }
}

#[test]
fn a_port_that_another_program_has_is_a_fault_also_while_a_gateway_runs() {
    let lab = Lab::new(Offloads::XdpReady);
    let gateway = start(&lab, "");
    let config = Lab::config("", "");
    let _others = (
        Peer::tcp_echo(&lab.gateway, (Ipv6Addr::LOCALHOST, 9465)),
        lab.gateway.udp((GATEWAY_OUTSIDE, 53)),
        lab.gateway.udp((Ipv6Addr::UNSPECIFIED, 5351)),
    );
    let dns64 = format!("listen = '{GATEWAY_OUTSIDE}'\nupstream = '{SERVER}'\ntimeout = '100ms'");
    for (config, phrase) in [
        (config.replace("[::1]:9464", "[::1]:9465"), "cannot serve metrics"),
        (format!("{config}\n[dns64]\n{dns64}"), &format!("{GATEWAY_OUTSIDE}:53")),
        (format!("{config}\n[pcp]"), "cannot serve PCP"),
    ] {
        gateway.configure(&config);
        finds(&gateway, ("fault", "ports", phrase));
    }

    // A port that the gateway has taken at a reload is its own.
    gateway.reload(&config.replace("[::1]:9464", "[::1]:9466"));
    finds_nothing(&gateway);
}

#[test]
fn turning_forwarding_on_keeps_an_advertised_default_route() {
    let (lab, provider) = (Lab::new(Offloads::XdpReady), Host::new("provider"));
    lab.gateway.veth("wan6", &provider, "lan0");
    provider.run("ip link add wan0 up type veth peer wan1");
    provider.run("ip link set wan1 up");
    provider.run("ip address add 192.0.2.1/24 dev wan0");
    provider.run("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    let gateway = start(&lab, "");
    shell(&lab, "sysctl net.ipv6.conf.all.forwarding=0 net.ipv6.conf.wan6.accept_ra=1");
    let _router = Gateway::start(
        &provider,
        &config_without_pool("xdp = 'off'", "[[ra]]\ninterface = 'lan0'"),
    );
    let has_route = || lab.gateway.run("ip -6 route show default").contains("proto ra");
    wait_until("it has the route", has_route);
    shell(&lab, &finds(&gateway, ("fault", "forwarding", "IPv6")));
    assert!(has_route() && lab.gateway.run("sysctl -n net.ipv6.conf.all.forwarding").trim() == "1");
}
