//! A bounded queue of events, whose writer never waits for its reader.

use std::mem;
use std::sync::Mutex;
use std::time::Duration;

use nat64_common::state::Event;

use crate::sync::lock;

/// What has gathered in a queue.
#[derive(Debug, Default)]
pub struct Batch {
    pub events: Vec<Event>,
    /// How many more there should have been.
    pub lost: u64,
    /// Every event up to this uptime is here, in an earlier batch, or counted as lost.
    pub until: Duration,
    /// Set in the last batch.
    pub ending: Option<Ending>,
}

/// Why a sink gets no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// A reload has removed or replaced it.
    Reloaded,
    /// The daemon stops, and the kernel goes on translating.
    Kept,
    /// The daemon stops, and with it every binding.
    Removed,
}

pub struct Queue {
    capacity: usize,
    batch: Mutex<Batch>,
}

impl Queue {
    pub fn new(capacity: usize, until: Duration) -> Self {
        Self { capacity, batch: Mutex::new(Batch { until, ..Batch::default() }) }
    }

    /// Adds what fits of `more`, and tells how many events did not.
    pub fn add(&self, more: &Batch) -> u64 {
        let mut batch = lock(&self.batch);
        let fitting = more.events.len().min(self.capacity - batch.events.len());
        let overflow = (more.events.len() - fitting) as u64;
        batch.events.extend(&more.events[..fitting]);
        batch.lost += more.lost + overflow;
        batch.until = more.until;
        overflow
    }

    pub fn push(&self, event: Event) {
        let mut batch = lock(&self.batch);
        if batch.events.len() < self.capacity {
            batch.events.push(event);
        } else {
            batch.lost += 1;
        }
    }

    pub fn close(&self, ending: Ending) {
        lock(&self.batch).ending = Some(ending);
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.batch).ending.is_some()
    }

    pub fn waiting(&self) -> usize {
        lock(&self.batch).events.len()
    }

    pub fn take(&self) -> Batch {
        let mut batch = lock(&self.batch);
        let empty = Batch { until: batch.until, ending: batch.ending, ..Batch::default() };
        mem::replace(&mut batch, empty)
    }
}
