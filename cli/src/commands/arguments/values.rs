//! Parsers for single values: bytes, columns and lengths of time.

use std::ffi::OsString;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser, ValueParserFactory};
use terrace_client::{Error, Result};
use terrace_common::{History, text};

/// Bytes, written with `\\` and `\xNN`.
#[derive(Debug, Clone, Default)]
pub struct Escaped(pub Vec<u8>);

impl AsRef<[u8]> for Escaped {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl ValueParserFactory for Escaped {
    type Parser = clap::builder::ValueParser;

    fn value_parser() -> Self::Parser {
        OsStringValueParser::new().try_map(|given| text::unescape(given.as_encoded_bytes()).map(Self)).into()
    }
}

/// `FAMILY:QUALIFIER`, or just `FAMILY` for all its columns.
#[derive(Debug, Clone)]
pub struct Columns {
    pub family: String,
    pub qualifier: Option<Vec<u8>>,
}

impl Columns {
    pub fn parse(name: &[u8]) -> Result<Self> {
        terrace_import::parse_family_or_column(name).map(|(family, qualifier)| Self { family, qualifier })
    }
}

impl ValueParserFactory for Columns {
    type Parser = clap::builder::ValueParser;

    fn value_parser() -> Self::Parser {
        OsStringValueParser::new().try_map(|given| Self::parse(&text::unescape(given.as_encoded_bytes())?)).into()
    }
}

/// `FAMILY:QUALIFIER`.
#[derive(Debug, Clone)]
pub struct Column {
    pub family: String,
    pub qualifier: Vec<u8>,
}

impl Column {
    pub fn parse(name: &[u8]) -> Result<Self> {
        terrace_import::parse_column(name).map(|(family, qualifier)| Self { family, qualifier })
    }
}

impl ValueParserFactory for Column {
    type Parser = clap::builder::ValueParser;

    fn value_parser() -> Self::Parser {
        OsStringValueParser::new().try_map(|given| Self::parse(&text::unescape(given.as_encoded_bytes())?)).into()
    }
}

pub fn positive_time(given: &str) -> Result<Duration> {
    Some(text::parse_duration(given)?)
        .filter(|time| time.as_millis() > 0)
        .ok_or(Error::invalid("it must be at least 1ms"))
}

/// A MOMENT, in milliseconds since the Unix epoch. A length of time counts back from when the command is given.
pub fn moment(given: &str) -> Result<u64> {
    text::parse_moment(given, terrace_env::time::wall_clock_ms())
}

/// The length of a table's history, or 0 for none.
pub fn history_length(given: &str) -> Result<Duration> {
    let length = text::parse_duration(given)?;
    History::check_length(length).map(|_| length)
}

/// Lets the values of `put` begin with a hyphen. Before clap sees the command line, this rewrites that hyphen as
/// `\x2D`, unless the word is one of `put`'s options.
///
/// clap's own `allow_hyphen_values` cannot be used on a list of values: it takes every later option for a value too.
pub fn escape_hyphen_values(cli: &clap::Command, mut words: Vec<OsString>) -> Vec<OsString> {
    let Some(put) = cli.find_subcommand("put") else { return words };
    let options: Vec<_> = cli.get_arguments().chain(put.get_arguments()).collect();
    let (mut positionals, mut pending_values) = (0, 0);
    for word in words.iter_mut().skip(1) {
        let text = word.to_string_lossy();
        let name = text.strip_prefix("--").map(|rest| rest.split_once('=').map_or(rest, |(name, _)| name));
        if pending_values > 0 {
            pending_values -= 1;
        } else if let Some(option) = options.iter().find(|option| name.is_some() && option.get_long() == name) {
            let takes_values = option.get_action().takes_values() && !text.contains('=');
            pending_values = if takes_values { option.get_num_args().map_or(1, |range| range.min_values()) } else { 0 };
        } else if text == "--" || (positionals == 0 && text != "put") {
            break;
        } else {
            // After `put TABLE ROW`, columns and values alternate.
            if positionals > 3
                && positionals % 2 == 0
                && let Some(rest) = word.to_str().and_then(|text| text.strip_prefix('-'))
            {
                *word = format!("\\x2D{rest}").into();
            }
            positionals += 1;
        }
    }
    words
}
