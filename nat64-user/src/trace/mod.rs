//! Following packets through the three tiers, for `nat64 trace`.
//!
//! The kernel programs and the daemon's tier apply the filter themselves, so that the packets that
//! are wanted are not lost among the others.

mod event;
pub mod pcapng;
mod terms;
mod tracer;

pub use event::{Event, Packet, Traced};
pub use terms::Terms;
pub use tracer::Tracer;
