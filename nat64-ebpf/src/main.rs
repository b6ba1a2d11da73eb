//! The kernel programs: packet access and map access around `nat64-common`.
//!
//! Nearly everything is inlined. What is not has a stack frame of its own, and any chain of calls
//! must fit 512 bytes. The functions named `nat64_*` are also global: the verifier checks each once
//! instead of once for every path that leads to it, so they take only numbers, the context, or a
//! pointer that may be null.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod arp;
mod clat;
mod egress;
mod fib;
mod fragments;
mod frame;
mod ingress;
mod kernel;
mod maps;
mod plain;
mod punt;
mod resegment;
mod returned;
mod rewrite;
mod route;
mod shortcut;
mod skb;
mod source;
mod stand_in;
mod stateless;
mod steer;
mod tables;
mod tags;
mod tc;
mod tc_index;
mod trace;
mod transit;
mod verdict;
mod xdp;

use aya_ebpf::macros::{classifier, socket_filter, xdp};
use aya_ebpf::programs::{SkBuffContext, TcContext, XdpContext};

/// The first tier, on the ports under the inside and outside interfaces.
#[xdp(frags)]
fn nat64_xdp(context: XdpContext) -> u32 {
    xdp::run(context)
}

/// The second tier, on the egress of the TUN device.
#[classifier]
fn nat64_tc(context: TcContext) -> i32 {
    tc::run(context)
}

/// On TC ingress: takes shortcuts, begins transits, and brings to the TUN device what routes cannot.
#[classifier]
fn nat64_steer(context: TcContext) -> i32 {
    ingress::run(context)
}

/// On TC egress: checks that packets have the address of their link, and gives sessions shortcuts.
#[classifier]
fn nat64_learn(context: TcContext) -> i32 {
    egress::run(context)
}

/// Picks the queue of the TUN device for a packet that the second tier has passed.
#[socket_filter]
fn nat64_queue(context: SkBuffContext) -> i64 {
    punt::queue(context.skb.skb).into()
}

/// A CLAT, on the egress of its interface.
#[classifier]
fn nat64_clat_out(context: TcContext) -> i32 {
    clat::send(context)
}

/// A CLAT, on the ingress of its interface.
#[classifier]
fn nat64_clat_in(context: TcContext) -> i32 {
    clat::receive(context)
}

/// On the ingress of the CLAT's TUN device: puts what the daemon has translated on its interface.
#[classifier]
fn nat64_clat_tun(context: TcContext) -> i32 {
    clat::resume::run(context)
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program in which this loop can be reached.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
