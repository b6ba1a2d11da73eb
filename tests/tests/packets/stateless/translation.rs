use super::*;

#[test]
fn smoke_every_protocol_passes_both_ways_by_the_longest_map_of_each_address() {
    on_each_tier(|rig| {
        let ends = [(CLIENT, SERVER_VIA_PREFIX), (WIDE.1, SERVER_VIA_PREFIX), (NESTED.1, ISLAND.1)];
        let both_ways = |(host, far): (Ipv6Addr, Ipv6Addr)| {
            [each_protocol(host, far), each_protocol(other(far.into()), other(host.into()))]
                .concat()
        };
        let mut packets = ends.map(both_ways).concat();
        let outbound = udp((CLIENT, 1), (SERVER_VIA_PREFIX, 2));
        packets
            .extend([1280, 1281, 1500].map(|size| outbound.clone().size(size).traffic_class(0xb9)));
        packets.push(udp((SERVER, 2), (MAPPED, 1)).df().size(1480).traffic_class(0x03));
        packets.extend([ip(CLIENT, SERVER_VIA_PREFIX, 59), ip(SERVER, MAPPED, 253)]);
        // The second time, XDP has them in its cache.
        assert_translates(rig, rig.tier, &[packets.clone(), packets].concat());

        let odd = Vec::from_iter(both_ways(ends[0]).iter().map(for_the_daemon));
        assert_translates(
            rig,
            "daemon",
            &[odd, vec![udp((SERVER, 2), (MAPPED, 1)).payload("none").checksum(0)]].concat(),
        );
        assert_eq!(rig.state(), (0, 0));
    });
}

#[test]
fn checksums_that_cover_the_addresses_are_adjusted_and_never_repaired() {
    const UDP_LITE: u8 = 136;
    on_each_tier(|rig| {
        for packet in [udp((CLIENT, 1), (SERVER_VIA_PREFIX, 2)), udp((SERVER, 2), (MAPPED, 1))] {
            let expected = forwarded(&packet);
            let error = |packet: &Packet, field: u16| {
                (u32::from(field) + 0xffff - u32::from(checksum_of(packet))) % 0xffff
            };
            rig.send(packet.clone().checksum(0x1234));
            let got = Packet::parse(&rig.wire_to(expected.destination).receive()).unwrap();
            assert_eq!(error(&expected, got.checksum.unwrap()), error(&packet, 0x1234));

            // With these bytes as UDP-Lite, the sum is the same but for the protocol's number.
            let lite = |packet: &Packet| {
                let mut segment = packet.bytes().split_off(header_length(packet));
                segment[6..].copy_from_slice(
                    &(checksum_of(packet) - u16::from(UDP_LITE - 17)).to_be_bytes(),
                );
                Packet { transport: Transport::Raw(UDP_LITE), ..packet.clone() }.payload(segment)
            };
            rig.send(lite(&packet));
            rig.expect(&lite(&expected));
        }
    });
}

/// RFC 7757 section 4.2.
#[test]
fn a_hairpinned_packet_comes_from_under_the_prefix_and_so_does_an_error_about_it() {
    let rig = start(lab(), "xdp", "");
    let (near, far) = (via_prefix(MAPPED), via_prefix(WIDE.0));
    for (sent, expected) in each_protocol(CLIENT, far).iter().zip(each_protocol(near, WIDE.1)) {
        rig.send(sent);
        rig.expect(&expected.ttl(63));
    }
    let arrived = udp((near, 1), (WIDE.1, 2));
    for (router, shown) in
        [(WIDE.1, far), (NESTED.1, NESTED.1), (UNMAPPED, via_prefix([192, 0, 0, 8].into()))]
    {
        rig.send(icmp(router, near, 3, 0).quote(&arrived));
        rig.expect(&icmp(shown, CLIENT, 3, 0).ttl(63).quote(udp((CLIENT, 1), (far, 2))));
    }
    rig.expect_silence();
}

#[test]
fn maps_and_sessions_share_a_prefix_and_reach_each_other() {
    for tier in ["xdp", "tc"] {
        let rig = Rig::start(lab(), tier, "", &tables());
        let mapped =
            [each_protocol(CLIENT, SERVER_VIA_PREFIX), each_protocol(SERVER, MAPPED)].concat();
        assert_translates(&rig, tier, &mapped);
        assert_eq!(rig.state(), (0, 0));
        let flow = rig.open(&udp((UNMAPPED, 4000), (SERVER_VIA_PREFIX, 53)));
        rig.passes(&flow, &flow.inbound());

        let pool = socket_under_prefix(flow.pool);
        rig.send(udp(flow.client, (via_prefix(MAPPED), 53)));
        rig.expect(&udp(pool, (CLIENT, 53)).ttl(63));
        rig.send(udp((CLIENT, 53), pool));
        rig.expect(&udp((via_prefix(MAPPED), 53), flow.client).ttl(63));
        rig.answers(&udp((UNMAPPED, 1), (ISLAND.1, 2)), 1, 1);
    }
}

fn socket_under_prefix(socket: std::net::SocketAddr) -> (IpAddr, u16) {
    (other(socket.ip()), socket.port())
}

#[test]
fn hosts_may_have_their_addresses_under_a_prefix_of_any_length() {
    let (host, prefix) = (Ipv4Addr::new(192, 0, 2, 33), "2001:db8:100::/40");
    let lab = lab();
    lab.gateway
        .run(&format!("ip route add {}/64 via {CLIENT}", embed(prefix, [192, 0, 2, 0].into())));
    let config = format!(
        "[gateway]\ninside = 'lan0'\noutside = 'wan0'\nstateful = false\n\
         [[prefix]]\nprefix = '{prefix}'\n[[map]]\nipv4 = '192.0.2.0/24'"
    );
    let rig = Rig::with_config(lab, "xdp", &config);
    let (ipv6, server) = (embed(prefix, host), embed(prefix, SERVER));
    wait_until("XDP carries them", || {
        rig.send(udp((ipv6, 1), (server, 2)));
        rig.expect(&udp((host, 1), (SERVER, 2)).ttl(63));
        rig.send(udp((SERVER, 2), (host, 1)));
        rig.expect(&udp((server, 2), (ipv6, 1)).ttl(63));
        rig.gateway.packets("xdp") >= 2
    });
    assert_eq!(rig.gateway.cli(&format!("addr {ipv6}")).trim(), host.to_string());
}

#[test]
fn a_reload_changes_all_the_maps_at_once_or_none() {
    let mut rig = Rig::start(lab(), "xdp", "", "");
    let config = |tables: &str| Lab::config("xdp = 'native'", tables);
    let (outbound, inbound) =
        (udp((CLIENT, 1), (SERVER_VIA_PREFIX, 2)), udp((SERVER, 2), (MAPPED, 1)));
    rig.open(&outbound);
    rig.gateway.reload(&config(&tables()));
    assert_translates(
        &rig,
        "xdp",
        &[outbound.clone(), outbound.clone(), inbound.clone(), inbound.clone()],
    );
    assert_eq!(rig.gateway.cli(&format!("addr {}", WIDE.0)).trim(), WIDE.1.to_string());
    assert_eq!(rig.gateway.metric("nat64_maps", &[]), 4.0);

    let moved = tables().replace("203.0.113.34/31", "203.0.113.40/31");
    for (mistake, phrase) in
        [("198.51.100.0/24", "this host's routers"), ("203.0.113.40/31", "is also in the map")]
    {
        rig.gateway.configure(&config(&format!("{moved}[[map]]\nipv4 = '{mistake}'")));
        assert!(rig.gateway.try_cli("reload").unwrap_err().contains(phrase));
        assert_translates(&rig, "xdp", &[outbound.clone(), inbound.clone()]);
    }
    rig.gateway.reload(&config(&moved));
    let from_the_new = udp((Ipv4Addr::new(203, 0, 113, 40), 1), (SERVER, 2)).ttl(63);
    for is_running in [true, false] {
        if !is_running {
            rig.gateway.kill();
        }
        rig.send(&outbound);
        rig.expect(&from_the_new);
    }
    rig.send(&inbound);
    rig.client.expect_silence();
    rig.server.drain();
    rig.gateway.restart();
    rig.send(&outbound);
    rig.expect(&from_the_new);
}

#[test]
fn a_running_gateway_follows_its_file_of_maps_and_keeps_them_if_that_is_spoilt() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("maps");
    let write = |text: &str| std::fs::write(&path, text).unwrap();
    write(&format!("{MAPPED} {CLIENT} # a server\n"));
    let rig = Rig::start(lab(), "xdp", &format!("map_file = {path:?}"), "");
    let first = [udp((CLIENT, 1), (SERVER_VIA_PREFIX, 2)), udp((SERVER, 2), (MAPPED, 1))];
    assert_translates(&rig, "xdp", &first);

    write(&format!("{OTHER_MAPPED} {OTHER_CLIENT}\n{MAPPED} nowhere\n"));
    let complaint = rig.gateway.try_cli("reload").unwrap_err();
    assert!(complaint.contains("maps") && complaint.contains("\"nowhere\""), "{complaint}");
    assert_translates(&rig, "xdp", &first);

    // As an editor saves it: under another name first.
    let draft = folder.path().join("draft");
    std::fs::write(&draft, format!("{OTHER_MAPPED} {OTHER_CLIENT}\r\n")).unwrap();
    std::fs::rename(draft, &path).unwrap();
    assert!(rig.gateway.cli("reload").contains("the maps have changed"));
    assert_translates(&rig, "xdp", &[udp((SERVER, 2), (OTHER_MAPPED, 1))]);
    rig.send(&first[1]);
    rig.client.expect_silence();
}
