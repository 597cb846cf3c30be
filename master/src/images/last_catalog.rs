//! What a store knows of its cluster's catalog. Both kinds of recovery start from it.

use std::collections::BTreeSet;

use terrace_common::{Error, ErrorKind, KeyRange, Result};
use terrace_proto::Checkpoint;
use terrace_proto::cluster::{Catalog, SnapshotManifest, SnapshotRecord};
use terrace_store::Store;

use super::damage::Damage;
use super::{CATALOGS, IMAGES, RECOVERY, checkpoints, files, get, number_in};
use crate::unrecorded;

/// How far a recovery raises the catalog's version and next id beyond any in the store. The old masters may have gone
/// further than their last checkpoint, and a write of theirs may still arrive, but never by this much.
pub(super) const JUMP: u64 = 1_000_000;

#[derive(Debug)]
pub(super) struct LastCatalog {
    /// The latest intact checkpoint, or else an empty catalog, with the snapshots that the store has images of.
    pub catalog: Catalog,
    /// The version and the next id for the catalog that replaces it.
    pub new_version: u64,
    pub new_next_id: u64,
    pub checkpoints: Vec<Checkpoint>,
    /// Later checkpoints of the catalog, and the images of snapshots.
    pub damage: Vec<Damage>,
}

impl LastCatalog {
    pub async fn read(store: &Store) -> Result<Self> {
        let (versions, image_ids) = (numbers_in(store, CATALOGS).await?, numbers_in(store, IMAGES).await?);
        let checkpoints = checkpoints::list(store).await?;
        if versions.is_empty() && checkpoints.is_empty() {
            return Err(Error::not_found(format!("the store {store} has no checkpoint of a cluster")));
        }
        let (catalog, damage) = latest_intact(store, &versions).await?;
        // That of an earlier run of the recovery, which no master has taken up.
        let pending: Catalog = get_intact(store, RECOVERY).await?.unwrap_or_default();
        let files = store.files().await?;
        let ids = checkpoints.iter().flat_map(|name| [name.table.0, name.region.0]);
        let ids = ids.chain(files.iter().map(|file| file.table.0)).chain(image_ids.iter().copied());
        let last_id = ids.fold(catalog.next_id.max(pending.next_id), u64::max);
        // Each recovery raises the ids and the version by the same step. So if no checkpoint's name gives the version, the
        // highest id stands in for it.
        let last_version = versions.last().map_or(last_id, |version| *version).max(pending.version);
        let jump = |last: u64| {
            let foreign =
                || Error::corrupt(format!("the store {store} has an object numbered {last}, as no cluster's is"));
            last.checked_add(JUMP).filter(|next| *next < u64::MAX / 2).ok_or_else(foreign)
        };
        let (new_version, new_next_id) = (jump(last_version)?, jump(last_id)?);
        let mut last = Self { catalog, new_version, new_next_id, checkpoints, damage };
        last.match_snapshots_to_images(store, &image_ids).await?;
        Ok(last)
    }

    /// Drops the snapshots that have no intact image, which would stop the collector, and adds those that were taken
    /// after the checkpoint, whose files it would delete.
    async fn match_snapshots_to_images(&mut self, store: &Store, image_ids: &BTreeSet<u64>) -> Result<()> {
        for (name, record) in self.catalog.snapshots.clone() {
            if intact_image(store, record.manifest_id).await?.is_none() {
                self.catalog.snapshots.remove(&name);
                self.damage.push(Damage {
                    object: format!("{IMAGES}/{}", record.manifest_id),
                    problem: "it is damaged or missing, so the snapshot is left out".to_owned(),
                    table: Some(record.snapshot.unwrap_or_default().table),
                    snapshot: Some(name),
                    range: KeyRange::all(),
                    is_loss: false,
                });
            }
        }
        for &manifest_id in image_ids {
            if !unrecorded::is_unknown(&self.catalog, manifest_id) {
                continue;
            }
            let Some(descriptor) = intact_image(store, manifest_id).await? else { continue };
            // The image of a backup that was restored names a snapshot too, but has files of its own.
            let is_restored_backup = files(&descriptor.regions)?.keys().any(|file| file.table.0 == manifest_id);
            if let Some(snapshot) = descriptor.snapshot.filter(|_| !is_restored_backup)
                && self.catalog.snapshots.get(&snapshot.name).is_none_or(|other| other.manifest_id < manifest_id)
            {
                let name = snapshot.name.clone();
                self.catalog.snapshots.insert(name, SnapshotRecord { snapshot: Some(snapshot), manifest_id });
            }
        }
        Ok(())
    }
}

async fn numbers_in(store: &Store, directory: &str) -> Result<BTreeSet<u64>> {
    Ok(store.list(directory).await?.iter().filter_map(|name| number_in(directory, name)).collect())
}

/// Also returns the damage to later checkpoints. That is a loss only if no checkpoint is left.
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
        let name = format!("{CATALOGS}/{version}");
        if let Some(catalog) = get_intact(store, &name).await? {
            return Ok((catalog, skipped));
        }
        let problem = "it is damaged: tables may be back that were dropped, and tokens that were revoked";
        skipped.push(damage(name, problem, false));
    }
    let problem =
        "no checkpoint of the catalog is intact: all tokens are lost, and tables are known only by their regions";
    Ok((Catalog::default(), vec![damage(CATALOGS.to_owned(), problem, true)]))
}

/// `None` if the image is missing or damaged.
pub(super) async fn intact_image(store: &Store, id: u64) -> Result<Option<SnapshotManifest>> {
    let descriptor: Option<SnapshotManifest> = get_intact(store, &format!("{IMAGES}/{id}")).await?;
    Ok(descriptor.filter(|descriptor| files(&descriptor.regions).is_ok()))
}

/// `None` if the document is missing or damaged.
pub(super) async fn get_intact<M: prost::Message + Default>(store: &Store, name: &str) -> Result<Option<M>> {
    match get(store, name).await {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
        other => other,
    }
}
