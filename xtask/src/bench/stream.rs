//! One TCP flow over stock veth, which the TC tier carries as GSO buffers, on its shortcut.

use anyhow::{Context, Result, ensure};
use nat64_lab::{Lab, Offloads, wait_until};
use serde_json::Value;

use super::Bench;
use super::contender::Contender::{self, Forwarding, Jool, Nat64, Tayga};
use super::contender::{POOL, Started, config};
use super::cpu::Cores;
use super::packets::interleave;
use super::report::Bound::AtLeast;
use super::report::Report;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let (cores, contenders) = (
        Cores::pick().context("there are no two cores")?,
        Contender::among(&[Nat64, Forwarding, Jool, Tayga]),
    );
    let start = |&contender: &Contender| {
        let started =
            Started::new(contender, Lab::new(Offloads::Stock), &config(POOL, "xdp = \"off\"", ""))?;
        let server = started.lab.server.spawn("iperf3 --server --forceflush");
        Ok((server, started))
    };
    let mut labs = contenders.iter().map(start).collect::<Result<Vec<_>>>()?;
    let rounds = if bench.quick { 1 } else { 11 };
    let samples = interleave(rounds, &mut labs, |(server, started), round| {
        wait_until("iperf3 listens", || {
            server.output().matches("Server listening").count() > round
        });
        // The gateway's work is done by the core that sends.
        let (address, affinity) =
            (started.contender.server(), format!("{},{}", cores.gateway, cores.load));
        let output = started
            .lab
            .client
            .run(&format!("iperf3 --client {address} --time 1 --affinity {affinity} --json"));
        let rate =
            serde_json::from_str::<Value>(&output)?["end"]["sum_received"]["bits_per_second"]
                .as_f64();
        Ok(rate.context("iperf3 gave no rate")? / 1e9)
    })?;
    for nat64 in labs.iter().filter_map(|(_, started)| started.nat64.as_ref()) {
        ensure!(
            nat64.packets("daemon") * 1000 < nat64.packets("tc"),
            "the TC tier did not carry the flow"
        );
    }
    let measure = report
        .measure("One TCP flow, through the TC tier", "Gbit/s", contenders.iter().zip(samples))
        .chart();
    let [forwarding, tayga] = [Forwarding, Tayga].map(|peer| measure.ratio(Nat64, peer));
    report.target("One TCP flow: nat64 / plain forwarding", forwarding, AtLeast(0.95));
    report.target("One TCP flow: nat64 / Tayga", tayga, AtLeast(20.0));
    Ok(())
}
