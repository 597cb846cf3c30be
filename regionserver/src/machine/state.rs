//! The replicated state of a region that the engine does not hold, and its stored form.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use terrace_archive::Positions;
use terrace_common::{Epoch, KeyRange, RegionId, Result, Schema};
use terrace_engine::View;
use terrace_proto::cluster::{Freeze, Head, RegionDescriptor, RegionState, SourcePosition};
use terrace_raft::Position;
use terrace_store::Manifest;

use super::change_log::ChangeLog;
use super::sessions::Sessions;

/// The part of the state that every request is checked against.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RegionMeta {
    /// Rises with each split, merge and aborted merge.
    pub epoch: Epoch,
    /// The region that starts where this one ends, or 0.
    pub next: RegionId,
    /// A frozen region serves nothing and keeps its files as they are, so that its lower neighbour can take them over.
    pub frozen: Option<Freeze>,
    /// If not 0, the clock has been set back from this time. The region takes no client's writes until the timestamps
    /// up to it have been moved back too.
    pub reset_from_ms: u64,
}

impl RegionMeta {
    pub fn is_resetting_clock(&self) -> bool {
        self.reset_from_ms != 0
    }
}

pub(super) struct State {
    pub meta: RegionMeta,
    /// The replicated clock: the highest time that any command has carried since the last clock reset.
    pub clock_ms: u64,
    /// The clock at the last seal whose memtable has been flushed.
    pub flushed_clock_ms: u64,
    pub changes: ChangeLog,
    /// The last change that the files hold.
    pub flushed_head: Head,
    /// The log index of the entry that last changed the manifest.
    pub manifest_index: u64,
    pub sessions: Sessions,
    /// For a standby: which of the source's changes the region has. Empty if it cannot follow them.
    pub source_positions: Vec<SourcePosition>,
    /// For each sealed memtable, oldest first: the position of its seal, and the state at that position.
    pub seals: VecDeque<(Position, RegionState)>,
    /// The children of this region's splits that may not exist on a majority yet. No snapshot is stored while there are
    /// any.
    pub uncommitted_children: Vec<RegionId>,
}

impl State {
    pub fn descriptor(&self, id: RegionId, view: &View) -> RegionDescriptor {
        RegionDescriptor {
            region_id: id.0,
            epoch: self.meta.epoch.0,
            range: Some(view.range().clone().into()),
            next_region_id: self.meta.next.0,
            schema: Some((&**view.schema()).into()),
            manifest: view.manifest().encode_to_vec().into(),
            manifest_index: self.manifest_index,
            source_positions: self.source_positions.clone(),
            clock_ms: self.clock_ms,
            reset_from_ms: self.meta.reset_from_ms,
            sequence: self.changes.head().sequence,
            changed_ms: self.changes.head().committed_ms,
        }
    }

    pub fn source_positions_within(&self, range: &KeyRange) -> Vec<SourcePosition> {
        Positions::from(&self.source_positions[..]).within(range).map(Into::into).collect()
    }

    pub fn export(&self, id: RegionId, view: &View) -> RegionState {
        RegionState {
            descriptor: Some(self.descriptor(id, view)),
            sessions: self.sessions.save(),
            frozen: self.meta.frozen,
        }
    }
}

/// A stored [`RegionState`] that has been decoded and validated.
pub(super) struct DecodedRegion {
    pub id: RegionId,
    pub schema: Arc<Schema>,
    pub range: KeyRange,
    pub manifest: Manifest,
    pub state: State,
}

impl DecodedRegion {
    pub fn new(stored: RegionState) -> Result<Self> {
        let descriptor = stored.descriptor.unwrap_or_default();
        let head = Head { sequence: descriptor.sequence, committed_ms: descriptor.changed_ms };
        let state = State {
            meta: RegionMeta {
                epoch: Epoch(descriptor.epoch),
                next: RegionId(descriptor.next_region_id),
                frozen: stored.frozen,
                reset_from_ms: descriptor.reset_from_ms,
            },
            clock_ms: descriptor.clock_ms,
            flushed_clock_ms: descriptor.clock_ms,
            changes: ChangeLog::new(head),
            flushed_head: head,
            manifest_index: descriptor.manifest_index,
            sessions: Sessions::load(stored.sessions)?,
            seals: VecDeque::new(),
            source_positions: descriptor.source_positions,
            uncommitted_children: Vec::new(),
        };
        Ok(Self {
            id: RegionId(descriptor.region_id),
            range: terrace_proto::key_range(&descriptor.range),
            schema: Arc::new(descriptor.schema.unwrap_or_default().try_into()?),
            manifest: Manifest::parse(&descriptor.manifest)?,
            state,
        })
    }

    pub fn from_snapshot(data: Bytes) -> Result<Self> {
        Self::new(terrace_proto::decode_stored("the region's snapshot", data)?)
    }
}
