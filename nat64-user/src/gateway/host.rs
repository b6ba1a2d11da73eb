//! Keeps the kernel in line with the configuration as either it or the host changes.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use nat64_common::policy::{Block, Policy};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::fast_path::{self, FastPath, Places};
use super::gatekeeper::{Due, Gatekeeper};
use super::interfaces::Interfaces;
use super::lost::Lost;
use super::map_routes::MapRoutes;
use super::survey::{Survey, XdpState};
use super::{Plan, cleanup, health, plan, settle, vrf};
use crate::config::Config;
use crate::kernel::policy::rules::Rule;
use crate::kernel::routes::{self, Route};
use crate::kernel::{Device, Inventory, Netlink, Program, Tun};
use crate::report::{InterfaceStatus, Observer};
use crate::roles::Configured;
use crate::state::Sweeper;
use crate::sync::lock;

/// What the gateway has installed on the host.
pub struct Host {
    netlink: Netlink,
    interfaces: Interfaces,
    pub keeper: Arc<Gatekeeper>,
    observer: Arc<Observer>,
    sweeper: Arc<Mutex<Sweeper>>,
    /// What is in force, and the survey that it was planned from.
    config: Arc<Config>,
    plan: Plan,
    survey: Survey,
    /// Set by each survey, for whoever else follows the interfaces.
    pub has_surveyed: bool,
    /// The addresses that must not simply vanish: the pool, and those that are still draining.
    needed: Vec<Block>,
    /// Whether there has been no room for some of the plan's static bindings.
    lacks_statics: bool,
    lost: Lost,
    map_routes: MapRoutes,
    /// Whether a route has led to the Internet since the uplinks were last renamed or without an
    /// address, after which they may be on another network.
    had_internet: bool,
    /// The only places where our programs are; `None` while they may be anywhere.
    places: Option<Places>,
}

/// What a failure to attach or route does.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnFailure {
    /// The policy stays as it is.
    Refuse,
    /// The policy follows the host all the same.
    CarryOn,
}

impl Host {
    /// `earlier` is the pool of the gateway that this one takes over from.
    pub fn new(
        config: Arc<Config>,
        netlink: Netlink,
        interfaces: Interfaces,
        observer: Arc<Observer>,
        sweeper: Arc<Mutex<Sweeper>>,
        earlier: Vec<Block>,
    ) -> Self {
        let keeper =
            Arc::new(Gatekeeper::new(observer.tables.clone(), !config.gateway.bypass_host));
        Self {
            netlink,
            interfaces,
            keeper,
            observer,
            sweeper,
            config,
            plan: Plan::default(),
            needed: earlier,
            survey: Survey::default(),
            has_surveyed: false,
            lacks_statics: false,
            lost: Lost::default(),
            map_routes: MapRoutes::default(),
            had_internet: false,
            places: None,
        }
    }

    /// The configuration in force.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// Gives tables that no attached program uses yet their policy and their static bindings.
    pub async fn prime(&mut self) -> Result<()> {
        let inventory = self.netlink.inventory().await.context("cannot list the interfaces")?;
        let plan = self.plan(&self.config.clone(), &inventory)?;
        let policy = self.policy(&plan, &self.config)?;
        self.put_in_force(self.config.clone(), plan, policy, &inventory).await
    }

    /// Makes the host follow `config`. If that fails, the policy and the tables are untouched, and
    /// [`Self::sync`] undoes the rest.
    pub async fn apply(&mut self, config: Arc<Config>) -> Result<()> {
        self.interfaces.surveyor.forget();
        self.places = None;
        self.had_internet &= config.gateway.outside == self.config.gateway.outside;
        self.follow(config, OnFailure::Refuse).await
    }

    /// Looks at the host and changes whatever is not as it should be.
    pub async fn sync(&mut self) -> Result<()> {
        self.follow(self.config.clone(), OnFailure::CarryOn).await
    }

    /// What is new is made before the policy changes, and what is old is removed after, so no
    /// packet falls between.
    async fn follow(&mut self, config: Arc<Config>, on_failure: OnFailure) -> Result<()> {
        let (began, due) = self.keeper.begin();
        self.has_surveyed = true;
        if due.routes {
            self.interfaces.surveyor.forget_routes();
            self.map_routes.forget();
        }
        let mut survey = self.interfaces.surveyor.survey(&config).await?;
        let mut plan = self.plan(&config, &survey.inventory)?;
        for &router in &survey.routers_in_pool {
            // At the start there is no earlier survey.
            let is_new = (&config.pools, config.copied_pools())
                != (&self.config.pools, self.config.copied_pools())
                || self.survey.inventory.devices.is_empty();
            ensure!(on_failure == OnFailure::CarryOn || !is_new, plan::covers_router(router));
            plan.leave_out_router(router);
        }
        plan.follow(&survey.internet);
        if fast_path::needs_stand_ins(&config, &survey) {
            plan.route_stand_ins();
        }
        let policy = self.policy(&plan, &config)?;
        let places = places(&config, &plan, &survey);
        self.places.take_if(|earlier| *earlier != places);

        let attached = self.attach(&config, &plan, &survey, &places).await;
        // The kernel's answers decide what the programs may do.
        if !matches!(attached, Ok(false)) {
            survey = self.interfaces.surveyor.survey(&config).await?;
        }
        let (fast_path, statuses) = FastPath::new(&config, &survey, &policy.links);
        if self.interfaces.is_unfinished {
            self.keeper.ask_for(Due::SURVEY);
        }
        let attached = match on_failure {
            OnFailure::Refuse => {
                Ok(attached.and_then(|_| require_xdp(&config, &survey, &statuses))?)
            }
            OnFailure::CarryOn => attached.map(drop),
        };
        if plan != self.plan || !Arc::ptr_eq(&config, &self.config) {
            self.put_in_force(config, plan, policy, &survey.inventory).await?;
        }
        let links = self.observer.tables.view().policy().links.clone();
        if self.interfaces.assign(&fast_path, &links)? {
            self.keeper.forget_all();
        }
        self.keeper.open(began, fast_path, &self.plan.routes, &links);
        health::report_interfaces(&self.observer, statuses);

        self.survey = survey;
        if self.places.is_none() {
            let (inventory, own) = (&self.survey.inventory, &self.interfaces.surveyor.own);
            for thing in cleanup::detach(&self.netlink, inventory, own, &places).await? {
                info!("removed {thing}, where it is not needed");
            }
            self.places = Some(places);
        }
        self.refresh().await?;
        self.map_routes.remove_surplus(self.plan.tun).await?;
        attached
    }

    fn plan(&mut self, config: &Config, inventory: &Inventory) -> Result<Plan> {
        let hosts = (&self.survey.inventory, inventory);
        let lost = self.lost.update(config, &self.needed, hosts, Instant::now());
        let mut plan = Plan::with_lost(config, inventory, tun(inventory)?.index, &lost)?;
        plan.keep_draining(&self.needed, &inventory.ipv4_addresses());
        Ok(plan)
    }

    fn policy(&self, plan: &Plan, config: &Config) -> Result<Box<Policy>> {
        plan.policy(config, self.observer.tables.view().policy())
    }

    /// Tells whether it has outdated the survey.
    async fn attach(
        &mut self,
        config: &Config,
        plan: &Plan,
        survey: &Survey,
        places: &Places,
    ) -> Result<bool> {
        let inventory = &survey.inventory;
        let (netlink, tun) = (&self.netlink, tun(inventory)?);
        // First, or the kernel's greetings on the new link would be counted as drops.
        if !tun.up {
            self.map_routes.forget();
            self.interfaces.attach_to_tun(tun, Program::Tc).await?;
        }
        let addressed = inventory
            .addresses
            .iter()
            .any(|address| address.index == tun.index && address.ipv4().is_some());
        if !tun.up || tun.mtu as usize != Tun::MTU || !addressed {
            Tun::bring_up(netlink, tun.index).await.context("cannot bring the TUN device up")?;
        }
        let present = routes::list(netlink, tun.index).await.context("cannot list the routes")?;
        for route in routes_of(plan).into_iter().filter(|route| !present.contains(route)) {
            let (network, added) = (route.network, routes::add(netlink, route, tun.index).await);
            let family = if network.addr().is_ipv4() { "-4" } else { "-6" };
            ensure!(
                added.with_context(|| format!("cannot route {network} to {}", Tun::NAME))?
                    || plan.is_draining(network)
                    || plan.in_vrfs.iter().any(|&own| network.addr() == own),
                "{network} already has a route (see `ip {family} route show exact {network}`); \
                 remove it, give it a higher metric, or configure a part of that network"
            );
        }
        self.map_routes.add(&config.maps, plan).await?;
        let rules = vrf::rules(&Configured::new(&config.gateway, inventory), inventory);
        Rule::replace_ours(&rules).context("cannot make the routing rules for the VRFs")?;
        // After the routes, so that one in the way leaves an earlier gateway's programs as they are.
        self.interfaces.attach_to_tun(tun, Program::Tc).await?;
        // For the hairpin.
        self.interfaces.attach_to_tun(tun, Program::Steer).await?;
        self.interfaces.attach(config, survey, places).await
    }

    /// Brings the report up to date, and the routes that depend on it.
    async fn refresh(&mut self) -> Result<()> {
        self.had_internet |= !self.survey.internet.interfaces.is_empty();
        let healthy = health::report(
            &self.observer,
            &self.config,
            &self.plan,
            &self.survey,
            self.had_internet,
        );
        self.had_internet &= health::has_address(&self.config, &self.plan, &self.survey.inventory);
        let mut wanted = routes_of(&self.plan);
        let (netlink, tun) = (&self.netlink, self.plan.tun);
        let present = routes::list(netlink, tun).await.context("cannot list the routes")?;
        if let Some(table) =
            self.config.cluster.as_ref().map(|cluster| cluster.route_table).filter(|_| healthy)
        {
            for network in self.plan.announced(&self.config) {
                let route = *wanted.push_mut(Route { network, table });
                let added = present.contains(&route) || routes::add(netlink, route, tun).await?;
                ensure!(
                    added,
                    "cannot announce {network}: table {table} has a route for it; choose another cluster.route_table"
                );
            }
        }
        for &route in present.iter().filter(|route| !wanted.contains(route)) {
            routes::remove(netlink, route, tun)
                .await
                .with_context(|| format!("cannot remove the route of {}", route.network))?;
        }
        Ok(())
    }

    /// Checks what the kernel does not announce, and asks for a survey if that has changed.
    pub async fn poll(&mut self) -> Result<()> {
        let Interfaces { programs, surveyor, .. } = &mut self.interfaces;
        surveyor.hidden_tags.extend(programs.drain_hidden_tags());
        // systemd-sysctl sets every interface's, and the kernel announces only some.
        Tun::set_sysctls().context("cannot set up the TUN device")?;
        if self.lost.is_due(Instant::now())
            || surveyor.has_changed(&self.config, &self.survey).await?
        {
            self.keeper.ask_for(Due::SURVEY);
        }
        let tun = self.netlink.device(self.plan.tun, None).await?;
        self.observer.host().queue_drops = tun.map_or(0, |tun| tun.transmit_drops);
        Ok(())
    }

    /// Has the kernel check on the neighbours that XDP sends to.
    pub async fn confirm_neighbours(&mut self) {
        for neighbour in self.interfaces.programs.drain_neighbours() {
            // One that has gone meanwhile is resolved afresh by the TC tier's next packet.
            let _ = routes::confirm(&self.netlink, neighbour).await;
        }
    }

    /// Tries again to make the static bindings that there has been no room for.
    pub fn retry_statics(&mut self) {
        self.lacks_statics = self.lacks_statics
            && !settle::pin_statics(&self.observer.tables, &self.plan.statics).is_empty();
    }

    /// Notes which draining addresses have lost their last binding, and tells whether any has.
    pub async fn check_draining(&mut self) -> Result<bool> {
        let before = self.needed.len();
        if self.needed.iter().any(Block::is_draining) {
            let (tables, blocks) = (self.observer.tables.clone(), self.needed.clone());
            self.needed = spawn_blocking(move || settle::still_needed(&tables, &blocks)).await?;
        }
        Ok(self.needed.len() != before)
    }

    async fn put_in_force(
        &mut self,
        config: Arc<Config>,
        plan: Plan,
        mut policy: Box<Policy>,
        inventory: &Inventory,
    ) -> Result<()> {
        let (tables, sweeper, statics) =
            (self.observer.tables.clone(), self.sweeper.clone(), plan.statics.clone());
        let new_pool = (&plan.blocks, &plan.details, &plan.statics)
            != (&self.plan.blocks, &self.plan.details, &self.plan.statics);
        let guards = |config: &Config| {
            (config.prefixes.clone(), config.gateway.clients.clone(), config.gateway.deny.clone())
        };
        let new_guards = self.plan == Plan::default() || guards(&config) != guards(&self.config);
        let own = inventory.own_addresses();
        let earlier = self.needed.clone();
        let new_maps = Some(config.clone())
            .filter(|it| !Arc::ptr_eq(it, &self.config) && it.maps != self.config.maps);
        self.lacks_statics |= spawn_blocking(move || {
            match new_maps {
                Some(config) => tables.publish_with_maps(&mut policy, &config)?,
                None => tables.publish(&policy)?,
            }
            if new_guards {
                settle::settle_sessions(&tables, &own);
            }
            let mut sweeper = lock(&sweeper);
            settle::vacate_hosts_ports(&tables, &mut sweeper, &earlier)?;
            // The policy is in force by now, so this is no reason to go back.
            let settled =
                new_pool.then(|| settle::settle_bindings(&tables, &mut sweeper, &statics));
            anyhow::Ok(settled.transpose().inspect_err(|error| warn!("{error:#}")).is_err())
        })
        .await??;
        self.keeper.forget_all();
        if new_pool {
            health::log_pool(&config, &plan, inventory);
        }
        plan.warnings
            .iter()
            .filter(|warning| !self.plan.warnings.contains(warning))
            .for_each(|warning| warn!("{warning}"));
        (self.needed, self.plan, self.config) = (plan.blocks.clone(), plan, config);
        Ok(())
    }
}

fn tun(inventory: &Inventory) -> Result<&Device> {
    inventory.named(Tun::NAME).context("the gateway's TUN device has been deleted or renamed")
}

/// The routes to the TUN device, in each table that needs them.
fn routes_of(plan: &Plan) -> Vec<Route> {
    let in_tables = |&network| {
        let in_vrfs = plan.tables.iter().map(move |&table| Route { network, table });
        in_vrfs.chain([Route::main(network)])
    };
    let own = plan.in_vrfs.iter().map(|&address| Route::main(IpAddr::V4(address)));
    plan.routes.iter().flat_map(in_tables).chain(own).collect()
}

/// The places of the programs. Loopback needs steering for the kernel's ICMP errors to the host's
/// own address.
fn places(config: &Config, plan: &Plan, survey: &Survey) -> Places {
    let mut places = Places::new(config, survey);
    let loopback = survey.inventory.devices.iter().find(|device| device.loopback);
    places.ingress.extend(loopback.filter(|_| plan.shares_an_address()).map(|it| it.index));
    places
}

/// Fails if the configuration insists on XDP, and an interface has it on none of its ports.
fn require_xdp(config: &Config, survey: &Survey, statuses: &[InterfaceStatus]) -> Result<()> {
    if config.gateway.xdp.is_optional() {
        return Ok(());
    }
    for stack in survey.stacks(config) {
        let has_xdp = stack.ports.iter().any(|port| survey.of(port).xdp == XdpState::Current);
        let status = statuses.iter().find(|status| status.name == stack.link.name);
        if let Some(InterfaceStatus { name, reason, .. }) = status.filter(|_| !has_xdp) {
            let reason = reason.as_deref().unwrap_or_default();
            bail!("XDP cannot run on {name}: {reason}; with xdp = \"auto\" the TC tier serves it");
        }
    }
    Ok(())
}
