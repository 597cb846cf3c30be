//! The rules of a schedule, as functions of the catalog and the time.

use std::time::{Duration, UNIX_EPOCH};

use terrace_common::text;
use terrace_env::random::random_id;
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::{Catalog, ScheduleRecord};
use terrace_proto::v1;

/// A schedule is overdue once no run has succeeded for two intervals and this long, which allows a short interval a
/// change of master.
const OVERDUE_GRACE_MS: u64 = 60_000;
/// A snapshot's name has this much of its table's. Even if each byte is percent-encoded, the name fits into a file's.
const MAX_TABLE_BYTES_IN_NAME: usize = 64;
/// The end of the year 9999, the last that can be written in a name.
const MAX_TIME_MS: u64 = 253_402_300_799_000;

/// The table that a schedule covers. One that takes the schedule's own name comes first, so that a restored table which is
/// swapped into place is covered.
pub(crate) fn covered_table<'a>(catalog: &Catalog, record: &'a ScheduleRecord) -> Option<&'a str> {
    [&record.table, &record.renamed_to].into_iter().find(|name| catalog.tables.contains_key(*name)).map(String::as_str)
}

/// Lets the schedules of the table `old` follow it. This is part of the change that renames the table.
pub(crate) fn follow_rename(catalog: &mut Catalog, old: &str, new: &str) {
    for record in catalog.schedules.values_mut() {
        if record.table == new {
            record.renamed_to.clear();
        } else if record.table == old || record.renamed_to == old {
            new.clone_into(&mut record.renamed_to);
        }
    }
}

/// Gives a new id to each schedule that has lost its table and waits for one called `name`. Retention goes by the id, so it
/// never deletes the lost table's snapshots and backups, which may be all that is left of it. This is part of the change
/// that gives a table the name, and comes before the table is added.
///
/// If the table was dropped under this name and comes back, `last_base` is the id of the manifest of its drop, and otherwise
/// 0. Ids only rise, so a schedule with no later snapshot has covered no other table since, and goes on as it is.
pub(crate) fn hand_over_schedules(catalog: &mut Catalog, name: &str, last_base: u64) {
    let mut handed_over = Vec::new();
    for (&id, record) in &catalog.schedules {
        if (record.table != name && record.renamed_to != name) || covered_table(catalog, record).is_some() {
            continue;
        }
        let newest = catalog.snapshots.values().filter(|it| it.schedule_id == id).map(|it| it.manifest_id).max();
        if newest.is_none_or(|newest| newest > last_base) {
            handed_over.push(id);
        }
    }
    for id in handed_over {
        if let Some(record) = catalog.schedules.remove(&id) {
            catalog.schedules.insert(random_id().max(1), ScheduleRecord { unfinished: String::new(), ..record });
        }
    }
}

/// When the run that should begin now was due, if there is one. Runs that were missed are not made up for.
pub(super) fn due_ms(record: &ScheduleRecord, now_ms: u64) -> Option<u64> {
    let every_ms = record.every_ms.max(1);
    // The last run is far in the future if a wrong clock has been corrected since.
    if record.last_due_ms == 0 || record.last_due_ms > now_ms.saturating_add(every_ms) {
        return Some(now_ms);
    }
    let elapsed_ms = now_ms.saturating_sub(record.last_due_ms);
    (elapsed_ms >= every_ms).then(|| now_ms - elapsed_ms % every_ms)
}

/// Such as `users-20270102T030000Z-9f3a61c2`. The schedule's id keeps other schedules and clusters from choosing it too.
pub(super) fn snapshot_name(table: &str, schedule_id: u64, due_ms: u64) -> String {
    let table = table.char_indices().take_while(|(at, _)| *at < MAX_TABLE_BYTES_IN_NAME).map(|(_, c)| c);
    let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(due_ms.min(MAX_TIME_MS)));
    format!("{}-{}-{:08x}", String::from_iter(table), time.to_string().replace(['-', ':'], ""), schedule_id as u32)
}

/// All but the newest `keep` of a schedule's snapshots or backups, each of which comes with its manifest's id.
pub(super) fn beyond_retention<T>(mut made: Vec<(u64, T)>, keep: u32) -> Vec<T> {
    made.sort_by_key(|(manifest_id, _)| *manifest_id);
    made.truncate(made.len().saturating_sub(keep.max(1) as usize));
    made.into_iter().map(|(_, item)| item).collect()
}

pub(crate) fn describe_schedule(catalog: &Catalog, record: &ScheduleRecord, now_ms: u64) -> v1::Schedule {
    let table = covered_table(catalog, record);
    let idle_ms = now_ms.saturating_sub(record.last_success_ms.max(record.set_ms));
    let problem = if table.is_none() {
        String::new()
    } else if !record.failure.is_empty() {
        format!("is failing: {}", record.failure)
    } else if idle_ms > record.every_ms.saturating_mul(2).saturating_add(OVERDUE_GRACE_MS) {
        format!("is overdue: no run has finished for {}", terrace_env::clock::describe_gap(idle_ms))
    } else {
        String::new()
    };
    let next_run_ms = due_ms(record, now_ms).unwrap_or(record.last_due_ms.saturating_add(record.every_ms));
    v1::Schedule {
        table: table.unwrap_or(&record.table).to_owned(),
        every_ms: record.every_ms,
        keep: record.keep,
        to: record.to.clone(),
        last_snapshot: record.last_snapshot.clone(),
        last_success_ms: record.last_success_ms,
        next_run_ms: if table.is_some() { next_run_ms } else { 0 },
        problem,
    }
}

/// The schedules of the tables that the caller may read, sorted by table and target.
pub(crate) fn describe_schedules(catalog: &Catalog, now_ms: u64, caller: &Caller) -> Vec<v1::Schedule> {
    let all = catalog.schedules.values().map(|record| describe_schedule(catalog, record, now_ms));
    let mut readable = Vec::from_iter(all.filter(|schedule| caller.may(Right::Read, &schedule.table)));
    readable.sort_by(|a, b| (&a.table, &a.to).cmp(&(&b.table, &b.to)));
    readable
}

fn subject(schedule: &v1::Schedule) -> String {
    match schedule.to.as_str() {
        "" => format!("the schedule of snapshots of table {}", text::quote(&schedule.table)),
        to => format!("the schedule of backups of table {} to {}", text::quote(&schedule.table), text::escape(to)),
    }
}

/// A problem for `terrace status`.
pub(crate) fn schedule_problem(schedule: &v1::Schedule) -> Option<String> {
    (!schedule.problem.is_empty()).then(|| format!("{} {}", subject(schedule), schedule.problem))
}

/// A note for `terrace status`.
pub(crate) fn schedule_note(schedule: &v1::Schedule) -> Option<String> {
    let note = || format!("{} waits for a table of that name: see 'terrace snapshot unschedule'", subject(schedule));
    (schedule.next_run_ms == 0).then(note)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn catalog(tables: &[&str]) -> Catalog {
        Catalog {
            tables: tables.iter().map(|name| (name.to_string(), Default::default())).collect(),
            ..Catalog::default()
        }
    }

    fn record() -> ScheduleRecord {
        ScheduleRecord { table: "t".into(), every_ms: 1000, last_due_ms: 5000, ..ScheduleRecord::default() }
    }

    #[test]
    fn runs_keep_their_rhythm_skip_what_was_missed_and_survive_a_clock_that_goes_back() {
        let due = [5999, 6000, 6400, 9700, 4500, 3000].map(|now_ms| due_ms(&record(), now_ms));
        assert_eq!(due, [None, Some(6000), Some(6000), Some(9000), None, Some(3000)]);
    }

    #[test]
    fn a_schedule_is_overdue_after_two_intervals_unless_its_table_is_gone() {
        let problem = |tables: &[&str], now_ms| describe_schedule(&catalog(tables), &record(), now_ms).problem;
        assert_eq!(problem(&["t"], 62_000), "");
        assert!(problem(&["t"], 62_001).starts_with("is overdue"));
        assert_eq!(problem(&[], 62_001), "");
    }

    #[test]
    fn any_table_and_time_give_a_valid_name() {
        assert_eq!(snapshot_name("ns:t", 0xabc, 86_400_999), "ns:t-19700102T000000Z-00000abc");
        terrace_common::check_table_name(&snapshot_name(&"表".repeat(85), u64::MAX, u64::MAX)).unwrap();
    }
}
