//! Keeps the kernel in line with the configuration as either it or the host changes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nat64_common::policy::{Block, Policy, Role};
use nat64_common::time::Lifetime;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::interfaces::Interfaces;
use super::{Plan, cleanup, health, settle};
use crate::config::{Config, XdpMode};
use crate::kernel::routes::{self, Route};
use crate::kernel::{Device, Inventory, Netlink, Program, Programs, Tun, attach, clock};
use crate::report::{InterfaceStatus, Observer};
use crate::state::Sweeper;
use crate::sync::lock;

/// For how long after each [`Host::poll`] XDP may rely on being told of new routes.
const WATCH_PROMISE: Duration = Duration::from_secs(3);

/// The gateway's hold on the host.
pub struct Host {
    netlink: Netlink,
    interfaces: Interfaces,
    observer: Arc<Observer>,
    sweeper: Arc<Mutex<Sweeper>>,
    /// What is in force.
    config: Arc<Config>,
    plan: Plan,
    /// The addresses that must not simply vanish: the pool, and those that are still draining.
    needed: Vec<Block>,
    /// Whether programs may be on interfaces that are not configured, as after a renaming.
    strays: bool,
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
        programs: Programs,
        observer: Arc<Observer>,
        sweeper: Arc<Mutex<Sweeper>>,
        earlier: Vec<Block>,
    ) -> Self {
        let interfaces = Interfaces::new(programs, netlink.clone());
        Self {
            netlink,
            interfaces,
            observer,
            sweeper,
            config,
            plan: Plan::default(),
            needed: earlier,
            strays: true,
        }
    }

    /// The configuration in force.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// Gives tables that no attached program uses yet their policy and their static bindings.
    pub async fn prime(&mut self) -> Result<()> {
        let (inventory, plan) = self.survey(&self.config).await?;
        let policy = self.policy(&plan, &self.config)?;
        self.put_in_force(self.config.clone(), plan, policy, &inventory).await
    }

    /// Makes the host follow `config`. If that fails, the policy and the tables are untouched, and
    /// [`Self::sync`] undoes the rest.
    pub async fn apply(&mut self, config: Arc<Config>) -> Result<()> {
        self.follow(config, OnFailure::Refuse).await
    }

    /// Looks at the host and changes whatever is not as it should be.
    pub async fn sync(&mut self) -> Result<()> {
        self.follow(self.config.clone(), OnFailure::CarryOn).await
    }

    /// What is new is made before the policy changes, and what is old is removed after, so no
    /// packet falls between.
    async fn follow(&mut self, config: Arc<Config>, on_failure: OnFailure) -> Result<()> {
        let (inventory, plan) = self.survey(&config).await?;
        let policy = self.policy(&plan, &config)?;
        self.strays |= on_failure == OnFailure::Refuse || plan.links != self.plan.links;
        let attached = self.attach(&config, &plan, &inventory).await;
        let attached = match on_failure {
            OnFailure::Refuse => Ok(attached.and_then(|()| self.require_xdp(&config))?),
            OnFailure::CarryOn => attached,
        };
        if plan != self.plan || !Arc::ptr_eq(&config, &self.config) {
            self.put_in_force(config, plan, policy, &inventory).await?;
        }
        self.detach(&inventory).await?;
        self.refresh(&inventory).await?;
        attached
    }

    async fn survey(&self, config: &Config) -> Result<(Inventory, Plan)> {
        let inventory = self.netlink.inventory().await.context("cannot list the interfaces")?;
        let mut plan = Plan::new(config, &inventory, tun(&inventory)?.index)?;
        plan.keep_draining(&self.needed, &inventory.ipv4_addresses());
        Ok((inventory, plan))
    }

    fn policy(&self, plan: &Plan, config: &Config) -> Result<Box<Policy>> {
        plan.policy(config, self.observer.tables.view().policy())
    }

    async fn attach(&mut self, config: &Config, plan: &Plan, inventory: &Inventory) -> Result<()> {
        let (netlink, tun) = (&self.netlink, tun(inventory)?);
        // First, or the kernel's greetings on the new link would be counted as drops.
        if !tun.up {
            self.interfaces.attach_tc(tun, Program::Tc).await?;
        }
        let addressed = inventory
            .addresses
            .iter()
            .any(|address| address.index == tun.index && address.ipv4().is_some());
        if !tun.up || tun.mtu as usize != Tun::MTU || !addressed {
            Tun::bring_up(netlink, tun.index).await.context("cannot bring the TUN device up")?;
        }
        let present = routes::list(netlink, tun.index).await.context("cannot list the routes")?;
        for route in
            plan.routes.iter().copied().map(Route::main).filter(|route| !present.contains(route))
        {
            let (network, added) = (route.network, routes::add(netlink, route, tun.index).await);
            let family = if network.addr().is_ipv4() { "-4" } else { "-6" };
            ensure!(
                added.with_context(|| format!("cannot route {network} to {}", Tun::NAME))?
                    || plan.is_draining(network),
                "{network} already has a route (see `ip {family} route show exact {network}`); \
                 remove it, give it a higher metric, or configure a part of that network"
            );
        }
        // After the routes, so that one in the way leaves an earlier gateway's programs as they are.
        self.interfaces.attach_tc(tun, Program::Tc).await?;
        for device in inventory.devices.iter().filter(|device| needs_steering(plan, device)) {
            self.interfaces.attach_tc(device, Program::Steer).await?;
        }
        self.interfaces.attach_xdp(config, inventory).await
    }

    async fn detach(&mut self, inventory: &Inventory) -> Result<()> {
        for device in inventory.devices.iter().filter(|device| !needs_steering(&self.plan, device))
        {
            if self.plan.links.iter().any(|link| link.ifindex == device.index) {
                attach::remove_tc(&self.netlink, device.index, Program::Steer).await?;
            } else if self.strays {
                for thing in cleanup::detach(&self.netlink, inventory, device, None).await? {
                    info!("removed {thing}, which is not in the configuration");
                }
            }
        }
        self.strays = false;
        Ok(())
    }

    /// Brings the report up to date, and the routes that depend on it.
    async fn refresh(&mut self, inventory: &Inventory) -> Result<()> {
        self.poll().await?;
        let healthy = health::report(&self.observer, &self.config, &self.plan, inventory);
        let mut wanted: Vec<Route> = self.plan.routes.iter().copied().map(Route::main).collect();
        let (netlink, tun) = (&self.netlink, self.plan.tun);
        let present = routes::list(netlink, tun).await.context("cannot list the routes")?;
        if let Some(table) =
            self.config.cluster.as_ref().map(|cluster| cluster.route_table).filter(|_| healthy)
        {
            for &network in self.plan.routes.iter().filter(|network| network.addr().is_ipv6()) {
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

    /// Fails if the configuration insists on XDP and an interface has none.
    fn require_xdp(&self, config: &Config) -> Result<()> {
        let insists = matches!(config.gateway.xdp, XdpMode::Native | XdpMode::Generic);
        match self.interfaces.statuses().into_iter().find(|status| insists && status.tier == "tc") {
            Some(InterfaceStatus { name, reason, .. }) => {
                bail!(
                    "XDP cannot run on {name}: {}; with xdp = \"auto\" the TC tier serves it",
                    reason.unwrap_or_default()
                )
            }
            None => Ok(()),
        }
    }

    /// Checks what the kernel does not announce.
    pub async fn poll(&mut self) -> Result<()> {
        let tables = &self.observer.tables;
        tables
            .header()
            .routes
            .watched_until
            .set(clock::now().after(Lifetime::new(WATCH_PROMISE)).0);
        let links = tables.view().policy().links.clone();
        if self.interfaces.update_egress(&links).await? {
            self.forget_next_hops();
        }
        let tun = self.netlink.device(self.plan.tun, None).await?;
        health::report_interfaces(
            &self.observer,
            self.interfaces.statuses(),
            tun.map_or(0, |tun| tun.transmit_drops),
        );
        Ok(())
    }

    /// Makes XDP ask the FIB again.
    pub fn forget_next_hops(&self) {
        self.observer.tables.header().routes.epoch.add(1);
    }

    /// Has the kernel check on the neighbours that XDP sends to.
    pub async fn confirm_neighbours(&mut self) {
        for neighbour in self.interfaces.programs.drain_neighbours() {
            // One that has gone meanwhile is resolved afresh by the TC tier's next packet.
            let _ = routes::confirm(&self.netlink, neighbour).await;
        }
    }

    /// Notes which draining addresses have lost their last binding, and tells whether any has.
    pub async fn check_draining(&mut self) -> Result<bool> {
        let before = self.needed.len();
        if self.needed.iter().any(|block| block.ports.count() == 0) {
            let (tables, blocks) = (self.observer.tables.clone(), self.needed.clone());
            self.needed = spawn_blocking(move || settle::still_needed(&tables, &blocks)).await?;
        }
        Ok(self.needed.len() != before)
    }

    async fn put_in_force(
        &mut self,
        config: Arc<Config>,
        plan: Plan,
        policy: Box<Policy>,
        inventory: &Inventory,
    ) -> Result<()> {
        let (tables, sweeper, statics) =
            (self.observer.tables.clone(), self.sweeper.clone(), plan.statics.clone());
        let new_pool = plan.blocks != self.plan.blocks || plan.statics != self.plan.statics;
        let guards = |config: &Config| {
            (config.prefixes.clone(), config.gateway.clients.clone(), config.gateway.deny.clone())
        };
        let new_guards = self.plan == Plan::default() || guards(&config) != guards(&self.config);
        let own = settle::own_addresses(inventory);
        spawn_blocking(move || {
            tables.publish(&policy)?;
            if new_guards {
                settle::settle_sessions(&tables, &own);
            }
            let mut sweeper = lock(&sweeper);
            // The policy is in force by now, so this is no reason to go back.
            if let Some(Err(error)) =
                new_pool.then(|| settle::settle_bindings(&tables, &mut sweeper, &statics))
            {
                warn!("{error:#}");
            }
            anyhow::Ok(())
        })
        .await??;
        self.forget_next_hops();
        if new_pool {
            health::log_pool(&self.observer, &plan);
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

/// The uplinks need steering for ARP and for the host's own address, the TUN device for the
/// hairpin, and loopback for the kernel's ICMP errors to the host's own address.
fn needs_steering(plan: &Plan, device: &Device) -> bool {
    let is_uplink =
        plan.links.iter().any(|link| link.ifindex == device.index && link.role.is(Role::OUTSIDE));
    is_uplink || device.index == plan.tun || (device.loopback && plan.shares_an_address())
}
