//! The gateway's own ICMP errors, and their rate.

use std::hash::{BuildHasher, RandomState};

use nat64_common::reason::Reason;
use nat64_common::share::Budget;
use nat64_common::special;
use nat64_common::time::Tick;
use nat64_common::wire::{Bytes, Direction, Head, Ipv4Header, Ipv6Header, number};
use nat64_common::{icmp, refusal};
use zerocopy::IntoBytes;

use super::build::Envelope;
use super::{ipv4, ipv6};

/// How many budgets the recipients are spread over.
const RECIPIENTS: usize = 1024;
/// One recipient gets at most this part of all errors.
const SHARE: u32 = 16;

/// Makes errors, within a rate for each recipient and one for all.
pub struct Answers {
    per_tick: u32,
    all: Budget,
    recipients: Vec<Budget>,
    hasher: RandomState,
}

impl Answers {
    pub fn new(per_second: u32) -> Self {
        let per_tick = (f64::from(per_second) * Tick::LENGTH.as_secs_f64()).ceil() as u32;
        Self {
            per_tick,
            all: Budget::default(),
            recipients: vec![Budget::default(); RECIPIENTS],
            hasher: RandomState::new(),
        }
    }

    /// The error for a packet that was refused, if it gets one. It comes from the address that
    /// the packet was sent to, and quotes the packet with the hop limit that it arrived with.
    pub fn answer(
        &mut self,
        bytes: &[u8],
        reason: Reason,
        direction: Direction,
        now: Tick,
    ) -> Option<Vec<u8>> {
        let mut error = refusal::answer(reason, direction)?;
        let is_echo = |payload: &[u8]| {
            payload
                .read(0)
                .and_then(|head: Head| icmp::echo_type(head.icmp_type(), direction))
                .is_some()
        };
        // RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4: no error about an error or a later
        // fragment, and none to an address that is not one host's.
        match direction {
            Direction::Outbound => {
                let packet = ipv6::Packet::parse(bytes).ok()?;
                let header = packet.header;
                let first = packet.fragment_header.is_none_or(|fragment| fragment.offset() == 0);
                let allowed =
                    first && (packet.protocol != number::ICMPV6 || is_echo(packet.payload));
                if reason == Reason::SourceRoute {
                    error.rest = packet.segments_left_at?;
                }
                if !allowed
                    || special::is_martian6(&header.source)
                    || !self.spend(header.source.as_bytes(), now)
                {
                    return None;
                }
                let arrived =
                    Ipv6Header { hop_limit: header.hop_limit.saturating_add(1), ..header };
                let rest = bytes.get(Ipv6Header::LEN..header.packet_length())?;
                Some(
                    Envelope::own(header.destination, header.source)
                        .about(header.traffic_class())
                        .icmp(error, &[arrived.as_bytes(), rest].concat()),
                )
            }
            Direction::Inbound => {
                let packet = ipv4::Packet::parse_quoted(bytes).ok()?;
                let header = packet.header;
                let allowed = header.fragment_offset() == 0
                    && (header.protocol != number::ICMP || is_echo(packet.payload));
                if !allowed
                    || special::is_martian4(header.source)
                    || !self.spend(header.source.as_bytes(), now)
                {
                    return None;
                }
                let arrived = header.with_ttl(header.ttl.saturating_add(1));
                let rest =
                    bytes.get(Ipv4Header::LEN..header.header_length() + packet.payload.len())?;
                Some(
                    Envelope::own(header.destination, header.source)
                        .about(header.tos)
                        .icmp(error, &[arrived.as_bytes(), rest].concat()),
                )
            }
        }
    }

    fn spend(&mut self, recipient: &[u8], now: Tick) -> bool {
        let budget = &mut self.recipients[self.hasher.hash_one(recipient) as usize % RECIPIENTS];
        budget.spend(now, self.per_tick.div_ceil(SHARE)) && self.all.spend(now, self.per_tick)
    }
}
