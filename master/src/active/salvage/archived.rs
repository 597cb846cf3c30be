//! What the log archive adds to a salvage.
//!
//! The archive is replayed only on top of a checkpoint, and never on a survivor. A survivor's last entries may not have
//! been committed, and other changes may have their sequence numbers. So a salvage takes whichever of the two is later.

use prost::Message;
use terrace_archive::{LINE_STEP, Replayer};
use terrace_common::{KeyRange, Result};
use terrace_proto::cluster::RegionDescriptor;
use terrace_proto::key_range;
use terrace_store::Manifest;

use super::inspection::Inspection;
use crate::catalog;
use crate::metadata::catch_up::catch_up;

/// Replays the changes after `descriptor`, and returns remarks for the operator on those that cannot be replayed.
pub(super) async fn replay(
    replayer: &dyn Replayer,
    inspection: &Inspection,
    descriptor: &mut RegionDescriptor,
) -> Result<Vec<String>> {
    let name = catalog::schema(&inspection.table).name;
    let (parts, damage) = catch_up(replayer, &name, inspection.table_id(), vec![descriptor.clone()]).await?;
    let mut notes: Vec<_> = damage.iter().map(ToString::to_string).collect();
    match join(parts) {
        Some(joined) => *descriptor = joined,
        None => {
            notes.push("the archive is not replayed, since the region split during a change of its families".into())
        }
    }
    Ok(notes)
}

/// Whether `a` has later changes than `b`. An entry that was never committed is older than the one that replaced it, so
/// the time decides first.
pub(super) fn is_later(a: &RegionDescriptor, b: &RegionDescriptor) -> bool {
    (a.changed_ms, a.sequence) > (b.changed_ms, b.sequence)
}

/// The sequence at which a salvaged region goes on, above that of any change that its lost replicas have made.
pub(super) fn new_line(inspection: &Inspection, salvaged: &RegionDescriptor) -> u64 {
    let known = inspection.evidence.candidates.iter().map(|candidate| candidate.descriptor.sequence);
    (known.fold(salvaged.sequence, u64::max) / LINE_STEP + 1).saturating_mul(LINE_STEP)
}

/// One descriptor for adjacent parts, as after a merge. `None` if they could not be merged as they are.
fn join(parts: Vec<RegionDescriptor>) -> Option<RegionDescriptor> {
    let mut parts = parts.into_iter();
    let first = parts.next()?;
    parts.try_fold(first, |lower, upper| {
        let mut manifest = Manifest::parse(&lower.manifest).ok().filter(|_| lower.schema == upper.schema)?;
        manifest.append(Manifest::parse(&upper.manifest).ok()?).ok()?;
        Some(RegionDescriptor {
            range: Some(KeyRange { start: key_range(&lower.range).start, end: key_range(&upper.range).end }.into()),
            manifest: manifest.encode_to_vec().into(),
            clock_ms: lower.clock_ms.max(upper.clock_ms),
            sequence: lower.sequence.max(upper.sequence),
            changed_ms: lower.changed_ms.max(upper.changed_ms),
            ..lower
        })
    })
}
