//! Which frames XDP can translate as they are.

use nat64_common::policy::{Link, Policy, Role};
use nat64_common::reason::{Detour, Reason};
use nat64_common::state::{Memory, Packet};
use nat64_common::time::Tick;
use nat64_common::tuple::Tuple;
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use nat64_common::wire::{Bytes, Ipv4Header, Ipv6Header, Transport};
use nat64_common::{guard, translate};

use crate::frame::{Ethernet, Frame};
use crate::kernel::Kernel;
use crate::plain;
use crate::verdict::Stop;

/// A plain frame that has arrived on a configured interface.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// The interface's slot in the policy's links.
    pub slot: u32,
    pub role: Role,
    pub direction: Direction,
}

impl Arrival {
    /// That of a frame that may be ours.
    #[inline(always)]
    pub fn of(frame: &Frame, policy: &Policy) -> Option<Self> {
        let (slot, ethernet) = (policy.links.slot(frame.ingress_ifindex())?, frame.ethernet()?);
        let Link { role, mac: [x, y, z], .. } = *policy.links.get(slot);
        // A frame for another address may be for a device on top of this one, or for nobody here.
        let [a, b, c] = ethernet.destination;
        let direction = match ethernet.ethertype {
            _ if (a.0 ^ x.0) | (b.0 ^ y.0) | (c.0 ^ z.0) != 0 => return None,
            Ethernet::IPV6 => Outbound,
            Ethernet::IPV4 if role.is(Role::OUTSIDE) => Inbound,
            _ => return None,
        };
        Some(Self { slot, role, direction })
    }

    /// That of a frame that XDP may forward by the FIB alone, as the host has no say in it.
    #[inline(always)]
    pub fn for_fib(frame: &Frame, kernel: &Kernel, now: Tick) -> Option<Self> {
        let header = kernel.header();
        Self::of(frame, kernel.policy)
            .filter(|arrival| header.gate.allows_fib(arrival.slot, header.routes.is_watched(now)))
    }
}

/// What the headers say.
pub struct Reading {
    pub packet: Packet,
    /// The length that the packet will have.
    pub length: usize,
}

impl Reading {
    #[inline(always)]
    pub fn new(role: Role, now: Tick) -> Self {
        Self { packet: Packet { role, now, ..Packet::default() }, length: 0 }
    }

    /// Fills it in. Whether an IPv4 packet is for the pool is left open.
    #[inline(always)]
    pub fn read(&mut self, frame: &Frame, policy: &Policy, way: Direction) -> Result<(), Stop> {
        match way {
            Outbound => self.read_ipv6(frame, policy),
            Inbound => self.read_ipv4(frame, policy),
        }
    }

    #[inline(always)]
    fn read_ipv6(&mut self, frame: &Frame, policy: &Policy) -> Result<(), Stop> {
        // By itself, or the rest of the header would wait on the stack for the search to end.
        let destination = frame.read(Ipv6Header::DESTINATION).ok_or(Detour::NotOurs)?;
        let (prefix, remote) = policy.prefixes.extract(&destination).ok_or(Detour::NotOurs)?;
        let ipv6: Ipv6Header = frame.read(0).ok_or(Detour::NotOurs)?;
        guard::interface(self.packet.role)?;
        ipv6.check(frame.available()).map_err(|reason| unless_scattered(frame, reason))?;
        let length = ipv6.payload_length.get();
        let transport =
            Transport::read(frame, Ipv6Header::LEN, length, ipv6.next_header, Outbound)?
                .ok_or(Detour::NotPlain)?;
        translate::forwarded_hop_limit(ipv6.hop_limit).ok_or(Detour::LastHop)?;
        // A redirect would forget that the checksum is still to be finished.
        if transport.may_be_unfinished(ipv6.address_sum(), length) {
            return Err(Detour::Offload.into());
        }
        let Transport { protocol, head, flags, .. } = transport;
        self.packet.tuple = Tuple::of_ipv6(ipv6.source, remote, protocol, &head, true);
        (self.packet.prefix, self.packet.flags) = (prefix, flags);
        self.length = Ipv4Header::LEN + usize::from(length);
        Ok(())
    }

    #[inline(always)]
    fn read_ipv4(&mut self, frame: &Frame, policy: &Policy) -> Result<(), Stop> {
        let ipv4: Ipv4Header = frame.read(0).ok_or(Detour::NotOurs)?;
        ipv4.check(frame.available()).map_err(|reason| unless_scattered(frame, reason))?;
        let (length, transport) = (ipv4.payload_length(), plain::ipv4(frame, &ipv4)?);
        translate::forwarded_hop_limit(ipv4.ttl).ok_or(Detour::LastHop)?;
        if transport.may_be_unfinished(ipv4.address_sum(), length) {
            return Err(Detour::Offload.into());
        }
        if translate::needs_fragmenting(&ipv4, length.into(), policy.lowest_ipv6_mtu) {
            return Err(Detour::Size.into());
        }
        let Transport { protocol, head, flags, .. } = transport;
        self.packet.tuple = Tuple::of_ipv4(ipv4.destination, ipv4.source, protocol, &head, false);
        (self.packet.flags, self.length) = (flags, Ipv6Header::LEN + usize::from(length));
        Ok(())
    }
}

#[inline(always)]
fn unless_scattered(frame: &Frame, reason: Reason) -> Stop {
    if frame.is_scattered() { Detour::Size.into() } else { reason.into() }
}
