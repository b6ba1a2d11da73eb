//! A full disk, a stalled collector and a full ring buffer.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use nat64_lab::*;

use crate::rig::*;

#[test]
fn a_full_disk_stops_neither_packets_nor_ipfix_and_the_log_recovers() {
    let lab = Lab::new(Offloads::XdpReady);
    let _collector = lab.server.udp((SERVER, 4739));
    let rig = Rig::in_lab(lab, &Lab::config("", SMALL));
    // The daemon has a mount namespace of its own, so this disk goes when it does.
    let (pid, folder) = (rig.gateway.pid().to_string(), rig.folder.path().display());
    let mount = format!("--target {pid} --mount mount -t tmpfs -o size=256k tmpfs {folder}");
    assert!(Command::new("nsenter").args(mount.split(' ')).status().unwrap().success());
    let disk = format!("/proc/{pid}/root{folder}");
    let who = |flow: &Flow, time: &str| {
        answer(&format!("{} --at {time} --file {disk}/bindings.jsonl", flow.pool))
    };
    let metric = |name, label, value| rig.gateway.metric(name, &[(label, value)]);

    rig.configure(&Lab::config("", &format!("{SMALL}{FILE}ipfix = \"{SERVER}\"")));
    rig.gateway.cli("reload");
    let unused = format!("192.0.2.1:1 --file {disk}/bindings.jsonl");
    wait_until("the file is written", || answer(&unused)["verdict"] == "not_in_pool");
    fs::write(format!("{disk}/filler"), vec![0; 256 << 10]).unwrap_err();
    let flows: Vec<_> = (4000..4100).map(|port| rig.flow(CLIENT, port)).collect();
    wait_until("every event is accounted for", || {
        let lost = metric("nat64_log_lost_total", "stage", "file");
        lost > 0.0
            && lost + metric("nat64_log_records_total", "sink", "file") == 100.0
            && metric("nat64_log_records_total", "sink", "udp://198.51.100.2:4739") == 100.0
    });
    wait_until("the failure shows", || metric("nat64_log_sink_up", "sink", "file") == 0.0);
    assert!(rig.gateway.log().contains("No space left"));

    fs::remove_file(format!("{disk}/filler")).unwrap();
    wait_until("the log recovers", || who(&flows[99], "now")["holders"][0]["client_port"] == 4099);
    assert_eq!(who(&flows[99], &flows[99].time)["gaps"][0]["cause"], "records were lost");
}

#[test]
fn a_full_ring_buffer_is_counted_and_a_stalled_collector_does_not_hold_up_the_file() {
    let lab = Lab::new(Offloads::XdpReady);
    lab.gateway.sysctl("net.ipv4.tcp_wmem", "4096 4096 4096");
    let _stalled = lab.server.enter(|| TcpListener::bind((SERVER, 4739))).unwrap();
    let _discard = lab.server.udp((SERVER, 9));
    let tables = format!(
        "[sessions]\nmax = 100000\n[subscribers]\nmax_sessions = 50000\n{FILE}ipfix = \"tcp://{SERVER}\""
    );
    // One address would not have enough ports for both clients.
    let apart = format!(
        "addresses = '{}'\nclients = '{CLIENT}'\n[[pool]]\naddresses = '{}'\nclients = '{OTHER_CLIENT}'",
        pool_address(1),
        pool_address(2)
    );
    let config = Lab::config("", &tables).replace(&format!("addresses = \"{POOL}\""), &apart);
    let mut rig = Rig::in_lab(lab, &config);
    rig.covered();

    rig.gateway.signal(Signal::STOP);
    rig.lab.client.enter(|| {
        // Twice, since a busy veth drops packets and the ring buffer holds nearly this many events.
        let ports = (10_000..55_000).chain(10_000..55_000);
        for local in ports.flat_map(|port| [(CLIENT, port), (OTHER_CLIENT, port)]) {
            UdpSocket::bind(local).unwrap().send_to(b"?", (SERVER_VIA_PREFIX, 9)).unwrap();
        }
    });
    rig.gateway.signal(Signal::CONT);
    let metric = |name, label, value| rig.gateway.metric(name, &[(label, value)]);
    wait_until("there are more bindings than the ring buffer holds events", || {
        rig.gateway.json("status")["bindings"].as_u64() > Some(88_000)
    });
    wait_until("the losses are counted", || {
        metric("nat64_log_lost_total", "stage", "kernel") > 0.0
    });
    let late = rig.flow(CLIENT, 4001);
    let bindings = rig.gateway.json("status")["bindings"].as_f64().unwrap();
    wait_until("the file has all the rest", || {
        metric("nat64_log_records_total", "sink", "file")
            + metric("nat64_log_lost_total", "stage", "kernel")
            == bindings
    });
    assert_eq!(metric("nat64_log_records_total", "sink", "tcp://198.51.100.2:4739"), 0.0);
    rig.assert_names(&late, &rig.covered());
    let flood = rig.who("192.0.2.1:1", "now --within 1h");
    assert!(
        flood["gaps"].as_array().unwrap().iter().any(|gap| gap["cause"] == "records were lost"),
        "{flood}"
    );
    assert!(rig.gateway.stop().success());
}
