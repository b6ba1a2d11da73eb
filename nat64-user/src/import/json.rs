//! JSON as people write it: with comments, repeated keys, and numbers or truths in quotes.

use jsonc_parser::ast::Value as Json;
use jsonc_parser::common::{Range, Ranged};

use crate::config::{Error, Value};

/// `text` with blanks for the lines that begin with `#`, which the parser does not know.
pub fn without_hash_comments(text: &str) -> String {
    let blanked = |line: &str| match line.trim_start().starts_with('#') {
        true => " ".repeat(line.len()),
        false => line.into(),
    };
    text.split('\n').map(blanked).collect::<Vec<_>>().join("\n")
}

pub fn parse(text: &str) -> Result<Json<'_>, Error> {
    let parsed = jsonc_parser::parse_to_ast(text, &Default::default(), &Default::default());
    let parsed = parsed.map_err(|error| {
        at(text, error.range(), format!("this is not the JSON that Jool reads: {}", error.kind()))
    })?;
    parsed.value.ok_or_else(|| Error::new("it is empty; name Jool's JSON file"))
}

fn at(text: &str, range: Range, message: impl Into<String>) -> Error {
    Error::new(message).at(range.start..range.end, text)
}

/// A value, in the text that it came from.
#[derive(Clone, Copy)]
pub struct Node<'j> {
    pub value: &'j Json<'j>,
    pub text: &'j str,
}

/// One key of an object, and its value.
pub struct Member<'j> {
    /// As it is written.
    pub name: &'j str,
    /// In lower case and with hyphens, since Jool's versions differ in both.
    pub key: String,
    pub node: Node<'j>,
}

impl<'j> Node<'j> {
    pub fn error(self, message: impl Into<String>) -> Error {
        at(self.text, self.value.range(), message)
    }

    /// The keys of an object, other than comments and those that are null.
    pub fn members(self) -> Result<Vec<Member<'j>>, Error> {
        let object = self.value.as_object().ok_or_else(|| self.error("expected keys in braces"))?;
        let members = object.properties.iter().map(|property| Member {
            name: property.name.as_str(),
            key: property.name.as_str().trim().to_ascii_lowercase().replace(['_', ' '], "-"),
            node: Self { value: &property.value, ..self },
        });
        let is_comment = |key: &str| key.trim_start_matches('-').starts_with("comment");
        let is_set = |node: Self| node.value.as_null_keyword().is_none();
        Ok(members.filter(|member| !is_comment(&member.key) && is_set(member.node)).collect())
    }

    /// The elements of a list, or anything else as a list of one.
    pub fn elements(self) -> Vec<Self> {
        match self.value.as_array() {
            Some(array) => array.elements.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }

    pub fn word(self) -> Result<&'j str, Error> {
        match self.value {
            Json::StringLit(string) => Ok(string.value.trim()),
            Json::NumberLit(number) => Ok(number.value),
            Json::BooleanLit(truth) => Ok(if truth.value { "true" } else { "false" }),
            _ => Err(self.error("expected a single value")),
        }
    }

    /// The value by `read`, which gives the cause and the fix if it is wrong.
    pub fn read<T>(self, read: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Error> {
        read(self.word()?).map_err(|message| self.error(message))
    }

    pub fn value<T: Value>(self) -> Result<T, Error> {
        self.read(T::from_text)
    }
}
