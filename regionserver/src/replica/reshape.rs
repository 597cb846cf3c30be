//! The leader's side of the commands that need a flushed region: splits, merges, schema changes and range deletes.
//! Bulk loads and clock resets are committed through here too.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{Epoch, Error, ErrorKind, KeyRange, Result};
use terrace_engine::scheduler::RegionScheduler;
use terrace_env::crash_point;
use terrace_env::time::{Instant, timeout};
use terrace_proto::cluster::region_command::{Action, Advance, Empty, Split};
use terrace_proto::cluster::step::{self, split::Place};
use terrace_proto::cluster::{self, Freeze, RegionState};
use terrace_proto::v1;
use terrace_telemetry::event;

use super::barrier::WriteBarrier;
use super::changes::Changes;
use super::peer::{CallResult, Peer, Preconditions, check_enabled, check_not_standby, check_open};
use super::split_key;
use super::traffic::Traffic;
use crate::machine::{WriteId, with_short_keys};

/// Writes are paused once the last flush would be no larger than this, so that the pause is short.
const LAST_FLUSH_BYTES: u64 = 1 << 20;
/// Under heavy writes the memtable may never get that small, so writes are paused after this many flushes in any case.
const MAX_EARLY_FLUSHES: usize = 4;
/// The longest that writes are paused. If the store is too slow for that, the command fails and writes go on.
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// About what a range delete adds to the archive's backlog, besides its keys.
const DELETE_BYTES: usize = 100;

pub(crate) struct Reshaper {
    peer: Arc<Peer>,
    scheduler: Arc<RegionScheduler<Peer>>,
    barrier: WriteBarrier,
    changes: Arc<Changes>,
    traffic: Arc<Traffic>,
}

impl Reshaper {
    pub(super) fn new(
        peer: Arc<Peer>,
        scheduler: Arc<RegionScheduler<Peer>>,
        barrier: WriteBarrier,
        changes: Arc<Changes>,
        traffic: Arc<Traffic>,
    ) -> Self {
        Self { peer, scheduler, barrier, changes, traffic }
    }

    /// Flushes, pauses writes for one small last flush, and commits `action`.
    pub(super) async fn flush_and_propose(&self, preconditions: Preconditions, action: Action) -> Result<()> {
        self.flush_and_advance(preconditions, action, None).await
    }

    /// The same, for a command that may apply changes of a standby's source.
    pub(super) async fn flush_and_advance(
        &self,
        preconditions: Preconditions,
        action: Action,
        advance: Option<Advance>,
    ) -> Result<()> {
        for _ in 0..MAX_EARLY_FLUSHES {
            self.scheduler.flush(preconditions).await?;
            if self.peer.view().usage().active_bytes <= LAST_FLUSH_BYTES {
                break;
            }
        }
        let while_paused = async {
            let _paused = self.barrier.pause_writes().await;
            self.scheduler.flush(preconditions).await?;
            self.peer.machine.check_growth(&action)?;
            crash_point(crash_point_name(&action), "proposing").await;
            self.peer.propose_advancing(preconditions, action, advance).await
        };
        timeout(MAX_PAUSE, while_paused).await.unwrap_or_else(|_| {
            terrace_env::rare_state("a pause of writes times out");
            Err(Error::new(ErrorKind::OutcomeUnknown, format!("region {} took too long to flush", self.peer.id())))
        })
    }

    /// Does nothing if the region has this generation of the schema already.
    pub async fn alter(&self, preconditions: Preconditions, schema: cluster::Schema) -> Result<()> {
        let (started, generation, table_id) = (Instant::now(), schema.generation, schema.table_id);
        if generation <= preconditions.generation {
            return Ok(());
        }
        self.flush_and_propose(preconditions, Action::Alter(schema)).await?;
        let region = self.peer.id().0;
        event!(SchemaChange, bytes = self.file_bytes(), duration = started.elapsed(), region, table_id, generation);
        Ok(())
    }

    pub async fn split(&self, preconditions: Preconditions, split: step::Split) -> Result<()> {
        let (peer, id, started) = (&self.peer, self.peer.id(), Instant::now());
        self.scheduler.flush(preconditions).await?;
        let (key, chosen_by) = match split.place() {
            Place::Key => (split.key, "key"),
            Place::Size => (split_key::by_size(id, &peer.view(), peer.time.for_read()?).await?, "size"),
            Place::Load => (split_key::by_load(id, &peer.view(), &self.traffic)?, "load"),
        };
        let shares_below = peer.view().size_estimator().shares_below(&key).await?;
        let (bytes_before, new_region_id) = (self.file_bytes(), split.new_region_id);
        self.flush_and_propose(preconditions, Action::Split(Split { key, new_region_id, shares_below })).await?;
        // Readers of the child need the parent's last changes first, and find them only in the archive.
        peer.server.archiver.hurry();
        event!(
            Split,
            bytes = bytes_before,
            duration = started.elapsed(),
            region = id.0,
            table_id = peer.view().schema().id.0,
            new_region = new_region_id,
            by = chosen_by,
        );
        Ok(())
    }

    /// The first half of a merge, on the upper region. Returns the state for the lower region to absorb, once
    /// this region's changes are archived, since its log ends with the merge.
    pub async fn freeze(&self, preconditions: Preconditions, attempt: Freeze) -> Result<RegionState> {
        if self.peer.machine.meta().frozen.is_none() {
            // If the archive fails, it is better to find out while the region still serves.
            self.changes.archive_through(self.changes.head().sequence).await?;
            self.flush_and_propose(preconditions, Action::Freeze(attempt)).await?;
        } else {
            terrace_env::rare_state("an interrupted merge is resumed");
        }
        let state = self.peer.machine.export();
        if state.frozen != Some(attempt) {
            return Err(Error::unavailable(format!("region {} is in another merge", self.peer.id())));
        }
        self.changes.archive_through(state.descriptor.as_ref().map_or(0, |descriptor| descriptor.sequence)).await?;
        Ok(state)
    }

    /// The second half of a merge, on the lower region.
    pub async fn merge(&self, preconditions: Preconditions, upper: RegionState) -> Result<()> {
        let started = Instant::now();
        let absorbed_region = upper.descriptor.as_ref().map_or(0, |descriptor| descriptor.region_id);
        self.flush_and_propose(preconditions, Action::Merge(upper)).await?;
        let (region, table_id) = (self.peer.id().0, self.peer.view().schema().id.0);
        event!(Merge, bytes = self.file_bytes(), duration = started.elapsed(), region, table_id, absorbed_region);
        Ok(())
    }

    pub async fn delete_range(&self, epoch: Epoch, mut delete: v1::DeleteRange) -> CallResult<()> {
        let (peer, id) = (&self.peer, WriteId::new(delete.id.as_ref())?);
        peer.machine.lookup_write(id)?.check_delete()?;
        let preconditions = peer.preconditions()?;
        peer.check_route(epoch, preconditions.epoch == epoch)?;
        let range = with_short_keys(terrace_proto::key_range(&delete.range));
        check_open(&peer.view())?;
        check_not_standby(&peer.view())?;
        // A disabled table can be truncated.
        if range != KeyRange::all() {
            check_enabled(&peer.view())?;
        }
        if let Err(refusal) = peer.machine.admit_write(id, range.start.len() + range.end.len()) {
            // The fence reports the time, by which sessions expire.
            peer.propose(preconditions, Action::Fence(Empty {})).await.ok();
            return Err(refusal.into());
        }
        self.changes.admit_write(range.start.len() + range.end.len() + DELETE_BYTES, Duration::MAX).await?;
        delete.range = Some(range.into());
        let committed = self.flush_and_propose(preconditions, Action::DeleteRange(delete)).await;
        committed.map_err(|error| peer.with_redirect(error))?;
        // The entry is skipped if a later write of the session got into the log before it.
        match peer.machine.lookup_write(id) {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                Err(Error::new(ErrorKind::OutcomeUnknown, error.message()).into())
            }
            _ => Ok(()),
        }
    }

    fn file_bytes(&self) -> u64 {
        let usage = self.peer.view().usage();
        usage.fast_bytes + usage.slow_bytes
    }
}

fn crash_point_name(action: &Action) -> &'static str {
    match action {
        Action::Split(_) => "split",
        Action::Freeze(_) => "freeze",
        Action::Merge(_) => "merge",
        Action::Alter(_) => "alter",
        Action::Load(_) => "load",
        Action::EndClockReset(_) => "reset-clock",
        _ => "delete-range",
    }
}
