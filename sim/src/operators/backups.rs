//! Exports, deletes and cleans in one target at once, beside a schedule, while the target fails too.
//!
//! Each turn exports a new snapshot while it deletes the previous backup, which has most of the same files.

use std::time::Duration;

use rand::Rng;
use terrace_client::{Restore, Result, Scan, Schedule, Table};
use terrace_env::sim::now;
use terrace_env::time::sleep;
use terrace_store::sim::{SimStore, StoreFault};

use super::operator::{NEEDS_VERSION_2, Operator, Outcome, TOO_FEW_SERVERS};
use crate::checks::watch_target;

const TARGET: &str = "sim://managed";
const TABLE: &str = "op-backups";
const INTERVAL: Duration = Duration::from_secs(10);
const KEEP: usize = 2;
/// Enough for several runs, after the last late request has arrived.
const RETENTION_TIMEOUT: Duration = Duration::from_mins(2);
/// Far shorter than the time that the cluster gets to heal, for which the schedule must succeed.
const FAULT_TIME: Duration = Duration::from_secs(1);
const TARGET_FAULTS: [StoreFault; 5] = [
    StoreFault::Fail,
    StoreFault::LoseReply,
    StoreFault::Slow(Duration::from_millis(500)),
    StoreFault::Late(Duration::from_secs(2)),
    StoreFault::Late(Duration::from_secs(20)),
];
const NO_BACKUP: &str = "has no backup named";

struct Ledger {
    operator: Operator,
    /// The table has the rows with the numbers below this.
    rows: u32,
    /// The backup that must exist, with its number of rows.
    backup: Option<(String, u32)>,
    /// Backups that may exist, and are to be deleted.
    doubtful: Vec<String>,
}

pub(super) async fn run(mut operator: Operator) {
    let (share, has_schedule) = (operator.pick(&[0.0, 0.0, 0.3, 0.8]).unwrap(), operator.random.random());
    if !operator.next_turn(share).await {
        return;
    }
    watch_target(TARGET);
    let create = || operator.client.create_table(operator.new_table(TABLE));
    // The servers that are up may be too few for now.
    while operator.insist("create the table to back up", &["already exists", TOO_FEW_SERVERS], create).await.is_none()
        && operator.client.describe_table(TABLE).await.is_err()
    {
        sleep(FAULT_TIME).await;
    }
    let mut ledger = Ledger { operator, rows: 0, backup: None, doubtful: Vec::new() };
    let mut is_scheduled = false;
    for turn in 0.. {
        if has_schedule && !is_scheduled {
            let Operator { client, .. } = &ledger.operator;
            let set = || client.set_schedule(Schedule::new(TABLE, INTERVAL, KEEP as u32).to(TARGET));
            is_scheduled = ledger.operator.insist("set a schedule", &[NEEDS_VERSION_2], set).await.is_some();
        }
        let name = format!("op-backup{turn}");
        ledger.replace_backup(&name).await;
        ledger.operator.ensure_deleted(&name).await;
        ledger.check_lists().await.ok();
        if !ledger.operator.next_turn(share).await {
            break;
        }
    }
    if is_scheduled {
        ledger.finish_schedule().await;
    }
    ledger.finish().await;
}

impl Ledger {
    async fn replace_backup(&mut self, name: &str) -> Option<()> {
        let (client, fault) = (self.operator.client.clone(), self.operator.pick(&TARGET_FAULTS)?);
        if self.rows == 0 || self.operator.random.random() {
            let table = client.table(TABLE);
            self.operator.insist("write a row", &[], || table.put(key(self.rows), "f", "", "")).await;
            self.rows += 1;
        }
        self.operator.call("take a snapshot", name, &[], client.create_snapshot(TABLE, name)).await.done()?;
        // Even a delete that fails may have removed the manifest.
        self.doubtful.extend(self.backup.take().map(|(name, _)| name));
        let [export_delay, clean_delay] =
            [(); 2].map(|()| Duration::from_millis(self.operator.random.random_range(0..300)));
        let (fault_share, operator) = (self.operator.pick(&[0.0, 0.1, 0.3])?, &self.operator);
        let disturb = async {
            let _fault = SimStore::at(TARGET).begin(None, fault, fault_share);
            sleep(FAULT_TIME).await;
        };
        let export = async {
            sleep(export_delay).await;
            operator.call("export a snapshot", name, &[], client.export_snapshot(name, TARGET)).await
        };
        let delete = async {
            let (old, races) = (self.doubtful.last()?, [NEEDS_VERSION_2, NO_BACKUP]);
            Some(operator.call("delete a backup", old, &races, client.delete_backup(old, TARGET)).await)
        };
        let clean = async {
            sleep(clean_delay).await;
            operator.call("clean a target", TARGET, &[NEEDS_VERSION_2], client.clean_backups(TARGET)).await
        };
        let ((), exported, deleted, _) = tokio::join!(biased; disturb, export, delete, clean);
        if matches!(deleted, Some(Outcome::Done(_) | Outcome::Refused)) {
            self.doubtful.pop();
        }
        match exported {
            Outcome::Done(_) => self.backup = Some((name.to_owned(), self.rows)),
            _ => self.doubtful.push(name.to_owned()),
        }
        Some(())
    }

    /// Returns the number of the schedule's backups.
    async fn check_lists(&self) -> Result<usize> {
        let snapshots = self.operator.client.list_snapshots().await?;
        let scheduled = snapshots.iter().filter(|snapshot| snapshot.name.starts_with(&format!("{TABLE}-"))).count();
        assert!(scheduled <= KEEP, "the schedule keeps too many snapshots: {snapshots:?}");
        let backups = self.operator.client.list_backups(TARGET).await?;
        if let Some((name, _)) = &self.backup {
            assert!(backups.iter().any(|backup| backup.snapshot.name == *name), "the backup {name} is missing");
        }
        Ok(backups.iter().filter(|backup| backup.scheduled).count())
    }

    async fn finish_schedule(&self) {
        let client = &self.operator.client;
        let deadline = now() + RETENTION_TIMEOUT;
        loop {
            let backups = self.check_lists().await;
            if matches!(backups, Ok(KEEP)) {
                break;
            }
            assert!(now() < deadline, "the schedule should keep {KEEP} backups, and has {backups:?}");
            sleep(FAULT_TIME).await;
        }
        self.operator
            .insist("remove the schedule", &["has no schedule"], || client.remove_schedule(TABLE, Some(TARGET)))
            .await;
    }

    async fn finish(&self) {
        let Self { operator, .. } = self;
        let Some((name, rows)) = &self.backup else { return };
        let verified = operator.insist("verify a backup", &[], || operator.client.verify_backup(name, TARGET)).await;
        assert_eq!(verified.unwrap().damage, []);
        let table = operator.client.table(name);
        let restore = || operator.client.restore_snapshot(Restore::new(name, name).from_store(TARGET).replicas(1));
        operator.insist(&format!("restore {name}"), &["already exists"], restore).await;
        operator.insist(&format!("scan {name}"), &[], || check_rows(&table, *rows)).await;
        operator.ensure_purged(name).await;
    }
}

fn key(number: u32) -> String {
    format!("{number:05}")
}

async fn check_rows(table: &Table, count: u32) -> Result<()> {
    let (mut rows, mut keys) = (table.scan(Scan::new()), Vec::new());
    while let Some(row) = rows.next().await.transpose()? {
        keys.push(row.key);
    }
    assert_eq!(keys, Vec::from_iter((0..count).map(key)), "the rows of the backup {}", table.name());
    Ok(())
}
