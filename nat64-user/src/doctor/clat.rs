//! The checks of a CLAT, in place of a gateway's.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddrV4, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use nat64_common::reason::Reason;
use nat64_common::special::is_martian4;

use super::clients::FAR_ADDRESSES;
use super::finding::{Check, Findings};
use super::nftables::{Action, Packet, Ruleset};
use super::{Options, legacy};
use crate::clat;
use crate::control::{Client, ClientError, Request, StateDir};
use crate::kernel::routes::way_to;
use crate::kernel::traffic_control::{Hook, Qdiscs};
use crate::kernel::{Inventory, Netlink, sysctl, tcx};
use crate::report::{ClatState, ClatStatus, Stats, Status};
use crate::text::shell_word;

const CONNECT_TIME: Duration = Duration::from_secs(5);

/// Examines the CLAT in `folder`, and tells whether there is one.
pub async fn examine(folder: &StateDir, options: Options, findings: &mut Findings) -> Result<bool> {
    let (status, interfaces) = match Client::one::<Status>(folder, &Request::Status) {
        Ok(ref status @ Status { clat: Some(ref interfaces), .. }) => {
            (status.clone(), interfaces.clone())
        }
        Err(ClientError::NotRunning(_)) if clat::is_left_behind() => {
            let message = format!(
                "none runs with the state folder {folder}, but the host has the address of one"
            );
            findings.on("clat").fault(message, "nat64 clat");
            return Ok(true);
        }
        _ => return Ok(false),
    };
    let netlink = Netlink::connect()?;
    let inventory = netlink.inventory().await.context("cannot list the interfaces")?;
    if inventory.named(clat::TUN).is_none() {
        let fix = format!("nsenter --net --target {} nat64 doctor", status.pid);
        findings.on("clat").fault("it runs in another network namespace", fix);
        return Ok(true);
    }
    let way = way_to(&netlink, options.target.map_or(FAR_ADDRESSES[0], |it| *it.ip()).into()).await;
    let exit = way.and_then(|way| inventory.numbered(way.interface));
    states(&status, &interfaces, &inventory, exit.is_some(), &mut findings.on("clat"));
    let active = Vec::from_iter(interfaces.iter().filter(|it| it.state == ClatState::On));
    if active.is_empty() {
        return Ok(true);
    }

    let (check, stats) =
        (&mut findings.on("routes"), Client::one::<Stats>(folder, &Request::Stats)?);
    match exit {
        None => {
            check.fault("a route or a rule refuses IPv4", "ip -4 rule; ip -4 route show table all")
        }
        Some(exit) if active.iter().any(|it| it.name == exit.name) => {
            check.ok(format_args!("IPv4 takes the CLAT on {}", exit.name))
        }
        Some(exit) if inventory.primary_ipv4(exit.index).is_none() || !exit.carrier => check.fault(
            format_args!(
                "a route leads IPv4 to {}, which has no carrier or no usable address",
                exit.name
            ),
            format_args!("ip route delete default dev {}", shell_word(&exit.name)),
        ),
        Some(exit) => check.ok(format_args!("IPv4 prefers the route by {}", exit.name)),
    }
    let rules = Ruleset::list();
    for interface in &active {
        let unmapped = stats.drops.get(Reason::NoMap.name()).copied().unwrap_or(0);
        masquerade(
            interface,
            &inventory,
            rules.as_ref().ok(),
            unmapped,
            &mut findings.on("masquerade"),
        );
        firewall(interface, rules.as_ref(), &mut findings.on("firewall"));
    }
    probe(options.target, &mut findings.on("probe"));
    Ok(true)
}

/// Whether an `ingress` qdisc has taken the place of `clsact`, on a kernel without TCX.
fn lacks_egress_hook(index: u32) -> bool {
    let is_ingress_only = |qdiscs: &Qdiscs| qdiscs.has(Hook::Ingress) && !qdiscs.has(Hook::Egress);
    matches!(tcx::programs(index, Hook::Egress), Ok(None))
        && Qdiscs::list().is_ok_and(|all| all.get(&index).is_some_and(is_ingress_only))
}

fn states(
    status: &Status,
    interfaces: &[ClatStatus],
    inventory: &Inventory,
    has_route: bool,
    check: &mut Check<'_>,
) {
    for interface in interfaces {
        let message = [vec![interface.summary()], interface.remarks.clone()].concat().join("; ");
        match interface.state {
            ClatState::On | ClatState::Off => check.ok(message),
            ClatState::Waiting => {
                let name = shell_word(&interface.name);
                let fix = match inventory.named(&interface.name) {
                    Some(device) if lacks_egress_hook(device.index) => {
                        format!("tc qdisc delete dev {name} ingress")
                    }
                    _ => format!("nat64 discover --interface {name}"),
                };
                check.trouble(!has_route, message, fix);
            }
        }
    }
    let is_explained = |problem: &&String| interfaces.iter().any(|it| it.summary() == **problem);
    for problem in status.problems.iter().filter(|it| !is_explained(it)) {
        check.trouble(!has_route, problem, "ip -6 route show default");
    }
}

/// A packet of a new connection that leaves by `interface`.
fn leaving<'p>(from: &'p str, interface: &'p ClatStatus, source: Option<IpAddr>) -> Packet<'p> {
    let to = Some(interface.name.as_str());
    Packet {
        ipv6: false,
        from,
        to,
        source,
        destination: None,
        protocol: "tcp",
        port: None,
        state: "new",
    }
}

/// The hosts behind a router must take the CLAT's address. `unmapped` packets have come without it.
fn masquerade(
    interface: &ClatStatus,
    inventory: &Inventory,
    rules: Option<&Ruleset>,
    unmapped: u64,
    check: &mut Check<'_>,
) {
    let forwards = sysctl::is_on(&format!("net/ipv4/conf/{}/forwarding", interface.name));
    let Some(rules) =
        rules.filter(|_| forwards && !legacy::tables(false).iter().any(|it| it == "nat"))
    else {
        if unmapped > 0 {
            check.warning(
                format_args!("{unmapped} forwarded packets have lacked the CLAT's address"),
                masquerade_rule(interface),
            );
        }
        return;
    };
    let lans = inventory.addresses.iter().filter(|it| {
        it.ipv4().is_some_and(|it| !is_martian4(it.into())) && it.local.prefix_len() < 32
    });
    for (address, lan) in lans.filter_map(|it| Some((it, inventory.numbered(it.index)?))) {
        let fates = rules.fates(
            "nat",
            "postrouting",
            leaving(&lan.name, interface, Some(address.local.addr())),
        );
        let is_rewritten =
            fates.iter().flat_map(|(_, fates)| fates).any(|it| it.action == Action::Nat);
        if !is_rewritten && lan.name != interface.name {
            let message = format!(
                "no rule gives the hosts of {} on {} the CLAT's address",
                address.local.trunc(),
                lan.name
            );
            check.trouble(unmapped > 0, message, masquerade_rule(interface));
        }
    }
    check.otherwise("no forwarded network lacks a rule");
}

fn masquerade_rule(interface: &ClatStatus) -> String {
    let chain = "chain postrouting { type nat hook postrouting priority srcnat;";
    format!(
        "nft {}",
        shell_word(&format!(
            "table ip clat {{ {chain} oifname {:?} masquerade; }}; }}",
            interface.name
        ))
    )
}

/// To the firewall, the CLAT's packets are the host's own IPv4 on the interface.
fn firewall(interface: &ClatStatus, rules: Result<&Ruleset, &String>, check: &mut Check<'_>) {
    let Ok(rules) = rules
        .inspect_err(|why| check.unchecked(format_args!("the rules: {why}"), "nft list ruleset"))
    else {
        return;
    };
    let (own, name) = (interface.ipv4.map(IpAddr::from), &interface.name);
    let reply = Packet {
        to: None,
        destination: own,
        state: "established",
        ..leaving(name, interface, None)
    };
    for (hook, packet, what, (nft, iptables)) in [
        (
            "output",
            leaving("", interface, own),
            "IPv4 that leaves by",
            (format!("oifname {name:?}"), format!("-o {}", shell_word(name))),
        ),
        (
            "input",
            reply,
            "IPv4 replies from",
            (
                "ct state established,related".into(),
                "-m conntrack --ctstate ESTABLISHED,RELATED".into(),
            ),
        ),
    ] {
        for (chain, fates) in rules.fates("filter", hook, packet) {
            if let Some(fate) =
                fates.last().filter(|_| fates.iter().all(|it| it.action == Action::Drop))
            {
                check.fault(
                    format_args!("{} drops {what} {name}", fate.cause(chain)),
                    chain.accept(&nft, &iptables),
                );
            }
        }
    }
    check.otherwise("no chain of nftables drops all of the host's IPv4");
}

fn probe(target: Option<SocketAddrV4>, check: &mut Check<'_>) {
    let Some(target) = target else {
        return check
            .unchecked("whether the network's NAT64 translates", "nat64 doctor --target ADDRESS");
    };
    match TcpStream::connect_timeout(&target.into(), CONNECT_TIME) {
        Ok(_) => check.ok(format_args!("{target} answers")),
        Err(error) => {
            // A refusal may be the server's, and so prove the way; or a firewall's.
            let is_fault = error.kind() != ErrorKind::ConnectionRefused;
            check.trouble(
                is_fault,
                format_args!("cannot connect to {target}: {error}"),
                format_args!("nat64 trace {}", target.ip()),
            );
        }
    }
}
