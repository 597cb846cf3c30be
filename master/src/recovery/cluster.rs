//! Rebuilds a cluster from its store alone.
//!
//! The old cluster may still be running. Its servers may write to the store for one *lease* period after they last read
//! their cluster's id in the store's marker. So the store is read twice:
//!
//! 1. Read the store, and check the SSTs and the archive. If that shows a loss which has not been accepted, stop.
//! 2. Record that a recovery has started, remove the marker, and wait until the old cluster's lease has run out.
//! 3. Read the store again, now that nothing changes it, and replay the log archive on top of the checkpoints. Only the
//!    SSTs that are new are checked.
//! 4. Write a snapshot manifest for each table, and last the recovery catalog, from which the next master creates a
//!    cluster.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::BoxFuture;
use terrace_archive::{Archive, DryRun, Replayer};
use terrace_common::{ClusterId, Error, ErrorKind, KeyRange, Result, TableId};
use terrace_env::time::sleep;
use terrace_proto::cluster::{Catalog, OutgoingStandby, RegionDescriptor, Schema, SnapshotManifest, TableRecord};
use terrace_proto::key_range;
use terrace_store::layout::{NODES, RECOVERY, RECOVERY_STARTED, SNAPSHOT_MANIFESTS};
use terrace_store::{FileCheck, Purpose, Store};

use super::last_catalog::LastCatalog;
use crate::metadata::catch_up::catch_up;
use crate::metadata::checkpoints::TableCheckpoints;
use crate::metadata::damage::{Damage, FileChecker};
use crate::metadata::documents::{get_intact, get_manifest, intact_manifest, put_manifest};
use crate::metadata::manifests::{file_sizes, restored_table};
use crate::{catalog, unrecorded};

/// The number of replicas for a table that only its regions' checkpoints know of. It is the default for a new table,
/// and is lowered if the cluster had fewer servers.
const DEFAULT_REPLICAS: usize = 3;

/// How to carry out a [`Recovery`].
#[derive(Debug, Clone, Copy, Default)]
pub struct RecoveryOptions {
    /// Overrides every table's number of replicas.
    pub replicas: Option<u32>,
    /// Checks only that each SST is present and complete, and not every byte.
    pub quick: bool,
    /// Goes on without what is damaged, even if tables lose rows by that.
    pub accept_loss: bool,
}

/// A plan to rebuild a cluster from its store. Nothing changes until [`Self::prepare`].
#[derive(Debug)]
pub struct Recovery {
    store: Store,
    options: RecoveryOptions,
    checker: FileChecker,
    catalog: Catalog,
    manifests: Vec<(u64, SnapshotManifest)>,
    pub tables: Vec<RecoveredTable>,
    pub damage: Vec<Damage>,
}

/// One table of a [`Recovery`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RecoveredTable {
    pub name: String,
    pub regions: usize,
    pub bytes: u64,
    pub replicas: u32,
    pub enabled: bool,
    /// The earliest and the latest of its regions' last flushed or archived changes, in milliseconds since the Unix
    /// epoch. A region has every write up to its own time, and none after. `None` stands for a region with neither.
    pub oldest_flush_ms: Option<u64>,
    pub newest_flush_ms: Option<u64>,
}

impl Recovery {
    pub fn read(store: Store, options: RecoveryOptions) -> BoxFuture<'static, Result<Self>> {
        let checker = FileChecker::new(&store, if options.quick { FileCheck::Quick } else { FileCheck::Full });
        let dry_run = DryRun(Archive::for_replays(store.with_purpose(Purpose::Archive)));
        let mut recovery = Self {
            store,
            options,
            checker,
            catalog: Catalog::default(),
            manifests: Vec::new(),
            tables: Vec::new(),
            damage: Vec::new(),
        };
        Box::pin(async move {
            recovery.read_store(&dry_run).await?;
            Ok(recovery)
        })
    }

    /// Takes the store away from its old cluster. The next master with an empty data directory creates the new cluster.
    ///
    /// Returns false, and leaves the store with its old cluster, if there is a loss that has not been accepted.
    pub fn prepare<'a>(&'a mut self, replayer: &'a dyn Replayer) -> BoxFuture<'a, Result<bool>> {
        Box::pin(self.take_over_store(replayer))
    }

    async fn take_over_store(&mut self, replayer: &dyn Replayer) -> Result<bool> {
        if self.is_blocked() {
            return Ok(false);
        }
        let owner = match self.store.read_owner().await {
            Err(error) if error.kind() == ErrorKind::Corrupt => None,
            owner => owner?,
        };
        let interrupted: Option<Catalog> = get_intact(&self.store, RECOVERY_STARTED).await?;
        let owner = owner.or(interrupted.map(|it| ClusterId(it.cluster_id)).filter(|id| id.0 != 0));
        // Without this document, the old cluster would take the missing marker for an unmounted store, and go on
        // acknowledging writes.
        let started = Catalog { cluster_id: owner.map_or(0, |owner| owner.0), ..Catalog::default() };
        self.store.put_document(RECOVERY_STARTED, &terrace_proto::encode_stored(&started)).await?;
        // No master may create a cluster from an earlier run's catalog while this run is at work.
        self.store.delete(RECOVERY).await?;
        self.store.release().await?;
        let unfinished = |error: Error| error.context("the recovery is unfinished, and must be run again");
        sleep(Store::LEASE).await;
        self.read_store(replayer).await.map_err(unfinished)?;
        if self.is_blocked() {
            if let Some(owner) = owner {
                self.store.claim(owner).await.map_err(unfinished)?;
                self.store.delete(RECOVERY_STARTED).await?;
            }
            return Ok(false);
        }
        self.write().await.map_err(unfinished).map(|()| true)
    }

    /// Whether there is a loss that has not been accepted.
    pub fn is_blocked(&self) -> bool {
        !self.options.accept_loss && self.damage.iter().any(|damage| damage.is_loss)
    }

    async fn write(&self) -> Result<()> {
        for (id, snapshot_manifest) in &self.manifests {
            put_manifest(&self.store, *id, snapshot_manifest).await?;
        }
        for node in self.store.list(NODES).await? {
            self.store.delete(&node).await?;
        }
        self.store.put_document(RECOVERY, &terrace_proto::encode_stored(&self.catalog)).await?;
        self.store.delete(RECOVERY_STARTED).await
    }

    async fn read_store(&mut self, replayer: &dyn Replayer) -> Result<()> {
        let LastCatalog { catalog: mut old, new_version, new_next_id, checkpoints, damage } =
            LastCatalog::read(&self.store).await?;
        self.manifests = Vec::new();
        self.tables = Vec::new();
        self.damage = damage;
        let recorded: BTreeSet<_> = old.tables.values().map(catalog::table_id).collect();
        let unknown = checkpoints.tables().into_iter().filter(|id| unrecorded::is_unknown(&old, id.0));
        let mut by_table = BTreeMap::new();
        for id in unknown.chain(recorded.iter().copied()).collect::<BTreeSet<TableId>>() {
            let checkpoints = TableCheckpoints::read(&self.store, id, &checkpoints).await?;
            if !recorded.contains(&id) {
                self.insert_unrecorded(&mut old, &checkpoints)?;
            }
            by_table.insert(id, checkpoints);
        }

        self.catalog = Catalog {
            version: new_version,
            next_id: new_next_id,
            cluster_version: old.cluster_version,
            settings: old.settings.clone(),
            snapshots: old.snapshots.clone(),
            dropped_tables: old.dropped_tables,
            schedules: old.schedules,
            tokens: old.tokens,
            incoming_standbys: old.incoming_standbys,
            // Their tables get new ids, so they only report that.
            outgoing_standbys: old
                .outgoing_standbys
                .into_iter()
                .map(|(name, it)| (name, OutgoingStandby { manifest_id: 0, ..it }))
                .collect(),
            namespaces: old.namespaces,
            ..Catalog::default()
        };
        for (name, table) in &old.tables {
            let regions = self.intact_regions(name, table, &by_table[&catalog::table_id(table)]).await?;
            let regions = self.replay(replayer, name, catalog::table_id(table), regions).await?;
            let replicas = self.options.replicas.unwrap_or(table.replicas);
            let (schema, attributes) = (table.schema.clone(), table.attributes.clone());
            self.add_table(
                name,
                SnapshotManifest { schema, replicas, regions, attributes, ..SnapshotManifest::default() },
            )?;
            self.catalog.tables.entry(name.clone()).and_modify(|recovered| {
                recovered.quota = table.quota;
                recovered.bases.clone_from(&table.bases);
            });
        }
        for dropped in self.catalog.dropped_tables.values_mut().filter_map(|dropped| dropped.table.as_mut()) {
            dropped.replicas = self.options.replicas.unwrap_or(dropped.replicas);
        }
        for (name, record) in old.snapshots {
            let snapshot_manifest = get_manifest(&self.store, record.manifest_id).await?;
            let damage = self
                .checker
                .find_damage(&record.snapshot.unwrap_or_default().table, &snapshot_manifest.regions)
                .await?;
            let of_snapshot = |damage| Damage { snapshot: Some(name.clone()), is_loss: false, ..damage };
            self.damage.extend(damage.into_iter().map(of_snapshot));
        }
        Ok(())
    }

    /// Inserts into `old` a table that was created after the catalog's checkpoint.
    fn insert_unrecorded(&mut self, old: &mut Catalog, checkpoints: &TableCheckpoints) -> Result<()> {
        let Some(schema) = checkpoints.schema() else {
            // None of its checkpoints is intact, so not even its name is known.
            self.damage.extend(checkpoints.damage(None, &checkpoints.latest_regions(&Schema::default(), Vec::new())?));
            return Ok(());
        };
        let replicas = if old.servers.is_empty() { DEFAULT_REPLICAS } else { old.servers.len().min(DEFAULT_REPLICAS) };
        let table = TableRecord { schema: Some(schema.clone()), replicas: replicas as u32, ..TableRecord::default() };
        unrecorded::insert_table(old, table);
        Ok(())
    }

    /// The table's latest regions, without the files that are damaged.
    async fn intact_regions(
        &mut self,
        name: &str,
        table: &TableRecord,
        checkpoints: &TableCheckpoints,
    ) -> Result<Vec<RegionDescriptor>> {
        let initial = match table.manifest_id {
            0 => Some(Vec::new()),
            id => intact_manifest(&self.store, id).await?.map(|snapshot_manifest| snapshot_manifest.regions),
        };
        let has_lost_manifest = initial.is_none();
        let mut regions = checkpoints.latest_regions(&catalog::schema(table), initial.unwrap_or_default())?;
        if has_lost_manifest {
            let uncovered = regions.iter().filter(|part| part.region_id == 0).map(|part| key_range(&part.range));
            self.damage.extend(KeyRange::union(uncovered.collect()).into_iter().map(|range| Damage {
                object: SNAPSHOT_MANIFESTS.name(table.manifest_id),
                problem: "it is damaged or missing, and the table was being restored from it".to_owned(),
                table: Some(name.to_owned()),
                snapshot: None,
                range,
                is_loss: true,
            }));
        }
        self.damage.extend(checkpoints.damage(Some(name), &regions));
        self.damage.extend(self.checker.drop_damaged(name, &mut regions).await?);
        Ok(regions)
    }

    /// Adds the changes that the archive has after the regions' checkpoints.
    async fn replay(
        &mut self,
        replayer: &dyn Replayer,
        name: &str,
        table: TableId,
        regions: Vec<RegionDescriptor>,
    ) -> Result<Vec<RegionDescriptor>> {
        let (mut regions, mut damage) = catch_up(replayer, name, table, regions).await?;
        // The archive does not reach back to an older checkpoint, which stands in for a damaged one.
        let is_explained = |gap: &Damage| {
            let mut others = self.damage.iter().filter(|other| other.is_loss && other.table == gap.table);
            others.any(|other| other.range.intersect(&gap.range).as_ref() == Some(&gap.range))
        };
        damage.retain(|damage| !is_explained(damage));
        self.damage.extend(damage);
        // A bulk load among the changes brings SSTs that have not been checked.
        self.damage.extend(self.checker.drop_damaged(name, &mut regions).await?);
        Ok(regions)
    }

    fn add_table(&mut self, name: &str, mut snapshot_manifest: SnapshotManifest) -> Result<()> {
        // A standby stays read-only, and is copied again.
        snapshot_manifest.regions.iter_mut().for_each(|region| region.source_positions.clear());
        let id = catalog::allocate_id(&mut self.catalog);
        let mut record = restored_table(&mut self.catalog, name, id, &snapshot_manifest)?;
        let schemas = snapshot_manifest
            .regions
            .iter()
            .filter_map(|region| region.schema.as_ref())
            .chain(&snapshot_manifest.schema);
        // The regions may know of a promotion that the catalog's checkpoint lacks.
        let newest = schemas.max_by_key(|schema| schema.generation);
        let enabled = newest.is_none_or(|newest| newest.enabled);
        let schema = record.schema.get_or_insert_default();
        (schema.enabled, schema.is_standby) = (enabled, newest.is_some_and(|newest| newest.is_standby));
        self.catalog.tables.insert(name.to_owned(), record);
        let flushes = || snapshot_manifest.regions.iter().map(|region| Some(region.clock_ms).filter(|ms| *ms > 0));
        self.tables.push(RecoveredTable {
            name: name.to_owned(),
            regions: snapshot_manifest.regions.len(),
            bytes: file_sizes(&snapshot_manifest.regions)?.values().sum(),
            replicas: snapshot_manifest.replicas,
            enabled,
            oldest_flush_ms: flushes().min().flatten(),
            newest_flush_ms: flushes().max().flatten(),
        });
        self.manifests.push((id, snapshot_manifest));
        Ok(())
    }
}
