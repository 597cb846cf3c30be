//! Reads files, and remembers where the blocks of recently read SSTs are.
//!
//! Only SSTs are read by range, and they never change. So a *reader*, which is a file's list of blocks and holds no
//! connection, is kept, and further reads go straight to a DataNode.
//!
//! A reader is dropped when a read with it fails, since the blocks may have moved. It is also dropped when its file is
//! written, as by a repair, and when its size is asked for, with which a check for damage begins.

use std::collections::HashMap;
use std::iter;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hdfs_native::file::FileReader;
use hdfs_native::{Client, HdfsError};
use object_store::path::Path as Location;
use parking_lot::Mutex;
use terrace_env::time::Instant;

use super::race::race;

/// A reader takes a kilobyte or two. The cache's two generations of this many cover 256 GiB of full-sized SSTs.
const GENERATION_READERS: usize = 2048;
/// A reader avoids for life a DataNode that has once failed it, and does not learn of nearer replicas. So it is used for
/// at most this long, which is also far shorter than the ten hours that its block tokens last.
const MAX_READER_AGE: Duration = Duration::from_mins(10);
/// A read of a whole file that takes this long is made again alongside, since the NameNode may then name another replica first.
/// Waiting out a frozen DataNode for each document would fail a server's check of the store.
const HEAD_START: Duration = Duration::from_millis(400);
/// With the first read, as many as a block usually has replicas.
const MAX_HEDGES: usize = 2;

pub(super) struct Readers(Mutex<ReaderCache<Arc<FileReader>>>);

impl Default for Readers {
    fn default() -> Self {
        Self(Mutex::new(ReaderCache::new()))
    }
}

impl Readers {
    /// Returns the bytes, and the size of the file. There are no bytes if the file ends before `range` does.
    pub async fn read(
        &self,
        client: &Client,
        location: &Location,
        range: &Range<u64>,
    ) -> Result<(Bytes, u64), HdfsError> {
        let cached = self.0.lock().get(location, Instant::now());
        if let Some(reader) = cached {
            if let Ok(Some(bytes)) = read_range(&reader, range).await {
                return Ok((bytes, reader.file_length() as u64));
            }
            self.forget(location);
        }
        let reader = Arc::new(client.read(&format!("/{location}")).await?);
        let (bytes, size) = (read_range(&reader, range).await?, reader.file_length() as u64);
        if bytes.is_some() {
            self.0.lock().insert(location.clone(), reader, Instant::now());
        }
        Ok((bytes.unwrap_or_default(), size))
    }

    pub fn forget(&self, location: &Location) {
        self.0.lock().remove(location);
    }
}

pub(super) async fn read_whole(client: &Client, path: &str) -> Result<Bytes, HdfsError> {
    let candidate = || {
        let read = async {
            let reader = client.read(path).await?;
            Ok(read_range(&reader, &(0..reader.file_length() as u64)).await?.unwrap_or_default())
        };
        (HEAD_START, read)
    };
    race(candidate(), iter::repeat_with(candidate).take(MAX_HEDGES), |_| false).await
}

/// `None` if the file ends before `range` does, which would make the library panic.
async fn read_range(reader: &FileReader, range: &Range<u64>) -> Result<Option<Bytes>, HdfsError> {
    if range.end > reader.file_length() as u64 {
        return Ok(None);
    }
    let len = (range.end - range.start) as usize;
    match reader.read_range(range.start as usize, len).await? {
        bytes if bytes.len() == len => Ok(Some(bytes)),
        bytes => Err(HdfsError::DataTransferError(format!("a read gave {} bytes instead of {len}", bytes.len()))),
    }
}

/// Readers with the time of their opening, in two generations. A reader that is used moves to the young one. When that
/// is full, it replaces the old one.
struct ReaderCache<R> {
    young: HashMap<Location, (R, Instant)>,
    old: HashMap<Location, (R, Instant)>,
}

impl<R: Clone> ReaderCache<R> {
    fn new() -> Self {
        Self { young: HashMap::new(), old: HashMap::new() }
    }

    fn get(&mut self, location: &Location, now: Instant) -> Option<R> {
        if let Some((location, (reader, opened))) = self.old.remove_entry(location) {
            self.insert(location, reader, opened);
        }
        let (reader, opened) = self.young.get(location)?;
        (now - *opened < MAX_READER_AGE).then(|| reader.clone())
    }

    fn insert(&mut self, location: Location, reader: R, opened: Instant) {
        if self.young.len() >= GENERATION_READERS {
            self.old = std::mem::take(&mut self.young);
        }
        self.old.remove(&location);
        self.young.insert(location, (reader, opened));
    }

    fn remove(&mut self, location: &Location) {
        self.young.remove(location);
        self.old.remove(location);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_is_bounded_and_keeps_a_reader_in_use_until_it_is_too_old() {
        let (mut cache, now) = (ReaderCache::new(), Instant::now());
        let name = |n: usize| Location::from(n.to_string());
        for n in 0..5 * GENERATION_READERS {
            cache.insert(name(n), n, now);
            assert_eq!(cache.get(&name(0), now), Some(0));
            assert!(cache.young.len() + cache.old.len() <= 2 * GENERATION_READERS);
        }
        assert_eq!(cache.get(&name(1), now), None);
        assert_eq!(cache.get(&name(0), now + MAX_READER_AGE), None);
        cache.remove(&name(0));
        assert_eq!(cache.get(&name(0), now), None);
    }
}
