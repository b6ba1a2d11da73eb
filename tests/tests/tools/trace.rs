//! `nat64 trace`

use std::process::Command;

use nat64_lab::*;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

#[track_caller]
fn begin(gateway: &Gateway, arguments: &str) -> Process {
    let trace = Process::spawn(gateway.command(&format!("trace {arguments}")));
    wait_until("the trace has begun", || trace.output().contains("note: tracing"));
    trace
}

/// The first `count` events that match `filter`.
#[track_caller]
fn events(gateway: &Gateway, filter: &str, count: usize, traffic: impl FnOnce()) -> Vec<Value> {
    let mut trace = begin(gateway, &format!("--json -c {count} {filter}"));
    traffic();
    assert!(trace.wait().success(), "{}", trace.output());
    trace.output().lines().skip(1).map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn verdicts(events: &[Value]) -> Vec<String> {
    let words = |event: &Value| {
        ["tier", "verdict", "reason"].map(|key| event[key].as_str().unwrap_or("").to_owned())
    };
    events.iter().map(|event| words(event).join(" ").trim().to_owned()).collect()
}

#[test]
fn it_finds_a_mapped_flow_by_either_of_its_hosts_addresses() {
    const MAPPED: &str = "203.0.113.34";
    for (keys, tier) in [("", "xdp"), ("xdp = 'off'", "tc")] {
        let lab = Lab::new(Offloads::XdpReady);
        let config = Lab::config(keys, &format!("[[map]]\nipv4 = '{MAPPED}'\nipv6 = '{CLIENT}'"));
        let (_services, gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config));
        lab.warm_neighbours();
        let running = lab.client.udp_to(ECHO);
        udp_round_trip(&running, 100);
        for filter in [MAPPED.to_owned(), CLIENT.to_string()] {
            for socket in [&running, &lab.client.udp_to(ECHO)] {
                let events = events(&gateway, &filter, 2, || udp_round_trip(socket, 100));
                assert_eq!(verdicts(&events), vec![format!("{tier} translated"); 2]);
                let client = socket.local_addr().unwrap();
                let mapped = format!("{MAPPED}:{}", client.port());
                let [there, back] = [&events[0], &events[1]];
                let sources = [&there["before"]["source"], &there["after"]["source"]];
                assert_eq!(json!(sources), json!([client, mapped]));
                let destinations = [&back["before"]["destination"], &back["after"]["destination"]];
                assert_eq!(json!(destinations), json!([mapped, client]));
            }
        }
    }
}

#[test]
fn it_shows_both_sides_in_each_kernel_tier() {
    for (keys, tier) in [("", "xdp"), ("xdp = 'off'", "tc")] {
        let lab = Lab::new(Offloads::XdpReady);
        let (services, gateway) = (lab.serve(), start(&lab, keys));
        lab.warm_neighbours();
        let socket = lab.client.udp_to(ECHO);
        udp_round_trip(&socket, 100);
        // The flow is running, and then it is new.
        for socket in [socket, lab.client.udp_to(ECHO)] {
            let events = events(&gateway, "udp", 2, || udp_round_trip(&socket, 100));
            assert_eq!(verdicts(&events), vec![format!("{tier} translated"); 2]);
            let (client, mapped) =
                (socket.local_addr().unwrap(), services.udp_echo.clients().pop().unwrap());
            let (far, server) = (format!("[{SERVER_VIA_PREFIX}]:7"), format!("{SERVER}:7"));
            let side = |it: &Value| json!([it["source"], it["destination"], it["length"]]);
            let seen: Vec<_> =
                events.iter().flat_map(|it| [side(&it["before"]), side(&it["after"])]).collect();
            assert_eq!(
                json!(seen),
                json!([
                    [client, far, 148],
                    [mapped, server, 128],
                    [server, mapped, 128],
                    [far, client, 148]
                ])
            );
            assert_eq!([&events[0]["interface"], &events[1]["interface"]], ["lan0", "wan0"]);
        }
    }
}

#[test]
fn it_follows_a_packet_through_the_tiers_and_gives_each_reason() {
    let lab = Lab::new(Offloads::XdpReady);
    let (_services, gateway) = (lab.serve(), start(&lab, "deny = '192.0.2.0/24'"));
    lab.warm_neighbours();
    let fragments =
        events(&gateway, &CLIENT.to_string(), 6, || udp_round_trip(&lab.client.udp_to(ECHO), 2000));
    let mut seen = verdicts(&fragments);
    seen.sort();
    seen.dedup();
    assert_eq!(
        seen,
        ["daemon held", "daemon translated", "tc passed not_plain", "xdp passed not_plain"]
    );
    assert!(
        fragments
            .iter()
            .all(|it| it["before"]["protocol"] == "udp" && it["before"]["detail"] == "fragment")
    );

    let dropped = events(&gateway, "dropped", 2, || {
        lab.client.ping("", SERVER_VIA_PREFIX);
        lab.server.udp_to((pool_address(1), 9)).send(b"?").unwrap();
        wait_until("it is dropped", || gateway.drops("no_binding") == 1);
        lab.client.udp_to((via_prefix(FAR), 7)).send(b"?").unwrap();
    });
    assert_eq!(verdicts(&dropped), ["xdp dropped no_binding", "daemon dropped denied"]);
    assert_mentions(dropped[1]["after"]["detail"].as_str().unwrap(), &["unreachable", "about udp"]);
}

#[test]
fn a_filter_matches_either_side_and_nothing_else() {
    let lab = Lab::new(Offloads::XdpReady);
    let (services, gateway) = (lab.serve(), start(&lab, ""));
    lab.warm_neighbours();
    let [wanted, other] = [(CLIENT, 4000), (OTHER_CLIENT, 4001)].map(|local| lab.client.udp(local));
    for socket in [&wanted, &other] {
        socket.connect(ECHO).unwrap();
        udp_round_trip(socket, 10);
    }
    let mapped = services.udp_echo.clients()[0];
    for filter in [
        format!("udp and host {CLIENT}"),
        format!("--client {CLIENT} --protocol udp"),
        format!("{SERVER} port 7 port 4000"),
        format!("net {POOL} port {}", mapped.port()),
    ] {
        let events = events(&gateway, &filter, 2, || {
            udp_round_trip(&other, 20);
            lab.client.ping("", SERVER_VIA_PREFIX);
            udp_round_trip(&wanted, 10);
        });
        assert_eq!(
            [&events[0]["before"]["length"], &events[1]["after"]["length"]],
            [58, 58],
            "{filter}"
        );
    }
    for (filter, phrase) in
        [("sctp", "a filter has"), ("port", "needs a value"), ("tcp udp", "one protocol")]
    {
        assert_mentions(&fails(&mut gateway.command(&format!("trace {filter}"))), &[phrase]);
    }
}

#[test]
fn wireshark_reads_its_pcapng() {
    let lab = Lab::new(Offloads::XdpReady);
    let (_services, gateway, folder) = (lab.serve(), start(&lab, ""), TempDir::new().unwrap());
    lab.warm_neighbours();
    let capture = folder.path().join("capture.pcapng");
    let mut trace = begin(&gateway, &format!("-c 4 -w {}", capture.display()));
    [100, 1000].into_iter().for_each(|length| udp_round_trip(&lab.client.udp_to(ECHO), length));
    assert!(trace.wait().success());
    assert_mentions(
        &trace.output(),
        &["xdp from lan0, translated\n  in  udp [2001:db8:1::2]:", "\n  out udp 203.0.113."],
    );

    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(&capture).args(["-o", "udp.check_checksum:TRUE", "-T", "fields"]);
    for field in
        ["frame.interface_name", "frame.comment", "ip.version", "frame.len", "udp.checksum.status"]
    {
        tshark.args(["-e", field]);
    }
    // Wireshark gives 1 for a good checksum, and 2 for one that a cut packet leaves open.
    let rows = [
        (6, 148, 1),
        (4, 128, 1),
        (4, 128, 1),
        (6, 148, 1),
        (6, 1048, 2),
        (4, 1028, 2),
        (4, 1028, 2),
        (6, 1048, 2),
    ];
    let row = |((version, length, checksum), side)| {
        format!("{side}\txdp translated\t{version}\t{length}\t{checksum}\n")
    };
    let expected: String =
        rows.into_iter().zip(["before", "after"].into_iter().cycle()).map(row).collect();
    assert_eq!(succeeds(&mut tshark), expected);
}

#[test]
fn a_stalled_or_killed_reader_costs_no_packet() {
    let lab = Lab::new(Offloads::XdpReady);
    let (_services, gateway) = (lab.serve(), start(&lab, ""));
    let mut stalled = begin(&gateway, "");
    assert_mentions(&fails(&mut gateway.command("trace")), &["another `nat64 trace`"]);
    stalled.signal(Signal::STOP);
    let socket = lab.client.udp_to(ECHO);
    (0..10_000).for_each(|_| udp_round_trip(&socket, 10));
    stalled.signal(Signal::CONT);
    wait_until("it tells of what it missed", || stalled.output().contains("came too fast"));
    drop(stalled);
    wait_until("the next trace may begin", || gateway.try_cli("trace -c 0").is_ok());
    udp_round_trip(&socket, 10);
}
