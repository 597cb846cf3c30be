//! Table files: one family's fragments for a range of rows, sorted and immutable.
//!
//! ```text
//! file   = (data block... | index partition)... | top index | footer
//! footer = top index offset: u64 | top index length: u32 | version: u32 | crc32c of these: u32 | "TERRATBL"
//! ```
//!
//! All three kinds of [block] are sorted lists of records keyed by row and qualifier. A data block's records
//! are pieces, keyed by the qualifier at which they start, which is empty for a row's first. An index
//! partition points to data blocks and carries their [Bloom filter](bloom). The top index points to
//! partitions, says which prefixes of the rows the filters have too, and is the only part that stays in
//! memory. An index key is at most its block's first key, and greater than every key before. A row never spans
//! two files.

mod ahead;
mod block;
mod bloom;
mod check;
mod cost;
mod cursor;
mod envelope;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod loader;
mod reader;
mod search;
mod writer;

use std::fmt;

use terrace_common::codec::{Malformed, Reader, crc32c, put_varint};
use terrace_common::{Error, Result, TableId, env};

pub(crate) use ahead::ReadAhead;
pub(crate) use block::Block;
pub(crate) use bloom::hash as hash_row;
pub use check::FileCheck;
pub(crate) use check::{check_local, check_stored};
pub(crate) use cost::Cost;
pub use cost::{Layer, Step};
pub(crate) use cursor::TableCursor;
pub(crate) use loader::{Loader, Purpose};
pub(crate) use reader::{Local, Table};
pub(crate) use search::Found;
pub(crate) use writer::{Format, TableWriter, Written};

const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"TERRATBL";
const FOOTER_BYTES: u64 = 28;

/// Names a table file for all time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    /// The table that wrote it. Others may come to share it.
    pub table: TableId,
    pub random: u128,
}

impl FileId {
    pub fn new(table: TableId) -> Self {
        Self { table, random: u128::from(env::random_id()) << 64 | u128::from(env::random_id()) }
    }

    /// Reads what `Display` writes.
    pub fn parse(name: &str) -> Option<Self> {
        let (table, random) = name.strip_suffix(".sst")?.split_once('-')?;
        let id = Self { table: TableId(table.parse().ok()?), random: u128::from_str_radix(random, 16).ok()? };
        (id.to_string() == name).then_some(id)
    }
}

/// The file's name, on local disk and in the store.
impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:032x}.sst", self.table, self.random)
    }
}

/// Where a block lies in its file, envelope included. The body of an index record: two varints.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Handle {
    pub offset: u64,
    pub len: u64,
}

impl Handle {
    fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(body);
        let (offset, len) = (reader.varint()?, reader.varint()?);
        offset.checked_add(len).map(|_| Self { offset, len }).ok_or(Malformed)
    }

    fn encode(self) -> Vec<u8> {
        let mut body = Vec::new();
        put_varint(&mut body, self.offset);
        put_varint(&mut body, self.len);
        body
    }

    fn end(self) -> u64 {
        self.offset + self.len
    }
}

fn encode_footer(top: Handle) -> Vec<u8> {
    let fields = [&top.offset.to_le_bytes()[..], &(top.len as u32).to_le_bytes(), &VERSION.to_le_bytes()].concat();
    [&fields[..], &crc32c(&fields).to_le_bytes(), &MAGIC].concat()
}

/// Returns where the top index is.
fn decode_footer(footer: &[u8]) -> Result<Handle> {
    let mut reader = Reader(footer);
    let (offset, len, version, crc) = (reader.u64()?, u64::from(reader.u32()?), reader.u32()?, reader.u32()?);
    if reader.array()? != MAGIC || crc != crc32c(&footer[..16]) || offset.checked_add(len).is_none() {
        return Err(Error::corrupt("its footer is damaged"));
    }
    Error::check_version("it", version, VERSION)?;
    Ok(Handle { offset, len })
}
