//! Nothing that is in use is deleted from the store.
//!
//! A replica that is behind may name an SST that is rightly gone. So what counts is each region's *latest* descriptor: the
//! one with the highest index among all checkpoints that were ever written, and all running replicas. The collector deletes
//! only after a fence, which writes a checkpoint, and after a checkpoint of the catalog. So the check knows at least as
//! much as the collector does.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::KeyRange;
use terrace_proto::cluster::{Catalog, RegionDescriptor};
use terrace_proto::key_range;
use terrace_store::layout::CATALOG_CHECKPOINTS;

use super::inspection::replicas_by_region;
use super::store_contents::{Object, file_name, files_of, snapshots_of, table_of};
use crate::run::Context;

pub(super) fn watch(context: &Context) {
    let (store, known) = (context.cluster.objects(), Mutex::<Known>::default());
    for (name, _) in store.list("") {
        known.lock().record_put(&name, &store.read(&name).expect("it has been listed"));
    }
    store.on_change(move |name, contents, sender| {
        if let Some(bytes) = contents {
            known.lock().record_put(name, bytes);
        } else if let Some(user) = known.lock().record_deletion(name) {
            panic!("{sender:?} has deleted {name}, which {user} needs");
        }
    });
}

#[derive(Default)]
struct Known {
    /// The latest that has been written.
    catalog: Catalog,
    regions: BTreeMap<u64, Latest>,
    /// By table: its regions' ids, with each epoch and range that they have had.
    shapes: BTreeMap<u64, Vec<(u64, u64, KeyRange)>>,
    /// By object: the regions and log indexes of the checkpoints in the store.
    checkpoints: BTreeMap<String, Vec<(u64, u64)>>,
    /// By object: the files of the snapshot manifests in the store.
    snapshots: BTreeMap<String, BTreeSet<String>>,
}

struct Latest {
    id: u64,
    table: u64,
    epoch: u64,
    range: KeyRange,
    index: u64,
    files: BTreeSet<String>,
}

impl Known {
    fn record_put(&mut self, name: &str, bytes: &Bytes) {
        match Object::decode(name, bytes) {
            Object::Catalog(catalog) if catalog.version >= self.catalog.version => self.catalog = *catalog,
            Object::Snapshot(snapshot) => {
                self.snapshots.insert(name.to_owned(), snapshot.regions.iter().flat_map(files_of).collect());
            }
            Object::Checkpoints(regions) => {
                let indexes = regions.iter().map(|region| (region.region_id, region.manifest_index));
                self.checkpoints.insert(name.to_owned(), indexes.collect());
                regions.iter().for_each(|region| self.record_region(region));
            }
            _ => {}
        }
    }

    fn record_region(&mut self, region: &RegionDescriptor) {
        let (id, table, epoch, index) = (region.region_id, table_of(region), region.epoch, region.manifest_index);
        let range = key_range(&region.range);
        let shapes = self.shapes.entry(table).or_default();
        if !shapes.contains(&(id, epoch, range.clone())) {
            shapes.push((id, epoch, range.clone()));
        }
        if self.is_news(id, index) {
            self.regions.insert(id, Latest { id, table, epoch, range, index, files: files_of(region) });
        }
    }

    fn is_news(&self, region: u64, index: u64) -> bool {
        self.regions.get(&region).is_none_or(|latest| latest.index < index)
    }

    /// Returns who needed the object, if anybody did.
    fn record_deletion(&mut self, name: &str) -> Option<String> {
        for located in replicas_by_region().into_values().flatten() {
            if self.is_news(located.replica.region().0, located.replica.manifest_index()) {
                self.record_region(&located.replica.descriptor());
            }
        }
        if let Some(file) = file_name(name) {
            let region = self.regions.iter().find(|(_, latest)| latest.files.contains(file) && self.exists(latest));
            let has_file = |snapshot: &String| self.snapshots.get(snapshot).is_some_and(|files| files.contains(file));
            return region.map(|(id, _)| format!("region {id}")).or_else(|| snapshots_of(&self.catalog).find(has_file));
        }
        if let Some(deleted) = self.checkpoints.remove(name) {
            let is_replaced = |&(region, index): &(u64, u64)| {
                self.checkpoints.values().flatten().any(|other| other.0 == region && other.1 >= index)
            };
            let lost = deleted.into_iter().find(|it| !is_replaced(it) && self.exists(&self.regions[&it.0]));
            return lost.map(|(region, _)| format!("a recovery of region {region}"));
        }
        self.snapshots.remove(name);
        let is_needed = name == CATALOG_CHECKPOINTS.name(self.catalog.version)
            || snapshots_of(&self.catalog).any(|snapshot| snapshot == name);
        is_needed.then(|| "a recovery".to_owned())
    }

    /// A region has ceased to exist if its table is dropped, or another with a higher epoch has held its first key.
    fn exists(&self, region: &Latest) -> bool {
        let Catalog { tables, next_id, unrecorded_ids, .. } = &self.catalog;
        let is_table_live = tables.values().any(|it| it.schema.as_ref().is_some_and(|it| it.table_id == region.table))
            || region.table >= *next_id
            || unrecorded_ids.iter().any(|ids| (ids.start..ids.end).contains(&region.table));
        let supersedes = |(id, epoch, range): &(u64, u64, KeyRange)| {
            *id != region.id && *epoch > region.epoch && range.contains(&region.range.start)
        };
        is_table_live && !self.shapes[&region.table].iter().any(supersedes)
    }
}
