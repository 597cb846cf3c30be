//! The masters' documents in the store.
//!
//! ```text
//! checkpoints/catalog/<version>    the catalog; the highest version is the latest
//! images/<id>                      a table's files, for a snapshot or for a table that is being restored
//! backups/<name>                   an exported snapshot, in a store that holds nothing but backups
//! recovery                         the catalog that the next masters on this store start from
//! ```

mod backup;
pub(crate) mod checkpoints;
pub(crate) mod damage;
mod last_catalog;
mod master_recovery;
mod recovery;

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use terrace_common::{Error, Result};
use terrace_proto::RECOVERY;
use terrace_proto::cluster::{Catalog, InitialRegion, RegionDescriptor, Schema, SnapshotManifest, TableRecord};
use terrace_store::{FileId, Manifest, Store};

use crate::{catalog, unrecorded};
pub(crate) use backup::{check_snapshot, export, import};
pub use damage::Damage;
pub use master_recovery::MasterRecovery;
pub use recovery::{RecoveredTable, Recovery, RecoveryOptions};

const CATALOGS: &str = "checkpoints/catalog";
const IMAGES: &str = "images";

pub(crate) async fn get<M: Message + Default>(store: &Store, name: &str) -> Result<Option<M>> {
    store
        .document(name)
        .await?
        .map(|bytes| terrace_proto::load(&format!("{name} in the store {store}"), bytes))
        .transpose()
}

async fn require<M: Message + Default>(store: &Store, name: &str) -> Result<M> {
    get(store, name).await?.ok_or_else(|| Error::corrupt(format!("{name} is missing from the store {store}")))
}

fn number_in(folder: &str, name: &str) -> Option<u64> {
    name.strip_prefix(folder)?.strip_prefix('/')?.parse().ok()
}

pub(crate) async fn put_catalog(store: &Store, catalog: &Catalog) -> Result<()> {
    let (name, bytes) = (format!("{CATALOGS}/{}", catalog.version), terrace_proto::store(catalog));
    match store.create_document(&name, &bytes).await? {
        None => Ok(()),
        // A recovery leaves the first checkpoint before the cluster has its id.
        Some(other) if catalog::load(other.clone())?.cluster_id == 0 => store.put_document(&name, &bytes).await,
        Some(_) => Err(written_by_others(store, &name)),
    }
}

/// The version of the latest of the [listed](list) checkpoints of the catalog.
pub(crate) fn latest_catalog(names: &[String]) -> Option<u64> {
    names.iter().filter_map(|name| number_in(CATALOGS, name)).max()
}

pub(crate) async fn put_image(store: &Store, id: u64, descriptor: &SnapshotManifest) -> Result<()> {
    let name = format!("{IMAGES}/{id}");
    match store.create_document(&name, &terrace_proto::store(descriptor)).await? {
        None => Ok(()),
        Some(_) => Err(written_by_others(store, &name)),
    }
}

fn written_by_others(store: &Store, name: &str) -> Error {
    Error::invalid(format!(
        "the store {store} already has another {name}: the masters' data directories may be old copies"
    ))
}

pub(crate) async fn get_image(store: &Store, id: u64) -> Result<SnapshotManifest> {
    require(store, &format!("{IMAGES}/{id}")).await
}

/// The names of the catalog's checkpoints and of the images.
pub(crate) async fn list(store: &Store) -> Result<Vec<String>> {
    Ok([store.list(CATALOGS).await?, store.list(IMAGES).await?].concat())
}

/// The images that a catalog needs.
pub(crate) fn referenced(catalog: &Catalog) -> BTreeSet<u64> {
    let of_tables = catalog.tables.values().map(|table| table.manifest_id);
    of_tables.chain(catalog.snapshots.values().map(|snapshot| snapshot.manifest_id)).filter(|id| *id != 0).collect()
}

/// Those of the [listed](list) names that are not needed once `catalog` has been checkpointed.
pub(crate) fn obsolete(mut names: Vec<String>, catalog: &Catalog) -> Vec<String> {
    let needed = referenced(catalog);
    names.retain(|name| {
        number_in(CATALOGS, name).is_some_and(|version| version < catalog.version)
            || number_in(IMAGES, name).is_some_and(|id| id < catalog.next_id && !needed.contains(&id))
    });
    names
}

/// What new masters start with. Refuses a store that a cluster has used, unless a recovery has prepared it. The cluster
/// id is 0, unless they are to replace the masters of a cluster that lives on.
pub(crate) async fn first_catalog(store: &Store) -> Result<Catalog> {
    let owner = store.cluster().await?;
    let is_for_owner = |recovered: &Catalog| recovered.cluster_id == owner.map_or(0, |owner| owner.0);
    if let Some(recovered) = get(store, RECOVERY).await?.filter(is_for_owner) {
        return Ok(recovered);
    }
    if owner.is_none() && list(store).await?.is_empty() && store.files().await?.is_empty() {
        return Ok(Catalog { next_id: 1, ..Catalog::default() });
    }
    Err(Error::invalid(format!(
        "the store {store} holds another cluster's data, and this data folder is new: \
         use that cluster's data folder, an empty store, or 'terrace recover', with --masters if its region servers live"
    )))
}

/// Removes a recovery's catalog, if `own`, the catalog that a starting master has stored, descends from it.
pub(crate) async fn forget_recovery(store: &Store, own: &Catalog) -> Result<()> {
    let recovered: Option<Catalog> = last_catalog::get_intact(store, RECOVERY).await?;
    if recovered.is_none_or(|recovered| own.version < recovered.version) {
        return Ok(());
    }
    // Until the new masters have a checkpoint, the recovery's catalog is all that names the tables.
    put_catalog(store, own).await?;
    store.delete(RECOVERY).await
}

/// Refuses a master that a recovery has replaced. This catches one whose record in the store was damaged, or that had
/// none, since its release wrote none.
pub(crate) async fn check_not_replaced(store: &Store, own: &Catalog) -> Result<()> {
    // A master that has just joined has no catalog yet.
    if own.next_id == 0 {
        return Ok(());
    }
    // In this order, since the recovery's catalog is removed once it has become a checkpoint.
    let recovered: Option<Catalog> = last_catalog::get_intact(store, RECOVERY).await?;
    let checkpoints = store.list(CATALOGS).await?;
    let versions = checkpoints.iter().filter_map(|name| number_in(CATALOGS, name));
    let latest = versions.chain(recovered.map(|recovered| recovered.version)).max().unwrap_or(0);
    // Half, since this master may have been ahead of the checkpoint that the recovery jumped from.
    if latest.saturating_sub(own.version) < last_catalog::JUMP / 2 {
        return Ok(());
    }
    Err(Error::invalid(
        "'terrace recover --masters' has replaced this master: empty its data directory to add it again",
    ))
}

/// The files of some regions, with their sizes.
pub(crate) fn files(regions: &[RegionDescriptor]) -> Result<BTreeMap<FileId, u64>> {
    let manifests = regions.iter().map(|region| Manifest::parse(&region.manifest)).collect::<Result<Vec<_>>>()?;
    Ok(manifests.iter().flat_map(Manifest::sizes).collect())
}

/// A new, enabled table that starts from the image with this id.
pub(crate) fn restored_table(
    catalog: &mut Catalog,
    name: &str,
    manifest_id: u64,
    descriptor: &SnapshotManifest,
) -> Result<TableRecord> {
    let schemas = || descriptor.regions.iter().filter_map(|region| region.schema.as_ref()).chain(&descriptor.schema);
    let newest = schemas().max_by_key(|schema| schema.generation).cloned().unwrap_or_default();
    let schema = Schema { table_id: catalog::allocate(catalog), name: name.to_owned(), enabled: true, ..newest };
    let start = |region: &RegionDescriptor| terrace_proto::key_range(&region.range).start;
    let founder =
        |region| InitialRegion { region_id: catalog::allocate(catalog), start: start(region), members: Vec::new() };
    Ok(TableRecord {
        schema: Some(schema),
        replicas: descriptor.replicas,
        next_family_id: unrecorded::next_family_id(schemas()),
        initial_regions: descriptor.regions.iter().map(founder).collect(),
        manifest_id,
        shares: files(&descriptor.regions)?
            .keys()
            .map(|file| file.table.0)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect(),
    })
}
