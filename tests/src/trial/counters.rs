//! Adds up some of the servers' counters through their restarts, to show that the engine was put to work.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Stage;
use crate::Server;

const COUNTERS: [&str; 4] = ["store_reads", "hot_reads", "rows_promoted_by_flush", "rows_promoted_by_compaction"];
const INTERVAL: Duration = Duration::from_secs(1);

/// How much of each process's counters is in the report.
#[derive(Default)]
pub(super) struct Counters(Mutex<HashMap<(Option<u32>, &'static str), u64>>);

impl Counters {
    /// Never returns. What a process counts in its last seconds is missed.
    pub async fn keep_reading(&self, stage: &Stage) {
        loop {
            sleep(INTERVAL).await;
            self.read_all(stage).await;
        }
    }

    pub async fn read_all(&self, stage: &Stage) {
        for server in stage.cluster.region_servers() {
            self.read(stage, &server).await;
        }
    }

    async fn read(&self, stage: &Stage, server: &Server) {
        let (pid, Ok(Ok(page))) = (server.pid(), timeout(INTERVAL, server.metrics()).await) else { return };
        for name in COUNTERS {
            let Some(now) = crate::server::metric_in(&page, &format!("{name}_total")) else { continue };
            let mut counted = self.0.lock();
            let before = counted.entry((pid, name)).or_default();
            *stage.report.lock().engine.entry(name.to_owned()).or_default() += now.saturating_sub(*before);
            *before = now.max(*before);
        }
    }
}
