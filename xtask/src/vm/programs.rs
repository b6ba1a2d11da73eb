//! Debian's programs for a guest that cannot run this machine's.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::PEERS;
use crate::apt::Archive;
use crate::arch::Arch;
use crate::shell::{Run, say};
use crate::{paths, setup};

/// What Debian takes for granted.
const BASE: &[&str] = &[
    "bash",
    "coreutils",
    "dash",
    "grep",
    "kmod",
    "libgcc-s1",
    "mount",
    "procps",
    "sed",
    "util-linux",
];

/// Unpacks those that the smoke tests run, and returns the folder that the guest lays over its root.
pub fn prepare(arch: Arch) -> Result<PathBuf> {
    let cache = paths::cache(&format!("programs-{}", arch.debian()))?;
    fs::create_dir_all(&cache)?;
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;

    let wanted = [BASE, PEERS, setup::LAB, setup::PEERS, setup::CLUSTER].concat();
    let (root, stamp) = (cache.join("root"), cache.join("packages"));
    if fs::read_to_string(&stamp).is_ok_and(|unpacked| unpacked == wanted.join(" ")) {
        return Ok(root);
    }
    say(format_args!("unpacking programs for {} in {}", arch.debian(), cache.display()));
    let archive = Archive::of(arch)?;
    archive.unpack(&archive.with_dependencies(&wanted)?, &root)?;
    // On this machine these are links into /usr, so that is where its own programs must be hidden.
    for folder in ["bin", "lib", "sbin"] {
        let (from, to) = (root.join(folder), root.join("usr").join(folder));
        Command::new("cp").args(["--archive", "--no-target-directory"]).args([&from, &to]).run()?;
        fs::remove_dir_all(from)?;
    }
    // Packages that are not configured must not hide this machine's settings.
    for folder in ["etc", "var"] {
        fs::remove_dir_all(root.join(folder))?;
    }
    fs::write(stamp, wanted.join(" "))?;
    Ok(root)
}
