//! What a check comes to. These types are the JSON of `nat64 doctor`.

use std::fmt::Display;

use serde::Serialize;

/// How bad a finding is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// Nothing is to be done.
    Ok,
    /// Some traffic is slower than it could be, or may fail.
    Warning,
    /// Traffic fails.
    Fault,
}

/// One thing that was found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[allow(missing_docs)]
pub struct Finding {
    /// The name of the check.
    pub check: &'static str,
    pub level: Level,
    pub message: String,
    /// The shell command that mends a warning or a fault.
    pub fix: Option<String>,
}

/// All findings so far.
#[derive(Default)]
pub struct Findings(Vec<Finding>);

impl Findings {
    /// Begins a check.
    pub fn on(&mut self, name: &'static str) -> Check<'_> {
        Check { name, first: self.0.len(), all: &mut self.0 }
    }
}

impl From<Findings> for Vec<Finding> {
    fn from(findings: Findings) -> Self {
        findings.0
    }
}

/// Takes the findings of one check, each once.
pub struct Check<'f> {
    name: &'static str,
    first: usize,
    all: &'f mut Vec<Finding>,
}

impl Check<'_> {
    pub fn ok(&mut self, message: impl Display) {
        self.push(Level::Ok, message, None);
    }

    /// [`Self::ok`], if the check has found nothing else.
    pub fn otherwise(&mut self, message: impl Display) {
        if self.all.len() == self.first {
            self.ok(message);
        }
    }

    pub fn warning(&mut self, message: impl Display, fix: impl Display) {
        self.trouble(false, message, fix);
    }

    pub fn fault(&mut self, message: impl Display, fix: impl Display) {
        self.trouble(true, message, fix);
    }

    /// A fault, or else a warning.
    pub fn trouble(&mut self, is_fault: bool, message: impl Display, fix: impl Display) {
        let level = if is_fault { Level::Fault } else { Level::Warning };
        self.push(level, message, Some(fix.to_string()));
    }

    fn push(&mut self, level: Level, message: impl Display, fix: Option<String>) {
        let finding = Finding { check: self.name, level, message: message.to_string(), fix };
        if !self.all.contains(&finding) {
            self.all.push(finding);
        }
    }
}
