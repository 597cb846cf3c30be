//! Gives a store to a cluster, by the marker object that names its owner, and tests that the store is fit for one.

use bytes::Bytes;
use object_store::PutMode;
use terrace_common::{ClusterId, Error, Result};
use terrace_env::random::random_id;

use crate::documents;
use crate::error::RequestError;
use crate::layout::{self, MARKER};
use crate::lease::encode_marker;
use crate::objects::Objects;

pub(crate) async fn claim(objects: Objects<'_>, cluster: ClusterId) -> Result<()> {
    require_conditional_writes(objects).await?;
    match objects.put(MARKER, encode_marker(cluster).into(), PutMode::Create).await {
        Ok(()) | Err(RequestError::AlreadyExists) => objects.lease.check_owner(objects.dispatcher, cluster).await,
        // The other write may have been another master's claim.
        Err(RequestError::Conflict(_)) if objects.lease.read_owner(objects.dispatcher).await?.is_some() => {
            objects.lease.check_owner(objects.dispatcher, cluster).await
        }
        Err(error) => Err(objects.backend().setup_error(error)),
    }
}

pub(crate) async fn join(objects: Objects<'_>, cluster: ClusterId) -> Result<()> {
    let is_first = objects.lease.bind(cluster);
    objects.lease.check_owner(objects.dispatcher, cluster).await?;
    if is_first { require_conditional_writes(objects).await } else { Ok(()) }
}

pub(crate) async fn release(objects: Objects<'_>) -> Result<()> {
    objects.delete(MARKER).await
}

pub(crate) async fn probe(objects: Objects<'_>, name: &str) -> Result<()> {
    let name = layout::probe(name);
    documents::put(objects, &name, b"probe").await.map_err(|error| error.context("the store refuses writes"))?;
    objects.delete(&name).await.map_err(|error| error.context("the store refuses deletes"))
}

/// Refuses a store that ignores `If-None-Match`. A store that is failing at the moment, or is read-only, passes, since a
/// server can serve reads without writing.
async fn require_conditional_writes(objects: Objects<'_>) -> Result<()> {
    let store = objects.backend();
    // The collector may delete the object of a server that stalls between its two writes, so a failure must repeat.
    if store.directory().is_none() && ignores_conditions(objects).await && ignores_conditions(objects).await {
        return Err(Error::invalid(format!(
            "the store {store} does not support conditional writes (If-None-Match), without which two clusters could \
             overwrite each other's data: use a store that does"
        )));
    }
    Ok(())
}

/// Whether one object can be created twice.
async fn ignores_conditions(objects: Objects<'_>) -> bool {
    let name = layout::probe(&format!("{:016x}", random_id()));
    let create = || objects.put(&name, Bytes::from_static(b"probe"), PutMode::Create);
    let is_unconditional = match create().await {
        Ok(()) => matches!(create().await, Ok(()) | Err(RequestError::Unsupported)),
        Err(RequestError::Unsupported) => true,
        Err(_) => return false,
    };
    objects.delete(&name).await.ok();
    is_unconditional
}
