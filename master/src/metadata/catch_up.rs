//! Brings checkpoints up to the end of the log archive, for a recovery or a salvage.

use terrace_archive::{Replayed, Replayer, Stop, replay_all};
use terrace_common::{Result, TableId};
use terrace_proto::cluster::{RegionDescriptor, ReplayRequest};
use terrace_proto::key_range;
use terrace_store::layout;

use super::damage::Damage;

/// Returns descriptors for the same keys, and where later changes are in the archive and cannot be reached.
pub(crate) async fn catch_up(
    replayer: &dyn Replayer,
    name: &str,
    table: TableId,
    regions: Vec<RegionDescriptor>,
) -> Result<(Vec<RegionDescriptor>, Vec<Damage>)> {
    let request = |descriptor| ReplayRequest { descriptor: Some(descriptor), table_id: table.0, until_ms: None };
    let replayed = replay_all(replayer, regions.into_iter().map(request).collect()).await?;
    let damage = |Replayed { descriptor, stop }: &Replayed| {
        let (object, problem) = match stop {
            Stop::Head | Stop::Time => return None,
            Stop::Gap { .. } => (layout::ARCHIVE, "it lacks a change of these rows, so later ones cannot be replayed"),
            Stop::Damaged(object) => {
                (object.as_str(), "it is damaged, and may have had the latest writes to these rows")
            }
        };
        Some(Damage {
            object: object.to_owned(),
            problem: problem.to_owned(),
            table: Some(name.to_owned()),
            snapshot: None,
            range: key_range(&descriptor.range),
            is_loss: true,
        })
    };
    let damage = replayed.iter().filter_map(damage).collect();
    Ok((replayed.into_iter().map(|part| part.descriptor).collect(), damage))
}
