//! What must hold of the host before anything is changed.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use nat64_common::policy::Role;

use super::listener::Listener;
use super::plan;
use crate::config::{Config, Interface};
use crate::kernel::route_listing::Conflicts;
use crate::kernel::{Inventory, Tun, interface_name, privileges, route_listing, sysctl};
use crate::roles::{self, Configured};
use crate::text::printable;

/// Fails unless the process may load programs and change the network.
pub fn privileges() -> Result<()> {
    ensure!(
        privileges::suffice(),
        "this needs root, or the capabilities CAP_NET_ADMIN, CAP_BPF and CAP_PERFMON; run it with sudo"
    );
    Ok(())
}

/// Fails unless the configured interfaces that the host has can be used, and it forwards what
/// arrives on them. The others are waited for.
pub fn host(config: &Config, inventory: &Inventory) -> Result<()> {
    additions(&Config::new(Vec::new(), Vec::new()), config, inventory)
}

/// As [`host`], for what `new` adds to `old`. It also fails if that would leave a side that has an
/// interface with none, as a mistyped name would.
pub fn additions(old: &Config, new: &Config, inventory: &Inventory) -> Result<()> {
    let is_there = |name: &Interface| inventory.devices.iter().any(|it| roles::means(name, it));
    cluster(new, inventory)?;
    if old.maps != new.maps {
        routers(new)?;
    }
    let (old, new) = (&old.gateway, &new.gateway);
    for (old, new) in [(&old.inside, &new.inside), (&old.outside, &new.outside)] {
        let would_end = old.iter().any(is_there) && !new.iter().any(is_there);
        let added = new.iter().filter(|name| !old.contains(name));
        interfaces(added.filter(|name| would_end || is_there(name)), inventory)?;
    }
    forwarding(Configured::new(new, inventory).names(Role::OUTSIDE).iter())
}

/// Fails if the pool or a map has an address that the gateway cannot use on this host.
pub(crate) fn addresses(config: &Config, inventory: &Inventory) -> Result<()> {
    cluster(config, inventory)?;
    routers(config)?;
    let routers = routers_in_pool(config)?;
    routers.first().map_or(Ok(()), |&router| bail!(plan::covers_router(router)))
}

/// The host's routers whose addresses the pool covers.
pub(crate) fn routers_in_pool(config: &Config) -> Result<BTreeSet<Ipv4Addr>> {
    let conflicts = Conflicts::find(&plan::configured_networks(config));
    Ok(conflicts.context("cannot list the routes")?.routers)
}

/// Fails unless this host has a pool, and one that the other members can take over.
fn cluster(config: &Config, inventory: &Inventory) -> Result<()> {
    if let Some(why) = config.foreign_host() {
        bail!(why);
    }
    let pools = config.pools.iter().chain(&config.peer_pools).filter(|it| it.owner.is_some());
    for pool in pools.filter(|_| config.copying().is_some()) {
        if let Some(own) = inventory.ipv4_addresses().iter().find(|&it| pool.addresses.contains(it))
        {
            bail!(
                "{own} is this host's own address, so it cannot move between members; \
                 give the [[pool]] addresses that are routed to the gateways"
            );
        }
    }
    Ok(())
}

/// Fails if a map takes the address of one of the host's routers.
fn routers(config: &Config) -> Result<()> {
    let mut routers = BTreeSet::new();
    route_listing::list(libc::AF_INET, |route| routers.extend(route.routers()))
        .context("cannot list the routes")?;
    for router in routers {
        if let Some(map) = config.maps.of_ipv4(router).filter(|map| map.takes_its_addresses()) {
            bail!(
                "the map {map} covers {router}, which is one of this host's routers; use addresses that no \
                 other host has, or set `hosts = \"ipv4\"` if these are real IPv4 hosts"
            );
        }
    }
    Ok(())
}

/// Fails unless the host has these interfaces, and they get their own packets.
pub fn interfaces<'n>(
    names: impl Iterator<Item = &'n Interface>,
    inventory: &Inventory,
) -> Result<()> {
    for name in names {
        let usable = || {
            inventory.devices.iter().filter(|device| !device.loopback && device.name != Tun::NAME)
        };
        let Some(device) = usable().find(|device| roles::means(name, device)) else {
            let names: Vec<String> =
                usable().take(32).map(|device| printable(&device.name)).collect();
            bail!(
                "there is no interface {name} to use; name one of this host's: {}",
                names.join(", ")
            );
        };
        ensure!(!device.is("vrf"), "{name} is a VRF; name the interfaces in it instead");
        if let Some(controller) = device.upper().and_then(|index| inventory.numbered(index)) {
            let controller = printable(&controller.name);
            bail!(
                "{name} is a port of {controller}, which gets its packets; name {controller} instead"
            );
        }
    }
    Ok(())
}

/// The families that the host does not forward, each with the setting that mends that.
pub fn forwarding_off<'n>(
    uplinks: impl Iterator<Item = &'n Interface>,
) -> Vec<(&'static str, String)> {
    let path = |name: &str| format!("net/ipv4/conf/{name}/forwarding");
    let mut names = uplinks.map(Interface::as_str).peekable();
    let (no_uplinks, all_off) = (names.peek().is_none(), !sysctl::forwards_ipv4_from("all"));
    let mut off: Vec<_> = (names.filter(|name| !sysctl::forwards_ipv4_from(name)))
        .map(|name| ("IPv4", sysctl::assignment(&path(name), "1")))
        .collect();
    // Setting this reaches every interface, but only if it changes.
    if all_off && (no_uplinks || !off.is_empty()) {
        off = vec![("IPv4", "net.ipv4.ip_forward=1".into())];
    }
    if !sysctl::forwards_ipv6() {
        let settings = learners().chain(["net.ipv6.conf.all.forwarding=1".into()]);
        off.push(("IPv6", Vec::from_iter(settings).join(" ")));
    }
    off
}

/// The settings with which interfaces keep the default routes that they have from router
/// advertisements. Turning forwarding on deletes those, unless `accept_ra` is 2.
fn learners() -> impl Iterator<Item = String> {
    let mut indexes = BTreeSet::new();
    // Without the listing, the advice is only less complete.
    let _ = route_listing::list(libc::AF_INET6, |route| {
        indexes.extend(route.is_advertised().then(|| route.interfaces()).into_iter().flatten());
    });
    let paths = indexes
        .into_iter()
        .filter_map(interface_name)
        .map(|it| format!("net/ipv6/conf/{it}/accept_ra"));
    paths
        .filter(|path| sysctl::read(path).is_ok_and(|it| it == "1"))
        .map(|it| sysctl::assignment(&it, "2"))
}

/// Fails unless the configured services could have their addresses and ports just now.
pub(crate) fn listeners(config: &Config, inventory: &Inventory) -> Result<()> {
    Listener::all(config).try_for_each(|listener| listener.check(inventory))
}

fn forwarding<'n>(uplinks: impl Iterator<Item = &'n Interface>) -> Result<()> {
    let (mut families, settings): (Vec<&str>, Vec<String>) =
        forwarding_off(uplinks).into_iter().unzip();
    families.dedup();
    ensure!(
        families.is_empty(),
        "{} forwarding is turned off; turn it on with `sysctl -w {}`, and for good in /etc/sysctl.d",
        families.join(" and "),
        settings.join(" ")
    );
    Ok(())
}
