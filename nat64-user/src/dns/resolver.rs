//! From a question to a whole and validated answer.

use std::time::SystemTime;

use hickory_proto::op::{Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RecordType};

use super::dnssec::denies_name_compactly;
use super::{Answer, Budget, Failure, Flags, RrSet, Upstreams, Validator, validated};

/// A stub resolver. It keeps no answers.
pub struct Resolver {
    upstreams: Upstreams,
    validator: Option<Validator>,
}

impl Resolver {
    /// A resolver that validates if it is given a validator.
    pub fn new(upstreams: Upstreams, validator: Option<Validator>) -> Self {
        Self { upstreams, validator }
    }

    /// The servers that it asks.
    pub fn upstreams(&self) -> &Upstreams {
        &self.upstreams
    }

    /// Whether it validates.
    pub fn validates(&self) -> bool {
        self.validator.is_some()
    }

    /// Whether it takes records at `name` as they come.
    pub(crate) fn is_exempt(&self, name: &Name) -> bool {
        self.validator.as_ref().is_none_or(|validator| validator.anchor(name).is_none())
    }

    /// Whether the root's signatures have proven that the host's clock is behind.
    pub(crate) fn is_clock_behind(&self) -> bool {
        self.validator.as_ref().is_some_and(|it| it.is_clock_behind(SystemTime::now()))
    }

    /// Answers `question` as a recursive resolver would that is asked with `flags`: with CD, or
    /// without a validator, the answer is as the upstream gives it, and is not secure.
    pub async fn resolve(&self, question: &Query, flags: Flags) -> Result<Answer, Failure> {
        self.resolve_while(question, flags, &Budget::default(), |_| true).await
    }

    /// The same for a query that may have other questions. A chain is followed only while its names
    /// are `within` the upstreams' reach.
    pub(crate) async fn resolve_while(
        &self,
        question: &Query,
        flags: Flags,
        budget: &Budget,
        within: impl Fn(&Name) -> bool,
    ) -> Result<Answer, Failure> {
        let (mut answer, mut unfinished) = self.step(question, flags, budget, &within).await?;
        // Each step adds an alias or is the last, and the chain's length has a limit.
        while unfinished && within(&answer.name) {
            let mut question = question.clone();
            question.name = answer.name.clone();
            let rest;
            (rest, unfinished) = Box::pin(self.step(&question, flags, budget, &within)).await?;
            // A client that validates needs the proofs for aliases that came from wildcards.
            let is_proof = |kind| matches!(kind, RecordType::NSEC | RecordType::NSEC3);
            let proofs: Vec<_> =
                answer.authority.extract_if(.., |set| is_proof(set.kind())).collect();
            answer = answer.followed_by(rest)?;
            for proof in proofs {
                let is_same =
                    |set: &RrSet| set.name() == proof.name() && set.data().eq(proof.data());
                if !answer.authority.iter().any(is_same) {
                    answer.authority.push(proof);
                }
            }
        }
        // RFC 9824 section 5. A client with DO may validate, and would miss the proof of NXDOMAIN.
        if !flags.dnssec_ok && denies_name_compactly(&answer, budget) {
            answer.code = ResponseCode::NXDomain;
        }
        Ok(answer)
    }

    /// One response, and whether its chain has yet to be followed.
    async fn step(
        &self,
        question: &Query,
        flags: Flags,
        budget: &Budget,
        within: &impl Fn(&Name) -> bool,
    ) -> Result<(Answer, bool), Failure> {
        let checks = !flags.checking_disabled
            && question.query_class == DNSClass::IN
            // Signatures are not signed (RFC 4035 section 2.2).
            && question.query_type != RecordType::RRSIG;
        match self.validator.as_ref().filter(|_| checks) {
            Some(validator) => {
                validated::ask(validator, &self.upstreams, question, within, budget).await
            }
            None => {
                // Without DO, a compact denial would come with no sign that the name does not exist.
                let flags = Flags { dnssec_ok: flags.dnssec_ok || self.validates(), ..flags };
                let response = self.upstreams.ask_within(question, flags, budget).await?;
                let answer = Answer::new(question, response)?.cut(within);
                let unfinished = answer.is_unfinished();
                Ok((answer, unfinished))
            }
        }
    }
}
