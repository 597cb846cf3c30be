//! When objects were last written, by the store's own clock.

use object_store::ObjectStoreExt;
use object_store::path::Path as Location;
use terrace_common::Result;

use crate::directory::Directory;
use crate::error::RequestError;
use crate::file_id::ObjectId;
use crate::layout;
use crate::metrics::RequestKind;
use crate::objects::{Objects, size_of};

pub(crate) async fn of_object(objects: Objects<'_>, name: &str) -> Result<Option<u64>> {
    let request = objects.request(RequestKind::Head, layout::table_of(name), 0);
    let attempt = || {
        let (client, name) = (objects.backend().client(), Location::from(name));
        objects.dispatcher.attempt(request, async move {
            match client.head(&name).await.map_err(RequestError::from) {
                // The answer to a HEAD has no body, so it does not prove that the object is missing.
                Err(error @ RequestError::Unexplained(_)) => size_of(client, name).await.and(Err(error)),
                head => Ok(head?.last_modified.timestamp_millis().max(0) as u64),
            }
        })
    };
    match objects.dispatcher.retry(objects.priority, attempt).await {
        Ok(modified_ms) => Ok(Some(modified_ms)),
        Err(RequestError::NotFound) => Ok(None),
        Err(error) => Err(objects.error(error)),
    }
}

/// The latest time of an SST and its staging files. Those come first, since an upload ends by renaming one to the SST.
pub(crate) async fn of_sst(objects: Objects<'_>, id: ObjectId) -> Result<Option<u64>> {
    let name = layout::sst(id);
    let mut latest = match Directory::of(objects) {
        Some(directory) => directory.staging_file_modified_ms(id).await?,
        None => None,
    };
    for staging_file in objects.dispatcher.staging_files().of(&name) {
        latest = latest.max(of_object(objects, &staging_file).await?);
    }
    Ok(latest.max(of_object(objects, &name).await?))
}
