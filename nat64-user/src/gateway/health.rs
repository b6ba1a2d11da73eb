//! What the gateway says of its hold on the host, in its reports and its log.

use nat64_common::policy::{Block, Role};
use tracing::{info, warn};

use super::Plan;
use crate::config::{Config, PortSpan};
use crate::kernel::{Inventory, sysctl};
use crate::report::{InterfaceStatus, Observer};

/// Reports what keeps the gateway from translating, and tells whether it should attract clients.
pub fn report(observer: &Observer, config: &Config, plan: &Plan, inventory: &Inventory) -> bool {
    let devices = |role| {
        let links = plan.links.iter().filter(move |link| link.role.is(role));
        links.filter_map(|link| inventory.numbered(link.ifindex))
    };
    let own = inventory.ipv4_addresses();
    let is_usable = |block: &Block| {
        let is_here = !block.is_shared() || own.iter().any(|&it| block.contains(it.into()));
        block.ports.count() > 0 && is_here
    };
    let conditions = [
        (devices(Role::INSIDE).next().is_some(), "no inside interface is there"),
        (
            devices(Role::OUTSIDE).any(|device| device.up && device.carrier),
            "no outside interface is there and up",
        ),
        (
            plan.blocks.iter().any(is_usable),
            match config.pools.is_empty() {
                true => "the uplink has no IPv4 address; give it one, or configure a [[pool]]",
                false => {
                    "the host has lost the pool's addresses; they are used again when it has them back"
                }
            },
        ),
    ];
    let problems: Vec<String> =
        conditions.iter().filter(|(holds, _)| !holds).map(|&(_, problem)| problem.into()).collect();

    let mut report = observer.host();
    problems
        .iter()
        .filter(|problem| !report.problems.contains(problem))
        .for_each(|problem| warn!("{problem}"));
    report.prefixes = config.prefixes.iter().map(|entry| entry.prefix.to_string()).collect();
    report.problems = problems;
    report.problems.is_empty() && !report.drained
}

/// Reports each interface's tier, and logs those that have changed.
pub fn report_interfaces(observer: &Observer, interfaces: Vec<InterfaceStatus>) {
    let mut report = observer.host();
    for status in interfaces.iter().filter(|status| !report.interfaces.contains(status)) {
        info!("{status}");
        if let Some(filter) = &status.ahead_of_steering {
            warn!("on {}, {filter} runs before steering; `nat64 doctor` says more", status.name);
        }
    }
    report.interfaces = interfaces;
}

/// Logs the pool, and where it may collide with the host.
pub fn log_pool(observer: &Observer, plan: &Plan) {
    for (block, status) in plan.blocks.iter().zip(observer.status().pool) {
        info!("pool: {status}");
        if let Some(host) = ephemeral_collision(block) {
            warn!(
                "the host takes ports {host} of {} for its own connections, which may collide with the pool's; \
                 change `ports` or net.ipv4.ip_local_port_range",
                status.first
            );
        }
    }
}

/// The ports that the host takes for its own connections, if some of them are `block`'s too.
pub fn ephemeral_collision(block: &Block) -> Option<PortSpan> {
    let host = sysctl::ephemeral_ports().map(|(first, last)| PortSpan { first, last })?;
    let collides = block.ports.ranges().any(|range| host.overlaps(range.into()));
    (block.is_shared() && collides).then_some(host)
}
