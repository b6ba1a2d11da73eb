//! Answers under one set of settings: the cache, and the filling of it.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::Semaphore;
use tracing::{debug, warn};

use super::answer::Source;
use super::counters::{Dropped, Lookup, Outcome};
use super::forward::Forwards;
use super::groups::{Groups, View};
use super::query::{Key, Query};
use super::response::Response;
use super::synthesis::TTL_AFTER_FAILURE;
use super::{Shared, prefetch, reverse, threads};
use crate::config::{self, Network4};
use crate::dns::UpstreamStats;
use crate::dns::proto::op::{self, ResponseCode};
use crate::dns::{
    Anchors, Authorities, ExtendedError, Failure, Flights, Resolver, Server, Store, Upstreams,
    describe, join_burst,
};
use crate::kernel::clock;

/// A query has this many time-outs for all its questions, those of validation included.
const TIMEOUTS_PER_QUERY: u32 = 3;
/// How many queries a thread begins before it looks for upstreams' responses again. A busy server thus
/// finishes queries first, and keeps so few in flight that they stay in the processor's caches.
const STARTS_PER_TURN: usize = 64;
/// The least time between two warnings of failed queries, in seconds.
const WARNING_INTERVAL: u64 = 60;

/// All that an answer depends on. While it stays the same, so does the cache.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub config: config::Dns64,
    pub groups: Groups,
    /// Those of all prefixes, which are the same for every group.
    pub reverse_zones: Vec<reverse::Zone>,
    pub servers: Vec<Server>,
    pub anchors: Option<Anchors>,
    pub authorities: Authorities,
    /// The destinations that the translator's policy refuses.
    pub deny: Vec<Network4>,
    pub broadcast: Vec<Ipv4Addr>,
}

pub struct Engine {
    pub settings: Settings,
    /// By which XDP tells its answers from those of other settings. Never 0.
    pub number: u32,
    /// For the names in no forwarded domain.
    pub resolver: Resolver,
    pub forwards: Forwards,
    pub prefetches: Arc<Semaphore>,
    /// Has `STARTS_PER_TURN` permits for each thread.
    starts: Semaphore,
    pub cache: Store<Arc<[u8]>, Arc<Response>>,
    flights: Flights<Arc<[u8]>, Arc<Response>>,
    /// The uptime in seconds before which no failure is warned of.
    quiet_until: AtomicU64,
}

/// A message as a listener hands it over.
pub struct Arrival<'a> {
    pub message: &'a [u8],
    /// Whether its source is to be answered.
    pub admitted: bool,
    pub view: View,
    pub over_udp: bool,
}

/// What could be done about a message at once.
#[derive(Debug, PartialEq, Eq)]
pub enum Handled {
    /// With the details, if the cache had the answer.
    Answered(Option<Hit>),
    Dropped,
    /// It needs [`Engine::resolve`].
    Missed,
}

/// An answer from the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub outcome: Outcome,
    /// The uptime until which the same query gets the same bytes.
    pub same_until: Duration,
    /// The view that it is for, unless it is the same in all.
    pub view: Option<View>,
}

impl Engine {
    pub fn new(settings: Settings) -> io::Result<Self> {
        let config = &settings.config;
        let upstreams = Upstreams::new(&settings.servers, &settings.authorities, config.timeout)?;
        let validator = config.validator(settings.anchors.clone());
        Ok(Self {
            resolver: Resolver::new(upstreams, validator),
            forwards: Forwards::new(&settings)?,
            prefetches: Arc::new(Semaphore::new(prefetch::MAX_PREFETCHES)),
            starts: Semaphore::new(STARTS_PER_TURN * threads::count()),
            cache: Store::new(usize::from(config.cache_megabytes) * 1_000_000),
            flights: Flights::default(),
            quiet_until: AtomicU64::new(0),
            number: rand::random_range(1..=u32::MAX),
            settings,
        })
    }

    /// How each upstream has done, those of forwarded domains included.
    pub fn upstream_stats(&self) -> Vec<UpstreamStats> {
        self.resolver.upstreams().stats().into_iter().chain(self.forwards.stats()).collect()
    }

    /// Appends the response to `out` if that takes no waiting.
    pub fn handle(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        arrival: &Arrival<'_>,
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Handled {
        let counters = &shared.counters;
        let Some(query) = Query::parse(arrival.message) else {
            counters.drops.count(Dropped::NotAQuery);
            return Handled::Dropped;
        };
        let mut send =
            |response: &Response| respond(shared, &query, arrival.over_udp, response, now, out);
        match query.fault {
            Some(_) if !arrival.admitted => {
                counters.drops.count(Dropped::NotAClient);
                return Handled::Dropped;
            }
            // Hardly longer than the query, and so of no use for reflection.
            None if !arrival.admitted => {
                send(&Response::bare(
                    Outcome::Refused,
                    ResponseCode::Refused,
                    Some((ExtendedError::PROHIBITED, "")),
                ));
            }
            Some(code @ ResponseCode::FormErr) => {
                send(&Response::bare(Outcome::Malformed, code, None))
            }
            Some(code) => send(&Response::bare(Outcome::Unsupported, code, None)),
            None => {
                let (key, view) =
                    (query.key(arrival.view), query.depends_on_view().then_some(arrival.view));
                let fresh = |response: &Arc<Response>| {
                    response.is_fresh(now).then(|| send(response))?;
                    let hit =
                        Hit { outcome: response.outcome, same_until: response.ages_at(now), view };
                    Some((hit, response.claim_prefetch(now).then(|| response.end())))
                };
                let Some((hit, ending)) = self.cache.get(key.as_bytes(), fresh) else {
                    return Handled::Missed;
                };
                if let Some(end) = ending {
                    prefetch::start(self, shared, key, end);
                }
                counters.lookups.count(Lookup::Hit);
                return Handled::Answered(Some(hit));
            }
        }
        Handled::Answered(None)
    }

    /// Appends the response to a message that was [`Handled::Missed`] to `out`.
    pub async fn resolve(
        &self,
        shared: &Shared,
        message: &[u8],
        view: View,
        over_udp: bool,
        out: &mut Vec<u8>,
    ) {
        let Some(query) = Query::parse(message) else { return };
        let start = self.starts.acquire().await;
        // The runtime polls its sockets before it comes back to a task that has yielded.
        tokio::task::yield_now().await;
        drop(start);
        let (response, lookup) = self.fetch(shared, &query.key(view), Duration::ZERO).await;
        shared.counters.lookups.count(lookup);
        join_burst().await;
        respond(shared, &query, over_udp, &response, clock::uptime(), out);
    }

    /// The response for `key`, which is made anew unless the cache has one that lasts `beyond` an
    /// uptime or an identical query is in flight.
    pub async fn fetch(
        &self,
        shared: &Shared,
        key: &Key,
        beyond: Duration,
    ) -> (Arc<Response>, Lookup) {
        let (owned, mut lookup) = (Arc::<[u8]>::from(key.as_bytes()), Lookup::Merged);
        let cached = || {
            let fresh = |it: &Arc<Response>| it.is_fresh(clock::uptime()).then(|| it.clone());
            self.cache.get(key.as_bytes(), fresh)
        };
        let work = async {
            // An identical query may have been answered since this one was looked up.
            let old = cached();
            if let Some(response) = old.as_ref().filter(|old| old.end() > beyond) {
                return response.clone();
            }
            lookup = Lookup::Miss;
            let response = Arc::new(Box::pin(self.response(shared, key)).await);
            // A prefetch that fails or gains nothing must not cut a good answer's time short.
            let (now, is_gain) =
                (clock::uptime(), response.has_prefetch() && response.end() > beyond);
            if response.is_fresh(now) && (is_gain || old.is_none_or(|old| !old.is_fresh(now))) {
                let bytes = owned.len() + 32 + response.bytes();
                let evicted = self.cache.insert(owned.clone(), response.clone(), bytes);
                shared.counters.evictions.fetch_add(evicted, Ordering::Relaxed);
            }
            response
        };
        let response = self.flights.join(&owned, || work).await;
        (response, lookup)
    }

    async fn response(&self, shared: &Shared, key: &Key) -> Response {
        let (flags, rules) = (key.flags(), self.settings.groups.rules(key.view()));
        let Some(question) = key.question() else {
            return Response::bare(Outcome::Malformed, ResponseCode::FormErr, None);
        };
        let limit = self.settings.config.timeout * TIMEOUTS_PER_QUERY;
        let late = |_| {
            Err(Failure::new(ExtendedError::NO_REACHABLE_AUTHORITY, "the upstream is too slow"))
        };
        let found = tokio::time::timeout(limit, self.answer(shared, rules, &question, flags))
            .await
            .unwrap_or_else(late);
        let now = clock::uptime();
        let response = found.and_then(|(answer, source)| {
            let response =
                Response::new(&question, &answer, source.outcome(&answer), flags.dnssec_ok, now);
            let response =
                response.map_err(|error| Failure::new(ExtendedError::OTHER, error.to_string()))?;
            Ok(match source {
                Source::Guess | Source::Unchecked => response.kept_for(TTL_AFTER_FAILURE),
                Source::Upstream | Source::Synthesis if self.settings.config.prefetch => {
                    response.with_prefetch()
                }
                _ => response,
            })
        });
        response.unwrap_or_else(|failure| {
            self.log(&question, &failure, now);
            Response::failure(&failure, now)
        })
    }

    fn log(&self, question: &op::Query, failure: &Failure, now: Duration) {
        let (question, now) = (describe(&question.name, question.query_type), now.as_secs());
        let is_due = |until| (now >= until).then_some(now + WARNING_INTERVAL);
        if self.quiet_until.fetch_update(Ordering::Relaxed, Ordering::Relaxed, is_due).is_ok() {
            warn!("DNS64 cannot answer {question}: {failure} (one such line a minute at most)");
        } else {
            debug!("DNS64 cannot answer {question}: {failure}");
        }
    }
}

fn respond(
    shared: &Shared,
    query: &Query<'_>,
    over_udp: bool,
    response: &Response,
    now: Duration,
    out: &mut Vec<u8>,
) {
    shared.counters.outcomes.count(response.outcome);
    response.write(query, if over_udp { query.udp_limit() } else { u16::MAX.into() }, now, out);
}
