//! What keeps the rows of a row group still: latches for writers, and repetition for readers.
//!
//! A group has a latch beside those of its rows, because no row latch can keep a new row out of a range that a
//! transaction has scanned. Plain writes share it, and a transaction holds it alone, each until it has been applied.
//! There is no deadlock, since a call takes the write barrier first, then its groups' latches in order of key, and
//! only then the latches of rows.
//!
//! The engine has no snapshots. So a read of several rows of a group is repeated if a write to the group was applied
//! meanwhile. A read that keeps being disturbed takes the group's latch alone, which only the leader can do.

use std::sync::Arc;

use terrace_common::{Epoch, Error, Result, RowGroups};
use terrace_engine::View;
use terrace_raft::Term;

use super::latches::{Access, Latch, Latches};
use super::peer::{CallResult, Peer, check_enabled};

/// How often a read is tried without a latch. The first attempt may wait for the store, and the second then finds its
/// blocks cached. If that one is disturbed too, the group is busy, and a third would probably be as well.
const UNLATCHED_ATTEMPTS: u32 = 2;

/// The groups of one region. A table without groups has none of these.
pub(super) struct Groups {
    pub rule: RowGroups,
    latches: Arc<Latches>,
}

impl Groups {
    pub fn new(rule: RowGroups) -> Self {
        Self { rule, latches: Arc::default() }
    }

    /// Keeps transactions out of the groups of `rows`.
    pub async fn share(&self, mut rows: Vec<&[u8]>) -> Result<Vec<Latch>> {
        rows.iter_mut().for_each(|row| *row = self.rule.group_of(row));
        rows.sort_unstable();
        rows.dedup();
        let mut latches = Vec::with_capacity(rows.len());
        for group in rows {
            latches.push(self.acquire(group, Access::SHARED).await?);
        }
        Ok(latches)
    }

    /// Waits until the group's earlier writes have been applied, and keeps later ones out.
    pub async fn lock(&self, group: &[u8]) -> Result<Latch> {
        self.acquire(group, Access::EXCLUSIVE).await
    }

    async fn acquire(&self, group: &[u8], access: Access) -> Result<Latch> {
        match self.latches.try_acquire(group, access) {
            Ok(latch) => Ok(latch),
            Err(waiter) => waiter.await.map_err(|_| Error::unavailable("the region is closing")),
        }
    }

    /// Begins a read of one instant. The caller has passed Raft's read barrier.
    pub fn read<'a>(&'a self, peer: &'a Peer, epoch: Epoch, group: &'a [u8]) -> GroupRead<'a> {
        GroupRead { groups: self, peer, epoch, group, attempts: 0, version: 0, latch: None }
    }
}

/// The attempts of one read. The caller reads from each [view](Self::next_view) until one [was still](Self::was_still).
pub(super) struct GroupRead<'a> {
    groups: &'a Groups,
    peer: &'a Peer,
    epoch: Epoch,
    group: &'a [u8],
    attempts: u32,
    /// The group's, when the latest attempt began.
    version: u32,
    /// A latch keeps out only the writes of the term in which it was taken.
    latch: Option<(Term, Latch)>,
}

impl GroupRead<'_> {
    pub async fn next_view(&mut self) -> CallResult<View> {
        let peer = self.peer;
        if self.latch.is_some() {
            return Err(peer.with_redirect(Error::unavailable("the region's leader has changed")));
        }
        if self.attempts == UNLATCHED_ATTEMPTS {
            let term = peer.preconditions()?.term;
            self.latch = Some((term, self.groups.lock(self.group).await?));
        }
        self.attempts += 1;
        self.version = peer.machine.group_version(self.group);
        let view = peer.view();
        peer.check_route(self.epoch, view.range().contains(self.group))?;
        check_enabled(&view)?;
        Ok(view)
    }

    /// Releases the latch, if it is held, for a caller that has to wait for something else.
    pub fn start_over(&mut self) {
        (self.attempts, self.latch) = (0, None);
    }

    /// Whether no write to the group has been applied since the latest view was taken.
    pub async fn was_still(&self) -> bool {
        let peer = self.peer;
        if peer.machine.group_version(self.group) == self.version {
            return true;
        }
        terrace_env::rare_state("a write disturbs a read of its row group");
        // Under the latch, the write was to another group that shares the version, unless it came from a new leader.
        let Some((term, _)) = &self.latch else { return false };
        peer.group.read_barrier().await.is_ok() && peer.group.leading() == Some(*term)
    }
}
