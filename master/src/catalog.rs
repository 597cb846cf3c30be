//! The catalog, which is the masters' replicated state: tables, servers, snapshots, settings, tokens and namespaces.
//!
//! The leader computes each change against the current catalog, and the Raft log carries only the entries that differ.
//! So a replica applies a change without knowing what it means.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use parking_lot::RwLock;
use prost::Message;
use terrace_common::{ClusterId, ClusterVersion, Error, NodeId, Result, TableId, text};
use terrace_proto::cluster::{BaseRecord, Catalog, CatalogChange, IdRanges, Schema, SettingList, TableRecord};
use terrace_raft::{Applied, Position, Snapshot, StateMachine};
use tokio::sync::Notify;

/// The number of changes between Raft snapshots. A snapshot writes the whole catalog, and a restart replays the changes
/// since.
const SNAPSHOT_INTERVAL: u64 = 64;
/// How many of the latest request ids the catalog keeps, to recognise retries. A retry that arrives after this many
/// other admin requests is taken for a new one. Every copy of the catalog carries the ids.
const MAX_REMEMBERED_REQUESTS: usize = 1024;

/// Half of what a Raft snapshot may take. The split keys of tables that have yet to start are what can come near it.
const MAX_CATALOG_BYTES: usize = 512 << 20;
/// A change may always add this much, which is enough to allocate an id.
const FREE_GROWTH_BYTES: usize = 16;

/// The Raft state machine that holds the catalog.
pub(crate) struct CatalogMachine {
    catalog: RwLock<Arc<Catalog>>,
    /// Wakes the one task that follows the cluster version and the settings.
    pub changed: Notify,
}

impl CatalogMachine {
    pub fn open(data: Bytes) -> Result<Self> {
        Ok(Self { catalog: RwLock::new(Arc::new(load(data)?)), changed: Notify::new() })
    }

    pub fn current(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    pub fn cluster(&self) -> ClusterId {
        ClusterId(self.catalog.read().cluster_id)
    }

    fn change(&self, position: &Position, command: Bytes) -> Result<Applied> {
        let change: CatalogChange = terrace_proto::decode_stored("a change to the catalog", command)?;
        let mut current = self.catalog.write();
        if change.base_version != current.version {
            return Ok(Applied { reply: Err(Error::unavailable("the catalog has changed meanwhile")), snapshot: None });
        }
        let catalog = Arc::make_mut(&mut current);
        apply(catalog, change);
        self.changed.notify_one();
        let snapshot = || Snapshot { position: position.clone(), data: terrace_proto::encode_stored(catalog) };
        Ok(Applied {
            reply: Ok(Bytes::new()),
            snapshot: catalog.version.is_multiple_of(SNAPSHOT_INTERVAL).then(snapshot),
        })
    }
}

pub(crate) fn load(data: Bytes) -> Result<Catalog> {
    terrace_proto::decode_stored("the catalog", data)
}

impl StateMachine for CatalogMachine {
    fn apply(&self, position: &Position, command: Bytes) -> BoxFuture<'_, Result<Applied>> {
        Box::pin(ready(self.change(position, command)))
    }

    fn restore(&self, data: Bytes) -> Result<()> {
        *self.catalog.write() = Arc::new(load(data)?);
        self.changed.notify_one();
        Ok(())
    }

    fn release_log(&self, _: &Position) -> Option<Bytes> {
        Some(terrace_proto::encode_stored(&*self.current()))
    }

    fn on_feedback(&self, _: NodeId, _: Bytes) -> bool {
        true
    }
}

/// Refuses a change that would enlarge the catalog past its limit.
pub(crate) fn check_growth(old: &Catalog, new: &Catalog) -> Result<()> {
    let bytes = new.encoded_len();
    if bytes > MAX_CATALOG_BYTES && bytes > old.encoded_len() + FREE_GROWTH_BYTES {
        return Err(Error::invalid(format!(
            "the catalog would pass its limit of {} MiB: drop tables or snapshots, or wait for new tables to start",
            MAX_CATALOG_BYTES >> 20
        )));
    }
    Ok(())
}

/// The change that turns `old` into `new`. `request_id` may be 0.
pub(crate) fn difference(old: &Catalog, new: &Catalog, request_id: u64) -> CatalogChange {
    fn compare<K: Ord + Clone, V: PartialEq + Clone>(
        old: &BTreeMap<K, V>,
        new: &BTreeMap<K, V>,
    ) -> (BTreeMap<K, V>, Vec<K>) {
        let set = new
            .iter()
            .filter(|(key, value)| old.get(key) != Some(value))
            .map(|(key, value)| (key.clone(), value.clone()));
        (set.collect(), old.keys().filter(|key| !new.contains_key(key)).cloned().collect())
    }
    let (tables, removed_tables) = compare(&old.tables, &new.tables);
    let (settings, removed_settings) = compare(&old.settings, &new.settings);
    let (servers, removed_servers) = compare(&old.servers, &new.servers);
    let (dropped_tables, removed_dropped_tables) = compare(&old.dropped_tables, &new.dropped_tables);
    let (snapshots, removed_snapshots) = compare(&old.snapshots, &new.snapshots);
    let (outgoing_standbys, removed_outgoing_standbys) = compare(&old.outgoing_standbys, &new.outgoing_standbys);
    let (incoming_standbys, removed_incoming_standbys) = compare(&old.incoming_standbys, &new.incoming_standbys);
    let (schedules, removed_schedules) = compare(&old.schedules, &new.schedules);
    let (tokens, removed_tokens) = compare(&old.tokens, &new.tokens);
    let (namespaces, removed_namespaces) = compare(&old.namespaces, &new.namespaces);

    CatalogChange {
        base_version: old.version,
        request_id,
        next_id: new.next_id,
        tables,
        servers,
        snapshots,
        settings,
        removed_settings,
        removed_tables,
        dropped_tables,
        removed_dropped_tables,
        removed_servers,
        outgoing_standbys,
        removed_outgoing_standbys,
        incoming_standbys,
        removed_incoming_standbys,
        removed_snapshots,
        schedules,
        removed_schedules,
        tokens,
        removed_tokens,
        namespaces,
        removed_namespaces,
        unrecorded_ids: (new.unrecorded_ids != old.unrecorded_ids)
            .then(|| IdRanges { ranges: new.unrecorded_ids.clone() }),
        cluster_version: if new.cluster_version == old.cluster_version { 0 } else { new.cluster_version },
    }
}

fn apply(catalog: &mut Catalog, change: CatalogChange) {
    fn update<K: Ord, V>(map: &mut BTreeMap<K, V>, set: BTreeMap<K, V>, removed: &[K]) {
        map.extend(set);
        removed.iter().for_each(|key| drop(map.remove(key)));
    }
    catalog.version += 1;
    catalog.next_id = change.next_id;
    catalog.cluster_version = catalog.cluster_version.max(change.cluster_version);
    update(&mut catalog.tables, change.tables, &change.removed_tables);
    update(&mut catalog.dropped_tables, change.dropped_tables, &change.removed_dropped_tables);
    update(&mut catalog.settings, change.settings, &change.removed_settings);
    update(&mut catalog.outgoing_standbys, change.outgoing_standbys, &change.removed_outgoing_standbys);
    update(&mut catalog.incoming_standbys, change.incoming_standbys, &change.removed_incoming_standbys);
    update(&mut catalog.servers, change.servers, &change.removed_servers);
    update(&mut catalog.snapshots, change.snapshots, &change.removed_snapshots);
    update(&mut catalog.schedules, change.schedules, &change.removed_schedules);
    update(&mut catalog.tokens, change.tokens, &change.removed_tokens);
    update(&mut catalog.namespaces, change.namespaces, &change.removed_namespaces);
    if let Some(IdRanges { ranges }) = change.unrecorded_ids {
        catalog.unrecorded_ids = ranges;
    }
    catalog.requests.extend((change.request_id != 0).then_some(change.request_id));
    catalog.requests.drain(..catalog.requests.len().saturating_sub(MAX_REMEMBERED_REQUESTS));
}

pub(crate) fn cluster_version(catalog: &Catalog) -> ClusterVersion {
    ClusterVersion::decode(catalog.cluster_version)
}

pub(crate) fn settings(catalog: &Catalog) -> SettingList {
    SettingList { catalog_version: catalog.version, settings: catalog.settings.clone() }
}

/// Hands out an id for a table, a region or a snapshot manifest. All three share one sequence.
pub(crate) fn allocate_id(catalog: &mut Catalog) -> u64 {
    catalog.next_id += 1;
    catalog.next_id - 1
}

pub(crate) fn table<'a>(catalog: &'a Catalog, name: &str) -> Result<&'a TableRecord> {
    catalog.tables.get(name).ok_or_else(|| Error::not_found(format!("there is no table {}", text::quote(name))))
}

pub(crate) fn table_by_id(catalog: &Catalog, id: TableId) -> Option<&TableRecord> {
    catalog.tables.values().find(|table| table_id(table) == id)
}

pub(crate) fn schema(table: &TableRecord) -> Schema {
    table.schema.clone().unwrap_or_default()
}

pub(crate) fn table_id(table: &TableRecord) -> TableId {
    TableId(table.schema.as_ref().map_or(0, |schema| schema.table_id))
}

/// The tables whose SSTs `table` may use: itself, and those that it was restored from.
pub(crate) fn file_owners(table: &TableRecord) -> Vec<TableId> {
    table.shares.iter().copied().map(TableId).chain([table_id(table)]).collect()
}

/// The bases of all tables, live or dropped. Each table's come oldest first.
pub(crate) fn bases(catalog: &Catalog) -> impl Iterator<Item = &BaseRecord> {
    let dropped = catalog.dropped_tables.values().filter_map(|dropped| dropped.table.as_ref());
    catalog.tables.values().chain(dropped).flat_map(|table| &table.bases)
}

/// A region server's address for a message, or its node id if the catalog no longer has the server.
pub(crate) fn server_name(catalog: &Catalog, node: NodeId) -> String {
    catalog.servers.get(&node.0).map_or_else(|| format!("node {node}"), |server| server.address.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_catalog_takes_no_new_table_but_hands_out_ids_and_shrinks() {
        let region = terrace_proto::cluster::InitialRegion { start: vec![0; 1 << 20].into(), ..Default::default() };
        let table = TableRecord { initial_regions: vec![region; 200], ..TableRecord::default() };
        let with = |tables: u32| Catalog {
            tables: (0..tables).map(|name| (name.to_string(), table.clone())).collect(),
            ..Catalog::default()
        };
        assert!(check_growth(&with(1), &with(2)).is_ok() && check_growth(&with(2), &with(3)).is_err());
        assert!(check_growth(&with(3), &Catalog { next_id: u64::MAX, ..with(3) }).is_ok());
        assert!(check_growth(&with(4), &with(3)).is_ok());
    }
}
