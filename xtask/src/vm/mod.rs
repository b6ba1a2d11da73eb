//! A throw-away QEMU guest on Debian's own kernel.
//!
//! It has an older verifier than most build machines, and the modules that they lack. The
//! guest sees this machine's files, read-only, and has no way to any network.

mod guest;
mod initramfs;
mod kernel;
mod programs;
mod qemu;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nat64_lab::virtio;

pub use self::guest::Guest;
use self::kernel::Kernel;
use self::qemu::Qemu;
use crate::arch::Arch;
use crate::shell::say;
use crate::{package, paths, release};

/// What builds the guest.
pub const PACKAGES: &[&str] = &["cpio", "gcc-12", "kmod", "libelf1", "make", "xz-utils"];
/// The peers that only its kernel can run.
pub const PEERS: &[&str] = &["ppp", "pppoe", "wireguard-tools"];
/// How many times longer the lab waits under emulation.
const SLOWDOWN: u32 = 5;
/// The exit status of `timeout` when the time is up.
const TIMED_OUT: i32 = 124;

/// Puts QEMU and the guest's kernel in the cache. [`PACKAGES`] must be installed.
pub fn prepare() -> Result<()> {
    Qemu::prepare(Arch::Amd64).and_then(|_| Kernel::prepare(Guest::Oldest)).map(drop)
}

/// Runs each of `tests` with `arguments` in the guest, and fails if any of them does.
pub fn run_tests(
    guest: Guest,
    nat64: &Path,
    tests: &[PathBuf],
    arguments: &[String],
    limit: Duration,
) -> Result<()> {
    let kernel = Kernel::prepare(guest)?;
    let folder = tempfile::Builder::new().prefix("vm-").tempdir_in(paths::target())?;
    let folder = folder.path();
    initramfs::write(&kernel, &job(&kernel, nat64, tests, arguments)?, folder)?;

    say(format_args!("booting Linux {} in QEMU", kernel.version));
    let qemu = qemu(guest.arch(), &kernel, folder, limit)?.status().context("cannot start QEMU")?;
    let read = |name| fs::read_to_string(folder.join(name)).unwrap_or_default();
    let failure = match read("status").trim() {
        "0" => return Ok(()),
        "" if qemu.code() == Some(TIMED_OUT) => format!("the VM took more than {limit:?}"),
        "" => format!("the VM stopped before the tests ended ({qemu})\n{}", read("qemu.log")),
        status => format!("tests failed in the VM (exit status: {status})"),
    };
    let console = paths::target().join("vm-console.log");
    fs::write(&console, read("console"))?;
    bail!("{failure}\nthe kernel's messages are in {}", console.display())
}

/// The script that the guest runs. Binaries are copied to RAM, as paging over 9p is slow.
fn job(kernel: &Kernel, nat64: &Path, tests: &[PathBuf], arguments: &[String]) -> Result<String> {
    let quote = |word: &str| format!("'{}'", word.replace('\'', r"'\''"));
    let path = |path: &Path| quote(&path.to_string_lossy());
    let tests = tests.iter().map(|test| path(test)).collect::<Vec<_>>().join(" ");
    let arguments = arguments.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
    Ok(format!(
        r#"set -e
        export NAT64_BIN=/run/bin/nat64 NAT64_PACKAGES={packages} NAT64_LAB_SLOW={SLOWDOWN}
        export NAT64_RELEASED_BIN={released}
        ip link set lo up
        mkdir -p /lib/modules /run/bin
        mount --bind {modules} /lib/modules
        modprobe -a virtio_net veth tun pppoe ppp_async
        cp {nat64} $NAT64_BIN
        cd {folder}
        status=0
        for test in {tests}; do
            echo "Running $test"
            cp "$test" /run/test
            /run/test {arguments} || status=$?
            rm /run/test
        done
        exit $status
        "#,
        modules = path(&kernel.root.join("lib/modules")),
        packages = path(&package::folder_for(nat64)),
        nat64 = path(nat64),
        folder = path(&paths::repository().join("tests")),
        released = path(&release::binary()?),
    ))
}

fn qemu(arch: Arch, kernel: &Kernel, folder: &Path, limit: Duration) -> Result<Command> {
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", "--kill-after=5", &limit.as_secs().to_string()])
        .args(Qemu::prepare(arch)?.command_line())
        .args(["-nodefaults", "-no-user-config", "-no-reboot"])
        // Emulation works everywhere, also where the machine is itself a guest.
        .args(["-accel", "tcg", "-smp", "2", "-m", "3072", "-display", "none"])
        .args(["-initrd", initramfs::FILE, "-kernel"])
        .arg(kernel.image())
        .args(["-virtfs", &shared_folder("host", Path::new("/"))])
        .current_dir(folder)
        .stdin(Stdio::null())
        .stderr(File::create(folder.join("qemu.log"))?);
    // Three serial ports: the kernel's console, the job's output, and its exit status.
    qemu.args(["-serial", "file:console", "-chardev", "stdio,id=output"]);
    qemu.args(["-chardev", "file,id=status,path=status"]);
    let ports = match arch {
        Arch::Amd64 => {
            qemu.args(["-serial", "chardev:output", "-serial", "chardev:status"]);
            // On a busy machine the kernel would give up its clock and patch its own scheduler,
            // which can crash it under emulation.
            "console=ttyS0 OUTPUT=ttyS1 STATUS=ttyS2 tsc=reliable"
        }
        Arch::Arm64 => {
            qemu.args(["-machine", "virt", "-cpu", "cortex-a72"]);
            qemu.args(["-device", "pci-serial-2x,chardev1=output,chardev2=status"]);
            qemu.args(["-virtfs", &shared_folder("programs", &programs::prepare(arch)?)]);
            "console=ttyAMA0 OUTPUT=ttyS0 STATUS=ttyS1 PROGRAMS=programs"
        }
    };
    qemu.arg("-append")
        .arg(format!("{ports} loglevel=5 panic=-1 mitigations=off cryptomgr.notests"));
    // A hub of two ports is a cable. It offers the cards no offloads, which XDP would refuse.
    for (hub, cable) in virtio::CABLES.iter().enumerate() {
        for (end, mac) in cable.iter().enumerate() {
            let id = format!("cable{hub}end{end}");
            qemu.args(["-netdev", &format!("hubport,id={id},hubid={hub}")]);
            qemu.args(["-device", &format!("virtio-net-pci,netdev={id},mac={mac},romfile=")]);
        }
    }
    Ok(qemu)
}

/// QEMU's option for a folder that the guest may read.
fn shared_folder(tag: &str, path: &Path) -> String {
    let path = path.to_string_lossy().replace(',', ",,");
    format!("local,path={path},mount_tag={tag},security_model=none,readonly=on,multidevs=remap")
}
