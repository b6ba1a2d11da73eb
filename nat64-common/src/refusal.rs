//! What follows when a packet is refused.

use crate::icmp::{Error, v4, v6};
use crate::reason::Reason;
use crate::wire::Direction::{self, Inbound, Outbound};

/// What a kernel program does with a packet that it cannot translate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    /// Drops it.
    Drop,
    /// Lets the daemon answer it with an ICMP error, unless there are too many.
    Answer,
    /// Leaves it to the next tier, which may succeed.
    Retry,
}

/// What a kernel program does with a packet that it refuses for `reason`.
#[inline(always)]
pub fn handling(reason: Reason, direction: Direction) -> Handling {
    match reason {
        Reason::Contention | Reason::NoPort => Handling::Retry,
        _ if answer(reason, direction).is_some() => Handling::Answer,
        _ => Handling::Drop,
    }
}

/// The error with which the gateway answers a packet that it refuses, if it does answer.
#[inline(always)]
pub fn answer(reason: Reason, direction: Direction) -> Option<Error> {
    let (kind, code) = match (direction, reason) {
        // RFC 7915 section 5.4.
        (Outbound, Reason::Denied | Reason::NonGlobal | Reason::NoMap) => (v6::UNREACHABLE, 1),
        // RFC 6146 section 3.5.1.1.
        (Outbound, Reason::NoPort | Reason::NoPool | Reason::TableFull) => (v6::UNREACHABLE, 3),
        (Outbound, Reason::Quota | Reason::SubscriberLimit) => (v6::UNREACHABLE, 3),
        // RFC 6146 section 3.4.
        (Outbound, Reason::UnsupportedProtocol) => (v6::UNREACHABLE, 4),
        (Inbound, Reason::UnsupportedProtocol) => (v4::UNREACHABLE, 2),
        // RFC 7915 sections 5.1 and 4.1.
        (Outbound, Reason::HopLimit) => (v6::TIME_EXCEEDED, 0),
        (Inbound, Reason::HopLimit) => (v4::TIME_EXCEEDED, 0),
        (Outbound, Reason::SourceRoute) => (v6::PARAMETER_PROBLEM, 0),
        (Inbound, Reason::SourceRoute) => (v4::UNREACHABLE, 5),
        // RFC 6146 sections 3.5.1 and 3.5.2.2.
        (Inbound, Reason::Filtered) => (v4::UNREACHABLE, 13),
        (Inbound, Reason::UnsolicitedSyn) => (v4::UNREACHABLE, 3),
        _ => return None,
    };
    Some(Error::new(kind, code))
}
