//! Rebuilds a cluster from its store alone.
//!
//! The old cluster may still be running, so the store is read twice:
//!
//! 1. Read it and check the files. If that shows a loss which has not been accepted, stop.
//! 2. Say that a recovery has started, remove the marker, and wait until the old cluster's lease has run out.
//! 3. Read it again, now that it stands still. Only files that are new are checked.
//! 4. Write an image of each table, and last the catalog that the next master founds a cluster with.

use std::collections::{BTreeMap, BTreeSet};

use terrace_common::{ClusterId, Error, ErrorKind, KeyRange, Result, TableId};
use terrace_proto::cluster::{Catalog, RegionDescriptor, Schema, SnapshotManifest, TableRecord};
use terrace_proto::{NODES, RECOVERY_STARTED, key_range};
use terrace_store::{FileCheck, Store};

use super::checkpoints::TableCheckpoints;
use super::damage::{Damage, FileChecker};
use super::last_catalog::{self, LastCatalog, intact_image};
use super::{IMAGES, RECOVERY, files, get_image, put_image, restored_table};
use crate::{catalog, unrecorded};

/// For a table that only its regions' checkpoints know of: as for a new one, if the cluster had that many servers.
const DEFAULT_REPLICAS: usize = 3;

/// How to carry out a [`Recovery`].
#[derive(Debug, Clone, Copy, Default)]
pub struct RecoveryOptions {
    /// Overrides that of every table.
    pub replicas: Option<u32>,
    /// Checks only that each file is present and whole, and not every byte.
    pub quick: bool,
    /// Goes on without what is damaged, even if tables lose rows by that.
    pub accept_loss: bool,
}

/// What can be recovered from a store. Reading it changes nothing.
#[derive(Debug)]
pub struct Recovery {
    store: Store,
    options: RecoveryOptions,
    checker: FileChecker,
    catalog: Catalog,
    images: Vec<(u64, SnapshotManifest)>,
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
    /// The earliest and the latest of its regions' last flushes, in milliseconds since the Unix epoch. A region
    /// has every write up to its own, and none after. `None` if a region has never flushed.
    pub oldest_flush_ms: Option<u64>,
    pub newest_flush_ms: Option<u64>,
}

impl Recovery {
    pub async fn read(store: Store, options: RecoveryOptions) -> Result<Self> {
        let checker = FileChecker::new(store.clone(), if options.quick { FileCheck::Quick } else { FileCheck::Full });
        let mut recovery = Self {
            store,
            options,
            checker,
            catalog: Catalog::default(),
            images: Vec::new(),
            tables: Vec::new(),
            damage: Vec::new(),
        };
        recovery.read_store().await?;
        Ok(recovery)
    }

    /// Takes the store away from its old cluster. The next master with an empty data directory founds the new one.
    ///
    /// Returns false, with the store still its old cluster's, if there is a loss that has not been accepted.
    pub async fn prepare(&mut self) -> Result<bool> {
        if self.is_blocked() {
            return Ok(false);
        }
        let owner = match self.store.cluster().await {
            Err(error) if error.kind() == ErrorKind::Corrupt => None,
            owner => owner?,
        };
        let interrupted: Option<Catalog> = last_catalog::get_intact(&self.store, RECOVERY_STARTED).await?;
        let owner = owner.or(interrupted.map(|it| ClusterId(it.cluster_id)).filter(|id| id.0 != 0));
        // Without this, the old cluster would take the store for unmounted, and go on acknowledging writes.
        let started = Catalog { cluster_id: owner.map_or(0, |owner| owner.0), ..Catalog::default() };
        self.store.put_document(RECOVERY_STARTED, &terrace_proto::store(&started)).await?;
        // No master may found a cluster from an earlier run's catalog while this one is at work.
        self.store.delete(RECOVERY).await?;
        self.store.release().await?;
        let unfinished = |error: Error| error.context("the recovery is unfinished, and must be run again");
        terrace_env::time::sleep(Store::LEASE).await;
        self.read_store().await.map_err(unfinished)?;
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
        for (id, descriptor) in &self.images {
            put_image(&self.store, *id, descriptor).await?;
        }
        for node in self.store.list(NODES).await? {
            self.store.delete(&node).await?;
        }
        self.store.put_document(RECOVERY, &terrace_proto::store(&self.catalog)).await?;
        self.store.delete(RECOVERY_STARTED).await
    }

    async fn read_store(&mut self) -> Result<()> {
        let LastCatalog { catalog: mut old, new_version, new_next_id, checkpoints, damage } =
            LastCatalog::read(&self.store).await?;
        (self.images, self.tables, self.damage) = (Vec::new(), Vec::new(), damage);
        let recorded: BTreeSet<_> = old.tables.values().map(catalog::table_id).collect();
        let unknown = checkpoints.iter().map(|name| name.table).filter(|id| unrecorded::is_unknown(&old, id.0));
        let mut by_table = BTreeMap::new();
        for id in unknown.chain(recorded.iter().copied()).collect::<BTreeSet<TableId>>() {
            let checkpoints = TableCheckpoints::read(&self.store, id, &checkpoints).await?;
            if !recorded.contains(&id) {
                self.enter_unrecorded(&mut old, &checkpoints)?;
            }
            by_table.insert(id, checkpoints);
        }

        self.catalog = Catalog {
            version: new_version,
            next_id: new_next_id,
            cluster_version: old.cluster_version,
            snapshots: old.snapshots.clone(),
            tokens: old.tokens,
            ..Catalog::default()
        };
        for (name, table) in &old.tables {
            let regions = self.intact_regions(name, table, &by_table[&catalog::table_id(table)]).await?;
            let replicas = self.options.replicas.unwrap_or(table.replicas);
            self.add_table(name, SnapshotManifest { schema: table.schema.clone(), replicas, regions, snapshot: None })?;
        }
        for (name, record) in old.snapshots {
            let descriptor = get_image(&self.store, record.manifest_id).await?;
            let damage =
                self.checker.find_damage(&record.snapshot.unwrap_or_default().table, &descriptor.regions).await?;
            let of_snapshot = |damage| Damage { snapshot: Some(name.clone()), is_loss: false, ..damage };
            self.damage.extend(damage.into_iter().map(of_snapshot));
        }
        Ok(())
    }

    /// Enters a table that was created after the catalog's checkpoint into `old`.
    fn enter_unrecorded(&mut self, old: &mut Catalog, checkpoints: &TableCheckpoints) -> Result<()> {
        let Some(schema) = checkpoints.schema() else {
            // None of its checkpoints is intact, so not even its name is known.
            self.damage.extend(checkpoints.damage(None, &checkpoints.latest_regions(&Schema::default(), Vec::new())?));
            return Ok(());
        };
        let replicas = if old.servers.is_empty() { DEFAULT_REPLICAS } else { old.servers.len().min(DEFAULT_REPLICAS) };
        let table = TableRecord { schema: Some(schema.clone()), replicas: replicas as u32, ..TableRecord::default() };
        unrecorded::enter(old, table);
        Ok(())
    }

    /// The table's latest regions, without the files that are damaged.
    async fn intact_regions(
        &mut self,
        name: &str,
        table: &TableRecord,
        checkpoints: &TableCheckpoints,
    ) -> Result<Vec<RegionDescriptor>> {
        let founding = match table.manifest_id {
            0 => Some(Vec::new()),
            id => intact_image(&self.store, id).await?.map(|descriptor| descriptor.regions),
        };
        let has_lost_image = founding.is_none();
        let mut regions = checkpoints.latest_regions(&catalog::schema(table), founding.unwrap_or_default())?;
        if has_lost_image {
            let uncovered = regions.iter().filter(|part| part.region_id == 0).map(|part| key_range(&part.range));
            self.damage.extend(KeyRange::union(uncovered.collect()).into_iter().map(|range| Damage {
                object: format!("{IMAGES}/{}", table.manifest_id),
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

    fn add_table(&mut self, name: &str, descriptor: SnapshotManifest) -> Result<()> {
        let id = catalog::allocate(&mut self.catalog);
        let mut record = restored_table(&mut self.catalog, name, id, &descriptor)?;
        let schemas = descriptor.regions.iter().filter_map(|region| region.schema.as_ref()).chain(&descriptor.schema);
        let enabled = schemas.max_by_key(|schema| schema.generation).is_none_or(|newest| newest.enabled);
        record.schema.get_or_insert_default().enabled = enabled;
        self.catalog.tables.insert(name.to_owned(), record);
        let flushes = || descriptor.regions.iter().map(|region| Some(region.clock_ms).filter(|ms| *ms > 0));
        self.tables.push(RecoveredTable {
            name: name.to_owned(),
            regions: descriptor.regions.len(),
            bytes: files(&descriptor.regions)?.values().sum(),
            replicas: descriptor.replicas,
            enabled,
            oldest_flush_ms: flushes().min().flatten(),
            newest_flush_ms: flushes().max().flatten(),
        });
        self.images.push((id, descriptor));
        Ok(())
    }
}
