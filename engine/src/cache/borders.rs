//! How a shard's memory is divided.
//!
//! Each part has a ghost of the same number of evicted bytes. The file reads that a part's ghost would have saved
//! are therefore its gain per byte, and the borders come to rest where no part gains more than another.

use std::ops::RangeInclusive;

use crate::Caching;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Rows,
    Pointers,
    Blocks,
}

const PARTS: [Part; 3] = [Part::Rows, Part::Pointers, Part::Blocks];
const WHOLE: usize = 1000;
/// What a part takes from each of the others for one read that it would have saved. It grows while the same part
/// keeps gaining, so that the borders are steady near their place and quick when far from it.
const STEPS: RangeInclusive<usize> = 1..=16;
/// A part keeps this much, so that it has evictions to learn from.
const LEAST: usize = 16;
/// Over about how many evictions the size of entries is averaged.
const GRAIN_MEMORY: usize = 16;

#[derive(Debug)]
pub(super) struct Borders {
    /// Thousandths, in the order of [`PARTS`].
    shares: [usize; 3],
    movable: bool,
    /// The part that gained last, and by what step.
    last: Option<(Part, usize)>,
    /// The thousandths that a typical entry takes, times `GRAIN_MEMORY`. Where entries are large, evictions are few,
    /// so a step is at least half of that.
    grain: usize,
}

impl Borders {
    pub fn new(caching: Caching) -> Self {
        let [rows, pointers] = caching.fixed_percent.unwrap_or([40, 5]).map(|percent| WHOLE / 100 * percent as usize);
        let (rows, pointers) = (rows * usize::from(caching.rows), pointers * usize::from(caching.pointers));
        let movable = caching.fixed_percent.is_none() && rows + pointers > 0;
        Self { shares: [rows, pointers, WHOLE.saturating_sub(rows + pointers)], movable, last: None, grain: 0 }
    }

    pub fn are_movable(&self) -> bool {
        self.movable
    }

    pub fn share(&self, part: Part, capacity: usize) -> usize {
        capacity * self.shares[part as usize] / WHOLE
    }

    pub fn note_eviction(&mut self, bytes: usize, capacity: usize) {
        self.grain = self.grain - self.grain.div_ceil(GRAIN_MEMORY) + WHOLE * bytes.min(capacity) / capacity.max(1);
    }

    /// Notes that a larger `part` would have saved so many reads.
    pub fn credit(&mut self, part: Part, reads: u32) {
        if !self.movable || reads == 0 {
            return;
        }
        let again = self.last.filter(|(last, _)| *last == part);
        let step = again.map_or(*STEPS.start(), |(_, step)| (step + 1).min(*STEPS.end()));
        self.last = Some((part, step));
        let step = step.max(self.grain / GRAIN_MEMORY / 2);
        for other in PARTS.into_iter().filter(|&other| other != part) {
            let taken = self.shares[other as usize].saturating_sub(LEAST).min(step * reads as usize);
            self.shares[other as usize] -= taken;
            self.shares[part as usize] += taken;
        }
    }

    /// The part that is furthest past its share. A part may use what the others leave free until they need it.
    pub fn fullest(&self, used: [usize; 3], capacity: usize) -> Option<Part> {
        let excess = |&part: &Part| used[part as usize] as i64 - self.share(part, capacity) as i64;
        PARTS.into_iter().filter(|&part| used[part as usize] > 0).max_by_key(excess)
    }
}
