//! The types of ICMP messages.

use super::Direction::{self, Inbound, Outbound};

/// ICMPv4 types (RFC 792).
#[allow(missing_docs)]
pub mod v4 {
    pub const ECHO_REPLY: u8 = 0;
    pub const UNREACHABLE: u8 = 3;
    pub const ECHO_REQUEST: u8 = 8;
    pub const TIME_EXCEEDED: u8 = 11;
    pub const PARAMETER_PROBLEM: u8 = 12;
}

/// ICMPv6 types (RFC 4443).
#[allow(missing_docs)]
pub mod v6 {
    pub const UNREACHABLE: u8 = 1;
    pub const PACKET_TOO_BIG: u8 = 2;
    pub const TIME_EXCEEDED: u8 = 3;
    pub const PARAMETER_PROBLEM: u8 = 4;
    pub const ECHO_REQUEST: u8 = 128;
    pub const ECHO_REPLY: u8 = 129;
}

/// The type that an echo request or reply gets in translation; `None` for other messages.
#[inline(always)]
pub fn echo_type(kind: u8, direction: Direction) -> Option<u8> {
    match (direction, kind) {
        (Inbound, v4::ECHO_REQUEST) => Some(v6::ECHO_REQUEST),
        (Inbound, v4::ECHO_REPLY) => Some(v6::ECHO_REPLY),
        (Outbound, v6::ECHO_REQUEST) => Some(v4::ECHO_REQUEST),
        (Outbound, v6::ECHO_REPLY) => Some(v4::ECHO_REPLY),
        _ => None,
    }
}

/// Whether a message of this type is an error that quotes a packet and may have a counterpart.
#[inline(always)]
pub fn is_error(kind: u8, direction: Direction) -> bool {
    match direction {
        Inbound => matches!(kind, v4::UNREACHABLE | v4::TIME_EXCEEDED | v4::PARAMETER_PROBLEM),
        Outbound => matches!(kind, v6::UNREACHABLE..=v6::PARAMETER_PROBLEM),
    }
}
