//! The indexer: the task that gives each slow SST an index file, as far as there is room, and removes the others.
//!
//! A job saves the index of a slow SST that it writes, and the reconciler that of an SST whose local copy it removes.
//! The indexer fetches the rest from the store. It makes no request while every index file that fits is there.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use terrace_common::{Backoff, ErrorKind, Result};
use terrace_env::task::blocking;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_store::{FileId, Purpose, Store};

use super::index_plan::{IndexPlan, IndexUse, plan};
use super::reconciler::CLAIM_TIMEOUT;
use crate::cache::{IndexEntry, IndexState};
use crate::sst::{Sst, SstTail, TableCache};

/// A round visits every SST, so this limits the CPU time that the rounds take while SSTs come and go.
const MIN_INTERVAL: Duration = Duration::from_millis(50);
/// After a round that built nothing, the indexer rests for this many times as long as the round took. On a node with very
/// many SSTs and no room, reads would otherwise keep it planning.
const REST_FACTOR: u32 = 10;
/// A round that fails may have downloaded SSTs for nothing, so the pauses between retries grow long.
const MIN_RETRY_PAUSE: Duration = Duration::from_secs(1);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(60);
/// More parallel fetches would fill a new replica sooner, but take more memory and more of the store's background slots.
const PARALLEL_FETCHES: usize = 3;
/// Longer rounds would plan less often, but keep a repair, or a file that gets are waiting for, queued for longer.
const BUILDS_PER_ROUND: usize = 24;
/// The counts of reads are halved whenever their mean passes this. With a lower mean they would follow a change in the
/// workload sooner, but chance would displace more files.
const MAX_MEAN_READS: u64 = 256;
/// How many times larger than its index file an SST is taken to be, until some file has been built.
const DEFAULT_SIZE_RATIO: u64 = 128;

pub(crate) async fn indexer_loop(table_cache: Arc<TableCache>) {
    let store = table_cache.io.store.with_purpose(Purpose::Fetch);
    let started = Instant::now();
    let mut backoff = Backoff::new(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE);
    // After a failure nothing is downloaded until the local disk has proved that it takes index files.
    let mut may_build = true;
    loop {
        if !may_build {
            let io = table_cache.io.clone();
            may_build = blocking(move || io.indexes.check_writable()).await.is_ok();
        }
        let (round_started, idle_waiters) = (Instant::now(), table_cache.io.indexes.take_idle_waiters());
        match run_round(&table_cache, &store, started.elapsed() < CLAIM_TIMEOUT, may_build).await {
            Ok(builds) => {
                backoff.reset();
                if builds == 0 {
                    idle_waiters.into_iter().for_each(|waiter| _ = waiter.send(()));
                    sleep((round_started.elapsed() * REST_FACTOR).clamp(MIN_INTERVAL, CLAIM_TIMEOUT)).await;
                    timeout(CLAIM_TIMEOUT, table_cache.io.indexes.changed.notified()).await.ok();
                } else {
                    sleep(MIN_INTERVAL).await;
                }
            }
            Err(error) => {
                tracing::warn!("cannot keep a table file's index on local disk, so it is read from the store: {error}");
                may_build = false;
                sleep(backoff.next_delay()).await;
            }
        }
    }
}

/// Returns how many files it tried to build.
async fn run_round(table_cache: &TableCache, store: &Store, keep_inherited: bool, may_build: bool) -> Result<usize> {
    let io = table_cache.io.clone();
    // List the files first. An SST is open before its file is entered, so the second list then has the SST. Both lists
    // are made in this task, which a closing engine stops before its regions drop their SSTs.
    let entries = io.indexes.list();
    let mut ssts = table_cache.open_ssts();
    let queue = blocking(move || {
        ssts.retain(|id, sst| sst.index.is_wanted.load(Relaxed) || entries.contains_key(id));
        let missing = ssts.keys().filter(|id| !entries.contains_key(id)).count();
        io.indexes.missing.store(missing as u64, Relaxed);
        age_reads(&ssts);
        let max_builds = if may_build && !io.local_files.dir.is_full() { BUILDS_PER_ROUND } else { 0 };
        let IndexPlan { evict, build } = plan_round(&entries, &ssts, keep_inherited, io.indexes.limit(), max_builds);
        evict.into_iter().try_for_each(|id| io.indexes.remove(id))?;
        // Held weakly, so that an SST which a compaction replaces meanwhile is not fetched.
        Ok(Vec::from_iter(build.iter().map(|id| Arc::downgrade(&ssts[id]))))
    });
    let queue = queue.await?;
    let mut outcome = Ok(queue.len());
    let (mut queue, mut running) = (queue.into_iter(), FuturesUnordered::new());
    loop {
        while running.len() < PARALLEL_FETCHES
            && let Some(sst) = queue.next()
        {
            running.push(build(sst, store));
        }
        match running.next().await {
            Some(Ok(())) => {}
            Some(Err(error)) => outcome = Err(error),
            None => return outcome,
        }
    }
}

fn age_reads(ssts: &HashMap<FileId, Arc<Sst>>) {
    let total: u64 = ssts.values().map(|sst| sst.index.reads.load(Relaxed)).sum();
    if let Some(doublings) = (total / (MAX_MEAN_READS * ssts.len().max(1) as u64)).checked_ilog2() {
        for reads in ssts.values().map(|sst| &sst.index.reads) {
            reads.store(reads.load(Relaxed) >> (doublings + 1), Relaxed);
        }
    }
}

/// The plan also evicts the files that are damaged, and those whose SST has gone.
fn plan_round(
    entries: &BTreeMap<FileId, IndexEntry>,
    ssts: &HashMap<FileId, Arc<Sst>>,
    keep_inherited: bool,
    mut limit: u64,
    max_builds: usize,
) -> IndexPlan {
    let (mut present, mut useless) = (Vec::new(), Vec::new());
    let (mut index_bytes, mut indexed_bytes) = (0, 0);
    for (&id, &IndexEntry { size: bytes, state }) in entries {
        match (state, ssts.get(&id)) {
            (IndexState::Writing, _) => limit = limit.saturating_sub(bytes),
            (IndexState::Ready | IndexState::Inherited, Some(sst)) => {
                present.push(IndexUse { id, bytes, reads: sst.index.reads.load(Relaxed) });
                index_bytes += bytes;
                indexed_bytes += sst.size;
            }
            (IndexState::Inherited, None) if keep_inherited => present.push(IndexUse { id, bytes, reads: 0 }),
            _ => useless.push(id),
        }
    }
    let size_ratio = indexed_bytes.checked_div(index_bytes).unwrap_or(DEFAULT_SIZE_RATIO).max(1);
    let is_absent = |sst: &&Arc<Sst>| entries.get(&sst.id).is_none_or(|entry| entry.state == IndexState::Damaged);
    let absent = ssts.values().filter(is_absent).filter(|sst| !sst.index.is_unreadable.load(Relaxed)).map(|sst| {
        let bytes = match (sst.index.file_bytes.load(Relaxed), sst.index.tail_bytes.load(Relaxed)) {
            (0, 0) => (sst.size / size_ratio).max(1),
            (0, tail_bytes) => tail_bytes.min(sst.size),
            (file_bytes, _) => file_bytes,
        };
        IndexUse { id: sst.id, bytes, reads: sst.index.reads.load(Relaxed) }
    });
    let mut plan = plan(present, absent.collect(), limit, max_builds);
    plan.evict.append(&mut useless);
    plan
}

async fn build(sst: Weak<Sst>, store: &Store) -> Result<()> {
    let Some(sst) = sst.upgrade() else { return Ok(()) };
    if let Some(file) = sst.local_file() {
        let sst = sst.clone();
        blocking(move || {
            sst.save_index(&*file);
            Ok(())
        })
        .await?;
    }
    match fetch(&sst, store).await {
        // A retry would find the same damage. Reads report it when they come across it.
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            tracing::warn!("cannot fetch the index of table file {}: {error}", sst.id);
            sst.index.is_unreadable.store(true, Relaxed);
            Ok(())
        }
        fetched => fetched.map_err(|error| error.context(sst.id)),
    }
}

/// Builds an index file from the store, unless it exists by now or turns out not to fit.
async fn fetch(sst: &Arc<Sst>, store: &Store) -> Result<()> {
    let fits = || sst.index.file_bytes.load(Relaxed) <= sst.io.indexes.room();
    if sst.io.indexes.contains(sst.id) || !fits() {
        return Ok(());
    }
    let tail = SstTail::fetch(sst.id, sst.size, sst.index.tail_bytes.load(Relaxed), store).await?;
    sst.index.file_bytes.store(tail.index_file_bytes(), Relaxed);
    if !fits() {
        return Ok(());
    }
    let contents = tail.fetch_index_file(store).await?;
    sst.io.counters.index_fetches.fetch_add(1, Relaxed);
    let sst = sst.clone();
    blocking(move || sst.io.indexes.insert(sst.id, &contents)).await
}
