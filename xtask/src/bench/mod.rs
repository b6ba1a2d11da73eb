//! `cargo xtask bench`: the release binary over veth, beside its peers in one run.
//!
//! `docs/performance.md` describes the method.

mod chart;
mod clat;
mod cluster;
mod contender;
mod cpu;
mod dns;
mod jool;
mod log;
mod maps;
mod packets;
mod reflectors;
mod report;
mod rig;
mod routers;
mod sessions;
#[expect(dead_code, reason = "only the kernel programs need some of it")]
#[path = "../../../nat64-ebpf/bench/shared.rs"]
mod shared;
mod site;
mod stream;
mod validation;

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use report::Report;

use crate::shell::{as_root, say};
use crate::{apt, build, paths, setup, vm};

/// The programs that the benchmark compares with and drives.
const PEERS: &[&str] = &["dnsperf", "iperf3", "nftables", "tayga"];

const VM_LIMIT: Duration = Duration::from_mins(20);

/// The arguments of `cargo xtask bench`.
#[derive(clap::Args)]
pub struct Options {
    /// Take fewer and shorter samples, and leave out the slowest measures
    #[arg(long)]
    quick: bool,
    /// Compare with Jool on Debian's kernel in QEMU instead
    #[arg(long, conflicts_with = "parts")]
    vm: bool,
    /// Run only these parts
    #[arg(value_name = "PART")]
    parts: Vec<Part>,
    /// The second half of the task: run as root, with NAT64_BIN and these reflectors built
    #[arg(long, hide = true)]
    reflectors: Option<PathBuf>,
}

/// A group of measures.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// CPU time for a packet, also for fragments and errors, and on two cores
    Packets,
    /// A bridge, a firewall, ports without XDP, and changing routes
    Routers,
    /// Round-trip time
    Latency,
    /// One TCP flow
    Stream,
    /// New sessions, a million of them, and their memory
    Sessions,
    /// Mixed sizes among a million sessions, some of them popular and some new
    Mixed,
    /// The log of bindings, while new sessions come as fast as they can
    Log,
    /// Expiring a million sessions
    Expiry,
    /// Finding a port in a nearly full pool
    Ports,
    /// Ten million sessions
    Capacity,
    /// Copying sessions to another gateway
    Cluster,
    /// Stateless translation, with a hundred maps and with a million
    Maps,
    /// The CLAT, beside native IPv6 and Tayga
    Clat,
    /// DNS64 beside Unbound
    Dns,
    /// The costliest DNS64 queries, and other clients beside them
    Validation,
    /// Beside Jool, on plain ports and VLANs; only where its module loads
    Jool,
}

/// How thoroughly to measure, and with what.
pub struct Bench {
    /// Whether to be brief.
    pub quick: bool,
    /// How many samples to take of each figure.
    pub rounds: usize,
    /// How many to take of a steady load, and how long each lasts. Short turns let the contenders
    /// meet the same disturbances.
    turns: usize,
    sample: Duration,
    reflectors: Vec<u8>,
}

/// Builds what it needs as the user, then starts again as root to measure.
pub fn run(options: &Options) -> Result<()> {
    if let Some(reflectors) = &options.reflectors {
        return measure(options, fs::read(reflectors)?);
    }
    apt::install(&[setup::LAB, setup::DNS, setup::CLUSTER, PEERS].concat())?;
    let (reflectors, nat64) = (build::kernel_programs("reflectors")?, build::nat64(true)?);
    fs::create_dir_all(folder())?;
    if options.vm {
        setup::run()?;
        let arguments = ["bench", "jool", "--reflectors", &reflectors.to_string_lossy()];
        return vm::run_tests(
            vm::Guest::Oldest,
            &nat64,
            &[env::current_exe()?],
            &arguments.map(String::from),
            VM_LIMIT,
        );
    }
    let error = as_root("env")
        .arg(format!("NAT64_BIN={}", nat64.display()))
        .arg(env::current_exe()?)
        .args(env::args_os().skip(1))
        .arg("--reflectors")
        .arg(reflectors)
        .exec();
    Err(error).context("cannot become root, which network namespaces need")
}

fn folder() -> PathBuf {
    paths::target().join("bench")
}

fn measure(options: &Options, reflectors: Vec<u8>) -> Result<()> {
    ensure!(
        cpu::Cores::pick().is_some(),
        "the benchmark needs two cores: one for the gateway and one for its load"
    );
    let (rounds, turns) = if options.quick { (3, 5) } else { (7, 25) };
    let sample = nat64_lab::time::scaled(Duration::from_millis(60));
    let bench = Bench { quick: options.quick, rounds, turns, sample, reflectors };
    let all =
        Part::value_variants().iter().copied().filter(|&part| part != Part::Jool).filter(|&part| {
            !options.quick
                || !matches!(part, Part::Expiry | Part::Ports | Part::Capacity | Part::Cluster)
        });
    let parts: Vec<Part> =
        if options.parts.is_empty() { all.collect() } else { options.parts.clone() };

    let mut report = Report::new(options.quick);
    let mut failed = 0;
    for (done, part) in parts.iter().enumerate() {
        let about =
            part.to_possible_value().and_then(|value| value.get_help().map(ToString::to_string));
        say(format_args!("[{}/{}] {}", done + 1, parts.len(), about.unwrap_or_default()));
        let outcome = match part {
            Part::Packets => packets::cost(&bench, &mut report),
            Part::Routers => routers::run(&bench, &mut report),
            Part::Latency => packets::latency(&bench, &mut report),
            Part::Stream => stream::run(&bench, &mut report),
            Part::Sessions => sessions::million(&bench, &mut report),
            Part::Mixed => sessions::mixed(&bench, &mut report),
            Part::Jool => jool::run(&bench, &mut report),
            Part::Log => log::run(&bench, &mut report),
            Part::Expiry => sessions::expiry(&bench, &mut report),
            Part::Ports => sessions::ports(&bench, &mut report),
            Part::Capacity => sessions::capacity(&bench, &mut report),
            Part::Cluster => cluster::run(&bench, &mut report),
            Part::Maps => maps::run(&bench, &mut report),
            Part::Clat => clat::run(&bench, &mut report),
            Part::Dns => dns::run(&bench, &mut report),
            Part::Validation => validation::run(&bench, &mut report),
        };
        // The other parts' figures are still worth having.
        if let Err(error) = outcome {
            say(format_args!("this part failed: {error:#}"));
            failed += 1;
        }
    }
    print!("{report}");
    let (json, svg) = (folder().join("results.json"), folder().join("chart.svg"));
    fs::write(&json, serde_json::to_string_pretty(&report)? + "\n")?;
    fs::write(&svg, chart::draw(&report))?;
    say(format_args!("wrote {} and {}", json.display(), svg.display()));
    ensure!(failed == 0, "{failed} of the parts failed");
    Ok(())
}
