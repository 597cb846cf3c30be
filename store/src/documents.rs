//! The small objects, such as checkpoints and images.

use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path as Location;
use object_store::{ObjectStoreExt, PutMode};
use terrace_common::codec::crc32c;
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::time::timeout;

use super::{Fault, Lane, Store};

/// The size that the time to read a document is reckoned from, since the true one is not known before.
const LARGE_DOCUMENT_BYTES: u64 = 4 << 20;
/// For a whole listing. Each of its pages has only the time of one request.
const LISTING_TIME: Duration = Duration::from_secs(3600);

impl Store {
    /// Writes a document whole or not at all, and durably. It replaces one of the same name.
    pub async fn put_document(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.put(name.into(), seal(bytes), PutMode::Overwrite).await.map_err(|fault| self.error(fault))
    }

    /// Writes a document unless an intact one has its name. Returns that other document if it differs.
    ///
    /// The store still belonged to this cluster after the write, so a recovery, which takes the store before it reads,
    /// will see the document.
    pub async fn create_document(&self, name: &str, bytes: &[u8]) -> Result<Option<Bytes>> {
        let other = match self.put(name.into(), seal(bytes), PutMode::Create).await {
            Ok(()) => None,
            Err(Fault::Exists) => match self.get_document(name).await {
                Ok(Some(other)) => Some(other).filter(|other| other != bytes),
                Ok(None) => return Err(self.error(Fault::Exists)),
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    self.put_document(name, bytes).await.map(|()| None)?
                }
                Err(error) => return Err(error),
            },
            Err(fault) => return Err(self.error(fault)),
        };
        self.renew_lease().await.map(|()| other)
    }

    pub async fn get_document(&self, name: &str) -> Result<Option<Bytes>> {
        let Some(sealed) = self.get(self.document_lane, name, LARGE_DOCUMENT_BYTES).await? else { return Ok(None) };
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
        let deleted =
            self.change(self.time_for(0), name.into(), |objects, name| async move { Ok(objects.delete(&name).await?) });
        match deleted.await {
            Ok(()) | Err(Fault::Missing) => Ok(()),
            Err(fault) => Err(self.error(fault)),
        }
    }

    pub(super) async fn put(&self, name: Location, bytes: Bytes, mode: PutMode) -> Result<(), Fault> {
        self.change(self.time_for(bytes.len() as u64), name, |objects, name| {
            let (bytes, mode) = (bytes.clone(), mode.clone());
            async move { Ok(objects.put_opts(&name, bytes.into(), mode.into()).await.map(drop)?) }
        })
        .await
    }

    pub(super) async fn get(&self, lane: Lane, name: &str, likely_bytes: u64) -> Result<Option<Bytes>> {
        let got = self.request(lane, self.time_for(likely_bytes), name.into(), |objects, name| async move {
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
    pub(super) fn setup_error(&self, fault: Fault) -> Error {
        match fault {
            Fault::Refused(_) => Error::invalid(self.error(fault).message()),
            _ => self.error(fault),
        }
    }
}

fn seal(bytes: &[u8]) -> Bytes {
    [bytes, &crc32c(bytes).to_le_bytes()].concat().into()
}
