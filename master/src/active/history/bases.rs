//! Decides when a base is due, which bases go, and which one a moment needs. This file does no I/O.

use terrace_common::text::{format_moment, quote};
use terrace_common::{Error, History, Result};
use terrace_proto::SALVAGE_INDEX_STEP;
use terrace_proto::cluster::{BaseRecord, Catalog, DroppedTableRecord, Schema, TableRecord};

use crate::catalog;

/// The usual time between bases. A restore replays up to this much of the archive, and deleted data outlives the history by
/// up to as much. Each base keeps the SSTs that compactions have replaced since the next one.
const USUAL_INTERVAL_MS: u64 = 4 * 3_600_000;
/// A short history has at least this many intervals, so that it keeps at most a quarter more than was asked for.
const MIN_INTERVALS: u64 = 4;
/// A long history has at most this many. Every checkpoint of the catalog lists all bases.
const MAX_INTERVALS: u64 = 256;
/// A busy table gets at most this many bases in an interval.
const MAX_BASES_PER_INTERVAL: u64 = 16;
/// A table is busy once its regions have logged this many entries since the last base, which is ten minutes of a region
/// that writes as fast as it can.
const BUSY_LOG_ENTRIES: u64 = 1_000_000;

/// What the regions' reports say of a table. The first two fields are as in a [`BaseRecord`].
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Progress {
    pub log_entries: u64,
    pub bytes: u64,
    pub has_unflushed_writes: bool,
    /// A region's clock is far ahead. A base would then be dated in the future, and be of no use.
    pub has_future_clock: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Due {
    No,
    /// A base would shorten replays, and let old data go.
    Soon,
    /// Without a base, the present cannot be restored.
    Now,
}

pub(crate) fn history_of(table: &TableRecord) -> History {
    table.schema.as_ref().map(Schema::history).unwrap_or_default()
}

/// Whether the table has history, and no base since it got its id.
pub(crate) fn lacks_base(table: &TableRecord) -> bool {
    history_of(table).is_on() && table.bases.last().is_none_or(|last| last.table_id != catalog::table_id(table).0)
}

/// For a table with history. `busy_bytes` is the growth that makes it busy.
pub(super) fn due(table: &TableRecord, progress: Progress, busy_bytes: u64, now_ms: u64) -> Due {
    let Some(last) = table.bases.last().filter(|_| !lacks_base(table)) else { return Due::Now };
    let log_entries = progress.log_entries.abs_diff(last.log_entries);
    // A salvage makes a region's log index jump, and no replay can cross it.
    if log_entries >= SALVAGE_INDEX_STEP / 2 {
        return Due::Now;
    }
    let length_ms = history_of(table).length_ms;
    let interval_ms = (length_ms / MIN_INTERVALS).min(USUAL_INTERVAL_MS).max(length_ms / MAX_INTERVALS);
    // A base from a wrong clock may lie in the future.
    let age_ms = now_ms.abs_diff(last.taken_ms);
    let is_busy = log_entries >= BUSY_LOG_ENTRIES || progress.bytes.saturating_sub(last.bytes) >= busy_bytes;
    let has_changed = log_entries > 0 || progress.has_unflushed_writes;
    let wait_ms = if is_busy { interval_ms / MAX_BASES_PER_INTERVAL } else { interval_ms };
    if has_changed && age_ms >= wait_ms && !progress.has_future_clock { Due::Soon } else { Due::No }
}

/// How many of a table's oldest bases no moment of its window needs.
fn expired_bases(table: &TableRecord, now_ms: u64) -> usize {
    match history_of(table).length_ms {
        0 => table.bases.len(),
        length_ms => base_for(table, now_ms.saturating_sub(length_ms)).unwrap_or(0),
    }
}

fn is_expired(dropped: &DroppedTableRecord, now_ms: u64) -> bool {
    dropped.table.as_ref().is_none_or(|table| dropped.dropped_ms.saturating_add(history_of(table).length_ms) <= now_ms)
}

/// Whether [`expire`] would change anything.
pub(super) fn has_expired(catalog: &Catalog, now_ms: u64) -> bool {
    let dropped = || catalog.dropped_tables.values();
    let mut tables = catalog.tables.values().chain(dropped().filter_map(|dropped| dropped.table.as_ref()));
    dropped().any(|dropped| is_expired(dropped, now_ms)) || tables.any(|table| expired_bases(table, now_ms) > 0)
}

/// Gives up the bases and the dropped tables that are past their horizons.
pub(super) fn expire(catalog: &mut Catalog, now_ms: u64) {
    catalog.dropped_tables.retain(|_, dropped| !is_expired(dropped, now_ms));
    let dropped = catalog.dropped_tables.values_mut().filter_map(|dropped| dropped.table.as_mut());
    for table in catalog.tables.values_mut().chain(dropped) {
        table.bases.drain(..expired_bases(table, now_ms));
    }
}

/// The position of the newest base that holds nothing from after `at_ms`.
fn base_for(table: &TableRecord, at_ms: u64) -> Option<usize> {
    table.bases.iter().rposition(|base| base.taken_ms <= at_ms)
}

/// The earliest moment that a table can be restored to.
pub(crate) fn window_start_ms(table: &TableRecord, now_ms: u64) -> Option<u64> {
    let oldest_ms = table.bases.iter().map(|base| base.taken_ms).min()?;
    Some(oldest_ms.max(now_ms.saturating_sub(history_of(table).length_ms)))
}

/// The dropped tables that had this name, each with the time of its drop. They come in the order in which they had it,
/// since a table gets a new id with each name.
pub(crate) fn dropped_tables<'a>(catalog: &'a Catalog, name: &str) -> Vec<(u64, &'a TableRecord)> {
    let all = catalog.dropped_tables.values().filter_map(|dropped| Some((dropped.dropped_ms, dropped.table.as_ref()?)));
    all.filter(|(_, table)| table.schema.as_ref().is_some_and(|it| it.name == name)).collect()
}

/// Where a restore begins.
#[derive(Debug)]
pub(crate) struct Origin<'a> {
    pub table: &'a TableRecord,
    pub base: BaseRecord,
    /// The next base of the same table id.
    pub next: Option<BaseRecord>,
}

/// Finds the table that was called `name` at `at_ms`: of those whose windows have that moment, the first to be dropped.
pub(crate) fn find_origin<'a>(catalog: &'a Catalog, name: &str, at_ms: u64, now_ms: u64) -> Result<Origin<'a>> {
    let dropped = dropped_tables(catalog, name);
    let live = match catalog::table(catalog, name) {
        Err(missing) if dropped.is_empty() => return Err(missing),
        live => live.ok(),
    };
    let mut windows = Vec::new();
    let ends = dropped.into_iter().map(|(dropped_ms, table)| (dropped_ms, ", when it was dropped", table));
    for (end_ms, ending, table) in ends.chain(live.map(|table| (now_ms, "", table))) {
        let Some(start_ms) = window_start_ms(table, now_ms) else { continue };
        if let Some(at) = base_for(table, at_ms).filter(|_| (start_ms..=end_ms).contains(&at_ms)) {
            let base = table.bases[at];
            let next = table.bases.get(at + 1).copied().filter(|next| next.table_id == base.table_id);
            return Ok(Origin { table, base, next });
        }
        windows.push(format!("from {} to {}{ending}", format_moment(start_ms), format_moment(end_ms)));
    }
    let name = quote(name);
    if windows.is_empty() {
        return Err(match live.is_some_and(lacks_base) {
            true => Error::unavailable(format!("the history of table {name} has yet to begin: see 'terrace status'")),
            false => Error::invalid(format!(
                "table {name} has no history: 'terrace table alter --history' keeps one from then on"
            )),
        });
    }
    let problem = if at_ms > now_ms { "is in the future" } else { "is outside its history" };
    Err(Error::invalid(format!(
        "cannot restore table {name}: {} {problem}. It can be restored to a moment {}",
        format_moment(at_ms),
        windows.join(", or ")
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3_600_000;

    /// A table `t` whose bases are named after their times.
    fn table(table_id: u64, history_ms: u64, taken: &[u64]) -> TableRecord {
        let base = |&taken_ms: &u64| BaseRecord { manifest_id: taken_ms, table_id, taken_ms, ..BaseRecord::default() };
        let schema = Some(Schema { table_id, name: "t".into(), history_ms, ..Schema::default() });
        TableRecord { schema, bases: taken.iter().map(base).collect(), ..TableRecord::default() }
    }

    /// A live table with bases at 500 and 700, after one of its name that was dropped at 600.
    fn reused_name() -> Catalog {
        let dropped = DroppedTableRecord { table: Some(table(1, 1000, &[100, 300, 600])), dropped_ms: 600 };
        let tables = [("t".into(), table(2, 1000, &[500, 700]))].into();
        Catalog { tables, dropped_tables: [(1, dropped)].into(), ..Catalog::default() }
    }

    #[test]
    fn a_base_is_due_after_an_interval_with_changes_sooner_if_busy_and_at_once_after_a_salvage() {
        let week = table(1, 168 * HOUR, &[0]);
        let due_at = |now_ms, log_entries, bytes| {
            due(&week, Progress { log_entries, bytes, ..Progress::default() }, 100, now_ms)
        };
        assert_eq!([due_at(99 * HOUR, 0, 0), due_at(3 * HOUR, 1, 99), due_at(1, 1, 100)], [Due::No; 3]);
        assert_eq!([due_at(4 * HOUR, 1, 0), due_at(HOUR, 1, 100), due_at(HOUR, BUSY_LOG_ENTRIES, 0)], [Due::Soon; 3]);
        assert_eq!(due_at(1, SALVAGE_INDEX_STEP - 5, 0), Due::Now);
        let renamed = TableRecord { bases: week.bases.clone(), ..table(2, HOUR, &[]) };
        assert_eq!(due(&renamed, Progress::default(), 100, 1), Due::Now);
    }

    #[test]
    fn the_newest_base_before_the_horizon_stays_and_a_dropped_table_goes_with_its_window() {
        let mut catalog = reused_name();
        for (now_ms, kept) in [
            (1299, &[500, 700, 100, 300, 600][..]),
            (1300, &[500, 700, 300, 600]),
            (1600, &[500, 700]),
            (99_999, &[700]),
        ] {
            let before = catalog.clone();
            expire(&mut catalog, now_ms);
            assert_eq!(Vec::from_iter(catalog::bases(&catalog).map(|base| base.manifest_id)), kept);
            assert_eq!(has_expired(&before, now_ms), before != catalog);
        }
    }

    #[test]
    fn a_moment_means_the_table_that_had_the_name_and_one_outside_is_told_the_windows() {
        let catalog = reused_name();
        let find = |at_ms| find_origin(&catalog, "t", at_ms, 1200).map(|origin| origin.base.manifest_id);
        assert_eq!([200, 550, 650, 1200].map(find), [100, 300, 500, 700].map(Ok));
        for (at_ms, problem) in [(199, "outside its history"), (1201, "in the future")] {
            let error = find(at_ms).unwrap_err();
            let parts = [problem, "00:00:00.200Z to 1970-01-01T00:00:00.600Z, when it was dropped", "00:00:00.500Z to"];
            assert!(parts.iter().all(|part| error.message().contains(part)), "{error}");
        }
    }
}
