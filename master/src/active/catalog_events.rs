//! Turns a change of the catalog into lines of the event log. Names are users' text, and so are logged quoted and escaped.

use std::time::Duration;

use terrace_common::{TableId, text};
use terrace_proto::cluster::{Catalog, CatalogChange, Schema, TableRecord};
use terrace_proto::v1::Snapshot;
use terrace_telemetry::event;

use crate::catalog;

#[derive(Debug, PartialEq)]
pub(super) enum CatalogEvent {
    /// `change` is `create`, `restore`, `undrop`, `rename`, `alter`, `enable` or `disable`.
    TableChanged {
        change: &'static str,
        schema: Schema,
    },
    ReplicasChanged {
        schema: Schema,
        replicas: u32,
    },
    TableDropped {
        schema: Schema,
        bytes: u64,
    },
    SnapshotCreated(Snapshot),
    SnapshotDropped(Snapshot),
}

/// The events that committing `change` to `old` amounts to. `table_bytes` is called only for a table that is dropped.
pub(super) fn describe(
    old: &Catalog,
    change: &CatalogChange,
    table_bytes: &dyn Fn(TableId) -> u64,
) -> Vec<CatalogEvent> {
    let dropped = |table: &TableRecord| CatalogEvent::TableDropped {
        schema: catalog::schema(table),
        bytes: table_bytes(catalog::table_id(table)),
    };
    let new_name = |table: &TableRecord| {
        table.closing.as_ref().map(|closing| closing.new_name.clone()).filter(|name| change.tables.contains_key(name))
    };
    let removed = || change.removed_tables.iter().filter_map(|name| old.tables.get(name));
    let mut events: Vec<_> = removed().filter(|table| new_name(table).is_none()).map(dropped).collect();
    for (name, table) in &change.tables {
        let schema = catalog::schema(table);
        let change = match old.tables.get(name) {
            Some(before) if catalog::table_id(before) == catalog::table_id(table) => {
                if before.replicas != table.replicas {
                    events.push(CatalogEvent::ReplicasChanged { schema: schema.clone(), replicas: table.replicas });
                }
                let before = catalog::schema(before);
                if before.generation == schema.generation {
                    // At most its replicas, its bases or the start of its first regions have changed.
                    continue;
                } else if before.enabled == schema.enabled {
                    "alter"
                } else if schema.enabled {
                    "enable"
                } else {
                    "disable"
                }
            }
            None if removed().any(|table| new_name(table).as_ref() == Some(name)) => "rename",
            None if !change.removed_dropped_tables.is_empty() => "undrop",
            // An adopted table replaces an older one of its name.
            replaced => {
                events.extend(replaced.map(dropped));
                if table.manifest_id == 0 { "create" } else { "restore" }
            }
        };
        events.push(CatalogEvent::TableChanged { change, schema });
    }
    let removed = change.removed_snapshots.iter().filter_map(|name| old.snapshots.get(name)?.snapshot.clone());
    events.extend(removed.map(CatalogEvent::SnapshotDropped));
    let added = change.snapshots.values().filter_map(|record| record.snapshot.clone());
    events.extend(added.map(CatalogEvent::SnapshotCreated));
    events
}

impl CatalogEvent {
    /// `duration` is the time that the commit took.
    pub fn log(&self, duration: Duration) {
        match self {
            Self::TableChanged { change, schema } => event!(
                SchemaChange,
                duration = duration,
                change,
                table = %text::quote(&schema.name),
                table_id = schema.table_id,
                generation = schema.generation,
                families = schema.families.len()
            ),
            Self::ReplicasChanged { schema, replicas } => event!(
                SchemaChange,
                duration = duration,
                change = "replicas",
                table = %text::quote(&schema.name),
                table_id = schema.table_id,
                replicas
            ),
            Self::TableDropped { schema, bytes } => event!(
                Drop,
                bytes = *bytes,
                duration = duration,
                table = %text::quote(&schema.name),
                table_id = schema.table_id
            ),
            Self::SnapshotCreated(snapshot) => event!(
                SchemaChange,
                bytes = snapshot.bytes,
                duration = duration,
                change = "snapshot",
                table = %text::quote(&snapshot.table),
                snapshot = %text::quote(&snapshot.name)
            ),
            Self::SnapshotDropped(snapshot) => event!(
                Drop,
                bytes = snapshot.bytes,
                duration = duration,
                table = %text::quote(&snapshot.table),
                snapshot = %text::quote(&snapshot.name)
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use terrace_proto::cluster::{InitialRegion, SnapshotRecord};

    use super::*;

    fn schema(table_id: u64, generation: u64, enabled: bool) -> Schema {
        Schema { table_id, name: "t".into(), generation, enabled, ..Schema::default() }
    }

    fn with_table(schema: &Schema) -> Catalog {
        let table = TableRecord { schema: Some(schema.clone()), ..TableRecord::default() };
        Catalog { tables: [("t".into(), table)].into(), ..Catalog::default() }
    }

    fn events(old: &Catalog, new: &Catalog) -> Vec<CatalogEvent> {
        describe(old, &catalog::difference(old, new, 0), &|_| 70)
    }

    #[test]
    fn each_change_in_a_tables_life_is_one_event() {
        let mut current = Catalog::default();
        for (change, generation, enabled) in
            [("create", 1, true), ("alter", 2, true), ("disable", 3, false), ("enable", 4, true)]
        {
            let schema = schema(1, generation, enabled);
            let next = with_table(&schema);
            assert_eq!(events(&current, &next), [CatalogEvent::TableChanged { change, schema }]);
            current = next;
        }
        let dropped = CatalogEvent::TableDropped { schema: schema(1, 4, true), bytes: 70 };
        assert_eq!(events(&current, &Catalog::default()), [dropped]);
    }

    #[test]
    fn starting_a_tables_regions_is_no_event() {
        let started = with_table(&schema(1, 1, true));
        let mut starting = started.clone();
        starting.tables.get_mut("t").unwrap().initial_regions.push(InitialRegion::default());
        assert_eq!(events(&starting, &started), []);
    }

    #[test]
    fn a_table_that_replaces_another_of_its_name_drops_that_one() {
        let (older, newer) = (schema(1, 1, true), schema(9, 1, true));
        assert_eq!(
            events(&with_table(&older), &with_table(&newer)),
            [
                CatalogEvent::TableDropped { schema: older, bytes: 70 },
                CatalogEvent::TableChanged { change: "create", schema: newer }
            ]
        );
    }

    #[test]
    fn snapshots_are_logged_when_taken_and_when_deleted() {
        let snapshot = Snapshot { name: "s".into(), table: "t".into(), created_ms: 1, bytes: 5 };
        let record = SnapshotRecord { snapshot: Some(snapshot.clone()), manifest_id: 2, ..SnapshotRecord::default() };
        let taken = Catalog { snapshots: [("s".into(), record)].into(), ..Catalog::default() };
        assert_eq!(events(&Catalog::default(), &taken), [CatalogEvent::SnapshotCreated(snapshot.clone())]);
        assert_eq!(events(&taken, &Catalog::default()), [CatalogEvent::SnapshotDropped(snapshot)]);
    }
}
