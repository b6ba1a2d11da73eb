//! The commands and files with which an operator migrates, watches and diagnoses.

mod broken;
mod doctor;
mod findings;
mod import;
mod manual;
mod monitoring;
#[allow(dead_code)]
#[path = "../e2e/support.rs"]
mod support;
mod terminal;
mod top;
mod trace;

use std::path::{Path, PathBuf};

/// A file of the repository.
fn file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
