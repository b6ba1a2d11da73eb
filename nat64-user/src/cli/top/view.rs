//! What `nat64 top` shows, from two readings of the counters. It is also a line of its JSON.

use std::time::{Instant, SystemTime};

use serde::Serialize;

use crate::control::{Client, ClientError, Request, StateDir};
use crate::report::{ProtocolStats, Stats, Status, TrafficStats};
use crate::state::ClientRow;

/// The gateway at one moment.
pub struct Sample {
    at: Instant,
    status: Status,
    stats: Stats,
    clients: Vec<ClientRow>,
}

impl Sample {
    pub fn take(folder: &StateDir) -> Result<Self, ClientError> {
        let (stats, at) = (Client::one(folder, &Request::Stats)?, Instant::now());
        let status = Client::one(folder, &Request::Status)?;
        Ok(Self { at, status, stats, clients: Client::one(folder, &Request::Clients)? })
    }
}

#[derive(Serialize)]
pub struct View {
    time: String,
    pub status: Status,
    pub traffic: Vec<Rate>,
    /// The reasons that have ever counted, the most frequent just now first.
    pub drops: Vec<Drops>,
    pub protocols: Vec<ProtocolStats>,
    pub clients: Vec<ClientRow>,
}

#[derive(Serialize)]
pub struct Rate {
    pub tier: String,
    pub direction: String,
    pub packets_per_second: f64,
    pub bits_per_second: f64,
}

#[derive(Serialize)]
pub struct Drops {
    pub reason: String,
    pub packets_per_second: f64,
    pub packets: u64,
}

impl View {
    pub fn between(earlier: &Sample, later: &Sample) -> Self {
        let seconds = (later.at - earlier.at).as_secs_f64().max(f64::EPSILON);
        // After a restart a counter may be lower than it was.
        let rate = |before: u64, now: u64| now.saturating_sub(before) as f64 / seconds;
        let traffic = |(before, now): (&TrafficStats, &TrafficStats)| Rate {
            tier: now.tier.clone(),
            direction: now.direction.clone(),
            packets_per_second: rate(before.packets, now.packets),
            bits_per_second: 8.0 * rate(before.bytes, now.bytes),
        };
        let dropped = |(reason, &packets): (&String, &u64)| Drops {
            reason: reason.clone(),
            packets_per_second: rate(*earlier.stats.drops.get(reason).unwrap_or(&0), packets),
            packets,
        };
        let mut drops: Vec<_> = later.stats.drops.iter().map(dropped).collect();
        drops.retain(|row| row.packets > 0);
        drops.sort_by(|a, b| {
            b.packets_per_second.total_cmp(&a.packets_per_second).then(b.packets.cmp(&a.packets))
        });
        Self {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            status: later.status.clone(),
            traffic: earlier.stats.traffic.iter().zip(&later.stats.traffic).map(traffic).collect(),
            drops,
            protocols: later.stats.protocols.clone(),
            clients: later.clients.clone(),
        }
    }
}
