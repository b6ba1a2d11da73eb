//! `nat64 completions`, and the manual pages that the packages hold.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use super::output::Output;
use crate::config;
use crate::text::printable;

#[derive(clap::Args)]
pub struct CompletionArguments {
    /// The shell
    shell: Shell,
}

#[derive(clap::Args)]
pub struct ManArguments {
    /// The folder to write them in
    folder: PathBuf,
}

pub fn completions(mut command: Command, arguments: &CompletionArguments) -> Result<()> {
    // Not straight to the output, since the generator panics if its reader goes away.
    let (mut script, mut output) = (Vec::new(), Output::new());
    clap_complete::generate(arguments.shell, &mut command, "nat64", &mut script);
    output.raw(&String::from_utf8(script)?)?;
    output.finish()
}

/// Writes a page in section 8 for each command, and one in section 5 for the configuration.
pub fn man(command: Command, ManArguments { folder }: &ManArguments) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let source = format!("nat64 {}", env!("CARGO_PKG_VERSION"));
    let write = |name: &str, page: String| {
        fs::create_dir_all(folder)
            .and_then(|()| fs::write(folder.join(name), page))
            .with_context(|| format!("cannot write in {}", printable(&folder.to_string_lossy())))
    };
    let subcommands = command.get_subcommands().filter(|command| !command.is_hide_set());
    for command in subcommands.chain([&command]) {
        let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples: Vec<_> = examples.lines().skip(1).map(str::trim).collect();
        let man = Man::new(command.clone().after_help(None::<&str>)).section("8").source(&source);
        let mut page = Vec::new();
        man.render(&mut page)?;
        // It takes the commands' pages to be in section 1.
        let page = String::from_utf8(page)?.replace("(1)\n", "(8)\n");
        let more = ".SH \"SEE ALSO\"\nnat64(8), nat64.toml(5), /usr/share/doc/nat64\n";
        let examples = verbatim(&examples.join("\n"));
        write(&man.get_filename(), format!("{page}.SH EXAMPLES\n{examples}{more}"))?;
    }
    let heading = format!(
        ".TH nat64.toml 5 \"\" \"{source}\"\n.SH NAME\nnat64.toml \\- the configuration of nat64\n\
         .SH SYNOPSIS\n{}\n.SH DESCRIPTION\n",
        config::DEFAULT_PATH
    );
    let more = ".SH \"SEE ALSO\"\nnat64(8), nat64\\-check(8), nat64\\-reload(8)\n";
    write("nat64.toml.5", format!("{heading}{}{more}", verbatim(config::REFERENCE)))
}

/// Lines that roff leaves as they are.
fn verbatim(text: &str) -> String {
    let line = |line: &str| format!("\\&{}\n", line.replace('\\', "\\e").replace('-', "\\-"));
    format!(".nf\n{}.fi\n", text.lines().map(line).collect::<String>())
}
