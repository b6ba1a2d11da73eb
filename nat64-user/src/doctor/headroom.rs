//! How full the pool and the session table are, and the drops that a setting causes.

use nat64_common::reason::Reason;

use super::finding::Check;
use super::subject::{Running, Subject};
use crate::report::{FULL, NEARLY_FULL, PortBlocks};

/// The drops that an operator can end, and how.
const TELLING: [(Reason, &str); 10] = [
    (Reason::NotInside, "if they are clients', add the interface to `inside`"),
    (Reason::NotAClient, "if they are clients', add the network to `clients`"),
    (Reason::NoMap, "if they are to be served, add a [[map]] for them"),
    (Reason::NonGlobal, "use a prefix of your own, or set `allow_non_global`"),
    (Reason::NoPort, "add addresses or ports to the pool"),
    (Reason::NoPool, "add a [[pool]] for that uplink and those clients"),
    (Reason::TableFull, "raise `sessions.max`, and restart"),
    (Reason::SubscriberLimit, "raise `subscribers.max`, and restart"),
    (Reason::Quota, "raise `subscribers.max_sessions`"),
    (Reason::InboundLimit, "raise `sessions.max_inbound`"),
];

pub fn check(subject: &Subject, check: &mut Check) {
    let Some(Running { status, stats }) = &subject.running else { return };
    if status.stateless_only {
        return check.ok("there are no sessions or ports to run out");
    }
    let percent = |share: f64| format!("{:.0}%", 100.0 * share);
    let table = f64::from(status.sessions) / f64::from(status.max_sessions);
    if table >= NEARLY_FULL {
        let message = format!(
            "the session table is {} full; raise `sessions.max`, and restart",
            percent(table)
        );
        check.trouble(table >= FULL, message, subject.restart());
    }
    let subscribers =
        status.max_subscribers.map_or(0.0, |max| f64::from(status.subscribers) / f64::from(max));
    if subscribers >= NEARLY_FULL {
        let message = format!(
            "{} of `subscribers.max` is in use; raise it, and restart",
            percent(subscribers)
        );
        check.trouble(subscribers >= FULL, message, subject.restart());
    }
    for protocol in stats.protocols.iter().filter(|it| it.fullest_address >= NEARLY_FULL) {
        let message = format!(
            "a pool address has {} of its {} ports bound; add addresses or ports to the pool",
            percent(protocol.fullest_address),
            protocol.protocol
        );
        check.trouble(protocol.fullest_address >= FULL, message, subject.edit());
    }
    let blocks = stats.port_blocks.as_ref().map_or(0.0, |it| it.fullest_address);
    if let Some(PortBlocks { used, total, .. }) =
        stats.port_blocks.as_ref().filter(|_| blocks >= NEARLY_FULL)
    {
        let message = format!(
            "{used} of the {total} port blocks are taken, and {} of the fullest address's; add addresses \
             to the pool, or make `subscribers.port_block` smaller",
            percent(blocks)
        );
        // A new subscriber moves on to another address.
        check.trouble(*used as f64 >= FULL * *total as f64, message, subject.edit());
    }
    let pool = stats.protocols.iter().map(|it| it.fullest_address).fold(blocks, f64::max);
    check.otherwise(format_args!(
        "{} of the session table is in use, and {} of the fullest pool address",
        percent(table),
        percent(pool)
    ));
}

/// What ends the drops for the reason with this name, and the command with which to do it.
pub fn remedy(subject: &Subject, reason: &str) -> Option<(&'static str, String)> {
    let &(reason, remedy) = TELLING.iter().find(|(it, _)| it.name() == reason)?;
    let needs_restart = matches!(reason, Reason::TableFull | Reason::SubscriberLimit);
    Some((remedy, if needs_restart { subject.restart() } else { subject.edit() }))
}

pub fn drops(subject: &Subject, check: &mut Check) {
    let Some(Running { stats, .. }) = &subject.running else { return };
    for reason in Reason::ALL {
        let count = stats.drops.get(reason.name()).filter(|&&count| count > 0);
        if let Some((count, (remedy, fix))) = count.zip(remedy(subject, reason.name())) {
            let meaning = reason.meaning().trim_end_matches('.');
            check.warning(
                format_args!("{count} as {} since the start. {meaning}; {remedy}", reason.name()),
                fix,
            );
        }
    }
    check.otherwise("none that a setting has caused");
}
