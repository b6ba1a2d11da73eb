//! A network in namespaces, for the end-to-end tests and the demo.
//!
//! The lab shares no code with the gateway, so that a mistake cannot cancel itself out. It
//! needs root, touches only namespaces of its own making, and panics when a step fails.
//!
//! ```no_run
//! use nat64_lab::*;
//!
//! let lab = Lab::new(Offloads::XdpReady);
//! let gateway = Gateway::start(&lab.gateway, &Lab::config("", ""));
//! lab.warm_neighbours();
//! lab.client.run(&format!("ping -c 1 {SERVER_VIA_PREFIX}"));
//! assert!(gateway.packets("xdp") > 0);
//! ```

mod addresses;
pub mod cluster;
pub mod cpu;
pub mod dns;
mod etc;
mod foreign;
mod gateway;
mod host;
mod lab;
mod metrics;
pub mod packet;
mod peer;
mod pppoe;
mod process;
#[cfg(test)]
mod self_test;
pub mod soak;
mod stack;
mod tayga;
pub mod time;
mod traffic;
mod tunnel;
pub mod virtio;
mod wire;

pub use addresses::*;
pub use etc::EtcFile;
pub use foreign::{Foreign, has_tcx};
pub use gateway::Gateway;
pub use host::Host;
pub use lab::{Lab, Offloads};
pub use peer::Peer;
pub use pppoe::Pppoe;
pub use process::Process;
pub use rustix::process::Signal;
pub use stack::Layer;
pub use tayga::Tayga;
pub use time::wait_until;
pub use traffic::{Services, udp_answers, udp_round_trip};
pub use wire::Wire;
