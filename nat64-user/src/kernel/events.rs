//! Notices when the host's interfaces, addresses, routes or neighbours change.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::unix::AsyncFd;

use super::announcements::{Announcements, Change};

/// What has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// Interfaces, their addresses or their filters, or the gateway's own routes.
    pub devices: bool,
    /// Anything that may move a next hop.
    pub next_hops: bool,
}

impl std::ops::BitOrAssign for Changes {
    fn bitor_assign(&mut self, other: Self) {
        self.devices |= other.devices;
        self.next_hops |= other.next_hops;
    }
}

/// The kernel's announcements in sum, for a task.
pub struct Events {
    readiness: AsyncFd<OwnedFd>,
    announcements: Announcements,
}

impl Events {
    /// Subscribes. It must be called within a tokio runtime.
    pub fn subscribe() -> io::Result<Self> {
        let announcements = Announcements::subscribe()?;
        // SAFETY: an `OwnedFd` stays open and the same.
        let readiness = unsafe { AsyncFd::register(announcements.as_fd().try_clone_to_owned()?) }?;
        Ok(Self { readiness, announcements })
    }

    /// Waits for announcements, and tells what they change.
    pub async fn next(&mut self) -> io::Result<Changes> {
        let (mut ready, mut changes) = (self.readiness.readable().await?, Changes::default());
        let is_empty = self.announcements.drain(|change| {
            changes |= match change {
                Change::Link { .. } | Change::Device | Change::Unknown => {
                    Changes { devices: true, next_hops: true }
                }
                Change::Route(route) => Changes { devices: route.is_ours(), next_hops: true },
                Change::Qdisc(_) | Change::Filter(_) => Changes { devices: true, next_hops: false },
                _ => Changes { devices: false, next_hops: true },
            }
        })?;
        if is_empty {
            ready.clear_ready();
        }
        Ok(changes)
    }
}
