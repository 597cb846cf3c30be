//! Requests for the objects of the log archive. Their names and contents are `terrace-archive`'s business.

use std::ops::Range;

use bytes::Bytes;
use object_store::PutMode;
use terrace_common::Result;

use crate::error::RequestError;
use crate::layout;
use crate::objects::Objects;

pub(crate) async fn put(objects: Objects<'_>, name: &str, contents: Bytes) -> Result<()> {
    objects.put(name, contents, PutMode::Overwrite).await.map_err(|error| objects.error(error))
}

pub(crate) async fn read(objects: Objects<'_>, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
    match objects.get_range(name.into(), layout::table_of(name), range).await {
        Ok(bytes) => Ok(Some(bytes)),
        Err(RequestError::NotFound) => Ok(None),
        Err(error) => Err(objects.error(error)),
    }
}

/// Leaves out staging files.
pub(crate) async fn list(objects: Objects<'_>, directory: &str) -> Result<Vec<(String, u64)>> {
    let mut listed = objects.list(directory).await?;
    listed.retain(|(name, _)| objects.backend().staging_target(name).is_none());
    Ok(listed)
}
