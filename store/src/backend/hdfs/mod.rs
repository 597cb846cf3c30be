//! The requests that a store makes, on HDFS.
//!
//! The `hdfs-native` library speaks the protocols. The modules here add what it lacks: a way around a bad DataNode
//! ([`writer`]) and around a silent NameNode ([`namenodes`]), and a cache of the places of blocks ([`readers`]).

mod namenodes;
mod race;
mod readers;
mod writer;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use hdfs_native::HdfsError;
use object_store::path::Path as Location;
use object_store::{
    CopyOptions, Error, GetOptions, GetRange, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use tokio::sync::oneshot;
use url::Url;

use super::connect::Variables;
use namenodes::{Connection, NameNodes};
use writer::{Pipelines, StagingFile};

#[derive(Clone)]
pub(super) struct HdfsClient {
    namenodes: Arc<NameNodes>,
    pipelines: Arc<Pipelines>,
}

impl HdfsClient {
    /// Sends no request.
    pub fn new(url: &Url, variables: &Variables) -> Result<Self, HdfsError> {
        Ok(Self { namenodes: NameNodes::new(url, variables)?, pipelines: Arc::default() })
    }
}

#[async_trait]
impl ObjectStore for HdfsClient {
    async fn get_opts(&self, location: &Location, options: GetOptions) -> Result<GetResult> {
        let connection = self.namenodes.current();
        let Connection { client, readers } = &*connection;
        let range = match options.range {
            None => None,
            Some(GetRange::Bounded(range)) => Some(range),
            Some(_) => return Err(unsupported("an open range")),
        };
        let mut modified = std::time::UNIX_EPOCH;
        let read = async {
            if options.head {
                readers.forget(location);
                let status = client.get_file_info(&path_of(location)).await?;
                if status.isdir {
                    Err(HdfsError::FileNotFound(status.path))
                } else {
                    modified += std::time::Duration::from_millis(status.modification_time);
                    Ok((Bytes::new(), status.length as u64))
                }
            } else if let Some(range) = &range {
                readers.read(client, location, range).await
            } else {
                let bytes = readers::read_whole(client, &path_of(location)).await?;
                Ok((bytes.clone(), bytes.len() as u64))
            }
        };
        let (bytes, size) =
            self.namenodes.supervise(&connection, read).await.map_err(|error| match is_absent(&error) {
                true => Error::NotFound { path: location.to_string(), source: error.into() },
                false => failure(error),
            })?;
        let start = range.map_or(0, |range| range.start);
        Ok(GetResult {
            range: start..start + bytes.len() as u64,
            payload: GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
            meta: ObjectMeta { last_modified: modified.into(), ..meta(location.clone(), size) },
            attributes: Default::default(),
            extensions: Default::default(),
        })
    }

    async fn put_opts(&self, location: &Location, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let overwrite = match options.mode {
            PutMode::Overwrite => true,
            PutMode::Create => false,
            PutMode::Update(_) => return Err(unsupported("a conditional update")),
        };
        let (connection, path) = (self.namenodes.current(), path_of(location));
        let write = async {
            // The rename decides. This only saves writing a file in vain.
            if !overwrite && connection.client.get_file_info(&path).await.is_ok() {
                return Err(HdfsError::AlreadyExists(path.clone()));
            }
            self.pipelines.put(&connection.client, &path, payload.into(), overwrite).await
        };
        let outcome = self.namenodes.supervise(&connection, write).await;
        connection.readers.forget(location);
        match outcome {
            Ok(()) => Ok(written()),
            Err(error @ HdfsError::AlreadyExists(_)) => Err(Error::AlreadyExists { path, source: error.into() }),
            Err(error) => Err(failure(error)),
        }
    }

    async fn put_multipart_opts(
        &self,
        location: &Location,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let (store, connection) = (self.clone(), self.namenodes.current());
        Ok(Box::new(Upload { store, connection, location: location.clone(), last_part: None }))
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Location>>) -> BoxStream<'static, Result<Location>> {
        let namenodes = self.namenodes.clone();
        let delete = move |location| {
            let (namenodes, connection) = (namenodes.clone(), namenodes.current());
            async move {
                let path = path_of(&location);
                namenodes.supervise(&connection, connection.client.delete(&path, false)).await.map_err(failure)?;
                Ok(location)
            }
        };
        locations.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Location>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (connection, directory) = (self.namenodes.current(), prefix.map_or("/".into(), path_of));
        let listing = connection.client.list_status_iter(&directory, true);
        let state = (self.namenodes.clone(), connection, listing, directory);
        let files = stream::try_unfold(state, |state| async move {
            let (namenodes, connection, listing, directory) = &state;
            loop {
                let status = match namenodes.supervise(connection, listing.next().map(Option::transpose)).await {
                    Ok(Some(status)) if !status.isdir && status.path != *directory => status,
                    // A directory that does not exist has no files.
                    Ok(Some(_)) | Err(HdfsError::FileNotFound(_)) => continue,
                    Ok(None) => return Ok(None),
                    Err(error) => return Err(failure(error)),
                };
                return Ok(Some((meta(Location::parse(&status.path)?, status.length as u64), state)));
            }
        });
        files.boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Location>) -> Result<ListResult> {
        Err(unsupported("a listing of one level"))
    }

    async fn copy_opts(&self, _: &Location, _: &Location, _: CopyOptions) -> Result<()> {
        Err(unsupported("a copy"))
    }
}

/// A file that is written in parts. They must go down one pipeline in order, so each part hands the file on to the next.
struct Upload {
    store: HdfsClient,
    connection: Arc<Connection>,
    location: Location,
    last_part: Option<oneshot::Receiver<StagingFile>>,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        let (store, connection, path) = (self.store.clone(), self.connection.clone(), path_of(&self.location));
        let (hand_on, next) = oneshot::channel();
        let previous = self.last_part.replace(next);
        Box::pin(async move {
            let write = async {
                match previous {
                    None => store.pipelines.begin(&connection.client, &path, part.into()).await,
                    Some(previous) => previous.await.map_err(|_| missing_part())?.write(part.into()).await,
                }
            };
            hand_on.send(store.namenodes.supervise(&connection, write).await.map_err(failure)?).ok();
            Ok(())
        })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let (last_part, path) = (self.last_part.take(), path_of(&self.location));
        let commit =
            async { last_part.ok_or_else(missing_part)?.await.map_err(|_| missing_part())?.commit(&path, true).await };
        let outcome = self.store.namenodes.supervise(&self.connection, commit).await;
        self.connection.readers.forget(&self.location);
        outcome.map(|()| written()).map_err(failure)
    }

    async fn abort(&mut self) -> Result<()> {
        self.last_part = None;
        Ok(())
    }
}

fn missing_part() -> HdfsError {
    HdfsError::OperationFailed("an earlier part was not written".into())
}

/// Whether the NameNode has said that a file does not exist.
fn is_absent(error: &HdfsError) -> bool {
    match error {
        HdfsError::FileNotFound(_) => true,
        HdfsError::RPCError(class, _) => class == "java.io.FileNotFoundException",
        _ => false,
    }
}

fn failure(error: HdfsError) -> Error {
    Error::Generic { store: "HDFS", source: error.into() }
}

fn unsupported(operation: &str) -> Error {
    Error::NotImplemented { operation: operation.into(), implementer: "HDFS".into() }
}

fn path_of(location: &Location) -> String {
    format!("/{location}")
}

/// The store uses nothing of a file's status but its size, and the time that a HEAD gives.
fn meta(location: Location, size: u64) -> ObjectMeta {
    ObjectMeta { location, last_modified: Default::default(), size, e_tag: None, version: None }
}

fn written() -> PutResult {
    PutResult { e_tag: None, version: None, extensions: Default::default() }
}

impl fmt::Display for HdfsClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HDFS({})", self.namenodes.url())
    }
}

impl fmt::Debug for HdfsClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Upload({})", self.location)
    }
}
