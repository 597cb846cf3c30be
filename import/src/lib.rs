//! Reads and writes the file formats of import and export. Internal to Terrace.
//!
//! | Module | Job |
//! | --- | --- |
//! | `import` | Runs an import. Read this first |
//! | `source` | Finds and opens the input files: local ones, those of a directory, and those in a store |
//! | `read` | Parses CSV, TSV, JSON Lines and Parquet into rows, and detects what the options leave open |
//! | `load` | Writes the rows to a table in batches, sets bad lines aside, and counts what is overwritten or has expired |
//! | `bulk` | Writes the rows as SSTs to the store instead, and has the regions ingest them |
//! | `hbase` | Imports a snapshot of an HBase table |
//! | `export` | Runs an export |
//! | `parallel_scan` | Reads several regions at once for an export, and keeps the rows in order |
//! | `write` | Formats rows as CSV, JSON Lines or Parquet, and writes the output files |
//! | `value`, `tuple` | Typed values and tuple keys: their stored bytes, and their text |
//! | `location` | Opens the URLs of a store |
//!
//! Nothing here prints: progress and notes go to the caller's [`Progress`]. Messages do name the options of `terrace
//! import` and `terrace export`. The entry points are not generic and return boxed futures, so that they are compiled
//! here and not in the binary's crate, which has little optimisation.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod bulk;
mod column;
mod error;
mod export;
mod hbase;
mod import;
mod load;
mod location;
mod parallel_scan;
mod progress;
mod read;
mod source;
mod tuple;
mod value;
mod write;

pub use bulk::BulkLoader;
pub use column::{parse_column, parse_family_or_column};
pub use encoding_rs::Encoding;
pub use error::TransferError;
pub use export::{ExportOptions, Exported, Output, export};
#[cfg(fuzzing)]
pub use hbase::fuzz;
pub use hbase::{Share, SnapshotOptions, SnapshotTotals, import_snapshot};
pub use import::{BulkOptions, ImportOptions, import};
pub use load::Totals;
pub use progress::{Progress, Stage};
pub use read::{InputFormat, QuoteEscape, ReadOptions, parse_delimiter, parse_encoding};
pub use source::Source;
pub use tuple::parse_tuple;
pub use value::{ColumnTypes, TypeRule, ValueType};
pub use write::{JsonWriter, OutputFormat, escaped_column};
