//! Quotas and port blocks in the kernel.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use nat64_lab::packet::udp;

use super::support::*;
use super::*;

/// Subscribers of /56 behind the client, as packets on the wire.
struct Street {
    gateway: Gateway,
    inside: Wire,
    outside: Wire,
    _lab: Lab,
}

/// A host in a network of its own within a subscriber's prefix.
fn host(subscriber: u16, n: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 2, subscriber << 8 | n, 0, 0, n, 1)
}

impl Street {
    fn new(config: &str) -> Self {
        let lab = Lab::new(Offloads::XdpReady);
        lab.gateway.run(&format!("ip route add 2001:db8:2::/48 via {CLIENT}"));
        let gateway = Gateway::start(&lab.gateway, config);
        let (inside, outside) = lab.wires();
        Self { gateway, inside, outside, _lab: lab }
    }

    /// Makes an exchange with the server, and gives the source that it sees.
    #[track_caller]
    fn exchange(&self, client: Ipv6Addr) -> SocketAddr {
        self.inside.send(udp((client, 4000), ECHO));
        let mapped = self.outside.receive_packet().source_socket();
        self.outside.send(udp((SERVER, 7), mapped));
        assert_eq!(self.inside.receive_packet().destination_socket(), (client, 4000).into());
        mapped
    }

    /// RFC 6146 section 3.5.1.1: the client is told that the address is unreachable.
    #[track_caller]
    fn assert_refused(&self, client: Ipv6Addr, reason: &str) {
        let before = self.gateway.drops(reason);
        self.inside.send(udp((client, 4000), ECHO));
        assert_eq!(self.inside.receive_packet().icmp_type(), Some((1, 3)));
        assert_eq!(self.gateway.drops(reason), before + 1);
    }
}

#[test]
fn a_subscriber_that_rotates_addresses_meets_its_quota_in_the_kernel_and_harms_no_other() {
    let limits = "[sessions]\nmax = 30\n[subscribers]\nprefix_length = 56\nmax_sessions = 10";
    let mut street = Street::new(&Lab::config("", limits));
    let mapped: Vec<_> = (0..10).map(|n| street.exchange(host(1, n))).collect();
    assert!(mapped.iter().all(|source| source.ip() == mapped[0].ip()), "{mapped:?}");
    street.assert_refused(host(1, 10), "quota");

    street.gateway.kill();
    (10..250).for_each(|n| street.inside.send(udp((host(1, n), 4000), ECHO)));
    street.outside.expect_silence();
    (0..10).for_each(|n| _ = street.exchange(host(2, n)));
    assert_eq!(street.exchange(host(1, 0)), mapped[0]);
}

#[test]
fn a_limit_on_subscribers_saves_memory_and_refuses_only_new_ones() {
    let config =
        |limit: &str| Lab::config("", &format!("[subscribers]\nprefix_length = 56\n{limit}"));
    let mut street = Street::new(&config("max = 3"));
    let mapped = [1, 2, 3].map(|subscriber| street.exchange(host(subscriber, 0)));
    street.assert_refused(host(4, 0), "subscriber_limit");
    assert_eq!(street.exchange(host(3, 1)).ip(), mapped[2].ip());
    assert_mentions(&street.gateway.cli("status"), &["for 3 of 3 subscribers"]);
    wait_until("it is logged", || street.gateway.log().contains("raise subscribers.max"));
    let bytes = |gateway: &Gateway| gateway.json("status")["table_bytes"].as_f64().unwrap();
    let limited = bytes(&street.gateway);

    street.gateway.configure(&config(""));
    assert_mentions(&street.gateway.try_cli("reload").unwrap_err(), &["subscribers.max"]);
    street.gateway.kill();
    street.gateway.restart();
    assert_eq!([1, 2, 3].map(|subscriber| street.exchange(host(subscriber, 0))), mapped);
    street.exchange(host(4, 0));
    assert!(limited < 0.85 * bytes(&street.gateway));
}

#[test]
fn a_static_binding_that_finds_no_room_is_made_once_there_is_some() {
    let limit = "[subscribers]\nprefix_length = 56\nmax = 1\n";
    let street = Street::new(&Lab::config("", limit));
    street.exchange(host(1, 0));
    let (server, published) = (host(2, 0), pool_address(1));
    let entry =
        format!("[[static]]\nprotocol = 'udp'\nipv6 = '[{server}]:7'\nipv4 = '{published}:7'");
    street.gateway.reload(&Lab::config("", &format!("{limit}{entry}")));
    assert_mentions(&street.gateway.log(), &["no room yet", "raise subscribers.max"]);

    street.gateway.cli(&format!("sessions --delete --client {}", host(1, 0)));
    wait_until("it is made", || {
        street.gateway.cli("bindings").contains(&format!("{published}:7 "))
    });
    street.outside.send(udp((SERVER, 9), (published, 7)));
    assert_eq!(street.inside.receive_packet().destination_socket(), (server, 7).into());
}

#[test]
fn xdp_takes_blocks_and_ports_within_them_and_they_outlast_a_restart() {
    let blocks = "[subscribers]\nprefix_length = 56\nport_block = 64\nmax_sessions = 100";
    let mut street = Street::new(&config_with_address(1, "", blocks));
    let blocks = |street: &Street, subscriber, hosts: std::ops::Range<u16>| -> BTreeSet<u16> {
        hosts.map(|n| street.exchange(host(subscriber, n)).port() / 64).collect()
    };
    let [first, second] = [1, 2].map(|subscriber| blocks(&street, subscriber, 0..20));
    assert_eq!((first.len(), second.len(), first == second), (1, 1, false));
    assert_eq!((street.gateway.packets("daemon"), street.gateway.packets("xdp") > 70), (0, true));

    street.gateway.stop();
    street.gateway.restart();
    assert_eq!(blocks(&street, 1, 0..64), first);
    let more = blocks(&street, 1, 64..100);
    assert!(more.len() == 1 && more != first && more != second, "{more:?}");
    street.assert_refused(host(1, 100), "quota");
}

#[test]
fn xdp_gives_each_subscriber_the_ports_that_the_manual_calculates() {
    let manual = example("subscribers.md", "deterministic = true");
    let street = Street::new(&format!("{manual}\n[[prefix]]\nprefix = '{PREFIX}'"));
    assert_carried_by(&street.gateway, "xdp", || {
        for (subscriber, address, first) in
            [(0, 0, 1024), (31, 0, 63_520), (33, 1, 3040), (255, 7, 63_520)]
        {
            for n in 0..10 {
                let mapped = street.exchange(host(subscriber, n));
                assert_eq!(mapped.ip(), pool_address(address));
                assert!((first..=first + 2015).contains(&mapped.port()), "{subscriber}: {mapped}");
            }
        }
    });
}
