//! The small objects: the cluster's marker, and checkpoints and images.

use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path as Location;
use object_store::{ObjectStoreExt, PutMode};
use terrace_common::codec::crc32c;
use terrace_common::{ClusterId, Error, Result};
use tokio::time::timeout;

use super::{Fault, Lane, MARKER, Store};

const VERSION: u32 = 1;
/// The size that the time to read a document is reckoned from, since the true one is not known before.
const LARGE_DOCUMENT_BYTES: u64 = 4 << 20;
/// For a whole listing. Each of its pages has only the time of one request.
const LISTING_TIME: Duration = Duration::from_secs(3600);

impl Store {
    /// The cluster that the store belongs to, if any.
    pub async fn cluster(&self) -> Result<Option<ClusterId>> {
        let Some(marker) = self.get(MARKER, 0).await? else { return Ok(None) };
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
        match self.put(MARKER.into(), marker.into(), PutMode::Create).await {
            Ok(()) | Err(Fault::Exists) => self.check(cluster).await,
            Err(fault) => Err(self.setup_error(fault)),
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
        let sealed = [bytes, &crc32c(bytes).to_le_bytes()].concat();
        self.put(name.into(), sealed.into(), PutMode::Overwrite).await.map_err(|fault| self.error(fault))
    }

    pub async fn document(&self, name: &str) -> Result<Option<Bytes>> {
        let Some(sealed) = self.get(name, LARGE_DOCUMENT_BYTES).await? else { return Ok(None) };
        match sealed.split_last_chunk() {
            Some((bytes, crc)) if u32::from_le_bytes(*crc) == crc32c(bytes) => Ok(Some(sealed.slice_ref(bytes))),
            _ => Err(Error::corrupt(format!("{name} in the store {self} is damaged"))),
        }
    }

    /// The names of everything under a folder, at any depth.
    pub async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let mut names = self.list_with_remains(folder).await?;
        names.retain(|name| self.staged_for(name).is_none());
        Ok(names)
    }

    /// Includes what HDFS has of unfinished writes.
    pub(super) async fn list_with_remains(&self, folder: &str) -> Result<Vec<String>> {
        let page_time = self.time_for(0);
        let listed = self.request(Lane::Background, LISTING_TIME, folder.into(), |objects, folder| async move {
            let (mut listing, mut names) = (objects.list(Some(&folder)), Vec::new());
            while let Some(object) =
                timeout(page_time, listing.try_next()).await.or(Err(Fault::Silent(page_time)))??
            {
                names.push(object.location.to_string());
            }
            Ok(names)
        });
        listed.await.map_err(|fault| self.error(fault))
    }

    /// Removes an object, if it is there.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let deleted = self.request(Lane::Background, self.time_for(0), name.into(), |objects, name| async move {
            Ok(objects.delete(&name).await?)
        });
        match deleted.await {
            Ok(()) | Err(Fault::Missing) => Ok(()),
            Err(fault) => Err(self.error(fault)),
        }
    }

    pub(super) async fn put(&self, name: Location, bytes: Bytes, mode: PutMode) -> Result<(), Fault> {
        self.request(Lane::Background, self.time_for(bytes.len() as u64), name, |objects, name| {
            let (bytes, mode) = (bytes.clone(), mode.clone());
            async move { Ok(objects.put_opts(&name, bytes.into(), mode.into()).await.map(drop)?) }
        })
        .await
    }

    async fn get(&self, name: &str, likely_bytes: u64) -> Result<Option<Bytes>> {
        let got =
            self.request(Lane::Background, self.time_for(likely_bytes), name.into(), |objects, name| async move {
                let reply = objects.get(&name).await?;
                let size = reply.meta.size;
                Fault::unless_whole(reply.bytes().await?, size)
            });
        match got.await {
            Ok(bytes) => Ok(Some(bytes)),
            Err(Fault::Missing) => Ok(None),
            Err(fault) => Err(self.setup_error(fault)),
        }
    }

    /// For the calls that every use of a store begins with. A refusal there is the user's to mend, while one of a
    /// later read or write, such as of a token that is being renewed, may pass.
    fn setup_error(&self, fault: Fault) -> Error {
        match fault {
            Fault::Refused(_) => Error::invalid(self.error(fault).message()),
            _ => self.error(fault),
        }
    }
}
