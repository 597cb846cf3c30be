//! Decodes the objects of a cluster's store.

use std::collections::BTreeSet;

use bytes::Bytes;
use terrace_common::codec::Reader;
use terrace_proto::cluster::{Catalog, RegionDescriptor, SnapshotManifest};
use terrace_proto::decode_stored;
use terrace_store::Manifest;
use terrace_store::layout::{CATALOG_CHECKPOINTS, Checkpoint, CheckpointBatch, SNAPSHOT_MANIFESTS};

pub(super) const CHECKSUM_BYTES: usize = 4;

pub(super) enum Object {
    /// An SST or a pack.
    File,
    Catalog(Box<Catalog>),
    /// One region's checkpoint, or a batch.
    Checkpoints(Vec<RegionDescriptor>),
    Snapshot(Box<SnapshotManifest>),
    Other,
}

impl Object {
    /// `stored` must be intact.
    pub fn decode(name: &str, stored: &Bytes) -> Self {
        let contents = stored.slice(..stored.len().saturating_sub(CHECKSUM_BYTES));
        if file_name(name).is_some() {
            Self::File
        } else if CATALOG_CHECKPOINTS.parse(name).is_some() {
            Self::Catalog(decode_stored(name, contents).unwrap())
        } else if SNAPSHOT_MANIFESTS.parse(name).is_some() {
            Self::Snapshot(decode_stored(name, contents).unwrap())
        } else if Checkpoint::parse(name).is_some() {
            Self::Checkpoints(vec![decode_stored(name, contents).unwrap()])
        } else if CheckpointBatch::parse(name).is_some() {
            Self::Checkpoints(decode_batch(name, &contents))
        } else {
            Self::Other
        }
    }
}

/// The last part of the name of an SST or a pack.
pub(super) fn file_name(name: &str) -> Option<&str> {
    name.strip_prefix("tables/")?.rsplit('/').next()
}

/// Follows `docs/formats.md`.
fn decode_batch(name: &str, contents: &Bytes) -> Vec<RegionDescriptor> {
    const ENTRY_BYTES: usize = 24;
    let mut index = Reader(&contents[1..]);
    let count = index.u32().unwrap() as usize;
    let mut offset = contents.len() - index.0.len() + count * ENTRY_BYTES + CHECKSUM_BYTES;
    let mut descriptors = Vec::new();
    for _ in 0..count {
        let (_region, _log_index, length, _checksum) = (index.u64(), index.u64(), index.u32(), index.u32());
        let end = offset + length.unwrap() as usize;
        descriptors.push(decode_stored(name, contents.slice(offset..end)).unwrap());
        offset = end;
    }
    descriptors
}

/// The [names](file_name) of the objects that hold a region's SSTs.
pub(super) fn files_of(region: &RegionDescriptor) -> BTreeSet<String> {
    Manifest::parse(&region.manifest).unwrap().files().map(|file| file.object().to_string()).collect()
}

pub(super) fn table_of(region: &RegionDescriptor) -> u64 {
    region.schema.as_ref().map_or(0, |schema| schema.table_id)
}

/// The names of the snapshot manifests that a catalog needs.
pub(super) fn snapshots_of(catalog: &Catalog) -> impl Iterator<Item = String> {
    let of_tables = catalog.tables.values().map(|table| table.manifest_id).filter(|id| *id != 0);
    let dropped = catalog.dropped_tables.values().filter_map(|dropped| dropped.table.as_ref());
    let bases = catalog.tables.values().chain(dropped).flat_map(|table| &table.bases).map(|base| base.manifest_id);
    of_tables
        .chain(bases)
        .chain(catalog.snapshots.values().map(|it| it.manifest_id))
        .map(|id| SNAPSHOT_MANIFESTS.name(id))
}
