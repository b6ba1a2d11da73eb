//! Stateless translation.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nat64_lab::PREFIX;
use nat64_lab::time::holds_within;

use super::contender::Contender::{Bare, Minimal, Nat64, StatelessTayga};
use super::contender::{MAPPED_CLIENTS, client_maps};
use super::packets::{cost_of, interleave};
use super::report::Bound::{AtLeast, AtMost};
use super::report::{Report, median};
use super::rig::{Load, Rig};
use super::sessions::MILLION;
use super::{Bench, cpu, folder, shared};

/// Two flows from each mapped client.
const SMALL: Load = Load { flows_per_client: 2, ..Load::SMALL };
/// As many clients as the pool's network has addresses for.
const MOST_CLIENTS: u32 = 250;

/// Writes `count` maps, of which the first `clients` carry traffic. No two of the others are
/// neighbours, so each needs a route of its own.
fn write_maps(path: &Path, clients: u32, count: u32) -> Result<()> {
    let idle = |number: u32| {
        let ipv4 = Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 0).to_bits() + 2 * number);
        format!(
            "{ipv4} {}\n",
            Ipv6Addr::from_bits(0x2001_0db8_0002 << 80 | u128::from(number) << 32)
        )
    };
    Ok(fs::write(path, client_maps(clients) + &String::from_iter((clients..count).map(idle)))?)
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let folder = tempfile::tempdir_in(folder())?;
    let path = folder.path().join("maps");
    let config = format!(
        "[gateway]\ninside = 'lan0'\noutside = 'wan0'\nstateful = false\nmap_file = {path:?}\n\
         max_maps = {MILLION}\n[[prefix]]\nprefix = '{PREFIX}'"
    );
    write_maps(&path, MAPPED_CLIENTS, MAPPED_CLIENTS)?;
    let [bare, minimal, nat64, tayga] =
        [Bare, Minimal, Nat64, StatelessTayga].map(|it| Rig::pinned(bench, it, &config));
    let (bare, nat64) = (&mut bare?, &mut nat64?);

    let samples = cost_of(bench, &mut [bare, &mut minimal?, nat64, &mut tayga?], SMALL)?;
    let measure = report.measure("CPU time for a small packet, 100 maps", "ns", samples);
    let [to_bare, to_tayga] =
        [(Nat64, Bare), (StatelessTayga, Nat64)].map(|(a, b)| measure.ratio(a, b));
    report.target("100 maps: nat64 / bare redirect", to_bare, AtMost(1.4));
    report.target("100 maps: Tayga / nat64", to_tayga, AtLeast(40.0));

    let mut loads = [Load { data: 1000, ..SMALL }, Load { data: 2000, in_flight: 100, ..SMALL }];
    let samples = interleave(bench.turns, &mut loads, |load, _| {
        Ok(nat64.steady(*load, bench.sample)?.nanos_per_packet())
    })?;
    let measure = report.measure(
        "CPU time by maps, about 1,000 bytes",
        "ns",
        ["whole packet", "fragment"].into_iter().zip(samples),
    );
    let ratio = measure.ratio("fragment", "whole packet");
    report.target("By maps: fragment / whole packet", ratio, AtMost(1.5));

    let reload = |count: u32| -> Result<f64> {
        write_maps(&path, MOST_CLIENTS, count)?;
        let began = Instant::now();
        nat64.nat64()?.cli("reload");
        Ok(began.elapsed().as_secs_f64())
    };
    let seconds = (0..3)
        .map(|_| reload(MOST_CLIENTS).and_then(|_| reload(100_000)))
        .collect::<Result<Vec<_>>>()?;
    report.target("Seconds to load 100,000 maps", median(&seconds), AtMost(2.0));
    if bench.quick {
        return Ok(());
    }
    report.measure(
        "Time to load maps, each with a route",
        "s",
        [("100,000", seconds), ("1 M", vec![reload(MILLION)?])],
    );

    // The daemon reads all routes again after so many changes.
    let daemon = nat64.started.daemon();
    let is_quiet = holds_within(Duration::from_mins(2), || {
        let before = cpu::time(&daemon);
        thread::sleep(Duration::from_secs(2));
        cpu::time(&daemon) - before < Duration::from_millis(100)
    });
    ensure!(is_quiet, "with a million maps, the daemon does not come to rest");

    let at_random = Load {
        order: shared::RANDOM,
        flows: MILLION,
        flows_per_client: MILLION / MOST_CLIENTS,
        ..SMALL
    };
    for (flows, load) in [("200 flows", SMALL), ("1 M flows at random", at_random)] {
        let samples = cost_of(bench, &mut [bare, nat64], load)?;
        let measure = report.measure(
            &format!("CPU time for a small packet, 1 M maps, {flows}"),
            "ns",
            samples,
        );
        let ratio = measure.ratio(Nat64, Bare);
        report.target(&format!("1 M maps, {flows}: nat64 / bare redirect"), ratio, AtMost(2.5));
    }
    Ok(())
}
