//! How the tracker identifies a row.

use terrace_common::codec::Malformed;
use terrace_common::{FamilyId, Result, TableId};

use crate::hash::{hash_row, mix};

/// Identifies one family of one table. Its rows are tracked together, whichever regions they are in.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TreeId(pub(super) [u8; 12]);

impl TreeId {
    pub fn new(sst: TableId, family: FamilyId) -> Self {
        let mut name = [0; 12];
        name[..8].copy_from_slice(&sst.0.to_be_bytes());
        name[8..].copy_from_slice(&family.0.to_be_bytes());
        Self(name)
    }

    pub fn key_hash(self, row_hash: u64) -> KeyHash {
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
        KeyHash(row_hash ^ mix(word(&self.0[..8]) ^ word(&self.0[8..]) << 32))
    }

    /// The row's key in the tracker's runs.
    pub(super) fn key(self, row: &[u8]) -> Vec<u8> {
        [&self.0, row].concat()
    }
}

/// A hash of a tree and a row, which is what the tracker's Bloom filters hold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KeyHash(pub(super) u64);

impl KeyHash {
    /// The hash for a result of [`TreeId::key`].
    pub(super) fn of(key: &[u8]) -> Result<Self, Malformed> {
        let (tree_id, row) = key.split_first_chunk().ok_or(Malformed)?;
        Ok(TreeId(*tree_id).key_hash(hash_row(row)))
    }
}

/// One get of one family of a row.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TrackedGet<'a> {
    pub tree_id: TreeId,
    pub row: &'a [u8],
    pub key_hash: KeyHash,
    /// The size of the row's largest fragment.
    pub bytes: usize,
    /// How many gets this one stands for.
    pub weight: u8,
    /// Whether the row has been read before, as a hit in the row cache or the hot levels shows.
    pub is_repeat: bool,
}
