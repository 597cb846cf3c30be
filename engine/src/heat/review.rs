//! The task that spills the log of gets, and merges the runs into a new verdict.
//!
//! The tracker's memory is a 1,024th of the node's data, or a quarter of the cache if that is less:
//!
//! ```text
//!  3/4    the filters of two verdicts, since readers use the old one while the new one is built
//!  1/8    the log, and the log before it while that is sorted
//!  1/16   two filters of recent rows
//!  1/16   landmarks, and a chunk of each run
//! ```

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_common::Result;
use terrace_env::time::wall_clock_ms;
use terrace_env::time::{Instant, sleep, timeout};

use super::filter::{FEWEST_BITS, Filter, MOST_BITS};
use super::run::{Cursor, Heat, Run, Writer};
use super::verdict::{Census, Limits, Verdict, mark, rank};
use super::{Knowledge, MEMORY_HALF_LIVES, log};
use crate::blocking;
use crate::tier::Shelf;

pub(super) const FEWEST_RECENT_ROWS: usize = 2048;
/// The tracker may have this much beside its share of the cache, so that a tiny cache keeps its memory.
const FREE_BYTES: usize = 64 << 10;
const MOST_SPILLS: usize = 32;
/// About what a row takes in a run.
const RECORD_BYTES: u64 = 32;
/// A hot file is looked through again once it is between one and two times this many half-lives old.
const AGEING: f64 = 0.125;
const RETRY_PAUSE: Duration = Duration::from_secs(10);

struct Reviewer {
    shelf: Arc<Shelf>,
    scores: Option<Run>,
    spills: Vec<Run>,
    /// What the gets in `spills` returned.
    read_bytes: u64,
    /// How many rows the filter of recent rows has room for.
    recent_rows: usize,
    reviewed_at: Instant,
    /// The tracker's clock and the wall clock, when [`Verdict::aged_before_ms`] last moved.
    aged_at: (f64, u64),
    /// What it has taken from the cache.
    reserved: usize,
}

/// Reviews at least `every` so often, if enough has been read.
pub(crate) async fn keep_reviewing(shelf: Arc<Shelf>, every: Duration) {
    let (scores, spills, read_bytes, aged_at, reserved) = Default::default();
    let (recent_rows, reviewed_at) = (FEWEST_RECENT_ROWS, Instant::now());
    let mut reviewer =
        Reviewer { shelf: shelf.clone(), scores, spills, read_bytes, recent_rows, reviewed_at, aged_at, reserved };
    loop {
        timeout(every, shelf.tracker.log.filling.notified()).await.ok();
        if shelf.tracker.log.is_empty() && !reviewer.is_due(every) {
            continue;
        }
        let Ok((outcome, returned)) = blocking(move || Ok((reviewer.step(every), reviewer))).await else { return };
        reviewer = returned;
        if let Err(error) = outcome {
            tracing::warn!("cannot track hot rows on local disk, and will start over: {error}");
            sleep(RETRY_PAUSE).await;
        }
    }
}

impl Reviewer {
    fn step(&mut self, every: Duration) -> Result<()> {
        let done = self.spill().and_then(|()| if self.is_due(every) { self.review() } else { Ok(()) });
        if done.is_err() {
            (self.scores, self.spills, self.read_bytes) = Default::default();
            let clock = self.shelf.tracker.clock();
            self.publish(Verdict { clock, lost_at: Some(clock), ..Verdict::default() });
        }
        self.account();
        done
    }

    fn memory(&self) -> usize {
        let share = (self.shelf.budget.data_bytes() / 1024) as usize;
        share.min(self.shelf.cache.capacity() / 4).max(FREE_BYTES)
    }

    fn log_bytes(&self) -> usize {
        (self.memory() / 24).max(log::FEWEST_BYTES)
    }

    fn chunk_bytes(&self) -> usize {
        (self.memory() / 32 / MOST_SPILLS).clamp(2 << 10, 256 << 10)
    }

    fn writer(&self) -> Result<Writer> {
        Ok(Writer::new(self.shelf.scratch()?, self.chunk_bytes()))
    }

    fn spill(&mut self) -> Result<()> {
        let taken = self.shelf.tracker.log.take();
        let gets = taken.sorted()?;
        if gets.is_empty() {
            return Ok(());
        }
        let mut writer = self.writer()?;
        for gets in gets.chunk_by(|a, b| a.0 == b.0) {
            let (key, first) = gets[0];
            let mut heat = gets[1..].iter().fold(first, |heat, (_, next)| heat.join(*next));
            // Once for each entry, whatever its weight: the gets that the row cache answers need no room on disk.
            self.read_bytes += gets.len() as u64 * u64::from(heat.bytes);
            // Breaks ties, so that a threshold can divide rows that were read equally often.
            heat.score *= 1.0 + (mark(key)?.0 % 1024) as f32 / 65536.0;
            writer.push(key, heat)?;
        }
        self.spills.push(writer.finish()?);
        Ok(())
    }

    fn is_due(&self, every: Duration) -> bool {
        let new_rows: usize = self.spills.iter().map(|run| run.rows).sum();
        let is_worth_it = 4 * new_rows > self.scores.as_ref().map_or(0, |run| run.rows);
        self.spills.len() >= MOST_SPILLS
            || new_rows >= self.recent_rows
            || self.read_bytes > self.shelf.budget.half_life_bytes() / 4
            || is_worth_it && self.reviewed_at.elapsed() >= every
    }

    fn review(&mut self) -> Result<()> {
        let (shelf, memory) = (self.shelf.clone(), self.memory());
        let rows: usize = self.spills.iter().chain(&self.scores).map(|run| run.rows).sum();
        let most_bits = 8 * memory / 32;
        self.recent_rows = rows.min(most_bits / FEWEST_BITS).max(FEWEST_RECENT_ROWS);
        let recent = Filter::new(self.recent_rows, (most_bits / self.recent_rows).clamp(FEWEST_BITS, MOST_BITS));
        let old = shelf.tracker.knowledge.load_full();
        let (verdict, reviewed) = (old.verdict.clone(), Some(old.recent.clone()));
        shelf.tracker.knowledge.store(Arc::new(Knowledge { verdict, recent: Arc::new(recent), reviewed }));
        // Whatever only the old filter knows of must be in this review.
        self.spill()?;

        let half_lives = std::mem::take(&mut self.read_bytes) as f64 / shelf.budget.half_life_bytes() as f64;
        let (run, census) = self.merge(0.5f32.powf(half_lives as f32), old.verdict.eviction_rank)?;
        self.spills.clear();
        let filter_bytes = memory * 3 / 8;
        let limits = Limits {
            hot_bytes: shelf.budget.hot_target(),
            rows: ((8 * filter_bytes / FEWEST_BITS) as u64).min((shelf.budget.capacity / 16 / RECORD_BYTES).max(1024)),
            filter_bytes,
            landmark_bytes: memory / 64,
        };
        let mut verdict = census.judge(self.scores.insert(run), limits)?;
        (verdict.clock, verdict.lost_at) = (old.verdict.clock + half_lives, old.verdict.lost_at);
        verdict.aged_before_ms = old.verdict.aged_before_ms;
        if verdict.clock >= self.aged_at.0 + AGEING {
            verdict.aged_before_ms = std::mem::replace(&mut self.aged_at, (verdict.clock, wall_clock_ms())).1;
        }
        self.publish(verdict);
        self.reviewed_at = Instant::now();
        shelf.counters.heat_reviews.fetch_add(1, Relaxed);
        shelf.stirred.notify_one();
        Ok(())
    }

    /// Adds the spills to the old scores, of which `decay` is left. Drops the rows that the last verdict evicted.
    fn merge(&self, decay: f32, eviction_rank: f32) -> Result<(Run, Census)> {
        let mut heap = BinaryHeap::new();
        for (run, is_old) in self.spills.iter().map(|run| (run, false)).chain(self.scores.iter().map(|run| (run, true)))
        {
            let mut cursor = run.cursor();
            heap.extend(cursor.advance()?.then_some(Reverse(Head { cursor, is_old })));
        }
        let (mut writer, mut census, mut key) = (self.writer()?, Census::new(), Vec::new());
        let floor = 0.5f32.powf(MEMORY_HALF_LIVES as f32);
        while let Some(first) = heap.peek() {
            key.clone_from(&first.0.cursor.key);
            let mut sum: Option<Heat> = None;
            while let Some(mut next) = heap.peek_mut().filter(|next| next.0.cursor.key == key) {
                let (heat, is_old) = (next.0.cursor.heat, next.0.is_old);
                if !is_old || rank(heat) > eviction_rank {
                    let heat = Heat { score: if is_old { heat.score * decay } else { heat.score }, ..heat };
                    sum = Some(sum.map_or(heat, |sum| sum.join(heat)));
                }
                if !next.0.cursor.advance()? {
                    PeekMut::pop(next);
                }
            }
            if let Some(heat) = sum.filter(|heat| heat.score > floor) {
                writer.push(&key, heat)?;
                census.count(heat);
            }
        }
        Ok((writer.finish()?, census))
    }

    fn publish(&self, verdict: Verdict) {
        let knowledge = &self.shelf.tracker.knowledge;
        let recent = knowledge.load().recent.clone();
        knowledge.store(Arc::new(Knowledge { verdict: Arc::new(verdict), recent, reviewed: None }));
    }

    /// Charges the budgets for what the tracker takes during a review.
    fn account(&mut self) {
        let Shelf { tracker, cache, budget, .. } = &*self.shelf;
        tracker.log.resize(self.log_bytes());
        let knowledge = tracker.knowledge.load();
        let runs = || self.spills.iter().chain(&self.scores);
        // The log grows only as far as it is used.
        let log_bytes = self.log_bytes().min(runs().map(|run| 2 * run.bytes as usize).sum());
        let bytes = 2 * (knowledge.verdict.bytes() + knowledge.recent.bytes())
            + 3 * log_bytes
            + runs().count() * self.chunk_bytes();
        tracker.memory_bytes.store(bytes as u64, Relaxed);
        budget.heat_bytes.store(runs().map(|run| run.bytes).sum(), Relaxed);
        cache.reserve(bytes.saturating_sub(FREE_BYTES));
        cache.release(std::mem::replace(&mut self.reserved, bytes.saturating_sub(FREE_BYTES)));
    }
}

/// Ordered by the key that its cursor rests on.
struct Head<'a> {
    cursor: Cursor<'a>,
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
