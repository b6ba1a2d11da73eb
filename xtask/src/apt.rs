//! Debian's packages.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::paths;
use crate::shell::{Run, as_root, say};

/// Installs those of `packages` that are missing, and never removes any.
///
/// Debian starts a daemon as it installs it, but the tests' DNS, DHCP and routing daemons must not
/// serve the machine's own network. So systemd is told neither to start them now nor at boot.
pub fn install(packages: &[&str]) -> Result<()> {
    let before = installed_packages();
    let missing: Vec<_> = packages.iter().copied().filter(|&name| !before.contains(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    say(format_args!("installing Debian packages: {names}"));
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
    // If systemd itself has come as a dependency, its own services are those that the machine needs.
    let after = installed_packages();
    let new = after.difference(&before).filter(|package| !package.starts_with("systemd"));
    for service in enabled_services().intersection(&new.flat_map(|it| file_names(it)).collect()) {
        say(format_args!("disabling {service}, which that installed"));
        if let Err(error) = as_root("systemctl").args(["disable", "--quiet", service]).run() {
            say(format_args!("disable it yourself, or it starts at the next boot: {error:#}"));
        }
    }
    installed
}

/// Debian's packages for one architecture, to download and unpack. Nothing is installed.
pub struct Archive {
    /// Options that give apt lists of its own, so that the machine's architectures stay as they are.
    options: Vec<String>,
}

impl Archive {
    /// Fetches the lists of packages.
    pub fn of(arch: Arch) -> Result<Self> {
        if arch == Arch::NATIVE {
            return update().map(|()| Self { options: Vec::new() });
        }
        let (name, state) = (arch.debian(), paths::cache(&format!("apt-{}", arch.debian()))?);
        fs::create_dir_all(state.join("lists/partial"))?;
        fs::write(state.join("status"), "")?;
        let state = state.display();
        let options = vec![
            format!("-oAPT::Architecture={name}"),
            format!("-oAPT::Architectures={name}"),
            format!("-oDir::State={state}"),
            format!("-oDir::State::status={state}/status"),
            format!("-oDir::Cache={state}"),
        ];
        let archive = Self { options };
        archive.command("apt-get").args(["update", "-qq"]).run()?;
        Ok(archive)
    }

    /// Unpacks `packages` in `root`, which is emptied first.
    pub fn unpack(&self, packages: &[String], root: &Path) -> Result<()> {
        let downloads = tempfile::tempdir()?;
        let mut apt = self.command("apt-get");
        apt.args(["download", "-qq"]).args(packages).current_dir(&downloads).run()?;
        if root.exists() {
            fs::remove_dir_all(root)?;
        }
        for package in fs::read_dir(&downloads)? {
            Command::new("dpkg-deb").arg("-x").arg(package?.path()).arg(root).run()?;
        }
        Ok(())
    }

    /// `packages` and whatever they need that this machine lacks, whether or not they conflict with
    /// what is installed.
    pub fn with_dependencies(&self, packages: &[&str]) -> Result<Vec<String>> {
        let mut apt = self.command("apt-get");
        apt.args(["install", "--simulate", "--reinstall", "--no-install-recommends"]);
        let steps = apt.args(packages).read()?;
        let name = |step: &str| Some(step.strip_prefix("Inst ")?.split(' ').next()?.to_owned());
        Ok(steps.lines().filter_map(name).collect())
    }

    /// The version of the kernel behind a metapackage, as `uname -r` prints it.
    pub fn kernel_version(&self, metapackage: &str) -> Result<String> {
        let depends = self.command("apt-cache").args(["depends", metapackage]).read()?;
        let version =
            depends.lines().find_map(|line| line.trim().strip_prefix("Depends: linux-image-"));
        Ok(version.with_context(|| format!("apt knows no kernel behind {metapackage}"))?.to_owned())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        // As root, apt would warn that its own user cannot write to our folders.
        command.arg("-oAPT::Sandbox::User=root").args(&self.options).env("LC_ALL", "C");
        command
    }
}

/// The services that start at boot; none without systemd.
fn enabled_services() -> BTreeSet<String> {
    let mut list = Command::new("systemctl");
    list.args(["list-unit-files", "--type=service", "--state=enabled", "--no-legend"]);
    let units = list.probe().unwrap_or_default();
    units.lines().filter_map(|line| Some(line.split_whitespace().next()?.to_owned())).collect()
}

/// Refreshes apt's lists, once in a run.
fn update() -> Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    if DONE.swap(true, Ordering::Relaxed) {
        return Ok(());
    }
    as_root("apt-get").args(["update", "-qq"]).run()
}

fn installed_packages() -> BTreeSet<String> {
    let mut query = Command::new("dpkg-query");
    let list = query.args(["--show", "--showformat=${db:Status-Status} ${Package}\n"]).probe();
    let name = |line: &str| line.strip_prefix("installed ").map(str::to_owned);
    list.unwrap_or_default().lines().filter_map(name).collect()
}

/// The names of a package's files, without their folders.
fn file_names(package: &str) -> Vec<String> {
    let paths = Command::new("dpkg-query").args(["--listfiles", package]).probe();
    let name = |path: &str| Some(path.rsplit_once('/')?.1.to_owned());
    paths.unwrap_or_default().lines().filter_map(name).collect()
}
