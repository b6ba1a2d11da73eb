//! Decides what becomes of each packet that the TC tier passes.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nat64_common::counters::{Counters, Tier};
use nat64_common::policy::{PrefixSlot, Role};
use nat64_common::reason::Reason;
use nat64_common::source::{self, Egress};
use nat64_common::state::{self, Memory, Packet, Search};
use nat64_common::stateless::Flow;
use nat64_common::time::Tick;
use nat64_common::trace::Verdict;
use nat64_common::translate::{self, Fields, MAX_IPV4_PAYLOAD, Segment};
use nat64_common::tuple::Tuple;
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use nat64_common::wire::{Addr4, Bytes, Protocol, Transport, number};
use nat64_common::{icmp, steer};

use super::answer::Answers;
use super::held::HeldSyns;
use super::reassembly::{Arrival, Fragment, Reassembly};
use super::{build, error, ipv4, ipv6, returned, stateless};
use crate::config::Config;
use crate::kernel::clock;
use crate::state::View;
use crate::sync::lock;

/// How often a lost race for a table entry is tried again.
const RETRIES: usize = 16;

/// The settings of the daemon's tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Limits {
    pub fragment_timeout: Duration,
    pub errors_per_second: u32,
}

impl Limits {
    pub(crate) fn of(config: &Config) -> Self {
        Self {
            fragment_timeout: config.timeouts.fragment,
            errors_per_second: config.gateway.icmp_errors_per_second,
        }
    }
}

/// What the translator has made.
pub struct Output {
    /// The packets to hand to the kernel.
    pub packets: Vec<Vec<u8>>,
    /// What it has translated and dropped.
    pub counters: Counters,
    /// What has become of the last packet, or of the datagram that it completed.
    pub verdict: Verdict,
}

impl Default for Output {
    fn default() -> Self {
        Self {
            packets: Vec::new(),
            counters: zerocopy::FromZeros::new_zeroed(),
            verdict: Verdict::Held,
        }
    }
}

impl Output {
    fn dropped(&mut self, reason: Reason, packets: u32) {
        self.counters.dropped(reason, packets.into());
        self.verdict = Verdict::Dropped(reason);
    }
}

/// Tells where the host routes a flow that comes in on an interface with an IPv4 source.
pub(super) type Router = Box<dyn FnMut(u32, &Tuple, Addr4) -> Egress + Send + Sync>;

/// The daemon's tier, without I/O.
pub struct Translator {
    limits: Limits,
    reassembly: Reassembly,
    /// These two are shared with the translators of the other queues, since their limits are for all.
    held: Arc<Mutex<HeldSyns>>,
    answers: Arc<Mutex<Answers>>,
    router: Router,
    /// What becomes of a packet's hop limit.
    hop_limit: fn(u8) -> Option<u8>,
    /// The addresses, or with port blocks the subscribers, for which a search has found no port in
    /// this tick. Another would be as long and as fruitless.
    exhausted: (Tick, HashSet<(Addr4, [u32; 4], Protocol)>),
}

/// One packet on its way through, with what is the same for all.
struct Job<'j> {
    view: &'j View<'j>,
    time: Duration,
    now: Tick,
    output: &'j mut Output,
}

impl Translator {
    /// A translator that holds nothing yet.
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            reassembly: Reassembly::for_one_of(1),
            held: Arc::default(),
            answers: Arc::new(Mutex::new(Answers::new(limits.errors_per_second))),
            router: Box::new(|_, _, _| Egress::UNKNOWN),
            hop_limit: translate::reinjected_hop_limit,
            exhausted: Default::default(),
        }
    }

    /// One for each of `count` queues.
    pub(crate) fn for_queues(limits: Limits, count: usize) -> impl Iterator<Item = Self> {
        let Self { held, answers, .. } = Self::new(limits);
        (0..count).map(move |_| Self {
            reassembly: Reassembly::for_one_of(count),
            held: held.clone(),
            answers: answers.clone(),
            ..Self::new(limits)
        })
    }

    /// The translator with a way to learn where new flows are routed.
    pub(super) fn with_router(self, router: Router) -> Self {
        Self { router, ..self }
    }

    /// The translator for a CLAT, whose packets pass no routing on its account.
    pub(crate) fn within_the_host(self) -> Self {
        Self { hop_limit: translate::kept_hop_limit, ..self }
    }

    /// Changes the settings.
    pub fn set_limits(&mut self, limits: Limits) {
        if std::mem::replace(&mut self.limits, limits) != limits {
            *lock(&self.answers) = Answers::new(limits.errors_per_second);
        }
    }

    /// The memory that unfinished datagrams take.
    pub fn reassembly_bytes(&self) -> usize {
        self.reassembly.bytes()
    }

    /// Takes a packet from the TUN device at `time` since boot. Its hop has been counted, and the
    /// TC tier has checked where it came in.
    pub fn translate(
        &mut self,
        view: &View<'_>,
        packet: &[u8],
        time: Duration,
        output: &mut Output,
    ) {
        let direction =
            if packet.first().is_some_and(|first| first >> 4 == 6) { Outbound } else { Inbound };
        output.verdict = Verdict::Held;
        self.handle(
            &mut Job { view, time, now: clock::tick(time), output },
            packet,
            direction,
            None,
        );
    }

    /// Gives up on the fragments and the held SYNs whose time is up.
    pub fn expire(&mut self, view: &View<'_>, time: Duration, output: &mut Output) {
        self.reassembly.expire(time, self.limits.fragment_timeout, &mut output.counters);
        for held in std::iter::from_fn(|| lock(&self.held).due(time)) {
            // If the client has opened the connection meanwhile, an error would break it.
            if state::session(view, &held.tuple, Inbound).is_none() {
                output.packets.extend(lock(&self.answers).answer(
                    &held.packet,
                    Reason::UnsolicitedSyn,
                    Inbound,
                    clock::tick(time),
                ));
            }
        }
    }

    /// `arrival` is given for a datagram that has been reassembled.
    fn handle(
        &mut self,
        job: &mut Job<'_>,
        packet: &[u8],
        direction: Direction,
        arrival: Option<Arrival>,
    ) {
        let count = arrival.map_or(1, |arrival| arrival.fragments);
        let result = match direction {
            Outbound => self.outbound(job, packet, arrival),
            Inbound => self.inbound(job, packet, arrival),
        };
        match result {
            Ok(None) => {}
            Ok(Some(bytes)) => {
                job.output.verdict = Verdict::Translated;
                job.output.counters.translated(Tier::Daemon, direction, count, bytes)
            }
            Err(reason) => {
                job.output.dropped(reason, count);
                if reason != Reason::UnsolicitedSyn {
                    job.output
                        .packets
                        .extend(lock(&self.answers).answer(packet, reason, direction, job.now));
                }
            }
        }
    }

    /// Gives the length of what it has translated; `None` for a fragment.
    fn outbound(
        &mut self,
        job: &mut Job<'_>,
        bytes: &[u8],
        arrival: Option<Arrival>,
    ) -> Result<Option<usize>, Reason> {
        let (policy, packet) = (job.view.policy(), ipv6::Packet::parse(bytes)?);
        let (ipv6, length) = (&packet.header, packet.length);
        let flow = stateless::resolve(job.view, Flow::of_ipv6(ipv6.source, ipv6.destination));
        let is_error =
            packet.fragment_header.is_none() && is_error(packet.protocol, packet.payload, Outbound);
        // An error comes from any router, and is judged by the packet that it quotes.
        let flow = if is_error { None } else { flow? };
        let extracted = policy.prefixes.extract(&ipv6.destination).ok_or(Reason::NotForUs);
        // RFC 6146 section 3.5.
        if flow.is_none()
            && !is_error
            && extracted.map(|_| policy.prefixes.contain(&ipv6.source))?
        {
            return Err(Reason::BadSource);
        }
        let hop_limit = (self.hop_limit)(ipv6.hop_limit).ok_or(Reason::HopLimit)?;
        if packet.segments_left_at.is_some() {
            return Err(Reason::SourceRoute);
        }
        if is_error {
            job.output.packets.push(error::to_ipv4(job.view, &packet, hop_limit, job.now)?);
            return Ok(Some(ipv6.packet_length()));
        }
        if let Some(fragment) = packet.fragment(&policy.subscriber_mask)
            && (flow.is_none() || stateless::needs_reassembly(packet.protocol, Outbound))
        {
            return self.reassemble(job, fragment, Outbound).map(|()| None);
        }
        if let Some(flow) = flow {
            job.output
                .packets
                .extend(stateless::to_ipv4(job.view, flow, &packet, hop_limit, arrival)?);
            return Ok(Some(ipv6.packet_length()));
        }
        let (prefix, remote) = extracted?;
        let transport = Transport::read(packet.payload, 0, length, packet.protocol, Outbound)?
            .ok_or(why_no_session(packet.protocol, Outbound))?;
        if usize::from(length) > MAX_IPV4_PAYLOAD {
            return Err(Reason::TooBig);
        }

        let Transport { protocol, head, flags, .. } = transport;
        let tuple = Tuple::of_ipv6(ipv6.source, remote, protocol, &head, true);
        let Packet { tuple, .. } = self.track(
            job,
            Packet { tuple, now: job.now, prefix, flags, role: Role::HOST },
            Outbound,
        )?;
        let (identification, flags, size) = build::ipv4_shape(arrival, length);
        let fields = Fields {
            source: tuple.pool,
            destination: remote,
            protocol,
            payload_length: length,
            hop_limit,
        };
        let ipv4 = fields.header(&policy.classed_ipv6(*ipv6), identification, flags);
        let edit = Segment { ipv4: &ipv4, ipv6, protocol, head, length }.edit(
            Outbound,
            true,
            tuple.pool_port,
        );
        job.output.packets.extend(build::ipv4_fragments(
            ipv4,
            &build::edited(packet.payload, protocol, &edit),
            size,
        ));
        Ok(Some(ipv6.packet_length()))
    }

    /// Gives the length of what it has translated; `None` for a fragment.
    fn inbound(
        &mut self,
        job: &mut Job<'_>,
        bytes: &[u8],
        arrival: Option<Arrival>,
    ) -> Result<Option<usize>, Reason> {
        let (policy, packet) = (job.view.policy(), ipv4::Packet::parse(bytes)?);
        let (ipv4, length) = (&packet.header, packet.header.payload_length());
        let flow = stateless::resolve(job.view, Flow::of_ipv4(ipv4.source, ipv4.destination));
        let is_error = !ipv4.is_fragment() && is_error(ipv4.protocol, packet.payload, Inbound);
        if flow == Ok(None) && policy.pool.block(ipv4.destination).is_none() {
            return Err(self.take_back(job, &packet, bytes));
        }
        let flow = if is_error { None } else { flow? };
        let hop_limit = (self.hop_limit)(ipv4.ttl).ok_or(Reason::HopLimit)?;
        packet.check_options()?;
        if is_error {
            job.output.packets.push(error::to_ipv6(job.view, &packet, hop_limit, job.now)?);
            return Ok(Some(ipv4.packet_length()));
        }
        if let Some(fragment) = packet.fragment()
            && (flow.is_none() || stateless::needs_reassembly(ipv4.protocol, Inbound))
        {
            return self.reassemble(job, fragment, Inbound).map(|()| None);
        }
        if let Some(flow) = flow {
            job.output
                .packets
                .extend(stateless::to_ipv6(job.view, flow, &packet, hop_limit, arrival)?);
            return Ok(Some(ipv4.packet_length()));
        }
        let transport = Transport::read(packet.payload, 0, length, ipv4.protocol, Inbound)?
            .ok_or(why_no_session(ipv4.protocol, Inbound))?;

        let Transport { protocol, head, flags, .. } = transport;
        let tuple = Tuple::of_ipv4(ipv4.destination, ipv4.source, protocol, &head, false);
        let tracked = self.track(
            job,
            Packet { tuple, now: job.now, prefix: PrefixSlot(0), flags, role: Role::HOST },
            Inbound,
        );
        if matches!(tracked, Err(Reason::UnsolicitedSyn)) {
            lock(&self.held).hold(tuple, bytes, job.time);
        }
        // A client checks a prefix by pinging the translator's own address (RFC 7050 section 3.2).
        if matches!(tracked, Err(Reason::NoBinding))
            && policy.pool.block(ipv4.source).is_some()
            && let Some(reply) = build::echo_reply(ipv4, packet.payload)
        {
            job.output.packets.push(reply);
            job.output.verdict = Verdict::Answered;
            return Ok(None);
        }
        let Packet { tuple, prefix, .. } = tracked?;
        let source = policy.prefixes.get(prefix).pref64.embed(ipv4.source);
        let ipv6 = Fields {
            source,
            destination: tuple.client,
            protocol,
            payload_length: length,
            hop_limit,
        }
        .header(&policy.classed_ipv4(*ipv4));
        let edit = Segment { ipv4, ipv6: &ipv6, protocol, head, length }.edit(
            Inbound,
            false,
            tuple.client_port,
        );
        let mut payload = build::edited(packet.payload, protocol, &edit);
        if transport.lacks_checksum() {
            build::fill_checksum(&mut payload, protocol, &ipv6);
        }

        let mtu = policy.lowest_ipv6_mtu;
        let is_too_long = translate::needs_fragmenting(ipv4, length.into(), mtu);
        let size = build::ipv6_size(arrival, ipv4, is_too_long, translate::fragment_data(mtu));
        job.output.packets.extend(build::ipv6_fragments(
            ipv6,
            &payload,
            size,
            ipv4.identification.get().into(),
        ));
        Ok(Some(ipv4.packet_length()))
    }

    /// Deals with an IPv4 packet that is not for the pool, and tells why it goes no further.
    fn take_back(&mut self, job: &mut Job<'_>, packet: &ipv4::Packet<'_>, bytes: &[u8]) -> Reason {
        let policy = job.view.policy();
        if steer::refuses_pool_port(&policy.pool, bytes)
            && let Some((tuple, syn)) = returned::refused_syn(&packet.header, packet.payload)
        {
            lock(&self.held).hold(tuple, &syn, job.time);
            return Reason::UnsolicitedSyn;
        }
        let error = returned::too_big(policy, &packet.header, bytes);
        error
            .map(|error| job.output.packets.push(error))
            .map_or(Reason::NotForUs, |()| Reason::TooBig)
    }

    /// Gives a packet that is to open a session the address of its route.
    fn suggest(&mut self, view: &View<'_>, tuple: &mut Tuple) {
        let (policy, secrets) = (view.policy(), &view.header().secrets);
        if policy.pool.is_selective() && state::session(view, tuple, Outbound).is_none() {
            let address = |tuple: &Tuple, egress| {
                source::suggest(policy, secrets, &tuple.client, egress).unwrap_or_default()
            };
            let ask = |tuple: &Tuple, source| (self.router)(policy.tun, tuple, source);
            let egress =
                source::forecast(view, policy, tuple, ask, |it| address(it, Egress::UNKNOWN));
            tuple.pool = address(tuple, egress);
        }
    }

    fn reassemble(
        &mut self,
        job: &mut Job<'_>,
        fragment: Fragment<'_>,
        direction: Direction,
    ) -> Result<(), Reason> {
        if let Some(datagram) = self.reassembly.add(fragment, job.time, &mut job.output.counters)? {
            let whole = match direction {
                Outbound => ipv6::unfragmented(&datagram),
                Inbound => ipv4::unfragmented(&datagram),
            };
            match whole {
                Ok(packet) => self.handle(job, &packet, direction, Some(datagram.arrival)),
                Err(reason) => job.output.dropped(reason, datagram.arrival.fragments),
            }
        }
        Ok(())
    }

    /// Does what the kernel tiers do with the tables, but with more patience.
    fn track(
        &mut self,
        job: &Job<'_>,
        packet: Packet,
        direction: Direction,
    ) -> Result<Packet, Reason> {
        let (view, policy) = (job.view, job.view.policy());
        if self.exhausted.0 != job.now {
            self.exhausted = (job.now, HashSet::new());
        }
        let mut search = Search::Quick;
        for _ in 0..RETRIES {
            let mut tracked = packet;
            if state::resume(view, policy, &mut tracked, direction).is_some() {
                return Ok(tracked);
            }
            if direction == Outbound {
                self.suggest(view, &mut tracked.tuple);
            }
            match state::open(view, policy, &mut tracked, direction, search) {
                Ok(_) => return Ok(tracked),
                Err(Reason::Contention) => std::thread::yield_now(),
                Err(Reason::NoPort) => {
                    let Tuple { pool, client, protocol, .. } = tracked.tuple;
                    let subscriber = (policy.assignment.block != 0)
                        .then(|| client.masked(&policy.subscriber_mask).0);
                    let place = (pool, subscriber.unwrap_or_default(), protocol);
                    if search == Search::Thorough || self.exhausted.1.contains(&place) {
                        self.exhausted.1.insert(place);
                        return Err(Reason::NoPort);
                    }
                    search = Search::Thorough;
                }
                Err(reason) => return Err(reason),
            }
        }
        Err(Reason::Contention)
    }
}

/// Whether a whole packet of this protocol is an ICMP error.
fn is_error(number: u8, payload: &[u8], direction: Direction) -> bool {
    Protocol::from_number(number, direction) == Some(Protocol::Icmp)
        && payload.read(0).is_some_and(|kind| icmp::is_error(kind, direction))
}

/// Why a packet that is neither TCP, UDP, an echo nor an ICMP error is dropped.
fn why_no_session(number: u8, direction: Direction) -> Reason {
    // RFC 7915 section 4.2 has IGMP dropped in silence.
    let is_igmp = direction == Inbound && number == number::IGMP;
    match Protocol::from_number(number, direction) {
        None if !is_igmp => Reason::UnsupportedProtocol,
        _ => Reason::UntranslatableIcmp,
    }
}
