//! The gets that have not been written to disk yet, in no order.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use terrace_common::codec::{Malformed, Reader, put_varint};
use tokio::sync::Notify;

use super::Access;
use super::run::Heat;

const SHARDS: usize = 8;
pub(super) const FEWEST_BYTES: usize = 16 << 10;
/// What a row costs in a file beside its key and its fragment.
const ROW_OVERHEAD: usize = 16;

#[derive(Debug)]
pub(super) struct Log {
    /// `(key: field | bytes: varint | weight << 1 | is_repeat: varint)...`, where a key is a subject and a row.
    shards: [Mutex<Vec<u8>>; SHARDS],
    shard_bytes: AtomicUsize,
    /// Says that a shard is three quarters full.
    pub filling: Notify,
}

/// What a log held.
pub(super) struct Taken([Vec<u8>; SHARDS]);

impl Log {
    pub fn new() -> Self {
        Self { shards: Default::default(), shard_bytes: (FEWEST_BYTES / SHARDS).into(), filling: Notify::new() }
    }

    pub fn resize(&self, bytes: usize) {
        self.shard_bytes.store(bytes / SHARDS, Relaxed);
    }

    pub fn add(&self, Access { subject, row, mark, bytes, weight, is_repeat }: Access) -> bool {
        let most = self.shard_bytes.load(Relaxed);
        // If its own shard is busy or full, the next may do.
        let shards = [0, 1].into_iter().map(|next| &self.shards[(mark.0 as usize % SHARDS + next) % SHARDS]);
        let Some(mut shard) = shards.filter_map(Mutex::try_lock).find(|shard| shard.len() < most) else { return false };
        let before = shard.len();
        put_varint(&mut shard, (subject.0.len() + row.len()) as u64);
        shard.extend_from_slice(&subject.0);
        shard.extend_from_slice(row);
        put_varint(&mut shard, (row.len() + bytes + ROW_OVERHEAD) as u64);
        put_varint(&mut shard, u64::from(weight) << 1 | u64::from(is_repeat));
        if (before..shard.len()).contains(&(most - most / 4)) {
            self.filling.notify_one();
        }
        true
    }

    pub fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().is_empty())
    }

    pub fn take(&self) -> Taken {
        Taken(self.shards.each_ref().map(|shard| {
            let next = Vec::with_capacity(shard.lock().len());
            std::mem::replace(&mut *shard.lock(), next)
        }))
    }
}

impl Taken {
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
