//! Follows the lowest MTU that an IPv4 route has without locking it. The kernel obeys such an MTU
//! when it forwards, but does not tell BPF of it.

use std::io;
use std::time::{Duration, Instant};

use super::raw::{self, Socket};
use super::route_listing::{self, Listed};

/// Links and addresses too, since their routes go unannounced with them.
const GROUPS: [u32; 3] = [libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_LINK];
/// The longest that [`RouteMtu::wait`] takes when nothing happens.
const PAUSE: Duration = Duration::from_millis(100);
/// A listing is followed by a rest this many times as long: the table may hold the whole Internet.
const REST: u32 = 20;

/// The watcher. It blocks, and keeps no routes.
pub struct RouteMtu {
    announcements: Socket,
    lowest: Option<u32>,
    /// Whether the route that had the lowest MTU may be gone.
    in_doubt: bool,
    rest_until: Instant,
}

impl RouteMtu {
    /// Subscribes, and reads the routes that there are.
    pub fn watch() -> io::Result<Self> {
        let announcements = Socket::routing()?.subscribe(&GROUPS)?;
        let lowest = lowest_listed()?;
        Ok(Self { announcements, lowest, in_doubt: false, rest_until: Instant::now() })
    }

    /// The MTU, if any route has one.
    pub fn lowest(&self) -> Option<u32> {
        self.lowest
    }

    /// Waits briefly for an announcement, and takes it into account.
    pub fn wait(&mut self) -> io::Result<()> {
        raw::wait([&self.announcements], PAUSE)?;
        let drained = self.announcements.drain(|kind, body| {
            self.in_doubt |= self.lowest.is_some();
            let added = Listed::parse(body).filter(|_| kind == libc::RTM_NEWROUTE);
            self.lowest = lower(self.lowest, added.and_then(Listed::unlocked_mtu));
        })?;
        self.in_doubt |= drained.has_lost;
        let began = Instant::now();
        if self.in_doubt && began >= self.rest_until {
            (self.lowest, self.in_doubt) = (lowest_listed()?, false);
            self.rest_until = Instant::now() + began.elapsed() * REST;
        }
        Ok(())
    }
}

fn lowest_listed() -> io::Result<Option<u32>> {
    let mut lowest = None;
    route_listing::list(libc::AF_INET, |route| lowest = lower(lowest, route.unlocked_mtu()))?;
    Ok(lowest)
}

fn lower(one: Option<u32>, other: Option<u32>) -> Option<u32> {
    one.into_iter().chain(other).min()
}
