//! `nat64 status`

use anyhow::{Result, ensure};

use super::Context;
use super::output::Output;
use crate::control::{Client, Request};
use crate::report::{InterfaceStatus, Status};

pub fn run(context: &Context) -> Result<()> {
    let (status, mut output): (Status, _) =
        (Client::one(&context.folder, &Request::Status)?, Output::new());
    if context.json {
        output.json(&status)?;
    } else {
        show(&status, &mut output)?;
    }
    let written = output.finish();
    ensure!(status.ready, "the gateway does not translate: {}", status.problems.join("; "));
    written
}

fn show(status: &Status, output: &mut Output) -> std::io::Result<()> {
    output.line(status.headline())?;
    output.line("")?;
    output.line(format_args!("Prefixes  {}", status.prefixes.join(", ")))?;
    for (index, block) in status.pool.iter().enumerate() {
        output.line(format_args!("{:10}{block}", if index == 0 { "Pool" } else { "" }))?;
    }
    output.line(format_args!(
        "Sessions  {} of {}, with {} bindings",
        status.sessions, status.max_sessions, status.bindings
    ))?;
    if let Some(dns64) = &status.dns64 {
        output.line(format_args!("DNS64     {dns64}"))?;
    }
    for (name, state) in &status.ra {
        output.line(format_args!("RA        {name}: {state}"))?;
    }
    output.line("")?;
    let row = |InterfaceStatus { name, role, tier, reason, .. }| {
        [name, role, tier, Option::unwrap_or_default(reason)]
    };
    let rows: Vec<_> = status.interfaces.iter().cloned().map(row).collect();
    output.table(["INTERFACE", "ROLE", "TIER", ""], &rows).map(drop)
}
