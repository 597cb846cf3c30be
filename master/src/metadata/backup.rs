//! Copies snapshots to and from another store. A *backup* is a snapshot that has been exported there.
//!
//! Each SST is copied to an object of its own, so a backup holds nothing of the other SSTs in a pack.
//!
//! Every copy is read back from where it was written, and checked against the checksums in the SST. That one check
//! covers the source, the transfer and the target. The source is read again only to tell which of them is at fault.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use terrace_common::{ClusterVersion, Error, ErrorKind, Result, TableId, text};
use terrace_proto::cluster::SnapshotManifest;
use terrace_store::layout;
use terrace_store::{FileCheck, FileId, FileUse, Manifest, Store};
use tokio::sync::{Mutex, Semaphore};

use super::damage::{FileChecker, file_uses};
use super::documents::get;

/// The most memory that all of a master's copies hold. At S3's speed for one request, this much in flight fills a link of
/// 10 Gbit/s.
const COPY_MEMORY_BYTES: usize = 128 << 20;
/// Enough that unrelated copies rarely wait for each other.
const EXPORT_LOCKS: usize = 1024;

/// What all of a master's exports and imports share.
pub(crate) struct CopyLimits {
    memory: Semaphore,
    /// Exports that run at once may share an SST, and one must not replace or remove a copy that the other has checked.
    /// An SST's id picks its lock.
    export_locks: Vec<Mutex<()>>,
}

impl Default for CopyLimits {
    fn default() -> Self {
        let export_locks = (0..EXPORT_LOCKS).map(|_| Mutex::default()).collect();
        Self { memory: Semaphore::new(COPY_MEMORY_BYTES), export_locks }
    }
}

fn table_name(snapshot_manifest: &SnapshotManifest) -> &str {
    snapshot_manifest.schema.as_ref().map_or("", |schema| &schema.name)
}

/// What to do about a damaged file in the cluster's own store.
fn verify_advice(snapshot_manifest: &SnapshotManifest) -> String {
    format!(
        "'terrace verify {}' repairs it if a replica still has an intact copy",
        text::escape(table_name(snapshot_manifest))
    )
}

/// Makes sure that each SST of a snapshot is present and complete, without reading its rows. Damaged SSTs of the hot
/// levels held only copies of rows, and are removed from `snapshot_manifest`. Returns whether there were any.
pub(crate) async fn check_snapshot(store: &Store, snapshot_manifest: &mut SnapshotManifest) -> Result<bool> {
    let table = table_name(snapshot_manifest).to_owned();
    let mut damage =
        FileChecker::new(store, FileCheck::Quick).drop_damaged(&table, &mut snapshot_manifest.regions).await?;
    let has_changed = !damage.is_empty();
    damage.retain(|damage| damage.is_loss);
    let Some(first) = damage.first() else { return Ok(has_changed) };
    let extent = if damage.len() == 1 { "a file".to_owned() } else { format!("{} files, first", damage.len()) };
    Err(Error::corrupt(format!("the snapshot is damaged in {extent}: {first}; {}", verify_advice(snapshot_manifest))))
}

/// Copies a snapshot's SSTs to `to`, each under the name that `names` has for it, and returns the manifest of the copies.
/// SSTs that are there already, and intact, are not copied again.
pub(crate) async fn copy_out(
    limits: &CopyLimits,
    from: &Store,
    to: &Store,
    snapshot_manifest: &SnapshotManifest,
    names: &BTreeMap<FileId, FileId>,
) -> Result<SnapshotManifest> {
    let copier = &Copier {
        limits,
        from,
        to,
        table: table_name(snapshot_manifest),
        source_advice: verify_advice(snapshot_manifest),
    };
    let copy = |file: FileUse| async move { copier.copy_unless_intact(&file, names[&file.id]).await };
    copier.for_each(file_uses(&snapshot_manifest.regions)?, copy).await?;
    with_renamed_files(snapshot_manifest.clone(), |id| names[&id])
}

pub(crate) async fn read_manifest(from: &Store, name: &str) -> Result<SnapshotManifest> {
    let absent = || Error::not_found(format!("{from} has no backup named {}", text::quote(name)));
    get(from, &layout::backup(name)).await?.ok_or_else(absent)
}

/// Copies a backup's SSTs into the cluster's store, and returns its manifest. The copies get new names under `owner`,
/// since the collector may be about to delete an SST that has one of the old names. `version` is the cluster's.
pub(crate) async fn import(
    limits: &CopyLimits,
    from: &Store,
    to: &Store,
    name: &str,
    owner: TableId,
    version: ClusterVersion,
) -> Result<SnapshotManifest> {
    let snapshot_manifest = read_manifest(from, name).await?;
    version.require(ClusterVersion::decode(snapshot_manifest.cluster_version), "restoring this backup")?;
    let files = file_uses(&snapshot_manifest.regions)?;
    let names: &BTreeMap<_, _> = &files.iter().map(|file| (file.id, FileId::new(owner))).collect();
    let source_advice = "restore another backup, or export the snapshot again, which mends this one".to_owned();
    let copier = &Copier { limits, from, to, table: table_name(&snapshot_manifest), source_advice };
    copier.for_each(files, |file| async move { copier.copy(&file, names[&file.id], true).await }).await?;
    with_renamed_files(snapshot_manifest, |id| names[&id])
}

fn with_renamed_files(
    mut snapshot_manifest: SnapshotManifest,
    rename: impl Fn(FileId) -> FileId,
) -> Result<SnapshotManifest> {
    for region in &mut snapshot_manifest.regions {
        let mut manifest = Manifest::parse(&region.manifest)?;
        manifest.rename_files(&rename);
        region.manifest = manifest.encode_to_vec().into();
    }
    Ok(snapshot_manifest)
}

/// Copies one table's files between two stores.
struct Copier<'a> {
    limits: &'a CopyLimits,
    from: &'a Store,
    to: &'a Store,
    table: &'a str,
    /// What the user can do if a file is damaged in `from`.
    source_advice: String,
}

impl Copier<'_> {
    /// Runs `copy` for as many files at once as memory allows, and as keep both stores busy. A copy has one request in
    /// flight, to one store or the other.
    async fn for_each<F>(&self, files: Vec<FileUse>, copy: impl Fn(FileUse) -> F + Sync) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send,
    {
        let copy = &copy;
        let copy_within_memory = |file: FileUse| async move {
            let bytes = file.size.min(Store::COPY_BYTES) as u32;
            let _memory = self.limits.memory.acquire_many(bytes).await.expect("the semaphore is never closed");
            copy(file).await
        };
        let concurrency = self.from.upload_concurrency() + self.to.upload_concurrency();
        stream::iter(files).map(Ok).try_for_each_concurrent(concurrency, copy_within_memory).await
    }

    async fn copy_unless_intact(&self, file: &FileUse, copy: FileId) -> Result<()> {
        let _exporting = self.limits.export_locks[file.id.random as usize % EXPORT_LOCKS].lock().await;
        let is_new = self.to.file_size(copy.object()).await?.is_none();
        if !is_new {
            let Some(problem) = self.to.find_damage(copy, file.size, FileCheck::Exact).await? else { return Ok(()) };
            // Earlier backups need this SST, so it is overwritten only from a source that is known to be intact.
            self.check_source(file).await?;
            tracing::warn!(
                "{} is damaged in the store {}, and is copied again: {problem}",
                self.describe(file),
                self.to
            );
        }
        self.copy(file, copy, is_new).await
    }

    /// Copies an SST and checks the copy. A new copy that turns out damaged is deleted. Any other stays, since earlier
    /// backups need it and the damage may lie only in the reads.
    async fn copy(&self, file: &FileUse, copy: FileId, is_new: bool) -> Result<()> {
        if let Err(error) = self.from.copy_file(file.id, file.size, self.to, copy).await {
            if error.kind() == ErrorKind::Corrupt {
                self.check_source(file).await?;
            }
            return Err(error);
        }
        let Some(problem) = self.to.find_damage(copy, file.size, FileCheck::Exact).await? else { return Ok(()) };
        if is_new && let Err(error) = self.to.delete_file(copy.object()).await {
            tracing::warn!("cannot remove the damaged copy {copy}, which nothing refers to: {error}");
        }
        self.check_source(file).await?;
        Err(Error::corrupt(format!(
            "{} is intact in the store {}, but its copy in the store {} was damaged: {problem}; \
             check that store and the way to it, and try again",
            self.describe(file),
            self.from,
            self.to
        )))
    }

    async fn check_source(&self, file: &FileUse) -> Result<()> {
        let Some(problem) = self.from.find_damage(file.id, file.size, FileCheck::Full).await? else { return Ok(()) };
        let Self { from, source_advice, .. } = self;
        Err(Error::corrupt(format!(
            "{} is damaged in the store {from}: {problem}; {source_advice}",
            self.describe(file)
        )))
    }

    fn describe(&self, file: &FileUse) -> String {
        format!("the file {} of table {}, with rows in {},", file.id, text::quote(self.table), file.keys)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use object_store::ObjectStoreExt;
    use object_store::memory::InMemory;
    use object_store::throttle::{ThrottleConfig, ThrottledStore};
    use terrace_env::time::{Instant, timeout};
    use terrace_proto::cluster::RegionDescriptor;
    use terrace_store::manifest::{FileEntry, RunEntry, TreeManifest};

    use super::*;
    use crate::backups::export;

    const SST: &[u8] =
        include_bytes!("../../../tests/golden/v1/backup/tables/3/3-27d1534c8aa7020ad39ee763f9fe2c4a.sst");
    const FILES: u32 = 320;
    /// The clock is paused, so the time that passes counts the requests that are made one after another.
    const ROUND_TRIP: Duration = Duration::from_millis(100);

    fn with_round_trips(objects: InMemory) -> Store {
        let config = ThrottleConfig {
            wait_get_per_call: ROUND_TRIP,
            wait_put_per_call: ROUND_TRIP,
            ..ThrottleConfig::default()
        };
        Store::over(Arc::new(ThrottledStore::new(objects, config))).with_purpose(terrace_store::Purpose::Backup)
    }

    /// A store with a snapshot of [`FILES`] regions, each with one SST.
    async fn source() -> (Store, SnapshotManifest) {
        let (objects, mut regions) = (InMemory::new(), Vec::new());
        for _ in 0..FILES {
            let (id, size) = (FileId::new(TableId(1)), SST.len() as u64);
            objects.put(&format!("tables/1/{id}").into(), SST.into()).await.unwrap();
            let mut file = FileEntry { size, live_bytes: size, end: "z".into(), ..FileEntry::default() };
            file.set_id(id);
            let tree = TreeManifest { runs: vec![RunEntry { level: 0, files: vec![file] }], ..TreeManifest::default() };
            let manifest = Manifest { trees: vec![tree], ..Manifest::default() }.encode_to_vec().into();
            regions.push(RegionDescriptor { manifest, ..RegionDescriptor::default() });
        }
        (with_round_trips(objects), SnapshotManifest { regions, cluster_version: 2, ..SnapshotManifest::default() })
    }

    async fn round_trips<T>(work: impl Future<Output = Result<T>>) -> u32 {
        let started = Instant::now();
        work.await.unwrap();
        started.elapsed().div_duration_f64(ROUND_TRIP) as u32
    }

    #[tokio::test(start_paused = true)]
    async fn many_files_are_copied_at_once_as_far_as_memory_allows_and_never_into_an_older_cluster() {
        let ((cluster, snapshot), backups) = (source().await, with_round_trips(InMemory::new()));
        let limits = CopyLimits::default();
        // A file takes 6 requests to export and 4 to import, so one at a time would take 1,920 and 1,280.
        let exported = round_trips(export(&limits, &cluster, &backups, "s", snapshot)).await;
        let restore = |version| import(&limits, &backups, &cluster, "s", TableId(2), version);
        let imported = round_trips(restore(ClusterVersion::V2)).await;
        assert!(exported <= 125 && imported <= 80, "{exported} and {imported} round trips");
        assert_eq!(cluster.list_files().await.unwrap().len() as u32, 2 * FILES);

        let others = limits.memory.acquire_many((COPY_MEMORY_BYTES - 2 * SST.len()) as u32).await.unwrap();
        timeout(ROUND_TRIP * 4 * FILES / 2, restore(ClusterVersion::V2)).await.unwrap_err();
        drop(others);

        let refusal = restore(ClusterVersion::V1).await.unwrap_err();
        assert!(refusal.message().contains("needs cluster version 2"), "{refusal}");
    }
}
