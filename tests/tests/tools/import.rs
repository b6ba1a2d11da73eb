//! `nat64 import`, on the files that Debian ships with Jool and Tayga.

use std::fs;

use nat64_lab::*;
use tempfile::TempDir;

use crate::support::*;

/// The configuration and the notes.
fn import(origin: &str, bytes: &[u8]) -> (String, String) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("old"), bytes).unwrap();
    let mut command = nat64(&format!("import {origin} old --inside lan0 --outside wan0"));
    let output = command.current_dir(folder.path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn jools_sample_becomes_a_gateway_with_its_pool_and_bindings() {
    let sample = fs::read_to_string("/usr/share/doc/jool-tools/examples/jool.conf");
    let sample = sample.expect("jool-tools is installed, with its examples");
    let (config, notes) = import("jool", sample.replace("192.0.2.1", "203.0.113.1").as_bytes());
    assert_mentions(&notes, &["instance: no equivalent", "framework: no equivalent"]);

    let lab = Lab::new(Offloads::XdpReady);
    lab.client.run("ip address add 2001:db8::2/128 dev eth0 nodad preferred_lft 0");
    lab.gateway.run("ip route add 2001:db8::2 dev lan0");
    let (services, _gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config));
    services.use_from(&lab.client, embed("64:ff9b::/96", SERVER));
    let mapped = services.udp_echo.clients()[0];
    assert!(mapped.ip() == pool_address(1) && mapped.port() > 61_000, "{mapped}");
    let listener = lab.client.udp(("2001:db8::2".parse::<std::net::Ipv6Addr>().unwrap(), 10_000));
    source_seen(&lab.server.udp((SERVER, 0)), (pool_address(1), 62_000), &listener);
}

#[test]
fn taygas_sample_becomes_a_gateway_however_it_is_saved() {
    let sample = fs::read_to_string("/etc/tayga.conf").expect("tayga is installed");
    let (config, notes) = import("tayga", sample.as_bytes());
    assert_mentions(&notes, &["tun-device", "ipv4-addr", "dynamic-pool", "data-dir"]);
    let windows = format!("\u{feff}{}", sample.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.as_bytes(), &utf16] {
        assert_eq!(import("tayga", bytes), (config.clone(), notes.clone()));
    }

    let lab = Lab::new(Offloads::XdpReady);
    let (services, _gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config));
    services.use_from(&lab.client, embed("2001:db8:1:ffff::/96", SERVER));
}

#[test]
fn jool_siits_sample_becomes_a_stateless_gateway() {
    let sample = fs::read("/usr/share/doc/jool-tools/examples/jool_siit.conf").unwrap();
    let sample = String::from_utf8(sample).unwrap().replace("2001:db8:2::", &CLIENT.to_string());
    let (lab, far) = (Lab::new(Offloads::XdpReady), std::net::Ipv4Addr::new(198, 51, 100, 3));
    lab.server.run(&format!("ip address add {far}/24 dev eth0"));
    let gateway = Gateway::start(&lab.gateway, &import("jool", sample.as_bytes()).0);
    let (listener, mapped) =
        (lab.client.udp((CLIENT, 53)), (std::net::Ipv4Addr::new(192, 0, 2, 1), 53));
    assert_eq!(
        source_seen(&lab.server.udp((far, 0)), mapped, &listener).ip(),
        embed("2001:db8::/96", far)
    );
    lab.server.udp((SERVER, 0)).send_to(b"?", mapped).unwrap();
    wait_until("the denylist holds", || gateway.drops("denied") == 1);
}

#[test]
fn a_comment_may_be_in_latin_1() {
    let files: [(&str, &[u8]); 2] = [
        ("tayga", b"# B\xfcro\nprefix 2001:db8:64::/96 # \xe4\n"),
        ("jool", b"{ \"comment\": \"B\xfcro\", \"global\": { \"pool6\": \"2001:db8:64::/96\" } }"),
    ];
    for (origin, bytes) in files {
        assert_mentions(&import(origin, bytes).0, &["2001:db8:64::/96"]);
    }
}

#[test]
fn more_maps_than_a_configuration_holds_go_to_a_file_of_their_own() {
    let folder = TempDir::new().unwrap();
    let entry = |number: u32| {
        let ipv4 = std::net::Ipv4Addr::from_bits(0x6440_0000 + number);
        format!(r#"{{"ipv6 prefix": "2001:db8:7::{number:x}/128", "ipv4 prefix": "{ipv4}/32"}}"#)
    };
    let eamt = Vec::from_iter((0..25_000).map(entry)).join(",\n");
    let text = format!(r#"{{"global": {{"pool6": "{PREFIX}"}}, "eamt": [{eamt}]}}"#);
    fs::write(folder.path().join("old"), text).unwrap();
    let run = |line: &str| nat64(line).current_dir(folder.path()).output().unwrap();
    let complaint = |line: &str| String::from_utf8(run(line).stderr).unwrap();

    assert_mentions(&complaint("import jool old"), &["too large", "--map-file"]);
    fs::write(folder.path().join("new.toml"), run("import jool old --map-file maps").stdout)
        .unwrap();
    assert_eq!(run("addr -c new.toml 100.64.97.167").stdout, b"2001:db8:7::61a7\n");
    let maps = fs::read(folder.path().join("maps")).unwrap();
    assert_mentions(&complaint("import jool old --map-file maps"), &["name a new file"]);
    assert_eq!(fs::read(folder.path().join("maps")).unwrap(), maps);
}
