//! One fault while it is injected.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use terrace_env::sim::{now, sleep};

use super::supervisor::Supervisor;
use crate::run::{Context, FaultKind};
use crate::{Server, trace};

/// How long a fault waits for the operation that it is to strike. An idle server uses its disk and the store this often.
pub(super) const AMBUSH_TIME: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Strike<'a> {
    pub context: &'a Context,
    pub supervisor: &'a Supervisor,
    pub number: usize,
    pub kind: FaultKind,
    pub length: Duration,
    /// It was running when the fault began.
    pub victim: Arc<Server>,
    /// This fault's own, so that leaving it out changes no other.
    pub random: SmallRng,
}

impl Strike<'_> {
    pub fn describe(&self, detail: impl Display) {
        let Self { number, kind, length, victim, .. } = self;
        trace::heading(format_args!("fault {number}, {kind:?} at {:?} for {length:?}: {detail}", victim.host));
    }

    /// Keeps a server that has been killed down for the fault's length.
    pub async fn keep_down(&self, server: &Server) {
        let _hold = self.supervisor.hold(server);
        sleep(self.length).await;
    }
}

/// Returns whether `holds` has become true within `limit`.
pub(super) async fn wait_until(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let deadline = now() + limit;
    while !holds() {
        if now() >= deadline {
            return false;
        }
        sleep(POLL_INTERVAL).await;
    }
    true
}
