//! Estimates a size-weighted quantile of scores in bounded memory.

/// When the sample reaches this size, every other score is dropped. So a threshold is accurate to about a thousandth of
/// the total.
const MAX_SCORES: usize = 2048;

/// Samples a stream of rows at equal steps of their cumulative size, to find the score above which they fill a given
/// size.
#[derive(Debug)]
pub(super) struct ScoreSample {
    pub total: u64,
    step: u64,
    scores: Vec<f32>,
}

impl ScoreSample {
    pub fn new() -> Self {
        Self { total: 0, step: 1, scores: Vec::new() }
    }

    pub fn add(&mut self, score: f32, size: u64) {
        self.total += size;
        while self.scores.len() as u64 * self.step < self.total {
            self.scores.push(score);
            if self.scores.len() == MAX_SCORES {
                self.scores = self.scores.iter().copied().step_by(2).collect();
                self.step *= 2;
            }
        }
    }

    /// The score such that the rows above it total about `limit`. 0 if all rows fit.
    pub fn threshold(&mut self, limit: u64) -> f32 {
        self.scores.sort_by(|a, b| b.total_cmp(a));
        self.scores.get((limit / self.step) as usize).copied().filter(|_| self.total > limit).unwrap_or(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::mix;

    #[test]
    fn the_threshold_weighs_rows_by_their_size() {
        // Scores are even from 0 to 1,000, and the upper half of the rows has three quarters of the bytes.
        let mut sample = ScoreSample::new();
        for score in (0..100_000).map(|row| mix(row) % 1000) {
            sample.add(score as f32, if score < 500 { 100 } else { 300 });
        }
        assert!((730.0..770.0).contains(&sample.threshold(sample.total * 3 / 8)));
        assert!((200.0..300.0).contains(&sample.threshold(sample.total * 7 / 8)));
        assert_eq!(sample.threshold(sample.total), 0.0);
    }
}
