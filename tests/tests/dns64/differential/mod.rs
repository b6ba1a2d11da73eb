//! Thousands of questions about generated zones, to the gateway and to Unbound. Both validate, and
//! have the same upstream, which does not.
//!
//! `NAT64_SEED=7` tries other zones and questions.

mod damage;
mod hierarchy;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::{env, thread};

use hierarchy::{Hierarchy, Question, Random, Style, UNSUPPORTED};
use nat64_lab::dns::{Action, Daemon, Dns, RESOLVER, Record, Relay, Reply, dig_all};
use nat64_lab::{GATEWAY_INSIDE, Gateway, Host, Lab, Offloads, PREFIX};

use crate::world::RELAY;

const UNBOUND: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0xc);
/// The types whose responses are damaged. Neither validator asks for them of itself.
const DAMAGED_TYPES: [(&str, u16); 2] = [("TXT", 16), ("MX", 15)];

/// What is compared of a response.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Verdict {
    status: String,
    is_secure: bool,
    /// The owner, type and data of each answer but signatures, sorted. With NXDOMAIN, only aliases.
    records: Vec<[String; 3]>,
}

impl Verdict {
    fn of(reply: &Reply) -> Self {
        let counts = |record: &&Record| match &*record.kind {
            "RRSIG" => false,
            "CNAME" | "DNAME" => true,
            _ => reply.status != "NXDOMAIN",
        };
        let records = reply.answer.iter().filter(counts);
        let mut records: Vec<_> = records
            .map(|it| [it.name.to_lowercase(), it.kind.clone(), it.data.to_lowercase()])
            .collect();
        records.sort();
        records.dedup();
        Self { status: reply.status.clone(), is_secure: reply.has_flag("ad"), records }
    }

    /// What RFC 6147 makes of this answer for AAAA, given the one for A.
    fn synthesized(self, mut a: Self) -> Self {
        let has =
            |verdict: &Self, kind: &str| verdict.records.iter().any(|record| record[1] == kind);
        if self.status != "NOERROR"
            || has(&self, "AAAA")
            || (a.status == "NOERROR" && !has(&a, "A"))
        {
            return self;
        }
        let prefix: Ipv6Addr = PREFIX.trim_end_matches("/96").parse().unwrap();
        for [_, kind, data] in a.records.iter_mut().filter(|record| record[1] == "A") {
            let bits = prefix.to_bits() | u128::from(data.parse::<Ipv4Addr>().unwrap().to_bits());
            (*kind, *data) = ("AAAA".into(), Ipv6Addr::from_bits(bits).to_string());
        }
        a.records.sort();
        Self { is_secure: self.is_secure && a.is_secure, ..a }
    }
}

fn ask(host: &Host, server: impl std::fmt::Display, questions: &[Question]) -> Vec<Reply> {
    let line = |question: &Question| format!("-q {} -t {} +dnssec", question.name, question.kind);
    dig_all(host, server, &questions.iter().map(line).collect::<Vec<_>>())
}

/// The damage for some of the questions, by the name and type that the relay sees.
///
/// Unbound asks anew for the target of each alias, and so would meet other damage than the gateway.
/// So no name on a chain gets any.
fn choose_damage(
    random: &mut Random,
    questions: &[Question],
    undamaged: &[Reply],
) -> HashMap<(String, u16), (&'static str, Action)> {
    let records = undamaged.iter().flat_map(|reply| &reply.answer);
    let aliases = records.filter(|record| record.kind == "CNAME");
    let on_chains: HashSet<_> = aliases
        .flat_map(|record| [&record.name, &record.data])
        .map(|it| it.to_lowercase())
        .collect();
    let spared = |question: &Question| {
        on_chains.contains(&question.name.to_lowercase()) || UNSUPPORTED.contains(&question.style)
    };
    let keys = questions.iter().filter(|question| !spared(question)).filter_map(relay_key);
    keys.map(|key| (key, *random.pick(&damage::RESPONSES))).collect()
}

fn relay_key(question: &Question) -> Option<(String, u16)> {
    let (_, number) = DAMAGED_TYPES.iter().find(|(kind, _)| *kind == question.kind)?;
    Some((question.name.to_lowercase().replace("\\000", "\0"), *number))
}

/// Whether the manual gives the reason for this difference. It gives none for AD here alone.
fn is_settled(
    question: &Question,
    styles: &[Style],
    damage: Option<&str>,
    [ours, theirs]: [&Verdict; 2],
) -> bool {
    let is_bogus = theirs.status == "SERVFAIL";
    let has_same_data = ours.records == theirs.records;
    let owners = |kind: &'static str| {
        let records = ours.records.iter().filter(move |record| record[1] == kind);
        records.map(|[owner, ..]| owner.as_str())
    };
    let is_below = |dname: &str, name: &str| name.ends_with(&format!(".{dname}"));
    let passes = |dname| owners("CNAME").filter(|name| is_below(dname, name)).count();
    let has_dname = ours.records.iter().chain(&theirs.records).any(|record| record[1] == "DNAME");
    if ours.is_secure {
        false
    } else if question.kind == "DNAME"
        && has_dname
        && [ours, theirs].iter().any(|it| it.records.len() > 1)
    {
        // Unbound does not follow the chain.
        true
    } else if ours.status == "SERVFAIL" {
        false
    } else if styles.iter().any(|style| UNSUPPORTED.contains(style))
        || (question.kind == "CNAME" && has_dname)
        || owners("DNAME").any(|dname| passes(dname) > 1)
        || owners("CNAME").any(|name| name.starts_with("*."))
    {
        is_bogus || has_same_data
    } else if styles.iter().any(Style::has_opt_out) && is_bogus {
        // Only an answer that lacks its proof. BIND has none for the type NSEC at a wildcard's CNAME.
        damage.is_some()
            || question.kind == "NSEC"
            || styles.iter().any(|style| matches!(style, Style::Damaged(_)))
    } else {
        damage == Some("class CH") && theirs.status == "MALFORMED"
    }
}

#[test]
fn unbound_gives_the_same_rcode_ad_and_data_but_for_the_differences_in_the_manual() {
    let seed = env::var("NAT64_SEED").map_or(4035, |seed| seed.parse::<u64>().unwrap());
    let mut random = Random::new(seed);
    let Hierarchy { zones, styles, mut questions } = hierarchy::generate(&mut random);
    let lab = Lab::new(Offloads::Stock);
    let dns = Dns::without_validation(&lab.server, &zones);

    // Damaged responses come last, since Unbound keeps their records for other answers.
    questions.sort_by_key(|question| relay_key(question).is_some());
    let candidates = &questions[questions.partition_point(|it| relay_key(it).is_none())..];
    let undamaged = ask(&lab.server, RESOLVER, candidates);
    let damage = choose_damage(&mut random, candidates, &undamaged);
    let script = damage.clone();
    let _relay = Relay::start(&lab.server, RELAY, move |asked| {
        script.get(&(asked.name.clone(), asked.kind)).map_or(Action::Pass, |(_, action)| *action)
    });

    let anchor = dns.trust_anchor();
    let table = format!(
        "[dns64]\nlisten = '{GATEWAY_INSIDE}'\nupstream = '{RELAY}'\ntrust_anchors = {anchor:?}\n\
         timeout = '15s'"
    );
    let _gateway = Gateway::start(&lab.gateway, &Lab::config("", &table));
    lab.gateway.run(&format!("ip address add {UNBOUND}/64 dev lan0 nodad"));
    // It must judge each response, and not answer from the proofs in earlier ones.
    let settings = format!(
        "qname-minimisation: no\ntrust-anchor-file: {anchor:?}\naggressive-nsec: no\nharden-below-nxdomain: no\n\
         val-max-restart: 0\nede: yes\nval-log-level: 2\nforward-zone:\nname: .\nforward-addr: {RELAY}"
    );
    let _unbound = Daemon::unbound(&lab.gateway, UNBOUND, &settings);

    let for_aaaa = questions.iter().filter(|question| question.kind == "AAAA");
    let for_a: Vec<_> = for_aaaa.map(|it| Question { kind: "A", ..it.clone() }).collect();
    let (ours, (addresses, theirs)) = thread::scope(|scope| {
        let unbound = |questions| ask(&lab.client, UNBOUND, questions);
        let (for_a, questions) = (&for_a, &questions);
        let theirs = scope.spawn(move || (unbound(for_a), unbound(questions)));
        (ask(&lab.client, GATEWAY_INSIDE, questions), theirs.join().unwrap())
    });

    let (mut addresses, mut differences) = (addresses.iter(), Vec::new());
    let mut tally = BTreeMap::<_, usize>::new();
    for ((question, our_reply), their_reply) in questions.iter().zip(&ours).zip(&theirs) {
        let (ours, mut theirs) = (Verdict::of(our_reply), Verdict::of(their_reply));
        if question.kind == "AAAA" {
            theirs = theirs.synthesized(Verdict::of(addresses.next().unwrap()));
        }
        *tally.entry((theirs.status.clone(), theirs.is_secure)).or_default() += 1;
        let damage = relay_key(question).and_then(|key| Some(damage.get(&key)?.0));
        let targets = ours.records.iter().filter(|record| record[1] == "CNAME");
        let style_of = |name: &str| {
            let above =
                styles.iter().filter(|(apex, _)| format!(".{name}").ends_with(&format!(".{apex}")));
            above.max_by_key(|(apex, _)| apex.len()).map(|&(_, style)| style)
        };
        let on_chain = targets.filter_map(|record| style_of(&record[2]));
        let styles: Vec<_> = on_chain.chain([question.style]).collect();
        if ours != theirs && !is_settled(question, &styles, damage, [&ours, &theirs]) {
            differences.push(format!(
                "{question:?}, damage {damage:?}\nnat64:{}\nUnbound:{}",
                our_reply.text, their_reply.text
            ));
        }
    }
    println!("seed {seed}: {} questions, {} damaged, {tally:?}", questions.len(), damage.len());
    assert!(differences.is_empty(), "{} differ:\n{}", differences.len(), differences.join("\n"));
    // Agreement would mean little if the zones were all broken, or all unsigned.
    for (status, is_secure) in [
        ("NOERROR", true),
        ("NOERROR", false),
        ("NXDOMAIN", true),
        ("NXDOMAIN", false),
        ("SERVFAIL", false),
    ] {
        assert!(tally[&(status.into(), is_secure)] >= 50, "{tally:?}");
    }
}
