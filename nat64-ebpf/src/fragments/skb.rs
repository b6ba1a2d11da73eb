//! Reads and edits a fragment in a socket buffer whose IP header lies at `start`.

use aya_ebpf::bindings::__sk_buff;
use nat64_common::datagram::Piece;
use nat64_common::reason::Detour;
use nat64_common::stateless::Packet;
use nat64_common::translate;
use nat64_common::wire::Bytes;

use super::{draft, has_ports};
use crate::kernel::Kernel;
use crate::rewrite::skb::edit_transport;
use crate::skb::Skb;
use crate::stateless::{self, scratch};

/// What the kernel can do with a packet.
pub mod kind {
    /// Nothing, and it is no part of a datagram that the kernel could have.
    pub const OTHER: u32 = 0;
    /// Nothing, but the daemon must get the rest of its datagram too.
    pub const ODD: u32 = 1;
    pub const PLAIN: u32 = 2;
    pub const TOO_LONG: u32 = 3;
}

/// Reads a packet into the scratch and the draft, and gives its [`kind`].
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_read_fragment(context: *mut __sk_buff, start: u32) -> u32 {
    scratch()
        .and_then(|packet| read(&Skb::at(context, start as usize), packet))
        .unwrap_or(kind::OTHER)
}

#[inline(always)]
fn read(skb: &Skb, packet: &mut Packet) -> Option<u32> {
    let outcome = stateless::skb::read(skb, packet);
    let (piece, is_too_long) = (Piece::of(packet), outcome == Err(Detour::Size.into()));
    // An atomic fragment is a datagram of its own (RFC 6946). And pieces need a finished checksum.
    let is_whole = piece.offset == 0 && piece.is_last;
    let can_split = is_too_long && !packet.may_be_unfinished;
    (has_ports(packet) && skb.gso_size() == 0 && (!is_whole || can_split)).then_some(())?;
    let is_usable = piece.is_sound() && translate::reinjected_hop_limit(packet.hop_limit).is_some();
    if !is_usable || !(outcome.is_ok() || is_too_long) {
        return Some(kind::ODD);
    }
    if piece.offset == 0 {
        draft()?.head = skb.read(packet.header_length(packet.flow.direction()))?;
    }
    Some(if is_too_long { kind::TOO_LONG } else { kind::PLAIN })
}

/// Gives the scratch its session's addresses, and a first fragment its port. Gives 0 if that fails.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn nat64_address_fragment(context: *mut __sk_buff, start: u32) -> u32 {
    let address = || {
        let (skb, packet, draft) = (Skb::at(context, start as usize), scratch()?, draft()?);
        let (way, datagram) = (packet.flow.direction(), &draft.datagram);
        datagram.address(&mut packet.flow, &Kernel::get()?.policy.prefixes, way);
        if packet.offset() != 0 {
            return Some(());
        }
        let edit = datagram.port_edit(draft.head, way);
        edit_transport(&skb, packet.header_length(way), datagram.first.tuple.protocol, &edit)
    };
    address().is_some().into()
}
