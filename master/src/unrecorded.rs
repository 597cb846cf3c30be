//! *Unrecorded* ids: those that lost masters may have handed out after their last checkpoint.
//!
//! Normally, an id below the catalog's `next_id` that no table has belongs to a dropped table, whose regions and files
//! are deleted. A recovery raises `next_id` past anything that the lost masters can have used, and cannot tell which of
//! the skipped ids belong to live tables. So it lists them as unrecorded, and nothing with such an id is deleted. A
//! table that turns out to have one is put back into the catalog.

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

/// The id for the next family that is added to a table which has had these schemas.
pub(crate) fn next_family_id<'a>(schemas: impl IntoIterator<Item = &'a Schema>) -> u32 {
    schemas.into_iter().flat_map(|schema| &schema.families).map(|entry| entry.id.saturating_add(1)).max().unwrap_or(1)
}

/// Inserts a table that the catalog lacked, and returns the name that the table gets.
///
/// Ids only rise, and no two tables have had one name at the same time. So if an older table has the name, that table
/// has been dropped, and is replaced. If a newer table has it, the inserted one gets a suffix.
pub(crate) fn insert_table(catalog: &mut Catalog, mut table: TableRecord) -> String {
    let (id, mut schema) = (catalog::table_id(&table), catalog::schema(&table));
    if catalog.tables.get(&schema.name).is_some_and(|other| catalog::table_id(other) > id) {
        let name = free_name(catalog, &schema.name, id.0);
        tracing::warn!("table {id} is now {}, since a newer one is {}", text::quote(&name), text::quote(&schema.name));
        // Raising the generation makes the planner send the renamed schema to the regions.
        schema.name = name;
        schema.generation += 1;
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
        assert_eq!([5, 30, 10].map(|id| insert_table(&mut catalog, table(id))), ["t", "t", "t-10"]);
        let schemas = catalog.tables.values().map(catalog::schema);
        assert_eq!(schemas.map(|schema| (schema.table_id, schema.generation)).collect::<Vec<_>>(), [(30, 1), (10, 2)]);
        assert_eq!(catalog.unrecorded_ids, [IdRange { start: 11, end: 30 }, IdRange { start: 31, end: 100 }]);
    }
}
