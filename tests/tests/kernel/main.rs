//! Packets through the real kernel programs, by BPF test run. Nothing is attached to a device.

mod agreement;
mod checksums;
mod gate;
mod guards;
mod headers;
mod races;
mod rig;
mod steering;
mod table;
mod templates;
mod translation;
