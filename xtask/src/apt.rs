//! Debian's packages.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

use crate::shell::{Run, as_root, say};

/// Installs those of `packages` that are missing, and never removes any.
///
/// Debian starts a daemon as it installs it, but the tests' DNS, DHCP and routing daemons must not
/// serve the machine's own network. So systemd is told neither to start them now nor at boot.
pub fn install(packages: &[&str]) -> Result<()> {
    let missing: Vec<_> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    say(format_args!("installing Debian packages: {names}"));
    let before = enabled_services();
    let installed = update()
        .and_then(|()| {
            as_root("env")
                .args(["DEBIAN_FRONTEND=noninteractive", "SYSTEMD_OFFLINE=1"])
                .args(["apt-get", "install", "-qq", "--yes"])
                .args(["--no-remove", "--no-install-recommends", "-oDPkg::Lock::Timeout=120"])
                .args(missing)
                .run()
        })
        .with_context(|| format!("cannot install {names}"));
    for service in enabled_services().difference(&before) {
        say(format_args!("disabling {service}, which that installed"));
        if let Err(error) = as_root("systemctl").args(["disable", "--quiet", service]).run() {
            say(format_args!("disable it yourself, or it starts at the next boot: {error:#}"));
        }
    }
    installed
}

/// Unpacks `packages` in `root`, which is emptied first. Nothing is installed.
pub fn unpack(packages: &[String], root: &Path) -> Result<()> {
    let downloads = tempfile::tempdir()?;
    Command::new("apt-get")
        // As root, apt would warn that its own user cannot write to the folder.
        .args(["download", "-qq", "-oAPT::Sandbox::User=root"])
        .args(packages)
        .current_dir(&downloads)
        .run()?;
    if root.exists() {
        fs::remove_dir_all(root)?;
    }
    for package in fs::read_dir(&downloads)? {
        Command::new("dpkg-deb").arg("-x").arg(package?.path()).arg(root).run()?;
    }
    Ok(())
}

/// `package` and whatever it needs that this machine lacks, whether or not they conflict with what
/// is installed.
pub fn with_dependencies(package: &str) -> Result<Vec<String>> {
    update()?;
    let mut apt = Command::new("apt-get");
    apt.args(["install", "--simulate", "--reinstall", "--no-install-recommends", package]);
    let steps = apt.env("LC_ALL", "C").read()?;
    let name = |step: &str| Some(step.strip_prefix("Inst ")?.split(' ').next()?.to_owned());
    Ok(steps.lines().filter_map(name).collect())
}

/// The services that start at boot; none without systemd.
fn enabled_services() -> BTreeSet<String> {
    let mut list = Command::new("systemctl");
    list.args(["list-unit-files", "--type=service", "--state=enabled", "--no-legend"]);
    let units = list.probe().unwrap_or_default();
    units.lines().filter_map(|line| Some(line.split_whitespace().next()?.to_owned())).collect()
}

/// Refreshes apt's lists, once in a run.
pub fn update() -> Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    if DONE.swap(true, Ordering::Relaxed) {
        return Ok(());
    }
    as_root("apt-get").args(["update", "-qq"]).run()
}

fn is_installed(package: &str) -> bool {
    let mut query = Command::new("dpkg-query");
    query.args(["--show", "--showformat=${db:Status-Status}\n", package]);
    query.probe().is_some_and(|states| states.lines().any(|state| state == "installed"))
}
