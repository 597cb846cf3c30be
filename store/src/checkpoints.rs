//! Writes, lists and reads the regions' checkpoints, each of which is a document of its own or part of a *batch*.
//!
//! From cluster version 2, checkpoints of one table that are written together share a batch. A batch never spans
//! tables, so that damage to it, and the dropping of its table, affect no other table.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{ClusterVersion, Error, RegionId, Result, TableId};
use terrace_env::random::random_id;

use crate::checkpoint_batch;
pub use crate::checkpoint_batch::BatchContents;
use crate::layout::{Checkpoint, CheckpointBatch};
use crate::store::Store;

/// Fewer checkpoints are written as documents of their own. A batch would save little, since the collector has to read it
/// and may have to write it again, and only a document's name still tells whose it was once all its bytes are lost.
const MIN_BATCH_CHECKPOINTS: usize = 4;
/// A batch is closed once its descriptors reach this size. Larger ones would save requests, and make the collector write
/// more when one of their regions changes.
const BATCH_BYTES: usize = 1 << 20;
/// As many as a small server has slots for.
const PARALLEL_REQUESTS: usize = 16;
/// A listing is repeated if a listed batch has gone before it is read. The collector deletes in one burst for each round,
/// so the second attempt nearly always succeeds.
const LISTING_ATTEMPTS: usize = 3;

/// Stores checkpoints, each given with its encoded descriptor, in as few objects as the cluster's `version` allows.
///
/// As with [`Store::create_document`], success means that a recovery is sure to see them.
pub fn write(
    store: &Store,
    version: ClusterVersion,
    mut checkpoints: Vec<(Checkpoint, Bytes)>,
) -> BoxFuture<'_, Result<()>> {
    checkpoints.sort_by_key(|(name, _)| *name);
    checkpoints.dedup_by_key(|(name, _)| *name);
    let mut documents: Vec<(String, Bytes)> = Vec::new();
    let mut rest = &checkpoints[..];
    while let Some((first, _)) = rest.first() {
        let mut bytes = 0;
        let fits = |(name, descriptor): &&(Checkpoint, Bytes)| {
            let is_open = bytes < BATCH_BYTES;
            bytes += descriptor.len();
            is_open && name.table == first.table
        };
        let (group, later) = rest.split_at(rest.iter().take_while(fits).count());
        if version >= ClusterVersion::V2 && group.len() >= MIN_BATCH_CHECKPOINTS {
            let batch = CheckpointBatch { table: first.table, number: random_id() };
            documents.push((batch.to_string(), checkpoint_batch::encode(group).into()));
        } else {
            documents.extend(group.iter().map(|(name, descriptor)| (name.to_string(), descriptor.clone())));
        }
        rest = later;
    }
    // An earlier leader's checkpoint of the same name has the same files, and is kept.
    let create =
        move |(name, bytes): (String, Bytes)| async move { store.create_document(&name, &bytes).await.map(drop) };
    Box::pin(stream::iter(documents).map(Ok).try_for_each_concurrent(PARALLEL_REQUESTS, create))
}

/// `None` if the batch does not exist.
pub fn read_batch(store: &Store, batch: CheckpointBatch) -> BoxFuture<'_, Result<Option<BatchContents>>> {
    Box::pin(async move {
        let stored = store.get_unchecked_document(&batch.to_string()).await.map_err(|error| error.context(batch))?;
        stored.map(|stored| checkpoint_batch::decode(batch, &stored)).transpose()
    })
}

/// The names of the checkpoints in a store.
#[derive(Debug, Clone, Default)]
pub struct CheckpointListing {
    /// The checkpoints that are documents of their own.
    pub singles: BTreeSet<Checkpoint>,
    pub batches: BTreeMap<CheckpointBatch, BatchIndex>,
}

/// What a batch held when it was first listed.
#[derive(Debug, Clone)]
pub struct BatchIndex {
    pub checkpoints: Vec<Checkpoint>,
    pub is_damaged: bool,
}

impl BatchIndex {
    /// Whether the batch is so damaged that it no longer tells which checkpoints it had.
    pub fn is_lost(&self) -> bool {
        self.checkpoints.is_empty()
    }
}

/// One copy of a checkpoint. It is displayed as the name of the object that holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StoredCheckpoint {
    pub name: Checkpoint,
    pub batch: Option<CheckpointBatch>,
}

impl fmt::Display for StoredCheckpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.batch {
            Some(batch) => batch.fmt(f),
            None => self.name.fmt(f),
        }
    }
}

impl CheckpointListing {
    /// Lists the checkpoints of one table, or with `None` of all.
    pub fn read(store: &Store, table: Option<TableId>) -> BoxFuture<'_, Result<Self>> {
        Box::pin(async move {
            let mut listing = Self::default();
            listing.refresh(store, table).await?;
            Ok(listing)
        })
    }

    /// As [`Self::read`]. A batch never changes, so those that this listing has are not read again. After a failure the
    /// listing is incomplete, and fit only for another refresh.
    pub fn refresh<'a>(&'a mut self, store: &'a Store, table: Option<TableId>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            for _ in 0..LISTING_ATTEMPTS {
                if self.try_refresh(store, table).await? {
                    return Ok(());
                }
            }
            Err(Error::unavailable(format!("a master that is running keeps deleting checkpoints in the store {store}")))
        })
    }

    /// Returns false if a batch has gone. Its current checkpoints are then in an object that the listing may have missed.
    async fn try_refresh(&mut self, store: &Store, table: Option<TableId>) -> Result<bool> {
        let names = store.list(Checkpoint::DIRECTORY).await?;
        let is_wanted = |of: TableId| table.is_none_or(|table| table == of);
        self.singles =
            names.iter().filter_map(|name| Checkpoint::parse(name)).filter(|it| is_wanted(it.table)).collect();
        let batches: BTreeSet<_> =
            names.iter().filter_map(|name| CheckpointBatch::parse(name)).filter(|it| is_wanted(it.table)).collect();
        self.batches.retain(|batch, _| batches.contains(batch));
        let unread: Vec<_> = batches.into_iter().filter(|batch| !self.batches.contains_key(batch)).collect();
        let read = |batch| async move { Ok::<_, Error>((batch, read_batch(store, batch).await?)) };
        let mut replies = stream::iter(unread).map(read).buffer_unordered(PARALLEL_REQUESTS);
        let mut is_complete = true;
        while let Some((batch, contents)) = replies.try_next().await? {
            let Some(BatchContents { checkpoints, is_damaged }) = contents else {
                is_complete = false;
                continue;
            };
            let checkpoints = checkpoints.into_iter().map(|(name, _)| name).collect();
            self.batches.insert(batch, BatchIndex { checkpoints, is_damaged });
        }
        Ok(is_complete)
    }

    /// Every copy of every checkpoint.
    pub fn iter(&self) -> impl Iterator<Item = StoredCheckpoint> {
        copies(self.singles.iter(), self.batches.iter())
    }

    /// As [`Self::iter`], for one table.
    pub fn of(&self, table: TableId) -> impl Iterator<Item = StoredCheckpoint> {
        copies(self.singles_of(table), self.batches_of(table))
    }

    pub fn singles_of(&self, table: TableId) -> impl Iterator<Item = &Checkpoint> {
        let first = Checkpoint { table, region: RegionId(0), index: 0 };
        self.singles.range(first..).take_while(move |name| name.table == table)
    }

    pub fn batches_of(&self, table: TableId) -> impl Iterator<Item = (&CheckpointBatch, &BatchIndex)> {
        self.batches.range(CheckpointBatch { table, number: 0 }..=CheckpointBatch { table, number: u64::MAX })
    }

    /// The names of the objects that hold a table's checkpoints.
    pub fn objects_of(&self, table: TableId) -> impl Iterator<Item = String> {
        let batches = self.batches_of(table).map(|(batch, _)| batch.to_string());
        self.singles_of(table).map(ToString::to_string).chain(batches)
    }

    /// The tables that have checkpoints, intact or not.
    pub fn tables(&self) -> BTreeSet<TableId> {
        self.singles.iter().map(|name| name.table).chain(self.batches.keys().map(|batch| batch.table)).collect()
    }
}

fn copies<'a>(
    singles: impl Iterator<Item = &'a Checkpoint>,
    batches: impl Iterator<Item = (&'a CheckpointBatch, &'a BatchIndex)>,
) -> impl Iterator<Item = StoredCheckpoint> {
    let batched = batches.flat_map(|(&batch, index)| {
        index.checkpoints.iter().map(move |&name| StoredCheckpoint { name, batch: Some(batch) })
    });
    singles.map(|&name| StoredCheckpoint { name, batch: None }).chain(batched)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use object_store::memory::InMemory;

    use super::*;

    /// Writes `count` checkpoints of `bytes` bytes for each table, and returns the numbers of single ones and of batches.
    async fn objects(version: ClusterVersion, tables: u64, count: u64, bytes: usize) -> (usize, usize) {
        let store = Store::over(Arc::new(InMemory::new()));
        let name = |at| Checkpoint { table: TableId(at % tables), region: RegionId(10 + at), index: 5 };
        let names: BTreeSet<_> = (0..tables * count).map(name).collect();
        write(&store, version, names.iter().map(|name| (*name, vec![1; bytes].into())).collect()).await.unwrap();
        let mut listing = CheckpointListing::read(&store, None).await.unwrap();
        assert_eq!(listing.iter().map(|it| it.name).collect::<BTreeSet<_>>(), names);
        assert_eq!(listing.of(TableId(0)).count() as u64, count);

        let before = store.request_count();
        listing.refresh(&store, None).await.unwrap();
        assert_eq!(store.request_count() - before, 1, "a known batch is not read again");
        (listing.singles.len(), listing.batches.len())
    }

    #[tokio::test]
    async fn checkpoints_share_batches_of_bounded_size_by_table_from_version_2() {
        assert_eq!(objects(ClusterVersion::V1, 2, 50, 100).await, (100, 0));
        assert_eq!(objects(ClusterVersion::V2, 2, 50, 100).await, (0, 2));
        assert_eq!(objects(ClusterVersion::V2, 2, 3, 100).await, (6, 0));
        assert_eq!(objects(ClusterVersion::V2, 1, 21, BATCH_BYTES / 8).await, (0, 3));
    }
}
