//! Finds a row in the index of data blocks, which is a tree.
//!
//! ```text
//! root    for each child: offset: u64 | length: u32 | key length: vlong | key
//! other   count: u32 | where each entry starts, and the last ends: u32 | for each child: offset: u64 | length: u32 | key
//! ```
//!
//! A child's key is not above its first cell, and is above all cells before it.

use terrace_common::Result;
use terrace_common::codec::{Malformed, Reader};

use super::block::{self, Block, damaged};
use super::cell::row_of_key;
use super::codec::Codec;
use super::numbers::JavaNumbers;

/// HBase's own limit.
const MAX_LEVELS: usize = 16;

/// The offset of a block that no cell of `row` or a later row comes before.
pub(super) fn seek(
    root: Block,
    root_entries: u32,
    row: &[u8],
    codec: Codec,
    read: impl Fn(u64) -> Result<Block>,
) -> Result<u64> {
    let mut node = root;
    for level in 0..MAX_LEVELS {
        let contents = node.contents(codec)?;
        let child = if level == 0 { search_root(&contents, root_entries, row) } else { search(&contents, row) };
        let Some(offset) = child.map_err(|_| damaged(node.offset, "its entries are malformed"))? else { return Ok(0) };
        // Children are written before their parents.
        if offset >= node.offset {
            return Err(damaged(node.offset, "it points past itself"));
        }
        node = read(offset)?;
        match node.header.magic {
            block::DATA | block::ENCODED_DATA => return Ok(offset),
            block::LEAF_INDEX | block::INTERMEDIATE_INDEX => {}
            _ => return Err(node.unexpected()),
        }
    }
    Err(damaged(node.offset, "the index has too many levels"))
}

/// The last child whose key is in an earlier row.
fn search_root(contents: &[u8], entries: u32, row: &[u8]) -> Result<Option<u64>, Malformed> {
    let (mut reader, mut found) = (Reader(contents), None);
    for _ in 0..entries {
        let (offset, _, key_length) = (reader.long()?, reader.int()?, reader.vlong()?);
        if row_of_key(reader.take(key_length as usize)?)? >= row {
            break;
        }
        found = Some(offset);
    }
    Ok(found)
}

fn search(contents: &[u8], row: &[u8]) -> Result<Option<u64>, Malformed> {
    let (mut reader, mut found) = (Reader(contents), None);
    let count = reader.int()?;
    let mut starts = Reader(reader.take((count + 1) * size_of::<u32>())?);
    for _ in 0..count {
        let mut entry = Reader(reader.0.get(starts.int()?..).ok_or(Malformed)?);
        let (offset, _) = (entry.long()?, entry.int()?);
        if row_of_key(entry.0)? >= row {
            break;
        }
        found = Some(offset);
    }
    Ok(found)
}
