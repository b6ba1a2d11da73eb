//! How full the pool and the session table are, and the drops that a setting causes.

use nat64_common::reason::Reason;

use super::finding::Check;
use super::subject::{Running, Subject};

/// From this share on there is a warning, and from the second a fault.
const NEARLY_FULL: f64 = 0.8;
const FULL: f64 = 0.99;

/// The drops that an operator can end, and how.
const TELLING: [(Reason, &str); 7] = [
    (Reason::NotInside, "if they are clients', add the interface to `inside`"),
    (Reason::NotAClient, "if they are clients', add the network to `clients`"),
    (Reason::NonGlobal, "use a prefix of your own, or set `allow_non_global`"),
    (Reason::NoPort, "add addresses or ports to the pool"),
    (Reason::TableFull, "raise `sessions.max`, and restart"),
    (Reason::Quota, "raise `subscribers.max_sessions`"),
    (Reason::InboundLimit, "raise `sessions.max_inbound`"),
];

pub fn check(subject: &Subject, check: &mut Check) {
    let Some(Running { status, stats }) = &subject.running else { return };
    let percent = |share: f64| format!("{:.0}%", 100.0 * share);
    let table = f64::from(status.sessions) / f64::from(status.max_sessions);
    if table >= NEARLY_FULL {
        let message = format!(
            "the session table is {} full; raise `sessions.max`, and restart",
            percent(table)
        );
        check.trouble(table >= FULL, message, subject.restart());
    }
    for protocol in stats.protocols.iter().filter(|it| it.fullest_address >= NEARLY_FULL) {
        let message = format!(
            "a pool address has {} of its {} ports bound; add addresses or ports to the pool",
            percent(protocol.fullest_address),
            protocol.protocol
        );
        check.trouble(protocol.fullest_address >= FULL, message, subject.edit());
    }
    let pool = stats.protocols.iter().map(|it| it.fullest_address).fold(0.0, f64::max);
    check.otherwise(format_args!(
        "{} of the session table is in use, and {} of the fullest pool address",
        percent(table),
        percent(pool)
    ));
}

pub fn drops(subject: &Subject, check: &mut Check) {
    let Some(Running { stats, .. }) = &subject.running else { return };
    for (reason, remedy) in TELLING {
        if let Some(count) = stats.drops.get(reason.name()).filter(|&&count| count > 0) {
            let fix = if reason == Reason::TableFull { subject.restart() } else { subject.edit() };
            let message = format!(
                "{count} as {} since the start. {}; {remedy}",
                reason.name(),
                reason.meaning().trim_end_matches('.')
            );
            check.warning(message, fix);
        }
    }
    check.otherwise("none that a setting has caused");
}
