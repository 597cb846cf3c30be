//! What a review leaves in memory.

use terrace_common::Result;
use terrace_common::codec::Malformed;

use super::filter::{FEWEST_BITS, Filter, MOST_BITS};
use super::run::{Heat, Run};
use super::sample::Sample;
use super::{Mark, Subject};
use crate::table::hash_row;

/// By how much a row must beat the coldest hot one to be promoted. Without a margin, equals would keep changing places.
const MARGIN: f32 = 1.25;
/// How much of a key a landmark keeps, and about what it costs.
const LANDMARK_KEY_BYTES: usize = 64;
const LANDMARK_BYTES: usize = 80;

#[derive(Debug)]
pub(super) struct Verdict {
    pub hot: Filter,
    /// The rows that one more get would make hot.
    pub warm: Filter,
    /// Whether that holds for any row that has been read once since the review.
    pub takes_newcomers: bool,
    /// Keys in order, each with the hot bytes up to it.
    pub landmarks: Vec<(Box<[u8]>, u64)>,
    /// The hot bytes from one to the next.
    pub landmark_step: u64,
    /// The size of the rows that have been read twice.
    pub demand_bytes: u64,
    /// The score up to which rows are no longer tracked, by [`rank`].
    pub eviction_rank: f32,
    /// In half-lives: now, and when the scores were last lost.
    pub clock: f64,
    pub lost_at: Option<f64>,
    /// A wall time since which scores have changed enough to look at a row again.
    pub aged_before_ms: u64,
}

impl Default for Verdict {
    fn default() -> Self {
        let (hot, warm, landmarks, landmark_step, demand_bytes, eviction_rank, clock, lost_at, aged_before_ms) =
            Default::default();
        Self {
            hot,
            warm,
            takes_newcomers: true,
            landmarks,
            landmark_step,
            demand_bytes,
            eviction_rank,
            clock,
            lost_at,
            aged_before_ms,
        }
    }
}

/// How much a verdict may hold.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub hot_bytes: u64,
    pub rows: u64,
    pub filter_bytes: usize,
    pub landmark_bytes: usize,
}

/// The scores of a run that is being written.
pub(super) struct Census {
    /// By their bytes.
    repeated: Sample,
    repeated_rows: u64,
    all: Sample,
}

/// Orders rows for eviction from the tracker. A first get says less than its score does.
pub(super) fn rank(heat: Heat) -> f32 {
    if heat.is_repeated { 4.0 * heat.score } else { heat.score }
}

pub(super) fn mark(key: &[u8]) -> Result<Mark, Malformed> {
    let (subject, row) = key.split_first_chunk().ok_or(Malformed)?;
    Ok(Subject(*subject).mark(hash_row(row)))
}

impl Census {
    pub fn new() -> Self {
        Self { repeated: Sample::new(), repeated_rows: 0, all: Sample::new() }
    }

    pub fn count(&mut self, heat: Heat) {
        self.all.add(rank(heat), 1);
        if heat.is_repeated {
            self.repeated.add(heat.score, heat.bytes.into());
            self.repeated_rows += 1;
        }
    }

    /// The hot rows are those that have been read twice, or the best of them that fit. So the hot levels grow to what
    /// the workload can use, and no further. Reads the run again, and leaves the times unset.
    pub fn judge(mut self, run: &Run, limits: Limits) -> Result<Verdict> {
        let (demand_bytes, rows) = (self.repeated.total, self.all.total.min(limits.rows) as usize);
        let (hot_score, eviction_rank) = (self.repeated.threshold(limits.hot_bytes), self.all.threshold(limits.rows));
        let hot_bytes = demand_bytes.min(limits.hot_bytes);
        let hot_rows = ((self.repeated_rows as f64 * hot_bytes as f64 / demand_bytes.max(1) as f64) as usize).min(rows);
        let bits = (8 * limits.filter_bytes / rows.max(1)).clamp(FEWEST_BITS, MOST_BITS);
        let mut verdict = Verdict {
            hot: Filter::new(hot_rows, bits),
            warm: Filter::new(rows - hot_rows, bits),
            takes_newcomers: 2.0 >= MARGIN * hot_score,
            demand_bytes,
            eviction_rank,
            landmark_step: hot_bytes / (limits.landmark_bytes / LANDMARK_BYTES).max(1) as u64,
            ..Verdict::default()
        };
        let (mut cursor, mut so_far) = (run.cursor(), 0);
        while cursor.advance()? {
            let (key, heat) = (&cursor.key, cursor.heat);
            if rank(heat) <= eviction_rank {
                continue;
            }
            if heat.is_repeated && heat.score > hot_score {
                verdict.hot.insert(mark(key)?);
                so_far += u64::from(heat.bytes);
                if so_far > verdict.landmark_step + verdict.landmarks.last().map_or(0, |(_, bytes)| *bytes) {
                    verdict.landmarks.push((key[..key.len().min(LANDMARK_KEY_BYTES)].into(), so_far));
                }
            } else if heat.score + 1.0 >= MARGIN * hot_score {
                verdict.warm.insert(mark(key)?);
            }
        }
        Ok(verdict)
    }
}

impl Verdict {
    pub fn hot_bytes_before(&self, key: &[u8]) -> u64 {
        let before = &self.landmarks[..self.landmarks.partition_point(|(landmark, _)| **landmark < *key)];
        before.last().map_or(0, |(_, bytes)| *bytes)
    }

    pub fn bytes(&self) -> usize {
        self.hot.bytes() + self.warm.bytes() + self.landmarks.len() * LANDMARK_BYTES
    }
}
