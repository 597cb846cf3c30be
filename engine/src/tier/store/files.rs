//! Table files in the store.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use object_store::ObjectStoreExt;
use object_store::path::Path as Location;
use terrace_common::env::{Disk, File, OsDisk};
use terrace_common::{Error, Result};

use super::{MARKER, Store};
use crate::{FileId, blocking};

const FOLDER: &str = "tables";
const PART_BYTES: u64 = 8 << 20;
/// What `object_store` appends to the name of a file in a folder while it writes it. Its listings hide these.
const STAGED: &str = "#1";

impl Store {
    pub(crate) async fn read(&self, id: FileId, range: Range<u64>) -> Result<Bytes> {
        let wanted = range.end - range.start;
        match self.objects.get_range(&location(id), range).await {
            Ok(bytes) if bytes.len() as u64 == wanted => Ok(bytes),
            Ok(_) => Err(Error::corrupt(format!("it is cut short in the store {self}"))),
            Err(object_store::Error::NotFound { .. }) => {
                Err(Error::corrupt(format!("it is missing from the store {self}")))
            }
            Err(cause) => Err(self.error(cause)),
        }
    }

    /// Where the file is, if the store is a folder.
    pub(crate) fn local_path(&self, id: FileId) -> Option<PathBuf> {
        Some(self.dir.as_ref()?.join(location(id).as_ref()))
    }

    /// Stores the synced local file at `path` durably: by a hard link where that works, or else by a copy.
    pub(crate) async fn upload(
        &self,
        id: FileId,
        disk: &Arc<dyn Disk>,
        path: &Path,
        file: &Arc<dyn File>,
        size: u64,
    ) -> Result<()> {
        if let Some((root, target)) = self.dir.clone().zip(self.local_path(id)) {
            let (disk, path) = (disk.clone(), path.to_owned());
            let link = move || {
                // An unmounted store must not be quietly replaced by a folder on the disk beneath it.
                disk.open(&root.join(MARKER), terrace_common::env::Access::Buffered)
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
            if blocking(link).await? {
                return Ok(());
            }
        }
        let part = |offset: u64| {
            let (file, path, len) = (file.clone(), path.to_owned(), PART_BYTES.min(size - offset) as usize);
            blocking(move || file.read_at(offset, len).map_err(|cause| Error::io("read", &path, cause)))
        };
        self.write(id, size, part).await
    }

    /// Copies a file to another store, under the name `copy`.
    pub async fn copy_file(&self, id: FileId, size: u64, target: &Self, copy: FileId) -> Result<()> {
        let part = |offset: u64| self.read(id, offset..size.min(offset + PART_BYTES));
        target.write(copy, size, part).await.map_err(|error| error.context(format_args!("table file {id}")))
    }

    /// All table files, and in a folder also the remains of uploads that were cut off.
    pub async fn files(&self) -> Result<Vec<FileId>> {
        let names = match self.dir.clone() {
            Some(root) => blocking(move || list_folder(&root.join(FOLDER))).await?,
            None => self.list(FOLDER).await?,
        };
        let id = |name: &String| FileId::parse(name.rsplit('/').next()?.trim_end_matches(STAGED));
        Ok(names.iter().filter_map(id).collect())
    }

    /// Removes a table file, if it is there.
    pub async fn delete_file(&self, id: FileId) -> Result<()> {
        if let Some(path) = self.local_path(id) {
            blocking(move || Ok(OsDisk.remove(&path.with_file_name(format!("{id}{STAGED}"))).ok())).await?;
        }
        self.delete(location(id).as_ref()).await
    }

    /// `part` gives the bytes from an offset on, [`PART_BYTES`] of them unless the file ends.
    async fn write<F: Future<Output = Result<Bytes>>>(
        &self,
        id: FileId,
        size: u64,
        part: impl Fn(u64) -> F,
    ) -> Result<()> {
        if size <= PART_BYTES {
            return self
                .objects
                .put(&location(id), part(0).await?.into())
                .await
                .map(drop)
                .map_err(|cause| self.error(cause));
        }
        let mut upload = self.objects.put_multipart(&location(id)).await.map_err(|cause| self.error(cause))?;
        let sent = async {
            for offset in (0..size).step_by(PART_BYTES as usize) {
                upload.put_part(part(offset).await?.into()).await.map_err(|cause| self.error(cause))?;
            }
            upload.complete().await.map(drop).map_err(|cause| self.error(cause))
        }
        .await;
        if sent.is_err() {
            upload.abort().await.ok();
        }
        sent
    }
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
