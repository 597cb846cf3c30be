//! The shared store.
//!
//! ```text
//! cluster                         "terrace-store <version>\ncluster <id>\n"
//! tables/<table>/<file id>.sst    table files
//! ```

use std::fmt;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Location;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};
use terrace_common::env::{Disk, File};
use terrace_common::{ClusterId, Error, Result, text};
use url::Url;

use crate::blocking;
use crate::table::FileId;

const VERSION: u32 = 1;
const MARKER: &str = "cluster";
const PART_BYTES: u64 = 8 << 20;

/// Where a cluster keeps its files, once for all replicas. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Store {
    objects: Arc<dyn ObjectStore>,
    /// Set if the store is a folder, whose files can then be hard links to the local ones.
    dir: Option<PathBuf>,
    name: String,
}

impl Store {
    /// Takes a path, a `file://` URL or an `s3://` URL. Touches nothing.
    pub fn open(url: &str) -> Result<Self> {
        let bad =
            |cause: &dyn fmt::Display| Error::invalid(format!("cannot use the store {}: {cause}", text::quote(url)));
        let dir = match url.split_once("://") {
            None => PathBuf::from(url),
            Some(("file", path)) if !path.starts_with('/') => PathBuf::from(path),
            Some(("file", _)) => {
                Url::parse(url).ok().and_then(|url| url.to_file_path().ok()).ok_or_else(|| bad(&"it is no file URL"))?
            }
            Some(("s3", _)) => {
                let parsed = Url::parse(url).map_err(|cause| bad(&cause))?;
                let builder = object_store::aws::AmazonS3Builder::from_env().with_url(url);
                let prefix = Location::from_url_path(parsed.path()).map_err(|cause| bad(&cause))?;
                let objects = PrefixStore::new(builder.build().map_err(|cause| bad(&cause))?, prefix);
                return Ok(Self { objects: Arc::new(objects), dir: None, name: url.to_owned() });
            }
            Some(_) => return Err(bad(&"give a folder, or a file:// or s3:// URL")),
        };
        let dir = resolve(&dir).map_err(|cause| bad(&cause))?;
        let prefix = Location::from_absolute_path(&dir).map_err(|cause| bad(&cause))?;
        let objects = Arc::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), prefix));
        Ok(Self { objects, name: dir.display().to_string(), dir: Some(dir) })
    }

    /// A store over any backend, for tests and experiments.
    pub fn over(objects: Arc<dyn ObjectStore>) -> Self {
        Self { name: objects.to_string(), objects, dir: None }
    }

    /// The cluster that the store belongs to, if any.
    pub async fn cluster(&self) -> Result<Option<ClusterId>> {
        let marker = match async { self.objects.get(&MARKER.into()).await?.bytes().await }.await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            marker => marker.map_err(|cause| self.error(cause))?,
        };
        let damaged = || Error::corrupt(format!("the file '{MARKER}' in the store {self} is not a Terrace marker"));
        let marker = String::from_utf8_lossy(&marker);
        let mut lines = marker.lines();
        let mut field = |name| lines.next().and_then(|line| line.strip_prefix(name)).ok_or_else(damaged);
        let version = field("terrace-store ")?.parse().map_err(|_| damaged())?;
        Error::check_version(&format!("the store {self}"), version, VERSION)?;
        u64::from_str_radix(field("cluster ")?, 16).map(|id| Some(ClusterId(id))).map_err(|_| damaged())
    }

    /// Marks the store as `cluster`'s, unless it is another's.
    pub async fn claim(&self, cluster: ClusterId) -> Result<()> {
        let marker = format!("terrace-store {VERSION}\ncluster {cluster}\n");
        match self.objects.put_opts(&MARKER.into(), marker.into(), PutMode::Create.into()).await {
            Ok(_) | Err(object_store::Error::AlreadyExists { .. }) => self.check(cluster).await,
            Err(cause) => Err(self.error(cause)),
        }
    }

    /// Refuses a store that is not `cluster`'s.
    pub async fn check(&self, cluster: ClusterId) -> Result<()> {
        let problem = match self.cluster().await? {
            Some(found) if found == cluster => return Ok(()),
            Some(found) => format!("belongs to another cluster ({found})"),
            None => "has no cluster marker".to_owned(),
        };
        Err(Error::invalid(format!(
            "the store {self} {problem}: all servers of cluster {cluster} must share one --store"
        )))
    }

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
    pub(super) fn local_path(&self, id: FileId) -> Option<PathBuf> {
        Some(self.dir.as_ref()?.join(location(id).as_ref()))
    }

    /// Stores the synced local file at `path` durably: by a hard link where that works, or else by a copy.
    pub(super) async fn upload(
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

    fn error(&self, cause: object_store::Error) -> Error {
        Error::unavailable(format!("the store {self} failed: {}", text::escape(cause.to_string())))
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

fn location(id: FileId) -> Location {
    format!("tables/{}/{id}", id.table).into()
}

/// An absolute path without `..`, for a folder that may not exist yet.
fn resolve(dir: &Path) -> std::io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(dir)?.components() {
        if component == Component::ParentDir {
            resolved = resolved.canonicalize().unwrap_or(resolved);
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    Ok(resolved)
}
