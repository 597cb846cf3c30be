//! Takes snapshots of the workloads' tables while they are written, and checks the tables that are restored from those.

use rand::Rng;
use terrace_client::Restore;
use terrace_env::sim::now;

use super::operator::{BACKUP_STORE, Operator, TOO_FEW_SERVERS};
use crate::workloads::check_copy;

/// A copy doubles a table's regions for a while, so a run makes only one or two.
const SHARE_OF_FAULTS: f64 = 0.04;
/// The names of the operators' own tables begin with this.
pub(super) const OWN_PREFIX: &str = "op";

pub(super) async fn run(mut operator: Operator) {
    let mut copies = 0;
    while operator.next_turn(SHARE_OF_FAULTS).await {
        copies += 1;
        let name = format!("{OWN_PREFIX}-copy{copies}");
        copy(&mut operator, &name).await;
        operator.ensure_dropped(&name).await;
        operator.ensure_deleted(&name).await;
    }
}

/// `name` is that of the snapshot and of the restored table. Each step waits for another fault.
async fn copy(operator: &mut Operator, name: &str) -> Option<()> {
    let client = operator.client.clone();
    let tables = client.list_tables().await.ok()?.into_iter().map(|table| table.name);
    let source = operator.pick(&Vec::from_iter(tables.filter(|table| !table.starts_with(OWN_PREFIX))))?;
    let began = now();
    operator.call("take a snapshot", &source, &[], client.create_snapshot(&source, name)).await.done()?;
    let taken = began..now();
    let (mut kind, mut restore) = ("restore a snapshot", Restore::new(name, name));
    if operator.random.random() {
        operator.next_turn(1.0).await;
        operator.call("export a snapshot", name, &[], client.export_snapshot(name, BACKUP_STORE)).await.done()?;
        (kind, restore) = ("restore a backup", operator.restore_backup(name, name));
    }
    operator.next_turn(1.0).await;
    operator.call(kind, name, &[TOO_FEW_SERVERS], client.restore_snapshot(restore)).await.done()?;
    // From here on only the restored table keeps the files.
    operator.ensure_deleted(name).await;
    operator.next_turn(1.0).await;
    let (table, context) = (client.table(name), &operator.context);
    operator.insist(&format!("scan {name}"), &[], || check_copy(context, &source, &table, taken.clone())).await
}
