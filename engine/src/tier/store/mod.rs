//! The shared store.
//!
//! ```text
//! cluster                     the marker: "terrace-store <version>\ncluster <id>\n"
//! tables/<table>/<file id>    table files
//! anything else               documents: the owner's bytes, then their crc32c as a u32
//! ```

mod documents;
mod files;

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Location;
use object_store::prefix::PrefixStore;
use terrace_common::{Error, Result, text};
use url::Url;

const MARKER: &str = "cluster";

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

    fn error(&self, cause: object_store::Error) -> Error {
        Error::unavailable(format!("the store {self} failed: {}", text::escape(cause.to_string())))
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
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
