//! The simulation's side of crash points, planted bugs and the counters of rare states.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Host;
use super::world::shared;

#[derive(Default)]
struct Hooks {
    armed: Mutex<Vec<Armed>>,
    planted: Mutex<BTreeSet<String>>,
    rare_states: Mutex<BTreeMap<&'static str, u64>>,
}

struct Armed {
    point: String,
    host: Option<Host>,
    reached: oneshot::Sender<HeldTask>,
}

/// An armed [crash point](crate::crash_point). Dropping it disarms the point.
pub struct CrashPoint(oneshot::Receiver<HeldTask>);

/// A task that waits at a crash point until this is dropped.
pub struct HeldTask {
    pub host: Host,
    _release: oneshot::Sender<()>,
}

impl CrashPoint {
    /// Makes the first task that gets to `point`, such as `split.committed`, wait there. With `host`, only a task of that
    /// host counts.
    pub fn arm(point: &str, host: Option<&Host>) -> Self {
        let (reached, receiver) = oneshot::channel();
        shared::<Hooks>().armed.lock().push(Armed { point: point.to_owned(), host: host.cloned(), reached });
        Self(receiver)
    }

    /// Waits until a task is at the point.
    pub async fn reached(self) -> HeldTask {
        self.0.await.expect("an armed point is removed only to report a task")
    }
}

#[cfg(debug_assertions)]
pub(crate) async fn wait_at(point: &str, host: &Host) {
    let (release, released) = oneshot::channel();
    {
        let hooks = shared::<Hooks>();
        let mut armed = hooks.armed.lock();
        armed.retain(|armed| !armed.reached.is_closed());
        let is_match = |armed: &Armed| armed.point == point && armed.host.as_ref().is_none_or(|only| only == host);
        let Some(at) = armed.iter().position(is_match) else { return };
        armed.remove(at).reached.send(HeldTask { host: host.clone(), _release: release }).ok();
    }
    released.await.ok();
}

/// Switches a planted bug on, in every process of this world.
pub fn plant(bug: &str) {
    shared::<Hooks>().planted.lock().insert(bug.to_owned());
}

#[cfg(debug_assertions)]
pub(crate) fn is_planted(bug: &str) -> bool {
    shared::<Hooks>().planted.lock().contains(bug)
}

/// How often each [rare state](crate::rare_state) has been reached in this world.
pub fn rare_states() -> BTreeMap<&'static str, u64> {
    shared::<Hooks>().rare_states.lock().clone()
}

pub(crate) fn count_rare_state(name: &'static str) {
    *shared::<Hooks>().rare_states.lock().entry(name).or_default() += 1;
}
