//! Finds the path of a packet whose session has a shortcut, for XDP and TC alike.

use nat64_common::shortcut::{self, Path, Shortcut, Term, Traits};
use nat64_common::state::{Id, Memory, Packet, Session};
use nat64_common::wire::Direction;

use crate::kernel::Kernel;
use crate::maps::PATHS;

/// The path that the session's shortcut offers this packet. Whether the packet has arrived where
/// the path begins is left open.
#[inline(always)]
pub fn path(
    kernel: &Kernel,
    (id, session): (Id, &Session),
    packet: &Packet,
    direction: Direction,
    traits: Traits,
) -> Option<&'static Path> {
    let shortcut = Shortcut::of(session.next_hop(direction).get());
    let slot = PATHS.get(shortcut.path()).filter(|_| !shortcut::is_for_host(packet.flags))?;
    let term = Term::now(kernel.header(), id.get(), packet.now);
    shortcut.admits(term, slot.serial(), traits).then(|| slot.path())
}
