//! `nat64 top` and colour, in a real terminal.

use std::process::Command;

use nat64_lab::*;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// A tmux of its own at 80×24, whose shell finds the gateway as `$NAT64`.
struct Terminal {
    folder: TempDir,
}

impl Terminal {
    fn open(gateway: &Gateway, script: &str) -> Self {
        let terminal = Self { folder: TempDir::with_prefix("nat64-lab-").unwrap() };
        let mut start = terminal.tmux("new-session -d -x 80 -y 24");
        start.arg(format!("{script}; echo ended with $?; sleep 60")).env_remove("NO_COLOR");
        succeeds(start.env("NAT64", Gateway::binary()).env("NAT64_STATE_DIR", gateway.state_dir()));
        terminal
    }

    fn tmux(&self, arguments: &str) -> Command {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(self.folder.path().join("socket"));
        tmux.args(arguments.split(' '));
        tmux
    }

    /// The screen, with its escape sequences, once its text has all of `phrases`.
    #[track_caller]
    fn shows(&self, phrases: &[&str]) -> String {
        let text = || succeeds(&mut self.tmux("capture-pane -p"));
        time::holds_within(time::patience(), || phrases.iter().all(|it| text().contains(it)));
        assert_mentions(&text(), phrases);
        succeeds(&mut self.tmux("capture-pane -p -e"))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux("kill-server").output();
    }
}

/// Whether a foreground colour is chosen, other than the default (39).
fn is_coloured(screen: &str) -> bool {
    screen.split("\x1b[3").skip(1).any(|rest| !rest.starts_with('9'))
}

#[test]
fn top_fits_80_by_24_waits_through_a_restart_and_leaves_the_terminal_as_it_was() {
    let lab = Lab::new(Offloads::XdpReady);
    let (_services, mut gateway) = (lab.serve(), start(&lab, ""));
    let sockets = [(); 3].map(|()| lab.client.udp_to(ECHO));
    sockets.iter().for_each(|socket| udp_round_trip(socket, 10));
    lab.server.udp_to((pool_address(1), 9)).send(b"?").unwrap();

    let terminal = Terminal::open(&gateway, "echo before; $NAT64 top --interval 100ms");
    let client = CLIENT.to_string();
    let screen = terminal.shows(&[
        "translating",
        "xdp",
        "daemon",
        "no_binding",
        "udp                3",
        &client,
    ]);
    assert!(is_coloured(&screen) && screen.lines().last().unwrap().contains('┘'), "{screen}");
    gateway.stop();
    terminal.shows(&["no gateway is running"]);
    gateway.restart();
    terminal.shows(&["translating", &client]);
    succeeds(&mut terminal.tmux("resize-window -x 9 -y 2"));
    succeeds(&mut terminal.tmux("resize-window -x 80 -y 24"));
    succeeds(&mut terminal.tmux("send-keys q"));
    assert!(!terminal.shows(&["before\nended with 0"]).contains("xdp"));
}

#[test]
fn top_draws_and_takes_keys_however_short_its_interval() {
    let lab = Lab::new(Offloads::Stock);
    let gateway = start(&lab, "");
    let terminal = Terminal::open(&gateway, "$NAT64 top --interval 1ns");
    terminal.shows(&["Busiest"]);
    succeeds(&mut terminal.tmux("send-keys q"));
    terminal.shows(&["ended with 0"]);
}

#[test]
fn top_ends_with_its_terminal() {
    let lab = Lab::new(Offloads::Stock);
    let gateway = start(&lab, "");
    let terminal = Terminal::open(&gateway, "exec $NAT64 top");
    terminal.shows(&["Busiest"]);
    let id = succeeds(&mut terminal.tmux("display-message -p #{pane_pid}"));
    drop(terminal);
    // Whoever adopts it may be slow to collect it, but it has no program from its end on.
    wait_until("it ends", || std::fs::read_link(format!("/proc/{}/exe", id.trim())).is_err());
}

#[test]
fn top_streams_json_and_otherwise_needs_a_terminal() {
    let lab = Lab::new(Offloads::XdpReady);
    let (_services, gateway) = (lab.serve(), start(&lab, ""));
    let busy = [(); 2].map(|()| lab.client.udp((OTHER_CLIENT, 0)));
    busy.iter().for_each(|socket| socket.connect(ECHO).unwrap());
    let mut top = Process::spawn(gateway.command("top --json --interval 100ms -c 3"));
    let socket = lab.client.udp_to(ECHO);
    while top.exit_status().is_none() {
        busy.iter().chain([&socket]).for_each(|socket| udp_round_trip(socket, 72));
    }
    let lines: Vec<Value> =
        top.output().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let [_, _, last] = lines.as_slice() else { panic!("{lines:?}") };
    let rates = last["traffic"].as_array().unwrap().iter();
    let outbound =
        rates.into_iter().find(|it| it["tier"] == "xdp" && it["direction"] == "outbound").unwrap();
    assert!(outbound["packets_per_second"].as_f64().unwrap() > 0.0, "{last}");
    let clients = last["clients"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{} {}", it["client"], it["sessions"]));
    assert_eq!(
        clients.collect::<Vec<_>>(),
        [format!("\"{OTHER_CLIENT}/128\" 2"), format!("\"{CLIENT}/128\" 1")]
    );
    assert_mentions(&fails(&mut gateway.command("top")), &["terminal", "--json"]);
}

#[test]
fn colour_respects_no_color() {
    let lab = Lab::new(Offloads::Stock);
    let gateway = start(&lab, "");
    let doctor = format!("ip netns exec {} $NAT64 doctor", lab.gateway.name());
    for (command, phrase) in [("$NAT64 top", "Busiest"), (&doctor, "ended with 0")] {
        for (variable, coloured) in [("", true), ("NO_COLOR=1", false)] {
            let screen =
                Terminal::open(&gateway, &format!("{variable} {command}")).shows(&[phrase]);
            assert_eq!(is_coloured(&screen), coloured, "{variable} {command}\n{screen}");
        }
    }
    assert!(!gateway.cli("doctor").contains('\x1b'));
}
