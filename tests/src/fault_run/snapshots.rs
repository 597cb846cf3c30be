//! A snapshot that is taken among the faults must have every row that was acknowledged before it.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_client::{ErrorKind, Restore};
use tokio::time::sleep;

use super::context::RunContext;
use super::lists::Lists;
use super::report::tally;

const PAUSE: Duration = Duration::from_secs(5);

/// The names of the snapshots taken so far, each with the number of links that it must have.
#[derive(Default)]
pub(super) struct Snapshots(Mutex<Vec<(String, usize)>>);

impl Snapshots {
    /// Never returns.
    pub async fn snapshot_loop(&self, context: &RunContext, table: &str, lists: &Lists) {
        loop {
            sleep(PAUSE).await;
            let links = lists.len();
            let name = format!("{table}-{links}");
            match context.cluster.client().create_snapshot(table, &name).await {
                Ok(_) => self.0.lock().push((name, links)),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => context.expect_retryable("a snapshot", &error),
            }
        }
    }

    /// Restores and checks the oldest snapshot, whose files have had most time to be collected by mistake. Then deletes
    /// all snapshots.
    pub async fn check(&self, context: &RunContext, lists: &Lists) {
        let (client, taken) = (context.cluster.client(), std::mem::take(&mut *self.0.lock()));
        if let Some((name, links)) = taken.first().filter(|_| !context.has_failed()) {
            client.restore_snapshot(Restore::new(name, name)).await.unwrap();
            lists.check_first(context, &client.table(name), *links).await;
            client.drop_table(name).await.unwrap();
            tally(&mut context.report.lock().reshapings, "restore");
        }
        for snapshot in client.list_snapshots().await.unwrap() {
            client.delete_snapshot(snapshot.name).await.unwrap();
        }
    }
}
