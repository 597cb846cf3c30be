//! Copies the needed changes of some objects into new ones, of one table each. Each region's changes come together
//! there, once each, so the new objects have fewer and larger chunks.

use std::collections::BTreeMap;

use futures::future::join_all;
use prost::Message;
use terrace_archive::{Archive, NewObject, Object, ObjectBuilder};
use terrace_common::{ClusterId, ErrorKind, Result, TableId};
use terrace_env::crash_point;
use terrace_env::task::blocking;
use terrace_proto::cluster::Chunk;
use terrace_proto::key_range;
use terrace_store::Store;

use super::needs::Needs;
use crate::stats::FileTotals;

/// A batch takes no further objects once its changes have this size, uncompressed. They are all in memory, to be sorted.
const BATCH_BYTES: usize = 32 << 20;
/// A new object with this many uncompressed bytes is not rewritten again. Without that, changes that compress well would
/// fill batch after batch, and never make a large object.
const FINAL_BYTES: usize = BATCH_BYTES / 4;
/// Objects are read together up to this number, and up to this stored size.
const PARALLEL_OBJECTS: usize = 16;
const PARALLEL_BYTES: u64 = 4 << 20;

pub(super) struct Rewriter<'a> {
    pub store: &'a Store,
    pub archive: &'a Archive,
    pub needs: &'a Needs,
    pub cluster: ClusterId,
}

#[derive(Default)]
pub(super) struct Batch {
    pub objects_read: usize,
    /// The names of those that have a damaged chunk, and have not been copied.
    pub damaged: Vec<String>,
    pub written: FileTotals,
    /// The names of the new objects that should stay as they are.
    pub finals: Vec<String>,
}

impl Rewriter<'_> {
    /// Rewrites the first of `objects`, at least one. Where `is_lost` holds, damaged chunks are left out.
    pub async fn rewrite_some(&self, objects: &[Object], is_lost: impl Fn(&Object) -> bool) -> Result<Batch> {
        let (mut batch, mut bytes) = (Batch::default(), 0);
        let mut tables = BTreeMap::<TableId, Vec<Chunk>>::new();
        while bytes < BATCH_BYTES && batch.objects_read < objects.len() {
            let next = read_together(&objects[batch.objects_read..]);
            let reads = Vec::from_iter(next.iter().map(|object| self.read_needed(object, is_lost(object))));
            for (object, chunks) in next.iter().zip(join_all(reads).await) {
                match chunks {
                    Err(error) if error.kind() == ErrorKind::Corrupt => batch.damaged.push(object.name.clone()),
                    chunks => {
                        for chunk in chunks? {
                            bytes += chunk.encoded_len();
                            tables.entry(TableId(chunk.table_id)).or_default().push(chunk);
                        }
                    }
                }
            }
            batch.objects_read += next.len();
        }
        for chunks in tables.into_values() {
            let (cluster, is_final) =
                (self.cluster, chunks.iter().map(Chunk::encoded_len).sum::<usize>() >= FINAL_BYTES);
            let Some(new) = blocking(move || build(chunks, cluster)).await? else { continue };
            new.upload(self.store).await?;
            terrace_env::rare_state("objects of the archive are rewritten");
            crash_point("collect", "rewritten").await;
            batch.written.add_file(new.object.size);
            batch.finals.extend(is_final.then_some(new.object.name));
        }
        Ok(batch)
    }

    /// An object's needed changes. One that another master has deleted has none.
    async fn read_needed(&self, object: &Object, skips_damage: bool) -> Result<Vec<Chunk>> {
        let index = self.archive.index(object).await?.unwrap_or_default();
        let needed = Vec::from_iter(
            index.iter().filter(|chunk| self.needs.includes(chunk.table(), &chunk.range(), chunk.entry.last_sequence)),
        );
        let mut chunks = Vec::new();
        if skips_damage {
            for chunk in needed {
                match self.archive.read_chunk(chunk).await {
                    Err(error) if error.kind() == ErrorKind::Corrupt => {
                        tracing::warn!("{error}, so table {} loses some of its archived changes", chunk.table());
                    }
                    read => chunks.extend(read?),
                }
            }
        } else {
            chunks = self.archive.read_chunks(&needed).await?.unwrap_or_default();
        }
        for chunk in &mut chunks {
            let floor = self.needs.floor(TableId(chunk.table_id), &key_range(&chunk.range));
            chunk.records.retain(|record| floor.is_some_and(|floor| record.sequence > floor));
        }
        Ok(chunks)
    }
}

fn read_together(objects: &[Object]) -> &[Object] {
    let mut bytes = 0;
    let fits = |object: &&Object| {
        bytes += object.size;
        bytes <= PARALLEL_BYTES
    };
    &objects[..objects.iter().take(PARALLEL_OBJECTS).take_while(fits).count().max(1)]
}

/// Makes an object of one table's chunks. A sequence number stands for one change of given keys, so a repeated one is a
/// duplicate.
fn build(mut chunks: Vec<Chunk>, cluster: ClusterId) -> Result<Option<NewObject>> {
    chunks.sort_by_cached_key(|chunk| {
        let keys = key_range(&chunk.range);
        (keys.start, keys.end, chunk.records.first().map(|record| record.sequence))
    });
    let mut builder = ObjectBuilder::default();
    let (mut range, mut last_sequence) = (None, 0);
    for mut chunk in chunks {
        if chunk.range != range {
            (range, last_sequence) = (chunk.range.clone(), 0);
        }
        chunk.records.retain(|record| record.sequence > last_sequence);
        last_sequence = chunk.records.last().map_or(last_sequence, |record| record.sequence);
        builder.push(chunk)?;
    }
    builder.finish(cluster)
}
