//! The bucket writer: the task that writes full buckets, and evicts those that exceed the budgets.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{Error, Result};
use terrace_env::disk::Access;
use terrace_env::task::blocking;
use terrace_env::time::{Instant, sleep, timeout};

use super::format::read_listing;
use super::{Bucket, BucketCache, FREE_INDEX_BYTES};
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
        let index_bytes = buckets.state.lock().index_bytes().saturating_sub(FREE_INDEX_BYTES);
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
            let mut state = self.state.lock();
            state.open_number = state.open_number.max(number.wrapping_add(1));
            match listing {
                Ok(_) if state.buckets.contains_key(&number) => {}
                Ok((bytes, listing)) if state.index_bytes() < self.max_index_bytes => {
                    for &(key, offset) in &listing {
                        state.index.entry(key).or_insert((number, offset));
                    }
                    state.insert_bucket(number, Bucket { bytes, keys: listing.iter().map(|(key, _)| *key).collect() });
                }
                _ => {
                    drop(state);
                    self.remove(number)?;
                }
            }
        }
        Ok(())
    }

    /// Evicts down to `limit`, and then writes a closed bucket if there is one. Returns whether there was. Blocks.
    fn evict_and_write(&self, limit: u64, is_overdue: bool) -> Result<bool> {
        let mut state = self.state.lock();
        state.limit = limit;
        if is_overdue || state.open.records.len() >= self.bucket_bytes {
            state.close_bucket();
        }
        let unwritten = state.unwritten.clone();
        while (state.bytes > limit || state.index_bytes() > self.max_index_bytes)
            && let Some(&oldest) = state.buckets.keys().next()
        {
            state.remove_bucket(oldest);
            parking_lot::MutexGuard::unlocked(&mut state, || self.remove(oldest))?;
        }
        let Some((number, bytes)) = unwritten else { return Ok(false) };
        let (is_wanted, path) = (state.buckets.contains_key(&number), self.path(number));
        drop(state);
        let write = || {
            self.disk.create_dir_all(&self.dir)?;
            self.disk.create(&path, Access::Direct)?.write_at(0, &bytes)
        };
        let written = if is_wanted { write() } else { Ok(()) };
        self.state.lock().unwritten = None;
        written.map(|()| true).map_err(|cause| {
            self.state.lock().remove_bucket(number);
            self.remove(number).ok();
            Error::io("write", &path, cause)
        })
    }

    fn remove(&self, number: u32) -> Result<()> {
        let path = self.path(number);
        match self.disk.remove(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io("remove", &path, cause)),
            _ => Ok(()),
        }
    }
}
