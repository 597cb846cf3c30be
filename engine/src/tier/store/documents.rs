//! The small objects: the cluster's marker, and checkpoints and images.

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::{ObjectStoreExt, PutMode};
use terrace_common::{ClusterId, Error, Result};

use super::{MARKER, Store};

const VERSION: u32 = 1;

impl Store {
    /// The cluster that the store belongs to, if any.
    pub async fn cluster(&self) -> Result<Option<ClusterId>> {
        let Some(marker) = self.get(MARKER).await? else { return Ok(None) };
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

    /// Removes the marker, which shuts the store's cluster out of it.
    pub async fn release(&self) -> Result<()> {
        self.delete(MARKER).await
    }

    /// Writes a document whole or not at all, and durably. It replaces one of the same name.
    pub async fn put_document(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let sealed = [bytes, &crc32c::crc32c(bytes).to_le_bytes()].concat();
        self.objects.put(&name.into(), sealed.into()).await.map(drop).map_err(|cause| self.error(cause))
    }

    pub async fn document(&self, name: &str) -> Result<Option<Bytes>> {
        let Some(sealed) = self.get(name).await? else { return Ok(None) };
        match sealed.split_last_chunk() {
            Some((bytes, crc)) if u32::from_le_bytes(*crc) == crc32c::crc32c(bytes) => {
                Ok(Some(sealed.slice_ref(bytes)))
            }
            _ => Err(Error::corrupt(format!("{name} in the store {self} is damaged"))),
        }
    }

    /// The names of everything under a folder, at any depth.
    pub async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let objects = self.objects.list(Some(&folder.into())).map_ok(|object| object.location.to_string());
        objects.try_collect().await.map_err(|cause| self.error(cause))
    }

    /// Removes an object, if it is there.
    pub async fn delete(&self, name: &str) -> Result<()> {
        match self.objects.delete(&name.into()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.error(cause)),
        }
    }

    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        match async { self.objects.get(&name.into()).await?.bytes().await }.await {
            Ok(bytes) => Ok(Some(bytes)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(cause) => Err(self.error(cause)),
        }
    }
}
