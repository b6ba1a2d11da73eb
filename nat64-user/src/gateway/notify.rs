//! Tells systemd how the daemon is, if systemd has started it.

use sd_notify::NotifyState::{self, Ready, Reloading, Status, Stopping, Watchdog};

fn send(states: &[NotifyState<'_>]) {
    // If it does not get there, systemd's own time limits say so.
    let _ = sd_notify::notify(states);
}

/// It has started, or a reload is over.
pub fn ready() {
    send(&[Ready]);
}

pub fn reloading() {
    send(&[Reloading]);
}

pub fn stopping() {
    send(&[Stopping]);
}

/// The main task still runs, and this is its line for `systemctl status`.
pub fn alive(summary: &str) {
    send(&[Watchdog, Status(summary)]);
}
