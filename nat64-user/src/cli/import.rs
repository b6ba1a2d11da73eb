//! `nat64 import`

use std::fs::File;
use std::io::Write;
use std::path::{self, PathBuf};

use anyhow::{Context as _, Result};

use super::output::{Output, complain};
use super::{Context, value};
use crate::config::{Interface, Network6, read_up_to};
use crate::import::{Options, Origin, Sides, import_with};
use crate::text::printable;

/// Room for a million maps in Jool's JSON.
const MAX_MEBIBYTES: u64 = 128;

#[derive(clap::Args)]
pub struct Arguments {
    /// The translator that the file is for
    origin: Origin,
    /// Its configuration file
    file: PathBuf,
    /// An interface where IPv6 clients arrive [default: lan0]
    #[arg(long, value_name = "IF", value_parser = value::<Interface>)]
    inside: Vec<Interface>,
    /// The interface of an IPv4 uplink [default: wan0]
    #[arg(long, value_name = "IF", value_parser = value::<Interface>)]
    outside: Vec<Interface>,
    /// An IPv6 network to serve; needed if one interface is both sides [default: any]
    #[arg(long, value_name = "NETWORK", value_parser = value::<Network6>)]
    clients: Vec<Network6>,
    /// A new file to write the maps to; needed for more than about 15,000
    #[arg(long, value_name = "FILE")]
    map_file: Option<PathBuf>,
}

pub fn run(
    context: &Context,
    Arguments { origin, file, inside, outside, clients, map_file }: Arguments,
) -> Result<()> {
    let text = read_up_to(&file, MAX_MEBIBYTES, "check the file's name")?;
    let map_file = map_file.map(path::absolute).transpose()?;
    let options = Options { clients, map_file: map_file.clone() };
    let (imported, maps) = import_with(origin, &text, &Sides { inside, outside }, options)
        .map_err(|error| error.in_file(&file))?;
    if let Some(path) = map_file {
        File::create_new(&path).and_then(|mut file| file.write_all(maps.as_bytes())).with_context(
            || {
                format!(
                    "cannot write the maps to {}; name a new file",
                    printable(&path.to_string_lossy())
                )
            },
        )?;
    }
    let mut output = Output::new();
    if context.json {
        output.json(&imported)?;
    } else {
        output.raw(&imported.config)?;
        imported.notes.iter().for_each(|note| complain("note", note));
    }
    output.finish()
}
