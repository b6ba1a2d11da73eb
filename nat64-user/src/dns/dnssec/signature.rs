//! Whether a zone's keys have signed an RRset (RFC 4035 section 5.3).

use std::sync::Arc;

use hickory_proto::ProtoError;
use hickory_proto::dnssec::Verifier;
use hickory_proto::dnssec::rdata::RRSIG;
use hickory_proto::rr::{DNSClass, Name};

use super::clock::{self, Evidence, Time};
use super::key::Key;
use crate::dns::budget::{Budget, Work};
use crate::dns::{ExtendedError, Failure, RrSet, Store, describe, opaque};

/// How many pairs of signature and key are tried on one RRset, however many a zone offers.
const MAX_TRIES: usize = 8;
/// The largest entry of [`Verified`], so that a few cannot displace all others.
const MAX_REMEMBERED: usize = 4096;
/// The bytes of an RRSIG record's data before the signer's name.
const RRSIG_FIXED: usize = 18;

/// Signatures that have been found good, each with its key and all that it signs. A zone's SOA
/// and NSEC records come with every denial.
pub type Verified = Store<Arc<[u8]>, ()>;

/// Checks signatures for one query.
#[derive(Clone, Copy)]
pub struct Checker<'a> {
    pub time: Time,
    /// What the host's clock shows, right or not.
    pub host_time: u32,
    pub evidence: &'a Evidence,
    pub budget: &'a Budget,
    pub verified: &'a Verified,
}

/// A zone and the keys that may sign for it.
#[derive(Debug)]
pub struct Zone {
    pub name: Name,
    pub keys: Vec<Key>,
}

/// What a good signature says besides.
pub struct Signed {
    /// For how long the RRset may be believed.
    pub ttl: u32,
    /// If the RRset came from a wildcard, the name that had not to exist for that.
    pub next_closer: Option<Name>,
}

impl Zone {
    /// The memory that it owns.
    pub fn bytes(&self) -> usize {
        let key = |key: &Key| size_of::<Key>() + key.public_bytes().len();
        size_of::<Self>() + self.keys.iter().map(key).sum::<usize>()
    }
}

impl Checker<'_> {
    /// Looks for a good signature by `zone` on `set`.
    pub fn verify(&self, zone: &Zone, set: &RrSet) -> Result<Signed, Failure> {
        let owner = set.name();
        let (mut tries, mut fault) = (0, (ExtendedError::RRSIGS_MISSING, "has no signature"));
        for rrsig in set.signatures() {
            let input = rrsig.input();
            let labels = usize::from(input.num_labels);
            if input.signer_name != zone.name
                || !zone.name.zone_of(owner)
                || !(zone.name.num_labels().into()..=owner.iter().len()).contains(&labels)
            {
                continue;
            }
            let fits = |key: &&Key| key.is(input.key_tag, input.algorithm);
            let mut keys = zone.keys.iter().filter(fits).peekable();
            if keys.peek().is_none() {
                if fault.0 == ExtendedError::RRSIGS_MISSING {
                    fault = (ExtendedError::DNSKEY_MISSING, "is signed by no trusted key");
                }
                continue;
            }
            let Some(left) = self.time.left_until(input.sig_expiration.get()) else {
                fault = (ExtendedError::SIGNATURE_EXPIRED, "has an expired signature");
                continue;
            };
            fault = (ExtendedError::DNSSEC_BOGUS, "has a wrong signature");
            for key in keys.take(MAX_TRIES - tries) {
                tries += 1;
                if !self.is_good(set, rrsig, key)? {
                    continue;
                }
                let inception = input.sig_inception.get();
                let skew = if zone.name.is_root() {
                    self.evidence.note(inception, self.host_time);
                    clock::ROOT_SKEW
                } else {
                    clock::skew(inception, input.sig_expiration.get())
                };
                if self.time.is_before(inception, skew) {
                    fault = (
                        ExtendedError::SIGNATURE_NOT_YET_VALID,
                        "has a signature from the future; is the clock right?",
                    );
                    break;
                }
                let from_wildcard = input.num_labels < owner.num_labels();
                return Ok(Signed {
                    ttl: input.original_ttl.min(left),
                    next_closer: from_wildcard.then(|| owner.trim_to(labels + 1)),
                });
            }
        }
        Err(Failure::new(fault.0, format!("{} {}", describe(owner, set.kind()), fault.1)))
    }

    fn is_good(&self, set: &RrSet, rrsig: &RRSIG, key: &Key) -> Result<bool, Failure> {
        self.budget.check()?;
        let Ok(data) = signed_data(set, rrsig) else { return Ok(false) };
        // Writing the data took about as long as a digest of it, and for each record a little more.
        self.budget.spend(Work::Digest(2 * data.len() + 50 * set.data().count()))?;
        let (public, signature) = (key.public_bytes(), rrsig.sig());
        let lengths = [public.len(), signature.len()].map(usize::to_ne_bytes);
        let parts = [lengths.as_flattened(), public, signature, &data];
        let bytes = parts.iter().map(|part| part.len()).sum();
        // Addresses come again only when the answer that has them is over, unless from a wildcard.
        let may_recur =
            !set.kind().is_ip_addr() || rrsig.input().num_labels < set.name().num_labels();
        let all = (may_recur && bytes <= MAX_REMEMBERED).then(|| parts.concat());
        if all.as_deref().is_some_and(|all| self.verified.get(all, |()| Some(())).is_some()) {
            return Ok(true);
        }
        self.budget.spend(key.work())?;
        let good = key.dnskey.verify(&data, signature).is_ok();
        if let Some(all) = all.filter(|_| good) {
            self.verified.insert(all.into(), (), bytes);
        }
        Ok(good)
    }
}

/// RFC 4035 section 5.3.2. Hickory's own version sorts the records before it puts them in
/// canonical form, and so rejects good signatures on names in mixed case.
fn signed_data(set: &RrSet, rrsig: &RRSIG) -> Result<Vec<u8>, ProtoError> {
    let (input, owner) = (rrsig.input(), set.name());
    let mut head = match input.num_labels < owner.num_labels() {
        true => opaque::canonical_name(&owner.trim_to(input.num_labels.into()).prepend_label("*")?),
        false => opaque::canonical_name(owner),
    };
    head.extend(u16::from(set.kind()).to_be_bytes());
    head.extend(u16::from(DNSClass::IN).to_be_bytes());
    head.extend(input.original_ttl.to_be_bytes());

    let mut records = set.data().map(opaque::canonical).collect::<Result<Vec<_>, _>>()?;
    records.sort_unstable();
    records.dedup();
    let mut data = opaque::uncompressed(input)?;
    data.truncate(RRSIG_FIXED);
    data.extend(opaque::canonical_name(&input.signer_name));
    for record in records {
        data.extend(&head);
        data.extend((record.len() as u16).to_be_bytes());
        data.extend(record);
    }
    Ok(data)
}
