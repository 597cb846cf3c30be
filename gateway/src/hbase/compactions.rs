//! The compactions that a gateway has started. They run in the background, because HBase's `compact` returns without
//! waiting, and its clients set their timeouts to match.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use terrace_client::{Client, KeyRange, Result};
use terrace_common::text::quote;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::tables::require_enabled;

/// A Java client asks for all of a table's regions at once. More at a time would take the cluster from its ordinary load.
const MAX_RUNNING: usize = 8;

pub struct Compactions {
    /// At most one for each table, and for each region.
    tasks: Mutex<HashMap<(String, KeyRange), JoinHandle<()>>>,
    turns: Arc<Semaphore>,
}

impl Default for Compactions {
    fn default() -> Self {
        Self { tasks: Mutex::default(), turns: Arc::new(Semaphore::new(MAX_RUNNING)) }
    }
}

impl Compactions {
    /// `range` is all keys, or those of a region. Starts nothing if that range's compaction is under way.
    pub async fn start(&self, client: &Client, name: &str, range: KeyRange) -> Result<()> {
        require_enabled(client, name).await?;
        let (table, turns, key) = (client.table(name), self.turns.clone(), (name.to_owned(), range.clone()));
        let compact = async move {
            let _turn = turns.acquire().await;
            if let Err(error) = table.compact_range(range).await {
                tracing::warn!("cannot compact table {}: {error}", quote(table.name()));
            }
        };
        let mut tasks = self.tasks.lock();
        tasks.retain(|_, task| !task.is_finished());
        tasks.entry(key).or_insert_with(|| tokio::spawn(compact));
        Ok(())
    }

    /// Whether a compaction of any of these keys is running, or is waiting for its turn.
    pub fn is_under_way(&self, name: &str, range: &KeyRange) -> bool {
        let tasks = self.tasks.lock();
        tasks
            .iter()
            .any(|((table, keys), task)| table == name && keys.intersect(range).is_some() && !task.is_finished())
    }
}

impl Drop for Compactions {
    fn drop(&mut self) {
        self.tasks.get_mut().values().for_each(JoinHandle::abort);
    }
}
