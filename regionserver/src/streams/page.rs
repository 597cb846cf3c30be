//! Turns chunks of log records into the reply to one `ReadChanges` call. This file does no I/O.
//!
//! Invariant: a page takes a record only if that directly follows the page's position, for all the page's keys. So it does
//! not matter where the chunks come from, and no change is left out or repeated. Where the keys' histories part, a page
//! that has yet to move keeps only the lowest of them, and any other page ends.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::{Error, FamilyId, KeyRange, Result};
use terrace_engine::{Delta, Effect};
use terrace_env::cpu;
use terrace_proto::cluster::change_record::{Change, Merge, Writes};
use terrace_proto::cluster::{ChangeRecord, Chunk};
use terrace_proto::v1::change::{Alter, Event, Write};
use terrace_proto::v1::change_op::Kind;
use terrace_proto::{key_range, v1};
use terrace_store::Manifest;

use crate::exchange::ITEM_BYTES;

/// About what it takes to decode one delta.
const DELTA_NS: u64 = 1000;

/// The names of a table's families, by id.
type Families = BTreeMap<u32, String>;

/// When a page is full. It always takes one item, so that every call makes progress.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub bytes: usize,
    pub rows: usize,
    pub sequence: u64,
}

#[derive(Debug)]
pub(super) struct Page {
    /// These five are a [`v1::ChangePosition`].
    pub range: KeyRange,
    pub sequence: u64,
    index: u32,
    pub watermark_ms: u64,
    pub skip_before_ms: u64,
    /// What is left of the limits.
    left: Limits,
    has_moved: bool,
    changes: Vec<v1::Change>,
}

impl Page {
    pub fn new(position: &v1::ChangePosition, limits: Limits) -> Self {
        let &v1::ChangePosition { ref range, sequence, index, watermark_ms, skip_before_ms } = position;
        let (range, changes) = (key_range(range), Vec::new());
        Self { range, sequence, index, watermark_ms, skip_before_ms, left: limits, has_moved: false, changes }
    }

    /// Whether the position has changed, so that the reply is of use.
    pub fn has_moved(&self) -> bool {
        self.has_moved
    }

    /// Gives up the keys from `end` on. An empty `end` gives up none.
    pub fn narrow(&mut self, end: &Bytes) {
        if self.is_inside(end) {
            self.range.end = end.clone();
        }
    }

    /// Skips to just after a change of all the keys, without reading anything.
    pub fn jump(&mut self, sequence: u64, committed_ms: u64) {
        (self.sequence, self.index, self.has_moved) = (sequence, 0, true);
        self.watermark_ms = self.watermark_ms.max(committed_ms);
    }

    /// Ends the search for the stream's start: it is here.
    pub fn stop_skipping(&mut self) {
        if self.skip_before_ms > 0 {
            self.watermark_ms = self.watermark_ms.max(self.skip_before_ms);
            (self.skip_before_ms, self.has_moved) = (0, true);
        }
    }

    /// Takes the records that follow the position. Returns false once no later chunk is of use.
    pub async fn add(&mut self, chunks: Vec<Chunk>) -> Result<bool> {
        for Chunk { range, families, records, .. } in chunks {
            // A region's log also has records from before it absorbed these keys.
            let range = key_range(&range);
            if !range.contains(&self.range.start) {
                continue;
            }
            for record in records {
                if record.sequence > self.sequence && !self.add_record(&range, &families, record).await? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    pub fn finish(self) -> (Vec<v1::Change>, v1::ChangePosition) {
        let Self { range, sequence, index, watermark_ms, skip_before_ms, changes, .. } = self;
        (changes, v1::ChangePosition { range: Some(range.into()), sequence, index, watermark_ms, skip_before_ms })
    }

    fn is_inside(&self, key: &Bytes) -> bool {
        *key > self.range.start && self.range.ends_after(key)
    }

    fn is_full(&self) -> bool {
        self.has_moved && (self.left.bytes == 0 || self.left.rows == 0 || self.sequence >= self.left.sequence)
    }

    /// Returns whether the whole record has been taken.
    async fn add_record(&mut self, keys: &KeyRange, families: &Families, record: ChangeRecord) -> Result<bool> {
        let ChangeRecord { sequence, committed_ms, change } = record;
        let change = change.ok_or_else(|| Error::corrupt("the log has a change that this build does not know"))?;
        // The change that the record follows for the first key, and up to which key that holds.
        let (previous, end) = match &change {
            Change::Merge(merge @ Merge { key, lower_sequence, upper_sequence }) if self.range.start < *key => {
                (merge.lower_sequence, if lower_sequence == upper_sequence { &keys.end } else { key })
            }
            Change::Merge(merge) => (merge.upper_sequence, &keys.end),
            _ => (sequence - 1, &keys.end),
        };
        if previous != self.sequence || self.is_full() || self.has_moved && self.is_inside(end) {
            return Ok(false);
        }
        self.narrow(end);
        if self.skip_before_ms > committed_ms {
            self.jump(sequence, committed_ms);
            return Ok(true);
        }
        if self.skip_before_ms > 0 {
            self.stop_skipping();
            return Ok(false);
        }

        let first_change = self.changes.len();
        let is_whole = match change {
            Change::Writes(writes) => self.add_writes(families, writes, committed_ms).await?,
            Change::DeleteRanges(delete) => {
                for range in delete.ranges.into_iter().skip(self.index as usize) {
                    let event = self.range.intersect(&range.into()).map(|range| Event::DeleteRange(range.into()));
                    self.push(1, committed_ms, event);
                }
                true
            }
            Change::Load(manifest) => {
                let event = loaded_keys(&manifest, &self.range)?.map(|range| Event::Load(range.into()));
                self.push(1, committed_ms, event);
                true
            }
            Change::Alter(schema) => {
                let families = schema.families.into_iter().filter_map(|entry| entry.family).collect();
                let range = Some(self.range.clone().into());
                self.push(1, committed_ms, Some(Event::Alter(Alter { range, families })));
                true
            }
            Change::Merge(_) => true,
        };
        if is_whole {
            self.jump(sequence, committed_ms);
            if let Some(last) = self.changes[first_change..].last_mut() {
                (last.sequence, last.index) = (sequence, 0);
            }
        }
        Ok(is_whole)
    }

    /// The items of a record of writes are its deltas. A page never ends inside a transaction.
    async fn add_writes(&mut self, families: &Families, writes: Writes, committed_ms: u64) -> Result<bool> {
        let deltas: Vec<_> = writes.deltas.into_iter().map(Delta).collect();
        let mut effects = Vec::new();
        while (self.index as usize) < deltas.len() {
            if self.is_full() {
                return Ok(false);
            }
            let transaction = writes.transactions.binary_search_by_key(&self.index, |it| it.first);
            let count = transaction.map_or(1, |at| writes.transactions[at].count.max(1));
            let mut rows = Vec::new();
            for delta in deltas[self.index as usize..].iter().take(count as usize).filter(|it| !it.0.is_empty()) {
                self.left.bytes = self.left.bytes.saturating_sub(delta.0.len());
                if self.range.contains(delta.row()?) {
                    let row = delta.0.slice_ref(delta.effects(&mut effects)?);
                    self.left.bytes = self.left.bytes.saturating_sub(ITEM_BYTES * effects.len());
                    let ops = encode_ops(&delta.0, &effects, families)?;
                    // A put that the family's time to live removes at once has no effect.
                    rows.extend((!ops.is_empty()).then_some(v1::RowChange { row, ops }));
                }
            }
            self.left.rows = self.left.rows.saturating_sub(rows.len());
            self.push(count, committed_ms, (!rows.is_empty()).then_some(Event::Write(Write { rows })));
            if cpu::spend(DELTA_NS * u64::from(count)) {
                cpu::checkpoint().await;
            }
        }
        Ok(true)
    }

    /// Moves past some items of the next record, which have `event` to show for these keys.
    fn push(&mut self, items: u32, committed_ms: u64, event: Option<Event>) {
        (self.index, self.has_moved) = (self.index.saturating_add(items), true);
        if event.is_some() {
            self.changes.push(v1::Change { sequence: self.sequence, index: self.index, committed_ms, event });
        }
    }
}

/// `effects` borrow from `delta`, whose buffer the operations share.
fn encode_ops(delta: &Bytes, effects: &[(FamilyId, Effect<'_>)], families: &Families) -> Result<Vec<v1::ChangeOp>> {
    let (mut ops, mut effects) = (Vec::with_capacity(effects.len()), effects);
    if let Some((wide, rest)) = effects.split_at_checked(families.len())
        && let Some(&(_, first @ Effect::DeleteFamily { up_to })) = wide.first()
        && wide.iter().all(|(_, effect)| *effect == first)
    {
        ops.push(v1::ChangeOp { kind: Kind::DeleteRow.into(), timestamp: up_to, ..Default::default() });
        effects = rest;
    }
    for &(family, effect) in effects {
        let unknown = || Error::corrupt(format!("the log has a write to the unknown family {}", family.0));
        let family = families.get(&family.0).ok_or_else(unknown)?.clone();
        let (kind, qualifier, timestamp, value, expires_ms) = match effect {
            Effect::DeleteFamily { up_to } => (Kind::DeleteFamily, &[][..], up_to, &[][..], None),
            Effect::DeleteColumn { qualifier, up_to } => (Kind::DeleteColumn, qualifier, up_to, &[][..], None),
            Effect::Put { qualifier, timestamp, value, expires_ms } => {
                (Kind::Put, qualifier, Some(timestamp), value, expires_ms)
            }
        };
        let (qualifier, value) = (delta.slice_ref(qualifier), delta.slice_ref(value));
        ops.push(v1::ChangeOp { kind: kind.into(), family, qualifier, timestamp, value, expires_ms });
    }
    Ok(ops)
}

/// The smallest range that holds all of a bulk load's rows within `keys`.
fn loaded_keys(manifest: &[u8], keys: &KeyRange) -> Result<Option<KeyRange>> {
    let manifest = Manifest::parse(manifest)?;
    let files = manifest.trees.iter().flat_map(|tree| tree.files());
    let ranges = files.filter_map(|file| KeyRange { start: file.start.clone(), end: file.end.clone() }.intersect(keys));
    Ok(ranges.reduce(|a, b| KeyRange { start: a.start.min(b.start), end: a.end.max(b.end) }))
}

#[cfg(test)]
mod tests {
    use terrace_common::codec::put_field;
    use terrace_proto::cluster::change_record::Transaction;

    use super::*;

    const UNLIMITED: Limits = Limits { bytes: usize::MAX, rows: usize::MAX, sequence: u64::MAX };

    /// A record that deletes each of `rows` in family 1, at ten times its sequence.
    fn deletes(sequence: u64, rows: &[&str], transactions: &[(u32, u32)]) -> ChangeRecord {
        let delta = |row: &&str| {
            let mut delta = Vec::new();
            put_field(&mut delta, row.as_bytes());
            delta.extend([0, 1, 2, 1, 0]);
            delta.into()
        };
        let transactions = transactions.iter().map(|&(first, count)| Transaction { first, count }).collect();
        let change = Change::Writes(Writes { deltas: rows.iter().map(delta).collect(), transactions });
        ChangeRecord { sequence, committed_ms: 10 * sequence, change: Some(change) }
    }

    fn chunk(start: &str, end: &str, records: Vec<ChangeRecord>) -> Chunk {
        Chunk {
            table_id: 1,
            range: Some(KeyRange::new(start, end).into()),
            families: [(1, "f".into())].into(),
            records,
        }
    }

    fn position(start: &str, end: &str, sequence: u64) -> v1::ChangePosition {
        v1::ChangePosition { range: Some(KeyRange::new(start, end).into()), sequence, ..Default::default() }
    }

    /// The rows of each change, and the position after them without its watermark.
    async fn read(chunks: &[Chunk], from: &v1::ChangePosition, limits: Limits) -> (Vec<String>, v1::ChangePosition) {
        let mut page = Page::new(from, limits);
        page.add(chunks.to_vec()).await.unwrap();
        let (changes, position) = page.finish();
        let rows = |change: v1::Change| match change.event {
            Some(Event::Write(write)) => write.rows.iter().map(|it| String::from_utf8_lossy(&it.row)).collect(),
            other => panic!("{other:?}"),
        };
        (changes.into_iter().map(rows).collect(), v1::ChangePosition { watermark_ms: 0, ..position })
    }

    #[tokio::test]
    async fn a_page_ends_inside_a_record_and_never_inside_a_transaction() {
        let chunks = [chunk("", "", vec![deletes(1, &["a", "b", "c", "d", "z"], &[(1, 2)]), deletes(2, &["e"], &[])])];
        let (first, middle) = read(&chunks, &position("", "x", 0), Limits { rows: 2, ..UNLIMITED }).await;
        assert_eq!((first.join(" "), middle.sequence, middle.index), ("a bc".into(), 0, 3));
        let (second, end) = read(&chunks, &middle, UNLIMITED).await;
        assert_eq!((second.join(" "), end), ("d e".into(), position("", "x", 2)));
    }

    #[tokio::test]
    async fn a_page_follows_its_first_key_through_a_split_and_a_merge_and_stops_at_a_gap() {
        let merge = Change::Merge(Merge { key: "m".into(), lower_sequence: 3, upper_sequence: 2 });
        let merge = ChangeRecord { sequence: 4, committed_ms: 40, change: Some(merge) };
        // The lower region's log. The upper region's change 2 is elsewhere.
        let log = [
            chunk("", "", vec![deletes(1, &["a", "n"], &[])]),
            chunk("", "m", vec![deletes(2, &["b"], &[]), deletes(3, &["c"], &[])]),
            chunk("", "", vec![merge, deletes(5, &["d", "p"], &[])]),
        ];
        for (from, rows, to) in [
            (position("", "", 0), "a n", position("", "", 1)),
            (position("", "", 1), "b c d", position("", "m", 5)),
            (position("", "", 3), "d", position("", "m", 5)),
            (position("m", "", 0), "n", position("m", "", 1)),
            (position("m", "", 1), "", position("m", "", 1)),
            (position("m", "", 2), "p", position("m", "", 5)),
        ] {
            let (found, end) = read(&log, &from, UNLIMITED).await;
            assert_eq!((found.join(" "), end), (rows.into(), to), "{from:?}");
        }
    }

    #[tokio::test]
    async fn a_search_returns_no_changes_and_stops_before_the_first_of_its_moment() {
        let chunks = [chunk("", "", (1..=4).map(|sequence| deletes(sequence, &["a"], &[])).collect())];
        let from = v1::ChangePosition { skip_before_ms: 30, ..position("", "", 0) };
        assert_eq!(read(&chunks, &from, UNLIMITED).await, (Vec::new(), position("", "", 2)));
    }
}
