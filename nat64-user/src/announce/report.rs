//! What the advertiser and the PCP server tell about themselves.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, MutexGuard};

use serde::{Deserialize, Serialize};

use crate::sync::lock;

/// The report, between those who write it and those who read it.
#[derive(Default)]
pub struct Shared(Mutex<Report>);

impl Shared {
    /// The report, to read or to change.
    pub fn get(&self) -> MutexGuard<'_, Report> {
        lock(&self.0)
    }
}

/// Of what is turned on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Report {
    /// By interface.
    pub ra: BTreeMap<String, RaReport>,
    pub pcp: Option<PcpReport>,
}

/// One interface's advertiser.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct RaReport {
    pub state: RaState,
    pub advertisements: u64,
    pub solicitations: u64,
    /// Other routers' advertisements that disagree with ours, by what they disagree on.
    pub inconsistencies: Counts,
    /// Messages, by reason.
    pub drops: Counts,
}

/// Whether an interface is advertised on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RaState {
    /// It is.
    Advertising,
    /// The interface is missing or down, or has no link-local address.
    #[default]
    Waiting,
    /// Another program on this host advertises there.
    Yielding,
}

impl fmt::Display for RaState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Advertising => "advertising",
            Self::Waiting => "waiting for the link and its link-local address",
            Self::Yielding => "silent, since another program advertises there; see `nat64 lines`",
        })
    }
}

/// The PCP server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct PcpReport {
    pub mappings: usize,
    /// By result.
    pub responses: Counts,
    /// Messages, by reason.
    pub drops: Counts,
}

/// Counters by name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counts(pub BTreeMap<String, u64>);

impl Counts {
    /// Counters at zero, so that the first event shows as a rise.
    pub(super) fn of(names: impl IntoIterator<Item = &'static str>) -> Self {
        Self(names.into_iter().map(|name| (name.into(), 0)).collect())
    }

    pub(super) fn add(&mut self, name: &'static str) {
        *self.0.entry(name.into()).or_default() += 1;
    }
}
