//! The last release's binary, from which the tests upgrade.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::paths;
use crate::shell::{Run, cargo, say};

/// The commit that released format 1 of the kernel's tables and of the saved state.
const COMMIT: &str = "6d812e6";

/// Fails unless [`binary`] has what it needs.
pub fn check() -> Result<()> {
    ensure!(
        cached()?.exists() || git(&["cat-file", "-e", COMMIT]).probe().is_some(),
        "the tests upgrade from commit {COMMIT}, which this checkout lacks; \
         use a git clone, and `git fetch --unshallow` if it is shallow"
    );
    Ok(())
}

/// The path of the binary, which is built on first use.
pub fn binary() -> Result<PathBuf> {
    let binary = cached()?;
    if binary.exists() {
        return Ok(binary);
    }
    let folder = paths::cache("releases")?;
    say(format_args!("building release {COMMIT} in {} (once, a few minutes)", folder.display()));
    fs::create_dir_all(&folder)?;
    let sources = tempfile::tempdir_in(&folder)?;
    let (archive, target) = (sources.path().join("sources.tar"), sources.path().join("target"));
    git(&["archive", COMMIT, "--output"]).arg(&archive).run()?;
    Command::new("tar").arg("-xf").arg(&archive).current_dir(&sources).run()?;
    cargo(&["build", "--quiet", "--locked", "--bin", "nat64", "--target-dir"])
        .arg(&target)
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .current_dir(&sources)
        .run()?;
    fs::rename(target.join("debug/nat64"), &binary)?;
    Ok(binary)
}

fn cached() -> Result<PathBuf> {
    Ok(paths::cache("releases")?.join(format!("nat64-{COMMIT}")))
}

fn git(arguments: &[&str]) -> Command {
    let mut git = Command::new("git");
    git.current_dir(paths::repository()).args(arguments);
    git
}
