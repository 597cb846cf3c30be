//! Adds up some of the servers' counters through their restarts, to show that the engine was put to work.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Stage;

const COUNTERS: [&str; 4] = ["store_reads", "hot_reads", "rows_promoted_by_flush", "rows_promoted_by_compaction"];
const INTERVAL: Duration = Duration::from_millis(500);

/// Never returns. What a process counts in its last seconds is missed.
pub(super) async fn count(stage: &Stage) {
    let mut counted = HashMap::new();
    for server in stage.cluster.region_servers().iter().cycle() {
        sleep(INTERVAL).await;
        let (pid, Ok(Ok(page))) = (server.pid(), timeout(INTERVAL, server.metrics()).await) else { continue };
        for name in COUNTERS {
            let Some(now) = crate::server::metric_in(&page, &format!("{name}_total")) else { continue };
            let before = counted.insert((pid, name), now).unwrap_or(0);
            *stage.report.lock().engine.entry(name.to_owned()).or_default() += now.saturating_sub(before);
        }
    }
}
