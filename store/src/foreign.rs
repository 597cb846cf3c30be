//! Objects that are no part of a cluster: the files of an HBase snapshot, of an import, or of an export.

use std::ops::Range;

use bytes::Bytes;
use futures::future::BoxFuture;
use object_store::path::Path as Location;
use terrace_common::text::quote;
use terrace_common::{Error, Result};

use crate::error::RequestError;
use crate::metrics::RequestKind;
use crate::objects::{Objects, size_of};
use crate::sst_objects::{self, PART_BYTES};

/// Returns a range of the bytes of a file that is being uploaded.
pub type ReadRange = dyn Fn(Range<u64>) -> BoxFuture<'static, Result<Bytes>> + Send + Sync;

pub(crate) async fn size(objects: Objects<'_>, name: &str) -> Result<Option<u64>> {
    let (name, request) = (location(name)?, objects.request(RequestKind::Head, None, 0));
    let attempt = || objects.dispatcher.attempt(request, size_of(objects.backend().client(), name.clone()));
    if_found(objects, objects.dispatcher.retry(objects.priority, attempt).await)
}

pub(crate) async fn read(objects: Objects<'_>, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
    if_found(objects, objects.get_range(location(name)?, None, range).await)
}

pub(crate) async fn write(objects: Objects<'_>, name: &str, size: u64, read: &ReadRange) -> Result<()> {
    if Location::from(name).as_ref() != name {
        return Err(Error::invalid(format!("{} has characters that a store would have to escape", quote(name))));
    }
    // An export uploads several files at once, so two parts of each keep the network busy.
    sst_objects::write(objects, name, size, 2, |offset| read(offset..size.min(offset + PART_BYTES))).await
}

/// Takes the name as it is, where `Location::from` would escape some characters. It cannot lead out of the store.
fn location(name: &str) -> Result<Location> {
    Location::parse(name).map_err(|_| Error::invalid(format!("{} is not the name of a file", quote(name))))
}

fn if_found<T>(objects: Objects<'_>, result: Result<T, RequestError>) -> Result<Option<T>> {
    match result {
        Ok(found) => Ok(Some(found)),
        Err(RequestError::NotFound) => Ok(None),
        Err(error) => Err(objects.backend().setup_error(error)),
    }
}
