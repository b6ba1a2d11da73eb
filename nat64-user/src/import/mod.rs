//! Reads the configurations of Jool and Tayga. `docs/migration.md` lists what becomes of each key.

mod draft;
mod jool;
mod json;
mod pool4;
mod siit;
mod tayga;
mod words;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::PathBuf;

use draft::Draft;
pub use draft::Note;
use serde::Serialize;

use crate::config::{self, Config, Error, Interface, Network6};

/// The translator that a file is for.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Origin {
    /// The JSON file of `jool file handle`, from Jool 3.5 on
    Jool,
    /// tayga.conf
    Tayga,
}

/// The interfaces, which neither kind of file names.
#[derive(Default)]
#[allow(missing_docs)]
pub struct Sides {
    pub inside: Vec<Interface>,
    pub outside: Vec<Interface>,
}

/// What else the user may ask for.
#[derive(Default)]
pub(crate) struct Options {
    /// The only networks to serve, if there are any.
    pub clients: Vec<Network6>,
    /// The file for the maps, if they are not to be in the configuration.
    pub map_file: Option<PathBuf>,
}

/// The JSON of `nat64 import`.
#[derive(Debug, Serialize)]
pub struct Import {
    /// A valid configuration file.
    pub config: String,
    /// Each setting that it lacks or changes.
    pub notes: BTreeSet<Note>,
}

/// The equivalent of the file that holds `text`.
pub fn import(origin: Origin, text: &str, sides: &Sides) -> Result<Import, Error> {
    import_with(origin, text, sides, Options::default()).map(|(import, _)| import)
}

/// The same with `options`, and with the text of their file of maps.
pub(crate) fn import_with(
    origin: Origin,
    text: &str,
    sides: &Sides,
    Options { clients, map_file }: Options,
) -> Result<(Import, String), Error> {
    let mut draft = Draft::default();
    match origin {
        Origin::Jool => jool::read(text, &mut draft, !clients.is_empty())?,
        Origin::Tayga => tayga::read(text, &mut draft)?,
    }
    if !clients.is_empty() {
        draft.clients = clients;
    }
    if map_file.is_some() && draft.map_file.is_some() {
        return Err(Error::new(
            "it has a `map-file` already; move its `map` lines there, and leave out --map-file",
        ));
    }
    if map_file.is_some() && draft.maps.is_empty() {
        return Err(Error::new("it has no maps; leave out --map-file"));
    }
    check(&mut draft, sides)?;
    let maps = map_file.map(|path| draft.move_maps_to(path)).unwrap_or_default();
    let config = draft.write(sides);
    if config.len() as u64 > config::MAX_MEBIBYTES << 20 {
        return Err(Error::new(
            "its equivalent is too large for one file; name another for the maps with --map-file",
        ));
    }
    Ok((Import { config, notes: draft.notes }, maps))
}

/// Fails unless the gateway would take the draft.
fn check(draft: &mut Draft, sides: &Sides) -> Result<(), Error> {
    if let Ok(Err(problem)) = toml::from_str(&draft.write(sides)).map(|it: Config| it.check()) {
        return Err(Error::new(format!(
            "its equivalent is not valid at `{}`: {problem}",
            problem.key
        )));
    }
    // A file of maps may be on another host.
    let map_file = draft.map_file.take();
    let parsed = Config::parse(&draft.write(sides));
    draft.map_file = map_file;
    parsed.map(drop).map_err(|error| {
        let error = error.to_string();
        let place = error.lines().next().unwrap_or_default();
        Error::new(format!("its equivalent is not valid, at {place}"))
    })
}
