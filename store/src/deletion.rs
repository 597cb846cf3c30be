//! Deletes many objects: in bulk where the backend has a request for that, and otherwise one by one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::{StreamExt, future, stream};
use object_store::path::Path as Location;
use parking_lot::Mutex;
use terrace_common::Error;

use crate::directory::Directory;
use crate::error::RequestError;
use crate::file_id::ObjectId;
use crate::metrics::RequestKind;
use crate::objects::Objects;
use crate::{layout, sst_objects};

/// S3 takes 1,000 keys in a request, but limits the rate by keys, at 3,500 a second for a prefix. With this many, all the
/// parallel requests together stay below that, and each is short against its timeout.
pub(crate) const BATCH_SIZE: usize = 250;
/// Half of the slots for background requests, which a standalone server's flushes and compactions also need.
const PARALLEL_BATCHES: usize = 8;
/// No further batch is begun once this many have failed. So a few undeletable objects do not keep the others in the store,
/// and an outage does not cost a timeout for every batch.
const MAX_FAILED_BATCHES: usize = 16;

/// The outcome of deleting many objects.
#[derive(Debug)]
#[must_use]
pub struct Deletion<T> {
    /// The objects that are known to be gone, in no particular order.
    pub deleted: Vec<T>,
    /// The first failure. Set exactly if some object is missing from `deleted`.
    pub failure: Option<Error>,
}

pub(crate) async fn delete_documents(objects: Objects<'_>, names: &[String]) -> Deletion<String> {
    let batch_size = if objects.backend().has_bulk_delete() { BATCH_SIZE } else { 1 };
    in_batches(names, batch_size, |batch| delete_batch(objects, batch, String::clone)).await
}

pub(crate) async fn delete_ssts(objects: Objects<'_>, ids: &[ObjectId]) -> Deletion<ObjectId> {
    if objects.backend().has_bulk_delete() {
        // A bucket has no staging files.
        return in_batches(ids, BATCH_SIZE, |batch| delete_batch(objects, batch, |id| layout::sst(*id))).await;
    }
    let delete_one = |batch: Vec<ObjectId>| async move {
        match sst_objects::delete(objects, batch[0]).await {
            Ok(()) => Deletion { deleted: batch, failure: None },
            Err(error) => Deletion { deleted: Vec::new(), failure: Some(error) },
        }
    };
    in_batches(ids, 1, delete_one).await
}

/// Deletes the [staging files](crate::staging) that are known to be abandoned.
pub(crate) async fn delete_abandoned(objects: Objects<'_>) -> Result<(), Error> {
    if let Some(directory) = Directory::of(objects) {
        return directory.remove_abandoned_archive_files().await;
    }
    if !objects.backend().is_hdfs() {
        return Ok(());
    }
    // File collection lists all other directories.
    for directory in [layout::NODES, layout::PROBES] {
        objects.list(directory).await?;
    }
    let staging_files = objects.dispatcher.staging_files();
    let deletion = delete_documents(objects, &staging_files.abandoned()).await;
    staging_files.forget(&deletion.deleted);
    deletion.failure.map_or(Ok(()), Err)
}

async fn in_batches<T: Clone, F: Future<Output = Deletion<T>>>(
    items: &[T],
    batch_size: usize,
    delete: impl Fn(Vec<T>) -> F,
) -> Deletion<T> {
    let failed_batches = AtomicUsize::new(0);
    let mut outcomes = stream::iter((0..items.len()).step_by(batch_size))
        .take_while(|_| future::ready(failed_batches.load(Relaxed) < MAX_FAILED_BATCHES))
        .map(|start| delete(items[start..items.len().min(start + batch_size)].to_vec()))
        .buffer_unordered(PARALLEL_BATCHES);
    let mut total = Deletion { deleted: Vec::new(), failure: None };
    while let Some(outcome) = outcomes.next().await {
        total.deleted.extend(outcome.deleted);
        if let Some(error) = outcome.failure {
            failed_batches.fetch_add(1, Relaxed);
            total.failure.get_or_insert(error);
        }
    }
    total
}

/// Each attempt is one request under the lease, for the objects that no earlier attempt has deleted. It counts as failed
/// if any of them remains.
async fn delete_batch<T>(objects: Objects<'_>, batch: Vec<T>, name: fn(&T) -> String) -> Deletion<T> {
    let names: Vec<_> = batch.iter().map(|item| Location::from(name(item))).collect();
    // A request for the objects of several tables counts as overhead.
    let tables = names.iter().map(|name| layout::table_of(name.as_ref()));
    let table = tables.reduce(|all, next| all.filter(|_| all == next)).flatten();
    let request = objects.request(RequestKind::Delete, table, 0);
    // Shared, since an attempt can outlive its caller.
    let is_gone = Arc::new(Mutex::new(vec![false; names.len()]));
    let attempt = || {
        let (client, is_gone) = (objects.backend().client(), is_gone.clone());
        let remaining: Vec<_> =
            is_gone.lock().iter().enumerate().filter(|(_, gone)| !**gone).map(|(at, _)| at).collect();
        let locations: Vec<_> = remaining.iter().map(|at| Ok(names[*at].clone())).collect();
        objects.attempt_under_lease(request, async move {
            let answers: Vec<_> = client.delete_stream(stream::iter(locations).boxed()).collect().await;
            // The library answers for each object in order, or gives a single error if the whole request has failed.
            if answers.len() != remaining.len() {
                return Err(match answers.into_iter().find_map(Result::err).map(RequestError::from) {
                    None | Some(RequestError::NotFound) => RequestError::Failed("a delete was not confirmed".into()),
                    Some(error) => error,
                });
            }
            let mut failure = None;
            for (at, answer) in remaining.into_iter().zip(answers) {
                match answer.map_err(RequestError::from) {
                    Ok(_) | Err(RequestError::NotFound) => is_gone.lock()[at] = true,
                    Err(error) => failure = failure.or(Some(error)),
                }
            }
            failure.map_or(Ok(()), Err)
        })
    };
    let failure = objects.dispatcher.retry(objects.priority, attempt).await.err().map(|error| objects.error(error));
    let is_gone = is_gone.lock().clone();
    let deleted = batch.into_iter().zip(&is_gone).filter(|(_, gone)| **gone).map(|(item, _)| item).collect();
    Deletion { deleted, failure: failure.filter(|_| is_gone.contains(&false)) }
}
