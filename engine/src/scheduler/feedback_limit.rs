//! Limits how often a node repeats its feedback to the leaders of the regions that it follows.
//!
//! Pressure and a lack of disk space concern most regions at once, and last for many rounds of the budget loop. With
//! hundreds of regions, a message for each in every round would take CPU time from the jobs that end the shortage.

use std::time::Duration;

use terrace_env::time::Instant;

use crate::Usage;
use crate::scheduler::budgets::has_unflushed_writes;
use crate::scheduler::signals::Feedback;

/// After a round's messages, the next wait this long for each. A node with few regions is then not limited at all.
const PAUSE_PER_MESSAGE: Duration = Duration::from_millis(1);
/// Well under the time for which a leader believes a report.
const MAX_PAUSE: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct FeedbackLimit {
    paused_until: Option<Instant>,
    /// Whether the last round that was not paused reported pressure.
    has_reported_pressure: bool,
}

impl FeedbackLimit {
    /// Keeps the requests that this round sends, each with whatever identifies its region. `pressure` is the node's.
    pub fn filter<T>(&mut self, requests: &mut Vec<(T, Feedback, Usage)>, pressure: f64, now: Instant) {
        // Empty feedback tells a leader that the pressure is over. That is never delayed, because writers wait for it.
        let is_relieved = self.has_reported_pressure && pressure == 0.0;
        if !is_relieved && self.paused_until.is_some_and(|until| now < until) {
            // A request for a flush frees memory, and stops by itself as soon as the leader has sealed.
            requests.retain(|(_, request, _)| request.wants_seal);
            self.has_reported_pressure |= pressure > 0.0 && !requests.is_empty();
            return;
        }
        requests.retain(|(_, request, usage)| {
            *request != Feedback::default() || is_relieved && has_unflushed_writes(usage)
        });
        self.has_reported_pressure = pressure > 0.0;
        self.paused_until = Some(now + (PAUSE_PER_MESSAGE * requests.len() as u32).min(MAX_PAUSE));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_regions_repeat_their_pressure_seldom_but_ask_for_flushes_and_report_its_end_at_once() {
        let (mut limit, start) = (FeedbackLimit::default(), Instant::now());
        let mut sent = |at_ms, pressure: f32, seals| {
            let usage = Usage { active_bytes: 1, ..Usage::default() };
            let request = |at| ((), Feedback { pressure, wants_seal: at < seals, ..Feedback::default() }, usage);
            let mut requests = (0..200).map(request).collect();
            limit.filter(&mut requests, pressure.into(), start + Duration::from_millis(at_ms));
            requests.len()
        };
        assert_eq!([sent(0, 0.0, 0), sent(40, 0.5, 0), sent(80, 0.5, 0), sent(120, 0.5, 3)], [0, 200, 0, 3]);
        assert_eq!([sent(240, 0.5, 0), sent(280, 0.0, 0), sent(320, 0.0, 0), sent(900, 0.0, 0)], [200, 200, 0, 0]);
    }
}
