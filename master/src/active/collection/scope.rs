//! Chooses the tables whose SSTs a round of collection lists.
//!
//! A round lists only the tables that have changed or may have garbage, apart from a *full listing* now and then. Only
//! listed SSTs are deleted, so listing too little can only delay a deletion.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use terrace_common::TableId;
use terrace_proto::cluster::Catalog;

use crate::active::references::Pin;
use crate::catalog;

/// One round in this many lists all SSTs. Only such a round finds an *orphan* in a table that does not change, such as the
/// upload of a leader that has died. More would save requests, and keep orphans for longer.
const FULL_LISTING_ROUNDS: u32 = 20;
/// How many objects S3 lists in one request.
const LISTING_PAGE: usize = 1000;

/// What a round that has succeeded leaves for the choice of the next.
pub(super) struct LastRound {
    /// As of the start of the round.
    pub catalog: Arc<Catalog>,
    pub pins: BTreeSet<Pin>,
    /// The tables that had SSTs which nothing accounted for, or whose SSTs a table that needed a fence may use.
    pub unsettled: BTreeSet<TableId>,
    pub rounds_since_full: u32,
    /// How many SSTs the last full listing found.
    pub total_files: usize,
}

impl LastRound {
    /// The tables whose SSTs the next round lists, or `None` for a full listing.
    pub fn tables_to_list(
        &self,
        catalog: &Catalog,
        pins: &BTreeSet<Pin>,
        changed: &HashSet<TableId>,
    ) -> Option<BTreeSet<TableId>> {
        // A dropped table, a deleted snapshot or a pin that has ended can free any table's SSTs. An automatic split only
        // takes an id.
        let old = &*self.catalog;
        let is_edited = catalog.version != old.version
            && *old != Catalog { version: old.version, next_id: old.next_id, ..catalog.clone() };
        if is_edited || !self.pins.is_subset(pins) || self.rounds_since_full + 1 >= FULL_LISTING_ROUNDS {
            return None;
        }
        let changed = catalog.tables.values().filter(|table| changed.contains(&catalog::table_id(table)));
        let owners = changed.flat_map(catalog::file_owners);
        let tables: BTreeSet<_> = owners.chain(self.unsettled.iter().copied()).collect();
        // Each table takes at least one request, so with many small tables a full listing is cheaper.
        (tables.len() <= self.total_files / LISTING_PAGE + 1).then_some(tables)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_is_listed_after_an_edit_of_the_catalog_or_a_pin_and_now_and_then_but_not_after_a_split() {
        let old = Catalog { version: 1, next_id: 9, ..Catalog::default() };
        let unsettled = BTreeSet::from([TableId(1)]);
        let to_list = |catalog: &Catalog, rounds_since_full, ended_pin: Option<Pin>| {
            let last = LastRound {
                catalog: Arc::new(old.clone()),
                pins: ended_pin.into_iter().collect(),
                unsettled: unsettled.clone(),
                rounds_since_full,
                total_files: 0,
            };
            last.tables_to_list(catalog, &BTreeSet::new(), &HashSet::new())
        };
        assert_eq!(to_list(&Catalog { version: 2, next_id: 10, ..old.clone() }, 0, None), Some(unsettled.clone()));
        assert_eq!(to_list(&Catalog { version: 2, requests: vec![7], ..old.clone() }, 0, None), None);
        assert_eq!(to_list(&old, 0, Some(Pin::Manifest(5))), None);
        assert_eq!(to_list(&old, FULL_LISTING_ROUNDS - 1, None), None);
    }
}
