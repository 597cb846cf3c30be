//! A snapshot that is taken among the faults must have every row that was acknowledged before it.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_client::{ErrorKind, Restore};
use tokio::time::sleep;

use super::Stage;
use super::lists::Lists;
use super::report::tally;

const PAUSE: Duration = Duration::from_secs(5);

/// The names of those that were taken, each with how many links it must have.
#[derive(Default)]
pub(super) struct Snapshots(Mutex<Vec<(String, usize)>>);

impl Snapshots {
    /// Never returns.
    pub async fn keep_taking(&self, stage: &Stage, table: &str, lists: &Lists) {
        loop {
            sleep(PAUSE).await;
            let links = lists.len();
            let name = format!("{table}-{links}");
            match stage.cluster.client().create_snapshot(table, &name).await {
                Ok(_) => self.0.lock().push((name, links)),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => stage.expect_passing("a snapshot", &error),
            }
        }
    }

    /// Restores the oldest, whose files have had most time to be collected by mistake, and deletes them all.
    pub async fn check(&self, stage: &Stage, lists: &Lists) {
        let (client, taken) = (stage.cluster.client(), std::mem::take(&mut *self.0.lock()));
        if let Some((name, links)) = taken.first().filter(|_| !stage.has_failed()) {
            client.restore_snapshot(Restore::new(name, name)).await.unwrap();
            lists.check_first(stage, &client.table(name), *links).await;
            client.drop_table(name).await.unwrap();
            tally(&mut stage.report.lock().reshapings, "restore");
        }
        for snapshot in client.list_snapshots().await.unwrap() {
            client.delete_snapshot(snapshot.name).await.unwrap();
        }
    }
}
