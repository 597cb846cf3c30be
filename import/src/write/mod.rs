//! Formats rows for an export, and writes the output files.
//!
//! A scan may return a wide row in several pieces, each but the last marked `partial`. All writers join the pieces as
//! they arrive. Only Parquet has to hold a whole row in memory.

mod columns;
mod csv;
mod directory;
mod file;
mod json;
mod parquet;
mod plan;

use std::io::Write;
use std::path::Path;

pub(crate) use columns::find_columns;
pub(crate) use directory::OutputDirectory;
pub(crate) use file::{OutputFile, compression_suffix, content_extension};
pub use json::{JsonWriter, escaped_column};
pub(crate) use plan::Plan;
use terrace_client::Row;

use crate::error::Result;

/// In CSV and TSV, a field that a spreadsheet would run as a formula gets a `'` in front, unless the format is `raw`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OutputFormat {
    Jsonl,
    Csv { raw: bool },
    Tsv { raw: bool },
    Parquet,
}

impl OutputFormat {
    /// The format that a name's extension stands for, which `.gz` or `.zst` may follow.
    pub fn of_name(path: &Path, raw: bool) -> Option<Self> {
        match content_extension(path).as_str() {
            "jsonl" | "ndjson" | "json" => Some(Self::Jsonl),
            "csv" => Some(Self::Csv { raw }),
            "tsv" | "tab" => Some(Self::Tsv { raw }),
            "parquet" | "parq" | "pq" => Some(Self::Parquet),
            _ => None,
        }
    }

    pub(crate) fn extension(self) -> &'static str {
        match self {
            Self::Jsonl => "jsonl",
            Self::Csv { .. } => "csv",
            Self::Tsv { .. } => "tsv",
            Self::Parquet => "parquet",
        }
    }
}

/// Writes one file's rows. Each call must be given the same `out`.
pub(crate) trait RowWriter: Send {
    fn write(&mut self, out: &mut dyn Write, row: &Row) -> Result;

    fn finish(&mut self, _out: &mut dyn Write) -> Result {
        Ok(())
    }
}
