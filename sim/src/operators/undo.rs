//! Restores the workloads' tables to random moments of their histories, and checks the rows against what the clients did.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rand::Rng;
use terrace_env::sim::now;

use super::copies::OWN_PREFIX;
use super::operator::{Operator, TOO_FEW_SERVERS};
use crate::workloads::{check_restored, is_checked};

/// A restore doubles a table's regions for a while, so a run makes only a few.
const SHARE_OF_FAULTS: f64 = 0.08;
/// The window moves on during a call, and the master's clock may differ from the true time.
const RACES: [&str; 3] = [TOO_FEW_SERVERS, "is outside its history", "is in the future"];
/// Clocks are read in whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(2);

/// `epoch_ms` is the true time at which the simulation began.
pub(super) async fn run(mut operator: Operator, epoch_ms: u64) {
    let epoch = UNIX_EPOCH + Duration::from_millis(epoch_ms);
    let (mut restores, mut busy_times) = (0, Vec::new());
    while operator.next_turn(1.0).await {
        // Clients write in bursts around each fault.
        busy_times.push(now());
        if operator.random.random_bool(SHARE_OF_FAULTS) {
            restores += 1;
            let name = format!("{OWN_PREFIX}-restore{restores}");
            restore(&mut operator, &name, epoch, &busy_times).await;
            operator.ensure_purged(&name).await;
        }
    }
}

async fn restore(operator: &mut Operator, name: &str, epoch: SystemTime, busy_times: &[Duration]) -> Option<()> {
    let client = operator.client.clone();
    let mut tables = client.list_tables().await.ok()?;
    tables.retain(|table| table.history_start.is_some() && is_checked(&table.name));
    let source = operator.pick(&tables)?;
    let start = source.history_start?.duration_since(epoch).unwrap_or_default().min(now());
    let moment = match operator.random.random_range(0..4) {
        0 => now(),
        1 => operator.random.random_range(start..=now()),
        _ => operator.pick(&busy_times[busy_times.partition_point(|time| *time < start)..])?,
    };
    let subject = format!("{} at {moment:?} as {name}", source.name);
    let restored = client.restore_table(&source.name, name, epoch + moment);
    operator.call("restore to a moment", &subject, &RACES, restored).await.done()?;
    operator.next_turn(1.0).await;
    let error = operator.context.clock_error() + ROUNDING;
    let (table, moment) = (client.table(name), moment.saturating_sub(error)..moment + error);
    operator.insist(&format!("scan {name}"), &[], || check_restored(&source.name, &table, moment.clone())).await?;
    operator.context.count("restores to a moment checked");
    Some(())
}
