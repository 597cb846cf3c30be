//! Copies the needed changes of some objects into new ones, of one table each. Each region's changes come together
//! there, once each, so the new objects have fewer and larger chunks.

use std::collections::BTreeMap;

use futures::future::join_all;
use prost::Message;
use terrace_archive::{Archive, NewObject, Object, ObjectBuilder, StoredChunk};
use terrace_common::{ClusterId, Error, ErrorKind, Result, TableId};
use terrace_env::crash_point;
use terrace_env::task::blocking;
use terrace_proto::cluster::Chunk;
use terrace_proto::key_range;
use terrace_store::Store;

use super::found;
use super::needs::Needs;
use crate::stats::FileTotals;

/// A batch takes no further objects once its changes have this size, uncompressed. They are all in memory, to be sorted.
const BATCH_BYTES: usize = 32 << 20;
/// A new object with this many uncompressed bytes is not rewritten again. Without that, changes that compress well would
/// fill batch after batch, and never make a large object.
const FINAL_BYTES: usize = BATCH_BYTES / 4;
/// As many as the store's other background requests may use.
const PARALLEL_OBJECTS: usize = 16;

/// Of one object, unless its index cannot be read.
type NeededChunks = Result<Vec<StoredChunk>>;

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
            let next = self.plan_reads(&objects[batch.objects_read..], BATCH_BYTES - bytes).await;
            let reads = next.iter().map(|(object, needed)| self.read_needed(needed, is_lost(object)));
            for ((object, _), chunks) in next.iter().zip(join_all(Vec::from_iter(reads)).await) {
                match chunks {
                    Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
                    Err(error) if is_lost(object) => tracing::warn!("{error}, and its changes are given up"),
                    Err(_) => batch.damaged.push(object.name.clone()),
                    Ok(chunks) => {
                        for chunk in chunks {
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

    /// The first of `objects`, each with its needed chunks, until those reach `max_bytes`.
    async fn plan_reads<'a>(&self, objects: &'a [Object], max_bytes: usize) -> Vec<(&'a Object, NeededChunks)> {
        let objects = &objects[..objects.len().min(PARALLEL_OBJECTS)];
        let indexes = join_all(Vec::from_iter(objects.iter().map(|object| self.archive.index(object)))).await;
        let (mut planned, mut bytes) = (Vec::new(), 0);
        for (object, index) in objects.iter().zip(indexes) {
            let mut needed = found(index);
            if let Ok(chunks) = &mut needed {
                chunks.retain(|chunk| self.needs.includes(chunk.table(), &chunk.range(), chunk.entry.last_sequence));
                bytes += chunks.iter().map(|chunk| chunk.entry.raw_bytes as usize).sum::<usize>();
            }
            planned.push((object, needed));
            if bytes >= max_bytes {
                break;
            }
        }
        planned
    }

    /// The needed changes in one object's chunks.
    async fn read_needed(&self, needed: &NeededChunks, skips_damage: bool) -> Result<Vec<Chunk>> {
        let needed = Vec::from_iter(needed.as_ref().map_err(Error::clone)?);
        let mut chunks = Vec::new();
        if skips_damage {
            for chunk in needed {
                match self.archive.read_chunk(chunk).await {
                    Err(error) if error.kind() == ErrorKind::Corrupt => {
                        tracing::warn!("{error}, so table {} loses some of its archived changes", chunk.table());
                    }
                    read => chunks.push(found(read)?),
                }
            }
        } else {
            chunks = found(self.archive.read_chunks(&needed).await)?;
        }
        for chunk in &mut chunks {
            let floor = self.needs.floor(TableId(chunk.table_id), &key_range(&chunk.range));
            chunk.records.retain(|record| floor.is_some_and(|floor| record.sequence > floor));
        }
        Ok(chunks)
    }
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
