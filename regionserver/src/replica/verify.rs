//! One replica's part in the verification of its region: describes the region, or checks or restores its files.

use std::time::Duration;

use terrace_common::{Error, Result};
use terrace_engine::StoredFile;
use terrace_proto::cluster::step::Verify;
use terrace_proto::cluster::step::verify::Task;
use terrace_proto::cluster::{CheckedFile, RegionState, StepReply};
use terrace_store::Purpose;

use super::peer::Peer;

pub(crate) async fn run(peer: &Peer, verify: Verify) -> Result<StepReply> {
    let (task, mut reply) = (verify.task(), StepReply::default());
    if matches!(task, Task::Describe | Task::CheckStore) {
        peer.group.stale_barrier(Duration::ZERO).await?;
    }
    let (descriptor, files) = (peer.machine.descriptor(), peer.view().stored_files());
    if descriptor.epoch != peer.machine.meta_and_view().0.epoch.0 {
        return Err(Error::unavailable(format!("region {} has changed meanwhile", peer.id())));
    }
    reply.state = Some(RegionState { descriptor: Some(descriptor), ..RegionState::default() });
    if matches!(task, Task::CheckStore | Task::Restore) {
        // If the store is not mounted, its files only seem lost, and nothing must be written to the bare mount point.
        peer.server.engine.store().with_purpose(Purpose::Verify).check_owner(peer.server.cluster).await?;
    }
    for file in files {
        let name = file.id().to_string();
        if verify.except.contains(&name) || (!verify.files.is_empty() && !verify.files.contains(&name)) {
            continue;
        }
        let damage = match task {
            Task::Describe => None,
            Task::CheckStore => check_stored(peer, &file).await?,
            Task::Restore => file.restore().await?.then(String::new),
            Task::CheckCopies => file.check_copy().await?.map(|damage| damage.to_string()),
        };
        reply.files.extend(damage.map(|damage| CheckedFile { name, range: Some(file.keys.into()), damage }));
    }
    Ok(reply)
}

async fn check_stored(peer: &Peer, file: &StoredFile) -> Result<Option<String>> {
    let Some(damage) = file.check_stored().await? else { return Ok(None) };
    // The file may have been compacted, and rightly collected, meanwhile.
    peer.group.stale_barrier(Duration::ZERO).await?;
    Ok(peer.view().manifest().files().any(|id| id == file.id()).then(|| damage.to_string()))
}
