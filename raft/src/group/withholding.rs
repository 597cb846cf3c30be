//! Lets a leader *withhold* its log from a follower that has no room for it. To openraft, that follower is down.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::NodeId;
use terrace_env::time::{Instant, timeout_at};
use tokio::sync::Notify;

/// Withholding ends by itself after this long, so that a follower that is no longer heard from, or a caller that has
/// stopped, cannot keep the group from a quorum. Callers renew it a few times in that time.
const LIFETIME: Duration = Duration::from_secs(1);

/// What a follower is not sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Withheld {
    /// It still gets a snapshot once the entries that it lacks have been purged.
    Entries,
    EntriesAndSnapshots,
}

#[derive(Default)]
pub struct Withholding {
    /// With the time at which each ends.
    followers: Mutex<BTreeMap<NodeId, (Withheld, Instant)>>,
    relaxed: Notify,
}

impl Withholding {
    pub fn set(&self, node: NodeId, withheld: Option<Withheld>) {
        let mut followers = self.followers.lock();
        let before = match withheld {
            Some(withheld) => followers.insert(node, (withheld, Instant::now() + LIFETIME)),
            None => followers.remove(&node),
        };
        if before.map(|(before, _)| before) > withheld {
            self.relaxed.notify_waiters();
        }
    }

    /// If at least `what` is withheld from `node`, the time at which that ends unless it is renewed.
    fn end(&self, node: NodeId, what: Withheld) -> Option<Instant> {
        let (withheld, end) = *self.followers.lock().get(&node)?;
        (withheld >= what && end > Instant::now()).then_some(end)
    }

    pub fn covers(&self, node: NodeId, what: Withheld) -> bool {
        self.end(node, what).is_some()
    }

    /// Returns once [`Self::covers`] is false.
    pub async fn released(&self, node: NodeId, what: Withheld) {
        loop {
            let relaxed = self.relaxed.notified();
            let Some(end) = self.end(node, what) else { return };
            timeout_at(end, relaxed).await.ok();
        }
    }
}
