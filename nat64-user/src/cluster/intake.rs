//! Checks a peer's rows, and puts them in the tables.

use std::time::Duration;

use nat64_common::reason::Reason;
use nat64_common::state::{self, Id, Life, Record, Session, Status};
use nat64_common::time::{Lifetime, Tick};
use nat64_common::tuple::Tuple;
use nat64_common::wire::Direction;

use super::ledger::{Lease, Ledger, Source};
use super::membership::{Membership, Owner, PeerId};
use super::merge::Timing;
use super::message::{Change, Item};
use super::outflow::can_move;
use super::status::Refusal;
use crate::state::{Entry, Tables, View};

/// Where rows come from.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub peer: PeerId,
    /// The number of its latest snapshot.
    pub round: u8,
    pub is_snapshot: bool,
    /// How long ago they were written.
    pub age: Duration,
}

impl Origin {
    fn source(&self) -> Source {
        Source::Peer(self.peer, self.round)
    }

    /// Whether the peer's word that something has ended is final, for what came from `source`.
    fn may_end(&self, source: Source) -> bool {
        source.is(self.peer) || source == Source::Unknown
    }
}

/// What writing to the tables needs.
pub struct Writer<'w> {
    pub view: &'w View<'w>,
    pub ledger: &'w mut Ledger,
    pub membership: &'w Membership,
    pub now: Tick,
}

impl Writer<'_> {
    /// Takes one row. After [`Refusal::Conflict`] it may be tried again.
    pub fn take(&mut self, item: &Item, origin: &Origin) -> Result<(), Refusal> {
        self.check(item, origin.peer)?;
        match &item.change {
            Change::SessionEnded(tuple) => self.end_session(tuple, origin),
            Change::LeaseEnded(tuple) => release(self.view, self.ledger, tuple),
            Change::Holds(entry) => return self.hold(entry, item.is_returned, origin),
        }
        Ok(())
    }

    /// A member may carry flows on any member's addresses, but call only its own so.
    fn check(&self, item: &Item, sender: PeerId) -> Result<(), Refusal> {
        let (policy, address) = (self.view.policy(), item.change.tuple().pool);
        let block = policy.pool.block(address).ok_or(Refusal::NoRight)?;
        let is_senders = || match self.membership.owner(address) {
            Some(owner) => owner == Owner::Peer(sender),
            None => block.is_peers(),
        };
        match item.is_own_pool && !is_senders() {
            true => Err(Refusal::NoRight),
            false => can_move(policy, &item.change).then_some(()).ok_or(Refusal::Unconfigured),
        }
    }

    fn hold(&mut self, entry: &Entry, is_returned: bool, origin: &Origin) -> Result<(), Refusal> {
        let Some(left) = entry.lifetime.checked_sub(origin.age) else { return Ok(()) };
        let deadline = self.now.after(Lifetime::new(left));
        let held = entry.status(self.view, deadline).and_then(|status| match status {
            Some(told) => self.hold_session(&entry.tuple, told, is_returned, origin),
            None => self.hold_lease(&entry.tuple, deadline, is_returned, origin),
        });
        held.map_err(|reason| match reason {
            Reason::Contention => Refusal::Conflict,
            Reason::TableFull | Reason::SubscriberLimit | Reason::Quota | Reason::InboundLimit => {
                Refusal::NoRoom
            }
            _ => Refusal::Unconfigured,
        })
    }

    fn hold_session(
        &mut self,
        tuple: &Tuple,
        told: Status,
        is_returned: bool,
        origin: &Origin,
    ) -> Result<(), Reason> {
        let (view, policy) = (self.view, self.view.policy());
        let timing = Timing(&policy.timeouts, tuple.protocol);
        let copy = timing.copy(told, self.now);
        let Some((id, session)) = find(view, tuple) else {
            if !is_returned {
                state::restore(view, policy, tuple, copy)?;
                let (id, _) = find(view, tuple).ok_or(Reason::Contention)?;
                let source = if told.is_copy() { Source::Unknown } else { origin.source() };
                self.ledger.note(view, id, tuple).set(copy, source);
            }
            return Ok(());
        };
        let note = self.ledger.note(view, id, tuple);
        let is_its = note.source.is(origin.peer);
        let is_over = |here: Status| here.deadline().has_passed(self.now);
        let merge = |here: Status| match (is_over(here), told.is_copy()) {
            (true, _) if !is_returned => timing.merge(here.with_copy(true), copy, true),
            // What is only passed on is no newer than what is here.
            (_, true) => here,
            (_, false) => timing.merge(here, copy, is_its),
        };
        session.status().update(merge).then_some(()).ok_or(Reason::Contention)?;
        let status = session.status().get();
        state::hold_binding(view, policy, id, tuple.protocol, status);
        if status.is_copy() && (is_its || !told.is_copy()) {
            note.set(status, origin.source());
        }
        Ok(())
    }

    fn hold_lease(
        &mut self,
        tuple: &Tuple,
        told: Tick,
        is_returned: bool,
        origin: &Origin,
    ) -> Result<(), Reason> {
        let here = self.ledger.leases.get(tuple).copied();
        let lease = match here {
            None if is_returned => return Ok(()),
            // A snapshot may be that of a member that has missed a renewal.
            Some(here) if origin.is_snapshot && !here.source.is(origin.peer) => {
                Lease { until: here.until.max(told), ..here }
            }
            _ => Lease { until: told, source: origin.source() },
        };
        state::pin(self.view, self.view.policy(), tuple, lease.until)?;
        self.ledger.leases.insert(*tuple, lease);
        Ok(())
    }

    fn end_session(&mut self, tuple: &Tuple, origin: &Origin) {
        if let Some((id, session)) = find(self.view, tuple)
            && origin.may_end(self.ledger.note(self.view, id, tuple).source)
        {
            end_copy(session);
        }
    }
}

/// Ends what came from a peer and was not in its snapshot, since the news of its end was lost.
pub fn purge(tables: &Tables, ledger: &mut Ledger, peer: PeerId, round: u8) {
    tables.scan(|view, id, session: &Session, status| {
        if status.life() == Life::Live
            && status.is_copy()
            && ledger.note(view, id, &session.tuple()).source.has_lapsed(peer, round)
        {
            end_copy(session);
        }
    });
    let lapsed = ledger.leases.iter().filter(|(_, lease)| lease.source.has_lapsed(peer, round));
    for tuple in Vec::from_iter(lapsed.map(|(&tuple, _)| tuple)) {
        release(&tables.view(), ledger, &tuple);
    }
}

/// The session with both sides of this tuple.
fn find<'v>(view: &'v View<'_>, tuple: &Tuple) -> Option<(Id, &'v Session)> {
    state::session(view, tuple, Direction::Inbound).filter(|(_, session)| session.tuple() == *tuple)
}

/// A packet that passes here first makes the session this member's, and saves it.
fn end_copy(session: &Session) {
    session.status().update(|it| if it.is_copy() { it.with_life(Life::Dead) } else { it });
}

fn release(view: &View<'_>, ledger: &mut Ledger, tuple: &Tuple) {
    ledger.leases.remove(tuple);
    let binding = state::binding_by_pool(view, tuple);
    let leased = binding.filter(|it| it.tuple() == *tuple && !it.is_pinned(Tick::NEVER));
    leased.into_iter().for_each(|binding| binding.pinned_until.set(0));
}
