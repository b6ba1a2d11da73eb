//! The state as entries that mean the same in any tables, on any gateway, at any time.

use std::fmt;
use std::time::Duration;

use nat64_common::pref64::Pref64;
use nat64_common::reason::Reason;
use nat64_common::state::{self, Binding, Life, Record, Session, Status};
use nat64_common::tcp;
use nat64_common::time::{Lifetime, Tick};
use nat64_common::tuple::Tuple;
use nat64_common::wire::Direction;

use super::listing::running;
use super::{Tables, View};

/// How often an entry is tried again when a packet's flow gets in its way.
const ATTEMPTS: usize = 4;

/// A session with its binding, or a leased binding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Entry {
    pub tuple: Tuple,
    /// The time that it has left.
    pub lifetime: Duration,
    pub kind: Kind,
}

/// What an [`Entry`] is. Static bindings are none: they come from the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    /// It is a `copy` if another member of the cluster has carried its last packet.
    Session {
        prefix: Pref64,
        tcp: tcp::State,
        answered: bool,
        inbound: bool,
        on_static: bool,
        copy: bool,
    },
    Lease,
}

/// What became of the entries that were put into tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    /// They are in the tables.
    pub kept: u64,
    /// Their time had run out.
    pub expired: u64,
    /// Their address, port or prefix is no longer theirs to use.
    pub unconfigured: u64,
    /// A table or a quota was full.
    pub no_room: u64,
}

impl fmt::Display for Restored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sessions and leases", self.kept)?;
        let losses = [
            (self.expired, "had expired"),
            (
                self.unconfigured,
                "no longer fit the pool, the prefixes, the port blocks or the static bindings",
            ),
            (self.no_room, "found no room under sessions.max or a quota"),
        ];
        losses
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, why)| write!(f, "; {count} {why}"))
    }
}

impl Entry {
    /// That of a binding, if it is leased.
    pub(crate) fn of_lease(binding: &Binding, status: Status, now: Tick) -> Option<Self> {
        let leased = status.life() == Life::Live
            && binding.is_pinned(now)
            && !binding.is_pinned(Tick::NEVER);
        let lifetime = Tick(binding.pinned_until.get()).remaining(now) + Tick::LENGTH;
        leased.then(|| Self { tuple: binding.tuple(), lifetime, kind: Kind::Lease })
    }

    /// That of a session, unless it is over.
    pub(crate) fn of_session(
        view: &View<'_>,
        session: &Session,
        status: Status,
        now: Tick,
    ) -> Option<Self> {
        let status = running(view, status, now)?;
        let kind = Kind::Session {
            prefix: view.policy().prefixes.get(status.prefix()).pref64,
            tcp: status.tcp(),
            answered: status.is_answered(),
            inbound: status.is_inbound(),
            on_static: is_static(view, &session.tuple()),
            copy: status.is_copy(),
        };
        let lifetime = status.deadline().remaining(now) + Tick::LENGTH;
        Some(Self { tuple: session.tuple(), lifetime, kind })
    }

    /// The status that it has in these tables if it is a session, or why it has no place there.
    pub(crate) fn status(&self, view: &View<'_>, deadline: Tick) -> Result<Option<Status>, Reason> {
        let policy = view.policy();
        policy.pool.block(self.tuple.pool).ok_or(Reason::NotForUs)?;
        match self.kind {
            // It would put an end to a binding that has none.
            Kind::Lease if is_static(view, &self.tuple) => Err(Reason::NotForUs),
            Kind::Lease => Ok(None),
            // It would keep a port open to strangers that the operator has closed.
            Kind::Session { on_static: true, .. } if !is_static(view, &self.tuple) => {
                Err(Reason::NotForUs)
            }
            Kind::Session { prefix, tcp, answered, inbound, copy, .. } => {
                let slot = policy.prefixes.slot_of(prefix).ok_or(Reason::NotForUs)?;
                let status = Status::LIVE.with_prefix(slot).with_deadline(deadline).with_tcp(tcp);
                Ok(Some(status.with_answered(answered).with_inbound(inbound).with_copy(copy)))
            }
        }
    }
}

impl Tables {
    /// Gives `emit` each entry, until it fails. It may block.
    pub fn export<E>(
        &self,
        now: Tick,
        mut emit: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        self.list(|_, binding, status| Entry::of_lease(binding, status, now), &mut emit)?;
        self.list(|view, session, status| Entry::of_session(view, session, status, now), emit)
    }

    /// Puts in an entry that is `age` old, unless it is there, and counts the outcome.
    pub fn import(&self, entry: &Entry, age: Duration, now: Tick, restored: &mut Restored) {
        let Some(lifetime) = entry.lifetime.checked_sub(age).filter(|left| !left.is_zero()) else {
            restored.expired += 1;
            return;
        };
        let attempt = || put(&self.view(), entry, now.after(Lifetime::new(lifetime)));
        let settled = std::iter::repeat_with(attempt)
            .take(ATTEMPTS)
            .find(|outcome| *outcome != Err(Reason::Contention));
        *match settled {
            Some(Ok(())) => &mut restored.kept,
            Some(Err(
                Reason::TableFull | Reason::SubscriberLimit | Reason::Quota | Reason::InboundLimit,
            )) => &mut restored.no_room,
            Some(Err(_)) | None => &mut restored.unconfigured,
        } += 1;
    }
}

fn put(view: &View<'_>, entry: &Entry, deadline: Tick) -> Result<(), Reason> {
    let Some(status) = entry.status(view, deadline)? else {
        return state::pin(view, view.policy(), &entry.tuple, deadline);
    };
    state::restore(view, view.policy(), &entry.tuple, status)?;
    if let Some((_, session)) = state::session(view, &entry.tuple, Direction::Inbound) {
        session.status().update(|known| catch_up(known, status));
    }
    Ok(())
}

/// The status of a session that was copied before, and has since had packets in the other tables.
/// A connection whose handshake ended there would otherwise stay half open here, and expire.
fn catch_up(known: Status, other: Status) -> Status {
    let opening = matches!(known.tcp(), tcp::State::V4Init | tcp::State::V6Init);
    if !opening && known.tcp() != other.tcp() {
        return known;
    }
    known
        .with_tcp(other.tcp())
        .with_deadline(known.deadline().max(other.deadline()))
        .with_answered(known.is_answered() || other.is_answered())
}

fn is_static(view: &View<'_>, tuple: &Tuple) -> bool {
    state::binding_by_pool(view, tuple).is_some_and(|binding| binding.is_pinned(Tick::NEVER))
}
