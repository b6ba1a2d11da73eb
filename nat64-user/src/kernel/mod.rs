//! The daemon's dealings with the kernel: programs, maps, netlink and the TUN device.

pub mod attach;
pub mod clock;
pub mod egress;
pub mod events;
mod grace;
mod inherited;
mod inventory;
mod ioctl;
mod mapping;
mod netlink;
pub mod privileges;
mod programs;
mod route_mtu;
pub mod routes;
pub mod sysctl;
mod tun;
mod veth;

pub use grace::Grace;
pub use inherited::Inherited;
pub use inventory::{Address, Device, Inventory};
pub use ioctl::{has_gro, has_lro, interface_name};
pub use mapping::{Arrays, Mapping};
pub use netlink::{Netlink, NetlinkError};
pub use programs::{CpuCounters, LoadError, Program, Programs, TraceMaps};
pub use route_mtu::RouteMtu;
pub use tun::Tun;
