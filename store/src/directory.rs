//! Direct access to the SSTs of a store that is a directory, where the client library is too slow or cannot do the job.
//!
//! The library writes to the real file system, so this module uses that too. Only hard links go through a `Disk`, the
//! one that holds the local copy. A simulation uses `Store::over` in place of a directory.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use terrace_common::{Error, Result, TableId};
use terrace_env::disk::{Access, Disk, OsDisk};
use terrace_env::fs;
use terrace_env::task::blocking;
use terrace_env::time::Instant;

use crate::backend::DIRECTORY_STAGING_SUFFIX;
use crate::dispatcher::{Priority, Request};
use crate::error::RequestError;
use crate::file_id::ObjectId;
use crate::layout::{self, ARCHIVE, MARKER, TABLES};
use crate::metrics::RequestKind;
use crate::objects::Objects;

#[derive(Clone, Copy)]
pub(crate) struct Directory<'a> {
    root: &'a Path,
    objects: Objects<'a>,
}

impl<'a> Directory<'a> {
    /// `None` unless the store is a directory.
    pub fn of(objects: Objects<'a>) -> Option<Self> {
        Some(Self { root: objects.backend().directory()?, objects })
    }

    pub fn path(self, id: ObjectId) -> PathBuf {
        self.root.join(layout::sst(id))
    }

    fn staging_path(self, id: ObjectId) -> PathBuf {
        self.path(id).with_file_name(format!("{id}{DIRECTORY_STAGING_SUFFIX}"))
    }

    /// Fails if the directory of SSTs is absent, as it is while the store is not mounted.
    pub async fn check_mounted(self) -> Result<()> {
        let tables = self.root.join(TABLES);
        let find = move || fs::metadata(&tables).map(drop).map_err(|cause| Error::io("find", &tables, cause));
        self.run(RequestKind::Head, None, find).await
    }

    /// Returns false if the file system refuses the link.
    pub async fn link_from_local(self, id: ObjectId, disk: &Arc<dyn Disk>, local: &Path) -> Result<bool> {
        self.objects.ensure_lease().await?;
        let (root, target) = (self.root.to_owned(), self.path(id));
        let (disk, local) = (disk.clone(), local.to_owned());
        let charge = self.objects.dispatcher.charge(RequestKind::Put, Some(id.table));
        let is_server = self.objects.lease.is_bound();
        let link = move || {
            // If the store is not mounted, the next step would create directories on the disk beneath its mount point.
            match disk.open(&root.join(MARKER), Access::Buffered) {
                Ok(_) => {}
                Err(cause) if is_server => return Err(Error::io("find the store's marker in", &root, cause)),
                // A recovery has removed the marker, and uploads its SSTs as it does its documents.
                Err(_) => return Ok(false),
            }
            let dir = target.parent().unwrap_or(&root);
            disk.create_dir_all(dir).map_err(|cause| Error::io("create", dir, cause))?;
            if disk.hard_link(&local, &target).is_err() {
                return Ok(false);
            }
            // Sync up to the root: another upload may have created the directories, and not synced them yet.
            for dir in dir.ancestors().take_while(|dir| dir.starts_with(&root)) {
                disk.sync_dir(dir).map_err(|cause| Error::io("sync", dir, cause))?;
            }
            charge.count(size_or_zero(&target));
            Ok(true)
        };
        self.run(RequestKind::Link, Some(id.table), link).await
    }

    /// Blocks, and takes no slot. A refused link is no failure of the store, since the caller then copies the SST.
    pub fn link_to_local(self, id: ObjectId, disk: &dyn Disk, local: &Path) -> bool {
        let in_flight = self.objects.dispatcher.metrics().series(RequestKind::Link, self.objects.purpose).start();
        let is_linked = disk.hard_link(&self.path(id), local).is_ok();
        in_flight.finish(false);
        if is_linked {
            self.objects.dispatcher.charge(RequestKind::Get, Some(id.table)).count(size_or_zero(local));
        }
        is_linked
    }

    /// The name of each file in the directory of `table`, or of every table, with the staging files that the library
    /// would hide.
    pub async fn list(self, table: Option<TableId>) -> Result<Vec<String>> {
        let root = self.root.join(TABLES);
        let list = move || {
            let tables = match table {
                Some(table) => vec![table.to_string()],
                None => list_if_directory(&root)?,
            };
            let mut names = Vec::new();
            for table in tables {
                names.extend(list_if_directory(&root.join(table))?);
            }
            Ok(names)
        };
        self.run(RequestKind::List, table, list).await
    }

    /// The size of each SST together with its staging file, or 0 if that cannot be read in time.
    pub async fn sizes(self, ids: Vec<ObjectId>) -> Result<Vec<u64>> {
        let paths: Vec<_> = ids.into_iter().map(|id| [self.path(id), self.staging_path(id)]).collect();
        // On a slow file system some sizes are left out, rather than all of them lost to the request's timeout.
        let limit = self.objects.dispatcher.timeout_for(0) / 2;
        let measure = move || {
            let started = Instant::now();
            let size = |path: &PathBuf| if started.elapsed() < limit { size_or_zero(path) } else { 0 };
            Ok(paths.iter().map(|paths| paths.iter().map(size).sum::<u64>()).collect())
        };
        self.run(RequestKind::Head, None, measure).await
    }

    /// When the staging file of an SST was last written, in milliseconds since 1970, if there is one.
    pub async fn staging_file_modified_ms(self, id: ObjectId) -> Result<Option<u64>> {
        let staging = self.staging_path(id);
        let read = move || match fs::metadata(&staging).and_then(|metadata| metadata.modified()) {
            Ok(time) => Ok(Some(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::io("examine", &staging, cause)),
        };
        self.run(RequestKind::Head, Some(id.table), read).await
    }

    /// Removes what an interrupted upload of an SST has left, if anything.
    pub async fn remove_staging_file(self, id: ObjectId) -> Result<()> {
        let staging = self.staging_path(id);
        let remove = move || {
            OsDisk.remove(&staging).ok();
            Ok(())
        };
        self.run(RequestKind::Delete, Some(id.table), remove).await
    }

    /// Removes what interrupted uploads to the log archive have left. It takes two calls, some time apart.
    pub async fn remove_abandoned_archive_files(self) -> Result<()> {
        let root = self.root.to_owned();
        let list = move || {
            let mut names = Vec::new();
            for table in list_if_directory(&root.join(ARCHIVE))? {
                let directory = format!("{ARCHIVE}/{table}");
                let files = list_if_directory(&root.join(&directory))?.into_iter();
                let staging = files.filter(|name| name.ends_with(DIRECTORY_STAGING_SUFFIX));
                names.extend(staging.map(|name| format!("{directory}/{name}")));
            }
            Ok(names)
        };
        let staging_files = self.objects.dispatcher.staging_files();
        staging_files.note(ARCHIVE, self.run(RequestKind::List, None, list).await?.iter().map(String::as_str));
        for name in staging_files.abandoned() {
            self.objects.ensure_lease().await?;
            let path = self.root.join(name);
            let remove = move || {
                OsDisk.remove(&path).ok();
                Ok(())
            };
            self.run(RequestKind::Delete, None, remove).await?;
        }
        Ok(())
    }

    /// Runs blocking work as one background request. The work starts only when the request has its slot.
    async fn run<T: Send + 'static>(
        self,
        kind: RequestKind,
        table: Option<TableId>,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let request = Request { priority: Priority::Background, ..self.objects.request(kind, table, 0) };
        let send = async move { blocking(work).await.map_err(RequestError::Local) };
        self.objects.dispatcher.attempt(request, send).await.map_err(|error| self.objects.error(error))
    }
}

/// Opens and reads a file in one trip to the blocking pool, where the library takes two.
pub(crate) async fn read_range(path: PathBuf, range: Range<u64>) -> Result<Bytes, RequestError> {
    // Allocated on the caller's thread. Otherwise each of the many pool threads that wait for a slow disk would keep
    // memory in an allocator cache of its own.
    let mut buffer = vec![0; (range.end - range.start) as usize];
    let read = move || -> io::Result<Bytes> {
        fs::open(path)?.read_exact_at(&mut buffer, range.start)?;
        Ok(buffer.into())
    };
    let result = blocking(move || Ok(read())).await.map_err(RequestError::Local)?;
    result.map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => RequestError::NotFound,
        io::ErrorKind::UnexpectedEof => RequestError::Truncated,
        _ => RequestError::Failed(cause.to_string()),
    })
}

fn size_or_zero(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |metadata| metadata.len())
}

/// Returns no names if `dir` is absent or is a file.
fn list_if_directory(dir: &Path) -> Result<Vec<String>> {
    match OsDisk.list(dir) {
        Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(Vec::new()),
        names => names.map_err(|cause| Error::io("list", dir, cause)),
    }
}
