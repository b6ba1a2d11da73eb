//! Opens and closes the [`Gate`] that lets packets skip the host.
//!
//! The watcher closes it the moment that the kernel announces new policy. It is opened again only
//! on the strength of a survey that began after that.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use ipnet::IpNet;
use nat64_common::policy::Links;
use nat64_common::shortcut::{Gate, Mode};
use tokio::sync::Notify;

use super::fast_path::{FastPath, Shaping};
use crate::state::Tables;
use crate::sync::lock;

/// What is shared by the watcher and the task that follows the host.
pub struct Gatekeeper {
    tables: Arc<Tables>,
    state: Mutex<State>,
    /// Wakes that task when the gate has been closed.
    pub closed: Notify,
}

#[derive(Default)]
struct State {
    /// The plan that the gate was last opened for.
    plan: FastPath,
    networks: Vec<IpNet>,
    due: Due,
    /// How often the gate has been closed.
    closings: u64,
    is_surveying: bool,
}

/// What must be looked at again.
#[derive(Clone, Copy, Default)]
pub struct Due {
    pub survey: bool,
    /// Whether the survey must also list the routes.
    pub routes: bool,
}

impl Due {
    /// A survey alone.
    pub const SURVEY: Self = Self { survey: true, routes: false };
}

/// The moment at which a survey began.
#[derive(Clone, Copy)]
pub struct Began(u64);

impl Gatekeeper {
    /// Closes the gate for a gateway that is starting.
    pub fn new(tables: Arc<Tables>, obeys_host: bool) -> Self {
        let keeper = Self { tables, state: Mutex::default(), closed: Notify::new() };
        keeper.gate().set_mode(Mode::default().with(Mode::OBEYS_HOST, obeys_host));
        keeper.bar_fib();
        keeper.forget_all();
        keeper
    }

    fn gate(&self) -> &Gate {
        &self.tables.header().gate
    }

    /// Makes every session look its next hops up again, and earn its shortcuts again.
    pub fn forget_all(&self) {
        self.tables.header().routes.epoch.add(1);
    }

    /// Asks for a survey.
    pub fn ask_for(&self, due: Due) {
        let old = &mut lock(&self.state).due;
        *old = Due { survey: old.survey || due.survey, routes: old.routes || due.routes };
    }

    /// Whether a survey has been asked for.
    pub fn is_due(&self) -> bool {
        lock(&self.state).due.survey
    }

    /// The networks that are routed to the TUN device.
    pub fn networks(&self) -> Vec<IpNet> {
        lock(&self.state).networks.clone()
    }

    /// Whether a new filter on a device, or else a new qdisc, could be skipped as things are.
    pub fn could_skip(&self, ifindex: u32, is_filter: bool) -> bool {
        let state = lock(&self.state);
        // A survey that is under way may have found the shaper gone.
        let is_new = |shaping| is_filter || shaping == Shaping::Unshaped || state.is_surveying;
        state.plan.watched.get(&ifindex).copied().is_some_and(is_new)
    }

    /// [`FastPath::expects_no_tags`].
    pub fn expects_no_tags(&self, ifindex: u32) -> bool {
        lock(&self.state).plan.expects_no_tags(ifindex)
    }

    /// For rules that have changed: every flow must pass the host before it skips it again.
    pub fn close_for_rules(&self) {
        self.close(|plan| plan.earns_under_policy);
    }

    /// For what a packet may pass although later ones must not skip it, such as a shaper.
    pub fn close_fully(&self) {
        self.close(|_| false);
    }

    fn close(&self, may_earn: impl Fn(&FastPath) -> bool) {
        let mut state = lock(&self.state);
        let (gate, mode) = (self.gate(), self.gate().mode());
        let earns = mode.has(Mode::EARNS) && may_earn(&state.plan);
        let mode = mode.with(Mode::TRACKS_WINDOWS, true).with(Mode::NO_POLICY, false);
        gate.set_mode(mode.with(Mode::EARNS, earns));
        self.bar_fib();
        self.forget_all();
        (state.closings, state.due.survey) = (state.closings + 1, true);
        self.closed.notify_one();
    }

    fn bar_fib(&self) {
        let gate = self.gate();
        if gate.mode().has(Mode::OBEYS_HOST) {
            gate.no_fib.set(u64::MAX);
            gate.no_answers.set(u64::MAX);
        }
    }

    /// To be called before a survey. It also gives what has been asked for since the last.
    pub fn begin(&self) -> (Began, Due) {
        let mut state = lock(&self.state);
        state.is_surveying = true;
        (Began(state.closings), std::mem::take(&mut state.due))
    }

    /// Opens the gate as far as `plan` allows, unless it has been closed since its survey `began`.
    pub fn open(&self, began: Began, plan: FastPath, networks: &[IpNet], links: &Links) {
        let (mut state, gate) = (lock(&self.state), self.gate());
        gate.xdp_cpus.set(plan.cpu_limit.unwrap_or(0));
        if state.closings == began.0 {
            let all_but = |allowed: &BTreeSet<u32>| {
                let slots = allowed.iter().filter_map(|&index| links.slot(index));
                slots.fold(u64::MAX, |barred, slot| barred & !(1 << slot))
            };
            gate.set_mode(plan.mode);
            gate.no_fib.set(all_but(&plan.fib));
            gate.no_answers.set(all_but(&plan.answers));
            if plan.mode != state.plan.mode {
                self.forget_all();
            }
        }
        (state.plan, state.networks, state.is_surveying) = (plan, networks.into(), false);
    }
}
