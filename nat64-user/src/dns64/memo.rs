//! Hands XDP the answers that are asked for again and again.

use std::net::IpAddr;
use std::time::Duration;

use nat64_common::memo::{Answer, Memo, Question, Term};

use super::access::Origin;
use super::engine::{Engine, Hit};
use crate::state::Tables;

/// Offers the `response` that the cache has just given to `query`, over UDP on port 53.
pub fn offer(
    tables: &Tables,
    engine: &Engine,
    origin: Origin,
    [query, response]: [&[u8]; 2],
    hit: Hit,
    now: Duration,
) -> Option<()> {
    let IpAddr::V6(server) = origin.destination else { return None };
    // XDP tells queries apart by their interface, but not by their source.
    if hit.view.is_some_and(|view| !engine.settings.groups.all_have(view, origin.interface)) {
        return None;
    }
    let question = Question::new(query, server.into(), origin.interface)?;
    let hash = question.hash(&tables.header().secrets);
    let [first, second] = Memo::places(hash).map(|place| tables.memo(place));
    let memo =
        Memo::choose([first?, second?], (&question, hash), now.as_nanos() as u64, engine.number)?;
    let term = Term { until: hit.same_until.as_nanos() as u64, settings: engine.number.into() };
    memo.write(&question, Answer::new(response, hit.outcome as u8, term)?);
    Some(())
}
