//! The `nat64` binary, run as an operator would.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{env, fs, thread};

use serde_json::Value;
use tempfile::TempDir;

use crate::host::output_of;
use crate::time::{holds_within, patience};
use crate::{Host, Process, Signal, cpu, metrics};

/// A gateway daemon in a host, stopped when this is dropped.
pub struct Gateway {
    daemon: Process,
    launcher: Launcher,
}

/// What a daemon and its commands share, and what outlasts a restart.
struct Launcher {
    host: Host,
    folder: TempDir,
    /// The daemon's command and flags, or none to run a gateway by the configuration file.
    arguments: Option<String>,
    /// The only CPU that the daemon may use.
    cpu: Option<usize>,
    environment: Vec<(&'static str, PathBuf)>,
}

impl Gateway {
    /// `$NAT64_BIN`, or else the workspace's debug build.
    pub fn binary() -> PathBuf {
        let built = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/debug/nat64");
        env::var_os("NAT64_BIN").map_or_else(built, PathBuf::from)
    }

    /// Runs `nat64 run -c FILE` with `config` in the file, and waits until it translates.
    #[track_caller]
    pub fn start(host: &Host, config: &str) -> Self {
        let mut gateway = Self::launch(host, config);
        gateway.wait_until_ready();
        gateway
    }

    /// [`Self::start`] on one CPU. The daemon then has one queue, and so keeps the order of packets from
    /// different sources too.
    #[track_caller]
    pub fn start_on_one_cpu(host: &Host, config: &str) -> Self {
        let launcher = Launcher { cpu: cpu::allowed().pop(), ..Launcher::new(host, None) };
        let mut gateway = launcher.launch(config, &Self::binary());
        gateway.wait_until_ready();
        gateway
    }

    /// [`Self::start`] with the last release's daemon. [`Self::restart`] upgrades it.
    #[track_caller]
    pub fn start_released(host: &Host, config: &str) -> Self {
        let released = env::var_os("NAT64_RELEASED_BIN");
        let released = released.expect("NAT64_RELEASED_BIN is set, as `cargo xtask test` does");
        let mut gateway = Launcher::new(host, None).launch(config, released.as_ref());
        gateway.wait_until_ready();
        gateway
    }

    /// Runs `nat64 run` with `flags`, and waits until it translates.
    #[track_caller]
    pub fn with_flags(host: &Host, flags: &str) -> Self {
        let mut gateway = Self::launch_with(host, &format!("run {flags}"));
        gateway.wait_until_ready();
        gateway
    }

    /// Runs `nat64 clat` with `flags`, and waits until it answers. It may be off or on by then.
    #[track_caller]
    pub fn clat(host: &Host, flags: &str) -> Self {
        let mut clat = Self::launch_with(host, &format!("clat {flags}"));
        clat.wait_until("stats");
        clat
    }

    #[track_caller]
    fn launch_with(host: &Host, arguments: &str) -> Self {
        let launcher = Launcher::new(host, Some(arguments));
        Self { daemon: launcher.daemon(&Self::binary()), launcher }
    }

    /// [`Self::start`] without the waiting, for a daemon that is expected to refuse.
    #[track_caller]
    pub fn launch(host: &Host, config: &str) -> Self {
        Launcher::new(host, None).launch(config, &Self::binary())
    }

    /// After the daemon has ended, starts another with the same file and state folder.
    #[track_caller]
    pub fn restart(&mut self) {
        assert!(self.daemon.exit_status().is_some(), "stop or kill the daemon before a restart");
        self.daemon = self.launcher.daemon(&Self::binary());
        self.wait_until_ready();
    }

    /// Sets a variable for later commands, and for the daemon from its next start.
    pub fn set_env(&mut self, name: &'static str, value: impl Into<PathBuf>) {
        self.launcher.environment.push((name, value.into()));
    }

    /// The configuration file, which a test may rewrite.
    pub fn config_file(&self) -> PathBuf {
        self.launcher.config_file()
    }

    /// Puts `config` in the configuration file.
    pub fn configure(&self, config: &str) {
        fs::write(self.config_file(), config).expect("the temporary folder is writable");
    }

    /// Reloads with `config` in the file, and returns what `nat64 reload` printed.
    #[track_caller]
    pub fn reload(&self, config: &str) -> String {
        self.configure(config);
        self.cli("reload")
    }

    /// The folder of the control socket and the saved state.
    pub fn state_dir(&self) -> PathBuf {
        self.launcher.state_dir()
    }

    /// `nat64 ARGUMENTS`, in the gateway's host and with its state folder.
    pub fn command(&self, arguments: &str) -> Command {
        self.launcher.command(&Self::binary(), arguments)
    }

    /// Runs `nat64 ARGUMENTS`: its standard output, or else its status and all that it printed.
    pub fn try_cli(&self, arguments: &str) -> Result<String, String> {
        output_of(&mut self.command(arguments))
    }

    /// Runs `nat64 ARGUMENTS`, which must succeed, and returns its standard output.
    #[track_caller]
    pub fn cli(&self, arguments: &str) -> String {
        match self.try_cli(arguments) {
            Ok(output) => output,
            Err(error) => panic!("`nat64 {arguments}`: {error}"),
        }
    }

    /// What `nat64 ARGUMENTS --json` prints.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        let text = self.cli(&format!("{arguments} --json"));
        match serde_json::from_str(&text) {
            Ok(value) => value,
            Err(error) => panic!("`nat64 {arguments} --json`: {error}\n{text}"),
        }
    }

    /// The packets that `"xdp"`, `"tc"` or `"daemon"` has translated, in both directions.
    #[track_caller]
    pub fn packets(&self, tier: &str) -> u64 {
        assert!(["xdp", "tc", "daemon"].contains(&tier), "there is no tier {tier}");
        let stats = self.json("stats");
        let rows = stats["traffic"].as_array().expect("the statistics list the traffic");
        let rows = rows.iter().filter(|row| row["tier"] == tier);
        rows.map(|row| row["packets"].as_u64().expect("a row counts packets")).sum()
    }

    /// The packets dropped for `reason`; 0 if the statistics do not list it.
    #[track_caller]
    pub fn drops(&self, reason: &str) -> u64 {
        let stats = self.json("stats");
        let drops = stats["drops"].as_object().expect("the statistics list the drops");
        drops.get(reason).map_or(0, |count| count.as_u64().expect("a count is a number"))
    }

    /// The entry for `name` among the interfaces of `nat64 status --json`.
    #[track_caller]
    pub fn interface(&self, name: &str) -> Value {
        let status = self.json("status");
        let mut interfaces = status["interfaces"].as_array().into_iter().flatten();
        match interfaces.find(|interface| interface["name"] == name) {
            Some(interface) => interface.clone(),
            None => panic!("the status has no interface {name}: {status}"),
        }
    }

    /// The sum of the samples of the metric `name` that have all of `labels`.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        metrics::sum(&self.metrics(), name, labels)
    }

    /// The page at `[::1]:9464/metrics` in the gateway's host.
    #[track_caller]
    pub fn metrics(&self) -> String {
        self.launcher.host.enter(metrics::fetch).expect("the gateway serves metrics")
    }

    /// The daemon's process ID.
    pub fn pid(&self) -> u32 {
        self.daemon.pid()
    }

    /// All that the daemon has printed since it was last started.
    pub fn log(&self) -> String {
        self.daemon.output()
    }

    /// Sends `signal` to the daemon.
    pub fn signal(&mut self, signal: Signal) {
        self.daemon.signal(signal);
    }

    /// Waits for the daemon to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.daemon.wait()
    }

    /// Stops the daemon with SIGTERM.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Ends the daemon as a crash would.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// Waits until a daemon that was launched translates.
    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        self.wait_until("status");
    }

    /// Waits until `nat64 COMMAND` succeeds.
    #[track_caller]
    fn wait_until(&mut self, command: &str) {
        let mut status = Ok(String::new());
        holds_within(patience(), || {
            status = self.try_cli(command);
            status.is_ok() || self.daemon.exit_status().is_some()
        });
        if let Some(exit) = self.daemon.exit_status() {
            panic!("the gateway ended while starting ({exit}):\n{}", self.log());
        }
        if let Err(error) = status {
            panic!("the gateway did not become ready; `nat64 {command}`: {error}");
        }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("---- the log of the gateway in {} ----", self.launcher.host.name());
            eprintln!("{}", self.log());
        }
        for signal in [Signal::TERM, Signal::KILL] {
            self.signal(signal);
            holds_within(patience(), || self.daemon.exit_status().is_some());
        }
        // A killed daemon leaves its programs, and a virtio card would take them to the next test.
        let _ = self.try_cli("cleanup");
    }
}

impl Launcher {
    #[track_caller]
    fn new(host: &Host, arguments: Option<&str>) -> Self {
        let binary = Gateway::binary();
        assert!(binary.exists(), "{} is missing; run `cargo xtask build`", binary.display());
        let folder = TempDir::with_prefix("nat64-lab-").expect("a temporary folder");
        let arguments = arguments.map(str::to_owned);
        Self { host: host.clone(), folder, arguments, cpu: None, environment: Vec::new() }
    }

    #[track_caller]
    fn launch(self, config: &str, binary: &Path) -> Gateway {
        fs::write(self.config_file(), config).expect("the temporary folder is writable");
        Gateway { daemon: self.daemon(binary), launcher: self }
    }

    fn config_file(&self) -> PathBuf {
        self.folder.path().join("nat64.toml")
    }

    fn state_dir(&self) -> PathBuf {
        self.folder.path().join("state")
    }

    fn command(&self, binary: &Path, arguments: &str) -> Command {
        let mut command = self.host.command(binary);
        command.args(arguments.split_whitespace()).env("NAT64_STATE_DIR", self.state_dir());
        command.envs(self.environment.iter().cloned());
        command
    }

    #[track_caller]
    fn daemon(&self, binary: &Path) -> Process {
        let mut command = self.command(binary, self.arguments.as_deref().unwrap_or("run -c"));
        command.args(self.arguments.is_none().then(|| self.config_file()));
        // Out of reach of the terminal's Ctrl-C: the owner decides when the daemon stops.
        command.process_group(0);
        if let Some(cpu) = self.cpu {
            // SAFETY: the closure makes one system call, and neither allocates nor locks.
            unsafe { command.pre_exec(move || cpu::keep_to(cpu)) };
        }
        Process::spawn(command)
    }
}
