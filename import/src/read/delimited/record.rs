//! Cuts lines into fields, with RFC 4180's quoting or with Spark's.
//!
//! Terrace has its own parser because a general CSV library buffers a record of any length, counts lines only by LF,
//! and silently lets an unclosed quote run to the end of the file.

use std::io::{self, BufRead};

use terrace_client::{Error, Result};

use crate::read::entry::invalid_input;
use crate::read::lines::{Lines, as_text, is_invisible};
use crate::read::names::trim_name;
use crate::read::options::QuoteEscape;

/// Bounds the memory for a line of nothing but delimiters.
const MAX_FIELDS: usize = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: char,
    /// Whether double quotes enclose fields, or are ordinary characters.
    pub quotes: bool,
    pub escape: QuoteEscape,
}

/// What any field of a record has shown of how the file is quoted.
#[derive(Clone, Copy, Default)]
pub struct Quoting {
    /// Text follows a closing quote.
    pub is_irregular: bool,
    /// A field has quotes, but nothing in it that needs them.
    pub is_needless: bool,
    /// A field begins with a space and a quote, so it does not count as quoted.
    pub follows_space: bool,
    /// A field without quotes begins with a space.
    pub is_padded: bool,
    pub has_doubled_quote: bool,
    pub has_doubled_backslash: bool,
}

/// One line, or several that a quoted field spans. Its buffers are reused for the next record.
#[derive(Default)]
pub struct Record {
    /// The number of its first line.
    pub line: u64,
    /// The record as it is written in the file, with its line end.
    pub text: Vec<u8>,
    pub quoting: Quoting,
    /// The unquoted fields one after another. `ends` has the offset at which each one ends.
    content: Vec<u8>,
    ends: Vec<usize>,
    /// Why the record is malformed, if it is.
    problem: Option<&'static str>,
    /// The previous record's line end. The same line end inside a quoted field comes from how the file was saved, and
    /// is stored as LF. Any other line end there is data, and is kept.
    line_end: Vec<u8>,
}

impl Record {
    /// Replaces this record with the next one. Returns false at the end of the input.
    pub fn read(&mut self, lines: &mut Lines<impl BufRead>, dialect: Dialect) -> io::Result<bool> {
        self.text.clear();
        self.content.clear();
        self.ends.clear();
        self.problem = None;
        self.quoting = Quoting::default();
        let Some(mut end) = lines.read(&mut self.text)? else { return Ok(false) };
        self.line = lines.number();
        let mut buffer = [0; 4];
        let delimiter = dialect.delimiter.encode_utf8(&mut buffer).as_bytes();
        // Each of several files that were joined may have brought its byte-order mark.
        let mut at = if self.text.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        loop {
            if dialect.quotes && self.text[at..end].starts_with(b"\"") {
                let (opened, kept) = (at, self.content.len());
                (at, end) = self.read_quoted(lines, dialect.escape, at + 1, end)?;
                self.quoting.is_needless |=
                    delimiter == b"\t" && !self.content[kept..].iter().any(|byte| b"\t\r\n\",".contains(byte));
                let trailing = find(&self.text[at..end], delimiter);
                if !self.text[at..at + trailing].trim_ascii().is_empty() {
                    // Text follows the closing quote, as in `"Heroes" (live)`, so the quotes are kept as data. If they
                    // enclose a delimiter or a line end, it is unclear where the field ends, and the record is bad.
                    self.quoting.is_irregular = true;
                    let inside = &self.text[opened..at];
                    if find(inside, delimiter) < inside.len() || inside.contains(&b'\n') || inside.contains(&b'\r') {
                        self.problem = Some(
                            "a field goes on after its closing quote: double the quotes inside it, or use --no-quotes",
                        );
                    }
                    self.content.truncate(kept);
                    self.content.extend_from_slice(&self.text[opened..at + trailing]);
                }
                at += trailing;
            } else {
                let len = find(&self.text[at..end], delimiter);
                if let [b' ', rest @ ..] = &self.text[at..at + len] {
                    self.quoting.is_padded = true;
                    self.quoting.follows_space |= rest.starts_with(b"\"");
                }
                self.content.extend_from_slice(&self.text[at..at + len]);
                at += len;
            }
            self.ends.push(self.content.len());
            if self.ends.len() > MAX_FIELDS {
                return Err(invalid_input(format!(
                    "line {} has more fields than the limit of {MAX_FIELDS}",
                    self.line
                )));
            }
            if at == end {
                self.line_end.clear();
                self.line_end.extend_from_slice(&self.text[end..]);
                return Ok(true);
            }
            at += delimiter.len();
        }
    }

    /// Reads a quoted field whose content begins at `at`, and further lines if it spans them. Returns the offsets in
    /// `text` of the byte after the closing quote, and of that line's end.
    fn read_quoted(
        &mut self,
        lines: &mut Lines<impl BufRead>,
        escape: QuoteEscape,
        mut at: usize,
        mut end: usize,
    ) -> io::Result<(usize, usize)> {
        loop {
            let len = memchr::memchr2(b'"', b'\\', &self.text[at..end]).unwrap_or(end - at);
            self.content.extend_from_slice(&self.text[at..at + len]);
            at += len;
            if at == end {
                let line_end = &self.text[end..];
                self.content.extend_from_slice(if line_end == self.line_end { b"\n" } else { line_end });
                at = self.text.len();
                end = lines.read(&mut self.text)?.ok_or_else(|| self.unclosed_quote(escape))?;
                continue;
            }
            let (byte, len) = match (&self.text[at..end], escape) {
                ([b'\\', escaped @ (b'"' | b'\\'), ..], QuoteEscape::Backslash) => (*escaped, 2),
                ([b'"', b'"', ..], QuoteEscape::Doubled) => {
                    self.quoting.has_doubled_quote = true;
                    (b'"', 2)
                }
                ([b'\\', rest @ ..], _) => {
                    self.quoting.has_doubled_backslash |= rest.starts_with(b"\\");
                    (b'\\', 1)
                }
                _ => return Ok((at + 1, end)),
            };
            self.content.push(byte);
            at += len;
        }
    }

    fn unclosed_quote(&self, escape: QuoteEscape) -> io::Error {
        let is_like_spark = escape == QuoteEscape::Doubled && memchr::memmem::find(&self.text, b"\\\"").is_some();
        let advice = if is_like_spark { ", and if \\\" stands for a quote, --quote-escape backslash" } else { "" };
        invalid_input(format!(
            "line {}: a quote is never closed; if quotes are ordinary text here, use --no-quotes{advice}",
            self.line
        ))
    }

    /// Whether all fields are empty, or have only invisible characters.
    pub fn is_blank(&self) -> bool {
        !self.content.iter().any(u8::is_ascii_graphic)
            && str::from_utf8(&self.content).is_ok_and(|text| text.chars().all(is_invisible))
    }

    /// The fields, whether or not the record is well formed.
    pub fn raw_fields(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.content[std::mem::replace(&mut start, end)..end])
    }

    pub fn is_header(&self, names: &[String]) -> bool {
        let is_name =
            |(field, name): (&[u8], &String)| str::from_utf8(field).is_ok_and(|field| trim_name(field) == name);
        self.problem.is_none() && self.ends.len() == names.len() && self.raw_fields().zip(names).all(is_name)
    }

    pub fn fields(&self) -> Result<Vec<&str>> {
        as_text(&self.text)?;
        if let Some(problem) = self.problem {
            return Err(Error::invalid(problem));
        }
        let (content, mut start) = (as_text(&self.content)?, 0);
        Ok(self.ends.iter().map(|&end| &content[std::mem::replace(&mut start, end)..end]).collect())
    }
}

/// Where `wanted` begins in `text`, or the length of `text`.
fn find(text: &[u8], wanted: &[u8]) -> usize {
    memchr::memchr_iter(wanted[0], text)
        .find(|&at| text[at + 1..].iter().take(wanted.len() - 1).eq(&wanted[1..]))
        .unwrap_or(text.len())
}
