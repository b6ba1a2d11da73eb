//! `cargo xtask test`: everything that a change must pass.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::arch::Arch;
use crate::shell::{Run, cargo, is_root, say};
use crate::vm::Guest;
use crate::{build, lint, package, release, setup, vm};

/// The tests that are worth running on every kernel and processor have this in their names.
const SMOKE: &str = "smoke";
/// The test binaries whose smoke tests always run on the older kernel too.
const SMOKE_BINARIES: [&str; 4] = ["clat", "e2e", "host", "packets"];
const THREADS: &str = "RUST_TEST_THREADS";
const SMOKE_LIMIT: Duration = Duration::from_secs(10 * 60);
const FULL_LIMIT: Duration = Duration::from_secs(6 * 60 * 60);

/// The arguments of `cargo xtask test`.
#[derive(clap::Args)]
pub struct Options {
    /// Run the end-to-end tests on Debian's kernel in QEMU, with those that need the VM
    #[arg(long)]
    vm: bool,
    /// The VM's kernel and processor. On arm64 it has only the programs that the smoke tests run.
    #[arg(long, value_enum, default_value_t, requires = "vm")]
    guest: Guest,
    /// In the VM, run only this test binary, such as e2e
    #[arg(long, value_name = "NAME", requires = "vm")]
    test: Option<String>,
    /// Run only the tests whose names contain one of these
    #[arg(value_name = "FILTER")]
    filters: Vec<String>,
}

/// Runs the tests.
pub fn run(options: &Options) -> Result<()> {
    setup::run()?;
    if options.vm { all_in_vm(options) } else { all_here(&options.filters) }
}

fn all_here(filters: &[String]) -> Result<()> {
    build::check_object()?;
    lint::run()?;
    let nat64 = build::nat64(false)?;
    let packages = package::build_from(&nat64, true)?;

    say("running the tests");
    let mut test = cargo(&["test", "--workspace", "--no-fail-fast"]);
    if !is_root() {
        // Only the test binaries run as root, so that what cargo builds stays the user's.
        test.args(["--config", "target.'cfg(all())'.runner = ['sudo', '--preserve-env']"]);
    }
    if std::env::var_os(THREADS).is_none() {
        // The tests spend most of their time waiting for packets and timers.
        test.env(THREADS, (2 * std::thread::available_parallelism()?.get()).min(16).to_string());
    }
    test.env("NAT64_RELEASED_BIN", release::binary()?);
    test.arg("--").args(filters).env("NAT64_BIN", &nat64).env("NAT64_PACKAGES", packages).run()?;
    smoke_in_vm(&nat64)
}

fn smoke_in_vm(nat64: &Path) -> Result<()> {
    let mut tests = Vec::new();
    for name in SMOKE_BINARIES {
        let test = lab_tests(Arch::NATIVE, Some(name))?
            .pop()
            .with_context(|| format!("no test binary is named {name}"))?;
        let list = Command::new(&test).args(["--list", SMOKE]).read()?;
        ensure!(list.contains(": test"), "no test of {name} has `{SMOKE}` in its name");
        tests.push(test);
    }
    let arguments = ["--include-ignored".into(), SMOKE.into()];
    vm::run_tests(Guest::Oldest, nat64, &tests, &arguments, SMOKE_LIMIT)
}

fn all_in_vm(options: &Options) -> Result<()> {
    let arch = options.guest.arch();
    // For another architecture it is the binary that is packaged, which nothing else runs.
    let nat64 = build::nat64_for(arch, arch != Arch::NATIVE)?;
    if arch == Arch::NATIVE {
        package::build_from(&nat64, true)?;
    }
    let tests = lab_tests(arch, options.test.as_deref())?;
    ensure!(!tests.is_empty(), "nat64-lab has no such test binary");
    let arguments = [&["--include-ignored".to_owned()], &options.filters[..]].concat();
    vm::run_tests(options.guest, &nat64, &tests, &arguments, FULL_LIMIT)
}

/// Builds the test binaries of `nat64-lab`, or `only` one, and returns their paths.
fn lab_tests(arch: Arch, only: Option<&str>) -> Result<Vec<PathBuf>> {
    // With `--workspace` the features, and so the binaries, are those of the plain run.
    let messages = arch
        .cargo(&["test", "--workspace", "--no-run", "--message-format=json-render-diagnostics"])?
        .args(only.into_iter().flat_map(|name| ["--test", name]))
        .read()?;
    let test = |message: Value| {
        let ours = message["manifest_path"].as_str()?.ends_with("/tests/Cargo.toml");
        let path = message["executable"].as_str()?;
        (ours && message["profile"]["test"] == true).then(|| path.into())
    };
    Ok(messages.lines().filter_map(|line| test(serde_json::from_str(line).ok()?)).collect())
}
