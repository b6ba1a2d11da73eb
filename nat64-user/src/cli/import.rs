//! `nat64 import`

use std::path::PathBuf;

use anyhow::Result;

use super::output::{Output, complain};
use super::{Context, value};
use crate::config::{Interface, read_text};
use crate::import::{Origin, Sides, import};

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
}

pub fn run(
    context: &Context,
    Arguments { origin, file, inside, outside }: Arguments,
) -> Result<()> {
    let (text, mut output) = (read_text(&file)?, Output::new());
    let imported =
        import(origin, &text, &Sides { inside, outside }).map_err(|error| error.in_file(&file))?;
    if context.json {
        output.json(&imported)?;
    } else {
        output.raw(&imported.config)?;
        imported.notes.iter().for_each(|note| complain("note", note));
    }
    output.finish()
}
