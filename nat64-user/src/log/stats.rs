//! What the log tells about itself.

use std::collections::BTreeMap;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use crate::sync::lock;

/// The log's part of `nat64 stats --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    /// Events that found the ring buffer full, since the tables were made.
    pub lost_in_kernel: u64,
    /// Events of the daemon's own that found their queue full.
    pub lost_in_daemon: u64,
    /// By `file` or the collector's address.
    pub sinks: BTreeMap<String, SinkStats>,
}

/// The file or a collector.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SinkStats {
    /// Whether the last attempt to write to it succeeded.
    pub up: bool,
    /// Events that it has been given.
    pub written: u64,
    /// Events that found its queue full, or could not be written.
    pub lost: u64,
    /// Events in its queue.
    pub queued: u64,
}

/// The statistics, as the log's threads and the reports share them.
#[derive(Default)]
pub struct Shared(Mutex<Stats>);

impl Shared {
    /// `None` while nothing is logged.
    pub fn stats(&self) -> Option<Stats> {
        Some(lock(&self.0).clone()).filter(|stats| !stats.sinks.is_empty())
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut Stats)) {
        change(&mut lock(&self.0));
    }

    /// Does nothing for a sink that a reload has removed.
    pub(super) fn update_sink(&self, name: &str, change: impl FnOnce(&mut SinkStats)) {
        lock(&self.0).sinks.get_mut(name).map(change);
    }
}
