//! Follows packets from a client's address to a server and back, through the host's real rules and
//! routes, and names the place where one is lost.

mod blame;
mod cause;
mod chains;
mod exchange;
mod journey;
mod local;
mod packet;
mod routes;
mod tracer;
mod unseen;
mod wire;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use blame::Evidence;
use chains::Rules;
use exchange::{Exchange, Flow, Loss, Server, Stop, Success};
use nat64_common::wire::Protocol;
use packet::Kind;
use tracer::{Release, Tracer};
use wire::Wire;

use super::clients::{FAR_ADDRESSES, Network, Sender};
use super::finding::{Check, Level};
use super::legacy::Counters;
use super::maps;
use super::nftables::Ruleset;
use super::subject::Subject;
use crate::control::{Client, Request};
use crate::kernel::Device;
use crate::kernel::attach::Own;
use crate::kernel::neighbours::Neighbour;
use crate::kernel::routes::way_to;
use crate::maps::Hosts;
use crate::state::{BindingRow, Filter};
use crate::trace::{Event, Terms};

const HTTPS: u16 = 443;
/// STUN and QUIC. Firewalls shut either on purpose, so it takes both to make a fault.
const UDP_PORTS: [u16; 2] = [3478, HTTPS];
/// How many networks are probed from, and how many inside interfaces.
const MAX_NETWORKS: usize = 8;
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// What the user has chosen of a probe.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// A real TCP server, to which a SYN is then really sent.
    pub target: Option<SocketAddrV4>,
    /// The client whose address it has.
    pub client: Option<Ipv6Addr>,
}

struct Prober<'s> {
    subject: &'s Subject,
    nftables: Option<&'s Ruleset>,
    wire: Wire,
    /// The interfaces on which packets arrive.
    devices: Vec<&'s Device>,
    tracer: Tracer,
    last_binding: Option<Filter>,
    /// The flows that have got through, each with the index of its uplink.
    worked: Vec<(u32, Flow<'s>)>,
}

/// The last binding that a probe has made. The gateway frees it a moment after its session.
#[derive(Default)]
pub struct Leftover(Option<Filter>);

impl Leftover {
    /// Waits briefly for that, since a small pool may need the port.
    pub async fn await_release(self, subject: &Subject) {
        let Some(request) = self.0.map(Request::Bindings) else { return };
        let is_there = || Client::one::<BindingRow>(&subject.folder, &request).is_ok();
        let deadline = Instant::now() + RELEASE_PATIENCE;
        while Instant::now() < deadline && is_there() {
            tokio::time::sleep(RELEASE_PATIENCE / 20).await;
        }
    }
}

/// What a conversation has shown.
enum Outcome<'s> {
    Worked(Success<'s>),
    Trouble { level: Level, message: String, fix: String },
}

/// Probes, or says why it cannot.
pub async fn check(
    subject: &Subject,
    nftables: Option<&Ruleset>,
    networks: &[Network<'_>],
    options: Options,
    check: &mut Check<'_>,
) -> Leftover {
    let neighbours = Neighbour::list().unwrap_or_default();
    let chosen = match options.client {
        None => None,
        Some(address) => {
            let way = way_to(&subject.netlink, address.into()).await;
            let Some(device) =
                subject.inside().find(|it| way.is_some_and(|way| way.interface == it.index))
            else {
                let message = format!("no route to {address} leads to an inside interface");
                check.fault(
                    message,
                    format_args!("ip -6 route add {address} via ROUTER dev INTERFACE"),
                );
                return Leftover::default();
            };
            Some([Network { device, addresses: address.into() }])
        }
    };
    let networks = chosen.as_ref().map_or(networks, |it| it);
    if networks.len() > MAX_NETWORKS {
        check.unchecked(
            format_args!("the clients beyond the first {MAX_NETWORKS} networks"),
            "nat64 doctor --client ADDRESS",
        );
    }
    let networks = &networks[..networks.len().min(MAX_NETWORKS)];
    let mut leftover = Leftover::default();
    let probed = Prober::new(subject, nftables, networks).and_then(|mut prober| {
        let outcome = prober.run(networks, &neighbours, options, check);
        leftover = Leftover(prober.last_binding);
        outcome
    });
    if let Err(error) = probed {
        check.unchecked(
            format_args!("no probe could be followed: {error}"),
            "modprobe nf_tables && sudo nat64 doctor",
        );
    }
    leftover
}

impl<'s> Prober<'s> {
    fn new(
        subject: &'s Subject,
        nftables: Option<&'s Ruleset>,
        networks: &[Network<'s>],
    ) -> io::Result<Self> {
        let wire = Wire::new(Own::find(&subject.inventory, &[]))?;
        let mut devices =
            Vec::from_iter(networks.iter().map(|it| it.device).chain(subject.outside()));
        devices.sort_by_key(|it| it.index);
        devices.dedup_by_key(|it| it.index);
        let guarded = Vec::from_iter(subject.outside().filter(|it| wire.stops_probes(it)));
        let tracer = Tracer::new(&devices, subject.plan.tun, Release::ToEgress(&guarded))?;
        Ok(Self {
            subject,
            nftables,
            wire,
            devices,
            tracer,
            last_binding: None,
            worked: Vec::new(),
        })
    }

    fn run(
        &mut self,
        networks: &[Network<'s>],
        neighbours: &[Neighbour],
        options: Options,
        check: &mut Check,
    ) -> io::Result<()> {
        let subject = self.subject;
        for &device in
            self.devices.iter().filter(|it| networks.iter().any(|on| on.device.index == it.index))
        {
            local::check((subject, &self.wire, self.nftables), &mut self.tracer, device, check)?;
        }
        if subject.running.is_none() {
            check.unchecked("translation, as no gateway runs", "nat64 doctor");
            return Ok(());
        }
        if networks.is_empty() {
            check.unchecked("translation, as no route leads to any client", "ip -6 route");
        }
        if let Some(address) = options.target {
            self.tracer = Tracer::new(&self.devices, subject.plan.tun, Release::Sent)?;
            // The log must not pin what really leaves on a client that the user has not named.
            let neighbours = if options.client.is_some() { neighbours } else { &[] };
            let server = Server { address, is_real: true };
            return networks
                .iter()
                .take(1)
                .try_for_each(|it| self.network(&it.senders(subject, neighbours), server, check));
        }
        match made_up_server(subject, neighbours) {
            Some(server) => {
                for network in networks {
                    self.network(&network.senders(subject, neighbours), server, check)?;
                }
                self.other_uplinks(check)?;
            }
            None => check.unchecked(
                "translation, as no route leads to a server outside `deny`",
                "nat64 doctor --target ADDRESS",
            ),
        }
        unseen::check(subject, self.nftables, &self.wire, &self.devices, check);
        Ok(())
    }

    /// Probes the uplinks that the route to the Internet does not take, towards their own routers.
    fn other_uplinks(&mut self, check: &mut Check) -> io::Result<()> {
        // If no probe has got through, that is the thing to mend first.
        let Some(&(_, worked)) = self.worked.first() else { return Ok(()) };
        let is_left = |it: &&Device| {
            it.up && it.carrier && self.worked.iter().all(|(used, _)| *used != it.index)
        };
        let uplinks = Vec::from_iter(self.subject.outside().filter(is_left));
        if uplinks.len() > MAX_NETWORKS {
            let what = format_args!("{} more uplinks", uplinks.len() - MAX_NETWORKS);
            check.unchecked(what, "nat64 doctor --target ADDRESS");
        }
        for uplink in uplinks.into_iter().take(MAX_NETWORKS) {
            let is_reached = |&router: &Ipv4Addr| {
                let (config, prefix) = (&self.subject.config, worked.prefix);
                !config.gateway.denies(router)
                    && config.prefixes.iter().any(|it| it.prefix == prefix && it.may_embed(router))
            };
            let Some(router) = routes::router_on(uplink).filter(is_reached) else {
                let what =
                    format!("the uplink {}, as clients can reach no router on it", uplink.name);
                check.unchecked(what, "nat64 doctor --target ADDRESS");
                continue;
            };
            let server = Server { address: SocketAddrV4::new(router, HTTPS), is_real: false };
            // Traffic flows meanwhile, and a firewall may shut just that router off on purpose.
            self.converse(Flow { server, ..worked })?.report(Level::Warning, check);
        }
        Ok(())
    }

    /// Probes from the `senders` of one network, through each prefix that can stand for the server.
    fn network(
        &mut self,
        senders: &[Sender<'s>],
        server: Server,
        check: &mut Check,
    ) -> io::Result<()> {
        let prefixes = self.subject.config.prefixes.iter();
        let (maps, address) = (&self.subject.config.maps, *server.address.ip());
        let prefixes =
            prefixes.filter(|it| maps.of_ipv4(address).is_some() || it.may_embed(address));
        // A map has only one.
        let is_mapped = senders.iter().any(|it| maps.to_ipv4(it.address).is_some());
        let mut prefixes = Vec::from_iter(prefixes);
        prefixes.sort_by_key(|it| it.deprecated);
        let prefixes = Vec::from_iter(prefixes.iter().map(|it| it.prefix).take(if is_mapped {
            1
        } else {
            usize::MAX
        }));
        if prefixes.is_empty() {
            let message = format!(
                "translation, as the well-known prefix cannot stand for {}",
                server.address.ip()
            );
            check.unchecked(message, "nat64 doctor --target GLOBAL_ADDRESS");
        }
        for (index, prefix) in prefixes.into_iter().enumerate() {
            let flows = senders.iter().map(|&sender| Flow {
                sender,
                prefix,
                server,
                protocol: Protocol::Tcp,
            });
            let outcomes = flows
                .map(|flow| Ok((flow, self.converse(flow)?)))
                .collect::<io::Result<Vec<_>>>()?;
            let worked = outcomes.iter().find_map(|(flow, outcome)| match outcome {
                Outcome::Worked(success) => Some((*flow, success)),
                Outcome::Trouble { .. } => None,
            });
            // One client may be shut out on purpose.
            let most = if worked.is_some() { Level::Warning } else { Level::Fault };
            outcomes.iter().for_each(|(_, outcome)| outcome.report(most, check));
            let Some((flow, success)) = worked else { continue };
            self.worked.push((success.uplink.index, flow));
            if index == 0 && (server.is_real || self.other_protocols(flow, check)?) {
                check.ok(describe(flow, success));
            }
        }
        Ok(())
    }

    /// Tries UDP and ping where TCP has worked, and tells whether they do too.
    fn other_protocols(&mut self, flow: Flow<'s>, check: &mut Check) -> io::Result<bool> {
        let udp = |port| {
            let address = SocketAddrV4::new(*flow.server.address.ip(), port);
            Flow { server: Server { address, ..flow.server }, protocol: Protocol::Udp, ..flow }
        };
        let mut datagram = self.converse(udp(UDP_PORTS[0]))?;
        if !datagram.has_worked() {
            datagram = self.converse(udp(UDP_PORTS[1]))?;
        }
        let echo = self.converse(Flow { protocol: Protocol::Icmp, ..flow })?;
        datagram.report(Level::Fault, check);
        echo.report(Level::Warning, check);
        Ok(datagram.has_worked() && echo.has_worked())
    }

    fn exchange(&mut self, flow: Flow<'s>) -> Result<Success<'s>, Stop<'s>> {
        let exchange = Exchange::new(self.subject, &self.wire, &mut self.tracer, flow);
        self.last_binding = Some(exchange.binding());
        exchange.run()
    }

    fn converse(&mut self, flow: Flow<'s>) -> io::Result<Outcome<'s>> {
        let server = flow.server.address;
        let trouble =
            |level, message, fix: &str| Ok(Outcome::Trouble { level, message, fix: fix.into() });
        match self.exchange(flow) {
            Ok(success) => Ok(Outcome::Worked(success)),
            Err(Stop::Failed(error)) => Err(error),
            Err(Stop::Lost(_)) => self.explain(flow),
            Err(Stop::Hidden(uplink)) => trouble(
                Level::Unchecked,
                format!(
                    "the way out of {} and back, as a probe could not be kept from leaving",
                    uplink.name
                ),
                "nat64 doctor --target ADDRESS",
            ),
            Err(Stop::Unanswered(uplink, source)) => trouble(
                Level::Fault,
                format!(
                    "a SYN from {source} has left by {} for {server}, and nothing has come back; see that the server is \
                     up, and that the upstream router has a route to {source}",
                    uplink.name
                ),
                &format!("traceroute -n -T -p {} {}", server.port(), server.ip()),
            ),
        }
    }

    /// Holds a conversation that has failed once more, while the gateway traces it and the counters
    /// of `iptables-legacy` are watched.
    fn explain(&mut self, flow: Flow<'s>) -> io::Result<Outcome<'s>> {
        let subject = self.subject;
        let terms = Terms(vec!["dropped".into(), flow.server.address.ip().to_string()]);
        // The first line comes once the kernel traces. Somebody else's trace may be in the way.
        let mut trace = Client::ask(&subject.folder, &Request::Trace(terms)).ok();
        trace.take_if(|client| client.item::<Event>().is_err());
        let before = Counters::read();
        let loss = match self.exchange(flow) {
            Err(Stop::Lost(loss)) => loss,
            Ok(success) => return Ok(Outcome::Worked(success)),
            Err(Stop::Failed(error)) => return Err(error),
            Err(_) => return Err(io::Error::other("the host changes while it is probed")),
        };
        let rules = Rules { nftables: self.nftables, legacy: Counters::read().since(&before) };
        let is_ruled = loss.journey.0.last().is_some_and(|last| rules.dropper(last).is_some());
        // The gateway's drop comes before its second sign of life, if there is one.
        let events = trace.iter_mut().filter(|_| !is_ruled).flat_map(|it| [it.item(), it.item()]);
        let dropped = events.flatten().find_map(|event| match event {
            Some(Event::Packet(traced)) => Some(*traced),
            _ => None,
        });
        let cause = Evidence { subject, wire: &self.wire, loss: &loss, rules, dropped }.cause();
        // Without such errors, only paths that are narrower than the clients' link fail.
        let level =
            if loss.kind == Kind::TooBig && is_ruled { Level::Warning } else { cause.level };
        Ok(Outcome::Trouble {
            level,
            message: format!("{} is lost: {}", name(&loss), cause.text),
            fix: cause.fix,
        })
    }
}

impl Outcome<'_> {
    fn has_worked(&self) -> bool {
        matches!(self, Self::Worked(_))
    }

    /// Reports trouble, as no worse than `most`.
    fn report(&self, most: Level, check: &mut Check) {
        if let Self::Trouble { level, message, fix } = self {
            check.unless_known((*level).min(most), message, fix);
        }
    }
}

/// A server beyond the default route, or without one a neighbour on an uplink. For an edge relay, one
/// of its IPv4 hosts.
fn made_up_server(subject: &Subject, neighbours: &[Neighbour]) -> Option<Server> {
    let is_allowed = |&address: &Ipv4Addr| !subject.config.gateway.denies(address);
    let mut far = FAR_ADDRESSES
        .into_iter()
        .filter(is_allowed)
        .filter(|&it| !routes::covering(subject, it.into()).is_empty());
    let mut near = neighbours.iter().filter_map(|it| match it.address {
        IpAddr::V4(address) if subject.outside().any(|uplink| uplink.index == it.ifindex) => {
            Some(address)
        }
        _ => None,
    });
    let address = match subject.config.maps.is_edge_relay() {
        true => {
            let is_mapped = |&it: &Ipv4Addr| {
                subject.config.maps.of_ipv4(it).is_some_and(|map| map.hosts == Hosts::Ipv4)
            };
            let samples = maps::samples(&subject.config, Hosts::Ipv4).map(|it| it.ipv4);
            near.filter(is_mapped).chain(samples).find(is_allowed)?
        }
        false => far.next().or_else(|| near.find(is_allowed))?,
    };
    Some(Server { address: SocketAddrV4::new(address, HTTPS), is_real: false })
}

fn describe(
    Flow { sender, server, .. }: Flow,
    Success { uplink, source, used_xdp }: &Success,
) -> String {
    let (client, inside, uplink) = (sender.address, &sender.device.name, &uplink.name);
    let tiers = if *used_xdp { "XDP, TC and the daemon" } else { "TC and the daemon" };
    match server.is_real {
        true => format!(
            "{} has answered {client} on {inside}, which left by {uplink} as {source}",
            server.address
        ),
        false => format!(
            "TCP, UDP and ping from {client} on {inside} get to {uplink} as {source}, and replies and \
             errors get back, through {tiers}; to try what lies beyond, give a --target"
        ),
    }
}

fn name(Loss { kind, device, ends, .. }: &Loss) -> String {
    let what = match kind {
        Kind::Syn => "a SYN",
        Kind::SynAck => "the reply to a SYN",
        Kind::Ack | Kind::Reset => "a connection's second packet",
        Kind::Datagram if ends.source.is_ipv6() => "a UDP datagram",
        Kind::Datagram => "the reply to a UDP datagram",
        Kind::EchoRequest => "a ping",
        Kind::EchoReply => "the reply to a ping",
        Kind::TooBig | Kind::Discovery(_) => "an ICMP error for path MTU discovery",
    };
    format!("{what} from {} on {}", ends.source.ip(), device.name)
}
