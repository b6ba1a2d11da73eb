//! The daemon's queues, and more packets than they can take.

use std::fs;
use std::net::Ipv6Addr;

use nat64_lab::time::patience;

use crate::rig::*;

/// More than a queue of 4,096 holds.
const FLOOD: u64 = 6000;
/// A source's share of that queue.
const SHARE: u64 = 512;

#[test]
fn a_flood_for_the_daemon_shuts_out_neither_other_sources_nor_the_kernel_tiers() {
    let mut rig = Rig::new("", "");
    let flooder = rig.open_udp(4000);
    let slow = |flow: &Flow| flow.outbound().extension(DESTINATION_OPTIONS, &[]);
    // Two sources share a budget once in 1,024 times, so there are two others.
    let others = [OTHER_CLIENT, INSIDE_ROUTER]
        .map(|client| rig.open(&udp((client, 4000), (SERVER_VIA_PREFIX, 53))));

    // A stopped daemon is the slowest there can be.
    rig.gateway.signal(Signal::STOP);
    nat64_lab::wait_until("each thread has stopped", || {
        let mut threads =
            fs::read_dir(format!("/proc/{}/task", rig.gateway.pid())).unwrap().flatten();
        threads.all(|it| {
            fs::read_to_string(it.path().join("stat")).is_ok_and(|it| it.contains(") T "))
        })
    });
    let flood = slow(&flooder).bytes();
    (0..FLOOD).for_each(|_| rig.send(&flood[..]));
    others.iter().for_each(|flow| rig.send(slow(flow).payload("other")));
    rig.send(flooder.inbound());
    let delivered = rig.client.receive_within(patience(), |_| true);
    rig.gateway.signal(Signal::CONT);

    assert_eq!(delivered, Some(flooder.forwarded(&flooder.inbound()).bytes()));
    assert!(rig.server.receive_within(patience(), |bytes| bytes.ends_with(b"other")).is_some());
    let translated = rig.gateway.packets("daemon");
    assert!(translated <= 2 * SHARE + 2, "the daemon took {translated} packets");
    assert!(rig.gateway.drops("daemon_share") > 0);
    assert_eq!(rig.gateway.drops("daemon_queue"), 0);

    rig.server.drain();
    rig.passes(&flooder, &slow(&flooder));
}

/// How many packets each of the daemon's threads has written to the TUN device.
fn writes_by_thread(rig: &Rig) -> Vec<u64> {
    let threads = fs::read_dir(format!("/proc/{}/task", rig.gateway.pid())).unwrap().flatten();
    let read = |thread: &fs::DirEntry, file| fs::read_to_string(thread.path().join(file)).unwrap();
    let writes = |thread: fs::DirEntry| {
        let counters = read(&thread, "io");
        counters.lines().find_map(|line| line.strip_prefix("syscw: ")?.parse().ok()).unwrap()
    };
    threads.filter(|thread| read(thread, "comm") == "nat64-slow\n").map(writes).collect()
}

#[test]
fn each_core_has_a_queue_and_a_source_keeps_to_one() {
    let rig = Rig::new("", "");
    let cores = std::thread::available_parallelism().unwrap().get().min(16);
    let device = rig.lab.gateway.run("ip -details link show nat64-tun");
    assert!(device.contains(&format!("multi_queue numqueues {cores} ")), "{device}");
    assert!(device.contains("qdisc noqueue"), "{device}");

    // The last fragment comes first, so each datagram is the daemon's.
    let send = |client: u16, port: u16| {
        let client = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 1, client);
        let whole = udp((client, port), (SERVER_VIA_PREFIX, 53)).size(2000).id(port.into());
        whole.fragments(1280).iter().rev().for_each(|fragment| rig.send(fragment));
        assert_eq!(reassemble(&receive_fragments(&rig.server)).unwrap().payload, whole.payload);
    };
    let busy = || writes_by_thread(&rig).into_iter().filter(|&writes| writes > 0).count();
    (4000..4020).for_each(|port| send(0, port));
    assert_eq!(busy(), 1);
    (1..=40).for_each(|client| send(client, 4000));
    assert!(busy() >= 2, "{:?}; the test needs two cores", writes_by_thread(&rig));
}
