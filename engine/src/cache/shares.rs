//! How a shard's memory is shared among rows, pointers and blocks.
//!
//! Each of the three caches has a ghost list of the same number of evicted bytes. So the reads that a ghost list would
//! have saved measure that cache's gain per extra byte. Each such read moves memory to that cache, and the shares
//! settle where no cache gains more than another.

use std::ops::RangeInclusive;

use crate::options::Caching;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CacheKind {
    Rows,
    Pointers,
    Blocks,
}

const KINDS: [CacheKind; 3] = [CacheKind::Rows, CacheKind::Pointers, CacheKind::Blocks];
const PER_MILLE: usize = 1000;
/// The thousandths that a cache takes from each of the others for one read that it would have saved. The step grows
/// while the same cache keeps gaining, so the shares are steady near their optimum and move fast when far from it.
const STEPS: RangeInclusive<usize> = 1..=16;
/// Each cache keeps this many thousandths, so that it still has evictions to learn from.
const MIN_SHARE: usize = 16;
/// Over about how many evictions the size of entries is averaged. More would be steadier, but adapt more slowly.
const AVERAGE_WINDOW: usize = 16;

#[derive(Debug)]
pub(super) struct Shares {
    /// Thousandths, in the order of [`KINDS`].
    shares: [usize; 3],
    is_adaptive: bool,
    /// The cache that gained last, and by what step.
    last: Option<(CacheKind, usize)>,
    /// The thousandths that a typical entry takes, times `AVERAGE_WINDOW`. Large entries mean few evictions and so few
    /// steps, which is why a step is at least half an entry.
    average_entry: usize,
}

impl Shares {
    pub fn new(caching: Caching) -> Self {
        let [rows, pointers] =
            caching.fixed_percent.unwrap_or([40, 5]).map(|percent| PER_MILLE / 100 * percent as usize);
        let (rows, pointers) = (rows * usize::from(caching.rows), pointers * usize::from(caching.pointers));
        let is_adaptive = caching.fixed_percent.is_none() && rows + pointers > 0;
        Self {
            shares: [rows, pointers, PER_MILLE.saturating_sub(rows + pointers)],
            is_adaptive,
            last: None,
            average_entry: 0,
        }
    }

    pub fn is_adaptive(&self) -> bool {
        self.is_adaptive
    }

    pub fn share(&self, kind: CacheKind, capacity: usize) -> usize {
        capacity * self.shares[kind as usize] / PER_MILLE
    }

    pub fn note_eviction(&mut self, bytes: usize, capacity: usize) {
        self.average_entry = self.average_entry - self.average_entry.div_ceil(AVERAGE_WINDOW)
            + PER_MILLE * bytes.min(capacity) / capacity.max(1);
    }

    /// Notes that more memory for `kind` would have saved `reads` reads.
    pub fn credit(&mut self, kind: CacheKind, reads: u32) {
        if !self.is_adaptive || reads == 0 {
            return;
        }
        let again = self.last.filter(|(last, _)| *last == kind);
        let step = again.map_or(*STEPS.start(), |(_, step)| (step + 1).min(*STEPS.end()));
        self.last = Some((kind, step));
        let step = step.max(self.average_entry / AVERAGE_WINDOW / 2);
        for other in KINDS.into_iter().filter(|&other| other != kind) {
            let taken = self.shares[other as usize].saturating_sub(MIN_SHARE).min(step * reads as usize);
            self.shares[other as usize] -= taken;
            self.shares[kind as usize] += taken;
        }
    }

    /// The cache to evict from: the one furthest past its share. So a cache may use what the others leave free.
    pub fn most_over_share(&self, used: [usize; 3], capacity: usize) -> Option<CacheKind> {
        let excess = |&kind: &CacheKind| used[kind as usize] as i64 - self.share(kind, capacity) as i64;
        KINDS.into_iter().filter(|&kind| used[kind as usize] > 0).max_by_key(excess)
    }
}
