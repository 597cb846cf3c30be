//! The record of an import from an HBase snapshot. Importers write it, to resume and to share the work. The gateway reads
//! it, to tell which replicated edits the snapshot already held.
//!
//! It is the row of the table [`TABLE`] whose key is the imported table's name. Each value is a message of this module.
//!
//! | Family | Qualifier | Value |
//! | --- | --- | --- |
//! | [`IMPORT`] | Empty | [`Import`] |
//! | [`PENDING`] | The start key of a region of the snapshot that is not fully loaded | [`PendingRegion`] |
//! | [`LOADED`] | The start key of any other | [`LoadedRegion`] |
//! | [`DELETES`] | The encoded name of an HBase region that replicates | Its latest delete markers, in the gateway's format |

#![allow(missing_docs)]

use bytes::Bytes;
use prost::Message;

use crate::{Cell, Error, Result};

pub const TABLE: &str = "hbase:imports";
pub const IMPORT: &str = "import";
pub const PENDING: &str = "pending";
pub const LOADED: &str = "loaded";
pub const DELETES: &str = "deletes";
pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, PartialEq, Message)]
pub struct Import {
    #[prost(uint32, tag = "1")]
    pub format_version: u32,
    /// Tells the table from an earlier one of the same name.
    #[prost(uint64, tag = "2")]
    pub table_id: u64,
    #[prost(string, tag = "3")]
    pub snapshot: String,
    #[prost(uint64, tag = "4")]
    pub snapshot_created_ms: u64,
    /// The name of the table in HBase.
    #[prost(string, tag = "5")]
    pub source_table: String,
    /// No edit in the snapshot was written later than this.
    #[prost(uint64, tag = "6")]
    pub began_ms: u64,
    /// The families in which a delete also hides later puts: those without `NEW_VERSION_BEHAVIOR`.
    #[prost(string, repeated, tag = "7")]
    pub masking_families: Vec<String>,
}

/// How far a region has come. A first pass loads most cells, and a second writes those with a time to live of their own.
#[derive(Clone, PartialEq, Message)]
pub struct PendingRegion {
    /// The current pass has loaded the rows before this key.
    #[prost(bytes = "bytes", tag = "1")]
    pub next_row: Bytes,
    #[prost(bool, tag = "2")]
    pub needs_second_pass: bool,
    #[prost(bool, tag = "3")]
    pub is_second_pass: bool,
    /// Whether anything has been written to the table.
    #[prost(bool, tag = "4")]
    pub has_rows: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct LoadedRegion {
    #[prost(bool, tag = "1")]
    pub has_rows: bool,
    /// For each family, the sequence id up to which the snapshot holds the edits of the region's rows.
    #[prost(btree_map = "string, uint64", tag = "2")]
    pub sequence_ids: std::collections::BTreeMap<String, u64>,
}

pub fn decode<M: Message + Default>(cell: &Cell) -> Result<M> {
    M::decode(cell.value.clone()).map_err(|_| Error::invalid(format!("a cell in the table {TABLE} is malformed")))
}

pub fn decode_import(cell: &Cell) -> Result<Import> {
    let import: Import = decode(cell)?;
    Error::check_version(&format!("the record in the table {TABLE}"), import.format_version, FORMAT_VERSION)?;
    Ok(import)
}
