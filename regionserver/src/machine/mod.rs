//! A region's replicated state, and how each log entry changes it.
//!
//! Applying reads no file and no clock, and never waits for memory. Whether an entry is refused depends only
//! on the entries before it.
//!
//! A snapshot holds the state as of a seal, and the manifest as of that seal's flush, which lies later in the
//! log. Replaying the entries between the two must not change the manifest again: all that could are skipped.

mod reshape;
mod scratch;
mod sessions;
mod signals;
mod skipped;

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use prost::Message;
use terrace_common::{Epoch, Error, KeyRange, RegionId, Result, Schema};
use terrace_engine::{Delta, Edit, Region, View};
use terrace_proto::cluster::region_command::{Action, Part, Writes};
use terrace_proto::cluster::{FollowerFeedback, Freeze, RegionCommand, RegionDescriptor, RegionState};
use terrace_raft::{Applied, Position, Snapshot, StateMachine};
use terrace_store::Manifest;

use crate::host::Host;
use crate::replica::fingerprint;
use sessions::Sessions;
pub(crate) use sessions::{Memory, WriteId};
pub(crate) use signals::Signals;
pub(crate) use skipped::Skipped;

pub(crate) struct Machine {
    pub id: RegionId,
    pub region: Region,
    pub signals: Signals,
    /// A copy of the state's, for requests to read without a lock.
    head: ArcSwap<Head>,
    state: Mutex<State>,
    host: Weak<Host>,
}

/// A region's place among the others.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Head {
    pub epoch: Epoch,
    /// The region that starts where this one ends, or 0.
    pub next: RegionId,
    /// A frozen region serves nothing and keeps its files as they are, so that its neighbour can take them.
    pub frozen: Option<Freeze>,
    /// If not 0, the clock has been set back from this time. The region takes no client's writes until the timestamps
    /// up to it have been moved back too.
    pub reset_from_ms: u64,
}

struct State {
    head: Head,
    clock_ms: u64,
    /// The clock at the seal that was flushed last.
    flushed_ms: u64,
    manifest_index: u64,
    sessions: Sessions,
    /// For each sealed memtable, oldest first: where it was sealed, and the state there.
    seals: VecDeque<(Position, RegionState)>,
    /// The children of its splits that may not be on a majority yet. No snapshot has any.
    newborn: Vec<RegionId>,
}

/// What a stored state says, checked.
struct Parsed {
    id: RegionId,
    schema: Arc<Schema>,
    range: KeyRange,
    manifest: Manifest,
    state: State,
}

impl Parsed {
    fn new(stored: RegionState) -> Result<Self> {
        let descriptor = stored.descriptor.unwrap_or_default();
        let RegionDescriptor { epoch, next_region_id, clock_ms, reset_from_ms, manifest_index, .. } = descriptor;
        let head = Head { epoch: Epoch(epoch), next: RegionId(next_region_id), frozen: stored.frozen, reset_from_ms };
        let (sessions, seals, newborn) = (Sessions::load(stored.sessions)?, VecDeque::new(), Vec::new());
        Ok(Self {
            id: RegionId(descriptor.region_id),
            range: terrace_proto::key_range(&descriptor.range),
            schema: Arc::new(descriptor.schema.unwrap_or_default().try_into()?),
            manifest: Manifest::parse(&descriptor.manifest)?,
            state: State { head, clock_ms, flushed_ms: clock_ms, manifest_index, sessions, seals, newborn },
        })
    }

    fn load(data: Bytes) -> Result<Self> {
        Self::new(terrace_proto::load("the region's snapshot", data)?)
    }
}

impl Machine {
    pub fn open(host: &Arc<Host>, data: Bytes) -> Result<Self> {
        let Parsed { id, schema, range, manifest, state } = Parsed::load(data)?;
        let (region, signals) = (Region::open(&host.engine, schema, range, manifest)?, Signals::default());
        signals.advance_clock(state.clock_ms);
        Ok(Self {
            id,
            region,
            signals,
            head: ArcSwap::from_pointee(state.head),
            state: Mutex::new(state),
            host: Arc::downgrade(host),
        })
    }

    /// Refuses data that [`Self::open`] would.
    pub fn check(data: Bytes) -> Result<()> {
        Parsed::load(data).map(drop)
    }

    pub fn head(&self) -> Head {
        **self.head.load()
    }

    pub fn manifest_index(&self) -> u64 {
        self.state.lock().manifest_index
    }

    /// A head and a view of the same epoch.
    pub fn outline(&self) -> (Head, View) {
        let state = self.state.lock();
        (state.head, self.region.view())
    }

    /// The region as of its last flush.
    pub fn descriptor(&self) -> RegionDescriptor {
        let state = self.state.lock();
        RegionDescriptor { clock_ms: state.flushed_ms, ..self.image_of(&state) }
    }

    /// All of a region that has no unflushed writes.
    pub fn export(&self) -> RegionState {
        self.state_of(&self.state.lock())
    }

    /// What the region remembers of a write. Fails if the write must not be proposed.
    pub fn recall(&self, id: WriteId) -> Result<Memory> {
        self.state.lock().sessions.recall(id)
    }

    fn image_of(&self, state: &State) -> RegionDescriptor {
        let view = self.region.view();
        RegionDescriptor {
            region_id: self.id.0,
            epoch: state.head.epoch.0,
            range: Some(view.range().clone().into()),
            next_region_id: state.head.next.0,
            schema: Some((&**view.schema()).into()),
            manifest: view.manifest().encode_to_vec().into(),
            manifest_index: state.manifest_index,
            clock_ms: state.clock_ms,
            reset_from_ms: state.head.reset_from_ms,
        }
    }

    fn state_of(&self, state: &State) -> RegionState {
        RegionState {
            descriptor: Some(self.image_of(state)),
            sessions: state.sessions.save(),
            frozen: state.head.frozen,
        }
    }

    /// A snapshot of a region that has no unflushed writes.
    fn snapshot(&self, state: &mut State, position: &Position) -> Snapshot {
        state.flushed_ms = state.clock_ms;
        Snapshot { position: position.clone(), data: terrace_proto::store(&self.state_of(state)) }
    }

    /// Publishes a change of more than the memtable.
    fn announce(&self, state: &State) {
        self.head.store(Arc::new(state.head));
        self.signals.files_changed();
        if let Some(host) = self.host.upgrade() {
            host.news.notify_one();
        }
    }

    /// The outer error stops the replica; the inner one refuses the command.
    async fn run(
        &self,
        position: &Position,
        command: RegionCommand,
        skipped: &mut Skipped,
    ) -> Result<Result<Option<Snapshot>>> {
        let action =
            command.action.ok_or_else(|| Error::corrupt("the log has a command that this build does not know"))?;
        let (view, index) = (self.region.view(), position.index());
        let split = 'split: {
            let state = &mut *self.state.lock();
            state.clock_ms = state.clock_ms.max(command.clock_ms);
            self.signals.advance_clock(state.clock_ms);
            state.sessions.age(command.elapsed_ms);
            let replayed = index <= state.manifest_index;
            let current = command.epoch == state.head.epoch.0 && command.generation == view.schema().generation;
            match action {
                Action::Fence(_) => return Ok(Ok(None)),
                Action::Seal(_) => return Ok(Ok(self.seal(state, position))),
                Action::Thaw(attempt) => state.head.frozen = state.head.frozen.filter(|frozen| *frozen != attempt),
                _ if state.head.frozen.is_some() => return Ok(Err(self.refusal("is being merged"))),
                // An edit stands or falls with the files that it names.
                Action::Edit(_) if replayed => return Ok(Ok(None)),
                Action::Edit(edit) => return self.edit(state, index, &edit),
                _ if !current => return Ok(Err(self.refusal("has changed meanwhile"))),
                Action::Writes(writes) => return self.write(state, writes, skipped).map(|()| Ok(None)),
                Action::AbortMerge(_) => state.head.epoch.0 += 1,
                Action::BeginClockReset(_) => {
                    state.head.reset_from_ms = state.head.reset_from_ms.max(state.clock_ms);
                    state.clock_ms = command.clock_ms;
                    self.signals.set_clock(state.clock_ms);
                }
                _ if state.head.reset_from_ms != 0 && !matches!(action, Action::EndClockReset(_)) => {
                    return Ok(Err(self.refusal("is having its clock reset")));
                }
                _ if replayed || !view.is_flushed() => return Ok(Err(self.refusal("has unflushed writes"))),
                Action::Split(split) => match self.prepare_split(state, position, &split) {
                    Ok(split) => break 'split split,
                    Err(refusal) => return Ok(Err(refusal)),
                },
                action => return Ok(self.reshape(state, action).map(|()| Some(self.reshaped(state, position)))),
            }
            self.announce(state);
            return Ok(Ok(None));
        };
        self.split(position, split).await.map(|snapshot| Ok(Some(snapshot)))
    }

    fn refusal(&self, why: &str) -> Error {
        Error::unavailable(format!("region {} {why}", self.id))
    }

    fn write(&self, state: &mut State, writes: Writes, skipped: &mut Skipped) -> Result<()> {
        // A part without a fingerprint is of cluster version 1, whose replicas do not check it.
        let fits = |session: &Memory, part: &Part| {
            part.fingerprint == fingerprint::NONE || session.check_part(part.part, part.fingerprint).is_ok()
        };
        for (position, write) in writes.writes.into_iter().enumerate() {
            let session = state.sessions.enter(WriteId::new(write.id.as_ref())?);
            let Some(session) = session.filter(|session| write.parts.iter().all(|part| fits(session, part))) else {
                skipped.push(position);
                continue;
            };
            for part in write.parts {
                if session.record(part.part, part.fingerprint, part.result) && !part.delta.is_empty() {
                    self.region.apply(&Delta(part.delta))?;
                }
            }
        }
        self.signals.unsealed_since.lock().get_or_insert_with(terrace_env::time::Instant::now);
        if self.region.view().is_full() {
            self.signals.want_seal();
        }
        Ok(())
    }

    fn seal(&self, state: &mut State, position: &Position) -> Option<Snapshot> {
        self.signals.unsealed_since.lock().take();
        if self.region.seal(position.index()) {
            state.seals.push_back((position.clone(), self.state_of(state)));
        }
        state.seals.is_empty().then(|| self.snapshot(state, position))
    }

    fn edit(&self, state: &mut State, index: u64, edit: &[u8]) -> Result<Result<Option<Snapshot>>> {
        let edit = Edit::decode(edit).map_err(|_| Error::corrupt("the log has a malformed edit"))?;
        if let Err(refusal) = self.region.apply_edit(&edit) {
            return Ok(Err(refusal));
        }
        state.manifest_index = index;
        self.signals.files_changed();
        let Some((position, mut sealed)) = state.seals.pop_front_if(|_| edit.flushed_mark().is_some()) else {
            return Ok(Ok(None));
        };
        let descriptor = sealed.descriptor.get_or_insert_default();
        (descriptor.manifest, descriptor.manifest_index) =
            (self.region.view().manifest().encode_to_vec().into(), index);
        state.flushed_ms = descriptor.clock_ms;
        Ok(Ok(Some(Snapshot { position, data: terrace_proto::store(&sealed) })))
    }
}

impl StateMachine for Machine {
    fn apply(&self, position: &Position, command: Bytes) -> BoxFuture<'_, Result<Applied>> {
        let position = position.clone();
        Box::pin(async move {
            let mut skipped = Skipped::default();
            Ok(match self.run(&position, terrace_proto::load("a command in the log", command)?, &mut skipped).await? {
                Ok(snapshot) => {
                    let snapshot = snapshot.filter(|_| self.may_snapshot(&mut self.state.lock()));
                    Applied { reply: Ok(skipped.into_reply()), snapshot }
                }
                Err(refusal) => Applied { reply: Err(refusal), snapshot: None },
            })
        })
    }

    fn restore(&self, data: Bytes) -> Result<()> {
        let Parsed { schema, range, manifest, state: restored, .. } = Parsed::load(data)?;
        let state = &mut *self.state.lock();
        self.region.reset(schema, range, manifest)?;
        *state = restored;
        self.signals.set_clock(state.clock_ms);
        self.announce(state);
        Ok(())
    }

    fn release_log(&self, applied: &Position) -> Option<Bytes> {
        if !self.region.view().is_flushed() {
            self.signals.want_seal();
            return None;
        }
        let state = &mut *self.state.lock();
        self.may_snapshot(state).then(|| self.snapshot(state, applied).data)
    }

    fn note(&self, from: terrace_common::NodeId, note: Bytes) -> bool {
        let Ok(note) = FollowerFeedback::decode(note) else { return false };
        if note.leaving {
            let replica = self.host.upgrade().and_then(|host| host.replica(self.id));
            return replica.is_some_and(|replica| replica.lets_leave(from));
        }
        self.signals.hear(from, note);
        true
    }
}
