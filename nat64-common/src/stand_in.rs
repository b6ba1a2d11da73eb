//! Addresses that stand in for the host's own between an uplink's ingress and the TUN device.
//!
//! Steering normally redirects a packet for the host's own address straight to the TUN device,
//! past any later ingress filter. It cannot run after them instead, since a packet that returns
//! from an ifb device meets no ingress hook. So on an uplink with such filters it gives the packet
//! a destination that is routed to the TUN device, and the TC tier puts the real one back.

use crate::policy::Pool;
use crate::wire::Addr4;

/// The first stand-in. They are reserved addresses (RFC 1112 section 4), which no host has.
pub const NETWORK: Addr4 = Addr4::from_bits(u32::from_be_bytes([240, 100, 64, 0]));
/// The length of their network.
pub const PREFIX_LENGTH: u8 = 24;
const COUNT: u32 = 1 << (32 - PREFIX_LENGTH);

/// The stand-in of one of the pool's shared addresses, if it is among the first 256.
#[inline(always)]
pub fn of(pool: &Pool, address: Addr4) -> Option<Addr4> {
    let number = pool.number_among_shared(address).filter(|&number| number < COUNT)?;
    Some(Addr4::from_bits(NETWORK.bits() + number))
}

/// The address that `address` stands in for, if it does.
#[inline(always)]
pub fn original(pool: &Pool, address: Addr4) -> Option<Addr4> {
    let number = address.bits().wrapping_sub(NETWORK.bits());
    if number < COUNT { pool.nth_shared(number) } else { None }
}
