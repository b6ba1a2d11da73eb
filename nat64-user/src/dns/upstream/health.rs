//! How a server has been doing.

use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::dns::Server;
use crate::sync::lock;

/// For how long a server that failed is asked only after the others.
const AVOIDANCE: Duration = Duration::from_secs(30);
/// The upper bounds of [`UpstreamStats::answered_within`], in seconds.
pub const LATENCY_BOUNDS: [f64; 10] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5];

/// The record of one server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UpstreamStats {
    /// The server, as it is configured.
    pub upstream: String,
    /// Whether its last question was answered, or it has had none.
    pub up: bool,
    /// Responses, with whatever RCODE.
    pub answers: u64,
    /// Questions that it did not answer, or not before a later server.
    pub failures: u64,
    /// The time that all responses took.
    pub seconds: f64,
    /// How many came within each of [`LATENCY_BOUNDS`].
    pub answered_within: [u64; LATENCY_BOUNDS.len()],
}

#[derive(Default)]
pub struct Health(Mutex<(UpstreamStats, Option<Instant>)>);

impl Health {
    pub fn answered(&self, latency: Duration) {
        let (stats, failed_at) = &mut *lock(&self.0);
        let seconds = latency.as_secs_f64();
        *failed_at = None;
        stats.answers += 1;
        stats.seconds += seconds;
        for (count, bound) in stats.answered_within.iter_mut().zip(LATENCY_BOUNDS) {
            *count += u64::from(seconds <= bound);
        }
    }

    pub fn failed(&self, now: Instant) {
        let (stats, failed_at) = &mut *lock(&self.0);
        *failed_at = Some(now);
        stats.failures += 1;
    }

    /// When the server failed, if that still counts against it.
    pub fn avoided_since(&self, now: Instant) -> Option<Instant> {
        lock(&self.0).1.filter(|&failed_at| now < failed_at + AVOIDANCE)
    }

    pub fn stats(&self, server: &Server) -> UpstreamStats {
        let (stats, failed_at) = &*lock(&self.0);
        UpstreamStats { upstream: server.to_string(), up: failed_at.is_none(), ..stats.clone() }
    }
}
