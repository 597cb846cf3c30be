//! Chooses the objects to rewrite. This file does no I/O.
//!
//! A rewrite uploads changes a second time, so it has only two reasons:
//!
//! | The object | Why it is rewritten |
//! | --- | --- |
//! | Has changes of a table that needs none in the whole archive, as after a drop or a last flush | To erase them |
//! | Is old, and is of several tables, or small beside others of its table and *period* | So that no table keeps another's changes, and listings stay short |
//!
//! Without history, an object is deleted before it is old, since every region flushes within 15 minutes.

use std::collections::BTreeMap;

use terrace_archive::Object;
use terrace_common::TableId;

/// Objects are merged only with those whose last changes lie in the same period. A longer one would make fewer objects,
/// and keep changes for longer past the end of a history.
const PERIOD_MS: u64 = 10 * 60_000;
/// The objects of a period are old this long after its end.
const OLD_MS: u64 = 20 * 60_000;
/// An object of one table is never rewritten from this size on. That spares the busiest tables a second upload.
const LARGE_BYTES: u64 = 4 << 20;

/// An object with a needed chunk.
pub(super) struct Candidate<'a> {
    pub object: &'a Object,
    pub has_erased_table: bool,
    /// It is small only because its changes compress well.
    pub is_final: bool,
}

pub(super) fn is_old(object: &Object, now_ms: u64) -> bool {
    (object.last_ms / PERIOD_MS * PERIOD_MS).saturating_add(PERIOD_MS + OLD_MS) <= now_ms
}

/// Groups of objects that may be rewritten together, the most urgent first. Each keeps the order of `candidates`.
pub(super) fn choose<'a>(candidates: impl Iterator<Item = Candidate<'a>>, now_ms: u64) -> Vec<Vec<Object>> {
    let mut groups = BTreeMap::<(bool, u64, Option<TableId>), Vec<Object>>::new();
    for Candidate { object, has_erased_table, is_final } in candidates {
        let is_small = object.size < LARGE_BYTES && !is_final;
        // One region's wrong clock dates all its server's objects in the future, where they would never grow old.
        let is_due = is_old(object, now_ms) || object.last_ms > now_ms.saturating_add(OLD_MS);
        if has_erased_table || (is_due && (object.table.is_none() || is_small)) {
            groups
                .entry((!has_erased_table, object.last_ms / PERIOD_MS, object.table))
                .or_default()
                .push(object.clone());
        }
    }
    groups.into_values().filter(|group| group.len() > 1 || group[0].table.is_none()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: u64 = 60_000;

    /// Each object is its name, its table or 0, the minute of its last change and its size. Those named "erased" have an
    /// erased table, and those named "final" are final.
    fn chosen(objects: &[(&str, u64, u64, u64)], minute: u64) -> Vec<String> {
        let object = |&(name, table, last, size): &(&str, u64, u64, u64)| Object {
            first_ms: 0,
            last_ms: last * MINUTE,
            name: name.into(),
            table: (table > 0).then_some(TableId(table)),
            size,
        };
        let objects = Vec::from_iter(objects.iter().map(object));
        let candidates = objects.iter().map(|object| Candidate {
            object,
            has_erased_table: object.name == "erased",
            is_final: object.name == "final",
        });
        let names = |group: Vec<Object>| Vec::from_iter(group.into_iter().map(|object| object.name)).join(" ");
        choose(candidates, minute * MINUTE).into_iter().map(names).collect()
    }

    #[test]
    fn nothing_is_rewritten_while_a_flush_could_still_make_it_needless() {
        let objects = [("a", 0, 0, 1), ("b", 0, 9, 1), ("c", 0, 10, 1)];
        assert!(chosen(&objects, 29).is_empty());
        assert_eq!(chosen(&objects, 30), ["a b"]);
        assert_eq!(chosen(&objects, 40), ["a b", "c"]);
    }

    #[test]
    fn an_object_from_the_far_future_does_not_wait_to_grow_old() {
        assert_eq!(chosen(&[("skewed", 0, 1, 1), ("future", 0, 1000, 1)], 0), ["future"]);
    }

    #[test]
    fn only_small_objects_of_one_table_and_period_are_merged() {
        let objects = [
            ("a", 1, 0, 1),
            ("large", 1, 1, LARGE_BYTES),
            ("final", 1, 2, 1),
            ("alone in its table", 2, 3, 1),
            ("b", 1, 4, 1),
            ("alone in its period", 1, 10, 1),
        ];
        assert_eq!(chosen(&objects, 100), ["a b"]);
    }

    #[test]
    fn erasing_goes_first_however_new_or_large_the_object() {
        assert_eq!(chosen(&[("old", 0, 0, LARGE_BYTES), ("erased", 0, 100, LARGE_BYTES)], 100), ["erased", "old"]);
    }
}
