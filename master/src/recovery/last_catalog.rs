//! Reads the last state of the catalog that the store has. Both kinds of recovery start from it.

use std::collections::BTreeSet;

use terrace_common::{ClusterVersion, Error, KeyRange, Result};
use terrace_proto::cluster::{BaseRecord, Catalog, SnapshotRecord, TableRecord};
use terrace_store::checkpoints::CheckpointListing;
use terrace_store::layout::{CATALOG_CHECKPOINTS, NumberedDirectory, RECOVERY, SNAPSHOT_MANIFESTS};
use terrace_store::manifest::{FileEntry, SLOW_STACK, TreeManifest};
use terrace_store::{Manifest, Store};

use crate::metadata::checkpoints::TableCheckpoints;
use crate::metadata::damage::Damage;
use crate::metadata::documents::{get_intact, intact_manifest};
use crate::metadata::manifests::file_sizes;
use crate::{catalog, unrecorded};

/// How far a recovery raises the catalog's version and next id beyond any in the store. The old masters may have gone
/// further than their last checkpoint, and a write of theirs may still arrive, but never from this far ahead.
pub(super) const RECOVERY_JUMP: u64 = 1_000_000;

#[derive(Debug)]
pub(super) struct LastCatalog {
    /// The latest intact checkpoint, or else an empty catalog, with the snapshots whose manifests are in the store.
    pub catalog: Catalog,
    /// The version, and below the next id, of the catalog that replaces it.
    pub new_version: u64,
    pub new_next_id: u64,
    /// The names of all regions' checkpoints.
    pub checkpoints: CheckpointListing,
    /// The damaged checkpoints of the catalog that are later than `catalog`, and the damaged snapshot manifests.
    pub damage: Vec<Damage>,
}

impl LastCatalog {
    pub async fn read(store: &Store) -> Result<Self> {
        let (versions, manifest_ids) =
            (numbers_in(store, CATALOG_CHECKPOINTS).await?, numbers_in(store, SNAPSHOT_MANIFESTS).await?);
        let checkpoints = CheckpointListing::read(store, None).await?;
        if versions.is_empty() && checkpoints.tables().is_empty() {
            return Err(Error::not_found(format!("the store {store} has no checkpoint of a cluster")));
        }
        let (mut catalog, damage) = latest_intact(store, &versions).await?;
        // An upgrade may have been recorded only in the damaged checkpoints.
        let may_be_upgraded = !damage.is_empty() && catalog::cluster_version(&catalog) < ClusterVersion::V2;
        if may_be_upgraded && has_version_2_formats(store, &checkpoints, &manifest_ids).await? {
            catalog.cluster_version = ClusterVersion::V2.0;
        }
        // The recovery catalog of an earlier run, which no master has started from yet.
        let pending: Catalog = get_intact(store, RECOVERY).await?.unwrap_or_default();
        let files = store.list_files().await?;
        let ids = checkpoints.iter().map(|it| it.name.region.0).chain(checkpoints.tables().into_iter().map(|id| id.0));
        let ids = ids.chain(files.iter().map(|file| file.table.0)).chain(manifest_ids.iter().copied());
        let last_id = ids.fold(catalog.next_id.max(pending.next_id), u64::max);
        // Each recovery raises the ids and the version by the same amount. So if no checkpoint's name gives the
        // version, the highest id is used in its place.
        let last_version = versions.last().map_or(last_id, |version| *version).max(pending.version);
        let jump = |last: u64| {
            let foreign =
                || Error::corrupt(format!("the store {store} has an object numbered {last}, as no cluster's is"));
            last.checked_add(RECOVERY_JUMP).filter(|next| *next < u64::MAX / 2).ok_or_else(foreign)
        };
        let (new_version, new_next_id) = (jump(last_version)?, jump(last_id)?);
        let mut last = Self { catalog, new_version, new_next_id, checkpoints, damage };
        last.match_snapshots_to_manifests(store, &manifest_ids).await?;
        last.match_bases_to_manifests(store).await?;
        Ok(last)
    }

    /// Drops the bases that have no intact manifest, and each dropped table whose last base is among them.
    async fn match_bases_to_manifests(&mut self, store: &Store) -> Result<()> {
        let mut lost = BTreeSet::new();
        for id in Vec::from_iter(catalog::bases(&self.catalog).map(|base| base.manifest_id)) {
            if intact_manifest(store, id).await?.is_none() {
                lost.insert(id);
            }
        }
        let is_lost = |base: &BaseRecord| lost.contains(&base.manifest_id);
        let mut keep_intact = |table: &mut TableRecord, problem: &str| {
            let name = catalog::schema(table).name;
            self.damage.extend(table.bases.extract_if(.., |base| is_lost(base)).map(|base| Damage {
                object: SNAPSHOT_MANIFESTS.name(base.manifest_id),
                problem: format!("it is damaged or missing, so {problem}"),
                table: Some(name.clone()),
                snapshot: None,
                range: KeyRange::all(),
                is_loss: false,
            }));
        };
        let shorter = "the table's history may be shorter";
        self.catalog.tables.values_mut().for_each(|table| keep_intact(table, shorter));
        self.catalog.dropped_tables.retain(|_, dropped| {
            let Some(table) = &mut dropped.table else { return false };
            let is_gone = table.bases.last().is_some_and(is_lost);
            keep_intact(table, if is_gone { "the dropped table is left out" } else { shorter });
            !is_gone
        });
        Ok(())
    }

    /// Drops the snapshots that have no intact manifest, on which every round of collection would fail. Adds the
    /// snapshots that were taken after the checkpoint, whose SSTs the collector would otherwise delete.
    async fn match_snapshots_to_manifests(&mut self, store: &Store, manifest_ids: &BTreeSet<u64>) -> Result<()> {
        for (name, record) in self.catalog.snapshots.clone() {
            if intact_manifest(store, record.manifest_id).await?.is_none() {
                self.catalog.snapshots.remove(&name);
                self.damage.push(Damage {
                    object: SNAPSHOT_MANIFESTS.name(record.manifest_id),
                    problem: "it is damaged or missing, so the snapshot is left out".to_owned(),
                    table: Some(record.snapshot.unwrap_or_default().table),
                    snapshot: Some(name),
                    range: KeyRange::all(),
                    is_loss: false,
                });
            }
        }
        for &manifest_id in manifest_ids {
            if !unrecorded::is_unknown(&self.catalog, manifest_id) {
                continue;
            }
            let Some(snapshot_manifest) = intact_manifest(store, manifest_id).await? else { continue };
            // The manifest of a restored backup names a snapshot too. It is told apart by having SSTs filed under its
            // own id.
            let is_restored_backup =
                file_sizes(&snapshot_manifest.regions)?.keys().any(|file| file.table.0 == manifest_id);
            if let Some(snapshot) = snapshot_manifest.snapshot.filter(|_| !is_restored_backup)
                && self.catalog.snapshots.get(&snapshot.name).is_none_or(|other| other.manifest_id < manifest_id)
            {
                let name = snapshot.name.clone();
                self.catalog.snapshots.insert(
                    name,
                    SnapshotRecord { snapshot: Some(snapshot), manifest_id, ..SnapshotRecord::default() },
                );
            }
        }
        Ok(())
    }
}

/// Whether a checkpoint or a snapshot has anything that only a cluster of version 2 writes.
async fn has_version_2_formats(
    store: &Store,
    listed: &CheckpointListing,
    manifest_ids: &BTreeSet<u64>,
) -> Result<bool> {
    if !listed.batches.is_empty() {
        return Ok(true);
    }
    let is_new_file =
        |file: &FileEntry| file.tail_bytes != 0 || file.pack_offset.is_some() || file.overwrite_percent.is_some();
    let is_new_tree = |tree: &TreeManifest| {
        tree.runs.iter().flat_map(|run| &run.files).any(is_new_file)
            || tree.runs.iter().filter(|run| run.level == SLOW_STACK).count() > 1
    };
    for table in listed.tables() {
        for descriptor in TableCheckpoints::read(store, table, listed).await?.intact {
            let manifest = Manifest::parse(&descriptor.manifest)?;
            if manifest.expiry.is_some() || manifest.trees.iter().any(is_new_tree) {
                return Ok(true);
            }
        }
    }
    for &id in manifest_ids {
        let version = intact_manifest(store, id).await?.map(|it| ClusterVersion::decode(it.cluster_version));
        if version >= Some(ClusterVersion::V2) {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn numbers_in(store: &Store, directory: NumberedDirectory) -> Result<BTreeSet<u64>> {
    Ok(store.list(directory.path()).await?.iter().filter_map(|name| directory.parse(name)).collect())
}

/// The latest intact checkpoint of the catalog, and the damage to later ones. That damage is a loss only if no
/// checkpoint is intact.
async fn latest_intact(store: &Store, versions: &BTreeSet<u64>) -> Result<(Catalog, Vec<Damage>)> {
    let damage = |object, problem: &str, is_loss| Damage {
        object,
        problem: problem.to_owned(),
        table: None,
        snapshot: None,
        range: KeyRange::all(),
        is_loss,
    };
    let mut skipped = Vec::new();
    for version in versions.iter().rev() {
        let name = CATALOG_CHECKPOINTS.name(*version);
        if let Some(catalog) = get_intact(store, &name).await? {
            return Ok((catalog, skipped));
        }
        let problem = "it is damaged: tables may be back that were dropped, and tokens that were revoked";
        skipped.push(damage(name, problem, false));
    }
    let problem =
        "no checkpoint of the catalog is intact: all tokens are lost, and tables are known only by their regions";
    Ok((Catalog::default(), vec![damage(CATALOG_CHECKPOINTS.path().to_owned(), problem, true)]))
}
