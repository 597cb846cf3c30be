//! The entries that need a flushed region. Each leaves a state fit for a snapshot, and none rewrites a file.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use terrace_common::{Epoch, Error, KeyRange, RegionId, ReplicaId, Result, Schema, text};
use terrace_proto::cluster::region_command::{Action, Split};
use terrace_proto::cluster::{RegionDescriptor, RegionState};
use terrace_raft::{Member, Position, Snapshot, crash_point};
use terrace_store::Manifest;

use super::{Machine, Parsed, State, WriteId};

/// A split that has been accepted.
pub(super) struct Child {
    id: RegionId,
    key: Bytes,
    /// The parent's files, cut at the key.
    files: Manifest,
    /// This node's replica, if it gets one.
    me: Option<ReplicaId>,
    members: Vec<Member>,
    pub state: RegionState,
}

impl Machine {
    /// An error refuses the entry, and nothing has changed.
    pub(super) fn reshape(&self, state: &mut State, action: Action) -> Result<()> {
        match action {
            Action::Alter(schema) => {
                let schema = Schema::try_from(schema)?;
                if schema.generation > self.region.view().schema().generation {
                    self.region.alter(Arc::new(schema), state.clock_ms)?;
                }
            }
            Action::DeleteRange(delete) => {
                let own = terrace_proto::key_range(&delete.range).intersect(self.region.view().range());
                if let (Some(session), Some(own)) = (state.sessions.enter(WriteId::new(delete.id.as_ref())?), own) {
                    session.record_delete(&own).iter().try_for_each(|keys| self.region.delete_range(keys))?;
                }
            }
            Action::Load(files) => self.region.load(Manifest::parse(&files)?)?,
            Action::Freeze(_) if self.region.view().manifest().has_cutoffs() => {
                return Err(self.refusal("must first be compacted, after a change of its families"));
            }
            Action::Freeze(attempt) => state.head.frozen = Some(attempt),
            Action::EndClockReset(_) => {
                // This forgets the cached rows, which may lack what the wrong clock had expired.
                let view = self.region.view();
                self.region.reset(view.schema().clone(), view.range().clone(), view.manifest())?;
                state.head.reset_from_ms = 0;
            }
            Action::Merge(upper) => self.merge(state, Parsed::new(upper)?)?,
            _ => unreachable!("the other actions need no flush"),
        }
        Ok(())
    }

    pub(super) fn reshaped(&self, state: &mut State, position: &Position) -> Snapshot {
        state.manifest_index = position.index();
        self.announce(state);
        self.snapshot(state, position)
    }

    fn merge(&self, state: &mut State, upper: Parsed) -> Result<()> {
        let view = self.region.view();
        let attempt = upper.state.head.frozen.map(|frozen| Epoch(frozen.target_epoch));
        if upper.id != state.head.next || attempt != Some(state.head.epoch) || upper.range.start != view.range().end {
            return Err(self.refusal("has changed since its neighbour was frozen"));
        }
        if upper.schema != *view.schema() {
            return Err(self.refusal("and its neighbour are in the middle of a change of the table"));
        }
        let mut manifest = view.manifest();
        manifest.append(upper.manifest)?;
        self.region.reset(
            upper.schema,
            KeyRange { start: view.range().start.clone(), end: upper.range.end },
            manifest,
        )?;
        state.head.epoch.0 = state.head.epoch.max(upper.state.head.epoch).0 + 1;
        state.head.next = upper.state.head.next;
        state.clock_ms = state.clock_ms.max(upper.state.clock_ms);
        self.signals.advance_clock(state.clock_ms);
        state.sessions.absorb(upper.state.sessions);
        Ok(())
    }

    pub(super) fn prepare_split(&self, state: &State, position: &Position, split: &Split) -> Result<Child> {
        let view = self.region.view();
        let (key, range) = (Bytes::copy_from_slice(&split.key), view.range());
        if key <= range.start || !range.contains(&key) {
            let (key, id) = (text::quote(&key), self.id);
            return Err(Error::invalid(format!("the key {key} is not inside region {id}, whose range is {range}")));
        }
        let upper = KeyRange { start: key.clone(), end: range.end.clone() };
        let mut files = view.manifest();
        files.cut(&key, &split.shares_below);
        let mut manifest = files.clone();
        manifest.clip(std::slice::from_ref(&upper));
        let descriptor = RegionDescriptor {
            region_id: split.new_region_id,
            epoch: state.head.epoch.0 + 1,
            range: Some(upper.into()),
            manifest: manifest.encode_to_vec().into(),
            manifest_index: 1,
            ..self.image_of(state)
        };
        // The child has the parent's voters. The first stands for election at once, and is known to be alive.
        let mut voters: Vec<_> = position.members().into_iter().filter(|member| !member.learner).collect();
        voters.sort_by_key(|member| member.replica_id != position.leader().0);
        let me = voters
            .iter()
            .position(|member| member.replica_id == position.replica().0)
            .map(|at| ReplicaId(at as u64 + 1));
        let members = (1..).zip(voters).map(|(replica_id, member)| Member { replica_id, ..member }).collect();
        let state = RegionState { descriptor: Some(descriptor), sessions: state.sessions.save(), frozen: None };
        Ok(Child { id: RegionId(split.new_region_id), key, files, me, members, state })
    }

    /// The child is durable before the parent gives its keys up. Creating it again on replay changes nothing.
    pub(super) async fn split(&self, position: &Position, child: Child) -> Result<Snapshot> {
        let host = self.host.upgrade().ok_or_else(|| Error::unavailable("the server is shutting down"))?;
        crash_point("split", "committed").await;
        if let Some(me) = child.me {
            host.create(me, child.members, child.state).await?;
        }
        crash_point("split", "seeded").await;
        let (state, view) = (&mut *self.state.lock(), self.region.view());
        let lower = KeyRange { start: view.range().start.clone(), end: child.key };
        let mut manifest = child.files;
        manifest.clip(std::slice::from_ref(&lower));
        self.region.reset(view.schema().clone(), lower, manifest)?;
        state.head.epoch.0 += 1;
        state.head.next = child.id;
        state.newborn.push(child.id);
        Ok(self.reshaped(state, position))
    }

    /// Whether a snapshot may be stored. A voter that is sent one skips the splits in it, and so gets no replica of
    /// their children. Until a majority has those, that could leave a child on a single disk.
    pub(super) fn may_snapshot(&self, state: &mut State) -> bool {
        if !state.newborn.is_empty()
            && let Some(host) = self.host.upgrade()
        {
            state.newborn.retain(|id| host.replica(*id).is_some_and(|child| !child.group.has_committed()));
        }
        state.newborn.is_empty()
    }
}
