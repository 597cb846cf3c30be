//! Once faults stop, the cluster becomes healthy by itself.

use std::time::Duration;

use futures::future::try_join_all;
use terrace_client::{Client, Condition, ErrorKind, Mutation, Result, TableInfo};
use terrace_env::sim::now;

use super::inspection::within;
use crate::run::Context;
use crate::trace;

/// The longest waits in the product are a minute of probation, and two minutes for a step whose server hangs.
const HEAL_TIMEOUT: Duration = Duration::from_mins(3);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// No workload writes this column.
const ABSENT_COLUMN: &str = "never written";

pub(super) async fn wait(context: &Context) {
    let (client, started) = (context.cluster.client().with_timeout(CALL_TIMEOUT), now());
    within(HEAL_TIMEOUT, "the cluster's recovery", async || {
        let problems = client.status().await.map_err(|error| error.to_string())?.problems;
        if !problems.is_empty() {
            return Err(problems.join("; "));
        }
        for table in client.list_tables().await.map_err(|error| error.to_string())? {
            match write_to_each_region(&client, &table).await {
                // An operator has dropped or disabled the table meanwhile.
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Denied) => {}
                written => written.map_err(|error| format!("table {} takes no write: {error}", table.name))?,
            }
        }
        Ok(())
    })
    .await;
    trace::record(format_args!("the cluster is healthy after {:?}", now() - started));
}

/// A write whose condition fails changes no row, but is paced and committed like any other.
async fn write_to_each_region(client: &Client, info: &TableInfo) -> Result<()> {
    let (table, family) = (client.table(&info.name), &info.families[0].name);
    let writes = table.regions().await?.into_iter().map(|region| {
        let key = if region.range.start.is_empty() { &[0][..] } else { &region.range.start };
        table.mutate(Mutation::new(key).put(family, ABSENT_COLUMN, "").when(Condition::present(family, ABSENT_COLUMN)))
    });
    assert!(try_join_all(writes).await?.iter().all(|outcome| !outcome.applied), "a false condition has held");
    Ok(())
}
