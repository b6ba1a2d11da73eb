//! What a new configuration changes, and whether a running gateway can follow.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use toml::{Table, Value};

use crate::config::{Config, Filtering};

/// Fails, naming the keys, if `new` differs from `old` in what only a start can change.
pub fn check_reloadable(old: &Config, new: &Config) -> Result<()> {
    let (a, b) = (&old.subscribers, &new.subscribers);
    let permits = |config: &Config| config.sessions.filtering == Filtering::AddressDependent;
    let keys = [
        ("gateway.stateful", old.gateway.stateful != new.gateway.stateful),
        ("gateway.max_maps", old.gateway.max_maps != new.gateway.max_maps),
        ("sessions.max", old.sessions.max != new.sessions.max),
        ("sessions.filtering (to or from \"address-dependent\")", permits(old) != permits(new)),
        ("subscribers.max", a.max != b.max),
        ("subscribers.prefix_length", a.prefix_length != b.prefix_length),
        ("subscribers.port_block", a.port_block != b.port_block),
        ("subscribers.deterministic", a.deterministic != b.deterministic),
        (
            "gateway.clients (with deterministic ports)",
            a.deterministic && old.gateway.clients != new.gateway.clients,
        ),
        ("pool (with deterministic ports)", a.deterministic && old.pools != new.pools),
    ];
    let changed: Vec<&str> =
        keys.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect();
    ensure!(
        changed.is_empty(),
        "a change of {} needs a restart; restart the gateway, or change it back",
        changed.join(" and of ")
    );
    Ok(())
}

/// Fails if there are more maps than the kernel's tables have `room` for.
pub fn check_room(new: &Config, room: usize) -> Result<()> {
    let count = new.maps.list().len();
    ensure!(
        count <= room,
        "{count} maps need a restart, since the gateway was started with room for {}; see gateway.max_maps",
        room - 1
    );
    Ok(())
}

/// A line if the maps differ and some come from a file, which [`describe`] does not see.
pub fn describe_map_file(old: &Config, new: &Config) -> Option<String> {
    let [before, after] = [old, new].map(|it| it.maps.list().len());
    (new.gateway.map_file.is_some() && old.maps != new.maps)
        .then(|| format!("the maps have changed: there were {before}, and are {after}"))
}

/// A line for each key that differs between two files, and for each entry of a list of tables
/// that is in only one.
pub fn describe(old: &str, new: &str) -> Vec<String> {
    let ((old_keys, old_entries), (new_keys, new_entries)) = (flatten(old), flatten(new));
    let mut lines = Vec::new();
    for key in old_keys.keys().chain(new_keys.keys().filter(|key| !old_keys.contains_key(*key))) {
        let [before, after] =
            [&old_keys, &new_keys].map(|keys| keys.get(key).map_or("the default", String::as_str));
        if before != after {
            lines.push(format!("{key}: {before} -> {after}"));
        }
    }
    for (word, these, others) in
        [("removed", &old_entries, &new_entries), ("added", &new_entries, &old_entries)]
    {
        let others = BTreeSet::from_iter(others);
        lines.extend(
            these.iter().filter(|it| !others.contains(it)).map(|entry| format!("{word} {entry}")),
        );
    }
    if lines.is_empty() && old_entries != new_entries {
        lines.push("the order of entries".into());
    }
    lines
}

/// The values by their dotted keys, and the tables and entries that are there.
fn flatten(text: &str) -> (BTreeMap<String, String>, Vec<String>) {
    let (mut keys, mut entries) = (BTreeMap::new(), Vec::new());
    for (name, value) in text.parse::<Table>().unwrap_or_default() {
        match value {
            Value::Table(table) => {
                // Some tables turn a service on just by being there.
                entries.push(format!("[{name}]"));
                keys.extend(
                    table.iter().map(|(key, value)| (format!("{name}.{key}"), value.to_string())),
                );
            }
            Value::Array(list) => {
                entries.extend(list.iter().map(|entry| format!("[[{name}]] {entry}")))
            }
            _ => {}
        }
    }
    (keys, entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_are_told_by_key_table_and_entry() {
        let (one, two) = ("[[pool]]\nports = '1'\n", "[[pool]]\nports = '2'\n");
        let rows: [(&str, &str, &[&str]); 5] = [
            ("[a]\nb = 1", "# a comment\n[a]\nb=1", &[]),
            ("[a]\nb = 1\nc = 2", "[a]\nb = 3", &["a.b: 1 -> 3", "a.c: 2 -> the default"]),
            ("[dns64]", "[dns64]\ndnssec = false", &["dns64.dnssec: the default -> false"]),
            ("[dns64]", one, &["removed [dns64]", r#"added [[pool]] { ports = "1" }"#]),
            (&format!("{one}{two}"), &format!("{two}{one}"), &["the order of entries"]),
        ];
        for (old, new, lines) in rows {
            assert_eq!(describe(old, new), lines);
        }
    }

    #[test]
    fn every_key_that_needs_a_restart_is_named() {
        let text = "[gateway]\ninside = 'a'\noutside = 'b'\nclients = '2001:db8::/62'\n\
                    [[pool]]\naddresses = '203.0.113.1'\nports = '1000-1999'\n\
                    [sessions]\nmax = 50\nfiltering = 'endpoint-independent'\n\
                    [subscribers]\nprefix_length = 64\nport_block = 100\ndeterministic = true";
        let check = |text: &str, from, to| {
            let [old, new] =
                [text, &text.replace(from, to)].map(|text| Config::parse(text).unwrap());
            check_reloadable(&old, &new).map_err(|error| error.to_string())
        };
        for (from, to, key) in [
            ("max = 50", "max = 60", "sessions.max"),
            ("endpoint-independent", "address-dependent", "sessions.filtering"),
            ("= 64", "= 63", "subscribers.prefix_length"),
            ("= 100", "= 50", "subscribers.port_block"),
            ("true", "false", "subscribers.deterministic"),
            ("/62", "/63", "gateway.clients"),
            ("1999", "2999", "pool"),
        ] {
            let error = check(text, from, to).unwrap_err();
            assert!(error.contains(key) && !error.contains(" and of "), "{error}");
        }
        let dynamic = text.replace("true", "false");
        for (from, to) in [
            ("/62", "/63"),
            ("1999", "2999"),
            ("endpoint-independent", "address-and-port-dependent"),
        ] {
            assert_eq!(check(&dynamic, from, to), Ok(()));
        }
    }
}
