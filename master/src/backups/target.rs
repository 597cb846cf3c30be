//! Opens a target, and reads the backups in it. Nothing here changes the target.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{ClusterVersion, Error, ErrorKind, KeyRange, Result, text};
use terrace_proto::cluster::{ScheduledRun, SnapshotManifest};
use terrace_proto::v1;
use terrace_store::{FileCheck, FileId, ObjectId, Purpose, Store, layout};

use crate::metadata::damage::FileChecker;
use crate::metadata::documents::{self, get};
use crate::metadata::manifests::file_sizes;

/// For small requests. It is half of a store's slots for background requests on two cores.
pub(super) const PARALLEL_REQUESTS: usize = 8;
/// Further damaged files are only counted, which keeps the reply within gRPC's limit even if all keys are long.
const MAX_FINDINGS: usize = 50;

/// Opens the target at `url` with the access of the master whose store is `own`. Sends no request.
pub(crate) fn open(own: &Store, url: &str) -> Result<Store> {
    if url.is_empty() {
        return Err(Error::invalid("no store of backups is given: name a directory or a URL"));
    }
    own.with_purpose(Purpose::Backup).open_secondary(url)
}

/// Refuses a cluster's store, in which the SSTs that no backup names are in use. The marker is not enough to tell one,
/// since a recovery removes it.
pub(crate) async fn check_holds_no_cluster(target: &Store) -> Result<()> {
    if target.read_owner().await?.is_none() && documents::list(target).await?.is_empty() {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{target} is a cluster's store, which would delete the backup: keep backups in a store of their own"
    )))
}

pub(super) fn is_version_1(manifest: &SnapshotManifest) -> bool {
    ClusterVersion::decode(manifest.cluster_version) < ClusterVersion::V2
}

/// What a backup's manifest says.
#[derive(PartialEq)]
pub(super) struct Backup {
    pub snapshot: v1::Snapshot,
    pub scheduled: Option<ScheduledRun>,
    /// With their sizes.
    pub files: BTreeMap<ObjectId, u64>,
    pub is_version_1: bool,
}

/// What a target has under a backup's name.
#[derive(PartialEq)]
pub(super) enum Entry {
    Absent,
    Intact(Backup),
    /// With the reason. It may need any SST in the target.
    Unreadable(String),
}

pub(super) async fn read_entry(target: &Store, name: &str) -> Result<Entry> {
    let bytes = match target.get_document(&layout::backup(name)).await {
        Ok(Some(bytes)) => bytes,
        Ok(None) => return Ok(Entry::Absent),
        Err(error) if error.kind() == ErrorKind::Corrupt => return Ok(Entry::Unreadable(error.message().to_owned())),
        Err(error) => return Err(error),
    };
    let summarize = |manifest: SnapshotManifest| {
        // A later release may name SSTs in fields that this one skips.
        if ClusterVersion::decode(manifest.cluster_version) > ClusterVersion::NEWEST {
            return Err(Error::invalid("it is from a later release of Terrace"));
        }
        Ok(Backup {
            files: file_sizes(&manifest.regions)?.into_iter().map(|(id, size)| (id.object(), size)).collect(),
            is_version_1: is_version_1(&manifest),
            scheduled: manifest.scheduled,
            snapshot: v1::Snapshot { name: name.to_owned(), ..manifest.snapshot.unwrap_or_default() },
        })
    };
    let backup = terrace_proto::decode_stored("its manifest", bytes).and_then(summarize);
    Ok(backup.map_or_else(|error| Entry::Unreadable(error.message().to_owned()), Entry::Intact))
}

async fn list_names(target: &Store) -> Result<Vec<String>> {
    let name = |path: String| Some(path.strip_prefix(layout::BACKUPS)?.strip_prefix('/')?.to_owned());
    Ok(target.list_decoded(layout::BACKUPS).await?.into_iter().filter_map(name).collect())
}

/// Calls `visit` with each intact backup, and returns why each of the others is unreadable, by name. Only a few manifests
/// are in memory at a time.
pub(super) async fn visit_backups(
    target: &Store,
    mut visit: impl FnMut(Backup) + Send,
) -> Result<BTreeMap<String, String>> {
    let read = |name: String| async move { read_entry(target, &name).await.map(|entry| (name, entry)) };
    let mut entries = stream::iter(list_names(target).await?).map(read).buffered(PARALLEL_REQUESTS);
    let (mut unreadable, mut absent) = (BTreeMap::new(), Vec::new());
    while let Some((name, entry)) = entries.try_next().await? {
        match entry {
            Entry::Intact(backup) => visit(backup),
            Entry::Unreadable(problem) => drop(unreadable.insert(name, problem)),
            Entry::Absent => absent.push(name),
        }
    }
    // These have usually been deleted meanwhile. But a manifest that was copied by hand can have a name, such as `s~`,
    // under which the store's client does not find it.
    if !absent.is_empty() {
        let still_listed = list_names(target).await?.into_iter().filter(|name| absent.contains(name));
        unreadable.extend(still_listed.map(|name| (name, "it is listed, but cannot be opened".to_owned())));
    }
    Ok(unreadable)
}

pub(crate) async fn list(target: &Store) -> Result<Vec<v1::Backup>> {
    let mut backups = Vec::new();
    // The size of each SST, and the index of its backup unless several have it.
    let mut users: BTreeMap<ObjectId, (u64, Option<usize>)> = BTreeMap::new();
    let unreadable = visit_backups(target, |Backup { snapshot, scheduled, files, .. }| {
        for (id, size) in &files {
            users.entry(*id).and_modify(|(_, user)| *user = None).or_insert((*size, Some(backups.len())));
        }
        let (files, scheduled) = (files.len() as u64, scheduled.is_some());
        backups.push(v1::Backup { snapshot: Some(snapshot), files, scheduled, ..v1::Backup::default() });
    })
    .await?;
    for (size, user) in users.into_values().filter_map(|(size, user)| Some((size, user?))) {
        backups[user].exclusive_bytes = backups[user].exclusive_bytes.saturating_add(size);
    }
    backups.extend(unreadable.into_iter().map(|(name, problem)| {
        let snapshot = Some(v1::Snapshot { name, ..v1::Snapshot::default() });
        v1::Backup { snapshot, problem, ..v1::Backup::default() }
    }));
    backups.sort_by_cached_key(|backup| backup.snapshot.as_ref().map(|snapshot| snapshot.name.clone()));
    Ok(backups)
}

/// Checks every byte of a backup against its checksum.
pub(crate) async fn verify(target: &Store, name: &str) -> Result<v1::VerifyBackupResponse> {
    let absent = || Error::not_found(format!("{target} has no backup named {}", text::quote(name)));
    let path = layout::backup(name);
    let finding = |file: String, range: &KeyRange, problem: String| v1::Finding {
        file,
        range: Some(range.clone().into()),
        problem,
        ..v1::Finding::default()
    };
    let files = match read_entry(target, name).await? {
        Entry::Absent => return Err(absent()),
        Entry::Intact(backup) => backup.files,
        Entry::Unreadable(problem) => {
            let findings = vec![finding(path, &KeyRange::all(), problem)];
            return Ok(v1::VerifyBackupResponse { files: 0, bytes: 0, damaged: 1, findings });
        }
    };
    let manifest: SnapshotManifest = get(target, &path).await?.ok_or_else(absent)?;
    let damage = FileChecker::new(target, FileCheck::Exact).find_damage("", &manifest.regions).await?;
    if !damage.is_empty() && read_entry(target, name).await? == Entry::Absent {
        return Err(absent().context("it was deleted during the check"));
    }
    let damaged = damage.len() as u64;
    let findings = damage.into_iter().take(MAX_FINDINGS).map(|damage| {
        let path = FileId::parse(&damage.object).map_or(damage.object, |id| layout::sst(id.object()));
        finding(path, &damage.range, damage.problem)
    });
    let bytes = files.values().copied().fold(0, u64::saturating_add);
    Ok(v1::VerifyBackupResponse { files: files.len() as u64, bytes, damaged, findings: findings.collect() })
}
