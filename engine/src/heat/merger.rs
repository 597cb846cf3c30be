//! The task that spills the log of gets to disk, and merges the runs into a new hot set.
//!
//! The tracker's memory is a 1,024th of the node's data, or a quarter of the cache if that is less:
//!
//! ```text
//!  3/4    the filters of two hot sets, since readers use the old one while the new one is built
//!  1/8    the log, and the previous log while that is sorted
//!  1/16   two filters of recent rows
//!  1/16   key samples, and one chunk of each run
//! ```

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_common::Result;
use terrace_env::task::blocking;
use terrace_env::time::{Instant, sleep, timeout, wall_clock_ms};
use tokio::sync::Notify;

use super::filter::{KeyFilter, MAX_BITS, MIN_BITS};
use super::hot_set::{HotSet, HotSetLimits, ScoreHistogram, eviction_rank_of};
use super::key::KeyHash;
use super::log::MIN_LOG_BYTES;
use super::run::{Heat, ScoreCursor, ScoreRun, ScoreWriter};
use super::tracker::{HeatTracker, MEMORY_HALF_LIVES, MIN_RECENT_ROWS, TrackerState};
use crate::cache::MemoryCache;
use crate::disk::{DiskBudget, LocalDir};
use crate::stats::Counters;

/// This much of the tracker's memory is not charged to the cache, so that a tiny cache keeps its memory.
const FREE_BYTES: usize = 64 << 10;
/// This many spills force a score merge. More would make merges rarer, but each needs a chunk of memory during one.
const MAX_SPILLS: usize = 32;
/// About what a row takes in a run.
const RECORD_BYTES: u64 = 32;
/// A hot SST is checked for cold rows again once it is between one and two times this many half-lives old. A smaller
/// step would free space sooner, but rewrite the hot levels more often.
const AGE_STEP_HALF_LIVES: f64 = 0.125;
/// Tracking is optional, so a failing disk is retried, and logged, only rarely.
const RETRY_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct ScoreMerger {
    tracker: Arc<HeatTracker>,
    dir: Arc<LocalDir>,
    budget: Arc<DiskBudget>,
    cache: Arc<MemoryCache>,
    counters: Arc<Counters>,
    /// Notified after each merge.
    work_available: Arc<Notify>,
    scores: Option<ScoreRun>,
    spills: Vec<ScoreRun>,
    /// The bytes that the gets in `spills` returned.
    read_bytes: u64,
    /// How many rows the filter of recent rows has room for.
    recent_rows: usize,
    merged_at: Instant,
    /// The tracker's clock and the wall clock at the time when [`HotSet::aged_before_ms`] last moved.
    aged_at: (f64, u64),
    /// The memory that is charged to the cache.
    reserved: usize,
}

impl ScoreMerger {
    pub fn new(
        tracker: Arc<HeatTracker>,
        dir: Arc<LocalDir>,
        budget: Arc<DiskBudget>,
        cache: Arc<MemoryCache>,
        counters: Arc<Counters>,
        work_available: Arc<Notify>,
    ) -> Self {
        Self {
            tracker,
            dir,
            budget,
            cache,
            counters,
            work_available,
            scores: None,
            spills: Vec::new(),
            read_bytes: 0,
            recent_rows: MIN_RECENT_ROWS,
            merged_at: Instant::now(),
            aged_at: (0.0, 0),
            reserved: 0,
        }
    }

    /// Runs until the runtime shuts down. It merges at least once in each `interval`, if enough has been read.
    pub async fn run(mut self, interval: Duration) {
        loop {
            timeout(interval, self.tracker.log.filling.notified()).await.ok();
            if self.tracker.log.is_empty() && !self.is_due(interval) {
                continue;
            }
            let Ok((outcome, merger)) = blocking(move || Ok((self.step(interval), self))).await else { return };
            self = merger;
            if let Err(error) = outcome {
                tracing::warn!("cannot track hot rows on local disk, and will start over: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Spills the log, and merges if that is due. A failure discards all scores. Blocks.
    fn step(&mut self, interval: Duration) -> Result<()> {
        let done = self.spill().and_then(|()| if self.is_due(interval) { self.merge_scores() } else { Ok(()) });
        if done.is_err() {
            self.scores = None;
            self.spills.clear();
            self.read_bytes = 0;
            let clock = self.tracker.clock();
            self.publish(HotSet { clock, lost_at: Some(clock), ..HotSet::default() });
        }
        self.account();
        done
    }

    fn memory(&self) -> usize {
        let share = (self.budget.data_bytes() / 1024) as usize;
        share.min(self.cache.capacity() / 4).max(FREE_BYTES)
    }

    fn log_bytes(&self) -> usize {
        (self.memory() / 24).max(MIN_LOG_BYTES)
    }

    fn chunk_bytes(&self) -> usize {
        (self.memory() / 32 / MAX_SPILLS).clamp(2 << 10, 256 << 10)
    }

    fn writer(&self) -> Result<ScoreWriter> {
        ScoreWriter::new(&self.dir, self.chunk_bytes())
    }

    fn spill(&mut self) -> Result<()> {
        let taken = self.tracker.log.take();
        let gets = taken.sorted()?;
        if gets.is_empty() {
            return Ok(());
        }
        let mut writer = self.writer()?;
        for gets in gets.chunk_by(|a, b| a.0 == b.0) {
            let (key, first) = gets[0];
            let mut heat = gets[1..].iter().fold(first, |heat, (_, next)| heat.join(*next));
            // Each entry counts once, whatever its weight, because the gets that the row cache answers need no space on
            // disk.
            self.read_bytes += gets.len() as u64 * u64::from(heat.bytes);
            // Break ties, so that a threshold can divide rows that were read equally often.
            heat.score *= 1.0 + (KeyHash::of(key)?.0 % 1024) as f32 / 65536.0;
            writer.push(key, heat)?;
        }
        self.spills.push(writer.finish()?);
        Ok(())
    }

    fn is_due(&self, interval: Duration) -> bool {
        let new_rows: usize = self.spills.iter().map(|run| run.rows).sum();
        let is_worth_it = 4 * new_rows > self.scores.as_ref().map_or(0, |run| run.rows);
        self.spills.len() >= MAX_SPILLS
            || new_rows >= self.recent_rows
            || self.read_bytes > self.budget.half_life_bytes() / 4
            || is_worth_it && self.merged_at.elapsed() >= interval
    }

    fn merge_scores(&mut self) -> Result<()> {
        let memory = self.memory();
        let rows: usize = self.spills.iter().chain(&self.scores).map(|run| run.rows).sum();
        let max_bits = 8 * memory / 32;
        self.recent_rows = rows.min(max_bits / MIN_BITS).max(MIN_RECENT_ROWS);
        let recent = KeyFilter::new(self.recent_rows, (max_bits / self.recent_rows).clamp(MIN_BITS, MAX_BITS));
        let old = self.tracker.state.load_full();
        let (hot_set, merging) = (old.hot_set.clone(), Some(old.recent.clone()));
        self.tracker.state.store(Arc::new(TrackerState { hot_set, recent: Arc::new(recent), merging }));
        // Spill again, so that every get in the old filter of recent rows is part of this merge.
        self.spill()?;

        let half_lives = std::mem::take(&mut self.read_bytes) as f64 / self.budget.half_life_bytes() as f64;
        let (run, histogram) = self.merge_runs(0.5f32.powf(half_lives as f32), old.hot_set.eviction_rank)?;
        self.spills.clear();
        let filter_bytes = memory * 3 / 8;
        let limits = HotSetLimits {
            hot_bytes: self.budget.hot_target(),
            rows: ((8 * filter_bytes / MIN_BITS) as u64).min((self.budget.capacity() / 16 / RECORD_BYTES).max(1024)),
            filter_bytes,
            key_sample_bytes: memory / 64,
        };
        let mut hot_set = histogram.into_hot_set(self.scores.insert(run), limits)?;
        (hot_set.clock, hot_set.lost_at) = (old.hot_set.clock + half_lives, old.hot_set.lost_at);
        hot_set.aged_before_ms = old.hot_set.aged_before_ms;
        if hot_set.clock >= self.aged_at.0 + AGE_STEP_HALF_LIVES {
            hot_set.aged_before_ms = std::mem::replace(&mut self.aged_at, (hot_set.clock, wall_clock_ms())).1;
        }
        self.publish(hot_set);
        self.merged_at = Instant::now();
        self.counters.heat_reviews.fetch_add(1, Relaxed);
        self.work_available.notify_one();
        Ok(())
    }

    /// Multiplies the old scores by `decay`, and adds the spills. Old rows ranked at most `eviction_rank` are dropped.
    fn merge_runs(&self, decay: f32, eviction_rank: f32) -> Result<(ScoreRun, ScoreHistogram)> {
        let mut heap = BinaryHeap::new();
        for (run, is_old) in self.spills.iter().map(|run| (run, false)).chain(self.scores.iter().map(|run| (run, true)))
        {
            let mut cursor = run.cursor();
            heap.extend(cursor.advance()?.then_some(Reverse(Head { cursor, is_old })));
        }
        let (mut writer, mut histogram, mut key) = (self.writer()?, ScoreHistogram::new(), Vec::new());
        let floor = 0.5f32.powf(MEMORY_HALF_LIVES as f32);
        while let Some(first) = heap.peek() {
            key.clone_from(&first.0.cursor.key);
            let mut sum: Option<Heat> = None;
            while let Some(mut next) = heap.peek_mut().filter(|next| next.0.cursor.key == key) {
                let (heat, is_old) = (next.0.cursor.heat, next.0.is_old);
                if !is_old || eviction_rank_of(heat) > eviction_rank {
                    let heat = Heat { score: if is_old { heat.score * decay } else { heat.score }, ..heat };
                    sum = Some(sum.map_or(heat, |sum| sum.join(heat)));
                }
                if !next.0.cursor.advance()? {
                    PeekMut::pop(next);
                }
            }
            if let Some(heat) = sum.filter(|heat| heat.score > floor) {
                writer.push(&key, heat)?;
                histogram.count(heat);
            }
        }
        Ok((writer.finish()?, histogram))
    }

    fn publish(&self, hot_set: HotSet) {
        let state = &self.tracker.state;
        let recent = state.load().recent.clone();
        state.store(Arc::new(TrackerState { hot_set: Arc::new(hot_set), recent, merging: None }));
    }

    /// Charges the cache and the disk budget for what the tracker takes during a merge.
    fn account(&mut self) {
        let Self { tracker, cache, budget, .. } = &*self;
        tracker.log.resize(self.log_bytes());
        let state = tracker.state.load();
        let runs = || self.spills.iter().chain(&self.scores);
        // The log grows only as far as it is used.
        let log_bytes = self.log_bytes().min(runs().map(|run| 2 * run.chunks.bytes() as usize).sum());
        let bytes =
            2 * (state.hot_set.bytes() + state.recent.bytes()) + 3 * log_bytes + runs().count() * self.chunk_bytes();
        tracker.memory_bytes.store(bytes as u64, Relaxed);
        budget.tracker_bytes.store(runs().map(|run| run.chunks.bytes()).sum(), Relaxed);
        let charged = bytes.saturating_sub(FREE_BYTES);
        cache.reserve(charged);
        cache.release(self.reserved);
        self.reserved = charged;
    }
}

/// A run in the merge heap, ordered by its current key.
struct Head<'a> {
    cursor: ScoreCursor<'a>,
    is_old: bool,
}

impl Ord for Head<'_> {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.cursor.key.cmp(&other.cursor.key)
    }
}

impl PartialOrd for Head<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cursor.key == other.cursor.key
    }
}

impl Eq for Head<'_> {}
