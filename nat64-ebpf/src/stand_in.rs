//! Gives packets their [stand-in addresses](nat64_common::stand_in), and takes them away again.
//!
//! The transport checksum is left as it is, since it is right again once the address is.

use aya_ebpf::bindings::__sk_buff;
use nat64_common::policy::Pool;
use nat64_common::stand_in;
use nat64_common::wire::{Addr4, Bytes, Ipv4Header};

use crate::kernel::Kernel;
use crate::skb::Skb;

/// Gives a packet for the host's own address its stand-in, and tells whether it has one now.
#[inline(always)]
pub fn put(skb: &Skb) -> bool {
    nat64_put_stand_in(skb.raw(), skb.start as u32) != 0
}

/// Gives an IPv4 packet its real destination, if it has a stand-in.
#[inline(always)]
pub fn remove(skb: &Skb) {
    nat64_remove_stand_in(skb.raw(), skb.start as u32);
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_put_stand_in(context: *mut __sk_buff, start: u32) -> u32 {
    readdress(&Skb::at(context, start as usize), stand_in::of).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_remove_stand_in(context: *mut __sk_buff, start: u32) -> u32 {
    readdress(&Skb::at(context, start as usize), stand_in::original).is_some().into()
}

#[inline(always)]
fn readdress(skb: &Skb, change: impl Fn(&Pool, Addr4) -> Option<Addr4>) -> Option<()> {
    let (kernel, ipv4): (_, Ipv4Header) = (Kernel::get()?, skb.read(0)?);
    let destination = change(&kernel.policy.pool, ipv4.destination)?;
    skb.write(0, &ipv4.with_destination(destination), 0)
}
