//! Looks at the host.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result};
use ipnet::IpNet;
use nat64_common::policy::Role;
use tokio::task::spawn_blocking;

use super::{Details, HookState, Internet, Policy, Survey, Tags, XdpState};
use crate::config::Config;
use crate::gateway::plan;
use crate::kernel::attach::Own;
use crate::kernel::egress::{self, Probe};
use crate::kernel::policy::rules::Rule;
use crate::kernel::policy::{Reach, ipsec, legacy, nftables};
use crate::kernel::route_listing::Conflicts;
use crate::kernel::traffic_control::{Attached, Hook, Qdiscs};
use crate::kernel::{Device, Netlink, Program, conntrack, features, sysctl};
use crate::roles::Configured;

const SERVICE_TAG: u16 = libc::ETH_P_8021AD as u16;

/// Takes surveys, and remembers what cannot be seen afresh each time.
pub struct Surveyor {
    netlink: Netlink,
    probe: Probe,
    legacy: legacy::Tables,
    /// The numbers of this gateway's programs.
    current: Vec<u32>,
    /// Those, and the numbers of earlier gateways' programs.
    pub own: Own,
    /// The policy whose changes the kernel announces.
    announced: Vec<Policy>,
    /// The gateway's networks, and their conflicts when the routes were last listed.
    conflicts: Option<(Vec<IpNet>, Conflicts)>,
    pppoe: BTreeSet<u32>,
    /// The ports on which a frame has arrived with a tag that XDP did not see.
    pub hidden_tags: BTreeSet<u32>,
    /// Why a program could not be attached, by interface and MTU. Asking a driver again could
    /// reset the link each time.
    pub refusals: HashMap<(Program, u32, u32), String>,
}

impl Surveyor {
    /// It must be made while the process may still open the lists of `iptables-legacy`.
    pub fn new(netlink: Netlink, current: Vec<u32>) -> Self {
        let mut legacy = legacy::Tables::default();
        legacy.reach();
        Self {
            netlink,
            probe: Probe::new(),
            legacy,
            current,
            own: Own::default(),
            announced: Vec::new(),
            conflicts: None,
            pppoe: BTreeSet::new(),
            hidden_tags: BTreeSet::new(),
            refusals: HashMap::new(),
        }
    }

    /// Forgets what it remembers, as the operator may have mended the causes.
    pub fn forget(&mut self) {
        self.refusals.clear();
        self.hidden_tags.clear();
        self.pppoe.clear();
        self.conflicts.take_if(|(_, found)| !found.routers.is_empty());
    }

    /// Has the next survey list the routes again, which takes seconds on a full table.
    pub fn forget_routes(&mut self) {
        self.conflicts = None;
    }

    /// The host now, as far as it matters to `config`.
    pub async fn survey(&mut self, config: &Config) -> Result<Survey> {
        let inventory = self.netlink.inventory().await.context("cannot list the interfaces")?;
        self.own = Own::find(&inventory, &self.current);
        self.pppoe.retain(|&index| inventory.numbered(index).is_some());
        self.hidden_tags.retain(|&index| inventory.numbered(index).is_some());
        self.refusals.retain(|&(_, index, mtu), _| {
            inventory.numbered(index).is_some_and(|device| device.mtu == mtu)
        });

        let networks = plan::configured_networks(config);
        if self.conflicts.as_ref().is_none_or(|(listed_for, _)| *listed_for != networks) {
            let find = move || Conflicts::find(&networks).map(|it| (networks, it));
            self.conflicts = Some(spawn_blocking(find).await?.context("cannot list the routes")?);
        }
        let conflicts = self.conflicts.as_ref().map(|(_, found)| found.clone()).unwrap_or_default();
        // What cannot be listed is taken to be there, which costs only speed.
        let found = [
            nftables::reach().unwrap_or(Some(Reach::ALL)).map(Policy::Nftables),
            ipsec::has_policy().unwrap_or(true).then_some(Policy::Ipsec),
            (!Rule::list().is_ok_and(|rules| rules.is_empty())).then_some(Policy::RoutingRules),
            conflicts.outranking.map(Policy::Route),
        ];
        self.announced = found.into_iter().flatten().collect();

        let mut survey =
            Survey { routers_in_pool: conflicts.routers, ..Survey::of_stacking(inventory) };
        let qdiscs = Qdiscs::list().context("cannot list the queueing disciplines")?;
        self.complete(config, &mut survey, qdiscs).await?;
        Ok(survey)
    }

    /// Whether something that the kernel does not announce has changed since `last`.
    pub async fn has_changed(&mut self, config: &Config, last: &Survey) -> Result<bool> {
        let mut now = Survey::of_stacking(last.inventory.clone());
        let qdiscs = last.details.iter().map(|(&index, details)| (index, details.qdiscs.clone()));
        self.complete(config, &mut now, qdiscs.collect()).await?;
        Ok((&now.policies, now.checks_windows, &now.pppoe, &now.details, &now.internet)
            != (&last.policies, last.checks_windows, &last.pppoe, &last.details, &last.internet))
    }

    /// Fills in a survey that has its inventory.
    async fn complete(
        &mut self,
        config: &Config,
        survey: &mut Survey,
        mut qdiscs: BTreeMap<u32, Qdiscs>,
    ) -> Result<()> {
        let configured = Configured::new(&config.gateway, &survey.inventory);
        let internet = Internet::find(config, &survey.inventory, &configured);
        survey.internet = internet.context("cannot look up the IPv4 default route")?;
        let uplinks = || configured.on(Role::OUTSIDE).map(|device| device.name.as_str());
        let strict = uplinks().filter(|name| sysctl::has_strict_reverse_path(name));
        survey.policies = self.announced.clone();
        // XDP asks the FIB as if packets came from the TUN device, where forwarding is always on.
        let forwards = sysctl::forwards_ipv6() && uplinks().all(sysctl::forwards_ipv4_from);
        survey.policies.extend((!forwards).then_some(Policy::ForwardingOff));
        survey.policies.extend(self.legacy.reach().map(Policy::LegacyIptables));
        survey.policies.extend(strict.map(|name| Policy::StrictReversePath(name.into())));
        survey.checks_windows = conntrack::checks_windows();

        self.pppoe.extend(&survey.pppoe);
        survey.pppoe = self.pppoe.clone();

        let (inventory, mut stacks) = (&survey.inventory, survey.stacks(config));
        stacks.extend(survey.pppoe_stacks());
        let loopback = inventory.devices.iter().filter(|device| device.loopback);
        let mut details = BTreeMap::new();
        for device in stacks
            .iter()
            .flat_map(|stack| stack.devices())
            .chain(loopback)
            .chain(survey.others(config))
        {
            if let Entry::Vacant(place) = details.entry(device.index) {
                let qdiscs = qdiscs.remove(&device.index).unwrap_or_default();
                place.insert(self.details(survey, device, qdiscs).await?);
            }
        }
        survey.details = details;
        Ok(())
    }

    async fn details(
        &mut self,
        survey: &Survey,
        device: &Device,
        qdiscs: Qdiscs,
    ) -> Result<Details> {
        let refusal = |program| self.refusals.get(&(program, device.index, device.mtu)).cloned();
        let hook = |hook: Hook, program| -> Result<HookState> {
            let all = Attached::list(device.index, hook, &qdiscs)
                .context("cannot list the TC filters")?;
            let is_current =
                |it: &Attached| it.program().is_some_and(|id| self.current.contains(&id));
            Ok(HookState {
                current: all.iter().position(is_current),
                foreign: all.iter().find(|attached| !self.own.has(attached)).cloned(),
                refusal: refusal(program),
                all,
            })
        };
        let (ingress, egress) =
            (hook(Hook::Ingress, Program::Steer)?, hook(Hook::Egress, Program::Learn)?);
        let xdp = match (device.xdp(), refusal(Program::Xdp)) {
            (Some(id), _) if self.current.contains(&id) => XdpState::Current,
            (Some(id), _) if !self.own.has_xdp(device) => XdpState::Foreign(id),
            (_, Some(why)) => XdpState::Refused(why),
            (Some(_), None) => XdpState::Earlier,
            (None, None) => XdpState::Free,
        };
        let mut details = Details { qdiscs, ingress, egress, xdp, ..Details::NONE };
        if details.xdp == XdpState::Current || device.is("veth") {
            details.cannot_send = self.probe.obstacle(&self.netlink, device).await;
            details.cpu_limit = egress::cpu_limit(device);
        }
        if details.xdp == XdpState::Current {
            details.tags = self.tags(survey, device).await;
        }
        Ok(details)
    }

    async fn tags(&mut self, survey: &Survey, port: &Device) -> Tags {
        let expected = survey.tags_above(port);
        if self.hidden_tags.contains(&port.index) {
            return Tags::Hidden;
        }
        if !port.is("veth") {
            return features(&port.name).map_or(Tags::Hidden, |on| of_card(port, &on, &expected));
        }
        // The peer hands its tags over beside the frame, unless told not to. Nearly no veth has
        // any, so one is trusted until it is given VLANs or a hidden tag is seen.
        let offload = |&tag: &u16| match tag {
            SERVICE_TAG => "tx-vlan-stag-hw-insert",
            _ => "tx-vlan-hw-insert",
        };
        let may_hide = !expected.is_empty()
            && (self.probe.peer_features(&self.netlink, port).await)
                .is_none_or(|peer| expected.iter().map(offload).any(|it| peer.contains(it)));
        if may_hide { Tags::Hidden } else { Tags::Unexpected }
    }
}

/// For a card with these offloads `on`. One that strips tags is trusted only while its own filter
/// drops every tagged frame.
fn of_card(card: &Device, on: &BTreeSet<String>, expected: &BTreeSet<u16>) -> Tags {
    let kinds =
        [["rx-vlan-hw-parse", "rx-vlan-filter"], ["rx-vlan-stag-hw-parse", "rx-vlan-stag-filter"]];
    let mut stripped = kinds.iter().filter(|[strip, _]| on.contains(*strip)).peekable();
    if stripped.peek().is_none() {
        return Tags::Shown;
    }
    let filters = stripped.all(|[_, filter]| on.contains(*filter)) && !card.promiscuous;
    if filters && expected.is_empty() { Tags::Unexpected } else { Tags::Hidden }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_card_that_strips_tags_is_trusted_only_while_it_drops_all_tagged_frames() {
        for (offloads, promiscuous, vlans, expected) in [
            ("rx-vlan-filter", true, &[0x8100][..], Tags::Shown),
            ("rx-vlan-hw-parse rx-vlan-filter", false, &[], Tags::Unexpected),
            ("rx-vlan-hw-parse rx-vlan-filter", true, &[], Tags::Hidden),
            ("rx-vlan-hw-parse rx-vlan-filter", false, &[0x8100], Tags::Hidden),
            ("rx-vlan-hw-parse", false, &[], Tags::Hidden),
            ("rx-vlan-hw-parse rx-vlan-filter rx-vlan-stag-hw-parse", false, &[], Tags::Hidden),
        ] {
            let (card, on) = (
                Device { promiscuous, ..Device::default() },
                offloads.split(' ').map(String::from),
            );
            assert_eq!(
                of_card(&card, &on.collect(), &vlans.iter().copied().collect()),
                expected,
                "{offloads}"
            );
        }
    }
}
