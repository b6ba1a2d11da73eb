//! XDP repeats the daemon's popular answers, and a client cannot tell.

use std::net::{Ipv6Addr, UdpSocket};

use nat64_lab::dns::Stub;
use nat64_lab::dns::message::{self, kind};
use nat64_lab::packet::udp;
use nat64_lab::*;

const NAME: &str = "www.example";

fn config(keys: &str) -> String {
    Lab::config(keys, &format!("[dns64]\nupstream = '{SERVER}'\ndnssec = false"))
}

fn start(keys: &str) -> (Lab, Stub, Gateway) {
    let lab = Lab::new(Offloads::XdpReady);
    let stub = Stub::start(&lab.server, SERVER, "example", None);
    let gateway = Gateway::start(&lab.gateway, &config(keys));
    (lab, stub, gateway)
}

fn socket(lab: &Lab, source: Ipv6Addr) -> UdpSocket {
    let socket = lab.client.udp((source, 0));
    socket.connect((GATEWAY_INSIDE, 53)).unwrap();
    socket
}

/// The response after its ID. The client's kernel has checked its addresses, ports and checksum.
#[track_caller]
fn ask(socket: &UdpSocket, id: u16, name: &str) -> Vec<u8> {
    socket.send(&message::query(id, name, kind::AAAA)).unwrap();
    let mut response = vec![0; 512];
    let length = socket.recv(&mut response).unwrap();
    assert_eq!(response[..2], id.to_be_bytes());
    response[2..length].into()
}

/// The TTL and the address of a response's last record.
fn last_record(response: &[u8]) -> (u32, Ipv6Addr) {
    let (rest, address) = response.split_last_chunk::<16>().unwrap();
    (u32::from_be_bytes(*rest[..rest.len() - 2].last_chunk().unwrap()), (*address).into())
}

fn by_xdp(gateway: &Gateway) -> f64 {
    gateway.metric("nat64_dns_xdp_answers_total", &[])
}

#[test]
fn it_repeats_the_daemons_answer_and_its_ttl_counts_down() {
    let (lab, _stub, gateway) = start("");
    let (socket, mut asked) = (socket(&lab, CLIENT), 0_u16);
    // Of odd and even length, and too long for XDP.
    for name in [NAME, "wwww.example", &format!("{}.example", "w".repeat(63))] {
        let (before, first) = (by_xdp(&gateway), ask(&socket, 0, name));
        let ttl_at = first.len() - 22;
        let (mut ttl, address) = last_record(&first);
        assert_eq!((ttl, address), (3600, SERVER_VIA_PREFIX));
        wait_until("the TTL has counted down", || {
            for _ in 0..20 {
                asked += 1;
                let again = ask(&socket, asked.wrapping_mul(40_503), name);
                assert_eq!(
                    [&again[..ttl_at], &again[ttl_at + 4..]],
                    [&first[..ttl_at], &first[ttl_at + 4..]]
                );
                assert!(
                    last_record(&again).0 <= std::mem::replace(&mut ttl, last_record(&again).0)
                );
            }
            ttl < 3599
        });
        assert_eq!(by_xdp(&gateway) > before, name.len() < 20, "{name}");
    }
    let counted = gateway.metric("nat64_dns_queries_total", &[("outcome", "synthesized")]);
    assert_eq!(counted, f64::from(asked) + 3.0);
    assert_eq!(
        gateway.metric("nat64_dns_cache_lookups_total", &[("result", "hit")]),
        f64::from(asked)
    );
}

#[test]
fn nearly_all_of_a_thousand_popular_answers_find_a_place() {
    let (lab, _stub, gateway) = start("");
    let socket = socket(&lab, CLIENT);
    // An answer that XDP has is over within a second, and the next query puts it back.
    let ask_in_threes = || {
        for name in (0..1000).map(|number| format!("{number}.example")) {
            (0..3).for_each(|id| {
                assert_eq!(last_record(&ask(&socket, id, &name)).1, SERVER_VIA_PREFIX)
            });
        }
    };
    (0..2).for_each(|_| ask_in_threes());
    let before = by_xdp(&gateway);
    ask_in_threes();
    assert!(by_xdp(&gateway) - before >= 1900.0, "{}", by_xdp(&gateway) - before);
}

#[test]
fn a_popular_answer_goes_to_no_stranger_and_ends_with_a_reload() {
    let (lab, _stub, gateway) = start(&format!("clients = '{CLIENT}'"));
    let (client, stranger) = (socket(&lab, CLIENT), socket(&lab, OTHER_CLIENT));
    for id in 0..50 {
        ask(&client, id, NAME);
        assert_eq!(ask(&stranger, id, NAME)[1] & 0xf, 5, "it is REFUSED");
        assert_eq!(&ask(&client, id, "WWW.example")[10..14], b"\x03WWW");
    }
    assert!(by_xdp(&gateway) > 0.0);

    for prefix in ["2001:db8:65::/96", "2001:db8:66::/96", PREFIX] {
        (0..9).for_each(|id| drop(ask(&client, id, NAME)));
        gateway.reload(&config("").replace(PREFIX, prefix));
        assert_eq!(last_record(&ask(&client, 9, NAME)).1, embed(prefix, SERVER));
    }
}

#[test]
fn a_damaged_query_gets_no_answer_and_a_dead_daemons_answers_lapse() {
    let (lab, _stub, mut gateway) = start("");
    let (client, wire) = (socket(&lab, CLIENT), lab.client_wire());
    let query = |id| {
        udp(client.local_addr().unwrap(), (GATEWAY_INSIDE, 53)).payload(message::query(
            id,
            NAME,
            kind::AAAA,
        ))
    };
    for id in 0..20 {
        ask(&client, id, NAME);
        [0, 0x1234].into_iter().for_each(|checksum| wire.send(query(999).checksum(checksum)));
    }
    let before = by_xdp(&gateway);
    wait_until("XDP answers a padded frame", || {
        wire.send_frame(&[wire.frame(query(7)), vec![0xff; 9]].concat());
        let mut id = [0; 2];
        assert_eq!((client.recv(&mut id).unwrap(), id), (2, [0, 7]));
        by_xdp(&gateway) > before
    });

    (0..9).for_each(|id| drop(ask(&client, id, NAME)));
    gateway.kill();
    wait_until("the port is closed", || {
        client.send(&message::query(1, NAME, kind::AAAA)).is_err()
            || client.recv(&mut [0; 512]).is_err()
    });
}

#[test]
fn it_never_gives_one_group_the_answer_of_another() {
    let (lab, _stub, gateway) = start("");
    let (client, other) = (socket(&lab, CLIENT), socket(&lab, OTHER_CLIENT));
    let second = "2001:db8:65::/96";
    for (members, own, is_repeated) in [
        (format!("clients = '{OTHER_CLIENT}'"), PREFIX, false),
        ("interfaces = 'lan0'".into(), second, true),
    ] {
        gateway.reload(&format!(
            "{}prefixes = '{PREFIX}'\n[[dns64.group]]\n{members}\nprefixes = '{second}'\n[[prefix]]\nprefix = '{second}'",
            config("")
        ));
        let before = by_xdp(&gateway);
        for id in 0..50 {
            assert_eq!(last_record(&ask(&client, id, NAME)).1, embed(own, SERVER));
            assert_eq!(last_record(&ask(&other, id, NAME)).1, embed(second, SERVER));
        }
        assert_eq!(by_xdp(&gateway) > before, is_repeated, "{members}");
    }
}
