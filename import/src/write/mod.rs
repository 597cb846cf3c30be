//! Formats rows for an export, and writes the output file.
//!
//! A scan may return a wide row in several pieces, each but the last marked `partial`. Both writers join the pieces as
//! they arrive, so that a row of any width takes little memory.

mod csv;
mod file;
mod json;

pub(crate) use csv::{CsvWriter, find_columns};
pub(crate) use file::{OutputFile, content_extension};
pub use json::{JsonWriter, escaped_column};
