//! Cuts text into numbered lines, and bounds their length.

use std::io::{self, BufRead};

use super::entry::invalid_input;

/// Bounds the memory for an input without line ends. The largest value still fits, with every byte escaped in JSON.
const MAX_ENTRY_BYTES: usize = 64 << 20;

/// Numbered lines that end in LF, CR LF or CR.
pub struct Lines<R> {
    input: R,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    /// `before` is how many lines of the file precede `input`.
    pub fn new(input: R, before: u64) -> Self {
        Self { input, number: before }
    }

    /// The number of the last line read.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Appends the next line, with its line end, to `text`. Returns the offset of that line end in `text`, or `None` at
    /// the end of the input.
    pub fn read(&mut self, text: &mut Vec<u8>) -> io::Result<Option<usize>> {
        let start = text.len();
        loop {
            let available = self.input.fill_buf()?;
            if available.is_empty() {
                self.number += u64::from(text.len() > start);
                return Ok(Some(text.len()).filter(|end| *end > start));
            }
            let found = memchr::memchr2(b'\n', b'\r', available);
            let taken = found.map_or(available.len(), |at| at + 1);
            if text.len() + taken > MAX_ENTRY_BYTES {
                let what = if start == 0 { "is longer" } else { "is inside a quoted field that is longer" };
                return Err(invalid_input(format!(
                    "line {} {what} than the limit of {} MiB",
                    self.number + 1,
                    MAX_ENTRY_BYTES >> 20
                )));
            }
            text.extend_from_slice(&available[..taken]);
            self.input.consume(taken);
            if found.is_some() {
                let end = text.len() - 1;
                if text[end] == b'\r' && self.input.fill_buf()?.first() == Some(&b'\n') {
                    text.push(b'\n');
                    self.input.consume(1);
                }
                self.number += 1;
                return Ok(Some(end));
            }
        }
    }
}

/// Whether `c` is white space, a stray byte-order mark, a zero-width space, or DOS's end-of-file character.
pub fn is_invisible(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a')
}

/// Checks that an entry is valid UTF-8. The error quotes the text around the first bad byte.
pub fn as_text(entry: &[u8]) -> terrace_client::Result<&str> {
    str::from_utf8(entry).map_err(|error| {
        let near = &entry[error.valid_up_to().saturating_sub(12)..entry.len().min(error.valid_up_to() + 12)];
        let near = terrace_common::text::quote(near.trim_ascii_end());
        terrace_client::Error::invalid(format!(
            "the text near {near} is not valid in the file's encoding; see --encoding"
        ))
    })
}
