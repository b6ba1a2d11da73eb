//! Brokers that refuse, stall or lose each other, and members that do not suit each other.

use std::collections::HashSet;
use std::fs;

use nat64_lab::cluster::*;
use nat64_lab::*;

use crate::support::*;

fn doctor(gateway: &Gateway) -> String {
    gateway.try_cli("doctor").unwrap_or_else(|output| output)
}

#[test]
fn a_wrong_token_or_certificate_is_reported_and_translation_goes_on() {
    let rig = Rig::pair("");
    let (site, gateway) = (&rig.site, rig.site.gateway(1));
    let strangers = Credentials::new(&site.router, 2);
    for (file, why) in [("nats.token", "authorization"), ("nats.crt", "certificate")] {
        let [ours, theirs] = [&site.credentials, &strangers].map(|it| it.file(file));
        gateway.reload(&site.config(1).replace(ours.to_str().unwrap(), theirs.to_str().unwrap()));
        wait_until(why, || gateway.cli("status").contains(why));
        assert_eq!(gateway.metric("nat64_cluster_broker_up", &[]), 0.0);
        assert!(doctor(gateway).contains("NATS is not reached"));
        rig.services.use_from(&site.client, server_under(1));
    }
    gateway.reload(&site.config(1));
    site.settle();
    assert_eq!(site.gateway(2).json("status")["sessions"], gateway.json("status")["sessions"]);
    let token = fs::read_to_string(site.credentials.file("nats.token")).unwrap();
    assert!(
        ![gateway.log(), doctor(gateway), gateway.cli("status")].concat().contains(token.trim())
    );
}

#[test]
fn with_a_ca_file_the_systems_certificates_are_not_read() {
    let mut rig = Rig::pair("");
    let gateway = &mut rig.site.member_mut(1).gateway;
    gateway.stop();
    gateway.set_env("SSL_CERT_FILE", gateway.state_dir().join("missing"));
    gateway.restart();
    wait_until("it reaches its broker", || gateway.json("status")["cluster"]["connected"] == true);
}

#[test]
fn a_server_without_the_clusters_certificate_is_kept_out_of_the_mesh() {
    let mut rig = Rig::pair("");
    rig.site.kill(2);
    rig.site.connect_all(2, true);
    let strangers = Credentials::new(&rig.site.router, 2);
    let _stranger = Daemon::nats(&rig.site.member(2).host, &strangers, 2);
    let broker = rig.site.member(1).broker.as_ref().unwrap();
    wait_until("the handshake fails", || broker.log().contains("TLS route handshake error"));
}

#[test]
fn stalled_brokers_and_a_partition_hold_up_no_flow_and_the_copies_catch_up() {
    let mut rig = Rig::pair("");
    let signal = |rig: &mut Rig, signal| {
        for n in [1, 2] {
            rig.site.member_mut(n).broker.as_mut().unwrap().signal(signal);
        }
    };
    let ended = rig.udp(1, 3999);
    rig.site.settle();
    signal(&mut rig, Signal::STOP);
    let mut flows =
        Vec::from_iter((4000..4050).map(|port| rig.udp(1 + usize::from(port % 2), port)));
    wait_until("the peer is missed", || rig.site.peer(2, 1)["up"] == false);
    assert_eq!(rig.site.gateway(2).metric("nat64_cluster_peer_whole", &[("peer", "gw1")]), 0.0);
    assert!(rig.site.gateway(2).metric("nat64_cluster_peer_lag_seconds", &[("peer", "gw1")]) > 2.0);
    rig.site.connect(1, Link::Sync, false);
    signal(&mut rig, Signal::CONT);
    wait_until("the mesh is given up", || {
        rig.site.member(1).broker.as_ref().unwrap().log().contains("Router connection closed")
    });

    // Both sides serve one prefix, as routers that disagree would have it.
    for (via, ports) in [(1, 5000..5050), (2, 5050..5100)] {
        rig.site.router.run(&format!("ip route replace {} via 2001:db8:2::1{via}", prefix(1)));
        flows.extend(ports.map(|port| rig.udp(1, port)));
    }
    assert_eq!(flows.iter().map(|it| it.1).collect::<HashSet<_>>().len(), flows.len());
    rig.site.gateway(1).cli(&format!("sessions --delete --port {}", ended.1.port()));

    rig.site.connect(1, Link::Sync, true);
    rig.site.settle();
    for n in [1, 2] {
        let count = || rig.site.gateway(n).json("sessions").as_array().unwrap().len();
        wait_until("each has all that live, and no more", || count() == flows.len());
    }
    rig.site.kill(1);
    rig.site.route(1, 2);
    for (socket, source) in &flows {
        assert_eq!(rig.source_of(socket), *source);
    }
}

#[test]
fn a_member_that_claims_anothers_pool_is_reported_and_its_rows_are_refused() {
    let rig = Rig::pair("");
    let (site, first, second) = (&rig.site, rig.site.gateway(1), rig.site.gateway(2));
    assert!(doctor(first).contains("gw2: the copy is whole"), "{}", doctor(first));

    second.reload(&site.config(2).replace(&pool(2), &pool(3)));
    site.server.run(&format!("ip route add {} via 198.51.100.12", pool(3)));
    assert_eq!(owner_of(rig.udp(2, 4000).1), 3);
    wait_until("the row is refused", || {
        first.metric("nat64_cluster_refused_total", &[("reason", "no_right")]) > 0.0
    });
    wait_until("both report it", || {
        [first, second].iter().all(|it| it.metric("nat64_cluster_mismatches", &[]) == 1.0)
    });
    assert!(first.cli("status").contains("gw2 is configured differently in `pool`"));
    let findings = first.try_cli("doctor").unwrap_err();
    assert!(findings.contains("fault    cluster      gw2 is configured"), "{findings}");
    assert_eq!(first.json("status")["sessions"], 0);
    assert_eq!(site.peer(1, 2)["whole"], false);
}
