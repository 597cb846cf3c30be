//! Lowers the number of requests in flight when the store asks for that, and raises it again, as TCP's congestion
//! control does with packets.

use std::time::Duration;

use terrace_env::time::Instant;

/// After this long without a complaint, the limit doubles with each round of requests. Until then it grows by one, which
/// keeps it near what the store can take.
const CALM_PERIOD: Duration = Duration::from_secs(10);

/// The limit for the requests of one priority.
pub(crate) struct Throttle {
    min: usize,
    cut: Option<Cut>,
}

struct Cut {
    at: Instant,
    limit: usize,
    /// Since the limit last changed.
    successes: usize,
}

impl Throttle {
    pub fn new(min: usize) -> Self {
        Self { min, cut: None }
    }

    pub fn limit(&self, configured: usize) -> usize {
        self.cut.as_ref().map_or(configured, |cut| cut.limit.min(configured))
    }

    pub fn is_cut(&self) -> bool {
        self.cut.is_some()
    }

    /// Halves the limit, or the number of requests in flight if that is lower. A request that was `sent` before the last
    /// cut says nothing about the present limit, so one burst of refusals makes one cut.
    pub fn slow_down(&mut self, sent: Instant, in_flight: usize, configured: usize) {
        if self.cut.as_ref().is_none_or(|cut| cut.at < sent) {
            let limit = (self.limit(configured).min(in_flight) / 2).max(self.min);
            self.cut = Some(Cut { at: Instant::now(), limit, successes: 0 });
        }
    }

    pub fn succeed(&mut self, configured: usize) {
        let Some(cut) = &mut self.cut else { return };
        cut.successes += 1;
        if cut.successes >= cut.limit || cut.at.elapsed() >= CALM_PERIOD {
            cut.limit += 1;
            cut.successes = 0;
        }
        if cut.limit >= configured {
            self.cut = None;
        }
    }
}
