//! A limit that no one client can exhaust.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use crate::sync::lock;

/// Places, of which a client gets another only while it holds fewer than are free. So one client
/// takes at most half, and the next at most half of the rest.
#[derive(Default)]
pub struct Quota(Arc<Mutex<Held>>);

#[derive(Default)]
struct Held {
    total: usize,
    by_client: HashMap<IpAddr, usize>,
}

/// A place, given back when this is dropped.
pub struct Place {
    held: Arc<Mutex<Held>>,
    client: IpAddr,
}

impl Quota {
    /// A place for `client`, out of `limit`.
    pub fn take(&self, client: IpAddr, limit: u16) -> Option<Place> {
        let mut held = lock(&self.0);
        let free = usize::from(limit).saturating_sub(held.total);
        if held.by_client.get(&client).copied().unwrap_or(0) >= free {
            return None;
        }
        *held.by_client.entry(client).or_default() += 1;
        held.total += 1;
        Some(Place { held: self.0.clone(), client })
    }

    pub fn taken(&self) -> usize {
        lock(&self.0).total
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut held = lock(&self.held);
        held.total -= 1;
        if let Entry::Occupied(mut count) = held.by_client.entry(self.client) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
