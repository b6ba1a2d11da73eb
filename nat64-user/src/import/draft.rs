//! The settings that have been read, and the file that they make.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::Ipv4Subnets;
use nat64_common::policy::MAX_DENY;
use nat64_common::pref64::Pref64;
use serde::Serialize;

use super::Sides;
use crate::config::{Error, Interface, Network4, Network6, Pool, Static};
use crate::maps::{Hosts, Map};
use crate::text::printable;

/// A setting that has no equivalent, or only a rough one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[allow(missing_docs)]
pub struct Note {
    pub setting: String,
    pub message: String,
}

impl Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&format!("{}: {}", self.setting, self.message)))
    }
}

#[derive(Default)]
pub struct Draft {
    pub prefixes: Vec<Pref64>,
    pub allow_non_global: bool,
    pub lowest_ipv6_mtu: Option<u16>,
    pub pools: Vec<Pool>,
    pub statics: Vec<Static>,
    pub is_stateless: bool,
    pub maps: Vec<Map>,
    pub map_file: Option<PathBuf>,
    pub icmp_source: Option<Ipv4Addr>,
    pub clients: Vec<Network6>,
    pub deny: Vec<Network4>,
    pub address_dependent: bool,
    pub refuses_inbound_tcp: bool,
    pub ipv4_tos: Option<u8>,
    pub zeroes_traffic_class: bool,
    /// By their keys in `[timeouts]`.
    pub timeouts: BTreeMap<&'static str, Duration>,
    pub logs: bool,
    pub notes: BTreeSet<Note>,
}

impl Draft {
    pub fn note(&mut self, setting: impl Display, message: impl Display) {
        self.notes.insert(Note { setting: setting.to_string(), message: message.to_string() });
    }

    /// Names a setting that is left out, with what the gateway does instead.
    pub fn omit(&mut self, setting: impl Display, instead: &str) {
        self.note(setting, format_args!("no equivalent; {instead}"));
    }

    /// Adds a map. Neither translator says where its hosts are, but 192.0.0.0/29 is a CLAT's (RFC 7335).
    pub fn map(&mut self, ipv4: Network4, ipv6: Network6) {
        let is_clat = Network4::new_assert(Ipv4Addr::new(192, 0, 0, 0), 29).contains(&ipv4);
        self.maps.push(Map {
            ipv4,
            ipv6: Some(ipv6),
            hosts: if is_clat { Hosts::Ipv4 } else { Hosts::Ipv6 },
        });
        if !is_clat {
            self.note(
                "map",
                "each is taken to be of IPv6 hosts; add `hosts = \"ipv4\"` to those of IPv4 hosts, or in a file of maps `ipv4`",
            );
        }
    }

    /// Names a file in place of the maps, and gives its text.
    pub fn move_maps_to(&mut self, path: PathBuf) -> String {
        self.map_file = Some(path);
        let line = |Map { ipv4, ipv6, hosts }: Map| {
            let ipv6 = ipv6.map(|it| format!(" {it}")).unwrap_or_default();
            format!("{ipv4}{ipv6}{}\n", if hosts == Hosts::Ipv4 { " ipv4" } else { "" })
        };
        self.maps.drain(..).map(line).collect()
    }

    /// Makes it a stateless translator, which serves less than one that translates all of a prefix.
    pub fn set_stateless(&mut self) {
        self.is_stateless = true;
        if !self.prefixes.is_empty() {
            self.note(
                "prefix",
                "IPv6 hosts with addresses under it are served only by a [[map]] without `ipv6`",
            );
        }
    }

    /// Without a prefix the other translators serve only mapped addresses. The gateway always has a
    /// prefix, which would let in all of IPv4.
    pub fn deny_unmapped_without_prefix(&mut self) -> Result<(), Error> {
        if !self.prefixes.is_empty() {
            return Ok(());
        }
        self.deny =
            Network4::aggregate(&[self.unmapped(Network4::default()), self.deny.clone()].concat());
        if self.deny.len() > MAX_DENY || self.map_file.is_some() {
            return Err(Error::new(
                "it has no prefix, so it serves only mapped addresses, and `deny` cannot list all the others; \
                 add a prefix to the file, and keep other IPv4 hosts out by the firewall",
            ));
        }
        self.note(
            "deny",
            "without a prefix only mapped hosts were served, so the rest of IPv4 is denied; remove it to serve that too",
        );
        Ok(())
    }

    /// The parts of `network` that no map has.
    pub fn unmapped(&self, network: Network4) -> Vec<Network4> {
        let mut mapped = Network4::aggregate(&self.maps.iter().map(|map| map.ipv4).collect());
        mapped.retain(|it| network.contains(it) || it.contains(&network));
        let (mut next, mut parts) = (Some(network.network()), Vec::new());
        for taken in mapped {
            let before = taken.network().to_bits().checked_sub(1).map(Ipv4Addr::from_bits);
            parts.extend(
                next.zip(before)
                    .into_iter()
                    .flat_map(|(first, last)| Ipv4Subnets::new(first, last, 0)),
            );
            next = taken.broadcast().to_bits().checked_add(1).map(Ipv4Addr::from_bits);
        }
        parts.extend(
            next.into_iter().flat_map(|first| Ipv4Subnets::new(first, network.broadcast(), 0)),
        );
        parts
    }

    /// The TOML, with the notes at its top.
    pub fn write(&mut self, sides: &Sides) -> String {
        let mut gateway = vec![
            self.side("inside", &sides.inside, "lan0"),
            self.side("outside", &sides.outside, "wan0"),
        ];
        gateway.extend(self.is_stateless.then(|| "stateful = false".into()));
        gateway.extend(list("clients", &self.clients).into_iter().chain(list("deny", &self.deny)));
        gateway.extend(self.icmp_source.map(|address| quoted("icmp_source", address)));
        gateway.extend(self.map_file.as_ref().map(|path| quoted("map_file", path.display())));
        gateway.extend(self.lowest_ipv6_mtu.map(|mtu| format!("lowest_ipv6_mtu = {mtu}")));
        gateway.extend(self.ipv4_tos.map(|tos| format!("ipv4_tos = {tos}")));
        gateway.extend(self.zeroes_traffic_class.then(|| "ipv6_traffic_class = 0".into()));
        if self.prefixes.is_empty() {
            self.note("prefix", format_args!("the file has none, so it is {}", Pref64::WELL_KNOWN));
            self.prefixes.push(Pref64::WELL_KNOWN);
        }
        let mut tables = vec![("[gateway]", gateway)];
        for &prefix in &self.prefixes {
            let lifted = self.allow_non_global && prefix == Pref64::WELL_KNOWN;
            let more = lifted.then(|| "allow_non_global = true".to_owned());
            tables
                .push(("[[prefix]]", [quoted("prefix", prefix)].into_iter().chain(more).collect()));
        }
        for Pool { addresses, ports, .. } in &self.pools {
            let ports = ports.map(|ports| quoted("ports", ports));
            tables.push((
                "[[pool]]",
                [quoted("addresses", addresses)].into_iter().chain(ports).collect(),
            ));
        }
        for Static { protocol, ipv6, ipv4, .. } in &self.statics {
            let keys =
                [quoted("protocol", protocol.name()), quoted("ipv6", ipv6), quoted("ipv4", ipv4)];
            tables.push(("[[static]]", keys.into()));
        }
        for Map { ipv4, ipv6, hosts } in &self.maps {
            let keys = [
                Some(quoted("ipv4", ipv4)),
                ipv6.map(|it| quoted("ipv6", it)),
                (*hosts == Hosts::Ipv4).then(|| quoted("hosts", "ipv4")),
            ];
            tables.push(("[[map]]", keys.into_iter().flatten().collect()));
        }
        let mut sessions = Vec::from_iter(
            self.address_dependent.then(|| quoted("filtering", "address-dependent")),
        );
        sessions.extend(self.refuses_inbound_tcp.then(|| "inbound_tcp = false".into()));
        if !sessions.is_empty() {
            tables.push(("[sessions]", sessions));
        }
        if !self.timeouts.is_empty() {
            let key = |(key, &time): (&&str, _)| quoted(key, humantime::format_duration(time));
            tables.push(("[timeouts]", self.timeouts.iter().map(key).collect()));
        }
        if self.logs {
            tables.push(("[log]", Vec::new()));
        }
        let notes: String = self.notes.iter().map(|note| format!("# {note}\n")).collect();
        let table = |(header, keys): (&str, Vec<String>)| {
            keys.iter().fold(format!("{header}\n"), |text, key| text + key + "\n")
        };
        let notes = Some(notes).filter(|notes| !notes.is_empty());
        notes.into_iter().chain(tables.into_iter().map(table)).collect::<Vec<_>>().join("\n")
    }

    fn side(&mut self, key: &str, names: &[Interface], example: &str) -> String {
        let mut names: Vec<&str> = names.iter().map(Interface::as_str).collect();
        if names.is_empty() {
            self.note(key, format_args!("{example} is a guess; change it, or give --{key}"));
            names.push(example);
        }
        format!("{key} = {}", toml::Value::from(names))
    }
}

fn quoted(key: &str, value: impl Display) -> String {
    format!("{key} = {}", toml::Value::from(value.to_string()))
}

/// A key with its list, unless that is empty.
fn list(key: &str, values: &[impl Display]) -> Option<String> {
    let values = Vec::from_iter(values.iter().map(ToString::to_string));
    (!values.is_empty()).then(|| format!("{key} = {}", toml::Value::from(values)))
}
