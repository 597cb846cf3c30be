//! The result of a score merge that stays in memory: which rows are hot, and how many hot bytes each key range has.

use terrace_common::Result;

use super::filter::{KeyFilter, MAX_BITS, MIN_BITS};
use super::key::KeyHash;
use super::run::{Heat, ScoreRun};
use super::sample::ScoreSample;

/// By what factor a row's score must beat the coldest hot row's to be promoted. Without a margin, rows with equal
/// scores would keep replacing each other. A larger one would follow a moving hot spot more slowly.
const PROMOTION_MARGIN: f32 = 1.25;
/// How much of its key a key sample keeps, and about how much memory it takes.
const SAMPLED_KEY_BYTES: usize = 64;
const KEY_SAMPLE_BYTES: usize = 80;

#[derive(Debug)]
pub(super) struct HotSet {
    pub hot: KeyFilter,
    /// The rows that one more get would make hot.
    pub warm: KeyFilter,
    /// Whether one more get would also make hot any row that has been read once since the merge.
    pub two_gets_suffice: bool,
    /// Sampled keys in order, each with the total size of the hot rows up to it.
    pub key_samples: Vec<(Box<[u8]>, u64)>,
    /// The hot bytes from one key sample to the next.
    pub key_sample_step: u64,
    /// The size of the rows that have been read twice.
    pub demand_bytes: u64,
    /// The next merge forgets the rows whose [`eviction_rank_of`] is at most this.
    pub eviction_rank: f32,
    /// The tracker's time, in half-lives.
    pub clock: f64,
    /// The time at which a disk error last lost the scores.
    pub lost_at: Option<f64>,
    /// A wall time since which the scores have changed enough to check a hot SST for cold rows again.
    pub aged_before_ms: u64,
}

impl Default for HotSet {
    fn default() -> Self {
        Self {
            hot: KeyFilter::default(),
            warm: KeyFilter::default(),
            two_gets_suffice: true,
            key_samples: Vec::new(),
            key_sample_step: 0,
            demand_bytes: 0,
            eviction_rank: 0.0,
            clock: 0.0,
            lost_at: None,
            aged_before_ms: 0,
        }
    }
}

/// How much a hot set may hold.
#[derive(Debug, Clone, Copy)]
pub(super) struct HotSetLimits {
    pub hot_bytes: u64,
    pub rows: u64,
    pub filter_bytes: usize,
    pub key_sample_bytes: usize,
}

/// The distribution of the scores in a run, which is collected while the run is written.
pub(super) struct ScoreHistogram {
    /// The scores of the rows that have been read twice, weighted by their size.
    repeated: ScoreSample,
    repeated_rows: u64,
    /// The eviction ranks of all rows.
    all: ScoreSample,
}

/// Orders rows for eviction from the tracker. A row that was read only once ranks lower than its score alone would say.
pub(super) fn eviction_rank_of(heat: Heat) -> f32 {
    if heat.is_repeated { 4.0 * heat.score } else { heat.score }
}

impl ScoreHistogram {
    pub fn new() -> Self {
        Self { repeated: ScoreSample::new(), repeated_rows: 0, all: ScoreSample::new() }
    }

    pub fn count(&mut self, heat: Heat) {
        self.all.add(eviction_rank_of(heat), 1);
        if heat.is_repeated {
            self.repeated.add(heat.score, heat.bytes.into());
            self.repeated_rows += 1;
        }
    }

    /// The hot rows are those that have been read twice, or the best of them that fit. So the hot levels grow to what
    /// the workload can use, and no further. This reads `run` again, and leaves the hot set's times unset.
    pub fn into_hot_set(mut self, run: &ScoreRun, limits: HotSetLimits) -> Result<HotSet> {
        let (demand_bytes, rows) = (self.repeated.total, self.all.total.min(limits.rows) as usize);
        let (hot_score, eviction_rank) = (self.repeated.threshold(limits.hot_bytes), self.all.threshold(limits.rows));
        let hot_bytes = demand_bytes.min(limits.hot_bytes);
        let hot_rows = ((self.repeated_rows as f64 * hot_bytes as f64 / demand_bytes.max(1) as f64) as usize).min(rows);
        let bits = (8 * limits.filter_bytes / rows.max(1)).clamp(MIN_BITS, MAX_BITS);
        let mut hot_set = HotSet {
            hot: KeyFilter::new(hot_rows, bits),
            warm: KeyFilter::new(rows - hot_rows, bits),
            two_gets_suffice: 2.0 >= PROMOTION_MARGIN * hot_score,
            demand_bytes,
            eviction_rank,
            key_sample_step: hot_bytes / (limits.key_sample_bytes / KEY_SAMPLE_BYTES).max(1) as u64,
            ..HotSet::default()
        };
        let (mut cursor, mut hot_bytes_so_far) = (run.cursor(), 0);
        while cursor.advance()? {
            let (key, heat) = (&cursor.key, cursor.heat);
            if eviction_rank_of(heat) <= eviction_rank {
                continue;
            }
            if heat.is_repeated && heat.score > hot_score {
                hot_set.hot.insert(KeyHash::of(key)?);
                hot_bytes_so_far += u64::from(heat.bytes);
                if hot_bytes_so_far
                    > hot_set.key_sample_step + hot_set.key_samples.last().map_or(0, |(_, bytes)| *bytes)
                {
                    hot_set.key_samples.push((key[..key.len().min(SAMPLED_KEY_BYTES)].into(), hot_bytes_so_far));
                }
            } else if heat.score + 1.0 >= PROMOTION_MARGIN * hot_score {
                hot_set.warm.insert(KeyHash::of(key)?);
            }
        }
        Ok(hot_set)
    }
}

impl HotSet {
    pub fn hot_bytes_before(&self, key: &[u8]) -> u64 {
        let before = &self.key_samples[..self.key_samples.partition_point(|(sample, _)| **sample < *key)];
        before.last().map_or(0, |(_, bytes)| *bytes)
    }

    pub fn bytes(&self) -> usize {
        self.hot.bytes() + self.warm.bytes() + self.key_samples.len() * KEY_SAMPLE_BYTES
    }
}
