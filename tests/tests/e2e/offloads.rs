//! Stock veth: unfinished checksums, and buffers that hold many packets.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nat64_lab::packet::pattern;
use nat64_lab::*;

use crate::support::*;

#[track_caller]
fn assert_no_complaints(lab: &Lab) {
    assert_eq!(lab.client.counter("Icmp6InPktTooBigs"), 0);
    assert_eq!(lab.server.counter("IcmpInDestUnreachs"), 0);
    for host in [&lab.client, &lab.server] {
        assert_eq!(host.counter("TcpInCsumErrors"), 0);
    }
}

#[test]
fn bulk_tcp_crosses_with_offloads_on_at_either_end_or_both() {
    for (keys, changes) in [
        ("", ["", "", ""]),
        // The gateway finishes the checksums and splits the buffers, so the ends check them.
        ("", ["", "tx off", ""]),
        ("", ["gro on", "", "gro on"]),
        ("", ["tx off gro on", "tx off", ""]),
        ("", ["", "tx off", "tx off gro on"]),
        ("xdp = \"off\"", ["", "", ""]),
        ("xdp = \"off\"", ["", "tx off", ""]),
        ("xdp = \"off\"", ["tx off tso off", "gro on tx off", "tx off tso off"]),
        ("xdp = \"generic\"", ["", "tx off", ""]),
    ] {
        println!("{keys} {changes:?}");
        let lab = Lab::new(Offloads::Stock);
        let [client, gateway, server] = changes;
        for (host, interface, change) in [
            (&lab.client, "eth0", client),
            (&lab.gateway, "lan0", gateway),
            (&lab.gateway, "wan0", gateway),
            (&lab.server, "eth0", server),
        ] {
            if !change.is_empty() {
                host.run(&format!("ethtool -K {interface} {change}"));
            }
        }
        let (services, gateway) = (lab.serve(), start(&lab, keys));
        lab.browse(&services);
        lab.client.tcp_round_trip(ECHO, BULK);
        assert_no_complaints(&lab);
        // When two CPUs change the session at once, the loser leaves its packet to the daemon.
        assert!(gateway.packets("daemon") <= 2, "{}", gateway.cli("stats"));
    }
}

#[test]
fn xdp_sends_to_a_veth_only_while_its_peer_takes_frames() {
    let lab = Lab::new(Offloads::Stock);
    let gateway = start(&lab, "");
    let ping = || drop(lab.client.ping("", SERVER_VIA_PREFIX));
    assert_mentions(&gateway.cli("status"), &["take the TC tier", "gro on"]);
    assert_carried_by(&gateway, "tc", ping);

    for (gro, tier) in [("on", "xdp"), ("off", "tc")] {
        for (host, interface) in [(&lab.client, "lan0"), (&lab.server, "wan0")] {
            host.run(&format!("ethtool -K eth0 gro {gro}"));
            wait_until("the gateway notices", || {
                gateway.interface(interface)["xdp_egress"] == (gro == "on")
            });
        }
        assert_carried_by(&gateway, tier, ping);
    }
}

#[test]
fn gso_with_df_clear_is_judged_by_its_segments() {
    // Only segments above `lowest_ipv6_mtu` are made smaller.
    for (client_mtu, lowest, is_too_long) in
        [(1280, 1280, false), (1500, 1500, false), (1500, 1280, true)]
    {
        let lab = Lab::new(Offloads::Stock);
        lab.server.sysctl("net.ipv4.ip_no_pmtu_disc", "1");
        lab.client.run(&format!("ip route change default via {GATEWAY_INSIDE} mtu {client_mtu}"));
        lab.gateway.run("ethtool -K lan0 tx off");
        lab.client.run(&format!(
            "nft table ip6 narrow {{ chain c {{ type filter hook prerouting priority -500; \
             meta length > {lowest} drop; }}; }}"
        ));
        // How many segments the server puts in one buffer depends on the machine's speed.
        lab.server.run(
            "nft table ip sent { counter alone { }; counter buffers { }; \
             chain c { type filter hook output priority 0; \
             meta length 1261-1480 counter name alone; meta length > 1480 counter name buffers; }; }",
        );
        let sent = |counter: &str| {
            let listing = lab.server.run(&format!("nft list counter ip sent {counter}"));
            let mut words = listing.split_whitespace().skip_while(|&word| word != "packets");
            words.nth(1).unwrap().parse::<u64>().unwrap()
        };
        let _echo = Peer::tcp_echo(&lab.server, (SERVER, 7));
        let gateway = start(&lab, &format!("xdp = \"off\"\nlowest_ipv6_mtu = {lowest}"));
        lab.client.tcp_round_trip(ECHO, 1 << 20);
        assert_no_complaints(&lab);
        // Only a segment that comes alone is fragmented, and its unfinished checksum takes the daemon.
        let taken = gateway.packets("daemon");
        let most = if is_too_long { sent("alone") } else { 0 };
        assert!(taken <= most, "{client_mtu} {lowest}, at most {most}: {}", gateway.cli("stats"));
        assert!(sent("buffers") > 0);
    }
}

#[test]
fn udp_gso_arrives_as_its_datagrams() {
    for keys in ["", "xdp = \"off\""] {
        let lab = Lab::new(Offloads::Stock);
        lab.gateway.run("ethtool -K lan0 tx off");
        lab.gateway.run("ethtool -K wan0 tx off");
        let _gateway = start(&lab, keys);
        let (client, server) = (lab.client.udp((CLIENT, 0)), lab.server.udp((SERVER, 7)));
        let mapped = source_seen(&client, ECHO, &server);
        for segment in [500, 1232, 1452] {
            send_segments(&client, ECHO.into(), &server, segment);
            send_segments(&server, mapped, &client, segment);
        }
        assert_no_complaints(&lab);
    }
}

#[track_caller]
fn send_segments(sender: &UdpSocket, to: SocketAddr, receiver: &UdpSocket, segment: usize) {
    let (socket, size) = (sender.as_raw_fd(), segment as libc::c_int);
    // SAFETY: the option is an int, which outlives the call.
    let set = unsafe {
        libc::setsockopt(socket, libc::SOL_UDP, libc::UDP_SEGMENT, (&raw const size).cast(), 4)
    };
    assert_eq!(set, 0);
    let (data, mut datagram) = (pattern(20 * segment + 7), [0; 2000]);
    sender.send_to(&data, to).unwrap();
    // The short last one may take a faster tier, and overtake the others.
    let mut missing: Vec<_> = data.chunks(segment).collect();
    while !missing.is_empty() {
        let length = receiver.recv(&mut datagram).expect("each segment arrives");
        let place = missing.iter().position(|&expected| *expected == datagram[..length]);
        missing.remove(place.expect("what arrives is one of the segments"));
    }
}
