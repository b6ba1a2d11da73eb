//! Gathers the reports from the tables, the counters and the host.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use aya::maps::MapError;
use nat64_common::counters::{Counters, Tier};
use nat64_common::policy::Block;
use nat64_common::reason::Reason;
use nat64_common::state::{Table, slab};
use nat64_common::wire::{Direction, Protocol};

use super::{ClatStatus, InterfaceStatus, PoolStatus, ProtocolStats, Stats, Status, TrafficStats};
use crate::kernel::{CpuCounters, TraceMaps, clock};
use crate::state::{Census, Tables};
use crate::sync::lock;
use crate::trace::Tracer;
use crate::{announce, cluster, dns64};

/// Up to this many records, a census takes a few milliseconds and is made for each request.
const SMALL_TABLE: u32 = 1 << 19;

/// What the task that follows the host knows.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct HostReport {
    pub interfaces: Vec<InterfaceStatus>,
    pub prefixes: Vec<String>,
    pub pool: Vec<PoolStatus>,
    pub local_pool: Vec<PoolStatus>,
    pub maps: usize,
    pub is_stateless: bool,
    pub problems: Vec<String>,
    pub unreachable: Option<String>,
    pub drained: bool,
    /// Whether it waits for the cluster's sessions before it attracts clients.
    pub joining: bool,
    pub config_file: Option<String>,
    pub config_digest: Option<String>,
    pub listeners: Vec<SocketAddr>,
    pub clat: Option<Vec<ClatStatus>>,
    /// What the TUN device has dropped for want of a reader.
    pub queue_drops: u64,
}

/// The source of every report.
pub struct Observer {
    /// The tables.
    pub tables: Arc<Tables>,
    /// The counters of the daemon's tier.
    pub daemon: Arc<Mutex<Counters>>,
    /// The DNS64 server's side of the reports.
    pub dns64: Arc<dns64::Shared>,
    /// The counters of the log of bindings.
    pub log: Arc<crate::log::Shared>,
    /// The router advertiser's and the PCP server's.
    pub announce: Arc<announce::Shared>,
    /// What follows packets through the tiers.
    pub tracer: Arc<Tracer>,
    pub(crate) cluster: Arc<cluster::Shared>,
    kernel: CpuCounters,
    host: Mutex<HostReport>,
    census: Mutex<Census>,
    started: Instant,
}

impl Observer {
    /// An observer of a gateway that is just starting.
    pub fn new(tables: Arc<Tables>, kernel: CpuCounters, trace: TraceMaps) -> Self {
        Self {
            tracer: Arc::new(Tracer::new(tables.clone(), trace)),
            dns64: Arc::new(dns64::Shared::new(tables.clone())),
            log: Arc::default(),
            announce: Arc::default(),
            cluster: Arc::default(),
            tables,
            daemon: Arc::new(Mutex::new(zerocopy::FromZeros::new_zeroed())),
            kernel,
            host: Mutex::new(HostReport {
                problems: vec!["it is still starting".into()],
                ..HostReport::default()
            }),
            census: Mutex::default(),
            started: Instant::now(),
        }
    }

    /// The report on the host, to read or to change.
    pub fn host(&self) -> MutexGuard<'_, HostReport> {
        lock(&self.host)
    }

    /// Keeps a census at hand if the tables are too large to count on request.
    pub fn refresh_census(&self) {
        if !self.is_small() {
            let census = Census::take(&self.tables, clock::now());
            *lock(&self.census) = census;
        }
    }

    fn is_small(&self) -> bool {
        slab::high_water(&self.tables.view(), Table::Sessions) <= SMALL_TABLE
    }

    /// The gateway's state now.
    pub fn status(&self) -> Status {
        let HostReport {
            interfaces,
            prefixes,
            pool,
            local_pool,
            maps,
            is_stateless,
            problems,
            unreachable,
            drained,
            config_file,
            config_digest,
            listeners,
            clat,
            ..
        } = self.host().clone();
        let view = self.tables.view();
        let geometry = &self.tables.header().geometry;
        let [max_sessions, max_subscribers] =
            [Table::Sessions, Table::Subscribers].map(|table| geometry.capacity(table));
        Status {
            ready: problems.is_empty(),
            problems,
            unreachable,
            drained,
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            config_file,
            config_digest,
            listeners: Some(listeners),
            uptime_seconds: self.started.elapsed().as_secs(),
            interfaces,
            prefixes,
            pool,
            local_pool,
            maps,
            stateless_only: is_stateless,
            sessions: slab::used(&view, Table::Sessions).min(max_sessions),
            max_sessions,
            bindings: slab::used(&view, Table::Bindings),
            subscribers: slab::used(&view, Table::Subscribers).min(max_subscribers),
            max_subscribers: geometry.limits_subscribers().then_some(max_subscribers),
            table_bytes: self.tables.bytes(),
            dns64: self.dns64.status(),
            ra: self.announce.get().ra.iter().map(|(name, ra)| (name.clone(), ra.state)).collect(),
            clat,
            cluster: self.cluster.status(),
        }
    }

    /// The counters now, and a census that is recent.
    pub fn stats(&self) -> Result<Stats, MapError> {
        let mut counters = self.kernel.total()?;
        counters.merge(&lock(&self.daemon));
        counters.dropped(Reason::DaemonQueue, self.host().queue_drops);
        let census = if self.is_small() {
            Census::take(&self.tables, clock::now())
        } else {
            lock(&self.census).clone()
        };
        let ports = |block: &Block| u64::from(block.count()) * u64::from(block.port_count());
        let pool_ports = self
            .tables
            .view()
            .policy()
            .pool
            .blocks()
            .iter()
            .filter(|it| !it.is_local())
            .map(ports)
            .sum();

        // What goes out of a CLAT is IPv4 at first, like what comes in to a gateway.
        let is_clat = self.host().clat.is_some();
        let traffic = |tier: Tier, direction: Direction| {
            let traffic =
                counters.traffic(tier, if is_clat { direction.reverse() } else { direction });
            TrafficStats {
                direction: direction.name().into(),
                tier: tier.name().into(),
                packets: traffic.packets,
                bytes: traffic.bytes,
            }
        };
        let protocol = |protocol: Protocol| ProtocolStats {
            protocol: protocol.name().into(),
            sessions: census
                .sessions(protocol)
                .map(|(state, count)| (state.into(), count))
                .collect(),
            bindings: census.bindings(protocol),
            pool_ports,
            pool_ports_used: census.ports(protocol),
            fullest_address: census.fullest(protocol),
        };
        Ok(Stats {
            traffic: Tier::ALL
                .into_iter()
                .flat_map(|tier| Direction::ALL.map(|direction| traffic(tier, direction)))
                .collect(),
            drops: Reason::ALL
                .iter()
                .map(|&reason| (reason.name().into(), counters.drops(reason)))
                .collect(),
            protocols: if is_clat { Vec::new() } else { Protocol::ALL.map(protocol).into() },
            port_blocks: census.port_blocks(),
            dns64: self.dns64.stats(&counters.repeats),
            log: self.log.stats(),
            announce: self.announce.get().clone(),
        })
    }
}
