//! Gathers chunks into a new object.

use bytes::Bytes;
use prost::Message;
use terrace_common::{ClusterId, Result, TableId};
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::{ChangeRecord, Chunk, ChunkEntry};
use terrace_store::Store;

use crate::format;
use crate::object::Object;

/// A stored chunk takes no further change once it has this many bytes. A reader fetches whole chunks, so larger ones
/// would need fewer requests, and more memory.
const CHUNK_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct ObjectBuilder {
    encoded: Vec<u8>,
    entries: Vec<ChunkEntry>,
    /// The chunk that further changes may join.
    open: Chunk,
    open_bytes: usize,
}

/// A finished object that is not in the store yet.
#[derive(Debug, Clone)]
pub struct NewObject {
    pub object: Object,
    contents: Bytes,
}

impl ObjectBuilder {
    /// Adds changes. Those that directly follow the ones before them share their stored chunk.
    pub fn push(&mut self, chunk: Chunk) -> Result<()> {
        let Chunk { table_id, range, families, records } = chunk;
        if (table_id, &range, &families) != (self.open.table_id, &self.open.range, &self.open.families) {
            self.close_chunk()?;
            self.open = Chunk { table_id, range, families, records: Vec::new() };
        }
        for record in records {
            let follows = self.open.records.last().is_some_and(|last| last.sequence + 1 == record.sequence);
            if !follows || matches!(record.change, Some(Change::Merge(_))) || self.open_bytes >= CHUNK_BYTES {
                self.close_chunk()?;
            }
            self.open_bytes += record.encoded_len();
            self.open.records.push(record);
        }
        Ok(())
    }

    /// About how large the object is so far.
    pub fn bytes(&self) -> usize {
        self.encoded.len() + self.open_bytes
    }

    /// Returns `None` if no change has been added.
    pub fn finish(mut self, cluster: ClusterId) -> Result<Option<NewObject>> {
        self.close_chunk()?;
        let Self { mut encoded, entries, .. } = self;
        let Some(first) = entries.first() else { return Ok(None) };
        let table = entries.iter().all(|entry| entry.table_id == first.table_id).then_some(TableId(first.table_id));
        let first_ms = entries.iter().map(|entry| entry.first_ms).fold(u64::MAX, u64::min);
        let last_ms = entries.iter().map(|entry| entry.last_ms).fold(0, u64::max);
        format::put_index(&mut encoded, entries)?;
        let object = Object::new(table, first_ms, last_ms, cluster, encoded.len() as u64);
        Ok(Some(NewObject { object, contents: encoded.into() }))
    }

    fn close_chunk(&mut self) -> Result<()> {
        let records = std::mem::take(&mut self.open.records);
        let raw_bytes = std::mem::take(&mut self.open_bytes) as u32;
        let (Some(first), Some(last)) = (records.first(), records.last()) else { return Ok(()) };
        let times = || records.iter().map(|record| record.committed_ms);
        let is_load = |record: &ChangeRecord| matches!(record.change, Some(Change::Load(_)));
        let entry = ChunkEntry {
            table_id: self.open.table_id,
            range: self.open.range.clone(),
            families: self.open.families.clone(),
            first_sequence: first.sequence,
            last_sequence: last.sequence,
            first_ms: times().fold(u64::MAX, u64::min),
            last_ms: times().fold(0, u64::max),
            merge: if let Some(Change::Merge(merge)) = &first.change { Some(merge.clone()) } else { None },
            has_load: records.iter().any(is_load),
            bytes: 0,
            raw_bytes,
        };
        let bytes = format::put_records(&mut self.encoded, records)?;
        self.entries.push(ChunkEntry { bytes, ..entry });
        Ok(())
    }
}

impl NewObject {
    /// Stores the object durably, in one request. It can be repeated after a failure.
    pub async fn upload(&self, store: &Store) -> Result<()> {
        store.put_archive(&self.object.name, self.contents.clone()).await
    }
}
