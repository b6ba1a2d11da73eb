//! Whether the DNS64 server's upstreams answer, and with what validation needs.

use futures_util::future::join_all;

use super::finding::Check;
use super::subject::Subject;
use crate::config::Dns64;
use crate::dns::proto::op::Query;
use crate::dns::proto::rr::{Name, RecordType};
use crate::dns::validated::TEST_TYPES;
use crate::dns::{
    Anchors, Authorities, Defect, ExtendedError, Failure, Flags, Resolver, Server, Upstreams,
};

pub async fn check(subject: &Subject, check: &mut Check<'_>) {
    let Some(dns64) = &subject.config.dns64 else {
        return check.ok("there is no [dns64]; clients need another DNS64 server, or a CLAT");
    };
    let own = subject.inventory.own_addresses();
    let servers = match dns64.check_loop(&own).and_then(|()| dns64.servers(&own)) {
        Ok(servers) if servers.is_empty() => {
            return check
                .fault("resolv.conf names no server; set `dns64.upstream`", subject.edit());
        }
        Ok(servers) => servers,
        Err(problem) => return check.fault(problem, subject.edit()),
    };
    let (authorities, anchors) = match (dns64.authorities(), dns64.anchors()) {
        (Ok(authorities), Ok(anchors)) => (authorities, anchors),
        (Err(problem), _) | (_, Err(problem)) => return check.fault(problem, subject.edit()),
    };
    let asked = servers.iter().map(|server| ask(dns64, server, &authorities, anchors.clone()));
    let outcomes = join_all(asked).await;
    let none_serves = outcomes.iter().all(Result::is_err);
    // The gateway may have met a fault that the root's records do not show.
    let seen = subject
        .running
        .as_ref()
        .and_then(|it| it.status.dns64.as_ref())
        .into_iter()
        .flat_map(|it| &it.problems);
    if outcomes.iter().all(Result::is_ok) {
        for problem in seen {
            check.trouble(
                false,
                format!("{problem}; name another in `dns64.upstream`"),
                subject.edit(),
            );
        }
    }
    for (server, outcome) in servers.iter().zip(outcomes) {
        let Err(failure) = outcome else {
            let signed = if dns64.dnssec { ", and its answers validate" } else { "" };
            check.ok(format_args!("the upstream {server} answers{signed}"));
            continue;
        };
        let (is_fault, trouble, remedy) = match &failure {
            failure if failure.is_unreachable() => (none_serves, "does not answer", ""),
            failure if failure.defect() == Some(Defect::Time) => {
                let message = format!(
                    "the signatures from {server} do not fit the clock ({failure}); set the clock, \
                     and put the time server's name in `dns64.insecure`"
                );
                check.trouble(none_serves, message, "timedatectl set-ntp true");
                continue;
            }
            failure if failure.is_dnssec() => (
                none_serves,
                "strips or breaks DNSSEC, so its answers do not validate",
                ", or check `trust_anchors`, or set `dnssec = false`",
            ),
            // It may still know the names that matter.
            _ => (false, "does not resolve the root", ""),
        };
        let message = format!(
            "the upstream {server} {trouble} ({failure}); name another in `dns64.upstream`{remedy}"
        );
        check.trouble(is_fault, message, subject.edit());
    }
}

/// Asks about the root, which every resolver knows and which is signed.
async fn ask(
    dns64: &Dns64,
    server: &Server,
    authorities: &Authorities,
    anchors: Option<Anchors>,
) -> Result<(), Failure> {
    let upstreams = Upstreams::new(std::slice::from_ref(server), authorities, dns64.timeout)
        .map_err(|error| Failure::new(ExtendedError::NETWORK_ERROR, error.to_string()))?;
    let resolver = Resolver::new(upstreams, dns64.validator(anchors));
    // Only a validator needs the denial.
    for kind in TEST_TYPES.into_iter().filter(|&kind| dns64.dnssec || kind == RecordType::SOA) {
        resolver.resolve(&Query::query(Name::root(), kind), Flags::default()).await?;
    }
    if resolver.is_clock_behind() {
        let text = "the root's signatures are from the future";
        return Err(Failure::new(ExtendedError::SIGNATURE_NOT_YET_VALID, text));
    }
    Ok(())
}
