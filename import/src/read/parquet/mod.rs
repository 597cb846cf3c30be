//! Parquet. The `parquet` crate decodes pages, and the rest is done here, because the crate's own reader of rows
//! allocates for every value and its Arrow reader would double the time of a build.
//!
//! ```text
//! footer     reads the metadata, and refuses what cannot be read
//! columns    decides which columns are stored, and which make the key
//! decoder    decodes row groups on threads of their own, a batch of rows at a time and column by column
//!   chunk    fetches the pages of a column
//!   leaf     turns a primitive column's values into the bytes that cells store
//!   nested   turns lists, maps and structs into JSON
//! reader     makes rows of the batches, in the file's order
//! ```

mod chunk;
mod columns;
mod decoder;
mod footer;
mod leaf;
mod nested;
mod reader;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::io;

use parquet::errors::ParquetError;
pub(super) use reader::ParquetReader;

use super::entry::invalid_input;

fn damaged(cause: impl Display) -> io::Error {
    let cause = terrace_common::text::quote(cause.to_string().trim_start_matches("Parquet error: "));
    invalid_input(format!("the Parquet file is damaged: {}", cause.trim_matches('\'')))
}

/// A failure to read the file passes through the library as a [`chunk::ReadFailure`]. Any other error means damage.
fn library_error(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(cause) if cause.is::<chunk::ReadFailure>() => io::Error::other(cause),
        other => damaged(other),
    }
}
