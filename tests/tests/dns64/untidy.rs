//! Zones and anchors that are legal or common, but not as the textbook has them.

use std::fs;

use nat64_lab::dns::message::kind::{AAAA, ANY, TXT};
use nat64_lab::dns::{AUTHORITY, Action, Daemon, Zone, dig};

use crate::peers::bind_anchors;
use crate::world::{RECORDS, RELAY, World};

const HOSTS: &str = "v4 A 198.51.100.2\nhost.empty A 198.51.100.2";

#[test]
fn a_wildcard_that_is_an_empty_non_terminal_gives_no_data() {
    let records = "_acme-challenge.* TXT token";
    let world = World::new([
        Zone::signed("acme.example.", records),
        Zone::unsigned("hashed.example.", records).signed_with("ED25519", "-3 -"),
    ]);
    let _gateway = world.gateway("");
    // Under NSEC, BIND 9.18 gives the whole proof only for a name that sorts before the wildcard.
    for (zone, name) in [("acme.example", "!www"), ("hashed.example", "www")] {
        world.expect(&format!(
            "{name}.{zone} AAAA => NOERROR ad
            deep.down.{name}.{zone} TXT => NOERROR ad
            _acme-challenge.{name}.{zone} TXT => NOERROR ad
            *.{zone} A => NOERROR ad
            other.*.{zone} A => NXDOMAIN ad
            _acme-challenge.*.{zone} TXT => NOERROR ad, TXT \"token\""
        ));
    }
}

#[test]
fn keys_too_short_to_check_make_a_zone_unsigned() {
    let world = World::new([
        Zone::unsigned("short.example.", HOSTS).signed_with_rsa(512, 512),
        Zone::unsigned("short-zsk.example.", HOSTS).signed_with_rsa(1024, 768),
        Zone::unsigned("enough.example.", HOSTS).signed_with_rsa(1024, 1024),
        // Anyone can offer a short key, but no DS record vouches for it.
        Zone::unsigned("forged.example.", HOSTS)
            .signed_with_rsa(512, 512)
            .with_ds(&format!("1 8 2 {}", "00".repeat(32))),
    ]);
    let _gateway = world.gateway("");
    world.expect(
        "v4.short.example AAAA +dnssec => NOERROR, $64
        nothing.short.example AAAA +dnssec => NXDOMAIN
        v4.short-zsk.example AAAA +dnssec => NOERROR, $64
        v4.enough.example AAAA +dnssec => NOERROR ad, $64
        v4.forged.example AAAA +dnssec => SERVFAIL, EDE 9",
    );
}

#[test]
fn an_unsigned_child_may_deny_with_its_parents_records() {
    let world = World::new([
        Zone::signed("parent.example.", "* TXT hello"),
        Zone::unsigned("plain.parent.example.", HOSTS),
        Zone::signed("other.parent.example.", HOSTS),
    ]);
    let (_gateway, _relay) = world.relayed("", |asked| match asked.kind {
        AAAA => Action::AnswerAbout("v4.above.parent.example"),
        _ => Action::Pass,
    });
    world.expect(
        "v4.plain.parent.example AAAA +dnssec => NOERROR, $64
        v4.other.parent.example AAAA +dnssec => SERVFAIL, EDE 12",
    );
    // The parent's SOA record still bounds the TTL.
    assert!(world.ask("v4.plain.parent.example AAAA").answer[0].ttl <= 300);
}

#[test]
fn one_response_may_hold_the_nsec_records_of_both_sides_of_a_cut() {
    let world = World::new([
        Zone::signed("parent.example.", "* CNAME child"),
        Zone::signed("child.parent.example.", "@ A 198.51.100.2"),
    ]);
    // Unbound would leave one of them out.
    let options = format!("dnssec-validation yes; forward only; forwarders {{ {AUTHORITY}; }};");
    world.lab.server.run(&format!("ip address add {RELAY}/24 dev eth0"));
    let _bind = Daemon::bind(&world.lab.server, RELAY, &options, &bind_anchors(&world));
    let proofs = dig(&world.lab.gateway, RELAY, "www.parent.example AAAA +dnssec").authority;
    assert_eq!(proofs.iter().filter(|record| record.kind == "NSEC").count(), 2, "{proofs:?}");
    let _gateway = world.gateway(&format!("upstream = '{RELAY}'"));
    world.expect("www.parent.example AAAA +dnssec => NOERROR ad, CNAME child.parent.example., $64");
}

#[test]
fn compact_denial_is_nxdomain_for_a_client_without_do() {
    let records = format!("{HOSTS}\ndangling CNAME nothing");
    let zone = |name| Zone::unsigned(name, &records).signed_compactly(["nothing"]);
    let world = World::new([zone("compact.example."), zone("island.plain.example.")]);
    let _gateway = world.gateway("");
    world.expect(
        "nothing.compact.example AAAA => NXDOMAIN ad
        nothing.compact.example TXT => NXDOMAIN ad
        nothing.compact.example AAAA +dnssec => NOERROR ad
        nothing.compact.example AAAA +cdflag => NXDOMAIN
        dangling.compact.example A => NXDOMAIN ad, CNAME nothing.compact.example.
        empty.compact.example AAAA => NOERROR ad
        v4.compact.example AAAA +dnssec => NOERROR ad, $64
        nothing.island.plain.example AAAA => NXDOMAIN
        nothing.compact.example TYPE128 => FORMERR",
    );
}

#[test]
fn an_empty_answer_to_any_is_secure_only_where_there_is_nothing() {
    let world =
        World::new([Zone::unsigned("hashed.example.", RECORDS).signed_with("ED25519", "-3 -")]);
    let (_gateway, _relay) = world.relayed("", |asked| match asked.kind {
        ANY => Action::AnswerFor(TXT),
        _ => Action::Pass,
    });
    for zone in ["secure.example", "hashed.example"] {
        world.expect(&format!(
            "v4.{zone} ANY => NOERROR
            any.wild.{zone} ANY => NOERROR
            target.{zone} ANY => NOERROR ad
            nothing.{zone} ANY => NXDOMAIN ad
            text.{zone} ANY => NOERROR ad, TXT \"hello\""
        ));
    }
}

#[test]
fn an_answer_to_any_that_has_only_hidden_records_is_not_secure() {
    const NSEC: u16 = 47;
    let world = World::new([]);
    let (_gateway, _relay) = world.relayed("", |asked| match asked.kind {
        ANY => Action::AnswerFor(NSEC),
        _ => Action::Pass,
    });
    world.expect("v4.secure.example ANY => NOERROR");
}

#[test]
fn validation_starts_again_at_an_anchor_below_an_insecure_domain() {
    let forged = |name| {
        Zone::signed(name, RECORDS).tampered("IN AAAA 2001:db8:6::1", "IN AAAA 2001:db8:6::66")
    };
    let world = World::new([forged("tld."), forged("corp.tld."), forged("both.example.")]);
    let record = |zone| fs::read_to_string(world.dns.ds_file(zone)).unwrap();
    // As while a key is rolled: the first record is the old one, and the second has no owner.
    let corp = format!("corp.tld. IN DS 1 13 2 {}\n", "00".repeat(32))
        + &record("corp.tld.").replace("corp.tld.", "");
    let anchors = world.dns.trust_anchor().with_file_name("anchors");
    fs::write(&anchors, record(".") + &corp + &record("both.example.")).unwrap();
    let _gateway =
        world.gateway(&format!("trust_anchors = {anchors:?}\ninsecure = ['tld', 'both.example']"));
    world.expect(
        "v6.tld AAAA => NOERROR, AAAA 2001:db8:6::66
        v6.corp.tld AAAA => SERVFAIL, EDE 6
        v4.corp.tld AAAA +dnssec => NOERROR ad, $64
        v6.both.example AAAA => NOERROR, AAAA 2001:db8:6::66",
    );
}
