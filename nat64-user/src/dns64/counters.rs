//! What the server counts and reports.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use crate::dns::UpstreamStats;

/// The DNS64 part of `nat64 status`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Status {
    pub listen: Vec<SocketAddr>,
    pub upstream: Vec<String>,
    /// Whether it validates.
    pub dnssec: bool,
    /// What hinders validation: an upstream, or the clock.
    #[serde(default)]
    pub problems: Vec<String>,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let listen: Vec<_> = self.listen.iter().map(ToString::to_string).collect();
        let upstream =
            if self.upstream.is_empty() { "nobody".into() } else { self.upstream.join(", ") };
        let dnssec = if self.dnssec { "with" } else { "without" };
        write!(f, "on {}, asking {upstream}, {dnssec} DNSSEC validation", listen.join(", "))
    }
}

/// The DNS64 part of `nat64 stats`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Stats {
    /// Queries answered, by outcome.
    pub queries: BTreeMap<String, u64>,
    /// Messages and connections dropped, by reason.
    pub drops: BTreeMap<String, u64>,
    /// Lookups in the cache, by result.
    pub lookups: BTreeMap<String, u64>,
    /// Those of the hits that XDP has answered.
    #[serde(default)]
    pub xdp_answers: u64,
    pub cache_entries: usize,
    pub cache_bytes: usize,
    pub cache_evictions: u64,
    /// Answers that were asked for again with no client waiting.
    #[serde(default)]
    pub prefetches: u64,
    /// Upstream answers that lost AAAA records to `exclude` or `ignore_aaaa`.
    #[serde(default)]
    pub exclusions: u64,
    pub in_flight: usize,
    pub connections: usize,
    pub upstreams: Vec<UpstreamStats>,
}

/// Declares things that are counted, and the counters for them.
macro_rules! counted {
    ($(#[$doc:meta])* $type:ident in $counts:ident { $($variant:ident $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type { $($variant),* }

        #[derive(Default)]
        pub struct $counts([AtomicU64; [$($name),*].len()]);

        impl $counts {
            pub fn count(&self, what: $type) {
                self.0[what as usize].fetch_add(1, Ordering::Relaxed);
            }

            /// The daemon's counts, each with what has been counted `in_xdp`.
            pub fn by_name(&self, in_xdp: impl Fn($type) -> u64) -> BTreeMap<String, u64> {
                let count = |what| self.0[what as usize].load(Ordering::Relaxed) + in_xdp(what);
                [$(($name.into(), count($type::$variant))),*].into()
            }
        }
    };
}

counted! {
    /// How a query was answered.
    Outcome in Outcomes {
        Synthesized "synthesized",
        Forwarded "forwarded",
        NoData "nodata",
        NxDomain "nxdomain",
        Local "local",
        Bogus "bogus",
        Failed "failed",
        Refused "refused",
        Malformed "malformed",
        Unsupported "unsupported",
    }
}

counted! {
    /// Why a message or a connection got no answer.
    Dropped in Drops {
        NotAQuery "not_a_query",
        NotAClient "not_a_client",
        TooManyQueries "too_many_queries",
        TooManyConnections "too_many_connections",
        SendFailed "send_failed",
    }
}

counted! {
    /// What a lookup in the cache came to.
    Lookup in Lookups {
        Hit "hit",
        Miss "miss",
        Merged "merged",
    }
}

/// All counters. They outlast a change of the settings.
#[derive(Default)]
pub struct Counters {
    pub outcomes: Outcomes,
    pub drops: Drops,
    pub lookups: Lookups,
    pub evictions: AtomicU64,
    pub prefetches: AtomicU64,
    pub exclusions: AtomicU64,
}
