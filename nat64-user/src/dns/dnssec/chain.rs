//! The chain of trust, from an anchor down one label at a time (RFC 4035 section 5.2).

use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::dnssec::DigestType;
use hickory_proto::dnssec::rdata::{DNSSECRData, DS};
use hickory_proto::op::Query;
use hickory_proto::rr::{Name, RData, RecordType};

use super::anchors::is_supported;
use super::denial::Denial;
use super::key::Key;
use super::{Authority, KeySource, Security, Validation, Zone};
use crate::dns::budget::Work;
use crate::dns::failure::Defect;
use crate::dns::{Answer, ExtendedError, Failure, RrSet, opaque};

/// For how many seconds a broken link is remembered (RFC 9520 section 3.4), and one that could
/// not be fetched.
const BROKEN_TTL: u32 = 5;
const UNREACHABLE_TTL: u32 = 1;
/// How many of a zone's DS records are looked at.
const MAX_DS: usize = 16;

/// What is known of one name below a signed zone, and until when.
#[derive(Clone)]
pub struct Link {
    cut: Result<Cut, Failure>,
    until: Instant,
    /// Whether it was judged by the host's clock.
    is_dated: bool,
    /// If it is broken, the upstreams with which it was so when they alone were asked.
    broken_with: Vec<usize>,
}

#[derive(Clone)]
enum Cut {
    /// A signed zone starts here.
    Signed(Arc<Zone>),
    /// Nothing from here down can be validated.
    Unsigned,
    /// The name is in the zone above.
    None,
    /// The name does not exist, so no zone starts below it either.
    Nowhere,
}

impl<S: KeySource> Validation<'_, S> {
    /// The signed zone that `name` lies in, or `None` if an unsigned one is on the way there.
    pub(super) async fn zone_of(
        &self,
        anchor: &Name,
        name: &Name,
    ) -> Result<Option<Arc<Zone>>, Failure> {
        let (wire, mut zone) = (opaque::canonical_name(name), None);
        for labels in anchor.iter().len()..=name.iter().len() {
            let key = opaque::ancestry(&wire).nth(name.iter().len() - labels).unwrap_or_default();
            match self.cut(zone.as_deref(), key, || name.trim_to(labels)).await? {
                Cut::Signed(child) => zone = Some(child),
                Cut::Unsigned => return Ok(None),
                Cut::None => {}
                Cut::Nowhere => break,
            }
        }
        Ok(zone)
    }

    /// What starts at the `name` whose canonical form is `key`. It is an anchor if it has no `parent`.
    async fn cut(
        &self,
        parent: Option<&Zone>,
        key: &[u8],
        name: impl Fn() -> Name,
    ) -> Result<Cut, Failure> {
        // If the query that was fetching the link could not pay for it, this one tries.
        loop {
            self.checker.budget.spend(Work::Bytes(key.len()))?;
            let is_dated = self.checker.time.is_known();
            let fresh = |link: &Link| {
                (Instant::now() < link.until && link.is_dated == is_dated).then(|| link.clone())
            };
            let known = self.validator.links.get(key, fresh);
            let link = match (known, self.source.only()) {
                (Some(link), None) => Some(link),
                (Some(link), Some(place))
                    if link.cut.is_ok() || link.broken_with.contains(&place) =>
                {
                    Some(link)
                }
                // What is broken with one upstream may be whole with another.
                (known, Some(place)) => {
                    let tried = known.into_iter().flat_map(|link| link.broken_with).chain([place]);
                    Box::pin(self.fetch(parent, &name(), tried.collect())).await
                }
                (None, None) => {
                    let name = &name();
                    let fetch = || self.fetch(parent, name, Vec::new());
                    Box::pin(self.validator.fetching.join(name, fetch)).await
                }
            };
            if let Some(link) = link.filter(|link| link.is_dated == is_dated) {
                return link.cut;
            }
        }
    }

    /// Finds and remembers the link at `name`, unless the budget ends first. That says nothing
    /// about the link, and must not fail other queries.
    async fn fetch(
        &self,
        parent: Option<&Zone>,
        name: &Name,
        broken_with: Vec<usize>,
    ) -> Option<Link> {
        let found = match parent {
            Some(parent) => self.delegation(parent, name).await,
            None => self.keys(name, self.validator.anchors.at(name)).await,
        };
        self.checker.budget.check().ok()?;
        let (ttl, bytes) = match &found {
            Ok((Cut::Signed(zone), ttl)) => (*ttl, zone.bytes()),
            Ok((_, ttl)) => (*ttl, 0),
            Err(failure) if failure.defect() == Some(Defect::Unknown) => {
                (UNREACHABLE_TTL, failure.text.len())
            }
            Err(failure) => (BROKEN_TTL, failure.text.len()),
        };
        let until = Instant::now() + Duration::from_secs(ttl.into());
        let is_dated = self.checker.time.is_known();
        let link = Link { cut: found.map(|(cut, _)| cut), until, is_dated, broken_with };
        let key = opaque::canonical_name(name).into();
        self.validator.links.insert(key, link.clone(), bytes + 2 * name.len());
        Some(link)
    }

    async fn delegation(&self, parent: &Zone, name: &Name) -> Result<(Cut, u32), Failure> {
        let mut answer = self.ask(name, RecordType::DS).await?;
        let mut authority = Authority::take(&mut answer, self.checker);
        let (security, ttl) = if let Some(alias) = answer.aliases.first_mut() {
            // No zone starts at a CNAME or below a DNAME.
            (authority.check_data(parent, alias)?, alias.ttl())
        } else if let Some(set) = answer.data.first_mut() {
            authority.check_data(parent, set)?;
            let ds = |data: &RData| match data {
                RData::DNSSEC(DNSSECRData::DS(ds)) => Some(ds.clone()).filter(is_supported),
                _ => None,
            };
            let usable: Vec<_> = set.data().filter_map(ds).take(MAX_DS).collect();
            if usable.is_empty() {
                return Ok((Cut::Unsigned, set.ttl()));
            }
            let (cut, ttl) = self.keys(name, usable).await?;
            return Ok((cut, ttl.min(set.ttl())));
        } else {
            (authority.check_denial(parent, &mut answer, RecordType::DS)?, authority.ttl())
        };
        let is_below_dname = answer.aliases.first().is_some_and(|alias| alias.name() != name);
        let cut = |denial: &Denial<'_>| {
            if security == Security::Insecure || denial.delegates(name) {
                Cut::Unsigned
            } else if is_below_dname || denial.no_closer_name(name) == Some(Security::Secure) {
                // It does not exist even if a wildcard answers for it.
                Cut::Nowhere
            } else {
                Cut::None
            }
        };
        Ok((authority.prove(parent, cut)?, ttl))
    }

    /// The keys of the zone `name`, if one that `digests` vouch for has signed them.
    async fn keys(&self, name: &Name, mut digests: Vec<DS>) -> Result<(Cut, u32), Failure> {
        // RFC 4509 section 3.
        if digests.iter().any(|ds| ds.digest_type() != DigestType::SHA1) {
            digests.retain(|ds| ds.digest_type() != DigestType::SHA1);
        }
        let answer = self.ask(name, RecordType::DNSKEY).await?;
        let Some(set) = answer.data.iter().find(|set: &&RrSet| set.name() == name) else {
            let text =
                format!("{} has no DNSKEY; does the upstream pass DNSSEC on?", name.to_ascii());
            return Err(Failure::new(ExtendedError::DNSKEY_MISSING, text));
        };
        let zone = Zone { name: name.clone(), keys: Key::all(set) };
        let mut vouched = Zone { name: name.clone(), keys: Vec::new() };
        for key in &zone.keys {
            if key.has_digest(name, &digests, self.checker.budget)? {
                vouched.keys.push(key.clone());
            }
        }
        // A key that cannot be checked may sign anything, so it counts as an algorithm that is not
        // supported (RFC 4035 section 5.2). The parent or a good key must vouch for it.
        if vouched.keys.iter().any(Key::is_unsupported) {
            return Ok((Cut::Unsigned, set.ttl()));
        }
        let ttl = set.ttl().min(self.checker.verify(&vouched, set)?.ttl);
        let is_unsupported = zone.keys.iter().any(Key::is_unsupported);
        Ok((if is_unsupported { Cut::Unsigned } else { Cut::Signed(Arc::new(zone)) }, ttl))
    }

    async fn ask(&self, name: &Name, kind: RecordType) -> Result<Answer, Failure> {
        let question = Query::query(name.clone(), kind);
        let response = self.source.fetch(&question, self.checker.budget).await;
        response.and_then(|response| Answer::new(&question, response)).map_err(|failure| {
            let text = format!("cannot fetch {} {kind}: {failure}", name.to_ascii());
            Failure::new(ExtendedError::DNSSEC_INDETERMINATE, text)
        })
    }
}
