//! Table files in the store.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use object_store::path::Path as Location;
use object_store::{GetOptions, ObjectStoreExt, PutMode};
use terrace_common::{Error, Result};
use terrace_env::disk::{Disk, File, OsDisk};
use terrace_env::task::blocking;
use tokio::sync::Mutex;

use super::backend::{Kind, Objects};
use super::requests::ATTEMPTS;
use super::{Fault, Lane, MARKER, Store};
use crate::FileId;

const FOLDER: &str = "tables";
pub(super) const PART_BYTES: u64 = 8 << 20;
const PARALLEL_PARTS: usize = 4;

impl Store {
    /// Reads for a user, unless it is called within [`Self::in_background`].
    pub async fn read(&self, id: FileId, range: Range<u64>) -> Result<Bytes> {
        let is_background = self.document_lane == Lane::Background
            && self.purpose.is_some_and(|purpose| purpose != crate::Purpose::UserRead);
        let lane = if is_background { Lane::Background } else { Lane::current() };
        let bytes = range.end - range.start;
        let attempt = || {
            let read = match self.local_path(id) {
                Some(path) => read_in_folder(path, range.clone()).left_future(),
                None => read_range(self.backend.objects(), location(id), range.clone()).right_future(),
            };
            self.attempt(lane, self.time_to_read(lane, bytes), read)
        };
        match self.retry(|| self.hedged(lane, bytes, attempt)).await {
            Ok(bytes) => Ok(bytes),
            Err(Fault::Short) => Err(Error::corrupt(format!("it is cut short in the store {self}"))),
            Err(Fault::Missing) => {
                if let Some(tables) = self.backend.folder().map(|root| root.join(FOLDER)) {
                    // A store that is not mounted has lost nothing.
                    let find = move || tables.metadata().map_err(|cause| Error::io("find", &tables, cause));
                    self.in_folder(find).await?;
                }
                Err(Error::corrupt(format!("it is missing from the store {self}")))
            }
            Err(fault) => Err(self.error(fault)),
        }
    }

    /// The size of a table file, or `None` if the store does not have it.
    pub async fn file_size(&self, id: FileId) -> Result<Option<u64>> {
        let size = self.request(Lane::Background, self.time_for(0), location(id), |objects, name| async move {
            Ok(objects.head(&name).await?.size)
        });
        match size.await {
            Ok(size) => Ok(Some(size)),
            Err(Fault::Missing) => Ok(None),
            Err(fault) => Err(self.error(fault)),
        }
    }

    /// Where the file is, if the store is a folder.
    pub fn local_path(&self, id: FileId) -> Option<PathBuf> {
        Some(self.backend.folder()?.join(location(id).as_ref()))
    }

    /// Stores the synced local file at `path` durably by a hard link. Returns false where that does not work.
    pub async fn link(&self, id: FileId, disk: &Arc<dyn Disk>, path: &Path) -> Result<bool> {
        if let Some((root, target)) = self.backend.folder().map(Path::to_owned).zip(self.local_path(id)) {
            self.hold_lease().await?;
            let (disk, path) = (disk.clone(), path.to_owned());
            let link = move || {
                // An unmounted store must not be quietly replaced by a folder on the disk beneath it.
                disk.open(&root.join(MARKER), terrace_env::disk::Access::Buffered)
                    .map_err(|cause| Error::io("find the store's marker in", &root, cause))?;
                let dir = target.parent().unwrap_or(&root);
                disk.create_dir_all(dir).map_err(|cause| Error::io("create", dir, cause))?;
                if disk.hard_link(&path, &target).is_err() {
                    return Ok(false);
                }
                // Another upload may have created the folders, and not synced them yet.
                let mut dirs = dir.ancestors().take_while(|dir| dir.starts_with(&root));
                dirs.try_for_each(|dir| disk.sync_dir(dir).map_err(|cause| Error::io("sync", dir, cause)))
                    .map(|()| true)
            };
            return self.in_folder(link).await;
        }
        Ok(false)
    }

    /// Stores a copy of a local file durably. It replaces a file of the same name.
    pub async fn upload(&self, id: FileId, file: &Arc<dyn File>, size: u64) -> Result<()> {
        let part = |offset: u64| {
            let (file, len) = (file.clone(), PART_BYTES.min(size - offset) as usize);
            let unreadable = move |cause| Error::unavailable(format!("cannot read the local copy of {id}: {cause}"));
            blocking(move || file.read_at(offset, len).map_err(unreadable))
        };
        self.write(id, size, part).await
    }

    /// Copies a file to another store, under the name `copy`.
    pub async fn copy_file(&self, id: FileId, size: u64, target: &Self, copy: FileId) -> Result<()> {
        let part = |offset: u64| Self::in_background(self.read(id, offset..size.min(offset + PART_BYTES)));
        target.write(copy, size, part).await.map_err(|error| error.context(format_args!("table file {id}")))
    }

    /// All table files, and in a folder or HDFS also the remains of uploads that were cut off.
    pub async fn list_files(&self) -> Result<Vec<FileId>> {
        let names = match self.backend.folder().map(|root| root.join(FOLDER)) {
            Some(tables) => self.in_folder(move || list_folder(&tables)).await?,
            None => self.list_with_remains(FOLDER).await?,
        };
        let id = |name: &String| FileId::parse(self.staged_for(name).or(name.rsplit('/').next())?);
        Ok(names.iter().filter_map(id).collect())
    }

    /// As [`Self::list_files`], with each file's size.
    pub async fn files_with_sizes(&self) -> Result<Vec<(FileId, u64)>> {
        Ok(self.list_files().await?.into_iter().map(|id| (id, 0)).collect())
    }

    /// Makes `path` a hard link to an SST of a directory store. Returns false where that does not work. Blocks.
    pub fn link_to_local(&self, id: FileId, disk: &dyn Disk, path: &Path) -> bool {
        self.local_path(id).is_some_and(|stored| disk.hard_link(&stored, path).is_ok())
    }

    /// Removes a table file, if it is there, and the remains of its uploads.
    pub async fn delete_file(&self, id: FileId) -> Result<()> {
        self.hold_lease().await?;
        if let Some(path) = self.local_path(id) {
            self.in_folder(move || Ok(OsDisk.remove(&path.with_file_name(format!("{id}#1"))).ok())).await?;
        } else if let Kind::Hdfs(_) = self.backend.kind {
            for attempt in 1..=ATTEMPTS {
                self.delete(&format!("{FOLDER}/{}/.{id}.tmp.{attempt}", id.table)).await?;
            }
        }
        self.delete(location(id).as_ref()).await
    }

    /// If `path` is where the backend puts a file while it writes it, the name that the file was to get.
    pub(super) fn staged_for<'a>(&self, path: &'a str) -> Option<&'a str> {
        let name = path.rsplit('/').next()?;
        match self.backend.kind {
            Kind::Folder(_) => name.strip_suffix("#1"),
            Kind::Hdfs(_) => {
                let (name, attempt) = name.strip_prefix('.')?.rsplit_once(".tmp.")?;
                attempt.parse::<u32>().ok().map(|_| name)
            }
            Kind::Bucket => None,
        }
    }

    /// `part` gives the bytes from an offset on, [`PART_BYTES`] of them unless the file ends.
    async fn write<F>(&self, id: FileId, size: u64, part: impl Fn(u64) -> F + Sync) -> Result<()>
    where
        F: Future<Output = Result<Bytes>> + Send,
    {
        let written = match size {
            ..=PART_BYTES => self.put(location(id), part(0).await?, PutMode::Overwrite).await,
            _ => self.retry(|| self.write_parts(id, size, &part)).await,
        };
        written.map_err(|fault| self.error(fault))
    }

    async fn write_parts<F>(&self, id: FileId, size: u64, part: &(impl Fn(u64) -> F + Sync)) -> Result<(), Fault>
    where
        F: Future<Output = Result<Bytes>> + Send,
    {
        let (lane, objects) = (Lane::Background, self.backend.objects());
        let begin = async move { Ok(objects.put_multipart(&location(id)).await?) };
        let mut upload = self.attempt(lane, self.time_for(0), self.leased(begin)).await?;
        let parts = stream::iter((0..size).step_by(PART_BYTES as usize)).then(part).map_err(Fault::Source);
        let sends = parts.map_ok(|bytes| {
            self.attempt(lane, self.time_for(PART_BYTES), upload.put_part(bytes.into()).map_err(Fault::from))
        });
        let mut sent = sends.try_buffer_unordered(PARALLEL_PARTS).try_collect::<()>().boxed().await;

        // Shared, since an attempt may outlive its caller.
        let upload = Arc::new(Mutex::new(upload));
        if sent.is_ok() {
            let upload = upload.clone();
            let complete = async move { Ok(upload.lock().await.complete().await.map(drop)?) };
            sent = self.attempt(lane, self.time_for(PART_BYTES), self.leased(complete)).await;
        }
        if sent.is_err() {
            self.attempt(lane, self.time_for(0), async move { Ok(upload.lock().await.abort().await?) }).await.ok();
        }
        sent
    }

    async fn in_folder<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let done = self.attempt(Lane::Background, self.time_for(0), blocking(work).map_err(Fault::Source));
        done.await.map_err(|fault| self.error(fault))
    }
}

/// Only the size that the store states can show a file to be short, never the length of a reply.
async fn read_range(objects: Objects, name: Location, range: Range<u64>) -> Result<Bytes, Fault> {
    match objects.get_opts(&name, GetOptions::new().with_range(Some(range.clone()))).await.map_err(Fault::from) {
        Ok(reply) if reply.meta.size < range.end => Err(Fault::Short),
        Ok(reply) => Fault::unless_whole(reply.bytes().await?, range.end - range.start),
        Err(fault) if fault.is_about_range() && objects.head(&name).await?.size < range.end => Err(Fault::Short),
        Err(fault) => Err(fault),
    }
}

/// In one visit to a thread, where the library takes two. The buffer is the caller's, so that the many threads which
/// wait for a slow disk do not each keep memory.
async fn read_in_folder(path: PathBuf, range: Range<u64>) -> Result<Bytes, Fault> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let read = move || std::fs::File::open(path)?.read_exact_at(&mut bytes, range.start).map(|()| bytes.into());
    blocking(move || Ok(read())).await.map_err(Fault::Source)?.map_err(|cause: io::Error| match cause.kind() {
        io::ErrorKind::NotFound => Fault::Missing,
        io::ErrorKind::UnexpectedEof => Fault::Short,
        _ => Fault::Failed(cause.to_string()),
    })
}

fn location(id: FileId) -> Location {
    format!("{FOLDER}/{}/{id}", id.table).into()
}

/// The names two levels below `root`.
fn list_folder(root: &Path) -> Result<Vec<String>> {
    let list = |dir: &Path| match OsDisk.list(dir) {
        Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(Vec::new()),
        names => names.map_err(|cause| Error::io("list", dir, cause)),
    };
    list(root)?.iter().map(|table| list(&root.join(table))).collect::<Result<Vec<_>>>().map(|names| names.concat())
}
