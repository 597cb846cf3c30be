const MOST_SCORES: usize = 2048;

/// Finds the score that cuts a stream of rows down to a size, from the scores at even steps through their sizes.
#[derive(Debug)]
pub(super) struct Sample {
    pub total: u64,
    step: u64,
    scores: Vec<f32>,
}

impl Sample {
    pub fn new() -> Self {
        Self { total: 0, step: 1, scores: Vec::new() }
    }

    pub fn add(&mut self, score: f32, size: u64) {
        self.total += size;
        while self.scores.len() as u64 * self.step < self.total {
            self.scores.push(score);
            if self.scores.len() == MOST_SCORES {
                self.scores = self.scores.iter().copied().step_by(2).collect();
                self.step *= 2;
            }
        }
    }

    /// The rows with a higher score come to about `limit`. 0 if all fit.
    pub fn threshold(&mut self, limit: u64) -> f32 {
        self.scores.sort_by(|a, b| b.total_cmp(a));
        self.scores.get((limit / self.step) as usize).copied().filter(|_| self.total > limit).unwrap_or(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::mix;

    #[test]
    fn the_threshold_weighs_rows_by_their_size() {
        // Scores are even from 0 to 1,000, and the upper half of the rows has three quarters of the bytes.
        let mut sample = Sample::new();
        for score in (0..100_000).map(|row| mix(row) % 1000) {
            sample.add(score as f32, if score < 500 { 100 } else { 300 });
        }
        assert!((730.0..770.0).contains(&sample.threshold(sample.total * 3 / 8)));
        assert!((200.0..300.0).contains(&sample.threshold(sample.total * 7 / 8)));
        assert_eq!(sample.threshold(sample.total), 0.0);
    }
}
