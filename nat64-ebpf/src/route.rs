//! Finds where XDP must send a session's packets.

use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, BPF_NOEXIST, xdp_md};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use nat64_common::next_hop::{Neighbour, NextHop};
use nat64_common::shortcut::Shortcut;
use nat64_common::state::{Id, Memory, Packet, Session};
use nat64_common::time::Tick;
use nat64_common::wire::{Addr6, Be16, Direction};

use crate::kernel::Kernel;
use crate::maps::{EGRESS, NEIGHBOURS};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// The kernel's `struct bpf_fib_lookup`, without its unions.
#[repr(C)]
struct Lookup {
    family: u8,
    protocol: u8,
    source_port: Be16,
    destination_port: Be16,
    /// The packet's length going in, and the route's MTU coming out.
    mtu: u16,
    ifindex: u32,
    tos: u32,
    source: Addr6,
    /// The neighbour's address coming out.
    destination: Addr6,
    vlan: u32,
    source_mac: [Be16; 3],
    destination_mac: [Be16; 3],
}

/// The next hop that a session remembers, unless that is stale.
#[inline(always)]
pub fn remembered(
    kernel: &Kernel,
    (id, session): (Id, &Session),
    now: Tick,
    direction: Direction,
) -> Option<NextHop> {
    let hop = NextHop(session.next_hop(direction).get());
    hop.is_fresh(kernel.header().routes.stamp(id.get(), now)).then_some(hop)
}

/// The next hop for a translated packet of `length` bytes, from the FIB.
#[inline(always)]
pub fn look_up(
    context: *mut xdp_md,
    session: Id,
    packet: &mut Packet,
    direction: Direction,
    length: usize,
) -> NextHop {
    NextHop(nat64_route(context, packet, session.get(), direction as u32, length as u32))
}

/// Asks the FIB and lets the session remember the answer. Gives 0 if there is none.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_route(
    context: *mut xdp_md,
    packet: *mut Packet,
    session: u32,
    direction: u32,
    length: u32,
) -> u64 {
    // SAFETY: `look_up` passes a reference that it does not use meanwhile.
    let (Some(packet), Some(kernel)) = (unsafe { packet.as_ref() }, Kernel::get()) else {
        return 0;
    };
    let direction = if direction == Direction::Outbound as u32 {
        Direction::Outbound
    } else {
        Direction::Inbound
    };
    let stamp = kernel.header().routes.stamp(session, packet.now);
    let Some((hop, lasting)) = ask_fib(context, &kernel, packet, direction, length, stamp) else {
        return 0;
    };
    if let Some(session) = Id::new(session).and_then(|id| kernel.session(id)).filter(|_| lasting) {
        let word = session.next_hop(direction);
        // Where the FIB leads to no plain card, the session earns a shortcut instead.
        if hop.is_usable() || Shortcut::of(word.get()).is_empty() {
            word.set(hop.0);
        }
    }
    hop.0
}

/// Also tells whether the answer holds for the session's other packets. It does not if the route
/// has an MTU of its own, for which a next hop has no room.
#[inline(always)]
fn ask_fib(
    context: *mut xdp_md,
    kernel: &Kernel,
    packet: &Packet,
    direction: Direction,
    length: u32,
    stamp: u16,
) -> Option<(NextHop, bool)> {
    let (policy, tuple) = (kernel.policy, &packet.tuple);
    let (family, source, destination, ports) = match direction {
        Direction::Outbound => {
            let [source, destination] =
                [tuple.pool, tuple.remote].map(|address| Addr6([address.0, 0, 0, 0]));
            (AF_INET, source, destination, (tuple.pool_port, tuple.remote_port))
        }
        Direction::Inbound => {
            let source = policy.prefixes.get(packet.prefix).pref64.embed(tuple.remote);
            (AF_INET6, source, tuple.client, (tuple.remote_port, tuple.client_port))
        }
    };
    let mut lookup = Lookup {
        family,
        protocol: tuple.protocol.number(direction.reverse()),
        source_port: ports.0,
        destination_port: ports.1,
        mtu: length as u16,
        // As if it came from the TUN device, so that policy routing treats all tiers alike.
        ifindex: policy.tun,
        tos: 0,
        source,
        destination,
        vlan: 0,
        source_mac: [Be16(0); 3],
        destination_mac: [Be16(0); 3],
    };
    // SAFETY: the context is this program's, and `Lookup` has the layout that the helper expects.
    let result = unsafe {
        bpf_fib_lookup(context.cast(), (&raw mut lookup).cast(), size_of::<Lookup>() as i32, 0)
    };
    if result != BPF_FIB_LKUP_RET_SUCCESS.into() {
        return None;
    }
    let Some(slot) =
        policy.links.slot(lookup.ifindex).filter(|&slot| EGRESS.get_ifindex(slot).is_some())
    else {
        return Some((NextHop::unusable(stamp), true));
    };
    let neighbour = Neighbour {
        ifindex: lookup.ifindex,
        family: lookup.family.into(),
        address: lookup.destination,
    };
    if NEIGHBOURS.get_ptr(neighbour).is_none() {
        // If the map is full, this neighbour is noted on a later lookup.
        let _ = NEIGHBOURS.insert(neighbour, 0, BPF_NOEXIST.into());
    }
    let mut mtu = u32::from(lookup.mtu);
    let unlocked = kernel.header().routes.unlocked_ipv4_mtu.get();
    if direction == Direction::Outbound && unlocked != 0 {
        mtu = mtu.min(unlocked);
    }
    let lasting = mtu >= policy.links.get(slot).mtu;
    (length <= mtu).then(|| (NextHop::new(lookup.destination_mac, slot, stamp), lasting))
}
