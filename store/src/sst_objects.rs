//! Reads, writes, checks, lists and deletes the SSTs in a store.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use object_store::path::Path as Location;
use object_store::{GetOptions, ObjectStoreExt, PutMode, PutMultipartOptions};
use terrace_common::{Error, ErrorKind, Result, TableId};
use terrace_env::disk::File;
use terrace_env::task::blocking;
use tokio::sync::Mutex;

use crate::backend::Client;
use crate::directory::{self, Directory};
use crate::dispatcher::{Priority, Request};
use crate::error::RequestError;
use crate::feedback::PartRetries;
use crate::file_id::{FileId, ObjectId};
use crate::layout::{self, TABLES};
use crate::metrics::{Metrics, RequestKind};
use crate::objects::Objects;
use crate::purpose::Purpose;
use crate::retry::Budget;
use crate::sst::{Checker, FileCheck};

/// A larger SST is uploaded in parts of this size. S3 demands at least 5 MiB. Larger parts would need fewer requests, and
/// more memory.
pub(crate) const PART_BYTES: u64 = 8 << 20;
/// The largest pack. One request writes it, and a repair holds it in memory.
pub const MAX_PACK_BYTES: u64 = PART_BYTES;
/// More would speed up one upload, but it would then hold more memory and more of the background slots.
pub(crate) const MAX_PARALLEL_PARTS: usize = 4;

/// An object that holds SSTs, and its size if the listing gave that.
pub type ListedFile = (ObjectId, Option<u64>);

pub(crate) async fn read(objects: Objects<'_>, id: FileId, range: Range<u64>) -> Result<Bytes> {
    read_object(objects, id.object(), range.start.saturating_add(id.offset())..range.end.saturating_add(id.offset()))
        .await
}

async fn read_object(objects: Objects<'_>, id: ObjectId, range: Range<u64>) -> Result<Bytes> {
    let (dispatcher, store) = (objects.dispatcher, objects.backend());
    let bytes = range.end - range.start;
    let timeout = dispatcher.read_timeout(objects.priority, bytes);
    let request = Request { timeout, ..objects.request(RequestKind::Get, Some(id.table), bytes) };
    let attempt = || {
        let range = range.clone();
        let send = match Directory::of(objects) {
            Some(directory) => directory::read_range(directory.path(id), range).left_future(),
            None => read_range(store.client(), id, range, dispatcher.metrics().clone(), objects.purpose).right_future(),
        };
        dispatcher.attempt(request, send)
    };
    let budget = if objects.priority == Priority::Foreground { Budget::Reads } else { Budget::General };
    match dispatcher.retry_within(budget, objects.priority, || dispatcher.hedged(request, attempt)).await {
        Ok(bytes) => Ok(bytes),
        Err(RequestError::Truncated) => Err(Error::corrupt(format!("it is cut short in the store {store}"))),
        Err(RequestError::NotFound) => {
            // If the store is only unmounted, the SST is not lost, and must not be reported as damaged.
            if let Some(directory) = Directory::of(objects) {
                directory.check_mounted().await?;
            }
            Err(Error::corrupt(format!("it is missing from the store {store}")))
        }
        Err(error) => Err(store.error(error)),
    }
}

/// Only the size that the store states can prove an SST truncated. A short reply may be the connection's fault.
async fn read_range(
    client: Client,
    id: ObjectId,
    range: Range<u64>,
    metrics: Arc<Metrics>,
    purpose: Purpose,
) -> Result<Bytes, RequestError> {
    let name = Location::from(layout::sst(id));
    match client.get_opts(&name, GetOptions::new().with_range(Some(range.clone()))).await.map_err(RequestError::from) {
        Ok(reply) if reply.meta.size < range.end => Err(RequestError::Truncated),
        Ok(reply) => RequestError::check_length(reply.bytes().await?, range.end - range.start),
        Err(bad_range @ RequestError::BadRange(_)) => {
            // This second request shares the read's slot and timeout, so the dispatcher does not count it.
            let in_flight = metrics.series(RequestKind::Head, purpose).start();
            let head = client.head(&name).await.map_err(RequestError::from);
            in_flight.finish(head.as_ref().is_err_and(RequestError::is_failure));
            Err(if head?.size < range.end { RequestError::Truncated } else { bad_range })
        }
        Err(error) => Err(error),
    }
}

pub(crate) async fn size(objects: Objects<'_>, id: ObjectId) -> Result<Option<u64>> {
    let size = objects.size(&layout::sst(id)).await?;
    // In a directory that is not mounted, every file seems to be missing. The marker shows that it is mounted.
    if size.is_none() && objects.backend().directory().is_some() {
        objects.ensure_lease().await?;
    }
    Ok(size)
}

pub(crate) async fn check(objects: Objects<'_>, id: FileId, size: u64) -> Result<()> {
    Checker::new(size, |range| read(objects, id, range)).check_all().await
}

pub(crate) async fn find_damage(
    objects: Objects<'_>,
    id: FileId,
    expected_size: u64,
    depth: FileCheck,
) -> Result<Option<String>> {
    let Some(size) = size(objects, id.object()).await? else { return Ok(Some("it is missing".to_owned())) };
    let size = size.saturating_sub(id.offset());
    let must_end_object = depth == FileCheck::Exact && id.pack_offset.is_none();
    if size < expected_size || (size > expected_size && must_end_object) {
        return Ok(Some(format!("it has {size} bytes instead of {expected_size}")));
    }
    let checker = Checker::new(expected_size, |range| read(objects, id, range));
    let checked = if depth == FileCheck::Quick { checker.check_top_index().await } else { checker.check_all().await };
    match checked {
        Ok(()) => Ok(None),
        Err(damage) if damage.kind() == ErrorKind::Corrupt => Ok(Some(damage.message().to_owned())),
        Err(error) => Err(error.context(format_args!("table file {id}"))),
    }
}

/// Lists the SSTs and packs of one table or of all, and a staging file under the id that it was to get. A directory store gives no
/// sizes.
pub(crate) async fn list(objects: Objects<'_>, table: Option<TableId>) -> Result<Vec<ListedFile>> {
    let listed: Vec<_> = match Directory::of(objects) {
        Some(directory) => directory.list(table).await?.into_iter().map(|name| (name, None)).collect(),
        None => {
            let directory = table.map_or_else(|| TABLES.to_owned(), layout::ssts_of);
            objects.list(&directory).await?.into_iter().map(|(name, size)| (name, Some(size))).collect()
        }
    };
    let id = |name: &str| ObjectId::parse(objects.backend().staging_target(name).or(name.rsplit('/').next())?);
    Ok(listed.iter().filter_map(|(name, size)| Some((id(name)?, *size))).collect())
}

/// Deletes an object and its staging files. In HDFS, those are the ones that a listing has shown.
pub(crate) async fn delete(objects: Objects<'_>, id: ObjectId) -> Result<()> {
    objects.ensure_lease().await?;
    let name = layout::sst(id);
    if let Some(directory) = Directory::of(objects) {
        directory.remove_staging_file(id).await?;
    }
    for staging_file in objects.dispatcher.staging_files().of(&name) {
        objects.delete(&staging_file).await?;
    }
    objects.delete(&name).await
}

pub(crate) async fn upload(objects: Objects<'_>, id: FileId, file: &Arc<dyn File>, size: u64) -> Result<()> {
    let read_part = |offset: u64| {
        let (file, len) = (file.clone(), PART_BYTES.min(size - offset) as usize);
        let unreadable = move |cause| Error::unavailable(format!("cannot read the local copy of {id}: {cause}"));
        blocking(move || file.read_at(offset, len).map_err(unreadable))
    };
    if id.pack_offset.is_none() {
        return write(objects, &layout::sst(id.object()), size, MAX_PARALLEL_PARTS, read_part).await;
    }
    if id.offset().saturating_add(size) > MAX_PACK_BYTES {
        return Err(Error::corrupt(format!("table file {id} lies beyond the end of any pack")));
    }
    patch_pack(objects, id, &read_part(0).await?).await
}

/// Writes a pack again with `contents` as the SST `id`. If the pack is missing or cut short, zeros stand in for the SSTs
/// before that one, which stay damaged.
///
/// The other SSTs cannot be checked here, since only manifests have their sizes. So the pack is read twice, lest one wrong
/// answer from the store destroy them.
async fn patch_pack(objects: Objects<'_>, id: FileId, contents: &[u8]) -> Result<()> {
    let stored = read_pack(objects, id.object()).await?;
    if stored != read_pack(objects, id.object()).await? {
        return Err(Error::unavailable(format!("two reads of the pack {} gave different answers", id.object())));
    }
    let mode = if stored.is_some() { PutMode::Overwrite } else { PutMode::Create };
    let mut pack = Vec::from(stored.unwrap_or_default());
    let range = id.offset() as usize..id.offset() as usize + contents.len();
    pack.resize(pack.len().max(range.end), 0);
    pack[range].copy_from_slice(contents);
    objects.put(&layout::sst(id.object()), pack.into(), mode).await.map_err(|error| objects.error(error))
}

/// `None` if the pack is missing.
async fn read_pack(objects: Objects<'_>, id: ObjectId) -> Result<Option<Bytes>> {
    match size(objects, id).await? {
        None => Ok(None),
        Some(0) => Ok(Some(Bytes::new())),
        Some(size) => read_object(objects, id, 0..size.min(MAX_PACK_BYTES)).await.map(Some),
    }
}

pub(crate) async fn put(objects: Objects<'_>, id: ObjectId, contents: Bytes) -> Result<()> {
    objects.put(&layout::sst(id), contents, PutMode::Overwrite).await.map_err(|error| objects.error(error))
}

pub(crate) async fn copy(source: Objects<'_>, id: FileId, size: u64, target: Objects<'_>, copy: FileId) -> Result<()> {
    if copy.pack_offset.is_some() {
        return Err(Error::invalid(format!("table file {id} cannot be copied into a pack")));
    }
    let read_part = |offset: u64| read(source, id, offset..size.min(offset + PART_BYTES));
    // A backup has many SSTs, and copying more of them at once makes better use of memory than parallel parts do.
    write(target, &layout::sst(copy.object()), size, 1, read_part)
        .await
        .map_err(|error| error.context(format_args!("table file {id}")))
}

/// `read_part` returns the [`PART_BYTES`] bytes at an offset, or fewer at the end of the object.
pub(crate) async fn write<F>(
    objects: Objects<'_>,
    name: &str,
    size: u64,
    parallel_parts: usize,
    read_part: impl Fn(u64) -> F + Sync,
) -> Result<()>
where
    F: Future<Output = Result<Bytes>> + Send,
{
    let written = if size <= PART_BYTES {
        objects.put(name, read_part(0).await?, PutMode::Overwrite).await
    } else {
        objects
            .dispatcher
            .retry(objects.priority, || write_multipart(objects, name, size, parallel_parts, &read_part))
            .await
    };
    written.map_err(|error| objects.error(error))
}

/// One attempt at a whole multipart upload, which is aborted if any step fails. Parts are invisible until the upload
/// completes, so only the first and the last step need the lease.
async fn write_multipart<F>(
    objects: Objects<'_>,
    name: &str,
    size: u64,
    parallel_parts: usize,
    read_part: &(impl Fn(u64) -> F + Sync),
) -> Result<(), RequestError>
where
    F: Future<Output = Result<Bytes>> + Send,
{
    let dispatcher = objects.dispatcher;
    let table = layout::table_of(name);
    let control = objects.request(RequestKind::Multipart, table, 0);
    let part_timeout = dispatcher.timeout_for(PART_BYTES);

    let (client, name) = (objects.backend().client(), Location::from(name));
    let part_retries = PartRetries::new(dispatcher.feedback().clone(), objects.purpose);
    let options = PutMultipartOptions::default().with_retry_policy(part_retries.clone());
    let begin = async move { Ok(client.put_multipart_opts(&name, options).await?) };
    let mut upload = objects.attempt_under_lease(control, begin).await?;

    let parts = stream::iter((0..size).step_by(PART_BYTES as usize)).then(read_part).map_err(RequestError::Local);
    let puts = parts.map_ok(|bytes| {
        let request = Request { timeout: part_timeout, ..objects.request(RequestKind::Put, table, bytes.len() as u64) };
        dispatcher.attempt(request, upload.put_part(bytes.into()).map_err(RequestError::from))
    });
    let mut result = puts.try_buffer_unordered(parallel_parts).try_collect::<()>().boxed().await;

    // Shared, since an attempt can outlive its caller.
    let upload = Arc::new(Mutex::new(upload));
    if result.is_ok() {
        let upload = upload.clone();
        let complete = async move { Ok(upload.lock().await.complete().await.map(drop)?) };
        result = objects.attempt_under_lease(Request { timeout: part_timeout, ..control }, complete).await;
    }
    if result.is_err() {
        dispatcher.attempt(control, async move { Ok(upload.lock().await.abort().await?) }).await.ok();
    }
    result.map_err(|error| if part_retries.is_exhausted() { RequestError::Local(objects.error(error)) } else { error })
}
