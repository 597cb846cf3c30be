//! Groups a region's delayed and refused writes into *episodes*, so that a stall is logged once and not for each write.

use std::time::Duration;

use terrace_common::{RegionId, TableId};
use terrace_env::time::Instant;

use crate::scheduler::pressure::StallCause;

/// An episode ends when no write has been delayed or refused for this long. Shorter gaps, such as a client's pause
/// before a retry, would split one stall into many lines.
const EPISODE_GAP: Duration = Duration::from_secs(1);

/// The current episode of one region, if it has one.
#[derive(Debug)]
pub(super) struct StallTracker {
    region: RegionId,
    table: TableId,
    episode: Option<Episode>,
}

#[derive(Debug, PartialEq)]
struct Episode {
    /// The cause when the episode began.
    cause: StallCause,
    started: Instant,
    last_stalled: Instant,
    refused_writes: u64,
}

impl StallTracker {
    pub fn new(region: RegionId, table: TableId) -> Self {
        Self { region, table, episode: None }
    }

    /// Records that a write is being held back at `now`. Returns the time by which this lengthens the episode.
    pub fn record(&mut self, cause: StallCause, is_refused: bool, now: Instant) -> Duration {
        self.end_if_idle(now);
        let episode = self.episode.get_or_insert(Episode { cause, started: now, last_stalled: now, refused_writes: 0 });
        episode.refused_writes += u64::from(is_refused);
        now - std::mem::replace(&mut episode.last_stalled, now)
    }

    pub fn end_if_idle(&mut self, now: Instant) {
        if self.episode.as_ref().is_some_and(|episode| now - episode.last_stalled >= EPISODE_GAP) {
            self.end();
        }
    }

    fn end(&mut self) {
        let Some(episode) = self.episode.take() else { return };
        terrace_telemetry::event!(
            Stall,
            duration = episode.last_stalled - episode.started,
            region = self.region.0,
            table_id = self.table.0,
            cause = episode.cause.name(),
            refused = episode.refused_writes,
        );
    }
}

impl Drop for StallTracker {
    fn drop(&mut self) {
        self.end();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalls_in_quick_succession_are_one_episode_and_the_gap_after_it_is_not_stall_time() {
        let (mut tracker, started) = (StallTracker::new(RegionId(1), TableId(1)), Instant::now());
        let at = |ms| started + Duration::from_millis(ms);
        assert_eq!(tracker.record(StallCause::Memtables, false, at(0)), Duration::ZERO);
        assert_eq!(tracker.record(StallCause::Level0, true, at(900)), Duration::from_millis(900));
        tracker.end_if_idle(at(1899));
        let episode = Episode { cause: StallCause::Memtables, started, last_stalled: at(900), refused_writes: 1 };
        assert_eq!(tracker.episode, Some(episode));

        assert_eq!(tracker.record(StallCause::Level0, false, at(1900)), Duration::ZERO);
        assert_eq!(tracker.episode.as_ref().map(|episode| episode.cause), Some(StallCause::Level0));
        tracker.end_if_idle(at(2900));
        assert_eq!(tracker.episode, None);
    }
}
