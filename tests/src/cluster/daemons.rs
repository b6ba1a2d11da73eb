//! Debian's daemons, with the files in `packaging/cluster`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use super::{pool, prefix, sync_address};
use crate::time::{holds_within, patience, scaled};
use crate::{Host, Process, Signal, wait_until};

/// A daemon with a folder of its own. When dropped, it is asked to stop, so that its children do too.
pub struct Daemon {
    process: Process,
    folder: TempDir,
}

/// The token and the certificate of a cluster, made as `docs/cluster.md` says.
pub struct Credentials(TempDir);

fn shipped(name: &str) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../packaging/cluster").join(name);
    fs::read_to_string(path).expect("the file is shipped")
}

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::with_prefix("nat64-lab-").expect("a temporary folder");
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::write(&path, text).expect("the temporary folder is writable");
        fs::set_permissions(path, Permissions::from_mode(0o644)).expect("the file is ours");
    }
    folder
}

impl Credentials {
    /// For so many gateways.
    #[track_caller]
    pub fn new(host: &Host, gateways: usize) -> Self {
        let token = host.run("openssl rand -hex 24");
        let setting = format!("TOKEN: \"{}\"\n", token.trim());
        let folder = folder_with(&[("nats.token", &token), ("token.conf", &setting)]);
        let names: String = (1..=gateways).map(|n| format!(",IP:{}", sync_address(n))).collect();
        host.run(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
             -subj /CN=nat64 -addext basicConstraints=critical,CA:FALSE \
             -addext subjectAltName=IP:::1{names} -keyout {0}/nats.key -out {0}/nats.crt",
            folder.path().display()
        ));
        Self(folder)
    }

    /// Where `nats.token` or `nats.crt` is.
    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

impl Daemon {
    /// BIRD with a shipped `file`, beside the site file of gateway `n`.
    pub fn bird(host: &Host, file: &str, n: usize) -> Self {
        let site = shipped("bird-site.conf")
            .replace("100.11;", &format!("100.1{n};"))
            .replace(&prefix(1), &prefix(n))
            .replace(&pool(1), &pool(n));
        let folder = folder_with(&[("bird-site.conf", &site), ("bird.conf", &shipped(file))]);
        Self::start(host, "bird -f -c FOLDER/bird.conf -s FOLDER/bird.ctl", folder)
    }

    /// keepalived with the shipped file.
    pub fn keepalived(host: &Host) -> Self {
        let line = "keepalived --dont-fork --log-console --no-syslog --vrrp \
                    -f FOLDER/keepalived.conf -p FOLDER/pid -r FOLDER/vrrp.pid";
        // Under emulation curl alone takes longer to start than the health check may last.
        let timeout = format!("timeout {}", scaled(Duration::from_secs(2)).as_secs());
        let text = shipped("keepalived.conf").replace("timeout 2", &timeout);
        Self::start(host, line, folder_with(&[("keepalived.conf", &text)]))
    }

    /// nats-server with the shipped file, meshed with so many `gateways`.
    #[track_caller]
    pub fn nats(host: &Host, credentials: &Credentials, gateways: usize) -> Self {
        let route = |n: usize| format!("\"nats://[{}]:6222\"\n", sync_address(n));
        let text = shipped("nats-server.conf")
            .replace(&route(2), &(2..=gateways).map(route).collect::<String>())
            .replace("/etc/nats/", &format!("{}/", credentials.0.path().display()));
        let folder = folder_with(&[("nats-server.conf", &text)]);
        std::os::unix::fs::symlink(&credentials.0, folder.path().join("nats"))
            .expect("the temporary folder is writable");
        let daemon = Self::start(host, "nats-server -c FOLDER/nats-server.conf", folder);
        wait_until("nats-server is ready", || daemon.log().contains("Server is ready"));
        daemon
    }

    fn start(host: &Host, line: &str, folder: TempDir) -> Self {
        let line = line.replace("FOLDER", &folder.path().to_string_lossy());
        Self { process: host.spawn(&line), folder }
    }

    /// How many of BIRD's BFD sessions have left their slow start, in which they take longer to time out.
    pub(super) fn fast_bfd_sessions(&self, host: &Host) -> usize {
        let line = format!("birdc -s {}/bird.ctl show bfd sessions", self.folder.path().display());
        let sessions = host.try_run(&line).unwrap_or_default();
        sessions.lines().filter(|line| line.contains(" Up ") && line.ends_with("1.500")).count()
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        self.process.output()
    }

    /// Sends it a signal.
    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(signal);
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
        holds_within(patience(), || self.process.exit_status().is_some());
        if thread::panicking() {
            eprintln!("---- a daemon's log ----\n{}", self.log());
        }
    }
}
