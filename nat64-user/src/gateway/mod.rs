//! The running gateway: starting, following the host, reloading and stopping.
//!
//! Following the host has three steps. `survey` looks at it. `plan` and `fast_path` decide, from
//! the survey and the configuration alone, what should be. `host` and `interfaces` make it so.

mod addresses;
mod changes;
mod cleanup;
mod confine;
mod daemon;
mod fast_path;
mod gatekeeper;
mod health;
mod host;
mod inherit;
mod interfaces;
mod listener;
mod lost;
mod map_routes;
pub(crate) mod notify;
mod plan;
mod policy;
pub mod preflight;
mod services;
mod settle;
mod survey;
mod threads;
mod tracking;
mod vrf;
mod watcher;

pub use cleanup::cleanup;
pub use daemon::run;
pub use health::ephemeral_collision;
pub(crate) use health::ephemeral_overlap;
pub(crate) use listener::Listener;
pub use plan::Plan;
pub(crate) use plan::prefixes_on_links;
pub use settle::settle_bindings;
