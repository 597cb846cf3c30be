//! Reads files under HBase's root directory, or under one that `ExportSnapshot` has written.

use std::ops::Range;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use terrace_common::text::quote;
use terrace_common::{Error, Result, limits};
use terrace_store::{Purpose, Store};
use tokio::runtime::Handle;

use super::hfile::{PendingRead, Source};
use super::snapshot::Snapshot;

/// Twice the size at which HBase itself refuses a manifest by default.
const MAX_MANIFEST_BYTES: usize = 128 << 20;
/// Where a table's file can be. HBase moves files to the archive at any time, so that is tried after the table's own
/// directory.
const PLACES: [&str; 3] = ["", "archive/", ".tmp/"];

#[derive(Clone)]
pub(super) struct Root {
    store: Store,
    runtime: Handle,
}

impl Root {
    pub fn open(url: &str) -> Result<Self> {
        Ok(Self { store: Store::open(url)?.with_purpose(Purpose::Import).urgent(), runtime: Handle::current() })
    }

    pub async fn snapshot(&self, name: &str) -> Result<Snapshot> {
        let directory = format!(".hbase-snapshot/{name}");
        let Some(description) = self.read_whole(&format!("{directory}/.snapshotinfo")).await? else {
            return Err(Error::not_found(format!(
                "{} has no snapshot {}: --hbase-root is the directory that holds .hbase-snapshot",
                self.store,
                quote(name)
            )));
        };
        let snapshot = match self.read_whole(&format!("{directory}/data.manifest")).await? {
            Some(manifest) => Snapshot::parse(description, manifest),
            None => Err(Error::invalid("it has no data.manifest, so it is incomplete or older than HBase 1.0")),
        };
        snapshot.map_err(|error| error.context(format!("cannot import the snapshot {}", quote(name))))
    }

    async fn read_whole(&self, path: &str) -> Result<Option<Bytes>> {
        match self.store.foreign_size(path).await? {
            None => Ok(None),
            Some(0) => Ok(Some(Bytes::new())),
            Some(size) => {
                limits::check_size(path, size as usize, MAX_MANIFEST_BYTES)?;
                self.store.read_foreign(path, 0..size).await
            }
        }
    }

    /// Finds one of a table's files.
    pub async fn find(&self, path: &str) -> Result<Arc<dyn Source>> {
        let paths = PLACES.map(|place| format!("{place}{path}"));
        for (position, path) in paths.iter().enumerate() {
            if let Some(size) = self.store.foreign_size(path).await? {
                return Ok(Arc::new(StoredFile { root: self.clone(), paths: paths[position..].into(), size }));
            }
        }
        Err(missing(&self.store))
    }
}

struct StoredFile {
    root: Root,
    /// Where the file was found, and the places to which it may move.
    paths: Arc<[String]>,
    size: u64,
}

impl Source for StoredFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn start_read(&self, range: Range<u64>) -> PendingRead {
        let (store, paths) = (self.root.store.clone(), self.paths.clone());
        let (sender, receiver) = mpsc::sync_channel(1);
        self.root.runtime.spawn(async move { sender.send(read(&store, &paths, range).await).is_ok() });
        Box::new(move || receiver.recv().unwrap_or_else(|_| Err(Error::unavailable("the import was stopped"))))
    }
}

async fn read(store: &Store, paths: &[String], range: Range<u64>) -> Result<Bytes> {
    for path in paths {
        if let Some(bytes) = store.read_foreign(path, range.clone()).await? {
            return Ok(bytes);
        }
    }
    Err(missing(store))
}

fn missing(store: &Store) -> Error {
    Error::not_found(format!("it is neither in {store} nor in the archive there"))
}
