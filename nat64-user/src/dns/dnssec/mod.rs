//! DNSSEC validation for a stub resolver (RFC 4035 section 5).
//!
//! Hickory checks the signatures and digests. Which ones an answer needs is decided here;
//! `docs/architecture.md` says why.

mod anchors;
mod authority;
mod chain;
mod clock;
mod denial;
mod disputed;
mod key;
mod signature;

#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

pub use anchors::Anchors;
use authority::Authority;
use chain::Link;
use clock::Evidence;
pub(super) use denial::denies_name_compactly;
use disputed::is_disputed;
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use signature::{Checker, Verified, Zone};

use super::failure::Defect;
use super::upstream::Only;
use super::{
    Answer, Budget, ExtendedError, Failure, Flags, Flights, RrSet, Store, Upstreams, opaque,
};

/// The memory for zones' keys, and for signatures known to be good.
const LINK_BYTES: usize = 4 << 20;
const VERIFIED_BYTES: usize = 1 << 20;

/// The state of data that is not bogus (RFC 4035 section 4.3), the weaker first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Security {
    Insecure,
    Secure,
}

/// Where DS and DNSKEY records come from.
pub(crate) trait KeySource {
    /// The response to `question` with DO and CD set.
    async fn fetch(&self, question: &Query, budget: &Budget) -> Result<Message, Failure>;

    /// The place in the list of the one upstream that it asks, if it asks no other.
    fn only(&self) -> Option<usize> {
        None
    }
}

impl KeySource for Only<'_> {
    async fn fetch(&self, question: &Query, budget: &Budget) -> Result<Message, Failure> {
        self.ask(question, Flags::VALIDATING, budget).await
    }

    fn only(&self) -> Option<usize> {
        Some(self.place())
    }
}

impl KeySource for Upstreams {
    async fn fetch(&self, question: &Query, budget: &Budget) -> Result<Message, Failure> {
        self.ask_within(question, Flags::VALIDATING, budget).await
    }
}

/// Validates answers, and remembers the keys that it has proven.
pub struct Validator {
    anchors: Anchors,
    /// These and the keys of `links` are names in canonical form, whose ancestors are their tails.
    exempt: HashSet<Box<[u8]>>,
    links: Store<Box<[u8]>, Link>,
    /// A query whose budget ends on the way gives no link.
    fetching: Flights<Name, Option<Link>>,
    verified: Verified,
    clock: Evidence,
}

/// A validator at work for one query.
pub(crate) struct Validation<'a, S> {
    validator: &'a Validator,
    source: &'a S,
    checker: Checker<'a>,
}

impl Validator {
    /// A validator that takes all at and below the `exempt` names as unsigned, down to the next
    /// anchor (RFC 7646 sections 1.1 and 3).
    pub fn new(anchors: Anchors, exempt: Vec<Name>) -> Self {
        let (links, verified) = (Store::new(LINK_BYTES), Store::new(VERIFIED_BYTES));
        Self {
            anchors,
            exempt: exempt.iter().map(|name| opaque::canonical_name(name).into()).collect(),
            links,
            fetching: Flights::default(),
            verified,
            clock: Evidence::default(),
        }
    }

    /// Fails if `answer`, to a question for `kind`, is bogus. Otherwise says in it whether it is
    /// secure, and shortens its TTLs to what the signatures allow.
    pub async fn validate(
        &self,
        upstreams: &Upstreams,
        answer: &mut Answer,
        kind: RecordType,
    ) -> Result<(), Failure> {
        self.at(SystemTime::now(), upstreams, &Budget::default()).validate(answer, kind).await
    }

    /// Readies it for a query at the time `now`.
    pub(crate) fn at<'a, S>(
        &'a self,
        now: SystemTime,
        source: &'a S,
        budget: &'a Budget,
    ) -> Validation<'a, S> {
        let (host_time, evidence) = (unix_time(now), &self.clock);
        let time = evidence.time(host_time);
        let checker = Checker { time, host_time, evidence, budget, verified: &self.verified };
        Validation { validator: self, source, checker }
    }

    /// Whether the root's signatures have proven that a clock which shows `now` is behind.
    pub(crate) fn is_clock_behind(&self, now: SystemTime) -> bool {
        !self.clock.time(unix_time(now)).is_known()
    }

    /// The anchor from which `name` is validated, if it is.
    pub(crate) fn anchor(&self, name: &Name) -> Option<&Name> {
        let anchor = self.anchors.closest(name)?;
        let (wire, below_anchor) =
            (opaque::canonical_name(name), name.iter().len() - anchor.iter().len());
        let is_exempt =
            opaque::ancestry(&wire).take(below_anchor + 1).any(|it| self.exempt.contains(it));
        (!is_exempt).then_some(anchor)
    }
}

impl<S: KeySource> Validation<'_, S> {
    /// As [`Validator::validate`].
    pub(crate) async fn validate(
        &self,
        answer: &mut Answer,
        kind: RecordType,
    ) -> Result<(), Failure> {
        let denies = answer.data.is_empty() && !answer.is_unfinished();
        let mut authority = Authority::take(answer, self.checker);
        let (mut security, mut ttl_above) = (Security::Secure, u32::MAX);
        for set in answer.aliases.iter_mut().chain(&mut answer.data) {
            if let Some(dname) = &set.implied_by {
                let anchor = self.validator.anchor(set.name());
                if anchor.is_some() && anchor != self.validator.anchor(dname) {
                    let text =
                        format!("a DNAME hides the trust anchor of {}", set.name().to_ascii());
                    return Err(Failure::new(ExtendedError::DNSSEC_BOGUS, text));
                }
                set.limit_ttl(ttl_above);
                continue;
            }
            let home = home(set.name(), set.kind());
            let zone = self.signer(&home, std::slice::from_ref(set)).await?;
            let own = self.judge(&home, zone, |zone| authority.check_data(zone, set)).await?;
            (security, ttl_above) = (security.min(own), set.ttl());
        }
        if denies {
            let home = home(&answer.name, kind);
            let zone = self.signer(&home, &authority.unchecked).await?;
            let check = |zone: &Zone| authority.check_denial(zone, answer, kind);
            security = security.min(self.judge(&home, zone, check).await?);
        }
        answer.secure = security == Security::Secure
            && self.checker.time.is_known()
            && !is_disputed(answer, kind);
        authority.restore(answer);
        Ok(())
    }

    /// The signed zone that must vouch for data at `home`, or `None` if that is provably unsigned.
    ///
    /// The signatures on `sets` name it. Without any, each name from the anchor down is a suspect.
    async fn signer(&self, home: &Name, sets: &[RrSet]) -> Result<Option<Arc<Zone>>, Failure> {
        let Some(anchor) = self.validator.anchor(home) else { return Ok(None) };
        self.zone_of(anchor, claimed_zone(anchor, home, sets).unwrap_or(home)).await
    }

    /// What `check` says of data at `home`, if `zone` is signed.
    async fn judge(
        &self,
        home: &Name,
        zone: Option<Arc<Zone>>,
        check: impl FnOnce(&Zone) -> Result<Security, Failure>,
    ) -> Result<Security, Failure> {
        match zone.map_or(Ok(Security::Insecure), |zone| check(&zone)) {
            // The records that named the zone may be the parent's, beside those of an unsigned child.
            Err(failure) if failure.defect() == Some(Defect::Missing) => {
                match Box::pin(self.signer(home, &[])).await {
                    Ok(None) => Ok(Security::Insecure),
                    Ok(Some(_)) => Err(failure),
                    Err(other) if other.defect() == Some(Defect::Unknown) => Err(other),
                    Err(_) => Err(failure),
                }
            }
            verdict => verdict,
        }
    }
}

fn unix_time(time: SystemTime) -> u32 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as u32
}

/// The lowest zone from `anchor` down to `home` that `sets` claim to be from, if any is signed.
fn claimed_zone<'a>(anchor: &Name, home: &Name, sets: &'a [RrSet]) -> Option<&'a Name> {
    let on_the_way = |name: &&Name| anchor.zone_of(name) && name.zone_of(home);
    let signatures = sets.iter().flat_map(RrSet::signatures);
    let mut signers =
        signatures.map(|rrsig| &rrsig.input().signer_name).filter(on_the_way).peekable();
    signers.peek()?;
    // In a chain, a parent's records may stand beside the unsigned SOA of its child.
    let apexes = sets.iter().filter(|set| set.kind() == RecordType::SOA).map(RrSet::name);
    signers.chain(apexes.filter(on_the_way)).max_by_key(|name| name.iter().len())
}

/// A name in the zone that holds records of this name and type: a DS record is the parent's.
fn home(name: &Name, kind: RecordType) -> Name {
    if kind == RecordType::DS { name.base_name() } else { name.clone() }
}
