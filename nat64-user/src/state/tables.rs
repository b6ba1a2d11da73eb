//! Safe access to the shared arrays.

use std::io;
use std::ops::ControlFlow;
use std::sync::{Mutex, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use nat64_common::memo::Memo;
use nat64_common::policy::Policy;
use nat64_common::shortcut::PathSlot;
use nat64_common::state::{
    Binding, Event, Header, Id, Life, Memory, Owners, Permit, PortBlock, Record, Session, Status,
    Subscriber, Table, slab,
};
use nat64_common::stateless::{self, CachedFlow, Eam, Index};
use nat64_common::tuple::Tuple;
use nat64_common::wire::Addr4;
use nat64_common::word::{Word32, Word64};

use crate::config::Config;
use crate::kernel::{Arrays, Grace, clock};

/// How many records a scan reads before it lets a grace period end.
const CHUNK: u32 = 8192;

/// The tables and the policy.
pub struct Tables {
    arrays: Arrays,
    /// `None` if no kernel program shares the arrays.
    kernel: Option<Grace>,
    /// Held for reading by each [`View`], as the kernel holds RCU's lock around a program.
    views: RwLock<()>,
    publishing: Mutex<()>,
    log: OnceLock<Log>,
}

type Log = Box<dyn Fn(Event) + Send + Sync>;

impl Tables {
    /// Tables in `arrays`, shared with the kernel programs if there is a way to wait for those.
    pub fn new(arrays: Arrays, kernel: Option<Grace>) -> Self {
        Self {
            arrays,
            kernel,
            views: RwLock::new(()),
            publishing: Mutex::new(()),
            log: OnceLock::new(),
        }
    }

    /// Sets, once, where the events go that the daemon itself causes. `log` must not block.
    pub fn log_to(&self, log: impl Fn(Event) + Send + Sync + 'static) {
        self.log.get_or_init(|| Box::new(log));
    }

    /// A look at the tables. Keep it briefly, and only one at a time: the sweeper waits for it.
    pub fn view(&self) -> View<'_> {
        View {
            _guard: self.views.read().unwrap_or_else(PoisonError::into_inner),
            arrays: &self.arrays,
            log: &self.log,
        }
    }

    /// The part that needs no view.
    pub fn header(&self) -> &Header {
        self.arrays.header.first()
    }

    /// The place for the DNS question with this hash.
    pub fn memo(&self, hash: u32) -> Option<&Memo> {
        self.arrays.memos.get(hash % Memo::COUNT)
    }

    /// The place of the path with this number.
    pub(crate) fn path(&self, number: u32) -> Option<&PathSlot> {
        self.arrays.paths.get(number)
    }

    /// The kernel memory that the tables take.
    pub fn bytes(&self) -> usize {
        self.arrays.bytes()
    }

    /// Returns once every view and every run of a kernel program that had begun is over.
    pub fn wait_for_readers(&self) -> io::Result<()> {
        drop(self.views.write());
        self.kernel.as_ref().map_or(Ok(()), Grace::wait)
    }

    /// Puts `policy` in force. Once this returns, no packet is under the old one.
    pub fn publish(&self, policy: &Policy) -> io::Result<()> {
        let _alone = self.publishing.lock();
        self.switch_to(policy)
    }

    /// The same, and the maps of `config` with it.
    pub fn publish_with_maps(&self, policy: &mut Policy, config: &Config) -> io::Result<()> {
        let _alone = self.publishing.lock();
        policy.stateless.table = self.view().policy().stateless.table ^ 1;
        // SAFETY: the last switch waited for everyone who read this table.
        unsafe { self.arrays.maps.fill(policy.stateless.table, &config.maps) }?;
        self.switch_to(policy)
    }

    /// Gives tables whose programs are not attached yet the maps of `config`, whichever policy is in force.
    pub(crate) fn preload_maps(&mut self, config: &Config) -> io::Result<()> {
        let table = self.view().policy().stateless.table;
        // SAFETY: there is no view, and only the programs that were loaded with these arrays have them.
        unsafe { self.arrays.maps.fill(table, &config.maps) }
    }

    /// How many maps there is room for.
    pub(crate) fn room_for_maps(&self) -> usize {
        self.arrays.maps.room.0 as usize
    }

    /// The cache of stateless flows.
    pub(crate) fn cached_flows(&self) -> impl Iterator<Item = &CachedFlow> {
        self.arrays.maps.flows.iter()
    }

    fn switch_to(&self, policy: &Policy) -> io::Result<()> {
        // While the mode changes, the programs ask the maps and then the policy.
        let mode = &self.header().stateless;
        mode.set(mode.get().max(policy.stateless.mode.0));
        let active = &self.header().active_policy;
        let idle = active.get() ^ 1;
        let place = self.arrays.policies.pointer(idle).ok_or(io::ErrorKind::InvalidData)?;
        // SAFETY: the last switch waited for everyone who read this copy.
        unsafe { place.write(policy.clone()) };
        active.set(idle);
        mode.set(policy.stateless.mode.0);
        self.header().gate.revisions.add(1);
        let waited = self.wait_for_readers();
        // Again, since an arm64 CPU may have made a template of the new revision and the old policy.
        self.header().gate.revisions.add(1);
        waited
    }

    /// Visits each record of a table that is not free, with its status.
    #[inline]
    pub fn scan<R: Record>(&self, mut visit: impl FnMut(&View<'_>, Id, &R, Status)) {
        let _ = self.scan_in_chunks(
            &mut (),
            |(), view, id, record, status| visit(view, id, record, status),
            |()| ControlFlow::<()>::Continue(()),
        );
    }

    /// Like [`Self::scan`], but calls `pause` between chunks, when it holds no view and may block.
    #[inline]
    pub fn scan_in_chunks<R: Record, C, B>(
        &self,
        context: &mut C,
        mut visit: impl FnMut(&mut C, &View<'_>, Id, &R, Status),
        mut pause: impl FnMut(&mut C) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let last = slab::high_water(&self.view(), R::TABLE);
        for first in (1..=last).step_by(CHUNK as usize) {
            let view = self.view();
            for id in (first..(first + CHUNK).min(last + 1)).filter_map(Id::new) {
                let Some(record) = R::at(&view, id) else { break };
                let status = record.status().get();
                if status.life() != Life::Free {
                    visit(context, &view, id, record, status);
                }
            }
            drop(view);
            pause(context)?;
        }
        ControlFlow::Continue(())
    }
}

/// The tables, for as long as no record that can be found in them is reused.
pub struct View<'t> {
    arrays: &'t Arrays,
    log: &'t OnceLock<Log>,
    _guard: RwLockReadGuard<'t, ()>,
}

impl View<'_> {
    /// Ends an owner whose status is still `status`, logs that if its making was logged, and tells
    /// whether it did.
    pub(super) fn end<R: Record>(&self, record: &R, status: Status) -> bool {
        // The time from before the port is free, so that its next owner comes later in the log.
        let time = status.is_logged().then(clock::precise_uptime);
        let ended = record.status().replace(status, status.with_life(Life::Dead));
        if let (true, Some(time), Some(log)) = (ended, time, self.log.get()) {
            let size =
                if R::TABLE == Table::PortBlocks { self.policy().assignment.block } else { 0 };
            log(Event::new(&record.tuple(), size, true, time.as_nanos() as u64));
        }
        ended
    }

    /// The policy in force.
    #[inline]
    pub fn policy(&self) -> &Policy {
        let policies = &self.arrays.policies;
        policies.get(self.header().active_policy.get()).unwrap_or_else(|| policies.first())
    }
}

impl stateless::Table for View<'_> {
    fn index(&self, table: u32) -> Option<&Index> {
        self.arrays.maps.indexes.get(table)
    }

    fn slot(&self, number: u32) -> Option<&Eam> {
        self.arrays.maps.slots.get(number)
    }
}

impl Memory for View<'_> {
    #[inline]
    fn header(&self) -> &Header {
        self.arrays.header.first()
    }

    #[inline]
    fn word(&self, number: u32) -> Option<&Word32> {
        self.arrays.words.get(number / 2).map(|pair| &pair[number as usize % 2])
    }

    #[inline]
    fn session(&self, id: Id) -> Option<&Session> {
        self.arrays.sessions.get(id.get())
    }

    #[inline]
    fn owners(&self, session: Id) -> Option<&Owners> {
        self.arrays.owners.get(session.get())
    }

    #[inline]
    fn binding(&self, id: Id) -> Option<&Binding> {
        self.arrays.bindings.get(id.get())
    }

    #[inline]
    fn subscriber(&self, id: Id) -> Option<&Subscriber> {
        self.arrays.subscribers.get(id.get())
    }

    #[inline]
    fn permit(&self, id: Id) -> Option<&Permit> {
        self.arrays.permits.get(id.get())
    }

    #[inline]
    fn port_block(&self, id: Id) -> Option<&PortBlock> {
        self.arrays.port_blocks.get(id.get())
    }

    #[inline]
    fn taken(&self, number: u32) -> Option<&Word64> {
        self.arrays.taken.get(number)
    }

    fn on_same_uplink(&self, one: Addr4, other: Addr4) -> bool {
        self.policy().pool.on_same_uplink(one, other)
    }

    const KNOWS_PEERS: bool = true;

    fn is_peers(&self, address: Addr4) -> bool {
        self.policy().pool.block(address).is_some_and(|block| block.is_peers())
    }

    fn log(&self, tuple: &mut Tuple, block_size: u16) {
        if let Some(log) = self.log.get() {
            log(Event::new(tuple, block_size, false, clock::precise_uptime().as_nanos() as u64));
        }
    }

    fn random(&self) -> u32 {
        rand::random()
    }
}
