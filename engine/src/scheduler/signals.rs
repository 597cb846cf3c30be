//! How a region's scheduler learns that there is work: from the entries that its replica applies, and from the budget
//! loops of all nodes that hold a replica.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::NodeId;
use terrace_env::time::Instant;
use terrace_store::ObjectId;
use tokio::sync::Notify;

use crate::{Goal, View};

/// How long a follower's report of pressure or of a full disk stays in force. Followers repeat theirs at least twice
/// a second, so a lost message changes nothing, and a follower that has exited holds writes up only briefly.
const FEEDBACK_LIFETIME: Duration = Duration::from_secs(1);

/// What a node that is short of memory or disk space asks of a region's leader.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Feedback {
    /// How much writes should be slowed, from 0 (not at all) to 1 (refused).
    pub pressure: f32,
    /// Asks for a flush, to free memory or to let the node truncate its log.
    pub wants_seal: bool,
    /// Asks for data to be moved to the slow levels, to free local disk.
    pub wants_demotion: bool,
    /// Asks for hot copies to be dropped, because demotion cannot free enough local disk.
    pub wants_eviction: bool,
    pub is_disk_full: bool,
    /// The node should lead nothing. Its owner may leave it behind, in place of slowing writes for it.
    pub is_sick: bool,
    /// The node is sick, and its memtables are well over their budget. It needs to be sent no more writes.
    pub is_out_of_memory: bool,
}

impl Feedback {
    /// The compaction that would free the local disk space that is asked for.
    pub(super) fn space_goal(&self) -> Option<Goal> {
        if self.wants_demotion { Some(Goal::Demote) } else { self.wants_eviction.then_some(Goal::Evict) }
    }
}

/// The requests that wait for one replica's scheduler. None of this is replicated.
#[derive(Debug, Default)]
pub struct Signals {
    pub(super) flush_wakeup: Notify,
    pub(super) compaction_wakeup: Notify,
    is_seal_requested: AtomicBool,
    /// When this replica applied the first write of the active memtable.
    unsealed_since: Mutex<Option<Instant>>,
    /// When this replica last applied a seal.
    sealed_at: Mutex<Option<Instant>>,
    /// Since when this replica's flushes have all failed in its present term as leader, and how many have.
    flush_failures: Mutex<Option<(Instant, u32)>>,
    /// [`Goal::Demote`] or [`Goal::Evict`], if some replica needs space on its local disk.
    space_request: Mutex<Option<Goal>>,
    /// The packs that the region should copy its SSTs out of.
    due_packs: Mutex<Arc<HashSet<ObjectId>>>,
    repack_wakeup: Notify,
    /// The latest report of each follower that is under pressure.
    follower_pressures: Mutex<Vec<PressureReport>>,
    /// The followers that have reported a full disk, each with the time of its last report.
    full_followers: Mutex<Vec<(NodeId, Instant)>>,
}

#[derive(Debug)]
struct PressureReport {
    node: NodeId,
    pressure: f32,
    received: Instant,
}

impl PressureReport {
    fn is_fresh(&self) -> bool {
        self.received.elapsed() < FEEDBACK_LIFETIME
    }
}

impl Signals {
    /// The replica has applied writes to the region of `view`.
    pub fn on_write(&self, view: &View) {
        self.unsealed_since.lock().get_or_insert_with(Instant::now);
        // Not a seal request, which a follower would forward: only the leader decides that a memtable is full.
        if view.is_full() {
            self.flush_wakeup.notify_one();
        }
    }

    /// The replica is applying a seal.
    pub fn on_seal(&self) {
        self.unsealed_since.lock().take();
        *self.sealed_at.lock() = Some(Instant::now());
    }

    /// The replica has applied an edit, or any other change of more than the memtable.
    pub fn on_files_changed(&self) {
        self.is_seal_requested.store(false, Relaxed);
        self.compaction_wakeup.notify_one();
    }

    /// Takes feedback from the node `from`, which may be this one.
    pub fn on_feedback(&self, from: NodeId, feedback: Feedback) {
        if feedback.wants_seal {
            self.request_seal();
        }
        if feedback.is_disk_full {
            let mut full = self.full_followers.lock();
            full.retain(|(node, _)| *node != from);
            full.push((from, Instant::now()));
        }
        if let Some(goal) = feedback.space_goal() {
            *self.space_request.lock() = Some(goal);
            self.compaction_wakeup.notify_one();
        }
        let mut reports = self.follower_pressures.lock();
        reports.retain(|report| report.node != from && report.is_fresh());
        if feedback.pressure > 0.0 {
            reports.push(PressureReport { node: from, pressure: feedback.pressure, received: Instant::now() });
        }
    }

    /// Forgets a follower's pressure and its full disk, which then no longer hold writes back.
    pub fn disregard(&self, follower: NodeId) {
        self.follower_pressures.lock().retain(|report| report.node != follower);
        self.full_followers.lock().retain(|(node, _)| *node != follower);
    }

    /// Asks for the memtable to be sealed and flushed. On a follower, the budget loop forwards this to the leader.
    pub fn request_seal(&self) {
        if !self.is_seal_requested.swap(true, Relaxed) {
            self.flush_wakeup.notify_one();
        }
    }

    pub(super) fn request_repack(&self, packs: Arc<HashSet<ObjectId>>) {
        *self.due_packs.lock() = packs;
        self.repack_wakeup.notify_one();
    }

    pub(super) async fn wait_for_repack_request(&self) {
        self.repack_wakeup.notified().await;
    }

    pub(super) fn take_due_packs(&self) -> Arc<HashSet<ObjectId>> {
        std::mem::take(&mut self.due_packs.lock())
    }

    pub(super) fn take_seal_request(&self) -> bool {
        self.is_seal_requested.swap(false, Relaxed)
    }

    pub(super) fn space_request(&self) -> Option<Goal> {
        *self.space_request.lock()
    }

    pub(super) fn clear_space_request(&self) {
        *self.space_request.lock() = None;
    }

    /// How long ago the active memtable got its first write. Zero if it has none.
    pub(super) fn memtable_age(&self) -> Duration {
        self.unsealed_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// How long ago the newest sealed memtable was sealed.
    pub(super) fn seal_age(&self) -> Duration {
        self.sealed_at.lock().map_or(Duration::ZERO, |at| at.elapsed())
    }

    /// Records whether a flush has written and uploaded its SSTs.
    pub(super) fn record_flush(&self, has_succeeded: bool) {
        let mut failures = self.flush_failures.lock();
        let (since, count) = failures.unwrap_or_else(|| (Instant::now(), 0));
        *failures = (!has_succeeded).then_some((since, count.saturating_add(1)));
    }

    pub(super) fn forget_flush_failures(&self) {
        *self.flush_failures.lock() = None;
    }

    /// Since when flushes have been failing, if more than one has.
    pub(super) fn flushes_failing_since(&self) -> Option<Instant> {
        self.flush_failures.lock().filter(|(_, count)| *count > 1).map(|(since, _)| since)
    }

    pub(super) fn is_follower_disk_full(&self) -> bool {
        let mut full = self.full_followers.lock();
        full.retain(|(_, reported)| reported.elapsed() < FEEDBACK_LIFETIME);
        !full.is_empty()
    }

    /// The highest pressure that any follower reports.
    pub(super) fn follower_pressure(&self) -> f64 {
        let reports = self.follower_pressures.lock();
        reports.iter().filter(|report| report.is_fresh()).map(|report| f64::from(report.pressure)).fold(0.0, f64::max)
    }
}
