//! Sums some of the region servers' counters across restarts, to show that promotions and store reads have happened.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::context::RunContext;
use crate::Server;

const COUNTERS: [&str; 4] = ["store_reads", "hot_reads", "rows_promoted_by_flush", "rows_promoted_by_compaction"];
const INTERVAL: Duration = Duration::from_secs(1);

/// The value of each counter that has been added to the report, by process id and name.
#[derive(Default)]
pub(super) struct Counters(Mutex<HashMap<(Option<u32>, &'static str), u64>>);

impl Counters {
    /// Never returns. What a process counts between the last reading and its death is missed.
    pub async fn read_loop(&self, context: &RunContext) {
        loop {
            sleep(INTERVAL).await;
            self.read_all(context).await;
        }
    }

    pub async fn read_all(&self, context: &RunContext) {
        for server in context.cluster.region_servers() {
            self.read(context, &server).await;
        }
    }

    async fn read(&self, context: &RunContext, server: &Server) {
        let (pid, Ok(Ok(page))) = (server.pid(), timeout(INTERVAL, server.metrics()).await) else { return };
        for name in COUNTERS {
            let Some(now) = crate::server::metric_in(&page, &format!("{name}_total")) else { continue };
            let mut counted = self.0.lock();
            let before = counted.entry((pid, name)).or_default();
            *context.report.lock().engine.entry(name.to_owned()).or_default() += now.saturating_sub(*before);
            *before = now.max(*before);
        }
    }
}
