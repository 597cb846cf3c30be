//! A region's Raft state machine: its replicated state, and how each log entry changes that state.
//!
//! Applying an entry reads no file and no clock, and never waits for memory. Whether an entry is refused depends only
//! on the entries before it: see [`checks`].
//!
//! A *seal* entry closes the memtable, and a later *edit* entry replaces that memtable with files. A Raft snapshot
//! holds the state as of the seal together with the manifest as of the edit. So a replica that starts from a snapshot
//! replays the entries between the two, and must skip those that would change the manifest again. A snapshot is
//! stored only once the changes that it covers are in the log archive: see [`change_log`].

mod change_log;
mod checks;
mod clock;
pub(crate) mod fingerprint;
mod group_versions;
mod host;
mod limits;
mod nonces;
mod reshape;
mod sessions;
mod skipped;
mod state;
pub(crate) mod write_record;
mod writes;

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use prost::Message;
use terrace_common::{Error, NodeId, RegionId, Result};
use terrace_engine::scheduler::Signals;
use terrace_engine::{Edit, Engine, Region, View};
use terrace_env::crash_point;
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::region_command::Action;
use terrace_proto::cluster::{FollowerFeedback, Head, RegionCommand, RegionDescriptor, RegionState, SourcePosition};
use terrace_raft::{Applied, Position, Snapshot, StateMachine};
use tokio::sync::{Notify, watch};

use crate::feedback;
pub(crate) use change_log::{Backlog, ChangeLog, Content, MarkNeed, Shape};
use checks::{Conditions, Decision};
use clock::RegionClock;
use group_versions::GroupVersions;
pub(crate) use host::MachineHost;
use limits::StateSize;
pub(crate) use limits::with_short_keys;
use reshape::PreparedSplit;
pub(crate) use sessions::WriteId;
pub(crate) use skipped::SkippedWrites;
pub(crate) use state::RegionMeta;
use state::{DecodedRegion, State};
pub(crate) use write_record::WriteRecord;

pub(crate) struct Machine {
    pub id: RegionId,
    /// Only this machine may seal, edit or write it.
    pub region: Region,
    pub clock: RegionClock,
    /// Wakes the scheduler's flushes and compactions.
    pub signals: Signals,
    /// Wakes the leader's checkpoint loop.
    pub files_changed: Notify,
    /// The last change that has been applied.
    pub head: watch::Sender<Head>,
    /// Wakes the leader when [`ChangeLog::mark_need`] may have risen.
    pub mark_due: Notify,
    /// A copy of the state's, for requests to read without a lock.
    meta: ArcSwap<RegionMeta>,
    state: Mutex<State>,
    group_versions: GroupVersions,
    host: Weak<dyn MachineHost>,
}

/// The log entry that is being applied.
#[derive(Clone, Copy)]
struct Entry<'a> {
    position: &'a Position,
    /// Whether its change gets a sequence, as from cluster version 2.
    is_counted: bool,
}

/// What became of a command. An error that stops the replica is returned apart from this.
enum Outcome {
    /// With a snapshot, if the command makes a new one possible.
    Applied(Option<Snapshot>),
    /// Every replica refuses the command alike, and the proposer gets the error.
    Refused(Error),
    /// An accepted split. The rest of its work waits for the disk, so it is done without the state's lock.
    Splitting(Box<PreparedSplit>),
}

impl Machine {
    pub fn open(engine: &Engine, host: Weak<dyn MachineHost>, snapshot: Bytes) -> Result<Self> {
        let DecodedRegion { id, schema, range, manifest, state } = DecodedRegion::from_snapshot(snapshot)?;
        Ok(Self {
            id,
            clock: RegionClock::new(state.clock_ms),
            signals: Signals::default(),
            files_changed: Notify::new(),
            head: watch::Sender::new(state.changes.head()),
            mark_due: Notify::new(),
            region: Region::open(engine, schema, range, manifest)?,
            meta: ArcSwap::from_pointee(state.meta),
            state: Mutex::new(state),
            group_versions: GroupVersions::default(),
            host,
        })
    }

    /// Refuses a snapshot that [`Self::open`] could not decode.
    pub fn validate(snapshot: Bytes) -> Result<()> {
        DecodedRegion::from_snapshot(snapshot).map(drop)
    }

    pub fn view(&self) -> View {
        self.region.view()
    }

    pub fn meta(&self) -> RegionMeta {
        **self.meta.load()
    }

    /// Both are of the same epoch, which two separate calls would not guarantee.
    pub fn meta_and_view(&self) -> (RegionMeta, View) {
        let state = self.state.lock();
        (state.meta, self.view())
    }

    /// The log index of the entry that last changed the manifest.
    pub fn manifest_index(&self) -> u64 {
        self.state.lock().manifest_index
    }

    /// The region as of its last flush.
    pub fn descriptor(&self) -> RegionDescriptor {
        let state = self.state.lock();
        RegionDescriptor {
            clock_ms: state.flushed_clock_ms,
            sequence: state.flushed_head.sequence,
            changed_ms: state.flushed_head.committed_ms,
            source_positions: Vec::new(),
            ..state.descriptor(self.id, &self.view())
        }
    }

    pub fn changes<T>(&self, read: impl FnOnce(&ChangeLog) -> T) -> T {
        read(&self.state.lock().changes)
    }

    /// Forgets the archived changes that streams no longer need, and returns the backlog.
    pub fn tidy_changes(&self) -> Option<Backlog> {
        let changes = &mut self.state.lock().changes;
        changes.forget_old_changes();
        changes.backlog()
    }

    /// This server has uploaded the changes up to `sequence`.
    pub fn set_archived(&self, sequence: u64) {
        self.state.lock().changes.set_archived(sequence);
        self.mark_due.notify_one();
    }

    /// The region's keys and links, with the source positions of all that it has applied.
    pub fn locate(&self) -> RegionDescriptor {
        RegionDescriptor { manifest: Bytes::new(), ..self.state.lock().descriptor(self.id, &self.view()) }
    }

    pub fn source_positions(&self) -> Vec<SourcePosition> {
        self.state.lock().source_positions.clone()
    }

    /// The replicated state without the memtables. For a flushed region, that is all of it.
    pub fn export(&self) -> RegionState {
        self.state.lock().export(self.id, &self.view())
    }

    /// What has already been applied of a write. Fails if the write must not be proposed.
    pub fn lookup_write(&self, id: WriteId) -> Result<WriteRecord> {
        self.state.lock().sessions.lookup(id)
    }

    /// A number that changes whenever a write to the row group is applied, and sometimes for one to another group.
    pub fn group_version(&self, group: &[u8]) -> u32 {
        // An entry is applied under this lock, so none is half applied now.
        let _state = self.state.lock();
        self.group_versions.get(group)
    }

    /// Whether [`Self::admit_write`] may refuse any write.
    pub fn are_sessions_full(&self) -> bool {
        self.state.lock().sessions.is_full()
    }

    /// Fails if the sessions have no room for `bytes` more of a write. They expire only as commands report the time, so the
    /// caller must then propose some other command.
    pub fn admit_write(&self, id: WriteId, bytes: usize) -> Result<()> {
        self.state.lock().sessions.admit(id, bytes)
    }

    pub fn has_too_many_results(&self) -> bool {
        self.state.lock().sessions.has_too_many_results()
    }

    /// Fails if a command would make the state too large. See [`limits`].
    pub fn check_growth(&self, action: &Action) -> Result<()> {
        let session_bytes = self.state.lock().sessions.bytes();
        limits::check(self.id, action, StateSize { manifest: self.view().manifest(), session_bytes }, || self.export())
    }

    fn execute(&self, position: &Position, command: RegionCommand, skipped: &mut SkippedWrites) -> Result<Outcome> {
        let action =
            command.action.ok_or_else(|| Error::corrupt("the log has a command that this build does not know"))?;
        let view = self.view();
        let state = &mut *self.state.lock();

        // Time passes with every command, even one that is then refused.
        state.clock_ms = state.clock_ms.max(command.clock_ms);
        self.clock.advance(state.clock_ms);
        state.sessions.advance_time(command.elapsed_ms);
        if command.drops_results {
            state.sessions.drop_results();
        }
        // Changes count from the first marked one on, even under a leader that has yet to hear of cluster version 2.
        // Otherwise the archive would lack writes, and show no gap.
        let is_counted = command.archived_sequence.is_some() || state.changes.head().sequence > 0;
        state.changes.mark(command.archived_sequence.unwrap_or(0));
        let entry = Entry { position, is_counted };

        let conditions = Conditions {
            is_frozen: state.meta.frozen.is_some(),
            is_replay: position.index() <= state.manifest_index,
            is_stale: command.epoch != state.meta.epoch.0 || command.generation != view.schema().generation,
            is_resetting_clock: state.meta.is_resetting_clock(),
            is_flushed: view.is_flushed(),
        };
        match checks::decide(&action, conditions) {
            Decision::Apply => {}
            Decision::Skip => {
                terrace_env::rare_state("a replayed edit is skipped");
                return Ok(Outcome::Applied(None));
            }
            Decision::Refuse(reason) => {
                terrace_env::rare_state("a committed command is refused");
                return Ok(Outcome::Refused(checks::refusal(self.id, reason)));
            }
        }

        // The positions move first, since a snapshot that the command makes must have them.
        let mut positions_before = None;
        if let Some(advance) = command.advance {
            if !state.source_positions.iter().eq(&advance.before) {
                return Ok(Outcome::Refused(checks::refusal(
                    self.id,
                    "has taken other changes of the source meanwhile",
                )));
            }
            positions_before = Some(std::mem::replace(&mut state.source_positions, advance.after));
        }

        // The checks are done, so the order of these arms does not matter.
        let outcome = match action {
            Action::Fence(_) => Outcome::Applied(None),
            Action::Writes(writes) => {
                if let Some(groups) = view.schema().row_groups {
                    self.group_versions.raise_for(groups, &writes)?;
                }
                if writes.writes.iter().any(|write| write.parts.len() == 1) {
                    view.record_small_write();
                }
                if is_counted && state.changes.head().sequence == 0 && !view.is_flushed() {
                    // The memtable has writes of cluster version 1, which only a flush gets into the store.
                    self.signals.request_seal();
                }
                let applied =
                    writes::apply_once(writes, &mut state.sessions, skipped, |delta| self.region.apply(delta))?;
                if is_counted && applied.bytes() > 0 {
                    state.changes.push_writes(&view, state.clock_ms, position.index(), applied);
                }
                self.signals.on_write(&view);
                Outcome::Applied(None)
            }
            Action::Seal(_) => Outcome::Applied(self.apply_seal(state, position)),
            Action::Edit(edit) => self.apply_edit(state, position.index(), &edit)?,
            Action::Thaw(attempt) => {
                terrace_env::rare_state("a frozen region is thawed");
                state.meta.frozen = state.meta.frozen.filter(|frozen| *frozen != attempt);
                self.publish(state);
                Outcome::Applied(None)
            }
            Action::AbortMerge(_) => {
                terrace_env::rare_state("a merge is aborted");
                // The frozen neighbour can be merged only at the old epoch.
                state.meta.epoch.0 += 1;
                self.publish(state);
                Outcome::Applied(None)
            }
            Action::BeginClockReset(_) => {
                state.meta.reset_from_ms = state.meta.reset_from_ms.max(state.clock_ms);
                // The reset changes timestamps, so a standby's region then differs from its source.
                state.source_positions.clear();
                state.clock_ms = command.clock_ms;
                self.clock.set(state.clock_ms);
                state.changes.set_clock_back(state.clock_ms);
                state.flushed_head.committed_ms = state.flushed_head.committed_ms.min(state.clock_ms);
                self.publish(state);
                Outcome::Applied(None)
            }
            Action::Split(split) => match reshape::prepare_split(self.id, &view, state, position, &split) {
                Ok(split) => Outcome::Splitting(Box::new(split)),
                Err(refusal) => Outcome::Refused(refusal),
            },
            Action::Alter(schema) => self.reshape(state, entry, |state| reshape::alter(&self.region, state, schema)),
            Action::DeleteRange(delete) => {
                self.reshape(state, entry, |state| reshape::delete_range(&self.region, state, &delete))
            }
            Action::Load(files) => self.reshape(state, entry, |_| reshape::load(&self.region, &files).map(Some)),
            Action::Freeze(attempt) => {
                self.reshape(state, entry, |state| reshape::freeze(self.id, &view, state, attempt).map(|()| None))
            }
            Action::Merge(upper) => {
                let is_counted = is_counted || upper.descriptor.as_ref().is_some_and(|upper| upper.sequence > 0);
                self.reshape(state, Entry { is_counted, ..entry }, |state| {
                    let change = reshape::merge(self.id, &self.region, state, upper)?;
                    self.clock.advance(state.clock_ms);
                    Ok(Some(change))
                })
            }
            Action::EndClockReset(_) => {
                self.reshape(state, entry, |state| reshape::end_clock_reset(&self.region, state).map(|()| None))
            }
        };
        if let (Outcome::Refused(_), Some(before)) = (&outcome, positions_before) {
            state.source_positions = before;
        }
        Ok(outcome)
    }

    /// Returns a snapshot if there is nothing to flush.
    fn apply_seal(&self, state: &mut State, position: &Position) -> Option<Snapshot> {
        self.signals.on_seal();
        if self.region.seal(position.index()) {
            state.seals.push_back((position.clone(), state.export(self.id, &self.view())));
        }
        state.seals.is_empty().then(|| self.flushed_snapshot(state, position))
    }

    /// A flush's edit yields a snapshot at the position of its seal.
    fn apply_edit(&self, state: &mut State, index: u64, edit: &[u8]) -> Result<Outcome> {
        let edit = Edit::decode(edit).map_err(|_| Error::corrupt("the log has a malformed edit"))?;
        if let Err(refusal) = self.region.apply_edit(&edit) {
            terrace_env::rare_state("an edit is refused as outdated");
            return Ok(Outcome::Refused(refusal));
        }
        state.manifest_index = index;
        self.notify_files_changed();
        let Some((position, mut sealed)) = state.seals.pop_front_if(|_| edit.flushed_mark().is_some()) else {
            return Ok(Outcome::Applied(None));
        };
        let descriptor = sealed.descriptor.get_or_insert_default();
        descriptor.manifest = self.view().manifest().encode_to_vec().into();
        descriptor.manifest_index = index;
        state.flushed_clock_ms = descriptor.clock_ms;
        state.flushed_head = Head { sequence: descriptor.sequence, committed_ms: descriptor.changed_ms };
        Ok(Outcome::Applied(Some(Snapshot { position, data: terrace_proto::encode_stored(&sealed) })))
    }

    /// Makes a change that needs a flushed region. An error of `change` refuses the command.
    fn reshape(
        &self,
        state: &mut State,
        entry: Entry,
        change: impl FnOnce(&mut State) -> Result<Option<Change>>,
    ) -> Outcome {
        let change = match change(state) {
            Ok(change) => change,
            Err(refusal) => return Outcome::Refused(refusal),
        };
        state.changes.forget_shape();
        if let Some(change) = change.filter(|_| entry.is_counted) {
            state.changes.push_whole(&self.view(), state.clock_ms, change);
        }
        Outcome::Applied(Some(self.finish_reshape(state, entry.position)))
    }

    fn finish_reshape(&self, state: &mut State, position: &Position) -> Snapshot {
        state.manifest_index = position.index();
        self.publish(state);
        self.flushed_snapshot(state, position)
    }

    /// The child is durable before the parent gives its keys up. Creating the child again on a replay changes nothing.
    async fn finish_split(&self, position: &Position, split: PreparedSplit) -> Result<Snapshot> {
        let host = self.host.upgrade().ok_or_else(|| Error::unavailable("the server is shutting down"))?;
        let PreparedSplit { child, parent } = split;
        crash_point("split", "committed").await;
        if let Some(replica) = child.local_replica {
            host.create_child(replica, child.members, child.state).await?;
        }
        crash_point("split", "seeded").await;
        let state = &mut *self.state.lock();
        parent.apply(&self.region, state)?;
        state.changes.forget_shape();
        Ok(self.finish_reshape(state, position))
    }

    /// A snapshot of a region that has no unflushed writes.
    fn flushed_snapshot(&self, state: &mut State, position: &Position) -> Snapshot {
        state.flushed_clock_ms = state.clock_ms;
        state.flushed_head = state.changes.head();
        Snapshot {
            position: position.clone(),
            data: terrace_proto::encode_stored(&state.export(self.id, &self.view())),
        }
    }

    /// Whether a snapshot may be stored. A voter that is sent a snapshot skips the splits that it covers, and so gets
    /// no replica of their children. Until a majority has a child, that could leave the child on a single disk.
    fn may_snapshot(&self, state: &mut State) -> bool {
        if !state.uncommitted_children.is_empty()
            && let Some(host) = self.host.upgrade()
        {
            state.uncommitted_children.retain(|child| host.is_uncommitted(*child));
        }
        if !state.uncommitted_children.is_empty() {
            terrace_env::rare_state("a snapshot waits for the child of a split to commit");
        }
        state.uncommitted_children.is_empty()
    }

    /// Ends every entry. Takes the snapshot that the entry has made, if any, and returns one that may be stored now.
    fn finish_entry(&self, snapshot: Option<Snapshot>) -> Option<Snapshot> {
        let state = &mut *self.state.lock();
        self.publish_head(state);
        if let Some(snapshot) = snapshot.filter(|_| self.may_snapshot(state)) {
            state.changes.hold_snapshot(state.flushed_head.sequence, snapshot);
            self.mark_due.notify_one();
        }
        state.changes.take_snapshot()
    }

    fn publish_head(&self, state: &State) {
        let head = state.changes.head();
        self.head.send_if_modified(|published| std::mem::replace(published, head) != head);
    }

    /// Shows a change of the region's metadata or files to requests, to background work and to the master.
    fn publish(&self, state: &State) {
        self.meta.store(Arc::new(state.meta));
        self.notify_files_changed();
        if let Some(host) = self.host.upgrade() {
            host.wake_heartbeat();
        }
    }

    fn notify_files_changed(&self) {
        self.signals.on_files_changed();
        self.files_changed.notify_one();
    }
}

/// For a salvage, which drives a machine that belongs to no Raft group.
impl Machine {
    /// Applies a command of a [`terrace_raft::StoredReplica`]. A split creates no replica, since the position names no
    /// member. The child's descriptor is returned instead.
    pub async fn apply_outside_raft(&self, position: &Position, command: Bytes) -> Result<Option<RegionDescriptor>> {
        let split = match decode_command(command.clone())?.action {
            Some(Action::Split(split)) => {
                reshape::prepare_split(self.id, &self.view(), &self.state.lock(), position, &split).ok()
            }
            _ => None,
        };
        let is_accepted = self.apply(position, command).await?.reply.is_ok();
        Ok(split.filter(|_| is_accepted).and_then(|split| split.child.state.descriptor))
    }

    /// Puts every write into files in the store. The machine can take no command afterwards.
    pub async fn flush_outside_raft(&self, now_ms: u64) -> Result<()> {
        // A seal needs a higher number than all earlier ones, which had their log indexes.
        self.region.seal(u64::MAX);
        // Either clock may be ahead, and the flush drops expired cells for good.
        let clock_ms = self.state.lock().clock_ms.min(now_ms);
        while let Some(job) = { self.view().planner().plan_flush(clock_ms) } {
            self.region.apply_edit(&job.run().await?.edit)?;
        }
        Ok(())
    }
}

pub(crate) fn decode_command(command: Bytes) -> Result<RegionCommand> {
    terrace_proto::decode_stored("a command in the log", command)
}

impl StateMachine for Machine {
    fn apply(&self, position: &Position, command: Bytes) -> BoxFuture<'_, Result<Applied>> {
        let position = position.clone();
        Box::pin(async move {
            let mut skipped = SkippedWrites::default();
            let snapshot = match self.execute(&position, decode_command(command)?, &mut skipped)? {
                Outcome::Applied(snapshot) => snapshot,
                Outcome::Refused(refusal) => {
                    return Ok(Applied { reply: Err(refusal), snapshot: self.finish_entry(None) });
                }
                Outcome::Splitting(split) => Some(self.finish_split(&position, *split).await?),
            };
            Ok(Applied { reply: Ok(skipped.into_reply()), snapshot: self.finish_entry(snapshot) })
        })
    }

    fn restore(&self, data: Bytes) -> Result<()> {
        let DecodedRegion { schema, range, manifest, state: restored, .. } = DecodedRegion::from_snapshot(data)?;
        let state = &mut *self.state.lock();
        match restored.meta.epoch.0.saturating_sub(state.meta.epoch.0) {
            0 => {}
            1 => terrace_env::rare_state("a snapshot takes a follower past a split or a merge"),
            _ => terrace_env::rare_state("a snapshot takes a follower past several splits and merges"),
        }
        self.region.reset(schema, range, manifest)?;
        *state = restored;
        self.publish_head(state);
        self.clock.set(state.clock_ms);
        self.publish(state);
        Ok(())
    }

    fn release_log(&self, applied: &Position) -> Option<Bytes> {
        let state = &mut *self.state.lock();
        let is_flushed = self.view().is_flushed();
        // While a snapshot waits, another flush would free the log no sooner.
        if state.changes.holds_snapshot() || (is_flushed && !state.changes.is_head_marked()) {
            terrace_env::rare_state("a log that is over its budget waits for the archive");
            if let Some(host) = self.host.upgrade() {
                host.hurry_archive(self.id);
            }
            return None;
        }
        if !is_flushed {
            self.signals.request_seal();
            return None;
        }
        self.may_snapshot(state).then(|| self.flushed_snapshot(state, applied).data)
    }

    fn on_feedback(&self, from: NodeId, message: Bytes) -> bool {
        let Ok(message) = FollowerFeedback::decode(message) else { return false };
        if message.leaving {
            return self.host.upgrade().is_some_and(|host| host.may_leave(self.id, from));
        }
        if let Some(host) = self.host.upgrade() {
            host.on_feedback(self.id, from, feedback::for_scheduler(message));
        }
        true
    }
}
