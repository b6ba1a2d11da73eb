//! The pool's ports, on an address that it shares with the host.

use std::net::Ipv4Addr;
use std::{fs, io};

use nat64_common::policy::Block;
use nat64_common::wire::Protocol;

use super::finding::Check;
use super::subject::Subject;
use crate::config::PortSpan;
use crate::gateway::{Listener, ephemeral_overlap};
use crate::report::Status;

/// A host cannot do with fewer ports of its own.
const FEWEST_PORTS: u16 = 1024;

/// The longest run of ordinary ports that are not `block`'s, if it is of any use.
pub fn beside(subject: &Subject, block: &Block) -> Option<PortSpan> {
    let ranges = subject.plan.ranges(block);
    let ports: Vec<u16> = (PortSpan::ORDINARY.first..=PortSpan::ORDINARY.last).collect();
    let longest = ports
        .split(|&port| ranges.iter().any(|it| it.contains(port)))
        .max_by_key(|run| run.len())?;
    Some(PortSpan { first: *longest.first()?, last: *longest.last()? })
        .filter(|span| span.last - span.first >= FEWEST_PORTS)
}

pub fn check(subject: &Subject, check: &mut Check) {
    for listener in Listener::all(&subject.config) {
        if let Err(error) = listener.check(&subject.inventory)
            && subject.running.as_ref().is_none_or(|it| stops(&it.status, listener, &error))
        {
            check.fault(format_args!("{error:#}"), subject.edit());
        }
    }
    for block in subject.shared_blocks() {
        let address = Ipv4Addr::from(block.first());
        let ranges = subject.plan.ranges(block);
        if let Some(host) = ephemeral_overlap(block, &ranges) {
            let fix = beside(subject, block).map_or(subject.edit(), |PortSpan { first, last }| {
                // From the kernel's default on, if that leaves enough: servers like the ports below.
                let first =
                    if first < 32768 && last > 32768 + FEWEST_PORTS { 32768 } else { first };
                format!("sysctl -w net.ipv4.ip_local_port_range='{first} {last}'")
            });
            let message = format!(
                "the host takes ports {host} of {address} for its own connections, and so does the pool"
            );
            check.warning(message, fix);
        }
        for (protocol, port) in listeners(block) {
            let is_static = subject.plan.statics.iter().any(|binding| {
                binding.protocol == protocol
                    && binding.pool_port.get() == port
                    && block.contains(binding.pool)
            });
            let (taker, remedy) = match (is_static, ranges.iter().any(|it| it.contains(port))) {
                (true, _) => ("a static binding takes", "move one of the two"),
                (false, true) => ("a client may get", "leave it out of the pool's `ports`"),
                (false, false) => continue,
            };
            let message = format!(
                "a program listens on {} port {port} of {address}, which {taker}; {remedy}",
                protocol.name()
            );
            check.warning(message, subject.edit());
        }
    }
    check.otherwise("the host and the pool share none");
}

/// Whether the running gateway would meet this error too. It has its own ports, and its own privilege
/// to take them.
fn stops(gateway: &Status, listener: Listener, error: &anyhow::Error) -> bool {
    match (error.downcast_ref::<io::Error>().map(io::Error::kind), &gateway.listeners) {
        (Some(io::ErrorKind::AddrNotAvailable), _) => true,
        (Some(io::ErrorKind::AddrInUse), Some(held)) => {
            !held.iter().any(|&address| listener.collides_with(address))
        }
        _ => false,
    }
}

/// The ports on which the host's programs listen at the addresses of `block`.
fn listeners(block: &Block) -> Vec<(Protocol, u16)> {
    let mut found = Vec::new();
    // The states are TCP_LISTEN and, for a UDP socket without a peer, TCP_CLOSE.
    for (protocol, listening) in [(Protocol::Tcp, "0A"), (Protocol::Udp, "07")] {
        for family in ["", "6"] {
            let table = fs::read_to_string(format!("/proc/net/{}{family}", protocol.name()));
            let port = |line: &str| {
                let fields: Vec<&str> = line.split_whitespace().take(4).collect();
                let (address, port) = fields.get(1)?.split_once(':')?;
                let own = u32::from_str_radix(address, 16).ok()?;
                let is_there = own == 0
                    || (family.is_empty()
                        && block.contains(Ipv4Addr::from(own.to_ne_bytes()).into()));
                u16::from_str_radix(port, 16)
                    .ok()
                    .filter(|_| is_there && fields.get(3) == Some(&listening))
            };
            found.extend(
                table.unwrap_or_default().lines().filter_map(port).map(|port| (protocol, port)),
            );
        }
    }
    found
}
