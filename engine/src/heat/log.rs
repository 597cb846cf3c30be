//! The gets that have not been spilled to disk yet, in no order.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_common::Result;
use terrace_common::codec::{Malformed, Reader, put_varint};
use tokio::sync::Notify;

use super::key::TrackedGet;
use super::run::Heat;

/// More shards would drop fewer gets to contention, but each would fill, and force a spill, sooner.
const SHARDS: usize = 8;
/// A smaller log would be spilled too often.
pub(super) const MIN_LOG_BYTES: usize = 16 << 10;
/// What a row takes in an SST beside its key and its fragment.
const ROW_OVERHEAD: usize = 16;

#[derive(Debug)]
pub(super) struct AccessLog {
    /// `(key: field | bytes: varint | weight << 1 | is_repeat: varint)...`, where a key is a `TreeId` and a row.
    shards: [Mutex<Vec<u8>>; SHARDS],
    shard_bytes: AtomicUsize,
    /// Wakes the score merger when a shard is three quarters full.
    pub filling: Notify,
}

/// The shards that [`AccessLog::take`] has removed from a log.
pub(super) struct LogContents([Vec<u8>; SHARDS]);

impl AccessLog {
    pub fn new() -> Self {
        Self { shards: Default::default(), shard_bytes: (MIN_LOG_BYTES / SHARDS).into(), filling: Notify::new() }
    }

    pub fn resize(&self, bytes: usize) {
        self.shard_bytes.store(bytes / SHARDS, Relaxed);
    }

    /// Never waits. Returns false if the get was dropped.
    pub fn add(&self, TrackedGet { tree_id, row, key_hash, bytes, weight, is_repeat }: TrackedGet) -> bool {
        let max_bytes = self.shard_bytes.load(Relaxed);
        // If the row's own shard is busy or full, try the next.
        let shards = [0, 1].into_iter().map(|next| &self.shards[(key_hash.0 as usize % SHARDS + next) % SHARDS]);
        let Some(mut shard) = shards.filter_map(Mutex::try_lock).find(|shard| shard.len() < max_bytes) else {
            return false;
        };
        let before = shard.len();
        put_varint(&mut shard, (tree_id.0.len() + row.len()) as u64);
        shard.extend_from_slice(&tree_id.0);
        shard.extend_from_slice(row);
        put_varint(&mut shard, (row.len() + bytes + ROW_OVERHEAD) as u64);
        put_varint(&mut shard, u64::from(weight) << 1 | u64::from(is_repeat));
        if (before..shard.len()).contains(&(max_bytes - max_bytes / 4)) {
            self.filling.notify_one();
        }
        true
    }

    pub fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().is_empty())
    }

    pub fn take(&self) -> LogContents {
        LogContents(self.shards.each_ref().map(|shard| {
            let next = Vec::with_capacity(shard.lock().len());
            std::mem::replace(&mut *shard.lock(), next)
        }))
    }
}

impl LogContents {
    /// One entry for each get, in key order.
    pub fn sorted(&self) -> Result<Vec<(&[u8], Heat)>, Malformed> {
        let mut gets = Vec::new();
        for mut reader in self.0.iter().map(|shard| Reader(shard)) {
            while !reader.is_empty() {
                let (key, bytes, tagged) = (reader.field()?, reader.varint()?, reader.varint()?);
                gets.push((
                    key,
                    Heat { score: (tagged >> 1) as f32, bytes: bytes as u32, is_repeated: tagged & 1 == 1 },
                ));
            }
        }
        gets.sort_unstable_by_key(|(key, _)| *key);
        Ok(gets)
    }
}
