//! [Stateless translation](nat64_common::stateless) in the kernel programs.

mod cache;
pub mod earn;
pub mod frame;
pub mod ingress;
pub mod skb;
pub mod split;
mod template;
pub mod tun;
pub mod xdp;

use nat64_common::policy::Role;
use nat64_common::reason::Reason;
use nat64_common::stateless::{self, Eam, Flow, Index, Mode, Packet, Resolver, Search, Table};
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use zerocopy::transmute;

use crate::kernel::{Kernel, global, outcome};
use crate::maps::{EAM_INDEXES, EAM_PACKET, EAM_SEARCH, EAM_SLOTS, HEADER};

/// Whether there are maps, or no sessions.
#[inline(always)]
pub fn is_on() -> bool {
    HEADER.get(0).is_some_and(|header| Mode(header.stateless.get()) != Mode::SESSIONS)
}

/// The tables of maps.
struct Tables;

impl Table for Tables {
    #[inline(always)]
    fn index(&self, table: u32) -> Option<&Index> {
        EAM_INDEXES.get(table)
    }

    #[inline(always)]
    fn slot(&self, number: u32) -> Option<&Eam> {
        EAM_SLOTS.get(number)
    }

    #[inline(always)]
    fn find(&self, search: &mut Search) -> bool {
        nat64_find_map(search) != 0
    }

    #[inline(always)]
    fn probe(&self, search: &mut Search, level: u32) -> bool {
        nat64_probe_maps(search, level) != 0
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_find_map(search: *mut Search) -> u32 {
    // SAFETY: the caller passes a reference that it does not use meanwhile.
    unsafe { search.as_mut() }.is_some_and(|search| stateless::find(&Tables, search)).into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_probe_maps(search: *mut Search, level: u32) -> u32 {
    // SAFETY: the caller passes a reference that it does not use meanwhile.
    unsafe { search.as_mut() }.is_some_and(|search| stateless::probe(&Tables, search, level)).into()
}

/// [`stateless::resolve`], out of line.
#[inline(always)]
fn resolve(flow: &mut Flow, direction: Direction, role: Role) -> Result<(), Reason> {
    let code = match direction {
        Outbound => nat64_resolve_outbound(flow, role.bits().into()),
        Inbound => nat64_resolve_inbound(flow, role.bits().into()),
    };
    outcome(code).map(drop)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_resolve_outbound(flow: *mut Flow, role: u32) -> i32 {
    resolve_global(flow, Outbound, transmute!(role as u8))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_resolve_inbound(flow: *mut Flow, role: u32) -> i32 {
    resolve_global(flow, Inbound, transmute!(role as u8))
}

#[inline(always)]
fn resolve_global(flow: *mut Flow, direction: Direction, role: Role) -> i32 {
    // SAFETY: network programs on one CPU do not interrupt each other, and this does not nest.
    let search = EAM_SEARCH.get_ptr_mut(0).map(|search| unsafe { &mut *search });
    global!(|kernel, flow| search.ok_or(Reason::KernelRefused).and_then(
        #[inline(always)]
        |search| {
            Resolver::new(&Tables, kernel.policy, search).resolve(flow, direction, role).map(|()| 0)
        }
    ))
}

/// This CPU's room for the packet at hand. [`split`] runs a program that overwrites it.
#[inline(always)]
pub fn scratch() -> Option<&'static mut Packet> {
    // SAFETY: network programs on one CPU do not interrupt each other, and each takes it once.
    EAM_PACKET.get_ptr_mut(0).map(|packet| unsafe { &mut *packet })
}
