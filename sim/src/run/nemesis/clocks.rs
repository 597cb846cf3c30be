//! The servers' wall clocks, which drift within the plan's skew. One at a time may also be far off.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use terrace_env::sim::{Host, random_source, sleep};

use crate::run::Context;

/// Clocks move in steps, forwards and backwards, as they do when a time daemon corrects them.
const STEP_INTERVAL: Duration = Duration::from_secs(1);
/// A clock crosses its whole range in no fewer steps than twice this.
const STEPS_TO_MAX_SKEW: i64 = 10;

pub(super) struct Clocks {
    max_skew_ms: i64,
    may_start_wrong: bool,
    state: Mutex<State>,
}

struct State {
    skews_ms: Vec<(Host, i64)>,
    /// There is only ever one, since the cluster follows a jump of most clocks.
    wrong: Option<(Host, i64)>,
}

impl Clocks {
    pub fn new(context: &Context) -> Self {
        let (max_skew_ms, mut random) = (context.plan.max_clock_skew.as_millis() as i64, random_source("skew"));
        let hosts = context.cluster.all().into_iter().map(|server| server.host.clone());
        let skews_ms = hosts.map(|host| (host, random.random_range(-max_skew_ms..=max_skew_ms))).collect();
        let state = State { skews_ms, wrong: None };
        state.apply();
        Self { max_skew_ms, may_start_wrong: context.plan.outvotes_a_clock(), state: state.into() }
    }

    pub async fn drift(self: Arc<Self>) {
        let (max_step_ms, mut random) = (self.max_skew_ms / STEPS_TO_MAX_SKEW, random_source("drift"));
        loop {
            sleep(STEP_INTERVAL).await;
            let mut state = self.state.lock();
            for (_, skew_ms) in &mut state.skews_ms {
                *skew_ms += random.random_range(-max_step_ms..=max_step_ms);
                *skew_ms = (*skew_ms).clamp(-self.max_skew_ms, self.max_skew_ms);
            }
            state.apply();
        }
    }

    /// Returns false, and does nothing, if a clock is wrong already or the host has joined later.
    pub fn jump(&self, host: &Host, offset_ms: i64) -> bool {
        let mut state = self.state.lock();
        if state.wrong.is_some() || state.skews_ms.iter().all(|(other, _)| other != host) {
            return false;
        }
        state.wrong = Some((host.clone(), offset_ms));
        state.apply();
        true
    }

    /// Corrects the wrong clock. No other can jump until [`Self::allow_jump`].
    pub fn correct(&self) {
        let mut state = self.state.lock();
        state.wrong.iter_mut().for_each(|(_, offset_ms)| *offset_ms = 0);
        state.apply();
    }

    pub fn allow_jump(&self) {
        self.state.lock().wrong = None;
    }

    /// Corrects a host's clock if its server would otherwise believe it.
    pub fn prepare_start(&self, host: &Host) {
        if !self.may_start_wrong && self.state.lock().wrong.as_ref().is_some_and(|(wrong, _)| wrong == host) {
            self.correct();
        }
    }
}

impl State {
    fn apply(&self) {
        for (host, skew_ms) in &self.skews_ms {
            let jump_ms = self.wrong.as_ref().filter(|(wrong, _)| wrong == host).map_or(0, |(_, offset_ms)| *offset_ms);
            host.set_clock_offset(skew_ms + jump_ms);
        }
    }
}
