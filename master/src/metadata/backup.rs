//! Copies snapshots to and from another store. A *backup* is a snapshot that has been exported there.
//!
//! Every copy is read back from where it was written, and checked against the checksums in the SST. That one check
//! covers the source, the transfer and the target. The source is read again only to tell which of them is at fault.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use terrace_common::{Error, ErrorKind, Result, TableId, text};
use terrace_proto::cluster::SnapshotManifest;
use terrace_store::layout;
use terrace_store::{FileCheck, FileId, FileUse, Manifest, Store};
use tokio::sync::Mutex;

use super::damage::{FileChecker, file_uses};
use super::documents::get;

/// Each copy passes through the leading master's memory and network, which heartbeats also need. More would finish a
/// backup sooner.
const PARALLEL_COPIES: usize = 4;

/// Exports that run at once may share an SST, and one must not replace or remove a copy that the other has checked. An
/// SST's id picks its lock. There are enough locks that unrelated copies rarely wait for each other.
static EXPORT_LOCKS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];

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

/// Copies a snapshot to `to`. The manifest is written last, so a backup that exists is complete. SSTs that earlier
/// backups have left there intact are not copied again.
pub(crate) async fn export(from: &Store, to: &Store, name: &str, snapshot_manifest: &SnapshotManifest) -> Result<()> {
    if to.read_owner().await?.is_some() {
        return Err(Error::invalid(format!(
            "{to} is a cluster's store, which would delete the backup: choose another"
        )));
    }
    match get::<SnapshotManifest>(to, &layout::backup(name)).await {
        Ok(Some(other)) if other.snapshot != snapshot_manifest.snapshot => {
            let taken = format!("{to} has another backup named {}", text::quote(name));
            return Err(Error::new(ErrorKind::AlreadyExists, taken));
        }
        Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
        // Nothing can be restored from a damaged manifest, so it is replaced.
        _ => {}
    }
    let copier =
        &Copier { from, to, table: table_name(snapshot_manifest), source_advice: verify_advice(snapshot_manifest) };
    stream::iter(file_uses(&snapshot_manifest.regions)?)
        .map(Ok)
        .try_for_each_concurrent(PARALLEL_COPIES, |file| async move { copier.copy_unless_intact(&file).await })
        .await?;
    to.put_document(&layout::backup(name), &terrace_proto::encode_stored(snapshot_manifest)).await?;
    if get::<SnapshotManifest>(to, &layout::backup(name)).await?.as_ref() != Some(snapshot_manifest) {
        return Err(Error::corrupt(format!("the store {to} has not kept {} as it was written", layout::backup(name))));
    }
    Ok(())
}

/// Copies a backup's SSTs into the cluster's store, and returns its manifest. The copies get new names under `owner`,
/// since the collector may be about to delete an SST that has one of the old names.
pub(crate) async fn import(from: &Store, to: &Store, name: &str, owner: TableId) -> Result<SnapshotManifest> {
    let absent = || Error::not_found(format!("{from} has no backup named {}", text::quote(name)));
    let mut snapshot_manifest: SnapshotManifest = get(from, &layout::backup(name)).await?.ok_or_else(absent)?;
    let files = file_uses(&snapshot_manifest.regions)?;
    let names: &BTreeMap<_, _> = &files.iter().map(|file| (file.id, FileId::new(owner))).collect();
    let source_advice = "restore another backup, or export the snapshot again, which mends this one".to_owned();
    let copier = &Copier { from, to, table: table_name(&snapshot_manifest), source_advice };
    stream::iter(files)
        .map(Ok)
        .try_for_each_concurrent(PARALLEL_COPIES, |file| async move { copier.copy(&file, names[&file.id]).await })
        .await?;
    for region in &mut snapshot_manifest.regions {
        let mut manifest = Manifest::parse(&region.manifest)?;
        manifest.rename_files(|id| names[&id]);
        region.manifest = manifest.encode_to_vec().into();
    }
    Ok(snapshot_manifest)
}

/// Copies one table's files between two stores.
struct Copier<'a> {
    from: &'a Store,
    to: &'a Store,
    table: &'a str,
    /// What the user can do if a file is damaged in `from`.
    source_advice: String,
}

impl Copier<'_> {
    async fn copy_unless_intact(&self, file: &FileUse) -> Result<()> {
        let _exporting = EXPORT_LOCKS[file.id.random as usize % EXPORT_LOCKS.len()].lock().await;
        if self.to.file_size(file.id).await?.is_some() {
            let Some(problem) = self.to.find_damage(file.id, file.size, FileCheck::Exact).await? else { return Ok(()) };
            // Earlier backups need this SST, so it is overwritten only from a source that is known to be intact.
            self.check_source(file).await?;
            tracing::warn!(
                "{} is damaged in the store {}, and is copied again: {problem}",
                self.describe(file),
                self.to
            );
        }
        self.copy(file, file.id).await
    }

    /// Copies an SST and checks the copy. A copy that turns out damaged is deleted.
    async fn copy(&self, file: &FileUse, copy: FileId) -> Result<()> {
        if let Err(error) = self.from.copy_file(file.id, file.size, self.to, copy).await {
            if error.kind() == ErrorKind::Corrupt {
                self.check_source(file).await?;
            }
            return Err(error);
        }
        let Some(problem) = self.to.find_damage(copy, file.size, FileCheck::Exact).await? else { return Ok(()) };
        if let Err(error) = self.to.delete_file(copy).await {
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
