//! Reads and writes the catalog's checkpoints and the snapshot manifests. Both are created conditionally, so that a
//! master on an old copy of its data directory cannot overwrite a newer one.

use std::collections::BTreeSet;

use prost::Message;
use terrace_common::{Error, ErrorKind, Result};
use terrace_proto::cluster::{Catalog, SnapshotManifest};
use terrace_store::Store;
use terrace_store::layout::{CATALOG_CHECKPOINTS, SNAPSHOT_MANIFESTS};

use super::manifests::file_sizes;
use crate::catalog;

/// Reads and decodes a document. `None` if it does not exist.
pub(crate) async fn get<M: Message + Default>(store: &Store, name: &str) -> Result<Option<M>> {
    store
        .get_document(name)
        .await?
        .map(|bytes| terrace_proto::decode_stored(&format!("{name} in the store {store}"), bytes))
        .transpose()
}

async fn require<M: Message + Default>(store: &Store, name: &str) -> Result<M> {
    get(store, name).await?.ok_or_else(|| Error::corrupt(format!("{name} is missing from the store {store}")))
}

pub(crate) async fn put_catalog(store: &Store, catalog: &Catalog) -> Result<()> {
    let (name, bytes) = (CATALOG_CHECKPOINTS.name(catalog.version), terrace_proto::encode_stored(catalog));
    match store.create_document(&name, &bytes).await? {
        None => Ok(()),
        // A recovery may have left a checkpoint of this version from before the new cluster had its id.
        Some(other) if catalog::load(other.clone())?.cluster_id == 0 => store.put_document(&name, &bytes).await,
        Some(_) => Err(written_by_others(store, &name)),
    }
}

/// The version of the latest of the [listed](list) checkpoints of the catalog.
pub(crate) fn latest_catalog(names: &[String]) -> Option<u64> {
    names.iter().filter_map(|name| CATALOG_CHECKPOINTS.parse(name)).max()
}

pub(crate) async fn put_manifest(store: &Store, id: u64, snapshot_manifest: &SnapshotManifest) -> Result<()> {
    let name = SNAPSHOT_MANIFESTS.name(id);
    match store.create_document(&name, &terrace_proto::encode_stored(snapshot_manifest)).await? {
        None => Ok(()),
        Some(_) => Err(written_by_others(store, &name)),
    }
}

fn written_by_others(store: &Store, name: &str) -> Error {
    Error::invalid(format!(
        "the store {store} already has another {name}: the masters' data directories may be old copies"
    ))
}

pub(crate) async fn get_manifest(store: &Store, id: u64) -> Result<SnapshotManifest> {
    require(store, &SNAPSHOT_MANIFESTS.name(id)).await
}

/// The names of the catalog's checkpoints and of the snapshot manifests.
pub(crate) async fn list(store: &Store) -> Result<Vec<String>> {
    Ok([store.list(CATALOG_CHECKPOINTS.path()).await?, store.list(SNAPSHOT_MANIFESTS.path()).await?].concat())
}

/// The ids of the snapshot manifests that a catalog needs: those of its snapshots and bases, and of tables that are being
/// restored.
pub(crate) fn referenced_manifests(catalog: &Catalog) -> BTreeSet<u64> {
    let of_standbys = catalog.outgoing_standbys.values().map(|standby| standby.manifest_id);
    let of_tables = catalog.tables.values().map(|table| table.manifest_id).chain(of_standbys);
    let of_tables = of_tables.chain(catalog::bases(catalog).map(|base| base.manifest_id));
    of_tables.chain(catalog.snapshots.values().map(|snapshot| snapshot.manifest_id)).filter(|id| *id != 0).collect()
}

/// Those of the [listed](list) names that are not needed once `catalog` has been checkpointed. `needed` has the ids of
/// the snapshot manifests that stay.
pub(crate) fn obsolete(mut names: Vec<String>, catalog: &Catalog, needed: &BTreeSet<u64>) -> Vec<String> {
    names.retain(|name| {
        CATALOG_CHECKPOINTS.parse(name).is_some_and(|version| version < catalog.version)
            || SNAPSHOT_MANIFESTS.parse(name).is_some_and(|id| id < catalog.next_id && !needed.contains(&id))
    });
    names
}

/// `None` if the snapshot manifest is missing or damaged.
pub(crate) async fn intact_manifest(store: &Store, id: u64) -> Result<Option<SnapshotManifest>> {
    let snapshot_manifest: Option<SnapshotManifest> = get_intact(store, &SNAPSHOT_MANIFESTS.name(id)).await?;
    Ok(snapshot_manifest.filter(|snapshot_manifest| file_sizes(&snapshot_manifest.regions).is_ok()))
}

/// `None` if the document is missing or damaged.
pub(crate) async fn get_intact<M: Message + Default>(store: &Store, name: &str) -> Result<Option<M>> {
    match get(store, name).await {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
        other => other,
    }
}
