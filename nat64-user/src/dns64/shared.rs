//! What the listeners, the service and the reports have in common.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use tokio::runtime::Handle;

use super::counters::{Counters, Lookup};
use super::engine::Engine;
use super::quota::Quota;
use super::{Stats, Status};
use crate::state::Tables;
use crate::sync::lock;

/// The part of the server that lasts as long as the daemon.
pub struct Shared {
    /// For the translator's policy.
    pub(super) tables: Arc<Tables>,
    pub(super) counters: Counters,
    pub(super) queries: Quota,
    pub(super) connections: Quota,
    engine: RwLock<Option<Arc<Engine>>>,
    resolving: Mutex<Option<Handle>>,
}

const CLOCK_BEHIND: &str =
    "the clock is behind the root's signatures, so no answer counts as secure";

impl Shared {
    /// A server that is off, beside the translator that has `tables`.
    pub fn new(tables: Arc<Tables>) -> Self {
        tables.header().dns64.set(0);
        let (counters, queries, connections, engine, resolving) = Default::default();
        Self { tables, counters, queries, connections, engine, resolving }
    }

    /// The settings in force, unless the server is off.
    pub fn status(&self) -> Option<Status> {
        let engine = self.engine()?;
        let settings = &engine.settings;
        let faults = engine.upstream_stats().into_iter().filter_map(|it| {
            Some(format!("{} strips or breaks DNSSEC: {}", it.upstream, it.dnssec_fault?))
        });
        let clock = engine.resolver.is_clock_behind().then(|| CLOCK_BEHIND.to_owned());
        Some(Status {
            problems: faults.chain(clock).collect(),
            listen: settings.config.listen.clone(),
            upstream: settings.servers.iter().map(ToString::to_string).collect(),
            dnssec: settings.config.dnssec,
        })
    }

    /// The counters now, with the answers that XDP has `repeated`, unless the server is off.
    pub fn stats(&self, repeated: &[u64]) -> Option<Stats> {
        let xdp_answers = repeated.iter().sum();
        let (engine, counters) = (self.engine()?, &self.counters);
        let (cache_entries, cache_bytes) = engine.cache.usage();
        Some(Stats {
            queries: counters
                .outcomes
                .by_name(|it| repeated.get(it as usize).copied().unwrap_or(0)),
            drops: counters.drops.by_name(|_| 0),
            lookups: counters.lookups.by_name(|it| if it == Lookup::Hit { xdp_answers } else { 0 }),
            xdp_answers,
            cache_entries,
            cache_bytes,
            cache_evictions: counters.evictions.load(Ordering::Relaxed),
            prefetches: counters.prefetches.load(Ordering::Relaxed),
            exclusions: counters.exclusions.load(Ordering::Relaxed),
            in_flight: self.queries.taken(),
            connections: self.connections.taken(),
            upstreams: engine.upstream_stats(),
        })
    }

    pub(super) fn engine(&self) -> Option<Arc<Engine>> {
        self.engine.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Where all that asks upstream must run. Only while the server stops is that the caller's own.
    pub(super) fn resolving(&self) -> Handle {
        lock(&self.resolving).clone().unwrap_or_else(Handle::current)
    }

    pub(super) fn set_resolving(&self, threads: Option<Handle>) {
        *lock(&self.resolving) = threads;
    }

    pub(super) fn set_engine(&self, engine: Option<Arc<Engine>>) {
        self.tables.header().dns64.set(engine.as_ref().map_or(0, |engine| engine.number));
        // Freeing a cache takes a while, so the old one goes after the lock.
        let old = std::mem::replace(
            &mut *self.engine.write().unwrap_or_else(PoisonError::into_inner),
            engine,
        );
        drop(old);
    }
}
