//! The making of sessions and of the records that own them.
//!
//! Owners that end up without a session are swept, so a failure leaves nothing to undo.

use super::claim::{claim, link_both};
use super::index::{self, BindingByClient, BindingByPool, Conflict, Index, PermitByPool};
use super::index::{SessionByClient, SessionByPool, SubscriberByPrefix};
use super::{
    Binding, Features, Id, Memory, Record, Search, Session, Status, Subscriber, Table,
    log_creation, port, port_block_of, slab,
};
use crate::policy::{Policy, PrefixSlot};
use crate::reason::Reason;
use crate::time::Tick;
use crate::tuple::Tuple;
use crate::wire::Direction::{self, Inbound};

/// Makes a session and whichever of its owners are missing. An inbound `tuple` is whole, and so is
/// one without a `search`; any other gets its pool side. Gives `None` if another CPU is making the same session.
#[inline(always)]
pub(super) fn create(
    memory: &impl Memory,
    policy: &Policy,
    tuple: &mut Tuple,
    direction: Direction,
    status: Status,
    search: Option<Search>,
) -> Result<Option<Id>, Reason> {
    let inbound = direction == Inbound;
    let inbound_sessions = memory.header().inbound_sessions();
    if inbound && inbound_sessions.get() >= policy.max_inbound {
        return Err(Reason::InboundLimit);
    }
    if slab::is_full(memory, Table::Sessions) {
        return Err(Reason::TableFull);
    }
    index::prefetch::<BindingByClient>(memory, tuple);
    let (subscriber_id, subscriber) = subscriber(memory, policy, tuple)?;
    if subscriber.sessions(direction).get() >= policy.max_per_subscriber {
        return Err(if inbound { Reason::InboundLimit } else { Reason::Quota });
    }
    let lacks_address = port::lacks_address(policy, tuple);
    let search = search.filter(|_| !inbound);
    let (binding_id, binding) = match binding_for(memory, tuple, search.is_none(), status.prefix())?
    {
        Some((_, binding)) if lacks_address && !binding.is_pinned(Tick::NEVER) => {
            return Err(Reason::NoPool);
        }
        Some(found) => found,
        None => {
            let search = search.ok_or(Reason::Contention)?;
            port::choose(memory, policy, subscriber_id, tuple, search)?;
            bind(memory, policy, tuple, status.prefix())?
        }
    };
    let known = binding.tuple();
    // The client may have a newer binding than the one that an inbound packet was sent to.
    if search.is_none() && (known.pool != tuple.pool || known.pool_port != tuple.pool_port) {
        return Err(Reason::Contention);
    }
    (tuple.pool, tuple.pool_port) = (known.pool, known.pool_port);
    let block_id = hold(memory, policy, binding, tuple)?;
    let permit_id = match memory.has(Features::PERMITS) {
        true => find_or_make::<PermitByPool>(memory, tuple)?.0.get(),
        false => 0,
    };

    let (id, session) = slab::take::<Session>(memory, tuple).ok_or(Reason::TableFull)?;
    // A permit always needs its lease.
    let first = !memory.has(Features::PERMITS) && binding.first_session.replace(0, id.get());
    if let Some(owners) = memory.owners(id) {
        owners.binding.set(binding_id.get());
        owners.subscriber.set(subscriber_id.get());
        owners.permit.set(permit_id);
        owners.port_block.set(block_id);
    }
    subscriber.sessions(direction).add(1);
    if inbound {
        inbound_sessions.add(1);
    }
    session.status().replace(Status::FREE, status.with_inbound(inbound).with_first(first));
    match link_both::<SessionByPool, SessionByClient>(memory, id, session) {
        Ok(()) => Ok(Some(id)),
        Err(Conflict::Taken) => Ok(None),
        Err(Conflict::Raced) => Err(Reason::Contention),
    }
}

/// The binding that a tuple's client has for a new session, unless it needs one more.
///
/// In a cluster it may have one at each member. Another member's serves only for the prefix that it
/// was made under, which that member must have left to this one. Under any other prefix the replies
/// would go to that member, which knows nothing of the session yet.
#[inline(always)]
fn binding_for<'m, M: Memory>(
    memory: &'m M,
    tuple: &Tuple,
    is_whole: bool,
    prefix: PrefixSlot,
) -> Result<Option<(Id, &'m Binding)>, Reason> {
    let is_elsewhere = |binding: &Binding| {
        let status = binding.status().get();
        status.is_copy() && status.prefix() != prefix && binding.pinned_until.get() == 0
    };
    if M::KNOWS_PEERS {
        return Ok(index::find_where::<BindingByClient>(memory, tuple, |it| match is_whole {
            true => it.tuple().pool == tuple.pool,
            false => !(is_elsewhere(it) && memory.is_peers(it.tuple().pool)),
        }));
    }
    match index::find::<BindingByClient>(memory, tuple) {
        // A kernel program cannot afford a second search, and leaves it to the daemon.
        Some((_, binding)) if !is_whole && is_elsewhere(binding) => Err(Reason::Contention),
        found => Ok(found),
    }
}

/// Keeps a binding and its port block from being swept, and gives the block's place or 0.
///
/// A binding whose block has gone is not kept, for the block may be somebody else's by now.
#[inline(always)]
pub(super) fn hold(
    memory: &impl Memory,
    policy: &Policy,
    binding: &Binding,
    tuple: &Tuple,
) -> Result<u32, Reason> {
    let mut place = 0;
    if memory.has(Features::DYNAMIC_BLOCKS) && !binding.is_pinned(Tick::NEVER) {
        let block =
            port_block_of(memory, policy, tuple).filter(|(_, block)| block.status().touch());
        place = block.ok_or(Reason::Contention)?.0.get();
    }
    if binding.status().touch() { Ok(place) } else { Err(Reason::Contention) }
}

/// The subscriber of a tuple's client. A new one is paired with the tuple's pool address, if any.
#[inline(always)]
pub(super) fn subscriber<'m>(
    memory: &'m impl Memory,
    policy: &Policy,
    tuple: &Tuple,
) -> Result<(Id, &'m Subscriber), Reason> {
    let client = tuple.client.masked(&policy.subscriber_mask);
    let key = Tuple { client, pool: tuple.pool, ..Tuple::default() };
    find_or_make::<SubscriberByPrefix>(memory, &key).map_err(|reason| match reason {
        Reason::TableFull if memory.header().geometry.limits_subscribers() => {
            Reason::SubscriberLimit
        }
        reason => reason,
    })
}

#[inline(always)]
fn find_or_make<'m, I: Index>(
    memory: &'m impl Memory,
    tuple: &Tuple,
) -> Result<(Id, &'m I::Record), Reason> {
    if let Some((id, record)) = index::find::<I>(memory, tuple) {
        return if record.status().touch() { Ok((id, record)) } else { Err(Reason::Contention) };
    }
    let (id, record) = slab::take::<I::Record>(memory, tuple).ok_or(Reason::TableFull)?;
    record.status().replace(Status::FREE, Status::LIVE.with_touched(true));
    if index::link::<I>(memory, id, record).is_err() {
        record.status().end();
        return Err(Reason::Contention);
    }
    Ok((id, record))
}

/// Makes a binding. It admits nothing inbound until it has a lease, which it gets only after it
/// has won both sides.
#[inline(always)]
pub(super) fn bind<'m>(
    memory: &'m impl Memory,
    policy: &Policy,
    tuple: &Tuple,
    prefix: PrefixSlot,
) -> Result<(Id, &'m Binding), Reason> {
    let status = Status::LIVE.with_prefix(prefix).with_copy(memory.is_peers(tuple.pool));
    let (id, binding) = claim::<BindingByPool, BindingByClient>(memory, tuple, status)?;
    log_creation(memory, policy, binding, false);
    Ok((id, binding))
}

/// Tells a session's binding and permit how long the client still needs them.
#[inline(always)]
pub(super) fn renew_lease(memory: &impl Memory, session: Id, until: Tick) {
    let Some(owners) = memory.owners(session) else { return };
    if let Some(binding) = Id::new(owners.binding.get()).and_then(|id| memory.binding(id)) {
        binding.status().extend(until);
    }
    if let Some(permit) = Id::new(owners.permit.get()).and_then(|id| memory.permit(id)) {
        permit.status().extend(until);
    }
}
