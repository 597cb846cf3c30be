//! Writes the checkpoints of this server's regions by group commit, so that many regions share one request to the
//! store.
//!
//! Each table with waiting regions has a queue and a task. When the first of them is due, the task writes the
//! checkpoints of all that are waiting. Regions that arrive meanwhile wait for the next write.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, RegionId, Result, SharedClusterVersion, TableId};
use terrace_env::time::{Instant, sleep, timeout_at};
use terrace_proto::cluster::RegionDescriptor;
use terrace_store::layout::Checkpoint;
use terrace_store::{Purpose, Store, checkpoints};
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

/// After a write for several regions, more are likely to follow, as in a flush or a fence of a whole table. The task then
/// pauses for as long as the write took, so that they can gather, but at most for this long, which is about one PUT to S3.
const MAX_BUSY_PAUSE: Duration = Duration::from_millis(100);

/// One replica, as the writer sees it.
pub(crate) struct CheckpointSource {
    table: TableId,
    describe: Box<dyn Fn() -> RegionDescriptor + Send + Sync>,
    /// The manifest index of the last checkpoint that was written for this replica.
    written_index: AtomicU64,
}

impl CheckpointSource {
    pub fn new(table: TableId, describe: impl Fn() -> RegionDescriptor + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { table, describe: Box::new(describe), written_index: AtomicU64::new(0) })
    }

    fn is_written(&self, descriptor: &RegionDescriptor) -> bool {
        self.written_index.load(SeqCst) == descriptor.manifest_index
    }
}

pub(crate) struct CheckpointWriter {
    store: Store,
    version: SharedClusterVersion,
    stopped: CancellationToken,
    /// A table has a queue exactly while its task runs.
    queues: Mutex<HashMap<TableId, Queue>>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<Request>,
    /// When the earliest of `waiting` is due.
    due: Option<Instant>,
    /// Tells the task that `due` has moved forward.
    hurried: Arc<Notify>,
}

struct Request {
    source: Arc<CheckpointSource>,
    reply: oneshot::Sender<Result<RegionDescriptor>>,
}

impl CheckpointWriter {
    pub fn new(store: &Store, version: SharedClusterVersion, stopped: CancellationToken) -> Arc<Self> {
        Arc::new(Self { store: store.with_purpose(Purpose::Metadata), version, stopped, queues: Mutex::default() })
    }

    /// Makes sure that the store has a checkpoint of the region as it is now or later, and returns the descriptor in it. The
    /// write waits at most `delay` for other regions to join it.
    pub async fn write(self: &Arc<Self>, source: &Arc<CheckpointSource>, delay: Duration) -> Result<RegionDescriptor> {
        let descriptor = (source.describe)();
        if source.is_written(&descriptor) {
            return Ok(descriptor);
        }
        let (reply, answer) = oneshot::channel();
        self.enqueue(Request { source: source.clone(), reply }, Instant::now() + delay);
        let answer = self.stopped.run_until_cancelled(answer).await.and_then(Result::ok);
        answer.unwrap_or_else(|| Err(Error::unavailable("the server is shutting down")))
    }

    fn enqueue(self: &Arc<Self>, request: Request, due: Instant) {
        let table = request.source.table;
        let mut queues = self.queues.lock();
        let is_new = !queues.contains_key(&table);
        let queue = queues.entry(table).or_default();
        queue.waiting.push(request);
        if queue.due.is_none_or(|earliest| due < earliest) {
            queue.due = Some(due);
            queue.hurried.notify_one();
        }
        drop(queues);
        if is_new {
            tokio::spawn(self.stopped.clone().run_until_cancelled_owned(self.clone().serve(table)));
        }
    }

    async fn serve(self: Arc<Self>, table: TableId) {
        while let Some(requests) = self.next_group(table).await {
            let started = Instant::now();
            if self.write_group(table, requests).await > 1 {
                sleep(started.elapsed().min(MAX_BUSY_PAUSE)).await;
            }
        }
    }

    /// Waits until a request is due, and takes all. Removes the queue and returns `None` if it is empty.
    async fn next_group(&self, table: TableId) -> Option<Vec<Request>> {
        loop {
            let (due, hurried) = {
                let mut queues = self.queues.lock();
                let queue = queues.get_mut(&table)?;
                let Some(due) = queue.due else {
                    queues.remove(&table);
                    return None;
                };
                if due <= Instant::now() {
                    queue.due = None;
                    return Some(std::mem::take(&mut queue.waiting));
                }
                (due, queue.hurried.clone())
            };
            timeout_at(due, hurried.notified()).await.ok();
        }
    }

    /// Answers the requests, and returns how many checkpoints they needed.
    async fn write_group(&self, table: TableId, requests: Vec<Request>) -> usize {
        let mut unwritten = Vec::new();
        let mut checkpoints = HashMap::new();
        // A replica that has stopped leading no longer waits for its answer.
        for request in requests.into_iter().filter(|request| !request.reply.is_closed()) {
            let descriptor = (request.source.describe)();
            if request.source.is_written(&descriptor) {
                request.reply.send(Ok(descriptor)).ok();
                continue;
            }
            let (region, index) = (RegionId(descriptor.region_id), descriptor.manifest_index);
            checkpoints.entry((region, index)).or_insert_with(|| terrace_proto::encode_stored(&descriptor));
            unwritten.push((request, descriptor));
        }
        let count = checkpoints.len();
        let named =
            checkpoints.into_iter().map(|((region, index), bytes)| (Checkpoint { table, region, index }, bytes));
        let outcome = checkpoints::write(&self.store, self.version.get(), named.collect()).await;
        for (request, descriptor) in unwritten {
            if outcome.is_ok() {
                request.source.written_index.store(descriptor.manifest_index, SeqCst);
            }
            request.reply.send(outcome.clone().map(|()| descriptor)).ok();
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use terrace_common::ClusterVersion;
    use terrace_store::checkpoints::CheckpointListing;

    use super::*;

    const NEVER: Duration = Duration::from_hours(24);

    fn source(table: u64, region_id: u64) -> Arc<CheckpointSource> {
        CheckpointSource::new(TableId(table), move || RegionDescriptor {
            region_id,
            manifest_index: 7,
            ..RegionDescriptor::default()
        })
    }

    fn writer(store: &Store) -> Arc<CheckpointWriter> {
        CheckpointWriter::new(store, SharedClusterVersion::new(ClusterVersion::V2), CancellationToken::new())
    }

    #[tokio::test]
    async fn an_urgent_checkpoint_takes_its_tables_waiting_ones_along_and_nothing_is_written_twice() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path().to_str().unwrap()).unwrap();
        let writer = writer(&store);
        let sources: Vec<_> = (10..110).map(|region| source(1, region)).collect();
        let of_another_table = source(2, 200);
        let patient = join_all(sources.iter().map(|source| writer.write(source, NEVER)));
        let urgent = async {
            tokio::task::yield_now().await;
            writer.write(&sources[0], Duration::ZERO).await
        };
        tokio::select! {
            biased;
            written = writer.write(&of_another_table, NEVER) => panic!("{written:?}"),
            (patient, urgent) = async { tokio::join!(patient, urgent) } => {
                assert!(patient.iter().all(Result::is_ok) && urgent.unwrap().region_id == 10);
            }
        }
        let listing = CheckpointListing::read(&store, None).await.unwrap();
        assert_eq!((listing.singles.len(), listing.batches.len(), listing.iter().count()), (0, 1, 100));

        let before = store.request_count();
        writer.write(&sources[50], NEVER).await.unwrap();
        assert_eq!(store.request_count(), before);
    }

    #[tokio::test]
    async fn a_checkpoint_whose_write_failed_is_written_by_the_next_call() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path().to_str().unwrap()).unwrap();
        let (writer, source) = (writer(&store), source(1, 2));
        let obstacle = directory.path().join("checkpoints");
        std::fs::write(&obstacle, "not a directory").unwrap();
        writer.write(&source, Duration::ZERO).await.unwrap_err();
        std::fs::remove_file(obstacle).unwrap();
        writer.write(&source, Duration::ZERO).await.unwrap();
        assert_eq!(CheckpointListing::read(&store, None).await.unwrap().singles.len(), 1);
    }
}
