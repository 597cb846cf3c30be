//! An operator who never stops splitting, merging, moving, altering and compacting a table.

use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_client::{Alter, ErrorKind, Result, Table};
use tokio::time::{sleep, timeout};

use super::report::tally;
use super::{Stage, coverage};

const PAUSE: Duration = Duration::from_millis(400);
/// It then turns to the next thing, and the master is left to finish or undo the last.
const RESHAPE_TIMEOUT: Duration = Duration::from_secs(4);
const USUAL_REGIONS: usize = 5;

/// Never returns.
pub(super) async fn reshape(stage: &Stage, table: &Table, mut random: SmallRng) {
    loop {
        sleep(PAUSE).await;
        // On a busy machine a merge takes longer than an operator waits among the faults.
        let limit = if coverage::is_overtime(stage) { crate::WAIT_TIMEOUT } else { RESHAPE_TIMEOUT };
        match timeout(limit, attempt(stage, table, &mut random)).await {
            Ok(Ok(kind)) => tally(&mut stage.report.lock().reshapings, kind),
            Ok(Err(error)) if error.kind() == ErrorKind::Corrupt => stage.expect_passing("an admin call", &error),
            // The regions may have changed since they were listed.
            Ok(Err(_)) | Err(_) => {}
        }
    }
}

async fn attempt(stage: &Stage, table: &Table, random: &mut SmallRng) -> Result<&'static str> {
    let (client, regions) = (stage.cluster.client(), table.regions().await?);
    let at = random.random_range(0..regions.len());
    let region = &regions[at];
    let missing = coverage::missing(stage);
    let merges = match (missing.contains(&"split"), missing.contains(&"merge")) {
        (true, false) => false,
        (false, true) => regions.len() > 1,
        _ => regions.len() > random.random_range(1..2 * USUAL_REGIONS),
    };
    let is_due = coverage::is_overtime(stage) && (missing.contains(&"split") || missing.contains(&"merge"));
    match random.random_range(if is_due { 0..6 } else { 0..12 }) {
        0..6 if merges => client.merge_regions(regions[at.max(1) - 1].id, regions[at.max(1)].id).await.map(|_| "merge"),
        0..6 => client.split_table_at(table.name(), format!("{:04x}", random.random::<u16>())).await.map(|_| "split"),
        6..9 => {
            let to = stage.cluster.region_servers().choose(random).unwrap().address.clone();
            let from = region.replicas.choose(random).filter(|_| !region.replicas.contains(&to));
            let kind = if from.is_some() { "move" } else { "transfer" };
            client.move_region(region.id, to, from.map(String::as_str)).await.map(|()| kind)
        }
        9 => {
            let family = stage.family("f").versions(random.random_range(1..4));
            client.alter_table(table.name(), Alter::new().set_family(family)).await.map(|_| "alter")
        }
        10 => table.flush().await.map(|()| "flush"),
        _ => table.compact().await.map(|()| "compaction"),
    }
}
