//! Makes the source's snapshot, whose SSTs have been staged, the standby's table.

use std::time::Duration;

use prost::Message;
use terrace_archive::Position;
use terrace_common::{ClusterVersion, Error, ErrorKind, KeyRange, Result, Schema, text};
use terrace_env::crash_point;
use terrace_env::time::timeout;
use terrace_proto::access::Caller;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{RegionDescriptor, SnapshotManifest};
use terrace_proto::key_range;
use terrace_proto::v1::standby::State;
use terrace_store::{FileCheck, Manifest};

use super::is_copy;
use super::receiver::Receiver;
use super::staging::staged;
use crate::active::place_initial_regions;
use crate::metadata::damage::FileChecker;
use crate::metadata::{documents, manifests};
use crate::plan::ClusterView;
use crate::{catalog, services};

/// How long the former copy gets to archive its last changes. A region that it has lost must not keep the new copy out.
const ARCHIVE_TIMEOUT: Duration = Duration::from_secs(5);

/// Adds the table, or replaces the former copy in one step, and waits until its regions have started.
pub(super) async fn run(receiver: &Receiver<'_>, caller: &Caller, source: SnapshotManifest) -> Result<()> {
    let (active, name) = (receiver.active, &receiver.table);
    // The keys of snapshots ascend, so a late message never brings an older copy back.
    if receiver.record(&active.state.catalog())?.installed_key < receiver.staging_key {
        add_table(receiver, caller, source).await?;
    }
    let started = |view: ClusterView| view.catalog.tables.get(name).is_none_or(|it| it.initial_regions.is_empty());
    active.state.wait_until_done("starting the table's regions", started).await
}

async fn add_table(receiver: &Receiver<'_>, caller: &Caller, source: SnapshotManifest) -> Result<()> {
    let (active, name) = (receiver.active, &receiver.table);
    let catalog = active.state.catalog();
    let record = receiver.record(&catalog)?;
    catalog::cluster_version(&catalog).require(ClusterVersion::decode(source.cluster_version), "this standby")?;
    let former_replicas = catalog.tables.get(name).map(|former| former.replicas);
    let replicas = former_replicas.or(record.replicas).unwrap_or(active.default_replicas);
    let manifest = SnapshotManifest { replicas, ..own_manifest(source, receiver.staging_id(&record)?)? };
    let damage = FileChecker::new(&active.store, FileCheck::Quick).find_damage(name, &manifest.regions).await?;
    if let Some(damage) = damage.first() {
        return Err(Error::invalid(format!("a staged file is damaged: {damage}")));
    }
    if former_replicas.is_none() {
        services::check_room(active, caller, name, manifests::file_sizes(&manifest.regions)?.values().sum()).await?;
    }
    services::wait_for_servers(active, replicas).await;
    if let Some(former) = catalog.tables.get(name).filter(|former| !former.bases.is_empty()) {
        timeout(ARCHIVE_TIMEOUT, active.steps.fan_out(catalog::table_id(former), Action::Archive(Empty {}))).await.ok();
    }
    crash_point("standby", "installing").await;

    let _references = active.references.lock().await;
    let manifest_id = active.writer.allocate_id(0).await?;
    documents::put_manifest(&active.store, manifest_id, &manifest).await?;
    receiver
        .edit(|catalog, current| {
            if current.staging_id != record.staging_id {
                return Err(Error::unavailable("the staged files have changed meanwhile"));
            }
            // During the first copy, one that has the name has been undropped or renamed to it, and is not this standby's.
            if catalog.tables.contains_key(name) && (!is_copy(catalog, name) || current.state() == State::Copying) {
                return Err(Error::new(
                    ErrorKind::AlreadyExists,
                    format!("it has a table named {}", text::quote(name)),
                ));
            }
            services::check_attributes(catalog, &manifest.attributes)?;
            let mut table = manifests::restored_table(catalog, name, manifest_id, &manifest)?;
            let (former, schema) = (catalog.tables.get(name), table.schema.get_or_insert_default());
            schema.is_standby = true;
            schema.history_ms = former.map_or(schema.history_ms, |former| catalog::schema(former).history_ms);
            schema.history_since_ms = if schema.history_ms == 0 { 0 } else { active.node.clock().guess_ms() };
            table.quota = former.and_then(|former| former.quota);
            // If the source has been salvaged, only the former copy's history may have the rows that it lost.
            table.bases = former.map(|former| former.bases.clone()).unwrap_or_default();
            current.source_generation = manifest.schema.as_ref().map_or(0, |schema| schema.generation);
            (current.installed_key, current.staging_key, current.staging_id) = (receiver.staging_key, 0, 0);
            current.set_state(State::Following);
            let id = catalog::table_id(&table);
            crate::backups::hand_over_schedules(catalog, name, 0);
            catalog.tables.insert(name.clone(), table);
            place_initial_regions(&active.state, catalog, id)
        })
        .await?;
    active.writer.try_checkpoint().await;
    Ok(())
}

/// Checks the source's manifest, and keeps of it only what holds in this cluster. Every SST gets its staged name, so the
/// table can refer to no other.
fn own_manifest(source: SnapshotManifest, staging_id: u64) -> Result<SnapshotManifest> {
    let SnapshotManifest { schema, regions, attributes, cluster_version, .. } = source;
    Schema::try_from(schema.clone().unwrap_or_default())?;
    let ranges: Vec<_> = regions.iter().map(|region| key_range(&region.range)).collect();
    let is_tiled = ranges.is_sorted_by(|lower, upper| lower.end == upper.start && lower.start < upper.start)
        && KeyRange::union(ranges) == [KeyRange::all()];
    if !is_tiled || staging_id == 0 {
        return Err(Error::invalid("the source's snapshot is malformed"));
    }
    let own_region = |region: &RegionDescriptor| {
        let mut files = Manifest::parse(&region.manifest)?;
        files.rename_files(|id| staged(staging_id, id));
        Ok(RegionDescriptor {
            range: region.range.clone(),
            schema: schema.clone(),
            manifest: files.encode_to_vec().into(),
            clock_ms: region.clock_ms,
            source_positions: vec![Position::of(region).into()],
            ..RegionDescriptor::default()
        })
    };
    let regions = regions.iter().map(own_region).collect::<Result<_>>()?;
    Ok(SnapshotManifest { schema, regions, attributes, cluster_version, ..SnapshotManifest::default() })
}
