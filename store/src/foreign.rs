//! Reads objects that another system has written, such as the files of an HBase snapshot.

use std::ops::Range;

use bytes::Bytes;
use object_store::GetOptions;
use object_store::path::Path as Location;
use terrace_common::text::quote;
use terrace_common::{Error, Result};

use crate::error::RequestError;
use crate::metrics::RequestKind;
use crate::objects::{Objects, size_of};

pub(crate) async fn size(objects: Objects<'_>, name: &str) -> Result<Option<u64>> {
    let (name, request) = (location(name)?, objects.request(RequestKind::Head, None, 0));
    let attempt = || objects.dispatcher.attempt(request, size_of(objects.backend().client(), name.clone()));
    if_found(objects, objects.dispatcher.retry(objects.priority, attempt).await)
}

pub(crate) async fn read(objects: Objects<'_>, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
    let (name, bytes) = (location(name)?, range.end - range.start);
    let request = objects.request(RequestKind::Get, None, bytes);
    let attempt = || {
        let (client, name, range) = (objects.backend().client(), name.clone(), range.clone());
        objects.dispatcher.attempt(request, async move {
            let reply = client.get_opts(&name, GetOptions::new().with_range(Some(range))).await?;
            RequestError::check_length(reply.bytes().await?, bytes)
        })
    };
    if_found(objects, objects.dispatcher.retry(objects.priority, attempt).await)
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
