use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::config::{Filtering, Value};

fn imported(origin: Origin, text: &str) -> (Config, Vec<String>) {
    let named = |name| vec![Interface::from_text(name).unwrap()];
    let sides = Sides { inside: named("a"), outside: named("b") };
    let Import { config, notes } = import(origin, text, &sides).unwrap();
    (Config::parse(&config).unwrap(), notes.into_iter().map(|note| note.setting).collect())
}

fn config(tables: &str) -> Config {
    Config::parse(&format!("[gateway]\ninside = 'a'\noutside = 'b'\n{tables}")).unwrap()
}

fn refusal(origin: Origin, text: &str) -> String {
    import(origin, text, &Sides::default()).unwrap_err().to_string()
}

#[test]
fn jools_old_and_new_keys_give_the_same() {
    let new = r#"{
        "comment": "one", "comment": ["two"],
        "bib": [{"protocol": "TCP", "ipv6 address": "2001:DB8::1#80", "ipv4 address": "192.0.2.1#8080"}],
        "pool4": [
            {"protocol": "TCP", "prefix": "192.0.2.0/31", "port range": "1024-65535", "comment": ""},
            {"protocol": "UDP", "prefix": "192.0.2.0/31", "port range": "1024-65535", "mark": 0},
            {"protocol": "ICMP", "prefix": "192.0.2.0/31", "port range": "1024-65535"}
        ],
        "global": {"pool6": "2001:db8:64::/96", "address-dependent-filtering": true,
                   "udp-timeout": "3:00", "tcp-est-timeout": "2:30:00.500", "logging-bib": true}
    }"#;
    let old = r#"# Written by hand
    {   "File_Type": "NAT64", // the kind
        "Global": {"Address_Dependent_Filtering": "ON", "udp-timeout": "180",
                   "tcp-est-timeout": "9000.5", "logging-bib": "true", },
        "Pool6": "2001:db8:64::/96",
        /* one address at a time */
        "Pool4": [{"prefix": "192.0.2.1", "port_range": "1024-4000"},
                  {"prefix": "192.0.2.1/32", "port_range": "3000-65535"},
                  {"prefix": "192.0.2.0", "port_range": "1024-65535"}],
        "BIB": {"protocol": "tcp", "ipv6_address": "2001:db8::1#80", "ipv4_address": "192.0.2.1#8080"},
    }"#;
    let expected = config(
        "[[prefix]]\nprefix = '2001:db8:64::/96'\n\
         [[pool]]\naddresses = '192.0.2.0/31'\nports = '1024-65535'\n\
         [[static]]\nprotocol = 'tcp'\nipv6 = '[2001:db8::1]:80'\nipv4 = '192.0.2.1:8080'\n\
         [sessions]\nfiltering = 'address-dependent'\n\
         [timeouts]\nudp = '3m'\ntcp_established = '2h30m500ms'\n[log]",
    );
    assert_eq!(expected.sessions.filtering, Filtering::AddressDependent);
    for text in [new, old] {
        assert_eq!(imported(Origin::Jool, text), (expected.clone(), Vec::new()), "{text}");
    }
}

#[test]
fn each_of_jools_other_settings_is_named() {
    let text = r#"{"instance": "a", "framework": "iptables", "eamt": [], "mystery\n": 1,
        "global": {"pool6": "64:ff9b::/96", "ss-enabled": true, "tos": 8, "rfc6791v6-prefix": null},
        "pool4": [{"prefix": "192.0.2.1", "mark": 7, "max-iterations": 9}, {"prefix": "192.0.2.2"}]}"#;
    let (config, named) = imported(Origin::Jool, text);
    let expected = "framework global.ss-enabled instance mystery\n pool4.mark pool4.max-iterations";
    assert_eq!(named.join(" "), expected);
    assert!(config.prefixes[0].allow_non_global);
}

#[test]
fn jools_traffic_class_and_refusal_of_tcp_carry_over() {
    let text = r#"{"global": {"pool6": "2001:db8:64::/96", "tos": 40, "override-tos": true,
            "zeroize-traffic-class": true, "drop-externally-initiated-tcp": true},
        "bib": [{"protocol": "TCP", "ipv6 address": "2001:db8::1#80", "ipv4 address": "192.0.2.1#80"}]}"#;
    let expected = config(
        "ipv4_tos = 40\nipv6_traffic_class = 0\n[[prefix]]\nprefix = '2001:db8:64::/96'\n\
         [sessions]\ninbound_tcp = false",
    );
    assert_eq!(imported(Origin::Jool, text), (expected, vec!["bib".into()]));
}

#[test]
fn ports_that_only_one_protocol_had_stay_out_of_the_pool() {
    let text = r#"{"pool6": "2001:db8::/32", "pool4": [
        {"protocol": "TCP", "prefix": "192.0.2.1", "port range": "1000-5000"},
        {"protocol": "UDP", "prefix": "192.0.2.1", "port range": "3000-9000"},
        {"protocol": "ICMP", "prefix": "192.0.2.1", "port range": "0-65535"}]}"#;
    let (imported, named) = imported(Origin::Jool, text);
    assert_eq!(
        imported.pools,
        config("[[pool]]\naddresses = '192.0.2.1'\nports = '3000-5000'").pools
    );
    assert_eq!(named, ["pool4"]);
}

#[test]
fn a_timeout_without_a_unit_says_how_it_was_read() {
    for number in [300, 300_000] {
        let text =
            format!(r#"{{"global": {{"pool6": "64:ff9b::/96", "icmp-timeout": {number}}}}}"#);
        let (config, named) = imported(Origin::Jool, &text);
        assert_eq!(config.timeouts.icmp, Duration::from_mins(5));
        assert_eq!(named, ["global.icmp-timeout"]);
    }
}

#[test]
fn taygas_directives_come_in_any_order_and_case() {
    let lines = [
        "# a comment",
        "\tPREFIX   64:FF9B::/96  # the usual one",
        "dynamic-pool 192.168.255.0/24",
        "wkpf-strict no",
        "offlink-mtu 1500",
        "map 192.168.5.42 2001:db8::1",
        "tun-device nat64",
    ];
    let expected = config(
        "lowest_ipv6_mtu = 1500\n[[prefix]]\nprefix = '64:ff9b::/96'\nallow_non_global = true\n\
         [[map]]\nipv4 = '192.168.5.42'\nipv6 = '2001:db8::1'",
    );
    let named = ["dynamic-pool 192.168.255.0/24", "map", "tun-device nat64"];
    for turn in 0..lines.len() {
        let text = [&lines[turn..], &lines[..turn]].concat().join("\n");
        assert_eq!(
            imported(Origin::Tayga, &text),
            (expected.clone(), named.map(String::from).into())
        );
    }
    let (public, _) = imported(Origin::Tayga, "prefix 64:ff9b::/96\ndynamic-pool 203.0.113.0/28");
    assert_eq!(public, config("[[pool]]\naddresses = '203.0.113.0/28'"));
}

#[test]
fn jool_siits_old_and_new_keys_give_a_stateless_gateway() {
    let new = r#"{"global": {"pool6": "2001:db8:64::/96", "rfc6791v4-prefix": "203.0.113.8/32"},
        "denylist4": ["198.51.100.0/27"],
        "eamt": [{"ipv6 prefix": "2001:db8:1::/120", "ipv4 prefix": "192.0.2.0/24"}]}"#;
    let old = r#"{"File_Type": "SIIT", "Pool6": "2001:db8:64::/96", "Pool6791": ["203.0.113.8"],
        "Blacklist": [{"prefix": "198.51.100.0/27"}],
        "EAMT": [{"IPv4_Prefix": "192.0.2.0/24", "IPv6_Prefix": "2001:db8:1::/120"}]}"#;
    let expected = config(
        "stateful = false\ndeny = '198.51.100.0/27'\nicmp_source = '203.0.113.8'\n\
         [[prefix]]\nprefix = '2001:db8:64::/96'\n[[map]]\nipv4 = '192.0.2.0/24'\nipv6 = '2001:db8:1::/120'",
    );
    for text in [new, old] {
        assert_eq!(
            imported(Origin::Jool, text),
            (expected.clone(), vec!["map".into(), "prefix".into()])
        );
    }
    for sign in [r#""denylist4": []"#, r#""instance": "SIIT-1""#, r#""eam-hairpin-mode": "off""#] {
        let (config, _) =
            imported(Origin::Jool, &format!(r#"{{"pool6": "2001:db8::/32", {sign}}}"#));
        assert!(!config.gateway.stateful, "{sign}");
    }
}

#[test]
fn without_pool6_only_mapped_addresses_are_served() {
    let text = r#"{"eamt": [{"ipv6 prefix": "2001:db8::/32", "ipv4 prefix": "64.0.0.0/3"}]}"#;
    let (config, named) = imported(Origin::Jool, text);
    let denied = Vec::from_iter(config.gateway.deny.iter().map(ToString::to_string));
    assert_eq!(denied, ["0.0.0.0/2", "96.0.0.0/3", "128.0.0.0/1"]);
    assert!(named.contains(&"deny".into()));
    let (tayga, _) = imported(Origin::Tayga, "map 64.0.0.0/3 2001:db8::/32");
    assert_eq!(tayga.gateway.deny, config.gateway.deny);

    let scattered = (1..20).map(|n| format!("map {}.0.2.1 2001:db8::{n}\n", 3 * n + 11));
    for text in [&String::from_iter(scattered), "map-file hosts"] {
        assert!(refusal(Origin::Tayga, text).contains("add a prefix"), "{text}");
    }
}

#[test]
fn a_file_that_may_be_either_jools_says_how_it_was_read() {
    let (config, named) = imported(Origin::Jool, r#"{"global": {"pool6": "2001:db8:64::/96"}}"#);
    assert!(config.gateway.stateful);
    assert_eq!(named, ["pool4"]);
}

#[test]
fn marked_clients_and_a_single_interface_need_the_clients_networks() {
    let text = r#"{"pool6": "2001:db8:64::/96", "pool4": [{"prefix": "192.0.2.1", "mark": 7}]}"#;
    assert!(refusal(Origin::Jool, text).contains("--clients"));
    let both = || vec![Interface::from_text("eth0").unwrap()];
    let (sides, clients) =
        (Sides { inside: both(), outside: both() }, ["2001:db8:1::/48".parse().unwrap()]);
    let options = Options { clients: clients.into(), ..Options::default() };
    let (Import { config, .. }, _) = import_with(Origin::Jool, text, &sides, options).unwrap();
    assert_eq!(Config::parse(&config).unwrap().gateway.clients, clients);
}

#[test]
fn an_address_that_only_publishes_a_server_is_given_to_no_client() {
    let bib = |protocol| {
        format!(
            r#"{{"protocol": "{protocol}", "ipv6 address": "2001:db8::1#53", "ipv4 address": "192.0.2.2#53"}}"#
        )
    };
    let pool = |protocol| {
        format!(r#"{{"protocol": "{protocol}", "prefix": "192.0.2.2", "port range": "53"}}"#)
    };
    for protocols in [&["TCP"][..], &["TCP", "UDP"]] {
        let [bib, pool] = [&bib as &dyn Fn(_) -> _, &pool]
            .map(|it| Vec::from_iter(protocols.iter().copied().map(it)).join(","));
        let text = format!(
            r#"{{"pool6": "2001:db8:64::/96", "pool4": [{{"prefix": "192.0.2.1"}}, {pool}], "bib": [{bib}]}}"#
        );
        let (imported, _) = imported(Origin::Jool, &text);
        assert_eq!(
            imported.pools,
            config("[[pool]]\naddresses = '192.0.2.1'\nports = '61001-65535'").pools
        );
        assert_eq!(imported.statics.len(), protocols.len());
    }
}

#[test]
fn tayga_without_a_dynamic_pool_serves_only_its_maps() {
    let tayga =
        |lines: &str| imported(Origin::Tayga, &format!("prefix 2001:db8:64::/96\n{lines}")).0;
    let with = |keys: &str, map: &str| {
        config(&format!(
            "{keys}\n[[prefix]]\nprefix = '2001:db8:64::/96'\n[[map]]\nipv6 = '2001:db8:1::3'\n{map}"
        ))
    };
    assert_eq!(
        tayga("ipv4-addr 203.0.113.254\nmap 203.0.113.1 2001:db8:1::3"),
        with(
            "stateful = false\nclients = '2001:db8:1::3'\nicmp_source = '203.0.113.254'",
            "ipv4 = '203.0.113.1'"
        )
    );
    assert_eq!(
        tayga("map 192.0.0.1 2001:db8:1::3"),
        with("stateful = false", "ipv4 = '192.0.0.1'\nhosts = 'ipv4'")
    );
    assert_eq!(
        tayga("map 203.0.113.3 2001:db8:1::3\ndynamic-pool 203.0.113.0/30"),
        with(
            "",
            "ipv4 = '203.0.113.3'\n[[pool]]\naddresses = '203.0.113.0/31'\n[[pool]]\naddresses = '203.0.113.2'"
        )
    );
    let text = "map-file hosts\ndata-dir /var/lib/tayga\ndynamic-pool 192.0.2.0/24";
    let Import { config, .. } = import(Origin::Tayga, text, &Sides::default()).unwrap();
    assert!(
        config.contains("map_file = \"/var/lib/tayga/hosts\"")
            && config.contains("if a NAT rule hid it")
    );
}

#[test]
fn a_wrong_file_is_refused_at_its_line() {
    for (origin, text, phrases) in [
        (Origin::Tayga, "tun-device x\nprefix 2001:db8::/80", ["line 2", "/96"]),
        (Origin::Tayga, "\n\nprefix", ["line 3", "takes one value"]),
        (Origin::Tayga, "{\"global\": {}}", ["none of Tayga's", "name"]),
        (Origin::Jool, "prefix 64:ff9b::/96", ["line 1", "JSON"]),
        (Origin::Jool, "{\"name\": 1}", ["none of Jool's", "name"]),
        (Origin::Jool, "", ["empty", "name"]),
        (
            Origin::Jool,
            "{\"pool4\": [\n{\"prefix\": \"192.0.2.1/24\"}]}",
            ["line 2", "192.0.2.0/24"],
        ),
        (Origin::Jool, "{\"global\":\n{\"udp-timeout\": \"5m\"}}", ["line 2", "2:00:00"]),
        (Origin::Jool, "{\"bib\": [\n{\"protocol\": \"TCP\"}]}", ["line 2", "ipv6 address"]),
        (Origin::Jool, "{\"pool4\": [{\"prefix\": \"10.0.0.0/8\"}]}", ["pool.0", "/16"]),
        (Origin::Jool, &"[".repeat(100_000), ["line 1", "depth"]),
    ] {
        let refusal = refusal(origin, text);
        assert!(phrases.iter().all(|phrase| refusal.contains(phrase)), "{refusal}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(64), ..ProptestConfig::default() })]

    #[test]
    fn whatever_is_imported_is_valid(key in "\\PC{0,9}|[\\x00-\\x20\\x7f]{1,3}", value in "[0-9:.#/-]{0,12}|\\PC{0,9}") {
        let (key, value) = (serde_json::json!(key), serde_json::json!(value));
        let texts = ["udp-timeout", "pool6", "lowest-ipv6-mtu", "tos"]
            .map(|known| (Origin::Jool, format!("{{{key}: 1, \"{known}\": {value}}}")));
        let tayga = format!("prefix 64:ff9b::/96\n{} {value}", key.as_str().unwrap());
        for (origin, text) in texts.into_iter().chain([(Origin::Tayga, tayga)]) {
            if let Ok(Import { config, .. }) = import(origin, &text, &Sides::default()) {
                prop_assert!(Config::parse(&config).is_ok(), "{config}");
            }
        }
    }
}
