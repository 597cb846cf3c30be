//! Reads the SSTs out of region descriptors, and makes a table from a snapshot manifest.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use terrace_common::Result;
use terrace_proto::cluster::{Catalog, InitialRegion, RegionDescriptor, Schema, SnapshotManifest, TableRecord};
use terrace_store::{FileId, Manifest, ObjectId};

use crate::{catalog, unrecorded};

/// The SSTs of some regions, with their sizes.
pub(crate) fn file_sizes(regions: &[RegionDescriptor]) -> Result<BTreeMap<FileId, u64>> {
    let manifests = regions.iter().map(|region| Manifest::parse(&region.manifest)).collect::<Result<Vec<_>>>()?;
    Ok(manifests.iter().flat_map(Manifest::sizes).collect())
}

/// The objects that hold the SSTs of some regions.
pub(crate) fn objects(regions: &[RegionDescriptor]) -> Result<HashSet<ObjectId>> {
    Ok(file_sizes(regions)?.into_keys().map(FileId::object).collect())
}

/// The record of a new, enabled table that starts from a snapshot manifest. This allocates the ids of the table and its
/// regions.
pub(crate) fn restored_table(
    catalog: &mut Catalog,
    name: &str,
    manifest_id: u64,
    snapshot_manifest: &SnapshotManifest,
) -> Result<TableRecord> {
    let schemas = || {
        snapshot_manifest.regions.iter().filter_map(|region| region.schema.as_ref()).chain(&snapshot_manifest.schema)
    };
    let newest = schemas().max_by_key(|schema| schema.generation).cloned().unwrap_or_default();
    let schema = Schema {
        table_id: catalog::allocate_id(catalog),
        name: name.to_owned(),
        enabled: true,
        closing: false,
        is_standby: false,
        ..newest
    };
    let start = |region: &RegionDescriptor| terrace_proto::key_range(&region.range).start;
    let initial_region =
        |region| InitialRegion { region_id: catalog::allocate_id(catalog), start: start(region), members: Vec::new() };
    Ok(TableRecord {
        schema: Some(schema),
        replicas: snapshot_manifest.replicas,
        next_family_id: unrecorded::next_family_id(schemas()),
        initial_regions: snapshot_manifest.regions.iter().map(initial_region).collect(),
        manifest_id,
        attributes: snapshot_manifest.attributes.clone(),
        shares: file_sizes(&snapshot_manifest.regions)?
            .keys()
            .map(|file| file.table.0)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect(),
        ..TableRecord::default()
    })
}

/// The record of a table that has been closed, and goes on from its last manifest with a new id and new regions.
pub(crate) fn continued_table(
    catalog: &mut Catalog,
    name: &str,
    closed: TableRecord,
    manifest_id: u64,
    last: &SnapshotManifest,
) -> Result<TableRecord> {
    let restored = restored_table(catalog, name, manifest_id, last)?;
    let table_id = catalog::table_id(&restored).0;
    let schema = Schema { table_id, name: name.to_owned(), closing: false, ..catalog::schema(&closed) };
    let TableRecord { initial_regions, shares, .. } = restored;
    // This may be a copy of another source than the name's last standby had, which must not go on in it.
    if let Some(standby) = catalog.incoming_standbys.get_mut(name) {
        standby.source_table_id = 0;
    }
    Ok(TableRecord { schema: Some(schema), initial_regions, manifest_id, shares, ..closed })
}
