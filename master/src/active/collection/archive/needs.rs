//! Says which archived changes are needed. This file does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_archive::Position;
use terrace_common::{KeyRange, TableId};
use terrace_proto::cluster::{Catalog, RegionDescriptor};

use crate::{catalog, unrecorded};

/// A position for each key of a table, in key order.
#[derive(Debug, Clone)]
pub(crate) struct Cursor(Arc<[Position]>);

impl Cursor {
    pub fn of<'a>(regions: impl IntoIterator<Item = &'a RegionDescriptor>) -> Self {
        Self(regions.into_iter().map(Position::of).collect())
    }

    /// The lowest sequence of any of these keys. A cursor that lacks the keys asks for all their changes.
    fn lowest(&self, keys: &KeyRange) -> u64 {
        let first = self.0.partition_point(|position| !position.range.ends_after(&keys.start));
        let overlapping = self.0[first..].iter().take_while(|position| keys.ends_after(&position.range.start));
        overlapping.map(|position| position.sequence).min().unwrap_or(0)
    }
}

pub(crate) struct Needs {
    catalog: Arc<Catalog>,
    /// The changes after any of a table's cursors are needed.
    cursors: BTreeMap<TableId, Vec<Cursor>>,
}

impl Needs {
    /// `checkpointed` gives a live table's cursor as of its last fence, if it has had one. `bases` are those of histories
    /// and of running restores.
    pub fn new(
        catalog: Arc<Catalog>,
        checkpointed: impl Fn(TableId) -> Option<Cursor>,
        bases: impl IntoIterator<Item = (TableId, Cursor)>,
    ) -> Self {
        let mut cursors = BTreeMap::<_, Vec<_>>::new();
        let live = catalog.tables.values().map(catalog::table_id);
        let of_live = live.map(|table| (table, checkpointed(table).unwrap_or_else(|| Cursor::of([]))));
        for (table, cursor) in of_live.chain(bases) {
            cursors.entry(table).or_default().push(cursor);
        }
        Self { catalog, cursors }
    }

    /// The sequence after which the changes to these keys are needed. `None` if the table is gone for good.
    pub fn floor(&self, table: TableId, keys: &KeyRange) -> Option<u64> {
        if unrecorded::is_unknown(&self.catalog, table.0) {
            return Some(0);
        }
        self.cursors.get(&table)?.iter().map(|cursor| cursor.lowest(keys)).min()
    }

    /// Whether a chunk of these keys that ends at `last_sequence` is needed.
    pub fn includes(&self, table: TableId, keys: &KeyRange, last_sequence: u64) -> bool {
        self.floor(table, keys).is_some_and(|floor| last_sequence > floor)
    }

    pub fn is_gone(&self, table: TableId) -> bool {
        !unrecorded::is_unknown(&self.catalog, table.0) && !self.cursors.contains_key(&table)
    }

    /// When the oldest history of this table begins, or that of any table.
    pub fn history_start_ms(&self, table: Option<TableId>) -> Option<u64> {
        let bases = catalog::bases(&self.catalog).filter(|base| table.is_none_or(|table| table.0 == base.table_id));
        bases.map(|base| base.taken_ms).min()
    }
}

#[cfg(test)]
mod tests {
    use terrace_proto::cluster::{IdRange, Schema, TableRecord};

    use super::*;

    fn cursor(positions: &[(&str, &str, u64)]) -> Cursor {
        let position = |&(start, end, sequence)| Position { range: KeyRange::new(start, end), sequence, changed_ms: 0 };
        Cursor(positions.iter().map(position).collect())
    }

    #[test]
    fn a_change_is_needed_until_every_cursor_has_passed_it_for_all_its_keys() {
        let table = |table_id: u64| {
            let schema = Some(Schema { table_id, ..Schema::default() });
            (table_id.to_string(), TableRecord { schema, ..TableRecord::default() })
        };
        let unrecorded_ids = vec![IdRange { start: 8, end: 9 }];
        let catalog =
            Catalog { tables: [1, 2, 3].map(table).into(), next_id: 10, unrecorded_ids, ..Catalog::default() };
        let checkpointed =
            |table: TableId| (table.0 != 3).then(|| cursor(&[("", "g", 9), ("g", "m", 5), ("m", "", 7)]));
        let base = cursor(&[("", "m", 2), ("m", "", 8)]);
        let needs = Needs::new(Arc::new(catalog), checkpointed, [(TableId(2), base.clone()), (TableId(4), base)]);
        let floor = |table, start, end| needs.floor(TableId(table), &KeyRange::new(start, end));

        assert_eq!([floor(1, "", "g"), floor(1, "m", ""), floor(1, "n", "o")], [Some(9), Some(7), Some(7)]);
        assert_eq!(floor(1, "", ""), Some(5), "a chunk from before the splits");
        assert_eq!([floor(2, "", "g"), floor(2, "m", "")], [Some(2), Some(7)], "a table with history");
        assert_eq!(floor(4, "m", ""), Some(8), "a dropped table with history");
        assert_eq!(floor(5, "", ""), None, "a dropped table");
        assert_eq!([3, 8, 10].map(|table| floor(table, "", "")), [Some(0); 3], "unfenced, unrecorded and later tables");
        assert!(needs.includes(TableId(1), &KeyRange::all(), 6) && !needs.includes(TableId(1), &KeyRange::all(), 5));
        assert_eq!([3, 4, 5, 8].map(|table| needs.is_gone(TableId(table))), [false, false, true, false]);
    }
}
