//! The bucket writer: the task that writes full buckets, and evicts those that exceed the budgets.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{Error, Result};
use terrace_env::disk::Access;
use terrace_env::task::blocking;
use terrace_env::time::{Instant, sleep, timeout};

use super::format::read_listing;
use super::{Bucket, BucketCache, FREE_INDEX_BYTES, State};
use crate::cache::memory::MemoryCache;
use crate::disk::LocalFiles;

/// How often the limit is checked when nothing wakes the writer, and so how long the cache may stay past it.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long a partly filled bucket stays in memory, where a restart loses it. A shorter time would make more small
/// files.
const CLOSE_AFTER: Duration = Duration::from_secs(30);
/// The cache is optional, so a failing disk is retried, and logged, only rarely.
const RETRY_PAUSE: Duration = Duration::from_secs(10);

/// Charges the memory of the buckets' index to `cache`.
pub(crate) async fn bucket_writer_loop(buckets: &Arc<BucketCache>, local_files: &Arc<LocalFiles>, cache: &MemoryCache) {
    let (mut reserved, mut closed_at, mut is_loaded) = (0, Instant::now(), false);
    loop {
        let is_overdue = closed_at.elapsed() >= CLOSE_AFTER;
        let round = blocking({
            let (buckets, local_files) = (buckets.clone(), local_files.clone());
            move || {
                if !is_loaded {
                    buckets.load()?;
                }
                // The inner result is the round's. The outer one says whether the buckets have been loaded.
                Ok(buckets.evict_and_write(local_files.bucket_limit(), is_overdue))
            }
        });
        let outcome = round.await.inspect(|_| is_loaded = true).flatten();
        let index_bytes = buckets.index_bytes(&buckets.state.lock()).saturating_sub(FREE_INDEX_BYTES);
        cache.reserve(index_bytes);
        cache.release(std::mem::replace(&mut reserved, index_bytes));
        match outcome {
            Ok(true) => closed_at = Instant::now(),
            Ok(false) => drop(timeout(CHECK_INTERVAL, buckets.wake_writer.notified()).await),
            Err(error) => {
                tracing::warn!("cannot cache blocks of slow files on local disk: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

impl BucketCache {
    /// Indexes the buckets that an earlier process left, newest first, and removes those that do not fit the index.
    /// Blocks.
    fn load(&self) -> Result<()> {
        let names = match self.disk.list(&self.dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            names => names.map_err(|cause| Error::io("list", &self.dir, cause))?,
        };
        for number in names.iter().rev().filter_map(|name| name.strip_suffix(".bucket")?.parse::<u32>().ok()) {
            let path = self.path(number);
            let file = self.disk.open(&path, Access::Direct).map_err(|cause| Error::io("open", &path, cause));
            let listing = file.and_then(|file| read_listing(&*file));
            let listing = listing.inspect_err(|error| tracing::info!("dropping {}: {error}", path.display()));
            if !self.update(|state| self.adopt(state, number, listing.ok())) {
                self.remove(number)?;
            }
        }
        Ok(())
    }

    /// Indexes a bucket on disk, given its size and listing if it is intact. Returns whether to keep the file.
    fn adopt(&self, state: &mut State, number: u32, listing: Option<(u64, Vec<(u64, u32)>)>) -> bool {
        state.open_number = state.open_number.max(number.wrapping_add(1));
        let Some((bytes, listing)) = listing else { return false };
        if !state.buckets.contains_key(&number) && self.index_bytes(state) < self.max_index_bytes() {
            for &(key, offset) in &listing {
                self.directory.shard(key).places.entry(key).or_insert((number, offset));
            }
            state.insert_bucket(number, Bucket { bytes, keys: listing.iter().map(|(key, _)| *key).collect() });
        }
        state.buckets.contains_key(&number)
    }

    /// Evicts down to `limit`, and then writes a closed bucket if there is one. Returns whether there was. Blocks.
    fn evict_and_write(&self, limit: u64, is_overdue: bool) -> Result<bool> {
        let unwritten = self.update(|state| {
            state.limit = limit;
            if is_overdue || state.open.records.len() >= self.bucket_bytes() {
                state.close_bucket();
            }
            state.unwritten.clone()
        });
        while let Some(oldest) = self.bucket_to_evict() {
            self.remove(oldest)?;
        }
        let Some((number, bytes)) = unwritten else { return Ok(false) };
        let (is_wanted, path) = (self.state.lock().buckets.contains_key(&number), self.path(number));
        let write = || {
            self.disk.create_dir_all(&self.dir)?;
            self.disk.create(&path, Access::Direct)?.write_at(0, &bytes)
        };
        let written = if is_wanted { write() } else { Ok(()) };
        self.update(|state| state.unwritten = None);
        written.map(|()| true).map_err(|cause| {
            self.remove(number).ok();
            Error::io("write", &path, cause)
        })
    }

    fn bucket_to_evict(&self) -> Option<u32> {
        let state = self.state.lock();
        let is_over = state.bytes > state.limit || self.index_bytes(&state) > self.max_index_bytes();
        state.buckets.keys().next().copied().filter(|_| is_over)
    }

    /// Forgets a bucket, and deletes its file. Blocks.
    fn remove(&self, number: u32) -> Result<()> {
        let keys = self.update(|state| state.remove_bucket(number));
        self.directory.remove_bucket(number, &keys);
        let path = self.path(number);
        match self.disk.remove(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io("remove", &path, cause)),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::TableId;
    use terrace_env::sim::SimDisk;
    use terrace_store::FileId;
    use terrace_store::sst::BlockHandle;

    use super::*;
    use crate::disk::LocalReads;
    use crate::options::Budgets;

    #[tokio::test]
    #[allow(clippy::await_holding_lock, reason = "the test shows that gets do not need the lock")]
    async fn hits_on_disk_misses_and_refusals_do_not_take_the_lock_of_the_buckets() {
        let budgets = Budgets { cache: 0, memtables: 0, fast: 256 << 10 };
        let cache = BucketCache::new(Arc::new(SimDisk::default()), "/buckets".into(), budgets);
        let (id, reads) = (FileId::new(TableId(1)), LocalReads::default());
        let get = async |offset| cache.get(&reads, id, BlockHandle { offset, len: 1024 }).await;
        cache.evict_and_write(10_000, false).unwrap();
        for offset in 0..8 {
            cache.add(id, offset, &[offset as u8; 1024], true);
            assert!(cache.evict_and_write(10_000, false).unwrap());
        }
        assert!(get(7).await.is_some(), "this opens the file");

        let _state = cache.state.lock();
        assert_eq!(get(7).await.unwrap(), [7; 1024][..]);
        cache.add(id, 100, &[0; 1024], false);
        assert_eq!(get(100).await, None);
    }
}
