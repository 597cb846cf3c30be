//! An HDFS client that remembers where the blocks of recently read files are.
//!
//! The library's client asks the NameNode twice for each read: for the file's status, and for its blocks. Only SSTs are
//! read by range, and they never change. So this client keeps a *reader*, which is a file's list of blocks and holds no
//! connection, and further reads go straight to a DataNode.
//!
//! A reader is dropped when a read with it fails, since the blocks may have moved. It is also dropped when its file is
//! written, as by a repair, and when its size is asked for, with which a check for damage begins.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use hdfs_native::HdfsError;
use hdfs_native::file::FileReader;
use hdfs_native_object_store::HdfsObjectStore;
use object_store::path::Path as Location;
use object_store::{
    CopyOptions, GetOptions, GetRange, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;
use terrace_env::time::Instant;

/// A reader takes a kilobyte or two. The cache's two generations of this many cover 256 GiB of full-sized SSTs.
const GENERATION_READERS: usize = 2048;
/// A reader avoids for life a DataNode that has once failed it, and does not learn of nearer replicas. So it is used for
/// at most this long, which is also far shorter than the ten hours that its block tokens last.
const MAX_READER_AGE: Duration = Duration::from_mins(10);

pub(super) struct HdfsClient {
    store: HdfsObjectStore,
    client: hdfs_native::Client,
    readers: Mutex<ReaderCache<Arc<FileReader>>>,
}

impl HdfsClient {
    pub fn new(client: hdfs_native::Client) -> Self {
        Self { store: HdfsObjectStore::new(client.clone()), client, readers: Mutex::new(ReaderCache::new()) }
    }

    /// Returns the bytes, and the size of the file. There are no bytes if the file ends before `range` does.
    async fn read(&self, location: &Location, range: &Range<u64>) -> Result<(Bytes, u64), HdfsError> {
        let cached = self.readers.lock().get(location, Instant::now());
        if let Some(reader) = cached {
            if let Ok(Some(bytes)) = read_range(&reader, range).await {
                return Ok((bytes, reader.file_length() as u64));
            }
            self.forget(location);
        }
        let reader = Arc::new(self.client.read(&format!("/{location}")).await?);
        let (bytes, size) = (read_range(&reader, range).await?, reader.file_length() as u64);
        if bytes.is_some() {
            self.readers.lock().insert(location.clone(), reader, Instant::now());
        }
        Ok((bytes.unwrap_or_default(), size))
    }

    fn forget(&self, location: &Location) {
        self.readers.lock().remove(location);
    }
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

#[async_trait]
impl ObjectStore for HdfsClient {
    async fn get_opts(&self, location: &Location, options: GetOptions) -> Result<GetResult> {
        let range = match &options.range {
            Some(GetRange::Bounded(range)) if !range.is_empty() && !options.head => range.clone(),
            _ => {
                self.forget(location);
                return self.store.get_opts(location, options).await;
            }
        };
        let (bytes, size) = self.read(location, &range).await.map_err(|error| match error {
            HdfsError::FileNotFound(_) => {
                object_store::Error::NotFound { path: location.to_string(), source: error.into() }
            }
            _ => object_store::Error::Generic { store: "HDFS", source: error.into() },
        })?;
        // A reader knows nothing of a file but its size, and a read of an SST needs no more.
        let meta = ObjectMeta {
            location: location.clone(),
            last_modified: Default::default(),
            size,
            e_tag: None,
            version: None,
        };
        Ok(GetResult {
            range: range.start..range.start + bytes.len() as u64,
            payload: GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
            meta,
            attributes: Default::default(),
            extensions: Default::default(),
        })
    }

    async fn put_opts(&self, location: &Location, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let result = self.store.put_opts(location, payload, options).await;
        self.forget(location);
        result
    }

    async fn put_multipart_opts(
        &self,
        location: &Location,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.forget(location);
        self.store.put_multipart_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Location>>) -> BoxStream<'static, Result<Location>> {
        self.store.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Location>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.store.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Location>) -> Result<ListResult> {
        self.store.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Location, to: &Location, options: CopyOptions) -> Result<()> {
        self.forget(to);
        self.store.copy_opts(from, to, options).await
    }
}

impl fmt::Debug for HdfsClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.store, f)
    }
}

impl fmt::Display for HdfsClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.store, f)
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
