//! The daemon from start to stop.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};
use tracing::{info, warn};

use super::confine::confine;
use super::gatekeeper::Due;
use super::host::Host;
use super::inherit::{self, Loaded, Origin};
use super::interfaces::Interfaces;
use super::listener::Listener;
use super::services::Services;
use super::threads::Threads;
use super::tracking::Tracking;
use super::watcher::Watcher;
use super::{changes, cleanup, notify, preflight};
use crate::config::{Config, Log, OnStop, Source};
use crate::control::{self, Order, StateDir};
use crate::kernel::attach::Own;
use crate::kernel::{Netlink, Tun, memory};
use crate::log;
use crate::report::Observer;
use crate::slow::Limits;
use crate::state::Sweeper;
use crate::text::printable;

/// How often changes of the host are acted on. It bounds the work on a router with a busy table.
const STEP: Duration = Duration::from_millis(250);
/// Every this many steps, what the kernel does not announce is checked.
const STEPS_PER_POLL: u32 = 2;
/// Every this many steps, the chores are done.
const STEPS_PER_CHORES: u32 = 8;
/// A survey between the steps follows the last by at least this many times as long as that took.
const REST: u32 = 4;
/// The same for polls, which take long where there are hundreds of interfaces.
const POLL_REST: u32 = 10;

struct Daemon<'f> {
    /// `None` if the configuration came from flags.
    source: Option<Source>,
    folder: &'f StateDir,
    netlink: Netlink,
    observer: Arc<Observer>,
    host: Host,
    services: Services,
    threads: Threads,
    /// The numbers of the kernel programs.
    programs: Vec<u32>,
    /// Before this, no survey is taken between the steps.
    rest_until: Instant,
    next_poll: Instant,
    last_trouble: Option<String>,
}

/// Runs a gateway until SIGTERM, SIGINT or SIGUSR2. If it cannot start, the host is left as it was.
pub async fn run(config: Config, source: Option<Source>, folder: &StateDir) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut hangup, mut restart) =
        (signal(SignalKind::hangup())?, signal(SignalKind::user_defined2())?);
    let mut reopen = signal(SignalKind::user_defined1())?;
    preflight::privileges()?;
    let claim = folder.claim()?;
    let control =
        claim.listen().with_context(|| format!("cannot make the control socket in {folder}"))?;
    let mut daemon = Daemon::start(Arc::new(config), source, folder).await?;
    let (sender, mut orders) = mpsc::channel(1);
    tokio::spawn(control::serve(UnixListener::from_std(control)?, daemon.observer.clone(), sender));
    info!("translating {}", daemon.observer.status().prefixes.join(", "));
    notify::ready();
    memory::release_after_start();

    let (mut steps, mut step) = (interval(STEP), 0_u32);
    steps.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let keeper = daemon.host.keeper.clone();
    let on_stop = loop {
        let configured = daemon.host.config().gateway.on_stop;
        tokio::select! {
            _ = terminate.recv() => break configured,
            _ = interrupt.recv() => break configured,
            _ = restart.recv() => break OnStop::Keep,
            // The kernel goes on translating, as after a crash.
            Some(error) = daemon.threads.failure() => return Err(error),
            // The outcome is in the log.
            _ = hangup.recv() => drop(daemon.handle(Order::Reload).await),
            _ = reopen.recv() => drop(daemon.handle(Order::Reopen).await),
            Some((order, reply)) = orders.recv() => drop(reply.send(daemon.handle(order).await)),
            // Traffic is slow while the gate is closed.
            () = keeper.closed.notified(), if Instant::now() >= daemon.rest_until => daemon.follow().await,
            _ = steps.tick() => {
                step = step.wrapping_add(1);
                daemon.step(step).await;
            }
        }
    };
    notify::stopping();
    daemon.stop(on_stop).await
}

impl<'f> Daemon<'f> {
    async fn start(
        config: Arc<Config>,
        source: Option<Source>,
        folder: &'f StateDir,
    ) -> Result<Self> {
        let mut watcher = Watcher::subscribe().context("cannot follow the host's changes")?;
        let netlink = Netlink::connect()?;
        let inventory = netlink.inventory().await.context("cannot list the interfaces")?;
        preflight::host(&config, &inventory)?;
        let tun = cleanup::open_tun()?;
        // Making the tables can take gigabytes and seconds.
        preflight::listeners(&config, &inventory)?;
        log::Service::prepare(&config)?;
        config.warnings().iter().for_each(|warning| warn!("{warning}"));

        let Loaded { mut programs, tables, origin, earlier_pool } =
            inherit::load(&config, &netlink, &inventory, folder).await?;
        // Later, the programs of an earlier gateway could no longer be known by their name.
        let ids = programs.ids();
        Own::find(&inventory, &ids).note(&netlink, &netlink.inventory().await?, &ids).await?;
        let (counters, trace) = (programs.take_counters()?, programs.take_trace()?);
        let (kernel_log, events) = (programs.take_log()?, programs.take_events()?);
        let tracking =
            Tracking::new(tables.clone(), programs.take_waiting()?, programs.take_liberal_flows()?);
        let queues = tun
            .into_queues(Threads::queues(), programs.load_queue_steering()?)
            .context("cannot give the TUN device a queue for each core")?;
        let queues = Vec::from_iter(queues.into_iter().map(Arc::new));
        let interfaces = Interfaces::new(programs, netlink.clone());
        confine(&config, source.as_ref(), folder, &inventory)?;

        let observer = Arc::new(Observer::new(tables.clone(), counters, trace));
        observer.host().drained = folder.is_drained();
        let file = source.as_ref().and_then(|source| std::path::absolute(&source.path).ok());
        observer.host().config_file = file.map(|file| file.to_string_lossy().into_owned());
        observer.host().config_digest = source.as_ref().map(|it| it.digest(&config));
        observer.host().listeners = Listener::all(&config).map(Listener::address).collect();
        tokio::spawn(kernel_log);
        let mut log = log::Service::new(tables.clone(), observer.log.clone(), events)?;
        let joining = origin.must_join(&config, &netlink, &inventory).await?;
        observer.host().joining = joining;
        if joining && matches!(origin, Origin::Saved(_)) {
            log.postpone();
        }
        let sweeper = Arc::new(Mutex::new(Sweeper::new(tables.clone())));
        let mut services = Services::new(observer.clone(), log, sweeper.clone());
        let prepared = services.prepare(&config, &inventory)?;
        let mut host = Host::new(
            config.clone(),
            netlink.clone(),
            interfaces,
            observer.clone(),
            sweeper.clone(),
            earlier_pool,
        );

        let started = async {
            Tun::set_sysctls().context("cannot set up the TUN device")?;
            if !matches!(origin, Origin::Adopted) {
                host.prime().await?;
                origin.fill(&tables, &inventory);
            }
            host.apply(config.clone()).await?;
            queues.iter().try_for_each(|queue| queue.persist())?;
            // Most of what has been announced by now is the gateway's own doing.
            watcher.react(&host.keeper, &tables, &Mutex::default())?;
            host.sync().await?;
            let watching = (watcher, host.keeper.clone());
            Threads::start(&queues, &observer, &sweeper, Limits::of(&config), watching, tracking)
        };
        let threads = match started.await {
            Ok(threads) => threads,
            // What an earlier gateway left goes on translating.
            Err(error) if inventory.named(Tun::NAME).is_some() => return Err(error),
            Err(error) => return cleanup::remove_all(&netlink, &ids).await.and(Err(error)),
        };
        origin.finish(&tables, &inventory, folder);
        services.switch(prepared);
        Ok(Self {
            source,
            folder,
            netlink,
            observer,
            host,
            services,
            threads,
            programs: ids,
            rest_until: Instant::now(),
            next_poll: Instant::now(),
            last_trouble: None,
        })
    }

    async fn step(&mut self, step: u32) {
        if step.is_multiple_of(STEPS_PER_CHORES) {
            notify::alive(&self.observer.status().summary());
            self.host.confirm_neighbours().await;
            self.host.retry_statics();
            self.services.follow_host();
            if self.host.check_draining().await.unwrap_or(false) {
                self.host.keeper.ask_for(Due::SURVEY);
            }
        }
        if self.observer.host().joining && !self.observer.cluster.is_joining() {
            self.observer.host().joining = false;
            self.services.log.resume();
            self.host.keeper.ask_for(Due::SURVEY);
        }
        // If the poll fails, the survey says why.
        let began = Instant::now();
        if step.is_multiple_of(STEPS_PER_POLL) && began >= self.next_poll {
            if self.host.poll().await.is_err() {
                self.host.keeper.ask_for(Due::SURVEY);
            }
            self.next_poll = began + began.elapsed() * POLL_REST;
        }
        self.follow().await;
    }

    /// Follows the host if it has changed.
    async fn follow(&mut self) {
        let began = Instant::now();
        let outcome = if self.host.keeper.is_due() { Some(self.host.sync().await) } else { None };
        self.services
            .follow_links(&self.netlink, std::mem::take(&mut self.host.has_surveyed))
            .await;
        let Some(outcome) = outcome else { return };
        self.rest_until = Instant::now() + began.elapsed() * REST;
        // An interface may vanish half way through, so a failure is tried again and logged once.
        let trouble = outcome.err().map(|error| format!("{error:#}"));
        if let Some(text) = &trouble {
            self.host.keeper.ask_for(Due::SURVEY);
            if trouble != self.last_trouble {
                warn!("{text}");
            }
        }
        self.last_trouble = trouble;
    }

    /// Gives a line for each thing that has changed, or why nothing has.
    async fn handle(&mut self, order: Order) -> Result<Vec<String>, String> {
        let outcome = match order {
            Order::Reload => {
                notify::reloading();
                let outcome = self.reload().await.context("nothing was reloaded");
                notify::ready();
                outcome
            }
            Order::Reopen => self.reopen(),
            Order::Drain(drained) => self.drain(drained).await,
        };
        outcome
            .inspect(|lines| lines.iter().for_each(|line| info!("{}", printable(line))))
            .map_err(|error| format!("{error:#}"))
            .inspect_err(|error| warn!("{error}"))
    }

    async fn reload(&mut self) -> Result<Vec<String>> {
        let no_file = || {
            anyhow!(
                "the gateway was started with flags, so there is no file to read; restart it with -c"
            )
        };
        let old = self.source.as_ref().ok_or_else(no_file)?;
        // A million maps take seconds, in which the services go on.
        let path = old.path.clone();
        let (config, source) = tokio::task::spawn_blocking(move || Source::load(&path)).await??;
        let (config, before) = (Arc::new(config), self.host.config().clone());
        changes::check_reloadable(&before, &config)?;
        changes::check_room(&config, self.observer.tables.room_for_maps())?;
        let mut lines = changes::describe(&old.text, &source.text);
        lines.extend(changes::describe_map_file(&before, &config));
        let inventory = self.netlink.inventory().await.context("cannot list the interfaces")?;
        preflight::additions(&before, &config, &inventory)?;
        let prepared = self.services.prepare(&config, &inventory)?;

        if let Err(error) = self.host.apply(config.clone()).await {
            // The next step finishes whatever undoing or tidying is left.
            self.host.keeper.ask_for(Due::SURVEY);
            if !Arc::ptr_eq(self.host.config(), &config) {
                self.follow().await;
                return Err(error);
            }
        }
        self.services.switch(prepared);
        self.threads.set_limits(Limits::of(&config));
        info!("reloaded {}", printable(&source.path.to_string_lossy()));
        self.observer.host().config_digest = Some(source.digest(&config));
        self.observer.host().listeners = Listener::all(&config).map(Listener::address).collect();
        self.source = Some(source);
        config
            .warnings()
            .iter()
            .filter(|warning| !before.warnings().contains(warning))
            .for_each(|warning| warn!("{warning}"));
        Ok(lines)
    }

    fn reopen(&mut self) -> Result<Vec<String>> {
        let config = self.host.config();
        let Some(path) = config.log.as_ref().and_then(Log::file) else {
            return Ok(vec!["there is no log file to open again".into()]);
        };
        let prepared = log::Service::prepare(config).context("the log stays in the old file")?;
        self.services.log.switch(prepared);
        Ok(vec![format!("the log is in {} now", path.display())])
    }

    async fn drain(&mut self, drained: bool) -> Result<Vec<String>> {
        self.folder
            .set_drained(drained)
            .with_context(|| format!("cannot write in {}", self.folder))?;
        self.observer.host().drained = drained;
        self.host.sync().await?;
        let line = match drained {
            true => {
                "drained: the prefixes are withdrawn and /healthz fails; what still arrives is translated"
            }
            false => "no longer drained",
        };
        Ok(vec![line.into()])
    }

    async fn stop(self, on_stop: OnStop) -> Result<()> {
        let Self {
            folder, netlink, observer, host: _host, mut services, threads, programs, ..
        } = self;
        // The device stays ours until it is deleted.
        let _tun = threads.stop();
        if on_stop == OnStop::Keep {
            // For a successor that cannot take the tables over. No port changes hands while nobody
            // sweeps, so the file can come to lack sessions, but never contradicts them.
            inherit::save(&observer.tables, folder);
            info!("stopped; the kernel goes on translating until `nat64 cleanup`");
            return Ok(());
        }
        services.withdraw();
        let removed = cleanup::remove_all(&netlink, &programs).await;
        // The other members go on with this one's bindings.
        if removed.is_ok() && !observer.cluster.has_live_peer() {
            services.log.end_all();
        }
        drop(services);
        inherit::save(&observer.tables, folder);
        removed.map(|_| info!("stopped"))
    }
}
