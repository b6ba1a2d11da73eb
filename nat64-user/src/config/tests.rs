use std::net::Ipv4Addr;
use std::time::Duration;

use super::*;

const MINIMAL: &str = "[gateway]\ninside = ['lan0']\noutside = ['wan0']\n";

const EVERY_KEY: &str = r#"
[gateway]
inside = ["lan0"]
outside = ["wan0"]
clients = ["2001:db8::/48"]
deny = ["10.0.0.0/8"]
xdp = "auto"
lowest_ipv6_mtu = 1280
on_stop = "remove"

[[prefix]]
prefix = "64:ff9b::/96"
ipv4 = ["0.0.0.0/0"]
allow_non_global = false
deprecated = false

[[pool]]
addresses = "203.0.113.0/28"
ports = "1024-65535"

[[static]]
protocol = "tcp"
ipv6 = "[2001:db8::5]:443"
ipv4 = "203.0.113.1:443"

[sessions]
max = 262144
filtering = "endpoint-independent"

[timeouts]
udp = "5m"
icmp = "60s"
tcp_established = "2h4m"
tcp_transitory = "4m"
fragment = "2s"

[subscribers]
prefix_length = 128
max_sessions = 16384
port_block = 0

[metrics]
listen = "[::1]:9464"
"#;

fn parse(more: &str) -> Result<Config, Error> {
    Config::parse(&format!("{MINIMAL}{more}"))
}

fn load(bytes: &[u8]) -> Result<Config, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(file.path())
}

#[test]
fn the_documented_values_are_the_defaults() {
    let (full, mut wanted) = (Config::parse(EVERY_KEY).unwrap(), parse("").unwrap());
    assert_eq!(wanted, Config::new(full.gateway.inside.clone(), full.gateway.outside.clone()));
    assert!(wanted.warnings().is_empty() && wanted.metrics.is_none());
    wanted.gateway.clients = vec!["2001:db8::/48".parse().unwrap()];
    wanted.gateway.deny = vec!["10.0.0.0/8".parse().unwrap()];
    let ports = Some(PortSpan { first: 1024, last: 65535 });
    wanted.pools = vec![Pool::new("203.0.113.0/28".parse().unwrap(), ports)];
    wanted.statics = vec![Static {
        protocol: nat64_common::wire::Protocol::Tcp,
        ipv6_ports: 1,
        ipv4_ports: 1,
        ipv6: "[2001:db8::5]:443".parse().unwrap(),
        ipv4: "203.0.113.1:443".parse().unwrap(),
    }];
    wanted.metrics = Some(Metrics::default());
    assert_eq!(full, wanted);
}

#[test]
fn values_may_be_written_the_short_way() {
    let short = parse("deny = ' 192.0.2.1 '\n[[pool]]\naddresses = '203.0.113.1'\nports = 80");
    let long = "deny = ['192.0.2.1/32']\n[[pool]]\naddresses = '203.0.113.1/32'\nports = '80-80'";
    assert_eq!(short.unwrap(), parse(long).unwrap());
}

#[test]
fn a_timeout_below_the_rfcs_minimum_is_a_warning() {
    let config = parse("[timeouts]\nudp = '1m 59s'\nicmp = '1m'").unwrap();
    assert_eq!(config.timeouts.udp, Duration::from_secs(119));
    let [warning] = &config.warnings()[..] else { panic!("{:?}", config.warnings()) };
    assert!(warning.starts_with("timeouts.udp is below the 2m that RFC 4787"), "{warning}");
}

#[test]
fn an_error_shows_its_line_and_marks_the_place() {
    let error = parse("[timeouts]\n\tudp = 300 # seconds").unwrap_err().to_string();
    let wanted = r#"line 5: expected a time with its unit, such as "90s", "5m" or "2h4m", not "300"
  5 |  udp = 300 # seconds
    |        ^^^"#;
    assert_eq!(error, wanted);
}

/// In each row, one thing of [`EVERY_KEY`] is replaced. The fault is on the new text's last line.
#[test]
fn each_mistake_gets_its_line_and_its_fix() {
    let second_static = |ipv6, ipv4| format!("[[static]]\nprotocol = 'tcp'\n{ipv6}\n{ipv4}");
    let same_ipv4 = second_static("ipv6 = '[2001:db8::6]:443'", "ipv4 = '203.0.113.1:443'");
    let same_ipv6 = second_static("ipv4 = '203.0.113.1:444'", "ipv6 = '[2001:db8::5]:443'");
    let [same_ipv4, same_ipv6] = [same_ipv4, same_ipv6].map(|it| format!("port_block = 0\n{it}"));
    let many = |key, network: fn(usize) -> String, count| {
        format!("{key} = {:?}", (1..=count).map(network).collect::<Vec<_>>())
    };
    let mut faults = Vec::new();
    for (start, new, fix) in [
        ("inside", "insde = ['lan0']", "unknown key `insde`; did you mean `inside`?"),
        ("tcp_est", "TCP-Established = '3h'", "did you mean `tcp_established`?"),
        ("[timeouts]", "[timeout]", "did you mean `timeouts`?"),
        ("listen", "lisen = 1", "did you mean `listen`?"),
        ("ports", "deny = '10.0.0.0/8'", "it belongs under [gateway]"),
        ("xdp", "prefix = '64:ff9b::/96'", "it belongs under [[prefix]]"),
        ("xdp", "xdp = 'nativ'", "unknown value `nativ`; did you mean `native`?"),
        ("xdp", "xdp = ''", "unknown value `` (known here: auto, native, generic, off)"),
        ("xdp", "xdp =\u{a0}'auto'", "U+00A0; type a plain space"),
        ("lowest", "lowest_ipv6_mtu = '1280'", "without quotes"),
        ("xdp", "xdp = false", "in quotes"),
        ("xdp", "xdp = auto", "quoted"),
        ("[[pool]]", "[pool]", "double brackets"),
        ("[sessions]", "[[sessions]]", "single brackets"),
        ("[gateway]", "[[gateway]]", "single brackets"),
        ("inside", "inside = []", "name the interface"),
        ("inside", "inside = ['lan0',\n'lan0']", "named twice; remove one"),
        ("inside", "inside = 'sixteen-letters0'", "up to 15 characters"),
        ("inside", &many("inside", |n| format!("lan{n}"), 1920), "more than 1920 interfaces"),
        ("ports", "ports = []", "leave the key out"),
        ("ports", "ports = ['1-9',\n'9-20']", "overlap 1-9; merge the two"),
        ("ports", "uplink = 'wan9'", "is not in `outside`"),
        ("ports", "uplink = 'wan*'", "is a pattern"),
        ("ports", "clients = '2001:db8:1::/48'", "is not in `gateway.clients`"),
        (
            "ports",
            "ports = '1-9'\n[[pool]]\naddresses = '203.0.113.1'\narp = false",
            "`arp` differs",
        ),
        (
            "ports",
            "ports = '1-9'\n[[pool]]\naddresses = '203.0.113.1'\nuplink = 'wan0'",
            "`uplink` differs",
        ),
        ("ipv6", "ipv6 = '[2001:db8::5]:9-8'", "write 8-9"),
        ("ipv6", "ipv6 = '[2001:db8::5]:9-'", "5000-5099"),
        ("ipv4 = \"2", "ipv4 = '203.0.113.1:443-444'", "give both ranges the same length"),
        ("lowest", "ipv4_tos = 256", "a number from 0 to 255"),
        ("clients", "clients = '2001:db8::1/48'", "write 2001:db8::/48 for the network"),
        ("clients", "clients = '192.0.2.0/24'", "expected an IPv6 network"),
        ("clients", "clients = ['2001:db8::/48', '64:ff9b::/112']", "the clients' own networks"),
        ("deny", "deny = '010.0.0.0/8'", "expected an IPv4 network"),
        ("deny", &many("deny", |n| format!("192.0.2.{n}"), 129), "merge some"),
        ("lowest", "lowest_ipv6_mtu = 1279", "use 1280 or more"),
        ("lowest", "lowest_ipv6_mtu = 65536", "a number from 0 to 65535"),
        ("prefix =", "prefix = '2001:db8::/80'", "use /32, /40, /48, /56, /64 or /96"),
        ("prefix =", "prefix = '64:ff9b::1/96'", "write 64:ff9b::/96"),
        ("prefix =", "prefix = '2001:db8:0:0:100::/96'", "reserves bits 64 to 71"),
        ("prefix =", "prefix = 'fe80::/96'", "cannot be routed"),
        ("deprecated", "[[prefix]]\nprefix = '64:ff9b::/32'", "overlaps 64:ff9b::/96"),
        ("deprecated", "deprecated = 'no'", "true or false"),
        ("deprecated", "[[prefix]]", "missing key `prefix`"),
        ("addresses", "addresses = '10.0.0.0/15'", "use a /16"),
        ("addresses", "addresses = '127.0.0.0/24'", "cannot be routed"),
        ("ports", "ports = '2000-1000'", "write 1000-2000"),
        ("ports", "ports = '0-1000'", "within 1-65535"),
        ("ports", "[[pool]]\naddresses = '203.0.113.1'", "different addresses or ports"),
        ("protocol", "protocol = 'sctp'", r#""tcp", "udp" or "icmp""#),
        ("ipv6", "ipv6 = '2001:db8::5:443'", "[2001:db8::5]:443"),
        ("ipv6", "ipv6 = '[fe80::5]:443'", "cannot be a client"),
        ("ipv6", "ipv6 = '[2001:db8:1::5]:443'", "add it there"),
        ("ipv6", "ipv6 = '[2001:db8::5]:0'", "use 1 to 65535"),
        ("ipv4 = \"2", "ipv4 = '127.0.0.1:443'", "cannot be routed"),
        ("ipv4 = \"2", "ipv4 = '203.0.113.1:0'", "use 1 to 65535"),
        ("port_block", &same_ipv4, "203.0.113.1:443 is bound twice"),
        ("port_block", &same_ipv6, "[2001:db8::5]:443 is bound twice"),
        ("max =", "max = 0", "use 1 to 134217728"),
        ("max =", "max = 10\nmax_inbound = 11", "use 10 or less"),
        ("udp", "udp = '5M'", "lower case"),
        ("udp", "udp = '0s'", "above zero"),
        ("udp", "udp = '366d'", "within 365 days"),
        ("prefix_length", "prefix_length = 129", "use 1 to 128"),
        ("prefix_length", "max = 0", "use 1 or more"),
        ("max_sessions", "max_sessions = 0", "use 1 or more"),
        ("listen", "listen = 9464", "[::1]:9464"),
    ] {
        let mut lines: Vec<_> = EVERY_KEY.lines().collect();
        let at = lines.iter().position(|line| line.starts_with(start)).unwrap();
        lines[at] = new;
        let line = format!("line {}: ", at + new.lines().count());
        match Config::parse(&lines.join("\n")).map_err(|error| error.to_string()) {
            Err(error)
                if error.starts_with(&line) && error.lines().next().unwrap().contains(fix) => {}
            other => faults.push(format!("{new}: wanted {line}{fix}, got {:?}", other.err())),
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn what_is_missing_is_named() {
    for (text, wanted) in [
        ("", "the [gateway] table is missing"),
        ("[gateway]\ninside = 'lan0'", "line 1: `outside` is missing"),
        ("[gateway]\ninside = 'eth0'\noutside = 'eth0'", "list your networks in `clients`"),
        ("inside = 'lan0'\noutside = 'wan0'", "it belongs under [gateway]"),
    ] {
        let error = Config::parse(text).unwrap_err().to_string();
        assert!(error.contains(wanted), "{error}");
    }
}

#[test]
fn an_error_is_short_and_cannot_steer_a_terminal() {
    let error = parse(&format!("\"\\u001b[2J{}\" = 1 # \u{202e}", "é".repeat(5000))).unwrap_err();
    let error = error.to_string();
    assert!(error.len() < 2000 && !error.contains(['\u{1b}', '\u{202e}']), "{error}");
}

#[test]
fn no_prefix_of_a_file_causes_a_panic() {
    for end in 0..EVERY_KEY.len() {
        if let Err(error) = Config::parse(&format!("{}é", &EVERY_KEY[..end])) {
            assert!(error.to_string().starts_with("line "), "{error}");
        }
    }
}

#[test]
fn a_file_is_read_as_editors_save_it() {
    let wanted = Config::parse(EVERY_KEY).unwrap();
    for (mark, line_end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r")] {
        let text = format!("{mark}# Büro{}", EVERY_KEY.replace('\n', line_end));
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(load(&bytes).unwrap(), wanted);
        }
    }
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let folder = tempfile::tempdir().unwrap();
    for (result, wanted) in [
        (load(b"[gateway] # B\xfcro\ninside = '# b\xfcro'"), "line 2: this is not UTF-8"),
        (load(b"\xff\xfe[\0g"), "damaged UTF-16"),
        (load(&vec![b'#'; (1 << 20) + 1]), "larger than 1 MiB"),
        (Config::load(&folder.path().join("absent")), "absent: there is no such file"),
        (Config::load(folder.path()), "cannot read it"),
    ] {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(wanted), "{error}");
    }
}

/// The blocks of a pool of networks and ports, on a host with these addresses.
fn blocks(entries: &[(&str, &str)], own: &[Ipv4Addr]) -> Result<Vec<String>, PoolError> {
    let entry = |&(addresses, ports): &(&str, &str)| {
        Pool::new(Value::from_text(addresses).unwrap(), Value::from_text(ports).ok())
    };
    let pool = build_pool(&entries.iter().map(entry).collect::<Vec<_>>(), own)?;
    let describe = |block: &nat64_common::policy::Block| {
        let ports = block.ports.ranges().map(|range| format!(" {}", PortSpan::from(range)));
        let shared = if block.is_shared() { " shared" } else { "" };
        format!("{:?}+{}{}{shared}", block.first(), block.count(), ports.collect::<String>())
    };
    Ok(pool.blocks().iter().map(describe).collect())
}

#[test]
fn the_pool_is_cut_where_ports_or_ownership_change_and_joined_elsewhere() {
    let halves = [("203.0.113.8/29", ""), ("203.0.113.0/29", "")];
    let elsewhere = Ipv4Addr::new(198, 51, 100, 1);
    assert_eq!(blocks(&halves, &[elsewhere]).unwrap(), ["203.0.113.0+16 1024-65535"]);
    assert_eq!(
        blocks(&halves, &[Ipv4Addr::new(203, 0, 113, 1)]).unwrap(),
        [
            "203.0.113.0+1 1024-65535",
            "203.0.113.1+1 61001-65535 shared",
            "203.0.113.2+14 1024-65535"
        ]
    );
    assert_eq!(
        blocks(&[("203.0.113.0/30", "2000-2999"), ("203.0.113.2/31", "1-9")], &[]).unwrap(),
        ["203.0.113.0+2 2000-2999", "203.0.113.2+2 1-9 2000-2999"]
    );
    assert_eq!(blocks(&[("203.0.113.1", "1-65535")], &[]).unwrap(), ["203.0.113.1+1 1-65535"]);
}

#[test]
fn a_pool_in_too_many_pieces_is_refused() {
    let ports: Vec<_> = (0..4097).map(|n| (2 * n + 1).to_string()).collect();
    let ranges: Vec<_> = ports.iter().map(|port| ("203.0.113.1", port.as_str())).collect();
    assert!(blocks(&ranges[..4096], &[]).is_ok());
    assert!(matches!(blocks(&ranges, &[]), Err(PoolError::Ranges(_))));
    let apart: Vec<_> = (0..65).map(|n| format!("203.0.113.{}", 2 * n)).collect();
    let apart: Vec<_> = apart.iter().map(|address| (address.as_str(), "")).collect();
    assert!(blocks(&apart[..64], &[]).is_ok());
    assert!(matches!(blocks(&apart, &[]), Err(PoolError::Blocks)));
}

#[test]
fn a_comment_may_be_in_latin_1() {
    assert!(
        load(b"# B\xfcro\n[gateway] # \xe9t\xe9\ninside = 'a'\noutside = ['b', # \xff\n]").is_ok()
    );
}

#[test]
fn a_key_in_the_wrong_place_or_of_another_translator_is_told_where_it_belongs() {
    for (line, wanted) in [
        ("prefix = '64:ff9b::/96'", "it belongs under [[prefix]]"),
        ("port-block = 512", "it belongs under [subscribers], as `port_block`"),
        ("pool = '203.0.113.0/28'", "it is a table; write [[pool]]"),
        ("dns64 = true", "it is a table; write [dns64]"),
        ("pool6 = '64:ff9b::/96'", "Jool's name for `prefix` under [[prefix]]"),
        ("[[pool4]]", "Jool's name for `addresses` under [[pool]]"),
        ("tcp_est_timeout = '2h'", "Jool's name for `tcp_established` under [timeouts]"),
        ("dynamic-pool = '192.0.2.0/24'", "Tayga's name for `addresses` under [[pool]]"),
        ("lowest-ipv6-mtu = 1280", "did you mean `lowest_ipv6_mtu`?"),
        ("banana = 1", "unknown key `banana` (known here"),
    ] {
        let text = format!("[gateway]\ninside = 'a'\noutside = 'b'\n{line}");
        let error = Config::parse(&text).unwrap_err().to_string();
        assert!(error.contains(wanted) && !error.contains("mean `icmp"), "{error}");
    }
}

#[test]
fn a_prefix_that_only_resembles_the_well_known_one_earns_a_warning() {
    for (prefix, count) in
        [("64:ff9b::/64", 1), ("64:ff9b::/32", 1), ("64:ff9b::/96", 0), ("64:ff9b:1::/48", 0)]
    {
        let text =
            format!("[gateway]\ninside = 'a'\noutside = 'b'\n[[prefix]]\nprefix = '{prefix}'");
        assert_eq!(Config::parse(&text).unwrap().warnings().len(), count, "{prefix}");
    }
}

fn with_maps(keys: &str, maps: &[&str]) -> Result<Config, String> {
    let maps =
        String::from_iter(maps.iter().map(|map| format!("[[map]]\n{}\n", map.replace("; ", "\n"))));
    let text = format!("[gateway]\ninside = 'a'\noutside = 'b'\n{keys}\n{maps}");
    Config::parse(&text).map_err(|error| error.to_string())
}

#[test]
fn a_wrong_map_gets_its_line_and_a_contradiction_both() {
    let good = "ipv4 = '192.0.2.0/28'; ipv6 = '2001:db8:1::/124'";
    let rows: [(&str, &[&str], [&str; 2]); 12] = [
        (
            "",
            &[good, "ipv4 = '192.0.2.0/28'; ipv6 = '2001:db8:2::/124'"],
            ["line 9:", "map on line 6"],
        ),
        (
            "",
            &[good, "ipv4 = '192.0.2.16/28'; ipv6 = '2001:db8:1::/124'"],
            ["line 10:", "map on line 7"],
        ),
        (
            "",
            &["ipv4 = '8.8.8.0/24'", "ipv4 = '192.0.2.1'; ipv6 = '64:ff9b::808:800/120'"],
            ["line 9:", "line 5"],
        ),
        ("", &["ipv4 = '192.0.2.0/24'; ipv6 = '2001:db8::/121'"], ["line 7:", "use a /120"]),
        ("", &["ipv4 = '127.0.0.1'; ipv6 = '2001:db8::1'"], ["line 6:", "cannot be routed"]),
        ("", &["ipv4 = '192.0.2.1'; ipv6 = 'fe80::1'"], ["line 7:", "cannot be routed"]),
        ("", &["ipv4 = '192.0.2.1'; ipv6 = '64:ff9b::/64'"], ["line 7:", "all of the prefix"]),
        ("", &["ipv4 = '192.0.2.1'"], ["line 6:", "not global"]),
        ("", &["ipv4 = '0.0.0.0/0'"], ["line 6:", "stateful = false"]),
        ("", &["ipv4 = '8.8.8.8'; hosts = 'inside'"], ["line 7:", "\"ipv6\" or \"ipv4\""]),
        ("[[pool]]\naddresses = '192.0.2.8/30'", &[good], ["line 7:", "192.0.2.8/30 on line 5"]),
        (
            "stateful = false\n[[pool]]\naddresses = '203.0.113.1'",
            &[good],
            ["line 5:", "is for sessions"],
        ),
    ];
    for (keys, maps, phrases) in rows {
        let error = with_maps(keys, maps).unwrap_err();
        assert!(phrases.iter().all(|phrase| error.contains(phrase)), "{error}");
    }
    let inner = "ipv4 = '192.0.2.1'; ipv6 = '2001:db8:2::1'";
    let [warning] = &with_maps("", &[good, inner]).unwrap().warnings()[..] else { panic!() };
    assert!(
        warning.contains("192.0.2.1/32 on line 9 overlaps that of 192.0.2.0/28 on line 6"),
        "{warning}"
    );
    assert!(
        with_maps("clients = '2001:db8:2::/64'", &[good]).unwrap().warnings()[0]
            .contains("not in `clients`")
    );
}

#[test]
fn a_map_file_lies_beside_the_configuration_and_its_mistakes_get_its_lines() {
    let folder = tempfile::TempDir::new().unwrap();
    let path = folder.path().join("nat64.toml");
    let text =
        "[gateway]\ninside = 'a'\noutside = 'b'\nmap_file = 'maps'\n[[map]]\nipv4 = '8.8.8.8'";
    std::fs::write(&path, text).unwrap();
    let load = |maps: &[u8]| {
        std::fs::write(folder.path().join("maps"), maps).unwrap();
        Config::load(&path).map(|it| it.maps.list().len()).map_err(|error| error.to_string())
    };
    let good = b"\xef\xbb\xbf# B\xfcro\r\n\r\n192.0.2.1\t2001:db8::1 # one\r\nmap 192.0.2.2 2001:db8::2\n 9.9.9.0/24 IPv4";
    assert_eq!(load(good), Ok(4));
    for (maps, phrases) in [
        ("\n192.0.2.1 2001:db8::1 2001:db8::2".into(), ["maps, line 2:", "`ipv4` or `ipv6`"]),
        ("2001:db8::1 192.0.2.1".into(), ["maps, line 1:", "an IPv4 network"]),
        ("\n\n8.8.8.8 2001:db8::1".into(), ["maps, line 3:", "line 6 of the configuration"]),
        ("x\n".repeat((1 << 20) + 1), ["maps, line 1048577:", "more than 1048576 maps"]),
    ] {
        let error = load(String::as_bytes(&maps)).unwrap_err();
        assert!(phrases.iter().all(|phrase| error.contains(phrase)), "{error}");
    }
}

#[test]
fn an_error_does_not_repeat_a_secret() {
    let text = format!("{MINIMAL}[cluster]\nnats = ['tls://[::1]', 'nats://me:sesame@[::1]']");
    let error = Config::parse(&text).unwrap_err().to_string();
    assert!(error.contains("'nats://*********@[::1]'") && !error.contains("sesame"), "{error}");
}

#[test]
fn a_pool_without_an_owner_in_a_shared_file_earns_a_warning() {
    let text = format!(
        "{MINIMAL}[cluster]\nname = 'a'\nnats = 'nats://[::1]'\n[[pool]]\naddresses = '192.0.2.3'\n\
         [[pool]]\naddresses = '192.0.2.1'\nowner = 'a'\n[[pool]]\naddresses = '192.0.2.2'\nowner = 'b'"
    );
    let warnings = Config::parse(&text).unwrap().warnings();
    assert!(warnings.concat().contains("192.0.2.3/32 has no `owner`"), "{warnings:?}");
}

#[test]
fn static_addresses_leave_room_for_the_default_pool() {
    let parse = |count: u8| {
        let entry = |n: u8| {
            format!(
                "[[static]]\nprotocol = 'tcp'\nipv6 = '[2001:db8::{n}]:80'\nipv4 = '192.0.2.{}:80'\n",
                2 * n
            )
        };
        Config::parse(&format!("{MINIMAL}{}", String::from_iter((1..=count).map(entry))))
    };
    parse(62).unwrap();
    assert!(parse(63).unwrap_err().to_string().contains("contiguous ranges"));
}

#[test]
fn an_empty_map_file_earns_a_warning() {
    for (text, warnings) in [("\n", 1), ("# none yet", 0)] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let config = parse(&format!("map_file = {:?}", file.path())).unwrap();
        assert_eq!(config.warnings().len(), warnings);
    }
}
