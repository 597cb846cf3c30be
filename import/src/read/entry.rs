//! What the parsers of all formats have in common.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;

use super::row::Row;

/// Tells the user what was detected, or what was skipped.
pub(crate) type Notes = Arc<dyn Fn(&str) + Send + Sync>;

/// Reads an input one entry at a time.
pub(crate) trait EntryReader {
    /// An error ends the import. A bad line is not an error here, but an entry whose `parsed` is one.
    fn next(&mut self) -> io::Result<Option<Entry<'_>>>;
    /// The text of the last entry, with its line end.
    fn text(&self) -> Cow<'_, [u8]>;
    /// The header line with which a file of rejected entries must begin. It is empty if the input has none.
    fn header(&self) -> &[u8] {
        &[]
    }
    /// The column that has been taken for the key without the user's word.
    fn default_key(&self) -> Option<&str>;
    /// What messages call an entry.
    fn unit(&self) -> &'static str {
        "line"
    }
}

pub(crate) struct Entry<'a> {
    /// The number of the entry's first line, counting from 1.
    pub line: u64,
    /// The row, which may have no cells, or what is wrong with the entry.
    pub parsed: terrace_client::Result<Row<'a>>,
}

/// The error for an input that cannot be imported at all. The user sees `message` as it is.
pub(super) fn invalid_input(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}
