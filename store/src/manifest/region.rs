//! The manifest of a whole region, and the edits that reshape it without rewriting any SST.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::{Error, KeyRange, Result, Schema};

use super::entry::FileEntry;
use super::expiry::ExpiryBounds;
use super::retention::{Cutoff, Retention};
use super::tree::TreeManifest;
use crate::file_id::FileId;

/// The share that stands for all of an entry's bytes in [`Manifest::split_entries`].
pub const FULL_SHARE: u32 = 1 << 16;

/// Everything that a region has flushed.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Manifest {
    #[prost(message, repeated, tag = "1")]
    pub trees: Vec<TreeManifest>,
    /// At least the highest timestamp of any version with a time to live of its own.
    #[prost(uint64, tag = "2")]
    pub max_expiring_timestamp: u64,
    /// Tighter bounds on those timestamps, by row. Since cluster version 2.
    #[prost(message, optional, tag = "25")]
    pub expiry: Option<ExpiryBounds>,
}

/// Which rows a manifest takes from an SST. An SST can have several uses.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileUse {
    pub id: FileId,
    /// The size of the whole SST.
    pub size: u64,
    pub keys: KeyRange,
    /// Whether the entry is in a hot level, and so holds only copies of rows that the slow levels have.
    pub is_hot: bool,
}

impl Manifest {
    /// Reads what [`prost::Message::encode`] wrote.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let manifest: Self =
            prost::Message::decode(bytes).map_err(|_| Error::corrupt("the list of files is malformed"))?;
        manifest.check().map(|()| manifest)
    }

    /// The SST of each entry, with its whole size. An SST can appear more than once.
    pub fn sizes(&self) -> impl Iterator<Item = (FileId, u64)> {
        self.trees.iter().flat_map(TreeManifest::files).map(|file| (file.id(), file.size))
    }

    /// Points the entries at copies of their SSTs, each of which is an object of its own.
    pub fn rename_files(&mut self, mut rename: impl FnMut(FileId) -> FileId) {
        for file in self.trees.iter_mut().flat_map(|tree| &mut tree.runs).flat_map(|run| &mut run.files) {
            file.set_id(rename(file.id()));
        }
    }

    /// Whether any tree has a [`Cutoff`], and so SSTs that are waiting to be compacted.
    pub fn has_cutoffs(&self) -> bool {
        self.trees.iter().any(|tree| !tree.cutoffs.is_empty())
    }

    pub fn expiry_bounds(&self) -> ExpiryBounds {
        self.expiry.clone().unwrap_or_else(|| ExpiryBounds::uniform(self.max_expiring_timestamp))
    }

    /// Merges in the manifest of a region that has the same families and higher keys.
    pub fn append(&mut self, upper: Self) -> Result<()> {
        if self.has_cutoffs() || upper.has_cutoffs() {
            return Err(Error::unavailable("a compaction after a change of the table's families must finish first"));
        }
        if self.expiry.is_some() || upper.expiry.is_some() {
            let mut bounds = self.expiry_bounds();
            bounds.merge(&upper.expiry_bounds());
            self.expiry = Some(bounds);
        }
        self.max_expiring_timestamp = self.max_expiring_timestamp.max(upper.max_expiring_timestamp);
        for upper in upper.trees {
            let Some(tree) = self.trees.iter_mut().find(|tree| tree.family == upper.family) else {
                return Err(Error::unavailable("the regions have different families"));
            };
            tree.revision = tree.revision.max(upper.revision) + 1;
            // Where a level has several runs, the n-th runs of the two regions are joined. No row is in both regions, so
            // any pairing that keeps each region's order is correct.
            let levels = upper.runs.chunk_by(|a, b| a.level == b.level);
            for (rank, run) in levels.flat_map(|runs| runs.iter().cloned().enumerate()) {
                let at = tree.runs.partition_point(|other| other.level < run.level) + rank;
                match tree.runs.get_mut(at).filter(|other| other.level == run.level) {
                    Some(other) => other.files.extend(run.files),
                    None => tree.runs.insert(at, run),
                }
            }
        }
        self.check()
    }

    /// The SST of each entry. An SST can appear more than once.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.trees.iter().flat_map(TreeManifest::files).map(FileEntry::id)
    }

    /// Keeps only the rows in `ranges`, which are sorted and do not overlap.
    pub fn clip(&mut self, ranges: &[KeyRange]) {
        for tree in &mut self.trees {
            for run in &mut tree.runs {
                run.files =
                    run.files.iter().flat_map(|file| ranges.iter().filter_map(|range| file.clip(range))).collect();
            }
            tree.revision += 1;
            tree.prune();
        }
    }

    /// Leaves one tree for each of `schema`'s families, in the schema's order. A new family gets an empty tree.
    pub fn align(&mut self, schema: &Schema) {
        let mut trees = std::mem::take(&mut self.trees);
        for (id, _) in &schema.families {
            let tree = trees.iter().position(|tree| tree.family == id.0).map(|at| trees.swap_remove(at));
            self.trees.push(tree.unwrap_or(TreeManifest { family: id.0, ..TreeManifest::default() }));
        }
    }

    /// Applies a change of schema, and adds a [`Cutoff`] to each family whose retention it loosens.
    pub fn alter(&mut self, old: &Schema, new: &Schema, now_ms: u64) {
        self.align(new);
        for (tree, (id, family)) in self.trees.iter_mut().zip(&new.families) {
            tree.revision += 1;
            let before = old.families.iter().find(|(old, _)| old == id).map(|(_, family)| Retention::of(family));
            if let Some(retention) = before.filter(|before| before.is_loosened_by(&Retention::of(family))) {
                tree.cutoffs.push(Cutoff { generation: new.generation, retention, at_ms: now_ms });
                tree.prune();
            }
        }
    }

    /// Fails if any tree's runs or files are out of order.
    pub fn check(&self) -> Result<()> {
        let is_well_formed = self.trees.iter().all(TreeManifest::is_well_formed);
        if is_well_formed { Ok(()) } else { Err(Error::corrupt("the list of files is out of order")) }
    }

    /// Splits each entry that spans `key` in two, so that a region split there knows the size of each half. The region's
    /// rows stay the same.
    ///
    /// `shares` gives the measured part of an entry that lies below `key`, out of [`FULL_SHARE`], by its SST's
    /// `random_low`. An entry with no share is left whole.
    pub fn split_entries(&mut self, key: &Bytes, shares: &BTreeMap<u64, u32>) {
        for run in self.trees.iter_mut().flat_map(|tree| &mut tree.runs) {
            let at = run.files.partition_point(|file| file.end <= key);
            let Some(file) = run.files.get_mut(at).filter(|file| file.start < key) else { continue };
            let Some(&share) = shares.get(&file.random_low) else { continue };
            // One byte less, so that both halves count as clipped even if one gets the full share.
            let bytes = file.live_bytes.saturating_sub(1);
            let below = (u128::from(bytes) * u128::from(share.min(FULL_SHARE)) / u128::from(FULL_SHARE)) as u64;
            let upper = FileEntry { start: key.clone(), live_bytes: bytes - below, ..file.clone() };
            file.end = key.clone();
            file.live_bytes = below;
            run.files.insert(at + 1, upper);
        }
    }

    pub fn file_uses(&self) -> impl Iterator<Item = FileUse> {
        self.trees.iter().flat_map(|tree| &tree.runs).flat_map(|run| {
            let is_hot = run.is_hot();
            run.files.iter().map(move |file| FileUse { id: file.id(), size: file.size, keys: file.keys(), is_hot })
        })
    }

    /// Removes the entries of damaged SSTs. A tree that loses any entry also loses its hot levels. A row's newest hot copy
    /// must equal what the slow levels hold of the row, and the removal may have changed either.
    pub fn drop_files(&mut self, is_dropped: impl Fn(FileId) -> bool) {
        for tree in &mut self.trees {
            if !tree.files().any(|file| is_dropped(file.id())) {
                continue;
            }
            tree.runs.retain(|run| !run.is_hot());
            for run in &mut tree.runs {
                run.files.retain(|file| !is_dropped(file.id()));
            }
            tree.revision += 1;
            tree.prune();
        }
    }
}
