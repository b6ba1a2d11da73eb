//! Programs from crates.io. They go to the cache, so that the user's own are not replaced.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::paths;
use crate::shell::{Run, say};

/// A crate with a program of the same name.
pub struct Tool {
    pub name: &'static str,
    pub version: &'static str,
}

impl Tool {
    /// Whether `program` is this version of it.
    pub fn is(&self, program: &Path) -> bool {
        let version = Command::new(program).arg("--version").probe().unwrap_or_default();
        version.split_whitespace().any(|word| word == self.version)
    }

    /// Whether [`Self::install`] has built it already.
    pub fn is_cached(&self) -> Result<bool> {
        Ok(self.is(&paths::cache(self.name)?.join("bin").join(self.name)))
    }

    /// The folder of the program. If it has to be built, `prepare` gets the command first.
    pub fn install(&self, prepare: impl FnOnce(&mut Command)) -> Result<PathBuf> {
        let root = paths::cache(self.name)?;
        if !self.is_cached()? {
            let mut cargo = Command::new("cargo");
            cargo.args(["install", self.name, "--version", self.version, "--locked"]);
            prepare(cargo.args(["--no-default-features", "--root"]).arg(&root));
            say(format_args!("building {} in {} (once, a few minutes)", self.name, root.display()));
            cargo.run()?;
        }
        Ok(root.join("bin"))
    }
}
