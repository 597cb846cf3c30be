//! The variants of `terrace bench streams` that have a standby, in a second cluster with a store of its own.

use std::time::Duration;

use futures::future::{Either, select};
use terrace_client::{Client, NewStandby, Scan, Table};
use terrace_env::time::{Instant, sleep};

use super::{StreamBench, Written, start_cluster, start_model};
use crate::cluster::Result;
use crate::report::{Figures, Metric};

/// It does not divide the second between a standby's rounds, so the samples fall on all parts of one.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(70);
const CATCH_UP_TIMEOUT: Duration = Duration::from_mins(5);

impl StreamBench {
    /// `baseline` is what the clients write without a standby.
    pub(super) async fn measure_standby(
        &self,
        client: &Client,
        baseline: &Written,
    ) -> Result<Vec<(&'static str, Figures)>> {
        let model = start_model(0).await?;
        let other = start_cluster(&model).await?;
        let (following, behind) =
            (self.table(client, "following", true).await?, self.table(client, "behind", true).await?);
        let address = other.client.status().await?.leading_master;
        let create = |table: &Table| client.create_standby(NewStandby::new(table.name(), &address));
        let rate = |per_second: f64| {
            vec![(Metric::OpsPerSecond, per_second), (Metric::BaselineRatio, per_second / baseline.per_second)]
        };

        create(&following).await?;
        wait_until_current(client, Instant::now()).await?;
        let mut lags_ms = Vec::new();
        let writers = Box::pin(self.put_for(&following, self.duration, Instant::now()));
        let written = match select(writers, Box::pin(sample_lag(client, &mut lags_ms))).await {
            Either::Left((written, _)) => written?,
            Either::Right((error, _)) => return Err(error.into()),
        };
        wait_until_current(client, Instant::now()).await?;
        client.remove_standby(following.name()).await?;
        lags_ms.sort_unstable();
        let quantile = |share: f64| lags_ms.get((lags_ms.len() as f64 * share) as usize).map_or(0.0, |ms| *ms as f64);
        let lags = vec![(Metric::P50Millis, quantile(0.5)), (Metric::P99Millis, quantile(0.99))];

        // A standby that is created again goes on from where it was removed.
        create(&behind).await?;
        client.remove_standby(behind.name()).await?;
        let missed = self.put_for(&behind, self.duration, Instant::now()).await?;
        let began = Instant::now();
        create(&behind).await?;
        wait_until_current(client, began).await?;
        let caught_up = missed.puts as f64 / began.elapsed().as_secs_f64();
        client.remove_standby(behind.name()).await?;
        for (table, puts) in [(&following, written.puts), (&behind, missed.puts)] {
            let rows = other.client.table(table.name()).count(Scan::new()).await?;
            if rows != puts {
                return Err(format!("the standby has {rows} of {puts} rows").into());
            }
        }
        Ok(vec![("standby", [rate(written.per_second), lags].concat()), ("standby-catch-up", rate(caught_up))])
    }
}

/// Of the cluster's only standby.
async fn lag(client: &Client) -> terrace_client::Result<Option<Duration>> {
    Ok(client.list_standbys().await?.first().and_then(|standby| standby.lag))
}

/// Ends only with an error.
async fn sample_lag(client: &Client, lags_ms: &mut Vec<u128>) -> terrace_client::Error {
    loop {
        match lag(client).await {
            Ok(lag) => lags_ms.extend(lag.map(|lag| lag.as_millis())),
            Err(error) => return error,
        }
        sleep(SAMPLE_INTERVAL).await;
    }
}

/// Waits until the standby has every write from before `moment`.
async fn wait_until_current(client: &Client, moment: Instant) -> Result<()> {
    while moment.elapsed() < CATCH_UP_TIMEOUT {
        let waited = moment.elapsed();
        if lag(client).await?.is_some_and(|lag| lag < waited) {
            return Ok(());
        }
        sleep(SAMPLE_INTERVAL).await;
    }
    Err(format!("the standby does not catch up: {:?}", client.list_standbys().await?).into())
}
