//! Tells a slow disk from one that is only busy now and then, by how long the log's writes and syncs take.

use std::time::Duration;

use terrace_env::time::Instant;

/// A frame is slow if it takes this long, plus [`TIME_PER_MIB`]. A hard disk that is busy with compactions stays below.
const SLOW_FRAME_TIME: Duration = Duration::from_millis(200);
/// Allows for a disk that writes only 20 MiB a second.
const TIME_PER_MIB: Duration = Duration::from_millis(50);
/// The disk is slow once at least this many frames in a row, over at least this long, have been slow. Less would move
/// leaderships for a passing stall, and with more, the writes of the regions led here would crawl for longer.
const MIN_SLOW_FRAMES: u32 = 4;
const MIN_SLOW_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct SlowDiskDetector {
    /// When the present run of slow frames began, and its length.
    run: Option<(Instant, u32)>,
}

impl SlowDiskDetector {
    /// Records a frame of `bytes` that was written and synced between two instants. Returns whether the disk is slow.
    pub fn record(&mut self, bytes: u64, started: Instant, ended: Instant) -> bool {
        if ended - started < SLOW_FRAME_TIME + TIME_PER_MIB * (bytes >> 20) as u32 {
            self.run = None;
            return false;
        }
        let (since, frames) = self.run.get_or_insert((started, 0));
        *frames = frames.saturating_add(1);
        *frames >= MIN_SLOW_FRAMES && ended - *since >= MIN_SLOW_TIME
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the disk counts as slow after these frames, given as their MiB and their milliseconds.
    fn is_slow_after(frames: &[(u64, u64)]) -> bool {
        let (mut detector, mut now, mut is_slow) = (SlowDiskDetector::default(), Instant::now(), false);
        for (mib, ms) in frames {
            let started = now;
            now += Duration::from_millis(*ms);
            is_slow = detector.record(mib << 20, started, now);
        }
        is_slow
    }

    #[test]
    fn only_a_long_run_of_frames_that_are_slow_for_their_size_makes_a_slow_disk() {
        assert!(is_slow_after(&[(0, 300); 10]));
        assert!(!is_slow_after(&[(0, 300); 9]));
        assert!(!is_slow_after(&[(0, 9000)]), "one stall");
        assert!(!is_slow_after(&[(16, 900); 10]), "large frames");
        assert!(!is_slow_after(&[[(0, 900); 10].as_slice(), &[(0, 1)]].concat()), "recovered");
    }
}
