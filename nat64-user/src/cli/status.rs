//! `nat64 status`

use anyhow::{Result, bail, ensure};

use super::Context;
use super::output::Output;
use crate::clat;
use crate::control::{Client, ClientError, Request};
use crate::kernel::{Netlink, Tun};
use crate::report::{InterfaceStatus, Status};

pub fn run(context: &Context) -> Result<()> {
    let (status, mut output): (Status, _) = match Client::one(&context.folder, &Request::Status) {
        Err(ClientError::NotRunning(folder)) if is_left_translating() => bail!(
            "no gateway is running with the state folder {folder}, but the kernel still translates.\n\
             Meanwhile fragments and ICMP errors are lost, and no session expires.\n\
             `nat64 run` takes over, and `nat64 cleanup` ends it."
        ),
        Err(ClientError::NotRunning(folder)) if clat::is_left_behind() => bail!(
            "no CLAT is running with the state folder {folder}, but the host has the address of one.\n\
             If it has crashed, `nat64 clat` takes over, and `nat64 cleanup` ends it."
        ),
        status => (status?, Output::new()),
    };
    if context.json {
        output.json(&status)?;
    } else {
        show(&status, &mut output)?;
    }
    let written = output.finish();
    let daemon = if status.clat.is_some() { "CLAT" } else { "gateway" };
    ensure!(status.ready, "the {daemon} does not translate: {}", status.problems.join("; "));
    written
}

/// Whether a daemon has left its programs here. The TUN device has a carrier while one has it open.
fn is_left_translating() -> bool {
    let inventory = super::block_on(async { Ok(Netlink::connect()?.inventory().await?) });
    inventory.is_ok_and(|it| it.named(Tun::NAME).is_some_and(|tun| tun.up && !tun.carrier))
}

fn show(status: &Status, output: &mut Output) -> std::io::Result<()> {
    output.line(status.headline())?;
    if let Some(interfaces) = &status.clat {
        return interfaces.iter().try_for_each(|interface| super::clat::show(interface, output));
    }
    status.unreachable.iter().try_for_each(|why| output.line(format_args!("but {why}")))?;
    output.line("")?;
    output.line(format_args!("Prefixes  {}", status.prefixes.join(", ")))?;
    for (heading, blocks) in [("Pool", &status.pool), ("Local", &status.local_pool)] {
        for (index, block) in blocks.iter().enumerate() {
            output.line(format_args!("{:10}{block}", if index == 0 { heading } else { "" }))?;
        }
    }
    if status.maps > 0 || status.stateless_only {
        output.line(format_args!("Maps      {}", status.maps))?;
    }
    if !status.stateless_only {
        let Status { sessions, max_sessions, bindings, subscribers, .. } = status;
        let limit =
            status.max_subscribers.map(|max| format!(", for {subscribers} of {max} subscribers"));
        output.line(format_args!(
            "Sessions  {sessions} of {max_sessions}, with {bindings} bindings{}",
            limit.unwrap_or_default()
        ))?;
    }
    if let Some(cluster) = &status.cluster {
        output.line(format_args!("Cluster   {cluster}"))?;
        let peers = cluster.peers.iter().map(ToString::to_string);
        for line in peers.chain(cluster.mismatches.iter().cloned()) {
            output.line(format_args!("{:10}{line}", ""))?;
        }
    }
    if let Some(dns64) = &status.dns64 {
        output.line(format_args!("DNS64     {dns64}"))?;
        dns64.problems.iter().try_for_each(|it| output.line(format_args!("{:10}{it}", "")))?;
    }
    for (name, state) in &status.ra {
        output.line(format_args!("RA        {name}: {state}"))?;
    }
    output.line("")?;
    let mut rows: Vec<[String; 4]> = Vec::new();
    for interface in status.interfaces.iter().cloned() {
        let is_stacked = interface.is_stacked();
        let InterfaceStatus { name, role, tier, reason, flows, flows_reason, ports, .. } =
            interface;
        let flows = flows_reason.map(|why| format!("{flows}, as {why}"));
        // The rows of the ports have their reasons.
        let is_of_port = is_stacked && ports.iter().any(|port| port.reason.is_some());
        let mut notes = reason.filter(|_| !is_of_port).into_iter().chain(flows);
        rows.push([name, role, tier, notes.next().unwrap_or_default()]);
        rows.extend(notes.map(|note| [String::new(), String::new(), String::new(), note]));
        rows.extend(ports.into_iter().filter(|_| is_stacked).map(|port| {
            [format!("  {}", port.name), "port".into(), port.tier, port.reason.unwrap_or_default()]
        }));
    }
    output.table(["INTERFACE", "ROLE", "TIER", ""], &rows).map(drop)
}
