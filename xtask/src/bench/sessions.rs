//! The session table: filling it, searching it, sweeping it, and its size.

use std::cell::Cell;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nat64_lab::{Gateway, wait_until};

use super::contender::Contender::{self, Bare, Forwarding, Jool, Nat64, Tayga};
use super::contender::{POOL, POOL_ADDRESS, config};
use super::packets::{cost_of, interleave};
use super::report::Bound::{AtLeast, AtMost};
use super::report::{Report, median};
use super::rig::{Load, Rig};
use super::{Bench, cpu, reflectors, shared};

pub const MILLION: u32 = 1_000_000;

pub fn holding(bench: &Bench, sessions: u32, tables: &str) -> Result<Rig> {
    Rig::pinned(bench, Nat64, &config(POOL, "", &format!("[sessions]\nmax = {sessions}\n{tables}")))
}

fn count(nat64: &Gateway, key: &str) -> u64 {
    nat64.json("status")[key].as_u64().unwrap_or(0)
}

fn ensure_holds(nat64: &Gateway, sessions: u32) -> Result<()> {
    let held = ["sessions", "bindings"].map(|key| count(nat64, key));
    ensure!(
        held == [u64::from(sessions); 2],
        "nat64 holds {held:?} sessions and bindings, not {sessions} of each"
    );
    Ok(())
}

/// The connection establishment rate of RFC 9693 section 4.5, then a full table.
pub fn million(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut rigs = vec![holding(bench, MILLION, "")?];
    for contender in Contender::among(&[Jool, Tayga]) {
        rigs.push(Rig::pinned(bench, contender, "")?);
    }
    let share = |round: usize| (MILLION as usize * round / bench.rounds) as u32;
    let samples = interleave(bench.rounds, &mut rigs, |rig, round| {
        let load = match rig.started.contender {
            Nat64 => Load { first_flow: share(round), flows: share(round + 1), ..Load::SMALL },
            // The peers get one client, whose ports must last for all rounds.
            _ => Load {
                first_flow: 8000 * round as u32,
                flows: 8000 * (round as u32 + 1),
                flows_per_client: 64_000,
                ..Load::SMALL
            },
        };
        // A session takes a packet and its reply.
        Ok(1e6 / (2.0 * rig.open(load)?.nanos_per_packet()))
    })?;
    let figures = rigs.iter().map(|rig| rig.started.contender).zip(samples);
    let measure = report
        .measure("New sessions a second, each with a new binding", "thousand", figures)
        .chart();
    let ratio = measure.ratio(Nat64, Tayga);
    report.target("New sessions: nat64 / Tayga", ratio, AtLeast(15.0));

    let mut rig = rigs.swap_remove(0);
    drop(rigs);
    ensure_holds(rig.nat64()?, MILLION)?;
    let load = Load { order: shared::RANDOM, flows: MILLION, ..Load::SMALL };
    let samples = cost_of(bench, &mut [&mut Rig::pinned(bench, Bare, "")?, &mut rig], load)?;
    let measure =
        report.measure("CPU time for a small packet, 1 M sessions at random", "ns", samples);
    let ratio = measure.ratio(Nat64, Bare);
    report.target("1 M sessions: nat64 / bare redirect", ratio, AtMost(3.0));

    memory(bench, report, &rig)?;
    if !bench.quick {
        let (daemon, time) = (rig.started.daemon(), Duration::from_secs(10));
        let before = cpu::time(&daemon);
        thread::sleep(time);
        let percent = 100.0 * (cpu::time(&daemon) - before).div_duration_f64(time);
        report.measure(
            "The daemon, idle with 1 M sessions",
            "% of a core",
            [(Nat64, vec![percent])],
        );
        report.target("Percent of a core, idle with 1 M sessions", percent, AtMost(2.0));
    }

    let mut rig = Rig::pinned(bench, Nat64, &config(POOL, "", ""))?;
    let size =
        rig.nat64()?.json("status")["max_sessions"].as_u64().context("the status has no size")?;
    rig.open(Load { flows: size as u32, ..Load::SMALL })?;
    let megabytes = cpu::memory(rig.nat64()?.pid())? / 1e6;
    report.measure("Memory of the default configuration, full", "MB", [(Nat64, vec![megabytes])]);
    report.target("Megabytes of the default configuration", megabytes, AtMost(100.0));
    Ok(())
}

/// The memory of a `full` table, and of one that has room for only as many subscribers as an ISP
/// with so many sessions would have.
fn memory(bench: &Bench, report: &mut Report, full: &Rig) -> Result<()> {
    let mut limited = holding(bench, MILLION, "[subscribers]\nmax = 20000")?;
    limited.open(Load { flows: MILLION, ..Load::SMALL })?;
    ensure_holds(limited.nat64()?, MILLION)?;
    let mut figures = Vec::new();
    for (name, rig) in [("any number of subscribers", full), ("20,000 subscribers", &limited)] {
        let bytes = cpu::memory(rig.nat64()?.pid())? / f64::from(MILLION);
        report.target(&format!("Bytes for a session, at 1 M, {name}"), bytes, AtMost(200.0));
        figures.push((name, vec![bytes]));
    }
    report.measure("Memory for a session and its binding, at 1 M", "bytes", figures);
    Ok(())
}

/// What an ISP would size by: packets of mixed sizes among a million flows, of which few are popular
/// and some are new.
pub fn mixed(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut nat64 = holding(bench, MILLION + MILLION / 4, "")?;
    nat64.open(Load { flows: MILLION, ..Load::SMALL })?;
    let [mut bare, mut forwarding] =
        [Rig::pinned(bench, Bare, "")?, Rig::pinned(bench, Forwarding, "")?];
    let load = Load { order: shared::MIXED, flows: MILLION, in_flight: 192, ..Load::SMALL };
    let samples = cost_of(bench, &mut [&mut bare, &mut nat64, &mut forwarding], load)?;
    ensure!(count(nat64.nat64()?, "sessions") > MILLION.into(), "the load has opened no flows");
    report.measure("CPU time for a packet of the mixed load", "ns", samples);
    Ok(())
}

/// The connection tear-down of RFC 9693 section 4.8, by time-out and while other flows go on.
pub fn expiry(bench: &Bench, report: &mut Report) -> Result<()> {
    const TIMEOUT: Duration = Duration::from_secs(10);
    const MARGIN: Duration = Duration::from_millis(250);
    let mut bare = Rig::pinned(bench, Bare, "")?;
    let mut rig =
        holding(bench, MILLION, &format!("[timeouts]\nudp = \"{}s\"", TIMEOUT.as_secs()))?;
    let began = Instant::now();
    rig.open(Load { flows: MILLION, ..Load::SMALL })?;
    ensure_holds(rig.nat64()?, MILLION)?;

    // The machine's own speed wanders, so each turn is set against one of the bare redirect.
    let daemon = rig.started.daemon();
    let mut rates = |until: &dyn Fn(u64) -> bool| {
        let mut rates = Vec::new();
        while !until(count(rig.nat64()?, "bindings")) {
            ensure!(began.elapsed() < 6 * TIMEOUT, "the sessions did not expire");
            let ours = rig.steady(Load::SMALL, 2 * bench.sample)?.packets_per_second();
            rates.push(100.0 * ours / bare.steady(Load::SMALL, bench.sample)?.packets_per_second());
        }
        Ok(rates)
    };
    let calm = rates(&|left| left < MILLION.into() || began.elapsed() > TIMEOUT - MARGIN)?;
    let before = cpu::time(&daemon);
    let sweeping = rates(&|left| left <= Load::SMALL.flows.into())?;
    let seconds = (cpu::time(&daemon) - before).as_secs_f64();
    // As many turns with nothing to expire show how slow the machine alone makes the slowest.
    let turns = Cell::new(0);
    let control = rates(&|_| turns.replace(turns.get() + 1) >= sweeping.len())?;

    let slowest = |rates: &[f64]| rates.iter().copied().fold(f64::INFINITY, f64::min);
    let (kept, dip) = (median(&sweeping) / median(&calm), slowest(&sweeping) / median(&calm));
    let noise = slowest(&control) / median(&control);
    report.measure("The daemon's CPU time to expire 1 M sessions", "s", [(Nat64, vec![seconds])]);
    report.measure(
        "Forwarding rate, of the bare redirect's",
        "%",
        [("before expiry", calm), ("during expiry", sweeping), ("control", control)],
    );
    report.target("Seconds of CPU to expire 1 M sessions", seconds, AtMost(2.0));
    report.target("Forwarding during expiry / before, median", kept, AtLeast(0.95));
    report.target("Forwarding in the slowest turn during expiry / usual", dip, AtLeast(0.9));
    report.target("The same / that in the control, with no expiry", dip / noise, AtLeast(0.9));
    Ok(())
}

/// A new session on an address whose ports are nearly all taken.
pub fn ports(bench: &Bench, report: &mut Report) -> Result<()> {
    const PORTS: u32 = 64_512;
    let mut rig = Rig::pinned(bench, Nat64, &config(&format!("{POOL_ADDRESS}/32"), "", ""))?;
    let (per_client, mut figures, mut taken) = (Load::SMALL.flows_per_client, Vec::new(), 0);
    // A client of its own opens the measured flows, so that they can be ended again.
    let visitor = Load {
        first_flow: 1000 * per_client,
        flows: 1001 * per_client,
        in_flight: 32,
        ..Load::SMALL
    };
    for percent in [1, 90, 99] {
        let full = PORTS * percent / 100 - per_client / 2;
        rig.open(Load { first_flow: taken, flows: full, ..Load::SMALL })?;
        taken = full;
        let mut samples = Vec::new();
        for _ in 0..bench.rounds.min(5) {
            samples.push(2.0 * rig.open(visitor)?.nanos_per_packet() / 1e3);
            let nat64 = rig.nat64()?;
            nat64.cli(&format!("sessions --delete --client {}", reflectors::client(1001)));
            wait_until("the visitor's ports are free", || {
                count(nat64, "bindings") == u64::from(taken)
            });
        }
        figures.push((format!("pool {percent}% full"), samples));
    }
    let measure = report.measure("CPU time for a new session, in bursts of 256", "µs", figures);
    let ratio = measure.ratio("pool 99% full", "pool 1% full");
    report.target("A new session: pool 99% full / 1% full", ratio, AtMost(3.0));
    Ok(())
}

/// The connection tracking table capacity of RFC 9693 section 4.9, as far as ten million.
pub fn capacity(bench: &Bench, report: &mut Report) -> Result<()> {
    let sessions = 10 * MILLION;
    let mut rig = holding(bench, sessions, "")?;
    rig.open(Load { flows: sessions, ..Load::SMALL })?;
    let nat64 = rig.nat64()?;
    ensure_holds(nat64, sessions)?;
    let bytes = cpu::memory(nat64.pid())? / f64::from(sessions);
    report.measure(
        "Memory for a session and its binding, at 10 M",
        "bytes",
        [(Nat64, vec![bytes])],
    );
    report.target("Bytes for a session, at 10 M", bytes, AtMost(256.0));

    let questions: [(&str, &dyn Fn() -> String); 2] =
        [("status", &|| nat64.cli("status")), ("/metrics", &|| nat64.metrics())];
    let figures = questions.map(|(name, ask)| {
        let time = |_| {
            thread::sleep(Duration::from_millis(100));
            let began = Instant::now();
            ask();
            began.elapsed().as_secs_f64() * 1e3
        };
        (name, (0..20).map(time).collect::<Vec<f64>>())
    });
    let slowest = figures.iter().flat_map(|(_, times)| times).copied().fold(0.0, f64::max);
    report.measure("Time to answer, with 10 M sessions", "ms", figures);
    report.target("Milliseconds to answer with 10 M sessions, slowest", slowest, AtMost(100.0));
    Ok(())
}
