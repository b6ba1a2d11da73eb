//! The threads that block: the daemon's tier, the sweeper, and those that keep shortcuts right.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use nat64_common::share::Queue;
use nat64_common::state::{Table, slab};
use tokio::sync::mpsc;

use super::gatekeeper::Gatekeeper;
use super::tracking::Tracking;
use super::watcher::Watcher;
use crate::kernel::privileges::{self, Capabilities};
use crate::kernel::{RouteMtu, Tun, clock, scheduler};
use crate::report::Observer;
use crate::slow::{self, Limits, Translator, Worker};
use crate::state::{Outdated, Sweeper, Tables};
use crate::sync::lock;

/// The least time between sweeps.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// The sweeper rests this many times as long as a pass that found nothing took, so that it uses
/// about 1% of a core; and a tenth of that while it frees places in a nearly full table.
const REST: u32 = 100;
/// Longer than any other thread's, so that one which wakes to receive packets goes before the sweeper.
const SWEEP_SLICE: Duration = Duration::from_millis(20);
/// The shortest slice that Linux gives. A new rule holds only once the watcher has had its turn.
const WATCH_SLICE: Duration = Duration::from_micros(100);
/// The least time between searches for the sessions that a change of routes concerns.
const FORGET_INTERVAL: Duration = Duration::from_millis(400);
/// A search is followed by a rest at least this many times as long.
const FORGET_REST: u32 = 10;
/// Announcements of routes are gathered for this long before their MTUs are read.
const MTU_INTERVAL: Duration = Duration::from_millis(50);
/// The most threads of the daemon's tier.
const MAX_QUEUES: usize = 16;
const NONE: Capabilities = Capabilities::empty();

/// Threads that are stopped and joined when this is dropped.
pub struct Threads {
    tun: Arc<Tun>,
    limits: Arc<Mutex<Limits>>,
    stop: Arc<AtomicBool>,
    handles: Vec<JoinHandle<()>>,
    failures: (mpsc::Sender<anyhow::Error>, mpsc::Receiver<anyhow::Error>),
}

impl Threads {
    /// How many queues the TUN device should have: one for each core that the daemon may use.
    pub fn queues() -> usize {
        thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_QUEUES))
    }

    pub fn start(
        queues: &[Arc<Tun>],
        observer: &Arc<Observer>,
        sweeper: &Arc<Mutex<Sweeper>>,
        limits: Limits,
        (mut watcher, keeper): (Watcher, Arc<Gatekeeper>),
        mut tracking: Tracking,
    ) -> Result<Self> {
        let tun = queues.first().context("the TUN device has no queue")?;
        let translators = Translator::for_queues(limits, queues.len());
        let limits = Arc::new(Mutex::new(limits));
        let mut threads = Self {
            tun: tun.clone(),
            limits: limits.clone(),
            stop: Arc::default(),
            handles: Vec::new(),
            failures: mpsc::channel(1),
        };
        for (number, (tun, translator)) in queues.iter().zip(translators).enumerate() {
            let worker = Worker {
                tun: tun.clone(),
                tables: observer.tables.clone(),
                counters: observer.daemon.clone(),
                limits: limits.clone(),
                tracer: observer.tracer.clone(),
            };
            let queue = Queue { number, count: queues.len() };
            threads.spawn("nat64-slow", NONE, move |stop| {
                let ended = worker.run_queue(queue, translator, stop);
                ended.context("cannot read the TUN device; was it deleted?")
            })?;
        }
        let (mut mtu, tables) =
            (RouteMtu::watch().context("cannot list the routes")?, observer.tables.clone());
        publish(&mtu, &tables);
        threads.spawn("nat64-routes", NONE, move |stop| {
            while !stop.load(Ordering::Relaxed) {
                mtu.wait().context("cannot follow the routes")?;
                publish(&mtu, &tables);
                thread::park_timeout(MTU_INTERVAL);
            }
            Ok(())
        })?;
        let (tables, outdated) = (observer.tables.clone(), Arc::<Mutex<Outdated>>::default());
        let shared = (tables.clone(), outdated.clone());
        threads.spawn("nat64-watch", NONE, move |stop| {
            scheduler::set_slice(WATCH_SLICE);
            while !stop.load(Ordering::Relaxed) {
                let round =
                    watcher.wait().and_then(|()| watcher.react(&keeper, &shared.0, &shared.1));
                round.context("cannot follow the host's changes")?;
            }
            Ok(())
        })?;
        threads.spawn("nat64-forget", NONE, move |stop| {
            forget(stop, &tables, &outdated);
            Ok(())
        })?;
        threads.spawn("nat64-conntrack", Capabilities::NET_ADMIN, move |stop| {
            while !stop.load(Ordering::Relaxed) {
                tracking.round().context("cannot read which sessions wait for a shortcut")?;
            }
            Ok(())
        })?;
        let (tun, observer, sweeper) = (tun.clone(), observer.clone(), sweeper.clone());
        threads.spawn("nat64-sweep", NONE, move |stop| {
            sweep(stop, &tun, &observer, &sweeper).context("cannot sweep the tables")
        })?;
        Ok(threads)
    }

    /// Changes the settings of the daemon's tier.
    pub fn set_limits(&self, limits: Limits) {
        *lock(&self.limits) = limits;
    }

    /// Stops them, and gives the device that they used.
    pub fn stop(self) -> Arc<Tun> {
        self.tun.clone()
    }

    /// Waits for a thread to fail.
    pub async fn failure(&mut self) -> Option<anyhow::Error> {
        self.failures.1.recv().await
    }

    fn spawn(
        &mut self,
        name: &str,
        capabilities: Capabilities,
        work: impl FnOnce(&AtomicBool) -> Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (stop, failures) = (self.stop.clone(), self.failures.0.clone());
        self.handles.push(thread::Builder::new().name(name.into()).spawn(move || {
            if let Err(error) = privileges::run_with(capabilities, || work(&stop)) {
                // One failure is enough to stop the gateway.
                let _ = failures.try_send(error);
            }
        })?);
        Ok(())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        for handle in self.handles.drain(..) {
            handle.thread().unpark();
            let _ = handle.join();
        }
    }
}

fn publish(mtu: &RouteMtu, tables: &Tables) {
    let (routes, lowest) = (&tables.header().routes, mtu.lowest().unwrap_or(0));
    if routes.unlocked_ipv4_mtu.get() != lowest {
        routes.unlocked_ipv4_mtu.set(lowest);
        routes.epoch.add(1);
    }
}

/// Each change is searched for twice. A packet that was in the host during the first search may
/// have brought its session the old route again.
fn forget(stop: &AtomicBool, tables: &Tables, outdated: &Mutex<Outdated>) {
    let mut earlier = Outdated::default();
    while !stop.load(Ordering::Relaxed) {
        let (began, latest) = (clock::thread_time(), std::mem::take(&mut *lock(outdated)));
        earlier.and(&latest).forget(tables);
        earlier = latest;
        let cost = clock::thread_time().saturating_sub(began);
        thread::park_timeout((cost * FORGET_REST).max(FORGET_INTERVAL));
    }
}

fn sweep(
    stop: &AtomicBool,
    tun: &Tun,
    observer: &Observer,
    sweeper: &Mutex<Sweeper>,
) -> io::Result<()> {
    scheduler::set_slice(SWEEP_SLICE);
    let mut idle_cost = Duration::ZERO;
    while !stop.load(Ordering::Relaxed) {
        let began = clock::thread_time();
        let sweep = lock(sweeper).sweep_with(clock::now(), observer.cluster.duties())?;
        observer.cluster.note_ended(&sweep.ended);
        observer.refresh_census();
        let cost = clock::thread_time().saturating_sub(began);
        idle_cost = if sweep.freed == 0 {
            cost
        } else {
            cost.min(idle_cost * 2 + Duration::from_millis(1))
        };

        for (tuple, prefix) in &sweep.idle {
            let prefix = observer.tables.view().policy().prefixes.get(*prefix).pref64;
            // A probe that is not sent is like one that is lost.
            let _ = tun.send(&slow::probe(tuple, &prefix));
        }
        let is_nearly_full = |table| {
            let capacity = observer.tables.header().geometry.capacity(table);
            slab::used(&observer.tables.view(), table) / 9 >= capacity / 10
        };
        let crowded = sweep.freed > 0
            && [Table::Sessions, Table::Subscribers].into_iter().any(is_nearly_full);
        thread::park_timeout(
            (idle_cost * if crowded { REST / 10 } else { REST }).max(SWEEP_INTERVAL),
        );
    }
    Ok(())
}
