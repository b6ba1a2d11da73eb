//! The running gateway: starting, following the host, reloading and stopping.

mod changes;
mod cleanup;
mod confine;
mod daemon;
mod health;
mod host;
mod inherit;
mod interfaces;
mod notify;
mod plan;
pub mod preflight;
mod services;
mod settle;
mod threads;

pub use cleanup::cleanup;
pub use daemon::run;
pub use health::ephemeral_collision;
pub use plan::Plan;
pub use settle::settle_bindings;
