//! The benchmark's kernel programs: a reflector for each end host, a bare redirect, and a
//! minimal translator.
//!
//! The reflectors check each packet and send it back. They share no code with the gateway. A UDP
//! payload starts with its flow's number and a time, and is zeros from there on.

#![no_std]
#![no_main]

mod client;
mod minimal;
mod server;
mod shared;
mod vlan;
mod wire;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, DevMap};
use aya_ebpf::programs::XdpContext;
use shared::{Settings, Tally};

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);
#[map]
static TALLIES: Array<Tally> = Array::with_max_entries(2, 0);
#[map]
static ROUND_TRIPS: Array<u64> = Array::with_max_entries(shared::BUCKETS, 0);
/// The inside and the outside interface.
#[map]
static PORTS: DevMap = DevMap::with_max_entries(2, 0);

/// What a reflector makes of a packet.
enum Outcome {
    /// It is good, and has been turned round.
    Reflect,
    /// It is good, and the last of its kind.
    Finish,
    Bad,
    /// It is not the benchmark's, but neighbour discovery or the like.
    Other,
}

#[xdp]
fn client(context: XdpContext) -> u32 {
    reflect(&context, shared::CLIENT, client::reflect)
}

#[xdp]
fn server(context: XdpContext) -> u32 {
    reflect(&context, shared::SERVER, server::reflect)
}

#[xdp]
fn to_inside(_: XdpContext) -> u32 {
    PORTS.redirect(0, 0).unwrap_or(XDP_DROP)
}

#[xdp]
fn to_outside(_: XdpContext) -> u32 {
    PORTS.redirect(1, 0).unwrap_or(XDP_DROP)
}

#[xdp]
fn minimal_in(context: XdpContext) -> u32 {
    minimal::to_ipv6(&context).map_or(XDP_PASS, |()| PORTS.redirect(0, 0).unwrap_or(XDP_DROP))
}

#[xdp]
fn minimal_out(context: XdpContext) -> u32 {
    minimal::to_ipv4(&context).map_or(XDP_PASS, |()| PORTS.redirect(1, 0).unwrap_or(XDP_DROP))
}

#[inline(always)]
fn reflect(
    context: &XdpContext,
    end: u32,
    check: impl Fn(&XdpContext, &Settings, &mut Tally) -> Option<Outcome>,
) -> u32 {
    let Some(settings) = SETTINGS.get(0) else { return XDP_DROP };
    // SAFETY: an end has one receive queue, so nothing else writes its tally.
    let Some(tally) = TALLIES.get_ptr_mut(end).map(|tally| unsafe { &mut *tally }) else {
        return XDP_DROP;
    };
    let tag = vlan::pop(context);
    let outcome = check(context, settings, tally).unwrap_or(Outcome::Other);
    if tag.is_some_and(|tag| vlan::push(context, tag).is_none()) {
        return XDP_DROP;
    }
    match outcome {
        Outcome::Other => return XDP_PASS,
        Outcome::Bad => tally.bad += 1,
        Outcome::Finish => tally.good += 1,
        Outcome::Reflect => {
            tally.good += 1;
            if settings.order != shared::STOP {
                return XDP_TX;
            }
        }
    }
    XDP_DROP
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
