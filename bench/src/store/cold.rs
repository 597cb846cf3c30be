//! Measures reads of a table that nothing has read yet. One client makes them, one at a time.

use std::pin::pin;

use futures::TryStreamExt;
use terrace_client::{Scan, Table};
use terrace_env::time::Instant;

use super::dataset::{self, Dataset, ROW_BYTES};
use super::subject::{Scannable, Subject};
use super::testbed::Testbed;
use crate::cluster::Result;
use crate::report::{Figures, Metric, median};

/// More reads would steady the median, but would find more indexes that earlier reads have cached.
const MAX_READS: u64 = 200;
/// A small table gets one read for this many rows, so that reads seldom share a block.
const ROWS_PER_READ: u64 = 100;
const SHORT_SCAN_ROWS: usize = 50;

/// Keys from the first half of the load. The rows that were written last are still on local disk, so they are not cold.
fn old_keys(dataset: &Dataset) -> impl DoubleEndedIterator<Item = String> + use<> {
    (0..dataset.rows / 2).map(dataset::key)
}

/// Times `read` on the first few of `keys`, and counts the store's reads meanwhile.
async fn sample(
    subject: &Subject<impl Scannable>,
    keys: impl Iterator<Item = String>,
    read: impl AsyncFn(&str) -> Result,
) -> Result<Figures> {
    let reads = MAX_READS.min(subject.dataset.rows / ROWS_PER_READ) as usize;
    let (before, mut latencies_ms) = (subject.model.counts(), Vec::new());
    for key in keys.take(reads) {
        let start = Instant::now();
        read(&key).await?;
        latencies_ms.push(start.elapsed().as_secs_f64() * 1000.0);
    }
    let (counts, reads) = (subject.model.counts().since(before), latencies_ms.len() as f64);
    if latencies_ms.is_empty() {
        return Err("the table has no cold row to read".into());
    }
    Ok(vec![
        (Metric::RequestsPerOp, (counts.gets + counts.heads) as f64 / reads),
        (Metric::ReadBytesPerOp, counts.get_bytes as f64 / reads),
        (Metric::P50Millis, median(&mut latencies_ms)),
    ])
}

async fn gets_of(subject: &Subject<impl Scannable>, keys: impl Iterator<Item = String>) -> Result<Figures> {
    sample(subject, keys, async |key| Ok(subject.dataset.check(key, 0, subject.table.get(key).await?.as_ref())?)).await
}

pub(super) async fn gets(subject: &Subject<impl Scannable>) -> Result<Figures> {
    gets_of(subject, old_keys(&subject.dataset)).await
}

/// Kills every region server and starts it again, and then measures gets.
pub(super) async fn gets_after_restart(testbed: &mut Testbed) -> Result<Figures> {
    for server in testbed.cluster.region_servers() {
        testbed.cluster.kill(server)?;
    }
    for server in testbed.cluster.region_servers() {
        testbed.cluster.revive(server)?;
    }
    // Replaying the Raft log can cause flushes and compactions, whose reads would be counted as the gets'.
    testbed.subject.settle().await?;
    testbed.cluster.until_healthy().await?;
    testbed.until_led(None).await?;
    testbed.subject.settle().await?;
    gets(&testbed.subject).await
}

/// Kills the leader of the first region, and measures gets from the regions that it led, as soon as they have new leaders.
/// The server stays down.
pub(super) async fn gets_after_failover(testbed: &mut Testbed) -> Result<Figures> {
    let mut regions = testbed.subject.table.regions().await?;
    let (server, address) = (testbed.cluster.leader_of(&regions[0])?, regions[0].leader.clone());
    regions.retain(|region| region.leader == address);
    testbed.cluster.kill(server)?;
    testbed.until_led(address.as_deref()).await?;
    // From the other end than `gets`, which may have run on this cluster.
    let keys = old_keys(&testbed.subject.dataset)
        .rev()
        .filter(|key| regions.iter().any(|region| region.range.contains(key.as_bytes())));
    gets_of(&testbed.subject, keys).await
}

/// Scans from `start`, and checks that exactly the right rows come back.
async fn checked_scan(subject: &Subject<impl Scannable>, start: &str, limit: Option<usize>) -> Result {
    let mut rows = pin!(subject.table.rows_from(start, limit.map(|limit| limit as u64)));
    for key in subject.dataset.keys_from(start).take(limit.unwrap_or(usize::MAX)) {
        subject.dataset.check(&key, 0, rows.try_next().await?.as_ref())?;
    }
    match rows.try_next().await? {
        Some(_) => Err("a scan returned more rows than it should".into()),
        None => Ok(()),
    }
}

pub(super) async fn short_scans(subject: &Subject<impl Scannable>) -> Result<Figures> {
    sample(subject, old_keys(&subject.dataset), async |key| checked_scan(subject, key, Some(SHORT_SCAN_ROWS)).await)
        .await
}

/// Times one pass over the whole table.
async fn pass(subject: &Subject<impl Scannable>, read: impl Future<Output = Result>) -> Result<Figures> {
    let (before, start) = (subject.model.counts(), Instant::now());
    read.await?;
    let (counts, seconds) = (subject.model.counts().since(before), start.elapsed().as_secs_f64());
    let bytes = subject.dataset.rows as f64 * ROW_BYTES;
    Ok(vec![
        (Metric::Seconds, seconds),
        (Metric::MibPerSecond, bytes / f64::from(1 << 20) / seconds),
        (Metric::Requests, (counts.gets + counts.heads) as f64),
        (Metric::DownloadRatio, counts.get_bytes as f64 / bytes),
    ])
}

pub(super) async fn scan(subject: &Subject<impl Scannable>) -> Result<Figures> {
    pass(subject, checked_scan(subject, "", None)).await
}

pub(super) async fn count(subject: &Subject<Table>) -> Result<Figures> {
    let count = async {
        let (counted, written) = (subject.table.count(Scan::new()).await?, subject.dataset.rows);
        if counted != written {
            return Err(format!("the benchmark wrote {written} rows, and counted {counted}").into());
        }
        Ok(())
    };
    pass(subject, count).await
}
