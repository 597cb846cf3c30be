//! Parses an input into rows.
//!
//! An *entry* is the text of one row: a line, several lines that a quoted field spans, or a row of Parquet. The bytes pass through these
//! modules in order, which `open` puts together:
//!
//! ```text
//! decompress   undoes gzip or zstd
//! parquet      reads Parquet, or
//! decode       turns any text encoding into UTF-8
//! lines        cuts the text at any kind of line end
//! delimited    parses CSV and similar formats, or
//! json         parses JSON Lines
//! key          joins several columns into a row key
//! row          holds an entry's cells, and checks them against the limits
//! ```

mod context;
mod decode;
mod decompress;
mod delimited;
mod entry;
mod json;
mod key;
mod lines;
mod names;
mod open;
mod options;
mod parquet;
mod row;
#[cfg(test)]
mod tests;

pub(crate) use context::ReadContext;
pub(crate) use entry::{Entry, EntryReader, Notes};
pub(crate) use names::Families;
pub(crate) use open::open;
pub use options::{InputFormat, QuoteEscape, ReadOptions, parse_delimiter, parse_encoding};
pub(crate) use row::Row;
