//! The task that writes buckets, and removes those that the budgets have no room for.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{Error, Result};
use terrace_env::disk::Access;
use terrace_env::time::{Instant, sleep, timeout};

use super::format::read_listing;
use super::{Bucket, Buckets, FREE_INDEX_BYTES};
use crate::blocking;
use crate::tier::Shelf;

/// How soon buckets give way to the fast levels.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// How long a bucket that is not full stays in memory, where a restart loses it.
const CLOSE_AFTER: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(10);

pub(crate) async fn keep_buckets(shelf: Arc<Shelf>) {
    let buckets = &shelf.buckets;
    let (mut reserved, mut closed_at, mut is_loaded) = (0, Instant::now(), false);
    loop {
        let is_overdue = closed_at.elapsed() >= CLOSE_AFTER;
        let own = shelf.clone();
        let round = blocking(move || {
            if !is_loaded {
                own.buckets.load()?;
            }
            Ok(own.buckets.tend(own.bucket_limit(), is_overdue))
        });
        let outcome = round.await.inspect(|_| is_loaded = true).flatten();
        let index_bytes = buckets.state.lock().index_bytes().saturating_sub(FREE_INDEX_BYTES);
        shelf.cache.reserve(index_bytes);
        shelf.cache.release(std::mem::replace(&mut reserved, index_bytes));
        match outcome {
            Ok(true) => closed_at = Instant::now(),
            Ok(false) => drop(timeout(CHECK_EVERY, buckets.filled.notified()).await),
            Err(error) => {
                tracing::warn!("cannot cache blocks of slow files on local disk: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

impl Buckets {
    /// Takes in the buckets from before the start, newest first, as far as their index has room. Blocks.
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
                Ok((bytes, listing)) if state.index_bytes() < self.most_index_bytes => {
                    for &(key, offset) in &listing {
                        state.places.entry(key).or_insert((number, offset));
                    }
                    state.enter(number, Bucket { bytes, keys: listing.iter().map(|(key, _)| *key).collect() });
                }
                _ => {
                    drop(state);
                    self.remove(number)?;
                }
            }
        }
        Ok(())
    }

    /// Makes room, and then writes a bucket if one is due. Returns whether one was. Blocks.
    fn tend(&self, limit: u64, is_overdue: bool) -> Result<bool> {
        let mut state = self.state.lock();
        state.limit = limit;
        if is_overdue || state.open.records.len() >= self.bucket_bytes {
            state.close_bucket();
        }
        let unwritten = state.unwritten.clone();
        while (state.bytes > limit || state.index_bytes() > self.most_index_bytes)
            && let Some(&oldest) = state.buckets.keys().next()
        {
            state.forget(oldest);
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
            self.state.lock().forget(number);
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
