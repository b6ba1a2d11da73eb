//! A throw-away machine with systemd, on a host's network.

use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::{env, fs, thread};

use nat64_lab::time::{holds_within, patience};
use nat64_lab::*;
use tempfile::TempDir;

use crate::support::succeeds;

/// `$NAT64_PACKAGES`, or else the folder that `cargo xtask package --debug` fills.
pub fn packages() -> PathBuf {
    let built = || Gateway::binary().with_file_name("package");
    let folder = env::var_os("NAT64_PACKAGES").map_or_else(built, PathBuf::from);
    assert!(folder.exists(), "{} is missing; run `cargo xtask package --debug`", folder.display());
    folder
}

/// The packages are in its `/packages`.
pub struct Machine {
    first_process: String,
    _systemd: Process,
    _group: ControlGroup,
    _folder: TempDir,
}

impl Machine {
    pub fn boot(host: &Host) -> Self {
        const ENTER: &str = r#"echo $$ >"$0/cgroup.procs"
            network=$1; shift
            exec ip netns exec "$network" unshare --cgroup --ipc --mount --pid --uts --kill-child sh "$@""#;
        let (group, folder) =
            (ControlGroup::new(host), TempDir::with_prefix("nat64-lab-").unwrap());
        let tests = Path::new(env!("CARGO_MANIFEST_DIR"));
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL", "sh", "-ec", ENTER]).arg(&group.0).arg(host.name());
        command.arg(tests.join("tests/package/boot.sh"));
        command.arg(folder.path()).arg(packages()).arg(tests.parent().unwrap());
        let mut systemd = Process::spawn(command);

        // It moves itself and `unshare` there, and is the first of its namespace.
        let is_first = |id: &&str| {
            let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
            status.lines().any(|line| line.starts_with("NSpid:") && line.ends_with("\t1"))
        };
        let mut first_process = None;
        wait_until("systemd starts", || {
            assert!(systemd.exit_status().is_none(), "systemd has ended:\n{}", systemd.output());
            let members = fs::read_to_string(group.0.join("init.scope/cgroup.procs"));
            first_process = members.unwrap_or_default().lines().find(is_first).map(String::from);
            first_process.is_some()
        });
        let first_process = first_process.unwrap();
        let machine = Self { first_process, _systemd: systemd, _group: group, _folder: folder };
        wait_until("systemd has booted", || machine.holds("systemctl is-active lab.target"));
        machine
    }

    pub fn command(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--all", "--target", &self.first_process, "sh", "-ec", script]);
        command.env_clear().env("PATH", "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin");
        command
    }

    /// Runs a shell script that must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        succeeds(&mut self.command(script)).trim().to_owned()
    }

    pub fn holds(&self, script: &str) -> bool {
        self.command(script).output().unwrap().status.success()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if let Some(journal) = thread::panicking().then(|| self.command("journalctl").output()) {
            eprintln!(
                "{}",
                String::from_utf8_lossy(&journal.map(|it| it.stdout).unwrap_or_default())
            );
        }
    }
}

/// A control group below this process's own, for systemd to manage.
struct ControlGroup(PathBuf);

impl ControlGroup {
    fn new(host: &Host) -> Self {
        let mounts = succeeds(Command::new("findmnt").args(["-nlo", "TARGET", "-t", "cgroup2"]));
        let root = mounts.lines().next().expect("cgroup2 is mounted");
        let groups = fs::read_to_string(format!("/proc/{}/cgroup", process::id())).unwrap();
        let own = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or_default();
        let path = PathBuf::from(format!("{root}{own}/{}", host.name()));
        fs::create_dir(&path).expect("root may make a control group");
        Self(path)
    }
}

impl Drop for ControlGroup {
    fn drop(&mut self) {
        // A group can go once its processes have.
        holds_within(patience(), || {
            let mut find = Command::new("find");
            let _ = find.arg(&self.0).args(["-depth", "-type", "d", "-delete"]).output();
            !self.0.exists()
        });
    }
}
