//! Requests for objects by name. Every request that creates, replaces or deletes an object is sent under the lease.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path as Location;
use object_store::{GetOptions, ObjectStoreExt, PutMode};
use terrace_common::{Error, Result, TableId};
use terrace_env::time::timeout;

use crate::backend::{Backend, Client};
use crate::dispatcher::{Dispatcher, Priority, Request};
use crate::error::RequestError;
use crate::layout;
use crate::lease::Lease;
use crate::metrics::RequestKind;
use crate::purpose::Purpose;

/// For a whole listing, which may have thousands of pages. A hang is noticed sooner, since each page has the timeout of an
/// ordinary request.
const LISTING_TIMEOUT: Duration = Duration::from_secs(3600);

/// Access to a store's objects with one purpose and priority.
#[derive(Clone, Copy)]
pub(crate) struct Objects<'a> {
    pub dispatcher: &'a Dispatcher,
    pub lease: &'a Lease,
    pub purpose: Purpose,
    pub priority: Priority,
}

impl<'a> Objects<'a> {
    pub fn backend(self) -> &'a Backend {
        self.dispatcher.backend()
    }

    pub fn error(self, error: RequestError) -> Error {
        self.backend().error(error)
    }

    /// Describes a request that moves `bytes` and is billed to `table`, with the usual timeout for that size.
    pub fn request(self, kind: RequestKind, table: Option<TableId>, bytes: u64) -> Request {
        let timeout = self.dispatcher.timeout_for(bytes);
        Request { kind, purpose: self.purpose, priority: self.priority, table, bytes, timeout }
    }

    pub async fn ensure_lease(self) -> Result<()> {
        self.lease.ensure(self.dispatcher).await
    }

    /// One attempt at a request that changes the store.
    pub async fn attempt_under_lease<T: Send + 'static>(
        self,
        request: Request,
        send: impl Future<Output = Result<T, RequestError>> + Send + 'static,
    ) -> Result<T, RequestError> {
        let result = self.dispatcher.attempt_if(request, Box::pin(self.ensure_lease()), send).await;
        if result.as_ref().is_err_and(RequestError::is_failure) {
            self.dispatcher.failed_changes.fetch_add(1, Relaxed);
        }
        result
    }

    pub async fn get(self, name: &str, max_likely_bytes: u64) -> Result<Option<Bytes>> {
        self.dispatcher.get(self.purpose, self.priority, name, max_likely_bytes).await
    }

    /// Reads a range that lies within an object and is not empty. The request is billed to `table`.
    pub async fn get_range(
        self,
        name: Location,
        table: Option<TableId>,
        range: Range<u64>,
    ) -> Result<Bytes, RequestError> {
        let bytes = range.end - range.start;
        let request = self.request(RequestKind::Get, table, bytes);
        let attempt = || {
            let (client, name, range) = (self.backend().client(), name.clone(), range.clone());
            self.dispatcher.attempt(request, async move {
                let reply = client.get_opts(&name, GetOptions::new().with_range(Some(range))).await?;
                RequestError::check_length(reply.bytes().await?, bytes)
            })
        };
        self.dispatcher.retry(self.priority, attempt).await
    }

    /// An object's size, or `None` if it does not exist.
    pub async fn size(self, name: &str) -> Result<Option<u64>> {
        let request = self.request(RequestKind::Head, layout::table_of(name), 0);
        let attempt = || {
            let (client, name) = (self.backend().client(), Location::from(name));
            self.dispatcher.attempt(request, size_of(client, name))
        };
        match self.dispatcher.retry(self.priority, attempt).await {
            Ok(size) => Ok(Some(size)),
            Err(RequestError::NotFound) => Ok(None),
            Err(error) => Err(self.error(error)),
        }
    }

    pub async fn put(self, name: &str, bytes: Bytes, mode: PutMode) -> Result<(), RequestError> {
        let request = self.request(RequestKind::Put, layout::table_of(name), bytes.len() as u64);
        let attempt = || {
            let (client, name) = (self.backend().client(), Location::from(name));
            let (bytes, mode) = (bytes.clone(), mode.clone());
            self.attempt_under_lease(request, async move {
                client.put_opts(&name, bytes.into(), mode.into()).await?;
                Ok(())
            })
        };
        self.dispatcher.retry(self.priority, attempt).await
    }

    /// Succeeds also if the object does not exist.
    pub async fn delete(self, name: &str) -> Result<()> {
        let request = self.request(RequestKind::Delete, layout::table_of(name), 0);
        let attempt = || {
            let (client, name) = (self.backend().client(), Location::from(name));
            self.attempt_under_lease(request, async move { Ok(client.delete(&name).await?) })
        };
        match self.dispatcher.retry(self.priority, attempt).await {
            Ok(()) | Err(RequestError::NotFound) => Ok(()),
            Err(error) => Err(self.error(error)),
        }
    }

    /// The full name and size of every object under `directory`, at any depth. In HDFS that includes staging files.
    pub async fn list(self, directory: &str) -> Result<Vec<(String, u64)>> {
        let add = |objects: &mut Vec<(String, u64)>, name: &str, size| objects.push((name.to_owned(), size));
        let objects = self.fold_listing(directory, add).await?;
        if self.backend().is_hdfs() {
            self.dispatcher.staging_files().note(directory, objects.iter().map(|(name, _)| name.as_str()));
        }
        Ok(objects)
    }

    /// As [`Self::list`], but hands each name and size to `add` and does not keep them.
    pub async fn fold_listing<T: Default + Send + 'static>(
        self,
        directory: &str,
        add: fn(&mut T, &str, u64),
    ) -> Result<T> {
        let page_timeout = self.dispatcher.timeout_for(0);
        let request =
            Request { timeout: LISTING_TIMEOUT, ..self.request(RequestKind::List, layout::table_of(directory), 0) };
        let attempt = || {
            let (client, directory) = (self.backend().client(), Location::from(directory));
            self.dispatcher.attempt(request, async move {
                let mut listing = client.list(Some(&directory));
                let mut folded = T::default();
                loop {
                    let next = timeout(page_timeout, listing.try_next()).await;
                    match next.map_err(|_| RequestError::TimedOut(page_timeout))?? {
                        Some(object) => add(&mut folded, object.location.as_ref(), object.size),
                        None => return Ok(folded),
                    }
                }
            })
        };
        self.dispatcher.retry(self.priority, attempt).await.map_err(|error| self.error(error))
    }
}

/// The answer to a HEAD has no body, so it cannot prove an object missing, or say why it is refused. A GET of one byte can.
pub(crate) async fn size_of(client: Client, name: Location) -> Result<u64, RequestError> {
    match client.head(&name).await.map_err(RequestError::from) {
        Err(RequestError::Unexplained(_) | RequestError::Refused(_)) => {
            Ok(client.get_opts(&name, GetOptions::new().with_range(Some(0..1))).await?.meta.size)
        }
        head => Ok(head?.size),
    }
}
