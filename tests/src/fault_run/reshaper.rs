//! An operator who never stops splitting, merging, moving, altering and compacting a table.

use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_client::{Alter, ErrorKind, Result, Table};
use tokio::time::{sleep, timeout};

use super::context::RunContext;
use super::report::tally;

const PAUSE: Duration = Duration::from_millis(400);
/// How long the operator waits for one call. It then makes the next, and leaves the master to finish or undo the last.
const RESHAPE_TIMEOUT: Duration = Duration::from_secs(4);
/// With more regions than this, a merge is likelier than a split.
const USUAL_REGIONS: usize = 5;

/// Never returns.
pub(super) async fn reshape(context: &RunContext, table: &Table, mut random: SmallRng) {
    loop {
        sleep(PAUSE).await;
        // On a busy machine a merge can take longer than the usual timeout, and the round would never see one succeed.
        let limit = if context.coverage.is_overtime() { crate::WAIT_TIMEOUT } else { RESHAPE_TIMEOUT };
        match timeout(limit, attempt(context, table, &mut random)).await {
            Ok(Ok(kind)) => tally(&mut context.report.lock().reshapings, kind),
            Ok(Err(error)) if error.kind() == ErrorKind::Corrupt => context.expect_retryable("an admin call", &error),
            // The regions may have changed since they were listed.
            Ok(Err(_)) | Err(_) => {}
        }
    }
}

async fn attempt(context: &RunContext, table: &Table, random: &mut SmallRng) -> Result<&'static str> {
    let (client, regions) = (context.cluster.client(), table.regions().await?);
    let at = random.random_range(0..regions.len());
    let region = &regions[at];
    let missing = context.missing_coverage();
    let merges = match (missing.contains(&"split"), missing.contains(&"merge")) {
        (true, false) => false,
        (false, true) => regions.len() > 1,
        _ => regions.len() > random.random_range(1..2 * USUAL_REGIONS),
    };
    let is_due = context.coverage.is_overtime() && (missing.contains(&"split") || missing.contains(&"merge"));
    match random.random_range(if is_due { 0..6 } else { 0..12 }) {
        0..6 if merges => client.merge_regions(regions[at.max(1) - 1].id, regions[at.max(1)].id).await.map(|_| "merge"),
        0..6 => client.split_table_at(table.name(), format!("{:04x}", random.random::<u16>())).await.map(|_| "split"),
        6..9 => {
            let to = context.cluster.region_servers().choose(random).unwrap().address.clone();
            let from = region.replicas.choose(random).filter(|_| !region.replicas.contains(&to));
            let kind = if from.is_some() { "move" } else { "transfer" };
            client.move_region(region.id, to, from.map(String::as_str)).await.map(|()| kind)
        }
        9 => {
            let family = context.family("f").versions(random.random_range(1..4));
            client.alter_table(table.name(), Alter::new().set_family(family)).await.map(|_| "alter")
        }
        10 => table.flush().await.map(|()| "flush"),
        _ => table.compact().await.map(|()| "compaction"),
    }
}
