//! Where the programs belong on a given host, which packets may skip the host, and why the others
//! may not. Nothing here touches the host.

mod judge;
mod obstacle;
mod status;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use judge::{Judge, missing};
use nat64_common::policy::{Links, Role};
use nat64_common::shortcut::{Duties, Mode};

use super::survey::{Policy, Stack, Survey, Tags};
use crate::config::{Config, XdpMode};
use crate::kernel::policy::Reach;
use crate::kernel::{Device, Program};
use crate::report::InterfaceStatus;
use crate::roles::{self, Configured};

/// The devices that each program belongs on, by index. The TUN device and loopback are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Places {
    pub xdp: BTreeSet<u32>,
    pub ingress: BTreeSet<u32>,
    pub egress: BTreeSet<u32>,
}

impl Places {
    pub fn new(config: &Config, survey: &Survey) -> Self {
        let (judge, stacks, mut places) =
            (Judge { config, survey }, survey.stacks(config), Self::default());
        let wants_xdp = |port: &Device| judge.against_attaching(port).is_none();
        for stack in &stacks {
            let ports = || stack.ports.iter().copied();
            let with_xdp: Vec<u32> =
                ports().filter(|port| wants_xdp(port)).map(|it| it.index).collect();
            places.ingress.extend(with_xdp.iter().chain([&stack.link.index]));
            places.egress.insert(stack.link.index);
            places.egress.extend(ports().filter(|_| !with_xdp.is_empty()).map(|port| port.index));
            places.xdp.extend(with_xdp);
        }
        for other in survey.others(config) {
            places.ingress.insert(other.index);
            places.egress.extend((!other.is("vrf")).then_some(other.index));
        }
        // A PPP device goes with its session. Detaching XDP meanwhile could reset the card, and
        // attaching it again could then end the next session.
        if !Configured::new(&config.gateway, &survey.inventory).absent.is_empty() {
            let ports = survey.pppoe_stacks().into_iter().flat_map(|stack| stack.ports);
            places.xdp.extend(ports.filter(|port| wants_xdp(port)).map(|port| port.index));
        }
        places
    }

    /// Those of one program.
    pub fn of(&self, program: Program) -> &BTreeSet<u32> {
        match program {
            Program::Xdp => &self.xdp,
            Program::Steer | Program::ClatIn | Program::ClatTun => &self.ingress,
            Program::Tc | Program::Learn | Program::ClatOut => &self.egress,
        }
    }
}

/// What the kernel programs may do, once they are attached as far as they can be.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FastPath {
    pub mode: Mode,
    /// Whether sessions may earn shortcuts on a host that has policy.
    pub earns_under_policy: bool,
    pub duties: BTreeMap<u32, Duties>,
    /// The links from which XDP may forward by the FIB alone.
    pub fib: BTreeSet<u32>,
    /// The links on which XDP may answer DNS queries.
    pub answers: BTreeSet<u32>,
    /// The links to which XDP may send either of those.
    pub exits: BTreeSet<u32>,
    /// The first CPU on which XDP may not send.
    pub cpu_limit: Option<u32>,
    /// The devices on which a new TC filter, or a first shaper, would change all this.
    pub watched: BTreeMap<u32, Shaping>,
}

/// Whether a device has a shaper.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shaping {
    Shaped,
    Unshaped,
}

impl FastPath {
    /// Also gives the status of each configured interface. Only those with a [`Links::slot`] can
    /// do without shortcuts.
    pub fn new(config: &Config, survey: &Survey, links: &Links) -> (Self, Vec<InterfaceStatus>) {
        let (judge, stacks) = (Judge { config, survey }, survey.stacks(config));
        let reach = survey.policies.iter().fold(Reach::default(), |all, it| all.or(it.reach()));
        let has = |is_it: fn(&Policy) -> bool| survey.policies.iter().any(is_it);
        // With `xdp = "off"`, every packet passes whatever rules there are.
        let earns_under_policy = config.gateway.xdp != XdpMode::Off;
        let mode = Mode::default()
            .with(Mode::OBEYS_HOST, judge.obeys_host())
            .with(Mode::EARNS, earns_under_policy || !reach.forwarded)
            .with(Mode::TRACKS_WINDOWS, survey.checks_windows && has(is_firewall))
            .with(Mode::NO_POLICY, survey.policies.is_empty())
            .with(Mode::UNANNOUNCED, has(|it| matches!(it, Policy::LegacyIptables(_))));
        let mut fast_path = Self { mode, earns_under_policy, ..Self::default() };

        let obeyed = if judge.obeys_host() { reach } else { Reach::default() };
        let plain_roles = (stacks.iter())
            .filter(|stack| stack.is_plain() && judge.against_xdp(stack.link).is_none())
            .fold(Role::NONE, |all, stack| all.and(roles::of(&config.gateway, stack.link)));
        // Without a plain card on each side, the FIB would never have an answer.
        let asks_fib = !obeyed.forwarded && plain_roles == Role::INSIDE.and(Role::OUTSIDE);
        for stack in &stacks {
            fast_path.assign_duties(judge, stack);
            let (link, is_direct) =
                (stack.link, stack.is_plain() && links.slot(stack.link.index).is_some());
            if is_direct && judge.against_receiving(link).is_none() {
                fast_path.fib.extend(asks_fib.then_some(link.index));
                fast_path.answers.extend((!obeyed.local).then_some(link.index));
            }
            if is_direct && judge.against_sending(link).is_none() {
                fast_path.exits.insert(link.index);
            }
        }
        for other in survey.others(config) {
            fast_path.add(other, Duties::FILTERED, judge.ingress_filter(other).is_some());
        }
        let statuses = status::of_interfaces(judge, &stacks, &fast_path, links);
        (fast_path, statuses)
    }

    fn assign_duties(&mut self, judge: Judge<'_>, stack: &Stack<'_>) {
        let link = stack.link;
        self.add(link, Duties::LINK_IN, judge.against_beginning(link).is_none());
        self.add(link, Duties::LINK_OUT, judge.against_ending(link).is_none());
        self.add(link, Duties::FROM_PORTS, judge.against_skipping_up(stack).is_none());
        let has_exit = stack.ports.iter().any(|port| judge.against_sending(port).is_none());
        self.add(link, Duties::TO_PORTS, has_exit && judge.against_skipping_down(stack).is_none());
        self.add(link, Duties::IN_VRF, link.vrf_table.is_some());
        self.add(link, Duties::FILTERED, judge.ingress_filter(link).is_some());
        for port in &stack.ports {
            let details = judge.survey.of(port);
            let receives = judge.against_receiving(port).or(missing(&details.ingress)).is_none();
            let sends = judge.against_sending(port).is_none();
            self.add(port, Duties::PORT, true);
            self.add(port, Duties::PORT_IN, receives);
            self.add(port, Duties::REPORT_TAGS, receives && details.tags == Tags::Unexpected);
            self.add(port, Duties::PORT_OUT, sends);
            let limit = details.cpu_limit.filter(|_| sends && port.native_xdp.is_some());
            self.cpu_limit = self.cpu_limit.into_iter().chain(limit).min();
        }
        for device in stack.devices() {
            let is_shaped = judge.survey.of(device).qdiscs.shaper.is_some();
            self.watched
                .insert(device.index, if is_shaped { Shaping::Shaped } else { Shaping::Unshaped });
        }
    }

    fn add(&mut self, device: &Device, duty: Duties, wanted: bool) {
        let duties = self.duties.entry(device.index).or_default();
        *duties = duties.with(duty, wanted);
    }

    /// Whether XDP takes frames from a port only because no tagged ones are expected there.
    pub fn expects_no_tags(&self, ifindex: u32) -> bool {
        self.duties.get(&ifindex).is_some_and(|duties| duties.has(Duties::REPORT_TAGS))
    }
}

/// Whether steering needs its stand-in addresses on some interface.
pub fn needs_stand_ins(config: &Config, survey: &Survey) -> bool {
    let (judge, configured) =
        (Judge { config, survey }, Configured::new(&config.gateway, &survey.inventory));
    let mut links = configured.devices.iter().map(|&(link, _)| link).chain(survey.others(config));
    links.any(|link| judge.ingress_filter(link).is_some())
}

/// A rule on any hook may turn connection tracking on for all packets, and a later one may then
/// ask it about forwarded ones.
fn is_firewall(policy: &Policy) -> bool {
    matches!(policy, Policy::Nftables(_) | Policy::LegacyIptables(_))
}
