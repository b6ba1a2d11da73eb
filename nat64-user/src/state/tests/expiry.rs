//! How long sessions last.

use super::*;

const HANDSHAKE: (Direction, u8) = (Inbound, SYN | ACK);
const ESTABLISHED: u64 = 124 * 60;
const TRANSITORY: u64 = 240;

#[test]
fn udp_lasts_five_minutes_and_an_echo_one() {
    for (protocol, timeout) in [(Udp, 300), (Icmp, 60)] {
        let nat = Nat::new("2000", "");
        nat.track(Outbound, flow(protocol, ALICE, SERVER), 0, 0).unwrap();
        nat.settle(timeout);
        assert_eq!(nat.states(timeout), ["active"]);
        nat.sweep(timeout + 1);
        assert_eq!(nat.used(), [0; 4]);
    }
}

#[test]
fn each_tcp_state_has_its_timeout() {
    for (state, segments, timeout) in [
        ("v6_init", &[][..], TRANSITORY),
        ("v4_fin_rcv", &[HANDSHAKE, (Inbound, FIN)], ESTABLISHED),
        ("v6_fin_rcv", &[HANDSHAKE, (Outbound, FIN)], ESTABLISHED),
        ("v4_fin_v6_fin_rcv", &[HANDSHAKE, (Outbound, FIN), (Inbound, FIN)], TRANSITORY),
        ("trans", &[HANDSHAKE, (Inbound, RST)], TRANSITORY),
    ] {
        let nat = Nat::new("2000", "");
        nat.connect(segments);
        nat.settle(timeout);
        assert_eq!(nat.states(timeout), [state]);
        nat.sweep(timeout + 1);
        assert_eq!(nat.used(), [0; 4], "{state}");
    }
}

#[test]
fn a_syn_from_outside_waits_four_minutes_however_often_it_is_repeated() {
    let nat = Nat::new("2000", "");
    nat.pin(binding(Tcp, ALICE, 80), Tick::NEVER).unwrap();
    for at in [0, 100] {
        nat.track(Inbound, with_remote(binding(Tcp, ALICE, 80), SERVER), SYN, at).unwrap();
    }
    assert_eq!(nat.states(TRANSITORY), ["v4_init"]);
    assert!(nat.states(TRANSITORY + 1).is_empty());
}

#[test]
fn an_idle_connection_is_probed_once_and_lives_only_if_it_answers() {
    for answers in [true, false] {
        let nat = Nat::new("2000", "");
        let session = nat.connect(&[HANDSHAKE]);
        assert!(nat.sweep(ESTABLISHED).idle.is_empty());
        assert_eq!(nat.sweep(ESTABLISHED + 1).idle, [(session, PrefixSlot(0))]);
        assert!(nat.sweep(ESTABLISHED + 2).idle.is_empty());
        assert_eq!(nat.states(ESTABLISHED + TRANSITORY), ["trans"]);
        if answers {
            nat.track(Outbound, session, ACK, ESTABLISHED + 3).unwrap();
        }
        let left: &[&str] = if answers { &["established"] } else { &[] };
        assert_eq!(nat.states(ESTABLISHED + TRANSITORY + 1), left);
    }
}

#[test]
fn traffic_in_either_direction_keeps_a_session_and_its_binding_open() {
    for way in Direction::ALL {
        let nat = Nat::new("2000", "");
        let session = nat.send(ALICE, SERVER, 0).unwrap();
        for at in 1..=2000 {
            assert_eq!(nat.track(way, session, 0, at), Ok(session));
        }
        nat.settle(2300);
        assert!(nat.receive(session, STRANGER, 2300).is_ok());
    }
}

#[test]
fn sessions_expire_without_a_sweeper() {
    let nat = Nat::new("2000", "");
    let (datagrams, connection) = (nat.send(ALICE, SERVER, 0).unwrap(), nat.connect(&[HANDSHAKE]));
    // A binding's lease is up to 1/32 longer than its sessions.
    assert_eq!(nat.receive(datagrams, SERVER, 310), Err(Reason::NoBinding));
    assert_eq!(nat.send(ALICE, SERVER, 311), Ok(datagrams));
    assert_eq!(nat.receive(datagrams, SERVER, 312), Ok(datagrams));

    let idle = ESTABLISHED + TRANSITORY;
    assert_eq!(nat.track(Inbound, connection, ACK, idle), Ok(connection));
    for way in Direction::ALL {
        assert_eq!(nat.track(way, connection, ACK, 2 * idle + 1), Err(Reason::NoBinding));
    }
    nat.assert_drains();
}

#[test]
fn an_expired_port_is_reused_and_no_reply_goes_to_its_old_owner() {
    let nat = Nat::new("2000", "");
    let alice = nat.send(ALICE, SERVER, 0).unwrap();
    nat.settle(300);
    assert_eq!(nat.send(BOB, SERVER, 300), Err(Reason::NoPort));
    nat.settle(301);
    let bob = nat.send(BOB, SERVER, 301).unwrap();
    assert_eq!(mapped(bob), mapped(alice));
    assert_eq!(nat.receive(alice, SERVER, 301), Ok(bob));
    assert_eq!(nat.send(ALICE, SERVER, 301), Err(Reason::NoPort));
}

#[test]
fn a_binding_is_not_kept_open_by_a_stranger_in_its_first_sessions_place() {
    let nat = Nat::new("2000-2001", "[sessions]\nmax = 3");
    let alice = nat.send(ALICE, SERVER, 0).unwrap();
    nat.send(ALICE, STRANGER, 200).unwrap();
    nat.settle(301);
    // These take every free place, and so that of Alice's first session.
    for remote in [SERVER, STRANGER] {
        nat.send(BOB, remote, 400).unwrap();
    }
    assert_eq!(nat.receive(alice, (3, 80), 520), Err(Reason::NoBinding));
}

#[test]
fn a_hint_never_leads_to_a_session_that_has_been_freed() {
    let (nat, mut recent) = (Nat::new("2000", "[sessions]\nmax = 1"), state::Recent::new_zeroed());
    let mut find = |tuple: Tuple, way| {
        let view = nat.tables.view();
        recent.session(&view, &tuple, way).map(|(_, session)| state::Record::tuple(session))
    };
    let alice = nat.send(ALICE, SERVER, 0).unwrap();
    for way in [Outbound, Inbound, Outbound, Inbound] {
        assert_eq!(find(alice, way), Some(alice));
    }
    // Her record still holds her tuple, but may be overwritten at any moment.
    nat.settle(301);
    assert_eq!(Direction::ALL.map(|way| find(alice, way)), [None; 2]);
    let bob = nat.send(BOB, SERVER, 301).unwrap();
    assert_eq!(
        Direction::ALL.map(|way| find(alice, way)),
        Direction::ALL.map(|way| (way == Inbound).then_some(bob))
    );
}
