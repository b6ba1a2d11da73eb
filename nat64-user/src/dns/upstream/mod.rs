//! A list of recursive resolvers, with failover.

mod health;
mod https;
mod only;
mod pipeline;
mod stream;
mod tls;
mod udp;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use health::Health;
pub use health::{LATENCY_BOUNDS, UpstreamStats};
use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
pub(crate) use only::Only;
use stream::Stream;
pub use tls::Authorities;
use tokio::time::{Instant, timeout_at};
use udp::Udp;

use super::budget::{Budget, Work};
use super::{ExtendedError, Failure, Host, MAX_UDP_PAYLOAD, Server, Transport, message};

/// A question is sent at least this many times before it times out.
const MIN_ATTEMPTS: usize = 3;

/// The DNSSEC bits of a query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// DO: signatures and denials are wanted.
    pub dnssec_ok: bool,
    /// CD: data is wanted even if it does not validate.
    pub checking_disabled: bool,
}

impl Flags {
    /// As one asks who validates for itself (RFC 6840 section 5.9).
    pub const VALIDATING: Self = Self { dnssec_ok: true, checking_disabled: true };
}

/// Servers in order of preference. Its sockets belong to the runtime on which it is first used.
pub struct Upstreams {
    list: Vec<Upstream>,
    timeout: Duration,
}

struct Upstream {
    server: Server,
    udp: Option<Udp>,
    stream: Stream,
    health: Health,
}

impl Upstreams {
    /// Servers that together have `timeout` to answer a question.
    pub fn new(
        servers: &[Server],
        authorities: &Authorities,
        timeout: Duration,
    ) -> io::Result<Self> {
        let tls = Arc::new(authorities.client_config()?);
        let upstream = |server: &Server| Upstream {
            server: server.clone(),
            udp: match (&server.transport, &server.host) {
                (Transport::Udp, &Host::Address(address)) => Some(Udp::new(address)),
                _ => None,
            },
            stream: Stream::new(tls.clone(), timeout),
            health: Health::default(),
        };
        Ok(Self { list: servers.iter().map(upstream).collect(), timeout })
    }

    /// The same servers, asked only by `interface` if that is given.
    pub(crate) fn by_interface(mut self, interface: Option<&str>) -> Self {
        let interface = interface.map(Arc::<str>::from);
        for upstream in &mut self.list {
            upstream.udp.iter_mut().for_each(|udp| udp.interface = interface.clone());
            upstream.stream.interface = interface.clone();
        }
        self
    }

    /// The first response to `question` that is data or a denial, unchecked but never truncated.
    ///
    /// The next server is asked as soon as one fails, or once it has had its share of the time.
    /// Earlier attempts stay open, so a slow answer still counts.
    pub async fn ask(&self, question: &Query, flags: Flags) -> Result<Message, Failure> {
        self.ask_within(question, flags, &Budget::default()).await
    }

    /// The same, for a query that may have other questions.
    pub(crate) async fn ask_within(
        &self,
        question: &Query,
        flags: Flags,
        budget: &Budget,
    ) -> Result<Message, Failure> {
        Ok(self.ask_in_order(&self.in_order(), question, flags, budget).await?.0)
    }

    /// The servers, the most promising first.
    pub(super) fn in_order(&self) -> Vec<Only<'_>> {
        let mut order = Vec::from_iter((0..self.list.len()).map(|place| Only::new(self, place)));
        if order.len() > 1 {
            let now = Instant::now();
            order.sort_by_cached_key(|only| only.upstream().health.penalty(now));
        }
        order
    }

    /// Asks the servers of `order`, and tells whose the response is.
    pub(super) async fn ask_in_order<'a>(
        &self,
        order: &[Only<'a>],
        question: &Query,
        flags: Flags,
        budget: &Budget,
    ) -> Result<(Message, Only<'a>), Failure> {
        budget.spend(Work::Question)?;
        let began = Instant::now();
        if order.is_empty() {
            return Err(Failure::new(
                ExtendedError::NO_REACHABLE_AUTHORITY,
                "there is no upstream",
            ));
        }
        let turns = order.len().max(MIN_ATTEMPTS);
        let (share, deadline) = (self.timeout / turns as u32, began + self.timeout);
        let (mut attempts, mut failure) = (Vec::new(), None::<Failure>);
        // The places in `order` of those whose response is outstanding.
        let mut silent = Vec::new();
        for turn in 0.. {
            let (place, is_first) = (turn % order.len(), turn < order.len());
            let upstream = order[place].upstream();
            if is_first {
                silent.push(place);
            }
            // A server is asked again only if it may have missed the question.
            if is_first || (turn < turns && upstream.udp.is_some() && silent.contains(&place)) {
                attempts.push((place, Box::pin(upstream.ask(question, flags, budget))));
            }
            let until = deadline.min(Instant::now() + share);
            match timeout_at(until, first_to_end(&mut attempts)).await {
                Ok(Some((place, Ok(response)))) => {
                    silent.retain(|&overtaken| overtaken < place);
                    silent
                        .iter()
                        .for_each(|&place| order[place].upstream().health.failed(Instant::now()));
                    return Ok((response, order[place]));
                }
                Ok(Some((place, Err(new)))) => {
                    budget.check()?;
                    silent.retain(|&other| other != place);
                    // What a server said tells more than that another is down.
                    let keep = |old: &Failure| old.is_dnssec() || new.is_unreachable();
                    failure = failure.filter(keep).or(Some(new));
                    if silent.is_empty() && turn + 1 >= order.len() {
                        break;
                    }
                }
                Err(_) if until < deadline => {}
                Ok(None) | Err(_) => break,
            }
        }
        silent.iter().for_each(|&place| order[place].upstream().health.failed(Instant::now()));
        let late =
            || Failure::new(ExtendedError::NO_REACHABLE_AUTHORITY, "no upstream answered in time");
        Err(failure.unwrap_or_else(late))
    }

    /// How each server has done.
    pub fn stats(&self) -> Vec<UpstreamStats> {
        self.list.iter().map(|upstream| upstream.health.stats(&upstream.server)).collect()
    }
}

impl Upstream {
    async fn ask(
        &self,
        question: &Query,
        flags: Flags,
        budget: &Budget,
    ) -> Result<Message, Failure> {
        let began = Instant::now();
        let mut request = request(question, flags);
        let mut outcome = self.exchange(&request, budget).await;
        // RFC 6891 section 7: so answers a server that does not know EDNS.
        if matches!(&outcome, Ok(old) if old.response_code == ResponseCode::FormErr && old.edns.is_none())
        {
            request.edns = None;
            outcome = Box::pin(self.exchange(&request, budget)).await;
        }
        match outcome {
            Ok(response) => {
                self.health.answered(began.elapsed());
                Failure::reported(&response).map_or(Ok(response), Err)
            }
            Err(error) => {
                // A response that is too costly to read is no fault of the server's.
                budget.check()?;
                self.health.failed(Instant::now());
                Err(Failure::new(ExtendedError::NETWORK_ERROR, format!("{}: {error}", self.server)))
            }
        }
    }

    async fn exchange(&self, request: &Message, budget: &Budget) -> io::Result<Message> {
        // A datagram that cannot be read was perhaps cut short on the way.
        if let Some(udp) = &self.udp
            && let Some(datagram) = udp.exchange(request).await?
            && let Some(response) = message::read(&datagram, budget)
        {
            return Ok(response);
        }
        budget.spend(Work::Connection).map_err(io::Error::other)?;
        let wire = Box::pin(self.stream.exchange(&self.server, request)).await?;
        let is_whole = |response: &Message| !response.truncation && responds_to(response, request);
        message::read(&wire, budget).filter(is_whole).ok_or_else(|| {
            io::Error::other("its response is malformed, truncated or for another question")
        })
    }
}

/// Takes the first of the `attempts` to end out of them, unless there are none. There is mostly one,
/// for which `FuturesUnordered` would cost a twentieth of the query's time.
async fn first_to_end<F: Future>(
    attempts: &mut Vec<(usize, Pin<Box<F>>)>,
) -> Option<(usize, F::Output)> {
    poll_fn(|context| {
        for (index, (_, attempt)) in attempts.iter_mut().enumerate() {
            if let Poll::Ready(outcome) = attempt.as_mut().poll(context) {
                return Poll::Ready(Some((attempts.remove(index).0, outcome)));
            }
        }
        if attempts.is_empty() { Poll::Ready(None) } else { Poll::Pending }
    })
    .await
}

fn request(question: &Query, flags: Flags) -> Message {
    let (mut request, mut edns) = (Message::query(), Edns::new());
    edns.set_max_payload(MAX_UDP_PAYLOAD).set_dnssec_ok(flags.dnssec_ok);
    request.metadata.recursion_desired = true;
    request.metadata.checking_disabled = flags.checking_disabled;
    request.add_query(question.clone()).set_edns(edns);
    request
}

/// RFC 5452 section 9.1. Only an error may leave the question out.
fn responds_to(response: &Message, request: &Message) -> bool {
    response.message_type == MessageType::Response
        && response.op_code == request.op_code
        && (response.queries == request.queries
            || (response.queries.is_empty() && Failure::reported(response).is_some()))
}
