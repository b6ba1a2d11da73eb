//! From Jool's pool, which has ports for each protocol apart, to one for all.

use std::net::Ipv4Addr;

use ipnet::Ipv4Subnets;
use nat64_common::wire::Protocol;

use super::draft::Draft;
use crate::config::{Network4, Pool, PortSpan, Static, cut_at_edges};

#[derive(Clone, Copy)]
pub struct Entry {
    pub protocol: Protocol,
    pub addresses: Network4,
    pub ports: PortSpan,
    /// Whether it serves only the packets that the firewall has marked.
    pub is_marked: bool,
}

/// The entries without those that are there only to publish servers, unless that leaves none. A
/// client keeps to one address, which must have both TCP and UDP ports to spare.
pub fn for_clients(entries: Vec<Entry>, draft: &mut Draft) -> Vec<Entry> {
    let has_spare_ports = |entry: &&Entry| {
        let is_in = |it: &&Static| {
            it.protocol == entry.protocol
                && entry.addresses.contains(it.ipv4.ip())
                && (entry.ports.first..=entry.ports.last).contains(&it.ipv4.port())
        };
        let ports = u64::from(entry.ports.count()) << (32 - entry.addresses.prefix_len());
        (draft.statics.iter().filter(is_in).count() as u64) < ports
    };
    let spare = Vec::from_iter(entries.iter().filter(has_spare_ports).copied());
    let serves = |entry: &Entry, protocol| {
        let meets = |it: &Entry| {
            it.addresses.contains(&entry.addresses) || entry.addresses.contains(&it.addresses)
        };
        spare.iter().any(|it| it.protocol == protocol && meets(it))
    };
    let is_whole = |entry: &&Entry| serves(entry, Protocol::Tcp) && serves(entry, Protocol::Udp);
    let kept = Vec::from_iter(spare.iter().filter(is_whole).copied());
    if kept.is_empty() {
        return entries;
    }
    for Entry { addresses, .. } in entries.iter().filter(|it| !is_whole(it)) {
        draft.note(
            format_args!("pool4 {addresses}"),
            "no client is given it, since it has no TCP or no UDP ports beyond those of `bib`",
        );
    }
    kept
}

pub fn merge(entries: &[Entry], draft: &mut Draft) -> Vec<Pool> {
    let mut ranges: Vec<(Ipv4Addr, Ipv4Addr, Vec<PortSpan>)> = Vec::new();
    for (first, last) in cut_at_edges(entries.iter().map(|entry| entry.addresses)) {
        let here: Vec<&Entry> = entries.iter().filter(|it| it.addresses.contains(&first)).collect();
        let [tcp, udp, icmp] = [Protocol::Tcp, Protocol::Udp, Protocol::Icmp].map(|protocol| {
            union(here.iter().filter(|it| it.protocol == protocol).map(|it| it.ports).collect())
        });
        // The host may be using a port that only one of the two has.
        let choices = [&intersection(&tcp, &udp), &tcp, &udp, &icmp];
        let ports =
            choices.into_iter().find(|ports| !ports.is_empty()).cloned().unwrap_or_default();
        if [&tcp, &udp, &icmp].iter().any(|own| **own != ports) {
            let list: Vec<String> = ports.iter().map(ToString::to_string).collect();
            let message = format!(
                "from {first} on the protocols' ports differ; all now have {}",
                list.join(" and ")
            );
            draft.note("pool4", message);
        }
        match ranges.last_mut() {
            Some((_, end, same)) if *same == ports => *end = last,
            _ => ranges.push((first, last, ports)),
        }
    }
    let pools = |&(first, last, ref ports): &(Ipv4Addr, Ipv4Addr, Vec<PortSpan>)| -> Vec<Pool> {
        Ipv4Subnets::new(first, last, 0)
            .flat_map(|addresses| ports.iter().map(move |&it| Pool::new(addresses, Some(it))))
            .collect()
    };
    ranges.iter().flat_map(pools).collect()
}

fn union(mut spans: Vec<PortSpan>) -> Vec<PortSpan> {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let touches = next.first <= kept.last.saturating_add(1);
        if touches {
            kept.last = kept.last.max(next.last);
        }
        touches
    });
    spans
}

fn intersection(one: &[PortSpan], other: &[PortSpan]) -> Vec<PortSpan> {
    let pairs = one.iter().flat_map(|&a| other.iter().map(move |&b| (a, b)));
    let common = |(a, b): (PortSpan, PortSpan)| {
        a.overlaps(b).then(|| PortSpan { first: a.first.max(b.first), last: a.last.min(b.last) })
    };
    pairs.filter_map(common).collect()
}
