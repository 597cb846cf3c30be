//! Creates, fills, snapshots, restores, renames, drops, undrops and purges tables of the operator's own, and checks what each call has promised.
//!
//! A call whose outcome is unknown may take effect at any later time, so its name is never used again. Any other name is,
//! so that a table must not show the rows, the quota or the regions of an earlier one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::Rng;
use terrace_client::{Alter, ErrorKind, Mutation, NewTable, Quota, QuotaHolder, Restore, Result, Scan, Table, Undrop};
use terrace_env::time::sleep;

use super::operator::{BACKUP_STORE, NEEDS_VERSION_2, NO_TABLE, Operator, Outcome, TOO_FEW_SERVERS};

const MAX_TABLES: usize = 2;
const MAX_SNAPSHOTS: usize = 2;
/// With four, their checkpoints share a batch.
const MAX_FIRST_REGIONS: u32 = 4;
const ROWS_PER_WRITE: u32 = 8;
/// Longer than a run.
const HISTORY: Duration = Duration::from_hours(2);

#[derive(Debug, Clone, Copy)]
enum Action {
    Write,
    Drop,
    Snapshot,
    DeleteSnapshot,
    Export,
    Restore,
    RestoreBackup,
    DisableAndEnable,
    SetQuota,
    Rename,
    DropAndUndo,
}

/// The numbers of a table's rows. Each row is written once, and no two tables are given the same.
#[derive(Debug, Clone, Default)]
struct Rows {
    acknowledged: BTreeSet<u32>,
    unknown: BTreeSet<u32>,
}

impl Rows {
    fn record<T>(&mut self, table: &str, number: u32, result: Result<T>) {
        match result.map_err(|error| (error.kind(), error)) {
            Ok(_) => drop(self.acknowledged.insert(number)),
            Err((ErrorKind::OutcomeUnknown, _)) => drop(self.unknown.insert(number)),
            Err((ErrorKind::Unavailable, _)) => {}
            Err((kind, error)) => panic!("a write to {table} has failed: {kind:?}: {error}"),
        }
    }
}

struct Ledger {
    operator: Operator,
    tables: BTreeMap<String, Rows>,
    snapshots: BTreeMap<String, Rows>,
    backups: BTreeMap<String, Rows>,
    /// Tables that have been dropped, or whose creation was refused.
    absent_tables: BTreeSet<String>,
    absent_snapshots: BTreeSet<String>,
    /// Names of tables and snapshots that may or may not exist.
    doubtful: Vec<String>,
    last_number: u32,
}

pub(super) async fn run(mut operator: Operator) {
    use Action::*;
    let all = [
        Write,
        Drop,
        Snapshot,
        Snapshot,
        DeleteSnapshot,
        Export,
        Restore,
        RestoreBackup,
        DisableAndEnable,
        SetQuota,
        Rename,
        DropAndUndo,
    ];
    let actions = operator.draw_actions(&all);
    let share = operator.pick(&[0.0, 0.3, 0.8]).unwrap();
    let mut ledger = Ledger::new(operator);
    while ledger.operator.next_turn(share).await {
        ledger.act(&actions).await;
    }
    ledger.finish().await;
}

impl Ledger {
    fn new(operator: Operator) -> Self {
        Self {
            operator,
            tables: BTreeMap::new(),
            snapshots: BTreeMap::new(),
            backups: BTreeMap::new(),
            absent_tables: BTreeSet::new(),
            absent_snapshots: BTreeSet::new(),
            doubtful: Vec::new(),
            last_number: 0,
        }
    }

    /// Returns `None` if the chosen action does not apply, or a call has failed.
    async fn act(&mut self, actions: &[Action]) -> Option<()> {
        self.clear_doubts().await;
        let Some(table) = pick_key(&mut self.operator, &self.tables) else { return self.create().await };
        let snapshot = pick_key(&mut self.operator, &self.snapshots);
        match self.operator.pick(actions)? {
            Action::Write => self.write(&table).await,
            Action::Drop => self.drop_table(&table).await,
            Action::Snapshot if self.snapshots.len() < MAX_SNAPSHOTS => self.take_snapshot(&table).await,
            Action::Snapshot | Action::DeleteSnapshot => self.delete_snapshot(&snapshot?).await,
            Action::Export => self.export(&snapshot?).await,
            Action::Restore | Action::RestoreBackup if self.tables.len() >= MAX_TABLES => self.drop_table(&table).await,
            Action::Restore => self.restore(&snapshot?, false).await,
            Action::RestoreBackup => {
                let backup = pick_key(&mut self.operator, &self.backups)?;
                self.restore(&backup, true).await
            }
            Action::DisableAndEnable => self.disable_and_enable(&table).await,
            Action::SetQuota => self.set_quota(&table).await,
            Action::Rename => self.rename(&table).await,
            Action::DropAndUndo => self.drop_and_undo(&table).await,
        }?;
        self.check_lists().await.ok()
    }

    fn next_number(&mut self) -> u32 {
        self.last_number += 1;
        self.last_number
    }

    fn free_table_name(&mut self) -> String {
        self.absent_tables.pop_first().unwrap_or_else(|| format!("op{}", self.next_number()))
    }

    /// Records what a call that adds a table has come to.
    fn add_table<T>(&mut self, name: &str, rows: Rows, outcome: Outcome<T>) -> Option<()> {
        match outcome {
            Outcome::Done(_) => drop(self.tables.insert(name.to_owned(), rows)),
            Outcome::Refused => drop(self.absent_tables.insert(name.to_owned())),
            Outcome::Unknown => self.doubtful.push(name.to_owned()),
        }
        self.tables.contains_key(name).then_some(())
    }

    async fn create(&mut self) -> Option<()> {
        let name = self.free_table_name();
        let splits = (1..self.operator.random.random_range(1..=MAX_FIRST_REGIONS)).map(|at| (2 * at).to_string());
        let table = splits.fold(self.operator.new_table(&name), NewTable::split);
        let created = self.operator.client.create_table(table);
        let outcome = self.operator.call("create a table", &name, &[TOO_FEW_SERVERS], created).await;
        self.add_table(&name, Rows::default(), outcome)?;
        self.write(&name).await
    }

    async fn write(&mut self, name: &str) -> Option<()> {
        let numbers = Vec::from_iter((0..ROWS_PER_WRITE).map(|_| self.next_number()));
        let results = self.operator.client.table(name).batch(Vec::from_iter(numbers.iter().copied().map(put))).await;
        let rows = self.tables.get_mut(name)?;
        numbers.into_iter().zip(results).for_each(|(number, result)| rows.record(name, number, result));
        Some(())
    }

    /// Makes a call that takes a table from its name, while rows are written to it. Returns its rows if that is done.
    async fn close<T>(&mut self, kind: &str, name: &str, call: impl Future<Output = Result<T>>) -> Outcome<Rows> {
        let numbers = Vec::from_iter((0..ROWS_PER_WRITE).map(|_| self.next_number()));
        let (table, mut rows) = (self.operator.client.table(name), self.tables[name].clone());
        let write = async {
            for (index, number) in (0..).zip(numbers) {
                // The pauses double, since a close takes from milliseconds to seconds.
                sleep(Duration::from_millis(2 << index)).await;
                match table.mutate(put(number)).await {
                    Err(error) if error.message().contains(NO_TABLE) && error.kind() == ErrorKind::NotFound => break,
                    result => rows.record(name, number, result),
                }
            }
        };
        let (outcome, ()) =
            tokio::join!(self.operator.call(kind, name, &[TOO_FEW_SERVERS, NEEDS_VERSION_2], call), write);
        self.tables.remove(name);
        match outcome {
            Outcome::Done(_) => {
                self.absent_tables.insert(name.to_owned());
                Outcome::Done(rows)
            }
            Outcome::Refused => {
                self.tables.insert(name.to_owned(), rows);
                Outcome::Refused
            }
            Outcome::Unknown => {
                self.doubtful.push(name.to_owned());
                Outcome::Unknown
            }
        }
    }

    async fn rename(&mut self, name: &str) -> Option<()> {
        let (client, new_name) = (self.operator.client.clone(), self.free_table_name());
        let outcome = self.close("rename a table", name, client.rename_table(name, &new_name)).await;
        let rows = if let Outcome::Done(rows) = &outcome { rows.clone() } else { Rows::default() };
        self.add_table(&new_name, rows, outcome)?;
        check_rows(&client.table(&new_name), &self.tables[&new_name]).await.ok()
    }

    /// Drops a table that has history, and then brings it back or purges it.
    async fn drop_and_undo(&mut self, name: &str) -> Option<()> {
        let client = self.operator.client.clone();
        let altered = client.alter_table(name, Alter::new().history(HISTORY));
        self.operator.call("turn history on", name, &[NEEDS_VERSION_2], altered).await.done()?;
        let rows = self.close("drop a table with history", name, client.drop_table(name)).await.done()?;
        self.operator.next_turn(1.0).await;
        // A call whose outcome is unknown would act on any later table of this name.
        self.absent_tables.remove(name);
        if self.operator.random.random_ratio(1, 4) {
            self.operator.call("purge a table", name, &[], client.purge_table(name)).await.done()?;
            let is_kept = client.list_dropped_tables().await.ok()?.iter().any(|dropped| dropped.table.name == name);
            assert!(!is_kept, "the purged table {name} is still kept");
            return None;
        }
        let new_name = if self.operator.random.random() { name.to_owned() } else { self.free_table_name() };
        let undropped = client.undrop_table(Undrop::new(name).new_name(&new_name));
        let outcome = self.operator.call("undrop a table", name, &[TOO_FEW_SERVERS], undropped).await;
        self.add_table(&new_name, rows, outcome)?;
        check_rows(&client.table(&new_name), &self.tables[&new_name]).await.ok()
    }

    async fn drop_table(&mut self, name: &str) -> Option<()> {
        match self.operator.call("drop a table", name, &[], self.operator.client.drop_table(name)).await {
            Outcome::Done(()) => drop(self.absent_tables.insert(name.to_owned())),
            Outcome::Refused => return None,
            Outcome::Unknown => self.doubtful.push(name.to_owned()),
        }
        self.tables.remove(name).map(drop)
    }

    async fn take_snapshot(&mut self, table: &str) -> Option<()> {
        self.write(table).await;
        let name = format!("op{}", self.next_number());
        match self
            .operator
            .call("take a snapshot", &name, &[], self.operator.client.create_snapshot(table, &name))
            .await
        {
            Outcome::Done(_) => drop(self.snapshots.insert(name, self.tables[table].clone())),
            Outcome::Refused => drop(self.absent_snapshots.insert(name)),
            Outcome::Unknown => self.doubtful.push(name),
        }
        Some(())
    }

    async fn delete_snapshot(&mut self, name: &str) -> Option<()> {
        match self.operator.call("delete a snapshot", name, &[], self.operator.client.delete_snapshot(name)).await {
            Outcome::Done(()) => drop(self.absent_snapshots.insert(name.to_owned())),
            Outcome::Refused => return None,
            Outcome::Unknown => self.doubtful.push(name.to_owned()),
        }
        self.snapshots.remove(name).map(drop)
    }

    async fn export(&mut self, name: &str) -> Option<()> {
        let exported = self.operator.client.export_snapshot(name, BACKUP_STORE);
        self.operator.call("export a snapshot", name, &[], exported).await.done()?;
        self.backups.insert(name.to_owned(), self.snapshots[name].clone());
        Some(())
    }

    async fn restore(&mut self, snapshot: &str, is_backup: bool) -> Option<()> {
        let name = self.free_table_name();
        let (kind, restore, rows) = match is_backup {
            true => ("restore a backup", self.operator.restore_backup(snapshot, &name), &self.backups),
            false => ("restore a snapshot", Restore::new(snapshot, &name), &self.snapshots),
        };
        let (subject, restored) = (format!("{snapshot} as {name}"), self.operator.client.restore_snapshot(restore));
        let outcome = self.operator.call(kind, &subject, &[TOO_FEW_SERVERS], restored).await;
        self.add_table(&name, rows[snapshot].clone(), outcome)?;
        check_rows(&self.operator.client.table(&name), &self.tables[&name]).await.ok()
    }

    async fn disable_and_enable(&mut self, name: &str) -> Option<()> {
        let Self { operator, .. } = self;
        match operator.call("disable a table", name, &[], operator.client.disable_table(name)).await {
            Outcome::Done(_) => {
                let refusal = operator.client.table(name).put("refused", "f", "", "").await;
                assert!(refusal.is_err(), "the disabled table {name} has taken a write");
                // A write whose outcome is unknown may yet arrive, after the table has been enabled.
                let is_settled = refusal.is_err_and(|error| error.kind() == ErrorKind::Denied);
                if is_settled
                    && let Outcome::Done(_) =
                        operator.call("enable a table", name, &[], operator.client.enable_table(name)).await
                {
                    return Some(());
                }
            }
            Outcome::Refused => return None,
            Outcome::Unknown => {}
        }
        self.doubtful.push(name.to_owned());
        self.tables.remove(name).map(drop)
    }

    async fn set_quota(&mut self, name: &str) -> Option<()> {
        let (rate, holder) = (self.operator.random.random_range(50..500), QuotaHolder::Table(name.to_owned()));
        let set = self.operator.client.set_quota(holder.clone(), Quota::new().reads(rate).writes(rate));
        let quota = self.operator.call("set a quota", name, &[NEEDS_VERSION_2], set).await.done()?;
        assert_eq!(quota.writes, Some(rate), "the quota of {name} is not the one that was set");
        Some(())
    }

    /// Removes what calls with an unknown outcome may have left, so that it costs the run nothing.
    async fn clear_doubts(&mut self) {
        if self.doubtful.is_empty() {
            return;
        }
        // The old name of a rename comes first, so that the new one cannot appear afterwards.
        let name = self.doubtful.remove(0);
        if self.operator.random.random() {
            self.operator.ensure_dropped(&name).await;
        } else {
            self.operator.ensure_purged(&name).await;
        }
        self.operator.ensure_deleted(&name).await;
    }

    async fn check_lists(&self) -> Result<()> {
        let tables = self.operator.client.list_tables().await?.into_iter().map(|table| table.name);
        check_list("table", tables.collect(), &self.tables, &self.absent_tables);
        let snapshots = self.operator.client.list_snapshots().await?.into_iter().map(|snapshot| snapshot.name);
        check_list("snapshot", snapshots.collect(), &self.snapshots, &self.absent_snapshots);
        Ok(())
    }

    /// Leaves the tables and snapshots in place, for the checks of the store and for a recovery.
    async fn finish(&mut self) {
        while !self.doubtful.is_empty() {
            self.clear_doubts().await;
        }
        let Self { operator, tables, snapshots, .. } = &*self;
        operator.insist("list tables and snapshots", &[], || self.check_lists()).await;
        for (name, rows) in tables {
            let table = operator.client.table(name);
            operator.insist(&format!("scan {name}"), &[], || check_rows(&table, rows)).await;
        }
        for (name, rows) in snapshots {
            let table = operator.client.table(format!("{name}-restored"));
            let restore = || operator.client.restore_snapshot(Restore::new(name, table.name()).replicas(1));
            operator.insist(&format!("restore {name}"), &["already exists"], restore).await;
            operator.insist(&format!("scan {}", table.name()), &[], || check_rows(&table, rows)).await;
            operator.ensure_dropped(table.name()).await;
        }
    }
}

fn pick_key(operator: &mut Operator, map: &BTreeMap<String, Rows>) -> Option<String> {
    operator.pick(&Vec::from_iter(map.keys())).cloned()
}

/// The digits in reverse, which spreads consecutive rows over the regions.
fn key(number: u32) -> String {
    number.to_string().chars().rev().collect()
}

fn put(number: u32) -> Mutation {
    Mutation::new(key(number)).put("f", "", number.to_string())
}

fn check_list(kind: &str, listed: BTreeSet<String>, present: &BTreeMap<String, Rows>, absent: &BTreeSet<String>) {
    assert_eq!(present.keys().find(|name| !listed.contains(*name)), None, "an acknowledged {kind} is missing");
    assert_eq!(listed.intersection(absent).next(), None, "a {kind} that was removed or refused exists");
}

async fn check_rows(table: &Table, expected: &Rows) -> Result<()> {
    let (name, mut rows, mut found) = (table.name(), table.scan(Scan::new()), BTreeSet::new());
    while let Some(row) = rows.next().await.transpose()? {
        let number = row.value("f", "").and_then(|value| str::from_utf8(value).ok()?.parse().ok());
        let is_written = |number: &u32| expected.acknowledged.contains(number) || expected.unknown.contains(number);
        let number = number.filter(|number| is_written(number) && row.key == key(*number));
        found.insert(number.unwrap_or_else(|| panic!("table {name} has {row:?}, which it was never given")));
    }
    assert_eq!(expected.acknowledged.difference(&found).next(), None, "table {name} lacks an acknowledged row");
    Ok(())
}
