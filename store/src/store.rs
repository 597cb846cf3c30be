//! The handle through which other crates use the store.
//!
//! Most methods return a boxed future, so that a request's machinery is compiled once, here, and not in each caller.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use object_store::ObjectStore;
use parking_lot::Mutex;
use terrace_common::{ClusterId, Error, Result, TableId, TrafficByTable};
use terrace_env::disk::{Disk, File};
use terrace_telemetry::metrics::Exposition;

use crate::backend::Backend;
use crate::deletion::{self, Deletion};
use crate::directory::Directory;
use crate::dispatcher::{Dispatcher, Priority};
use crate::file_id::{FileId, ObjectId};
use crate::lease::{self, Lease};
use crate::metrics::Metrics;
use crate::objects::Objects;
use crate::purpose::Purpose;
use crate::slots::RequestLimits;
use crate::sst::FileCheck;
use crate::sst_objects::ListedFile;
use crate::stored_bytes::{self, StoredBytes};
use crate::{archive_objects, documents, foreign, modified, ownership, sst_objects};

/// Where a cluster keeps its SSTs and checkpoints, once for all replicas. Cheap to clone.
///
/// Every call ends in bounded time, whatever the backend does. A call that failed may still take effect later.
///
/// A handle carries a [`Purpose`] and may be [urgent](Self::urgent). These decide whether a request has foreground or
/// background priority. The two priorities have separate concurrency limits, so a user never queues behind a compaction.
///
/// | Request | Has foreground priority |
/// | --- | --- |
/// | [`Self::read`] | If the handle has no purpose or [`Purpose::UserRead`], or is urgent |
/// | Reading, writing or deleting a document or an object of the archive | If the handle is urgent |
/// | Reading the marker | Always |
/// | Listing, and anything else with SSTs | Never |
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    purpose: Option<Purpose>,
    is_urgent: bool,
}

/// What all handles of one store have in common.
struct Shared {
    dispatcher: Dispatcher,
    lease: Lease,
    failure: Mutex<Option<Error>>,
}

impl Store {
    /// How long a read of the marker entitles a server to change the store. A recovery removes the marker and then waits
    /// this long.
    pub const LEASE: Duration = lease::DURATION;
    /// The most of an SST that [`Self::copy_file`] or [`Self::find_damage`] holds in memory, apart from its indexes.
    pub const COPY_BYTES: u64 = sst_objects::PART_BYTES;
    /// The most of an SST that [`Self::upload`] holds in memory at once.
    pub const UPLOAD_BYTES: u64 = sst_objects::PART_BYTES * sst_objects::MAX_PARALLEL_PARTS as u64;

    /// Takes a path or a URL, and credentials from the environment. Sends no request.
    pub fn open(url: &str) -> Result<Self> {
        Ok(Self::new(Dispatcher::new(Backend::from_environment(url)?, Arc::default())))
    }

    /// As [`Self::open`], with [limits](RequestLimits) above 0 in place of those that suit the backend and the machine.
    pub fn open_with_limits(url: &str, foreground: Option<usize>, background: Option<usize>) -> Result<Self> {
        let dispatcher = Dispatcher::new(Backend::from_environment(url)?, Arc::default());
        let defaults = dispatcher.limits();
        Ok(Self::new(dispatcher.with_limits(RequestLimits {
            foreground: foreground.unwrap_or(defaults.foreground),
            background: background.unwrap_or(defaults.background),
        })))
    }

    /// Opens another store, such as one for backups. Its requests have this handle's purpose, and count in this store's
    /// metrics.
    pub fn open_secondary(&self, url: &str) -> Result<Self> {
        let dispatcher = Dispatcher::new(Backend::from_environment(url)?, self.metrics().clone());
        Ok(Self { purpose: self.purpose, ..Self::new(dispatcher) })
    }

    /// A store over any client, for tests and experiments.
    pub fn over(client: Arc<dyn ObjectStore>) -> Self {
        Self::new(Dispatcher::new(Backend::over(client), Arc::default()))
    }

    pub(crate) fn new(dispatcher: Dispatcher) -> Self {
        let shared = Shared { dispatcher, lease: Lease::default(), failure: Mutex::new(None) };
        Self { shared: Arc::new(shared), purpose: None, is_urgent: false }
    }

    /// A handle whose requests count under `purpose`. Unless that is [`Purpose::UserRead`], its reads of SSTs have
    /// background priority.
    ///
    /// On a handle without a purpose, reads of SSTs count as `UserRead`, checks as `Verify`, copies as `Backup`, and
    /// the rest as `Metadata`. Reads of the marker always count as `Metadata`.
    pub fn with_purpose(&self, purpose: Purpose) -> Self {
        Self { purpose: Some(purpose), ..self.clone() }
    }

    /// A handle whose documents and reads have foreground priority, whatever its purpose. They then do not wait behind
    /// uploads, which can hold every background slot for a long time.
    pub fn urgent(&self) -> Self {
        Self { is_urgent: true, ..self.clone() }
    }

    pub fn limits(&self) -> RequestLimits {
        self.shared.dispatcher.limits()
    }

    /// Changes the limits, which must be above 0. Requests in flight go on.
    pub fn set_limits(&self, limits: RequestLimits) {
        self.shared.dispatcher.slots().set_limits(limits);
    }

    /// How many SSTs are worth uploading at once with this handle. A directory gets few, because a hard disk seeks
    /// between the files that are being written, and users' reads wait for the same disk.
    pub fn upload_concurrency(&self) -> usize {
        let limits = self.limits();
        match self.shared.dispatcher.backend().directory() {
            Some(_) => limits.background.div_ceil(4),
            None if self.purpose == Some(Purpose::Flush) => limits.background,
            None => limits.non_flush(),
        }
    }

    /// Whether the store is a directory, where a request costs nothing and an SST may be a hard link.
    pub fn is_directory(&self) -> bool {
        self.shared.dispatcher.backend().directory().is_some()
    }

    // SSTs.

    /// Reads part of an SST. An SST that is missing or too short is [`Corrupt`](terrace_common::ErrorKind::Corrupt).
    pub async fn read(&self, id: FileId, range: Range<u64>) -> Result<Bytes> {
        let purpose = self.purpose.unwrap_or(Purpose::UserRead);
        let is_foreground = self.is_urgent || purpose == Purpose::UserRead;
        sst_objects::read(self.objects(purpose, Priority::foreground_if(is_foreground)), id, range).await
    }

    /// The size of an object, or `None` if the store does not have it.
    pub fn file_size(&self, id: ObjectId) -> BoxFuture<'_, Result<Option<u64>>> {
        Box::pin(sst_objects::size(self.background(Purpose::Metadata), id))
    }

    /// Stores a copy of a local SST durably. It replaces an SST of the same name.
    ///
    /// For an SST in a pack this is a repair, which reads the pack and writes it again. Of two repairs of one pack that
    /// run at once, one may be lost.
    pub fn upload<'a>(&'a self, id: FileId, file: &'a Arc<dyn File>, size: u64) -> BoxFuture<'a, Result<()>> {
        Box::pin(sst_objects::upload(self.background(Purpose::Metadata), id, file, size))
    }

    /// Stores a whole pack or a small SST durably, in one request.
    pub fn put_object(&self, id: ObjectId, contents: Bytes) -> BoxFuture<'_, Result<()>> {
        Box::pin(sst_objects::put(self.background(Purpose::Metadata), id, contents))
    }

    /// Stores the local SST at `path`, which must be synced, durably by a hard link. Returns false if the store is not
    /// a directory on the same file system.
    pub fn link<'a>(&'a self, id: FileId, disk: &'a Arc<dyn Disk>, path: &'a Path) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            match Directory::of(self.background(Purpose::Metadata)).filter(|_| id.pack_offset.is_none()) {
                Some(directory) => directory.link_from_local(id.object(), disk, path).await,
                None => Ok(false),
            }
        })
    }

    /// Makes `path` a hard link to a stored SST, and blocks meanwhile. Returns false if that fails, as it does unless
    /// the store is a directory on the same file system and the SST is an object of its own.
    pub fn link_to_local(&self, id: FileId, disk: &dyn Disk, path: &Path) -> bool {
        let directory = Directory::of(self.background(Purpose::Fetch)).filter(|_| id.pack_offset.is_none());
        directory.is_some_and(|directory| directory.link_to_local(id.object(), disk, path))
    }

    /// Copies an SST to another store, as an object of its own with the name `copy`.
    pub fn copy_file<'a>(&'a self, id: FileId, size: u64, target: &'a Self, copy: FileId) -> BoxFuture<'a, Result<()>> {
        let source = self.background(Purpose::Backup);
        Box::pin(sst_objects::copy(source, id, size, target.background(source.purpose), copy))
    }

    /// Stores an SST from parts of [`Self::COPY_BYTES`], which `read_part` returns for their offsets. It asks for them in
    /// order, and from the first again if the upload must be repeated.
    pub fn put_parts<'a, F: Future<Output = Result<Bytes>> + Send + 'a>(
        &'a self,
        id: ObjectId,
        size: u64,
        read_part: impl Fn(u64) -> F + Send + Sync + 'a,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            sst_objects::write(self.background(Purpose::Backup), &crate::layout::sst(id), size, 1, read_part).await
        })
    }

    /// Reads a whole SST and checks every byte against its checksum. Damage is
    /// [`Corrupt`](terrace_common::ErrorKind::Corrupt), and a failure of the store is not.
    pub fn check_file(&self, id: FileId, size: u64) -> BoxFuture<'_, Result<()>> {
        Box::pin(sst_objects::check(self.background(Purpose::Verify), id, size))
    }

    /// Says what is wrong with an SST that should have `size` bytes, if anything. An error means that the store has
    /// failed, and says nothing about the SST.
    pub fn find_damage(&self, id: FileId, size: u64, check: FileCheck) -> BoxFuture<'_, Result<Option<String>>> {
        Box::pin(sst_objects::find_damage(self.background(Purpose::Verify), id, size, check))
    }

    /// All objects that hold SSTs. In a directory or HDFS, an interrupted upload is listed too, under the id that it was to get, so an
    /// id can appear more than once.
    pub fn list_files(&self) -> BoxFuture<'_, Result<Vec<ObjectId>>> {
        Box::pin(async move {
            let files = sst_objects::list(self.background(Purpose::Metadata), None).await?;
            Ok(files.into_iter().map(|(id, _)| id).collect())
        })
    }

    /// As [`Self::list_files`], for the objects that one table has written, or with `None` for all. Each comes with its size
    /// if that costs nothing more, which it does in a directory store: see [`Self::unlisted_sizes`].
    pub fn list_files_of(&self, table: Option<TableId>) -> BoxFuture<'_, Result<Vec<ListedFile>>> {
        Box::pin(sst_objects::list(self.background(Purpose::Metadata), table))
    }

    /// The sizes, in order, of objects that a listing gave without one. They are fit only for metrics, since a size that
    /// cannot be read is 0.
    pub fn unlisted_sizes(&self, ids: Vec<ObjectId>) -> BoxFuture<'_, Vec<u64>> {
        Box::pin(async move {
            let unknown = vec![0; ids.len()];
            match Directory::of(self.background(Purpose::Metadata)) {
                Some(directory) if !ids.is_empty() => directory.sizes(ids).await.unwrap_or(unknown),
                _ => unknown,
            }
        })
    }

    /// Removes an object with every SST in it, if it exists, and whatever interrupted uploads of it have left.
    pub fn delete_file(&self, id: ObjectId) -> BoxFuture<'_, Result<()>> {
        Box::pin(sst_objects::delete(self.background(Purpose::Metadata), id))
    }

    /// As [`Self::delete_file`] for many objects, with bulk requests where the backend has them. A failure for one does
    /// not stop the others, but many failures do.
    pub fn delete_files<'a>(&'a self, ids: &'a [ObjectId]) -> BoxFuture<'a, Deletion<ObjectId>> {
        Box::pin(deletion::delete_ssts(self.background(Purpose::Metadata), ids))
    }

    // Documents: small, checksummed objects.

    /// A document that fails its checksum is [`Corrupt`](terrace_common::ErrorKind::Corrupt).
    pub fn get_document<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Option<Bytes>>> {
        Box::pin(documents::get(self.documents(), name))
    }

    /// A document with its checksum, for a format that can make use of a damaged one.
    pub(crate) async fn get_unchecked_document(&self, name: &str) -> Result<Option<Bytes>> {
        documents::get_unchecked(self.documents(), name).await
    }

    /// Writes a document atomically and durably. It replaces a document of the same name.
    pub fn put_document<'a>(&'a self, name: &'a str, bytes: &'a [u8]) -> BoxFuture<'a, Result<()>> {
        Box::pin(documents::put(self.documents(), name, bytes))
    }

    /// Writes a document unless an intact one has its name. Returns that other document if its contents differ.
    ///
    /// Success also means that the store still belonged to this cluster after the write. A recovery takes the store
    /// before it reads anything, so it is sure to see the document.
    pub fn create_document<'a>(&'a self, name: &'a str, bytes: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        Box::pin(documents::create(self.documents(), name, bytes))
    }

    /// The full names of all objects under a directory, at any depth.
    pub fn list<'a>(&'a self, directory: &'a str) -> BoxFuture<'a, Result<Vec<String>>> {
        Box::pin(documents::list(self.background(Purpose::Metadata), directory))
    }

    /// Removes an object, if it exists.
    pub fn delete<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.documents().delete(name))
    }

    /// As [`Self::delete_files`], for documents.
    pub fn delete_documents<'a>(&'a self, names: &'a [String]) -> BoxFuture<'a, Deletion<String>> {
        Box::pin(deletion::delete_documents(self.documents(), names))
    }

    /// Deletes the staging files that interrupted writes have left in HDFS, or in a directory's log archive. In HDFS
    /// it finds those among SSTs, checkpoints, snapshot manifests and the archive only if this store has listed them, and takes calls at least 15 s apart to delete one.
    pub fn delete_abandoned_files(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(deletion::delete_abandoned(self.background(Purpose::Metadata)))
    }

    // The log archive. Its objects are deleted as documents are.

    /// Writes an object atomically and durably.
    pub fn put_archive<'a>(&'a self, name: &'a str, contents: Bytes) -> BoxFuture<'a, Result<()>> {
        Box::pin(archive_objects::put(self.documents(), name, contents))
    }

    /// Reads a range that lies within an object and is not empty. `None` if the object does not exist.
    pub fn read_archive<'a>(&'a self, name: &'a str, range: Range<u64>) -> BoxFuture<'a, Result<Option<Bytes>>> {
        Box::pin(archive_objects::read(self.documents(), name, range))
    }

    /// The full names and the sizes of the objects under a directory.
    pub fn list_archive<'a>(&'a self, directory: &'a str) -> BoxFuture<'a, Result<Vec<(String, u64)>>> {
        Box::pin(archive_objects::list(self.background(Purpose::Metadata), directory))
    }

    // What processes need that share a store and nothing else, as the exports and deletes of backups do.

    /// As [`Self::list`], but a name outside ASCII comes as it was written, and not percent-encoded.
    pub async fn list_decoded(&self, directory: &str) -> Result<Vec<String>> {
        let decode = |name: String| object_store::path::Path::from_url_path(&name).map_or(name, String::from);
        Ok(self.list(directory).await?.into_iter().map(decode).collect())
    }

    /// When an object was last written, in milliseconds since 1970 by the store's own clock. `None` if it does not exist.
    pub fn modified_ms<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Option<u64>>> {
        Box::pin(modified::of_object(self.documents(), name))
    }

    /// As [`Self::modified_ms`] for a [listed](Self::list_files) SST, whose upload may be unfinished.
    pub fn file_modified_ms(&self, id: ObjectId) -> BoxFuture<'_, Result<Option<u64>>> {
        Box::pin(modified::of_sst(self.background(Purpose::Metadata), id))
    }

    /// How many attempts to write or delete have failed since the store was opened. If this rises during a call, a
    /// request of that call may still take effect later, even though a retry has succeeded.
    pub fn failed_changes(&self) -> u64 {
        self.shared.dispatcher.failed_changes.load(Relaxed)
    }

    // Files of other systems, in a store that has been opened on their directory.

    /// The size of a file, or `None` if it does not exist.
    pub fn foreign_size<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Option<u64>>> {
        Box::pin(foreign::size(self.documents(), name))
    }

    /// Reads a range that lies within a file and is not empty. `None` if the file does not exist.
    pub fn read_foreign<'a>(&'a self, name: &'a str, range: Range<u64>) -> BoxFuture<'a, Result<Option<Bytes>>> {
        Box::pin(foreign::read(self.documents(), name, range))
    }

    /// The name and size of every file, at any depth.
    pub fn list_foreign(&self) -> BoxFuture<'_, Result<Vec<(String, u64)>>> {
        Box::pin(self.documents().list(""))
    }

    /// Writes a file of `size` bytes, which appears only once it is complete. It replaces a file of the same name.
    pub fn write_foreign<'a>(
        &'a self,
        name: &'a str,
        size: u64,
        read: &'a foreign::ReadRange,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(foreign::write(self.documents(), name, size, read))
    }

    // Ownership.

    /// The cluster that the store's marker names, if there is a marker. Renews the lease if that is this server's cluster.
    pub fn read_owner(&self) -> BoxFuture<'_, Result<Option<ClusterId>>> {
        Box::pin(self.shared.lease.read_owner(&self.shared.dispatcher))
    }

    /// Fails unless the store belongs to `cluster`.
    pub fn check_owner(&self, cluster: ClusterId) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.shared.lease.check_owner(&self.shared.dispatcher, cluster))
    }

    /// Marks the store as `cluster`'s. Fails if it belongs to another cluster.
    pub fn claim(&self, cluster: ClusterId) -> BoxFuture<'_, Result<()>> {
        Box::pin(ownership::claim(self.documents(), cluster))
    }

    /// Checks that a server of `cluster` can rely on the store. From then on, every change needs the lease.
    pub fn join(&self, cluster: ClusterId) -> BoxFuture<'_, Result<()>> {
        Box::pin(ownership::join(self.documents(), cluster))
    }

    /// Removes the marker. Once [`Self::LEASE`] has passed, the cluster that it named can no longer change the store.
    pub fn release(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(ownership::release(self.documents()))
    }

    // Health and metrics.

    /// Writes an object and deletes it. Each caller keeps to one `name`, so that a store that refuses deletes does not
    /// fill up.
    pub fn probe<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(ownership::probe(self.documents(), name))
    }

    /// Why this process cannot use the store, according to the last call of [`Self::set_failure`].
    pub fn failure(&self) -> Option<Error> {
        self.shared.failure.lock().clone()
    }

    /// Records the outcome of a server's periodic check of the store.
    pub fn set_failure(&self, failure: Option<Error>) {
        *self.shared.failure.lock() = failure;
    }

    /// Adds the metrics of requests to a page.
    pub fn expose(&self, page: &mut Exposition) {
        self.metrics().expose(page);
        let limits = self.shared.dispatcher.slots().current_limits();
        let mut slots =
            page.gauge("store_slots", "Requests that may be in flight, fewer while the store throttles them");
        slots.series(&[("priority", "foreground")], limits.foreground as u64);
        slots.series(&[("priority", "background")], limits.background as u64);
    }

    /// How many requests have been sent since the store was opened.
    pub fn request_count(&self) -> u64 {
        self.metrics().request_count()
    }

    /// Returns the traffic since the previous call on any handle of this store, and the time since that call. It leaves
    /// out the requests to [secondary](Self::open_secondary) stores, which have bills of their own.
    pub fn take_traffic(&self) -> (TrafficByTable, Duration) {
        self.shared.dispatcher.traffic().take()
    }

    /// Lists the whole store, and adds up the sizes of its objects.
    pub fn stored_bytes(&self) -> BoxFuture<'_, Result<StoredBytes>> {
        Box::pin(stored_bytes::measure(self.background(Purpose::Metadata)))
    }

    fn metrics(&self) -> &Arc<Metrics> {
        self.shared.dispatcher.metrics()
    }

    fn documents(&self) -> Objects<'_> {
        self.objects(self.purpose.unwrap_or(Purpose::Metadata), Priority::foreground_if(self.is_urgent))
    }

    fn background(&self, default_purpose: Purpose) -> Objects<'_> {
        self.objects(self.purpose.unwrap_or(default_purpose), Priority::Background)
    }

    fn objects(&self, purpose: Purpose, priority: Priority) -> Objects<'_> {
        Objects { dispatcher: &self.shared.dispatcher, lease: &self.shared.lease, purpose, priority }
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.dispatcher.backend().fmt(f)
    }
}

/// Not derived, since the backends' clients would print their credentials.
impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.to_string()).finish()
    }
}
