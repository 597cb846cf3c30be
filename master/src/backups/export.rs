//! Adds a backup to a target. The manifest is written last, so a backup that exists is complete.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use terrace_common::codec::crc32c;
use terrace_common::{Error, ErrorKind, Result, text};
use terrace_env::time::sleep;
use terrace_env::{crash_point, rare_state};
use terrace_proto::cluster::{BackupIntent, SnapshotManifest};
use terrace_store::{FileId, ObjectId, Store, layout};

use super::intents::{self, Intent, Kind, OwnIntent, Stem};
use super::target::{check_holds_no_cluster, is_version_1};
use crate::metadata::backup::{CopyLimits, copy_out};
use crate::metadata::documents::get;
use crate::metadata::manifests::file_sizes;

/// Several renewals of the Copy intent in a row may fail before it expires.
const RENEWAL_INTERVAL: Duration = Duration::from_mins(10);
/// A second attempt is needed only after a sweep that began before the export did, so a third is rare.
const MAX_ATTEMPTS: usize = 4;

/// Copies a snapshot from the cluster's store to a target, as the backup `name`.
pub(crate) async fn export(
    limits: &CopyLimits,
    from: &Store,
    target: &Store,
    name: &str,
    manifest: SnapshotManifest,
) -> Result<()> {
    check_holds_no_cluster(target).await?;
    let files = file_sizes(&manifest.regions)?.into_keys().collect();
    let export = Export { limits, from, target, name, manifest, files };
    export.read_earlier_export().await?;

    let contents = export.intent(Kind::Copy, export.files.iter().map(|id| id.unpacked().object()));
    // Every export of one snapshot uses the same name, so one that succeeds removes what interrupted ones have left.
    let snapshot = export.manifest.snapshot.clone().unwrap_or_default();
    let intent_name = format!("copy-{}-{:08x}", snapshot.created_ms, crc32c(&snapshot.encode_to_vec()));
    let copying = OwnIntent::write_as(target, &intent_name, &contents).await?;
    let result = tokio::select! {
        biased;
        result = export.copy_and_commit(&copying.path) => result,
        never = keep_renewing(&copying, &contents) => match never {},
    };
    let is_over = match &result {
        Ok(()) => true,
        Err(error) => error.kind() != ErrorKind::Unavailable && export.has_copied_nothing().await,
    };
    if is_over {
        copying.remove().await;
    }
    result
}

async fn keep_renewing(intent: &OwnIntent<'_>, contents: &BackupIntent) -> Infallible {
    loop {
        sleep(RENEWAL_INTERVAL).await;
        intent.replace(contents).await.ok();
    }
}

struct Export<'a> {
    limits: &'a CopyLimits,
    from: &'a Store,
    target: &'a Store,
    name: &'a str,
    manifest: SnapshotManifest,
    /// By their names in `from`.
    files: Vec<FileId>,
}

impl Export<'_> {
    fn intent(&self, kind: Kind, files: impl IntoIterator<Item = ObjectId>) -> BackupIntent {
        intents::contents(kind, self.manifest.snapshot.clone(), files, is_version_1(&self.manifest))
    }

    async fn copy_and_commit(&self, copy_intent: &str) -> Result<()> {
        for _ in 0..MAX_ATTEMPTS {
            let intents = intents::read_others(self.target, &[copy_intent]).await?;
            self.check_name_is_free(&intents)?;
            let names = self.choose_names(&intents).await?;
            let exported = copy_out(self.limits, self.from, self.target, &self.manifest, &names).await?;
            crash_point("export", "copied").await;
            if self.commit(exported, names.values().map(|id| id.object()).collect(), copy_intent).await? {
                return Ok(());
            }
        }
        Err(Error::unavailable(format!("files of the backup keep being deleted from the store {}", self.target)))
    }

    /// The manifest of an earlier export of this snapshot. Fails if another backup has the name.
    async fn read_earlier_export(&self) -> Result<Option<SnapshotManifest>> {
        match get::<SnapshotManifest>(self.target, &layout::backup(self.name)).await {
            Ok(Some(other)) if other.snapshot != self.manifest.snapshot => {
                let taken = format!("{} has another backup named {}", self.target, text::quote(self.name));
                Err(Error::new(ErrorKind::AlreadyExists, taken))
            }
            // Nothing can be restored from a damaged manifest, so it is replaced.
            Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
            earlier => earlier,
        }
    }

    /// Fails if a request of another master may yet replace or remove the manifest.
    fn check_name_is_free(&self, intents: &[Intent]) -> Result<()> {
        for intent in intents.iter().filter(|intent| intent.is_about(self.name)) {
            let doing = match intent.kind {
                Kind::Commit if intent.snapshot != self.manifest.snapshot => "written",
                Kind::Delete => "deleted",
                _ => continue,
            };
            let (name, target) = (text::quote(self.name), self.target);
            let advice = "if that was interrupted, the name is free again within an hour";
            let taken = format!("a backup named {name} is being {doing} in {target}: {advice}");
            return Err(Error::new(ErrorKind::AlreadyExists, taken));
        }
        Ok(())
    }

    /// The name of each SST's copy: an alias that no sweep names, and if possible one that the target has already.
    async fn choose_names(&self, intents: &[Intent]) -> Result<BTreeMap<FileId, FileId>> {
        let swept = BTreeSet::from_iter(intents::files_of(intents, Kind::Sweep));
        let present = BTreeSet::from_iter(self.target.list_files().await?);
        let stems = BTreeSet::from_iter(present.iter().copied().map(Stem::of));
        let choose = |id: &FileId| {
            let usable = || intents::aliases(*id).filter(|alias| !swept.contains(&alias.object()));
            let has_copy = stems.contains(&Stem::of(id.unpacked().object()));
            let existing = has_copy.then(|| usable().find(|alias| present.contains(&alias.object()))).flatten();
            let exhausted = || Error::unavailable(format!("{id} is being deleted from the store {}", self.target));
            let name = existing.or_else(|| usable().next()).ok_or_else(exhausted)?;
            if name != id.unpacked() {
                rare_state("an export avoids the name of a file that is being deleted");
            }
            Ok((*id, name))
        };
        self.files.iter().map(choose).collect()
    }

    /// Writes the manifest. Returns false, and does not, if a sweep has deleted one of the `copies` or may yet.
    async fn commit(&self, mut exported: SnapshotManifest, copies: Vec<ObjectId>, copy_intent: &str) -> Result<bool> {
        let committing = OwnIntent::write(self.target, &self.intent(Kind::Commit, copies.iter().copied())).await?;
        let prepare = async {
            let intents = intents::read_others(self.target, &[copy_intent, &committing.path]).await?;
            self.check_name_is_free(&intents)?;
            // An export that only repairs a schedule's backup leaves it the schedule's, and likewise a user's.
            if let Some(earlier) = self.read_earlier_export().await? {
                exported.scheduled = earlier.scheduled;
            }
            let swept = BTreeSet::from_iter(intents::files_of(&intents, Kind::Sweep));
            let is_safe = copies.iter().all(|id| !swept.contains(id)) && self.all_exist(copies.clone()).await?;
            crash_point("export", "committing").await;
            committing.check_usable().map(|()| is_safe)
        };
        let prepared = prepare.await;
        if !matches!(prepared, Ok(true)) {
            committing.remove().await;
            return prepared;
        }
        let (path, failures) = (layout::backup(self.name), self.target.failed_changes());
        self.target.put_document(&path, &terrace_proto::encode_stored(&exported)).await?;
        // A failed attempt may still arrive, and bring the backup back after it has been deleted.
        if self.target.failed_changes() == failures {
            committing.remove().await;
        }
        // Another export of the snapshot may have replaced the manifest, with other aliases.
        match get::<SnapshotManifest>(self.target, &path).await? {
            Some(kept) if kept.snapshot == exported.snapshot => Ok(true),
            _ => Err(Error::corrupt(format!("the store {} has not kept {path} as it was written", self.target))),
        }
    }

    async fn all_exist(&self, copies: Vec<ObjectId>) -> Result<bool> {
        let sizes = stream::iter(copies).map(|id| self.target.file_size(id));
        let sizes: Vec<_> = sizes.buffered(self.target.limits().background).try_collect().await?;
        Ok(sizes.iter().all(Option::is_some))
    }

    async fn has_copied_nothing(&self) -> bool {
        let own = BTreeSet::from_iter(self.files.iter().map(|id| Stem::of(id.unpacked().object())));
        self.target.list_files().await.is_ok_and(|present| present.into_iter().all(|id| !own.contains(&Stem::of(id))))
    }
}
