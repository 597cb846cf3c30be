//! Builds a table's manifest as of a moment: region servers replay the archive on top of a base.
//!
//! The archive does not say where it ends. So a replay that runs out of changes is checked against a later position of
//! the same keys, and a change that is missing fails the restore and never shortens it.

use futures::future::try_join_all;
use terrace_archive::{Archive, LINE_STEP, Position, Replayed, Stop, replay_all};
use terrace_common::text::{format_moment, quote};
use terrace_common::{Error, Result, TableId};
use terrace_env::clock::MAX_SKEW_MS;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{RegionDescriptor, ReplayRequest, SnapshotManifest};
use terrace_store::Purpose;

use super::bases::Origin;
use crate::active::replayer::RemoteReplayer;
use crate::active::{ActiveMaster, PinGuard};
use crate::catalog;
use crate::metadata::{backup, documents};

/// A change that is dated further ahead of the present than this comes from a wrong clock. Two servers' clocks may be off in
/// opposite directions.
const MAX_LEAD_MS: u64 = 2 * MAX_SKEW_MS;
/// How many key ranges have their next change read at once, which is as many as are replayed at once.
const PARALLEL_READS: usize = 8;

/// A table as of a moment. The manifest is not in the store yet.
pub(crate) struct Rewound<'a> {
    pub manifest_id: u64,
    pub manifest: SnapshotManifest,
    _pins: Vec<PinGuard<'a>>,
}

pub(crate) async fn rewind<'a>(active: &'a ActiveMaster, origin: &Origin<'_>, at_ms: u64) -> Result<Rewound<'a>> {
    let Origin { table, base, next } = origin;
    let mut pins = Vec::new();
    for base in [base].into_iter().chain(next) {
        pins.push(active.references.pin_base(&active.state, base)?);
    }
    let source = TableId(base.table_id);
    // An id that the table no longer has gets no further changes, and those that it had are archived.
    let is_live = source == catalog::table_id(table) && catalog::table_by_id(&active.state.catalog(), source).is_some();
    let heads = if is_live { archive_heads(active, source).await? } else { Vec::new() };
    let next_positions: Vec<_> = match next {
        Some(next) => {
            documents::get_manifest(&active.store, next.manifest_id).await?.regions.iter().map(Position::of).collect()
        }
        None => Vec::new(),
    };
    let mut manifest = documents::get_manifest(&active.store, base.manifest_id).await?;
    backup::check_snapshot(&active.store, &mut manifest).await?;

    // The new SSTs are filed under the manifest's id, as if that were the id of a table that has since been dropped.
    let manifest_id = active.writer.allocate_id(0).await?;
    pins.push(active.references.pin_files_of(TableId(manifest_id)));
    let request = |mut descriptor: RegionDescriptor| {
        descriptor.schema.get_or_insert_default().table_id = manifest_id;
        ReplayRequest { descriptor: Some(descriptor), table_id: source.0, until_ms: Some(at_ms) }
    };
    // To find that a region has not changed, its replay would read the index of every object since its last change.
    let (unchanged, changed): (Vec<_>, Vec<_>) =
        std::mem::take(&mut manifest.regions).into_iter().partition(|region| is_at_heads(region, &heads));
    let requests = changed.into_iter().map(request).collect();
    let mut parts = replay_all(&RemoteReplayer::new(&active.state, &active.steps), requests).await?;
    parts.extend(unchanged.into_iter().map(|descriptor| Replayed { descriptor, stop: Stop::Head }));
    parts.sort_by_key(|part| terrace_proto::key_range(&part.descriptor.range).start);
    let archive = Archive::for_replays(active.store.with_purpose(Purpose::Archive));
    let mut next_times: Vec<Option<u64>> = Vec::new();
    for batch in parts.chunks(PARALLEL_READS) {
        let reads = try_join_all(batch.iter().map(|part| next_change_ms(&archive, source, part, at_ms)));
        next_times.extend(reads.await?);
    }
    let now_ms = active.history.now_ms()?;
    for (part, next_ms) in parts.iter().zip(next_times) {
        let last_ms = part.descriptor.changed_ms.max(base.taken_ms);
        // Whatever its date, the next change came after `last_ms`.
        let dated = check_date(next_ms.filter(|_| at_ms > last_ms), now_ms);
        dated.and_then(|()| check_complete(part, &next_positions, &heads)).map_err(|error| {
            let later = next.map(|next| format!(", or from {} on", format_moment(next.taken_ms))).unwrap_or_default();
            let (name, range) = (quote(catalog::schema(table).name), terrace_proto::key_range(&part.descriptor.range));
            let (at, last) = (format_moment(at_ms), format_moment(last_ms));
            error.context(format_args!(
                "the keys {range} of table {name} can be restored to a moment before {last}{later}, but not to {at}"
            ))
        })?;
    }
    manifest.is_base = false;
    manifest.regions = parts.into_iter().map(|part| part.descriptor).collect();
    Ok(Rewound { manifest_id, manifest, _pins: pins })
}

/// Has every change that the table has acknowledged archived, and returns how far those go.
async fn archive_heads(active: &ActiveMaster, table: TableId) -> Result<Vec<Position>> {
    let replies = active.steps.fan_out_replies(table, Action::Archive(Empty {})).await?;
    let position = |reply: terrace_proto::cluster::StepReply| {
        let (descriptor, head) = (reply.state.and_then(|state| state.descriptor), reply.head.unwrap_or_default());
        Position {
            sequence: head.sequence,
            changed_ms: head.committed_ms,
            ..Position::of(&descriptor.unwrap_or_default())
        }
    };
    Ok(replies.into_iter().map(position).collect())
}

/// The date of the change at which a replay has stopped because it is after `at_ms`.
async fn next_change_ms(archive: &Archive, table: TableId, part: &Replayed, at_ms: u64) -> Result<Option<u64>> {
    if part.stop != Stop::Time {
        return Ok(None);
    }
    let from = Position { changed_ms: at_ms, ..Position::of(&part.descriptor) };
    let page = archive.read(table, &from, 1).await?;
    Ok(page.chunks.first().and_then(|chunk| chunk.records.first()).map(|record| record.committed_ms))
}

/// Fails if a replay has stopped at a change that is dated in the future, and so may be from before the moment.
fn check_date(next_ms: Option<u64>, now_ms: u64) -> Result<()> {
    let Some(next_ms) = next_ms.filter(|next_ms| *next_ms > now_ms.saturating_add(MAX_LEAD_MS)) else { return Ok(()) };
    Err(Error::invalid(format!(
        "their next change is dated {}, by a clock that was in the future, so it cannot be placed. \
         The moments after a finished 'terrace clock reset' can be restored",
        format_moment(next_ms)
    )))
}

/// Whether none of a region's keys has changed since. `heads` are in key order, and are empty or cover all keys.
fn is_at_heads(region: &RegionDescriptor, heads: &[Position]) -> bool {
    let at = Position::of(region);
    let first = heads.partition_point(|head| !head.range.ends_after(&at.range.start));
    let mut overlapping = heads[first..].iter().take_while(|head| at.range.ends_after(&head.range.start));
    !heads.is_empty() && overlapping.all(|head| head.sequence == at.sequence)
}

/// Fails if `part` may lack a change from before its moment. `next_base` and `heads` are in key order, and either may be
/// empty.
fn check_complete(part: &Replayed, next_base: &[Position], heads: &[Position]) -> Result<()> {
    let at = Position::of(&part.descriptor);
    let has_salvage = |later: &Position| later.sequence / LINE_STEP > at.sequence / LINE_STEP;
    // A salvage raises the sequence without a change.
    let is_ahead =
        |later: &&Position| later.sequence > at.sequence && (!has_salvage(later) || later.changed_ms > at.changed_ms);
    let first_ahead = |positions: &[Position]| {
        let first = positions.partition_point(|later| !later.range.ends_after(&at.range.start));
        let mut overlapping = positions[first..].iter().take_while(|later| at.range.ends_after(&later.range.start));
        overlapping.find(is_ahead).cloned()
    };
    let has_reached = |positions: &[Position]| !positions.is_empty() && first_ahead(positions).is_none();
    let salvaged = || Error::invalid("their region was salvaged, and the archive may lack its last changes");
    let missing = || Error::corrupt("the archive lacks some of their changes");
    match &part.stop {
        Stop::Time => Ok(()),
        _ if has_reached(heads) => Ok(()),
        Stop::Head => match first_ahead(if next_base.is_empty() { heads } else { next_base }) {
            None => Ok(()),
            Some(later) if has_salvage(&later) => Err(salvaged()),
            Some(_) => Err(missing()),
        },
        Stop::Gap { is_new_line: true, .. } if has_reached(next_base) => Ok(()),
        Stop::Gap { is_new_line: true, .. } => Err(salvaged()),
        Stop::Gap { .. } => Err(missing()),
        Stop::Damaged(object) => Err(Error::corrupt(format!("{object} in the store is damaged"))),
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::{ErrorKind, KeyRange};

    use super::*;

    /// Checks the keys from `g` to `m`, which have been replayed up to change 5 of time 50. `later` is their position.
    fn check(stop: Stop, later: (u64, u64), is_head: bool) -> Option<ErrorKind> {
        let range = Some(KeyRange::new("g", "m").into());
        let descriptor = RegionDescriptor { range, sequence: 5, changed_ms: 50, ..RegionDescriptor::default() };
        let position =
            |(start, end, (sequence, changed_ms))| Position { range: KeyRange::new(start, end), sequence, changed_ms };
        let positions = [("", "g", (9, 90)), ("g", "k", (5, 50)), ("k", "m", later), ("m", "", (9, 90))].map(position);
        let (next_base, heads) = if is_head { (&[][..], &positions[..]) } else { (&positions[..], &[][..]) };
        check_complete(&Replayed { descriptor, stop }, next_base, heads).err().map(|error| error.kind())
    }

    #[test]
    fn a_replay_that_runs_out_of_changes_must_have_reached_the_later_position_of_its_own_keys() {
        let gap = |is_new_line| Stop::Gap { next_ms: 70, is_new_line };
        for is_head in [false, true] {
            assert_eq!(check(Stop::Time, (6, 60), is_head), None);
            assert_eq!(check(Stop::Head, (5, 50), is_head), None);
            assert_eq!(check(Stop::Head, (6, 50), is_head), Some(ErrorKind::Corrupt));
            assert_eq!(check(gap(false), (7, 70), is_head), Some(ErrorKind::Corrupt));
            assert_eq!(check(gap(true), (LINE_STEP, 50), is_head), None);
            assert_eq!(check(Stop::Head, (LINE_STEP, 60), is_head), Some(ErrorKind::Invalid));
        }
        // Changes may follow a base before the moment, but not the heads.
        assert_eq!(check(Stop::Damaged("x".into()), (5, 50), false), Some(ErrorKind::Corrupt));
        assert_eq!(check(Stop::Damaged("x".into()), (5, 50), true), None);
    }
}
