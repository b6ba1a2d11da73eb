//! Running `nat64 doctor`, and reading what it finds.

use nat64_lab::*;
use serde_json::Value;

use crate::support::succeeds;

/// A finding's level, its check, and a phrase of its message.
pub type Expected<'e> = (&'e str, &'e str, &'e str);

/// The findings other than "ok". The exit status must agree with them.
#[track_caller]
pub fn troubles(gateway: &Gateway, flags: &str) -> Vec<Value> {
    let output = gateway.command(&format!("doctor --json {flags}")).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    let troubles: Vec<Value> = findings.filter(|it| it["level"] != "ok").cloned().collect();
    assert_eq!(output.status.success(), troubles.iter().all(|it| it["level"] != "fault"));
    assert!(troubles.iter().all(|it| it["fix"].is_string()), "{report:#}");
    troubles
}

/// Waits for the finding, and returns its command.
#[track_caller]
pub fn finds(gateway: &Gateway, (level, check, phrase): Expected) -> String {
    let (mut all, mut found) = (Vec::new(), None);
    let fits = |it: &&Value| {
        it["level"] == level
            && it["check"] == check
            && it["message"].as_str().unwrap().contains(phrase)
    };
    time::holds_within(time::patience(), || {
        all = troubles(gateway, "");
        found = all.iter().find(fits).map(|it| it["fix"].as_str().unwrap().to_owned());
        found.is_some()
    });
    found.unwrap_or_else(|| panic!("no {level} of {check} says `{phrase}`: {all:#?}"))
}

#[track_caller]
pub fn shell(lab: &Lab, script: &str) {
    succeeds(lab.gateway.command("sh").args(["-ec", script]));
}

#[track_caller]
pub fn finds_nothing(gateway: &Gateway) {
    let mut all = Vec::new();
    let is_clean = time::holds_within(time::patience(), || {
        all = troubles(gateway, "");
        all.is_empty()
    });
    assert!(is_clean, "{all:#?}");
}
