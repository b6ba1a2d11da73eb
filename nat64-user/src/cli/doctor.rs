//! `nat64 doctor`

use std::io;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;

use super::Context;
use super::output::{Output, Tone};
use crate::doctor::{self, Finding, Level};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file [default: the running gateway's, else /etc/nat64/nat64.toml]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let findings = super::block_on(doctor::examine(arguments.config.as_deref(), &context.folder))?;
    let count = |level| findings.iter().filter(|finding| finding.level == level).count();
    let (faults, warnings, mut output) =
        (count(Level::Fault), count(Level::Warning), Output::new());
    let written = match context.json {
        true => {
            output.json(&json!({ "faults": faults, "warnings": warnings, "findings": findings }))
        }
        false => findings.iter().try_for_each(|finding| show(finding, &mut output)),
    };
    let written = written.map_err(Into::into).and(output.finish());
    ensure!(faults == 0, "found {faults} {}", if faults == 1 { "fault" } else { "faults" });
    written
}

fn show(Finding { check, level, message, fix }: &Finding, output: &mut Output) -> io::Result<()> {
    let (tone, word) = match level {
        Level::Ok => (Tone::Good, "ok"),
        Level::Warning => (Tone::Doubtful, "warning"),
        Level::Fault => (Tone::Bad, "fault"),
    };
    output.toned(tone, format_args!("{word:9}"))?;
    let mut lines = message.lines();
    output.line(format_args!("{check:13}{}", lines.next().unwrap_or_default()))?;
    let fix = fix.iter().map(|fix| format!("fix: {fix}"));
    lines
        .map(String::from)
        .chain(fix)
        .try_for_each(|line| output.line(format_args!("{:22}{line}", "")))
}
