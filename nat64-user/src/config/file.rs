//! From a file to a checked configuration.

use std::fs::File;
use std::hash::Hash;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use toml_parser::lexer::TokenKind;

use super::{Config, Error};

/// What stands for bytes that are not UTF-8.
const UNDECODED: char = char::REPLACEMENT_CHARACTER;

/// The file that a configuration came from.
#[derive(Clone, Debug)]
pub struct Source {
    /// Where it is.
    pub path: PathBuf,
    /// What it held.
    pub text: String,
}

impl Source {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<(Config, Self), Error> {
        let text = read_text(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let config = Config::parse_in(&text, folder).map_err(|error| error.in_file(path))?;
        Ok((config, Self { path: path.into(), text }))
    }

    /// A checksum of its settings and of the maps of its `config`. Comments and layout do not change it.
    pub(crate) fn digest(&self, config: &Config) -> String {
        let settings = self.text.parse::<toml::Table>().unwrap_or_default();
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(settings.to_string().as_bytes());
        config.maps.list().iter().for_each(|map| map.hash(&mut hasher));
        format!("{:08x}", hasher.finalize())
    }
}

impl Config {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Source::load(path).map(|(config, _)| config)
    }

    /// Checks the text of a file.
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::parse_in(text, Path::new(""))
    }

    fn parse_in(text: &str, folder: &Path) -> Result<Self, Error> {
        if let Some(start) = undecoded_outside_comments(text) {
            let error = Error::new("this is not UTF-8; save the file as UTF-8");
            return Err(error.at(start..start + UNDECODED.len_utf8(), text));
        }
        let mut config: Self =
            toml::from_str(text).map_err(|error| Error::from_toml(&error, text))?;
        config.check().map_err(|problem| Error::from_problem(problem, text))?;
        config.load_maps(text, folder)?;
        config.set_peers_apart(folder).map_err(|problem| Error::from_problem(problem, text))?;
        Ok(config)
    }
}

/// The place of the first byte that was not UTF-8 and lies in no comment of TOML.
fn undecoded_outside_comments(text: &str) -> Option<usize> {
    let tokens = toml_parser::Source::new(text).lex();
    tokens.filter(|token| token.kind() != TokenKind::Comment).find_map(|token| {
        let span = token.span();
        Some(span.start() + text.get(span.start()..span.end())?.find(UNDECODED)?)
    })
}

/// The size of the largest configuration file.
pub(crate) const MAX_MEBIBYTES: u64 = 1;

/// Reads a text file of up to 1 MiB in UTF-8 or UTF-16, as editors on any system save it.
pub fn read_text(path: &Path) -> Result<String, Error> {
    read_up_to(path, MAX_MEBIBYTES, "check the file's name, and put many maps in a `map_file`")
}

/// The same with another limit, and what to do about a file beyond it.
pub(crate) fn read_up_to(path: &Path, mebibytes: u64, fix: &str) -> Result<String, Error> {
    let (mut bytes, most) = (Vec::new(), mebibytes << 20);
    let read = File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes));
    let text = match read {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(Error::new("there is no such file; create it, or name another"))
        }
        Err(error) => Err(Error::new(format!("cannot read it: {error}"))),
        Ok(length) if length as u64 > most => {
            Err(Error::new(format!("it is larger than {mebibytes} MiB; {fix}")))
        }
        Ok(_) => decode(&bytes),
    };
    text.map_err(|error| error.in_file(path))
}

fn decode(bytes: &[u8]) -> Result<String, Error> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok()
            .filter(|_| rest.is_empty())
            .ok_or_else(|| Error::new("it is damaged UTF-16; save it as UTF-8"))
    };
    // Without a byte-order mark, UTF-16 shows by the zero half of its first ASCII character.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes)?,
        // A comment may be in any encoding. Elsewhere the replacement makes its value wrong.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
