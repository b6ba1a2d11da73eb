//! The compiler and linker for the kernel programs.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{Run, path_with, say};
use crate::tools::Tool;
use crate::{apt, paths};

/// The target that the kernel programs are built for.
pub const TARGET: &str = "bpfel-unknown-none";

/// BTF is made from the debug information, and v3 has the atomic instructions. Copying in order
/// would make every `memset` and `memmove` a call to a loop over bytes.
const RUSTFLAGS: &str = concat!(
    r#"--cfg=bpf_target_arch="x86_64" -Cdebuginfo=2 -Clink-arg=--btf -Ctarget-cpu=v3"#,
    " -Clink-arg=--disable-expand-memcpy-in-order",
);
const LINKER: Tool = Tool { name: "bpf-linker", version: "0.13.0" };
const LLVM: &str = "/usr/lib/llvm-22";
const DEBIAN_COMPILER: &[&str] = &["rustc-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];
const TO_BUILD_LINKER: &[&str] =
    &["g++", "llvm-22-dev", "libpolly-22-dev", "libzstd-dev", "zlib1g-dev"];

/// An installed toolchain for [`TARGET`].
pub struct Toolchain {
    compiler: Compiler,
    /// The folder of `bpf-linker`, unless the right one is on `PATH`.
    linker: Option<PathBuf>,
}

enum Compiler {
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
    /// Debian's `rustc-web`, which comes with `core` built for BPF.
    Debian,
}

impl Compiler {
    fn find() -> Self {
        if nightly_has("rust-src") { Self::Nightly } else { Self::Debian }
    }
}

impl Toolchain {
    /// Finds the toolchain, and installs what it lacks.
    pub fn install() -> Result<Self> {
        Self::install_packages()?;
        Ok(Self { compiler: Compiler::find(), linker: install_linker()? })
    }

    /// The part of [`Self::install`] that builds nothing.
    pub fn install_packages() -> Result<()> {
        match Compiler::find() {
            Compiler::Nightly if nightly_has("clippy") => {}
            Compiler::Nightly => {
                say("installing clippy for nightly");
                Command::new("rustup").args(["+nightly", "component", "add", "clippy"]).run()?;
            }
            Compiler::Debian => apt::install(DEBIAN_COMPILER).context(
                "the kernel programs need either Debian's rustc-web, which conflicts with its \
                 rustc and rustup packages, or `rustup toolchain install nightly -c rust-src`",
            )?,
        }
        apt::install(&["llvm-22"])?;
        if LINKER.is(Path::new(LINKER.name)) || LINKER.is_cached()? {
            return Ok(());
        }
        apt::install(TO_BUILD_LINKER)
    }

    /// `cargo build` for the BPF target.
    pub fn build(&self) -> Command {
        let mut cargo = self.cargo("cargo", "build");
        cargo.env("RUSTC_WRAPPER", paths::repository().join("xtask/bpf-rustc.sh"));
        cargo
    }

    /// `cargo clippy` for the BPF target, with the clippy that matches the compiler.
    pub fn clippy(&self) -> Command {
        self.cargo("/usr/bin/cargo-clippy", "clippy")
    }

    /// Copies `object` without its DWARF. BTF stays, since the loader needs it.
    pub fn strip(&self, object: &Path, stripped: &Path) -> Result<()> {
        let objcopy = format!("{LLVM}/bin/llvm-objcopy");
        Command::new(objcopy).arg("--strip-debug").args([object, stripped]).run()
    }

    /// The folder in which [`Self::build`] leaves its binaries.
    pub fn output(&self) -> PathBuf {
        paths::target().join("bpf").join(TARGET).join("release")
    }

    fn cargo(&self, debian_program: &str, subcommand: &str) -> Command {
        let mut cargo;
        match self.compiler {
            Compiler::Nightly => {
                cargo = Command::new("rustup");
                cargo.args(["run", "nightly", "cargo", subcommand, "-Zbuild-std=core"]);
                cargo.env_remove("RUSTC");
            }
            Compiler::Debian => {
                cargo = Command::new(debian_program);
                cargo.arg(subcommand).env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
            }
        }
        if let Some(folder) = &self.linker {
            cargo.env("PATH", path_with(folder));
        }
        cargo
            .current_dir(paths::repository())
            .args(["--release", "--target", TARGET, "--target-dir"])
            .arg(paths::target().join("bpf"))
            // Either of these would replace the target's flags.
            .env_remove("RUSTFLAGS")
            .env_remove("CARGO_ENCODED_RUSTFLAGS")
            .env("CARGO_TARGET_BPFEL_UNKNOWN_NONE_RUSTFLAGS", RUSTFLAGS);
        cargo
    }
}

fn nightly_has(component: &str) -> bool {
    let mut rustup = Command::new("rustup");
    rustup.args(["component", "list", "--installed", "--toolchain", "nightly"]);
    let list = rustup.env("RUSTUP_AUTO_INSTALL", "0").probe().unwrap_or_default();
    list.lines().any(|line| line.starts_with(component))
}

fn install_linker() -> Result<Option<PathBuf>> {
    if LINKER.is(Path::new(LINKER.name)) {
        return Ok(None);
    }
    let prepare = |cargo: &mut Command| {
        cargo.args(["--features", "llvm-22"]);
        cargo.env("PATH", path_with(format!("{LLVM}/bin"))).env("LLVM_PREFIX", LLVM);
    };
    LINKER.install(prepare).map(Some)
}
