//! Applies the commands that *reshape* a region: those that change its range, schema or manifest wholesale.
//!
//! Each needs empty memtables, so it leaves a state that is fit for a snapshot. None reads or writes a file. An error
//! refuses the command, and leaves the region as it was. Those that can change rows or the schema return that change.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use terrace_common::{Epoch, Error, KeyRange, RegionId, ReplicaId, Result, Schema, text};
use terrace_engine::{Region, View};
use terrace_proto::cluster::change_record::{Change, DeleteRanges, Merge};
use terrace_proto::cluster::region_command::Split;
use terrace_proto::cluster::{self, Freeze, RegionDescriptor, RegionState};
use terrace_proto::v1;
use terrace_raft::{Member, Position};
use terrace_store::Manifest;

use super::checks::refusal;
use super::sessions::WriteId;
use super::state::{DecodedRegion, State};

pub(super) fn alter(region: &Region, state: &mut State, stored: cluster::Schema) -> Result<Option<Change>> {
    let schema = Schema::try_from(stored.clone())?;
    if schema.generation <= region.view().schema().generation {
        return Ok(None);
    }
    region.alter(Arc::new(schema), state.clock_ms)?;
    if !stored.is_standby {
        state.source_positions.clear();
    }
    Ok(Some(Change::Alter(stored)))
}

/// Deletes the keys that lie in this region, except those that an earlier attempt of the same write has deleted.
pub(super) fn delete_range(region: &Region, state: &mut State, delete: &v1::DeleteRange) -> Result<Option<Change>> {
    let own_keys = terrace_proto::key_range(&delete.range).intersect(region.view().range());
    let record = state.sessions.begin_write(WriteId::new(delete.id.as_ref())?);
    let (Some(mut record), Some(own_keys)) = (record, own_keys) else { return Ok(None) };
    let ranges = record.add_delete(&own_keys);
    ranges.iter().try_for_each(|keys| region.delete_range(keys))?;
    let ranges: Vec<_> = ranges.into_iter().map(Into::into).collect();
    Ok((!ranges.is_empty()).then_some(Change::DeleteRanges(DeleteRanges { ranges })))
}

pub(super) fn load(region: &Region, files: &[u8]) -> Result<Change> {
    region.load(Manifest::parse(files)?)?;
    // Copied, because a slice would keep a whole network buffer in memory.
    Ok(Change::Load(Bytes::copy_from_slice(files)))
}

pub(super) fn freeze(id: RegionId, view: &View, state: &mut State, attempt: Freeze) -> Result<()> {
    if view.manifest().has_cutoffs() {
        return Err(refusal(id, "must first be compacted, after a change of its families"));
    }
    state.meta.frozen = Some(attempt);
    Ok(())
}

pub(super) fn end_clock_reset(region: &Region, state: &mut State) -> Result<()> {
    // Resetting the region drops its cached rows, which may lack cells that had expired by the wrong clock.
    let view = region.view();
    region.reset(view.schema().clone(), view.range().clone(), view.manifest())?;
    state.meta.reset_from_ms = 0;
    Ok(())
}

/// Absorbs the frozen upper neighbour: its keys, files, clock and sessions.
pub(super) fn merge(id: RegionId, region: &Region, state: &mut State, upper: RegionState) -> Result<Change> {
    let (upper, view) = (DecodedRegion::new(upper)?, region.view());
    let target_epoch = upper.state.meta.frozen.map(|frozen| Epoch(frozen.target_epoch));
    if upper.id != state.meta.next || target_epoch != Some(state.meta.epoch) || upper.range.start != view.range().end {
        return Err(refusal(id, "has changed since its neighbour was frozen"));
    }
    if upper.schema != *view.schema() {
        return Err(refusal(id, "and its neighbour are in the middle of a change of the table"));
    }
    let mut manifest = view.manifest();
    manifest.append(upper.manifest)?;
    region.reset(upper.schema, KeyRange { start: view.range().start.clone(), end: upper.range.end }, manifest)?;
    state.meta.epoch.0 = state.meta.epoch.max(upper.state.meta.epoch).0 + 1;
    state.meta.next = upper.state.meta.next;
    state.source_positions.extend(upper.state.source_positions);
    state.clock_ms = state.clock_ms.max(upper.state.clock_ms);
    state.sessions.absorb(upper.state.sessions);
    Ok(Change::Merge(Merge {
        key: view.range().end.clone(),
        lower_sequence: state.changes.head().sequence,
        upper_sequence: upper.state.changes.head().sequence,
    }))
}

/// A split that has been accepted, and has changed nothing yet. The parent keeps the keys below the split key.
pub(super) struct PreparedSplit {
    pub child: SplitChild,
    pub parent: SplitParent,
}

pub(super) struct SplitChild {
    /// This node's replica of the child. A learner of the parent gets none.
    pub local_replica: Option<ReplicaId>,
    pub members: Vec<Member>,
    pub state: RegionState,
}

pub(super) struct SplitParent {
    child_id: RegionId,
    key: Bytes,
    /// The parent's files, with their entries divided at the key.
    files: Manifest,
}

pub(super) fn prepare_split(
    id: RegionId,
    view: &View,
    state: &State,
    position: &Position,
    split: &Split,
) -> Result<PreparedSplit> {
    let (key, range) = (Bytes::copy_from_slice(&split.key), view.range());
    if key <= range.start || !range.contains(&key) {
        let key = text::quote(&key);
        return Err(Error::invalid(format!("the key {key} is not inside region {id}, whose range is {range}")));
    }
    view.schema().row_groups.map_or(Ok(()), |groups| groups.check_split_key(&key))?;
    let upper = KeyRange { start: key.clone(), end: range.end.clone() };
    let mut files = view.manifest();
    files.split_entries(&key, &split.shares_below);
    let mut manifest = files.clone();
    manifest.clip(std::slice::from_ref(&upper));
    let descriptor = RegionDescriptor {
        region_id: split.new_region_id,
        epoch: state.meta.epoch.0 + 1,
        source_positions: state.source_positions_within(&upper),
        range: Some(upper.into()),
        manifest: manifest.encode_to_vec().into(),
        manifest_index: 1,
        ..state.descriptor(id, view)
    };
    // The child has the parent's voters, numbered from 1. A new group's first member stands for election at once, so
    // that place goes to the parent's leader, which is known to be alive.
    let mut voters: Vec<_> = position.members().into_iter().filter(|member| !member.learner).collect();
    voters.sort_by_key(|member| member.replica_id != position.leader().0);
    let local_index = voters.iter().position(|member| member.replica_id == position.replica().0);
    if local_index.is_none() {
        terrace_env::rare_state("a learner applies a split");
    }
    let child = SplitChild {
        local_replica: local_index.map(|index| ReplicaId(index as u64 + 1)),
        members: (1..).zip(voters).map(|(replica_id, member)| Member { replica_id, ..member }).collect(),
        state: RegionState { descriptor: Some(descriptor), sessions: state.sessions.save(), frozen: None },
    };
    Ok(PreparedSplit { child, parent: SplitParent { child_id: RegionId(split.new_region_id), key, files } })
}

impl SplitParent {
    /// Gives up the child's keys. The child exists by now, so an error here stops the replica.
    pub fn apply(self, region: &Region, state: &mut State) -> Result<()> {
        let view = region.view();
        let lower = KeyRange { start: view.range().start.clone(), end: self.key };
        let mut manifest = self.files;
        manifest.clip(std::slice::from_ref(&lower));
        state.source_positions = state.source_positions_within(&lower);
        region.reset(view.schema().clone(), lower, manifest)?;
        state.meta.epoch.0 += 1;
        state.meta.next = self.child_id;
        state.uncommitted_children.push(self.child_id);
        Ok(())
    }
}
