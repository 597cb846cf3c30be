//! Numbers a region's *changes*, and remembers where in the Raft log they are until they have been archived.
//!
//! A change is the effect of one log entry on the region's rows or schema. Each raises the region's *sequence* by one.
//! Both halves of a split go on from the parent's sequence, and a merge goes on from the higher of the two.
//!
//! Invariant: no replica stores a Raft snapshot that covers an unarchived change. Three things follow. The Raft log has
//! every unarchived change, so only their positions are kept here. A replica that restarts derives them again. And a
//! replica that starts from a snapshot may take all changes up to it as archived.
//!
//! ```text
//! the leader uploads through 7 ─▶ its next command is marked with 7 ─▶ every replica stores the snapshot that it has
//!                                                                      held back, if that is at 7 or earlier
//! ```

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use terrace_common::KeyRange;
use terrace_engine::View;
use terrace_env::time::Instant;
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::{Chunk, Head};
use terrace_raft::Snapshot;
use terrace_store::{FileId, Manifest};

use super::writes::AppliedDeltas;

/// How long an archived change is still offered to streams, which spares a reader that pauses a request to the store.
const LIVE_TIME: Duration = Duration::from_secs(10);

/// A region's keys and families, for as long as they stay the same.
#[derive(Debug)]
pub(crate) struct Shape {
    table_id: u64,
    range: KeyRange,
    families: BTreeMap<u32, String>,
}

impl Shape {
    fn of(view: &View) -> Self {
        let schema = view.schema();
        let families = schema.families.iter().map(|(id, family)| (id.0, family.name.clone())).collect();
        Self { table_id: schema.id.0, range: view.range().clone(), families }
    }

    pub fn empty_chunk(&self) -> Chunk {
        let range = Some(self.range.clone().into());
        Chunk { table_id: self.table_id, range, families: self.families.clone(), records: Vec::new() }
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Content {
    /// The deltas are in the Raft log, in the entry with this index.
    Writes { index: u64, applied: AppliedDeltas },
    /// Anything else is rare, and cannot be derived from its entry alone.
    Whole(Arc<Change>),
}

#[derive(Debug, Clone)]
pub(crate) struct LoggedChange {
    pub head: Head,
    /// As of after the change.
    pub shape: Arc<Shape>,
    pub content: Content,
    /// The size of all changes that this replica has logged before.
    bytes_before: u64,
    applied_at: Instant,
}

/// The changes that this replica does not know to be archived.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Backlog {
    /// The sequence that they follow.
    pub after: u64,
    pub bytes: u64,
    /// When this replica applied the first.
    pub since: Instant,
}

/// How soon the other replicas need to hear how far the archive has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum MarkNeed {
    None,
    Eventually,
    /// A snapshot waits for it.
    Now,
}

pub(crate) struct ChangeLog {
    /// The last change. This is replicated state.
    head: Head,
    /// The highest sequence that a command has been marked with.
    marked: u64,
    /// At least `marked`, and higher if this replica has uploaded more.
    archived: u64,
    /// All changes after the sequence `floor`, which is at most `archived`.
    changes: VecDeque<LoggedChange>,
    floor: u64,
    bytes: u64,
    /// `None` after a reshape, until the next change.
    shape: Option<Arc<Shape>>,
    /// The snapshots that wait for the archive, each with its sequence: the oldest, and the newest. With only the newest,
    /// a region that flushes faster than it is archived would never store one.
    held: VecDeque<(u64, Snapshot)>,
}

impl ChangeLog {
    /// For a replica that starts from a snapshot at `head`.
    pub(super) fn new(head: Head) -> Self {
        let Head { sequence, .. } = head;
        Self {
            head,
            marked: sequence,
            archived: sequence,
            changes: VecDeque::new(),
            floor: sequence,
            bytes: 0,
            shape: None,
            held: VecDeque::new(),
        }
    }

    pub fn head(&self) -> Head {
        self.head
    }

    /// Every change up to this sequence is in the store, or is for the region that this one was split from to archive.
    pub fn archived(&self) -> u64 {
        self.archived
    }

    /// Logs the writes of the entry at `index`.
    pub(super) fn push_writes(&mut self, view: &View, clock_ms: u64, index: u64, applied: AppliedDeltas) {
        let (head, bytes) = (Head { sequence: self.head.sequence + 1, committed_ms: clock_ms }, applied.bytes());
        self.push(view, head, Content::Writes { index, applied }, bytes);
    }

    /// Logs any other change.
    pub(super) fn push_whole(&mut self, view: &View, clock_ms: u64, change: Change) {
        let previous = match &change {
            Change::Merge(merge) => merge.lower_sequence.max(merge.upper_sequence),
            _ => self.head.sequence,
        };
        let (head, bytes) = (Head { sequence: previous + 1, committed_ms: clock_ms }, change.encoded_len() as u64);
        self.push(view, head, Content::Whole(Arc::new(change)), bytes);
    }

    fn push(&mut self, view: &View, head: Head, content: Content, bytes: u64) {
        let shape = self.shape.get_or_insert_with(|| Arc::new(Shape::of(view))).clone();
        self.changes.push_back(LoggedChange {
            head,
            shape,
            content,
            bytes_before: self.bytes,
            applied_at: Instant::now(),
        });
        self.head = head;
        // What a change takes here counts too, so that a limit on the backlog also limits this memory.
        self.bytes += bytes + size_of::<LoggedChange>() as u64;
    }

    /// The region's keys or families may have changed.
    pub(super) fn forget_shape(&mut self) {
        self.shape = None;
    }

    /// Readers look for the changes after a position among those of its time or later, so that time must follow a
    /// clock that is set back.
    pub(super) fn set_clock_back(&mut self, clock_ms: u64) {
        self.head.committed_ms = self.head.committed_ms.min(clock_ms);
    }

    /// Takes the mark of a command.
    pub(super) fn mark(&mut self, sequence: u64) {
        if sequence > self.marked {
            self.marked = sequence;
            self.set_archived(sequence);
        }
    }

    pub(super) fn set_archived(&mut self, sequence: u64) {
        self.archived = self.archived.max(sequence);
    }

    pub(super) fn forget_old_changes(&mut self) {
        let (now, archived) = (Instant::now(), self.archived);
        let is_old = |it: &mut LoggedChange| it.head.sequence <= archived && now - it.applied_at >= LIVE_TIME;
        while let Some(change) = self.changes.pop_front_if(is_old) {
            self.floor = change.head.sequence;
        }
        if self.changes.capacity() > 4 * self.changes.len() {
            self.changes.shrink_to(2 * self.changes.len());
        }
    }

    pub fn mark_need(&self) -> MarkNeed {
        if self.archived <= self.marked {
            MarkNeed::None
        } else if self.held.front().is_some_and(|(sequence, _)| *sequence <= self.archived) {
            MarkNeed::Now
        } else {
            MarkNeed::Eventually
        }
    }

    /// Whether a snapshot at the head could be stored.
    pub(super) fn is_head_marked(&self) -> bool {
        self.head.sequence <= self.marked
    }

    pub(super) fn holds_snapshot(&self) -> bool {
        !self.held.is_empty()
    }

    /// Takes a new snapshot, which covers the changes up to `sequence`. [`Self::take_snapshot`] gives it back.
    pub(super) fn hold_snapshot(&mut self, sequence: u64, snapshot: Snapshot) {
        if sequence > self.marked && self.held.len() > 1 {
            terrace_env::rare_state("a snapshot that waits for the archive is replaced by a later one");
        }
        self.held.truncate(1);
        self.held.push_back((sequence, snapshot));
    }

    /// The newest snapshot that may be stored now. It goes by the marks, so that all replicas wait alike, and the
    /// leader knows when they do.
    pub(super) fn take_snapshot(&mut self) -> Option<Snapshot> {
        let ready = std::iter::from_fn(|| self.held.pop_front_if(|(sequence, _)| *sequence <= self.marked));
        ready.last().map(|(_, snapshot)| snapshot)
    }

    fn since(&self, sequence: u64) -> impl Iterator<Item = &LoggedChange> {
        self.changes.range(self.changes.partition_point(|change| change.head.sequence <= sequence)..)
    }

    /// The changes after a sequence: those that begin within `max_bytes`, and at least one if there is any. `None` if
    /// some have been forgotten, or precede this replica's snapshot.
    pub fn changes_after(&self, sequence: u64, max_bytes: u64) -> Option<Vec<LoggedChange>> {
        if sequence < self.floor {
            return None;
        }
        let start = self.since(sequence).next().map_or(0, |first| first.bytes_before);
        Some(
            self.since(sequence).take_while(|change| change.bytes_before - start < max_bytes.max(1)).cloned().collect(),
        )
    }

    /// The size of the changes after one sequence, up to another.
    pub fn bytes_between(&self, after: u64, through: u64) -> u64 {
        let bytes_through = |sequence| self.since(sequence).next().map_or(self.bytes, |next| next.bytes_before);
        bytes_through(through) - bytes_through(after)
    }

    pub fn backlog(&self) -> Option<Backlog> {
        let first = self.since(self.archived).next()?;
        Some(Backlog { after: self.archived, bytes: self.bytes - first.bytes_before, since: first.applied_at })
    }

    /// The SSTs of the bulk loads whose records are not archived. The collector cannot know yet that a table's history
    /// needs them.
    pub fn unarchived_files(&self) -> Vec<FileId> {
        let mut files = Vec::new();
        for change in self.since(self.archived) {
            if let Content::Whole(change) = &change.content
                && let Change::Load(manifest) = &**change
                && let Ok(manifest) = Manifest::parse(manifest)
            {
                files.extend(manifest.files());
            }
        }
        files
    }
}
