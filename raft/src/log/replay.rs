//! Rebuilds the index from the segments, and tells a torn last write from damage.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use openraft::LogIdOptionExt;
use terrace_common::codec::Reader;
use terrace_common::{Error, NodeId, Result};
use terrace_env::disk::Disk;

use super::directory::list;
use super::index::{Index, Location};
use super::record::Record;
use super::segment::{self, FRAME_ALIGNMENT, FRAME_HEADER_BYTES, FrameHeader, FrameKind, HEADER_BYTES, Segment};

/// Returns an index whose newest segment is durable, and ends with its last intact frame.
/// A log that is refused is left as it was.
pub fn replay(disk: &dyn Disk, dir: &Path, node: NodeId) -> Result<Index> {
    disk.create_dir_all(dir).map_err(|cause| Error::io("create", dir, cause))?;
    let names = list(disk, dir)?;
    let numbers: Vec<u64> = names.iter().filter_map(|name| segment::number(name)).collect();
    let missing =
        |number| Error::corrupt(format!("the log segment {} is missing", segment::path(dir, number).display()));
    if let Some(pair) = numbers.windows(2).find(|pair| pair[0] + 1 != pair[1]) {
        return Err(missing(pair[0] + 1));
    }

    let mut leftovers: Vec<_> = names.iter().map(|name| dir.join(name)).collect();
    leftovers.retain(|path| path.extension().is_some_and(|extension| extension == segment::TEMPORARY_EXTENSION));
    let mut index = Index::default();
    let mut last_frame: Option<FrameHeader> = None;
    let (mut sealed, mut last_frame_bytes) = (false, None);
    for (position, &number) in numbers.iter().enumerate() {
        let (segment, bytes) = Segment::open(disk, dir, number, node)?;
        if let Some((previous, end)) = index.segments.values().next_back().filter(|_| !sealed) {
            // The writer creates a segment, seals the previous one, and only then writes to the new one. So only an
            // empty last segment may follow one that is not sealed.
            if bytes.len() > HEADER_BYTES || position + 1 < numbers.len() {
                return Err(previous.damaged(*end));
            }
            leftovers.push(segment.path);
            break;
        }
        let segment = Arc::new(segment);
        let (last, location) = replay_segment(&mut index, segment.clone(), &bytes)?.unzip();
        last_frame_bytes =
            location.map(|location| (segment, location.start as u64, bytes.slice(location))).or(last_frame_bytes);
        sealed = last.is_some_and(|frame| frame.kind == FrameKind::Seal);
        last_frame = last.or(last_frame);
    }
    if let (Some(first), Some(last)) = (numbers.first(), numbers.last()) {
        if sealed {
            return Err(missing(last + 1));
        }
        if last_frame.map_or(1, |frame| frame.oldest) < *first {
            return Err(missing(first - 1));
        }
    }
    check_groups(&index, dir)?;

    if let Some((segment, offset, frame)) = last_frame_bytes {
        // The previous process may have exited because this frame's sync failed. Linux then still serves the frame from
        // the page cache, but no later sync writes it to the disk unless it is written again.
        let rewritten = segment.file.write_at(offset, &frame).and_then(|()| segment.file.sync());
        rewritten.map_err(|cause| Error::io("write", &segment.path, cause))?;
    }
    for path in leftovers {
        disk.remove(&path).map_err(|cause| Error::io("remove", &path, cause))?;
    }
    disk.sync_dir(dir).map_err(|cause| Error::io("sync", dir, cause))?;
    if let Some((segment, end)) = index.segments.values().next_back() {
        let cut = segment.file.set_size(*end).and_then(|()| segment.file.sync());
        cut.map_err(|cause| Error::io("write", &segment.path, cause))?;
    } else {
        let first = Segment::create(disk, dir, 1, node).map_err(|cause| Error::io("start a log in", dir, cause))?;
        index.segments.insert(1, (Arc::new(first), HEADER_BYTES as u64));
    }
    Ok(index)
}

/// Applies a segment's frames to the index. Returns the last intact frame, and where it lies.
fn replay_segment(
    index: &mut Index,
    segment: Arc<Segment>,
    bytes: &[u8],
) -> Result<Option<(FrameHeader, Range<usize>)>> {
    index.segments.insert(segment.number, (segment.clone(), 0));
    let mut offset = HEADER_BYTES;
    let mut last = None;
    while let Some(header) = segment.frame_header(bytes, offset) {
        let Some(records) = intact_records_of(&segment, bytes, offset, header) else { break };
        for (location, message) in records {
            let applied = Record::decode(message).and_then(|(group, record)| index.apply(group, record, location));
            applied.map_err(|_| segment.damaged(location.offset))?;
        }
        let end = offset + FRAME_HEADER_BYTES + header.body_bytes as usize;
        last = Some((header, offset..end));
        offset = end.next_multiple_of(FRAME_ALIGNMENT);
    }
    // A frame is begun only after the one before it is synced, so a later one proves that the bad one is damaged and
    // not torn.
    let mut later = (offset + FRAME_ALIGNMENT..bytes.len()).step_by(FRAME_ALIGNMENT);
    if later.any(|offset| segment.frame_header(bytes, offset).is_some()) {
        return Err(segment.damaged(offset as u64));
    }
    if bytes.iter().skip(offset).take(FRAME_HEADER_BYTES).any(|byte| *byte != 0) {
        terrace_env::rare_state("a torn write is cut off the log");
    }
    index.segments.insert(segment.number, (segment, offset as u64));
    Ok(last)
}

/// The records of the frame at `offset`, unless one of them is bad.
fn intact_records_of<'a>(
    segment: &Segment,
    bytes: &'a [u8],
    offset: usize,
    header: FrameHeader,
) -> Option<Vec<(Location, &'a [u8])>> {
    let start = offset + FRAME_HEADER_BYTES;
    let mut body = Reader(bytes[start..].get(..usize::try_from(header.body_bytes).ok()?)?);
    let end = start + body.0.len();
    let mut records = Vec::new();
    while !body.is_empty() {
        let left = body.0.len();
        let offset = (end - left) as u64;
        let message = segment.take_record(&mut body, offset).ok()?;
        records.push((Location { segment: segment.number, offset, bytes: (left - body.0.len()) as u32 }, message));
    }
    Some(records)
}

/// Checks that each replica's snapshot covers all that is purged, and that its entries begin right after that.
fn check_groups(index: &Index, dir: &Path) -> Result<()> {
    for (id, state) in index.groups.iter().filter(|(_, state)| state.removed.is_none()) {
        let covered = state.snapshot.as_ref().is_some_and(|(_, snapshot)| state.purged <= snapshot.meta.last_log_id);
        let joined = state.slots.front().is_none_or(|slot| slot.id.index == state.purged.next_index());
        if !(covered && joined) {
            return Err(Error::corrupt(format!("the log in {} lacks records of group {id}", dir.display())));
        }
    }
    Ok(())
}
