//! Attaches programs without BPF links. Such an attachment outlives the daemon and needs no BPF
//! file system, and the next daemon can find it.

mod filter;
mod hook;
mod own;
mod xdp;

pub use filter::{attached_tc, remove_tc, tc};
pub(crate) use hook::{leave, take_first_place};
pub(crate) use own::Own;
pub use own::{has_our_xdp, note_xdp};
pub use xdp::{remove_xdp, xdp};
