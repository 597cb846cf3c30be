//! What the user can say about an input.

use encoding_rs::Encoding;
use terrace_common::{Error, Result, text};

/// Each field corresponds to the option of `terrace import` with the same name. What is `None` is detected.
#[derive(Debug, Clone, Default)]
pub struct ReadOptions {
    /// The family of the columns whose names have none. It is needed if the table has several.
    pub family: Option<String>,
    /// The column that holds the row key, or several with commas between them.
    pub key: Option<String>,
    /// Joins the key's columns as text, with this between them. Without it they make a tuple.
    pub key_separator: Option<String>,
    /// The names of the columns, for a file with no header line. An empty name leaves its column out.
    pub columns: Option<Vec<String>>,
    pub delimiter: Option<char>,
    pub format: Option<InputFormat>,
    pub encoding: Option<&'static Encoding>,
    /// Ignores this many lines, and looks for no title after them.
    pub skip_lines: Option<u64>,
    /// Treats double quotes as ordinary characters.
    pub no_quotes: bool,
    pub quote_escape: Option<QuoteEscape>,
}

/// How a quote is written inside a quoted field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum QuoteEscape {
    /// `""`, as RFC 4180 has it.
    Doubled,
    /// `\"`, and a backslash as `\\`, as Spark and MySQL write them.
    Backslash,
}

impl ReadOptions {
    /// Whether an option is given that only delimited text has use for, apart from `--columns`.
    pub(super) fn has_dialect(&self) -> bool {
        self.delimiter.is_some() || self.no_quotes || self.quote_escape.is_some()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum InputFormat {
    Csv,
    Tsv,
    Jsonl,
    Parquet,
}

/// Parses one character, which may be escaped as `\xNN`. A tab can also be written `tab` or `\t`.
pub fn parse_delimiter(given: &str) -> Result<char> {
    let bytes = match given {
        "tab" | "\\t" => b"\t".to_vec(),
        _ => text::unescape(given)?,
    };
    let delimiter = str::from_utf8(&bytes).ok().and_then(|text| text.parse().ok());
    delimiter.filter(|c| !matches!(c, '"' | '\r' | '\n')).ok_or_else(|| {
        Error::invalid(format!("{} is not one character other than a quote or a line end", text::quote(given)))
    })
}

/// Parses an encoding's label from the WHATWG standard, and also the common spellings `latin-1` and `utf16`.
pub fn parse_encoding(name: &str) -> Result<&'static Encoding> {
    let label = name.to_lowercase().replace("latin-", "latin").replace("utf16", "utf-16");
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        Error::invalid(format!(
            "{} is no known encoding: try utf-8, utf-16le, windows-1252 or shift_jis",
            text::quote(name)
        ))
    })
}
