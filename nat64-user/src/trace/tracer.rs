//! The daemon's side of a trace: it gives the order, and gathers the records of all tiers.

use std::collections::HashMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use nat64_common::counters::Tier;
use nat64_common::policy::Policy;
use nat64_common::time::Lifetime;
use nat64_common::trace::{Filter, Order, Record, Snapshot, Verdict};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Event, Traced};
use crate::kernel::{TraceMaps, clock, interface_name};
use crate::state::Tables;
use crate::sync::lock;

/// How many records wait from the daemon's tier, and the most that one round takes of the kernel's.
const QUEUE: usize = 2048;
/// The longest pause between rounds.
const ROUND: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };
const PULSE: Duration = Duration::from_secs(1);
/// For how long the kernel traces without hearing from the daemon.
const LEASE: Duration = Duration::from_secs(10);

/// Runs one trace at a time.
pub struct Tracer {
    tables: Arc<Tables>,
    kernel: Mutex<TraceMaps>,
    /// Where the daemon's tier reports while a trace runs.
    tap: Mutex<Option<(Filter, SyncSender<Record>)>>,
}

impl Tracer {
    /// Ends any trace that an earlier daemon has left on.
    pub fn new(tables: Arc<Tables>, kernel: TraceMaps) -> Self {
        tables.header().trace.set(0);
        Self { tables, kernel: Mutex::new(kernel), tap: Mutex::default() }
    }

    /// Notes what the daemon's tier has made of a packet, if that is wanted.
    pub fn note(&self, policy: &Policy, before: &[u8], verdict: Verdict, after: &[u8]) {
        let header = self.tables.header();
        let number = header.trace.get();
        let tap = (number != 0).then(|| lock(&self.tap));
        let Some((filter, queue)) = tap.as_deref().and_then(Option::as_ref) else { return };
        let (snapshots, verdict) = ([before, after].map(Snapshot::of), verdict.code());
        let [met, met_after] =
            snapshots.each_ref().map(|side| filter.met_by(side, &policy.prefixes));
        let nanoseconds = clock::precise_uptime().as_nanos() as u64;
        let tier = Tier::Daemon as u32;
        let record = Record { nanoseconds, number, ifindex: 0, tier, verdict, snapshots };
        if filter.accepts(met | met_after, verdict) && queue.try_send(record).is_err() {
            header.lost_traces.add(1);
        }
    }

    /// Gives `emit` the events a few at a time, until it fails or `reader` hangs up.
    pub fn run(
        &self,
        filter: Filter,
        reader: BorrowedFd<'_>,
        emit: impl FnMut(Vec<Event>) -> io::Result<()>,
    ) -> io::Result<()> {
        // The last reader may have hung up just now.
        let turn = |_| self.kernel.try_lock().inspect_err(|_| thread::sleep(PULSE / 50)).ok();
        let Some(mut kernel) = (0..50).find_map(turn) else {
            return Err(io::Error::other("another `nat64 trace` is running; end it first"));
        };
        let outcome = self.follow(&mut kernel, filter, reader, emit);
        self.tables.header().trace.set(0);
        *lock(&self.tap) = None;
        outcome
    }

    fn follow(
        &self,
        kernel: &mut TraceMaps,
        filter: Filter,
        reader: BorrowedFd<'_>,
        mut emit: impl FnMut(Vec<Event>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (header, number) = (self.tables.header(), rand::random_range(1..=u32::MAX));
        let (tap, queue) = mpsc::sync_channel(QUEUE);
        *lock(&self.tap) = Some((filter, tap));
        // What the last trace has left would take room.
        std::iter::from_fn(|| kernel.next_record()).take(QUEUE).for_each(drop);
        let (mut lost, mut pulse_due) = (header.lost_traces.get(), Instant::now());
        let mut names: HashMap<u32, Option<String>> = HashMap::new();
        loop {
            if Instant::now() >= pulse_due {
                let until = clock::now().after(Lifetime::new(LEASE)).0;
                kernel.order(Order { number, until, filter }).map_err(io::Error::other)?;
                header.trace.set(number);
                let before = std::mem::replace(&mut lost, header.lost_traces.get());
                emit(vec![Event::Pulse { lost: lost.wrapping_sub(before) }])?;
                pulse_due = Instant::now() + PULSE;
                names.clear();
            }
            // The daemon's first, so that the kernel's records of the same packets are there too.
            let mut records: Vec<Record> = queue.try_iter().take(QUEUE).collect();
            records.extend(std::iter::from_fn(|| kernel.next_record()).take(QUEUE));
            records.retain(|record| record.number == number);
            records.sort_by_key(|record| record.nanoseconds);
            let boot = SystemTime::now() - clock::precise_uptime();
            let event = |record: &Record| {
                let name = names.entry(record.ifindex).or_insert_with_key(|&at| interface_name(at));
                Some(Event::Packet(Box::new(Traced::new(record, boot, name.clone())?)))
            };
            emit(records.iter().filter_map(event).collect())?;
            // A hang-up is reported without being asked for.
            let mut watched =
                [PollFd::new(&reader, PollFlags::empty()), PollFd::new(kernel, PollFlags::IN)];
            if poll(&mut watched, Some(&ROUND)).is_ok() && !watched[0].revents().is_empty() {
                return Ok(());
            }
        }
    }
}
