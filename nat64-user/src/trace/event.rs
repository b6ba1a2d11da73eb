//! A traced packet as users see it. These types are the JSON of `nat64 trace`.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, SystemTime};

use data_encoding::BASE64;
use nat64_common::trace::{Ends, Record, Snapshot, Verdict};
use nat64_common::wire::{Addr6, Be16, Bytes, Direction, Ipv4Header, Ipv6Header, Protocol, number};
use nat64_common::{icmp, tcp};
use serde::{Deserialize, Serialize};

/// A line of the daemon's answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Event {
    /// A packet.
    Packet(Box<Traced>),
    /// A sign of life: the first line, and one every second.
    Pulse {
        /// How many packets have been left out since the last, because the reader was too slow.
        lost: u64,
    },
}

/// What one tier has done with one packet.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Traced {
    /// In RFC 3339's form, to the microsecond.
    pub time: String,
    pub tier: String,
    /// Where it came in, if the tier knows.
    pub interface: Option<String>,
    /// "translated", "dropped", "passed", "held" or "answered".
    pub verdict: String,
    pub reason: Option<String>,
    /// What the reason means.
    pub meaning: Option<String>,
    pub before: Packet,
    /// The translated packet, its first fragment, or the gateway's answer.
    pub after: Option<Packet>,
}

/// One side of a traced packet.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Packet {
    pub protocol: String,
    /// An address, with a port or an echo identifier if there is one to be seen.
    pub source: String,
    pub destination: String,
    /// From the IP header on.
    pub length: u32,
    /// The TCP flags, the kind of ICMP message, or that it is a fragment.
    pub detail: Option<String>,
    /// Its first bytes, in Base64.
    pub data: String,
}

impl Traced {
    /// `boot` is the time at which the monotonic clock read 0.
    pub(super) fn new(
        record: &Record,
        boot: SystemTime,
        interface: Option<String>,
    ) -> Option<Self> {
        let (verdict, reason) = match Verdict::from_code(record.verdict)? {
            Verdict::Translated => ("translated", None),
            Verdict::Dropped(reason) => ("dropped", Some((reason.name(), reason.meaning()))),
            Verdict::Referred(reason) => ("passed", Some((reason.name(), reason.meaning()))),
            Verdict::Passed(detour) => ("passed", Some((detour.name(), detour.meaning()))),
            Verdict::Held => ("held", None),
            Verdict::Answered => ("answered", None),
        };
        let time = boot.checked_add(Duration::from_nanos(record.nanoseconds))?;
        let [before, after] = &record.snapshots;
        Some(Self {
            time: humantime::format_rfc3339_micros(time).to_string(),
            tier: record.tier()?.name().into(),
            interface,
            verdict: verdict.into(),
            reason: reason.map(|(name, _)| name.into()),
            meaning: reason.map(|(_, meaning)| meaning.into()),
            before: Packet::new(before),
            after: (after.length > 0).then(|| Packet::new(after)),
        })
    }

    /// The verdict with its reason.
    pub fn outcome(&self) -> String {
        match self.reason.as_ref().zip(self.meaning.as_ref()) {
            Some((reason, meaning)) => format!("{}: {reason} ({meaning})", self.verdict),
            None => self.verdict.clone(),
        }
    }
}

impl Packet {
    fn new(snapshot: &Snapshot) -> Self {
        let ends = Ends::read(snapshot, 0);
        let [source, destination] = ends.as_ref().map_or(["?".into(), "?".into()], sockets);
        Self {
            protocol: ends.as_ref().map_or("?".into(), |it| protocol(it, carried(snapshot, it))),
            source,
            destination,
            length: snapshot.length,
            detail: ends.and_then(|ends| detail(snapshot, &ends)),
            data: BASE64.encode(snapshot.captured()),
        }
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { protocol, source, destination, length, .. } = self;
        write!(f, "{protocol} {source} > {destination}, {length} bytes")?;
        self.detail.iter().try_for_each(|detail| write!(f, ", {detail}"))
    }
}

fn protocol(ends: &Ends, number: u8) -> String {
    match Protocol::from_number(number, ends.direction) {
        Some(protocol) => protocol.name().into(),
        None => format!("ip-proto-{number}"),
    }
}

/// The protocol number of a packet, or of the one that it is a fragment of.
fn carried(snapshot: &Snapshot, ends: &Ends) -> u8 {
    let is_fragment = ends.direction == Direction::Outbound && ends.number == number::FRAGMENT;
    snapshot.read(Ipv6Header::LEN).filter(|_| is_fragment).unwrap_or(ends.number)
}

fn sockets(ends: &Ends) -> [String; 2] {
    let address = |address: Addr6| match ends.direction {
        Direction::Outbound => IpAddr::from(Ipv6Addr::from(address)),
        Direction::Inbound => Ipv6Addr::from(address).to_canonical(),
    };
    let ports = ends.transport.filter(|&(_, protocol, _)| protocol != Protocol::Icmp);
    let (source, destination) = ports.map(|(_, protocol, head)| head.ports(protocol, true)).unzip();
    let socket = |at: Addr6, port: Option<Be16>| match port {
        Some(port) => SocketAddr::new(address(at), port.get()).to_string(),
        None => address(at).to_string(),
    };
    [socket(ends.source, source), socket(ends.destination, destination)]
}

fn detail(snapshot: &Snapshot, ends: &Ends) -> Option<String> {
    let is_fragment = match ends.direction {
        Direction::Outbound => ends.number == number::FRAGMENT,
        Direction::Inbound => snapshot.read::<Ipv4Header>(0)?.is_fragment(),
    };
    if is_fragment {
        return Some("fragment".into());
    }
    match ends.transport? {
        (_, Protocol::Udp, _) => None,
        (offset, Protocol::Tcp, _) => {
            use tcp::Flags;
            let flags = Flags(snapshot.read(offset + 13)?);
            let all = [
                (Flags::SYN, "SYN"),
                (Flags::FIN, "FIN"),
                (Flags::RST, "RST"),
                (Flags::ACK, "ACK"),
            ];
            let names: Vec<_> = all.iter().filter(|it| flags.has(it.0)).map(|it| it.1).collect();
            (!names.is_empty()).then(|| names.join(" "))
        }
        (_, Protocol::Icmp, head) => {
            let icmp::Error { kind, code, rest } = icmp::Error::from_head(head);
            let name = match (ends.direction, kind, code) {
                (Direction::Outbound, icmp::v6::ECHO_REQUEST, _)
                | (Direction::Inbound, icmp::v4::ECHO_REQUEST, _) => {
                    format!("echo request {}", rest >> 16)
                }
                (Direction::Outbound, icmp::v6::ECHO_REPLY, _)
                | (Direction::Inbound, icmp::v4::ECHO_REPLY, _) => {
                    format!("echo reply {}", rest >> 16)
                }
                (Direction::Outbound, icmp::v6::PACKET_TOO_BIG, _)
                | (Direction::Inbound, icmp::v4::UNREACHABLE, 4) => format!("too big for {rest}"),
                (Direction::Outbound, icmp::v6::UNREACHABLE, _)
                | (Direction::Inbound, icmp::v4::UNREACHABLE, _) => {
                    format!("unreachable (code {code})")
                }
                (Direction::Outbound, icmp::v6::TIME_EXCEEDED, _)
                | (Direction::Inbound, icmp::v4::TIME_EXCEEDED, _) => "time exceeded".into(),
                _ => format!("type {kind} code {code}"),
            };
            let quoted = ends.quote().and_then(|offset| Ends::read(snapshot, offset));
            Some(quoted.map_or(name.clone(), |quoted| {
                format!(
                    "{name} about {} {}",
                    protocol(&quoted, quoted.number),
                    sockets(&quoted).join(" > ")
                )
            }))
        }
    }
}
