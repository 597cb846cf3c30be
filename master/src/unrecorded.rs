//! The ids that lost masters may have handed out after their last checkpoint.
//!
//! Normally an id below the catalog's `next_id` that no table has is that of a dropped table, whose regions and files
//! are deleted. A catalog that was rebuilt from a checkpoint cannot tell that of the ids which it skipped, and lists them
//! as *unrecorded*. Nothing of such an id is deleted. If it turns out to be a table's, the table is entered again.

use terrace_common::{limits, text};
use terrace_proto::cluster::{Catalog, IdRange, Schema, TableRecord};

use crate::catalog;

pub(crate) fn contains(catalog: &Catalog, id: u64) -> bool {
    catalog.unrecorded_ids.iter().any(|range| (range.start..range.end).contains(&id))
}

/// Whether the catalog cannot say what has become of an id: it is unrecorded, or was handed out later.
pub(crate) fn is_unknown(catalog: &Catalog, id: u64) -> bool {
    id >= catalog.next_id || contains(catalog, id)
}

/// The id that a further family gets, if the table has had these schemas.
pub(crate) fn next_family_id<'a>(schemas: impl IntoIterator<Item = &'a Schema>) -> u32 {
    schemas.into_iter().flat_map(|schema| &schema.families).map(|entry| entry.id.saturating_add(1)).max().unwrap_or(1)
}

/// Enters a table that the catalog lacked, and returns the name that it gets.
///
/// Ids only rise, and no two tables have had one name at the same time. So an older table of its name has been dropped,
/// and is replaced. A newer one keeps the name, and this table gets a suffix.
pub(crate) fn enter(catalog: &mut Catalog, mut table: TableRecord) -> String {
    let (id, mut schema) = (catalog::table_id(&table), catalog::schema(&table));
    if catalog.tables.get(&schema.name).is_some_and(|other| catalog::table_id(other) > id) {
        let name = free_name(catalog, &schema.name, id.0);
        tracing::warn!("table {id} is now {}, since a newer one is {}", text::quote(&name), text::quote(&schema.name));
        // The new generation makes the regions take the name.
        (schema.name, schema.generation) = (name, schema.generation + 1);
    }
    let name = schema.name.clone();
    table.schema = Some(schema);
    catalog.tables.insert(name.clone(), table);
    let without_id = |range: &IdRange| {
        let below = IdRange { start: range.start, end: range.end.min(id.0) };
        [below, IdRange { start: range.start.max(id.0.saturating_add(1)), end: range.end }]
    };
    catalog.unrecorded_ids =
        catalog.unrecorded_ids.iter().flat_map(without_id).filter(|range| range.start < range.end).collect();
    name
}

fn free_name(catalog: &Catalog, taken: &str, mut number: u64) -> String {
    loop {
        let (mut name, suffix) = (taken.to_owned(), format!("-{number}"));
        while name.len() + suffix.len() > limits::NAME_BYTES {
            name.pop();
        }
        name += &suffix;
        if !catalog.tables.contains_key(&name) {
            return name;
        }
        number = number.wrapping_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_replaces_an_older_one_of_its_name_and_makes_way_for_a_newer() {
        let table = |table_id| TableRecord {
            schema: Some(Schema { table_id, name: "t".into(), generation: 1, ..Schema::default() }),
            ..TableRecord::default()
        };
        let unrecorded_ids = vec![IdRange { start: 10, end: 100 }];
        let mut catalog = Catalog { next_id: 100, unrecorded_ids, ..Catalog::default() };
        assert_eq!([5, 30, 10].map(|id| enter(&mut catalog, table(id))), ["t", "t", "t-10"]);
        let schemas = catalog.tables.values().map(catalog::schema);
        assert_eq!(schemas.map(|schema| (schema.table_id, schema.generation)).collect::<Vec<_>>(), [(30, 1), (10, 2)]);
        assert_eq!(catalog.unrecorded_ids, [IdRange { start: 11, end: 30 }, IdRange { start: 31, end: 100 }]);
    }
}
