//! One replica's part in the verification of its region.

use std::time::Duration;

use terrace_common::{Error, Result};
use terrace_engine::StoredFile;
use terrace_proto::cluster::step::Verify;
use terrace_proto::cluster::step::verify::Task;
use terrace_proto::cluster::{CheckedFile, RegionState, StepReply};

use super::Replica;

impl Replica {
    pub async fn verify(&self, verify: Verify) -> Result<StepReply> {
        let (task, mut reply) = (verify.task(), StepReply::default());
        if matches!(task, Task::Describe | Task::CheckStore) {
            self.group.stale_barrier(Duration::ZERO).await?;
        }
        let (descriptor, files) = (self.machine.descriptor(), self.view().stored_files());
        if descriptor.epoch != self.machine.outline().0.epoch.0 {
            return Err(Error::unavailable(format!("region {} has changed meanwhile", self.id())));
        }
        reply.state = Some(RegionState { descriptor: Some(descriptor), ..RegionState::default() });
        if matches!(task, Task::CheckStore | Task::Restore) {
            // A store that is not mounted has lost nothing, and must not be written beneath.
            self.host.engine.store().check(self.host.cluster).await?;
        }
        for file in files {
            let name = file.id().to_string();
            if verify.except.contains(&name) || !verify.files.is_empty() && !verify.files.contains(&name) {
                continue;
            }
            let damage = match task {
                Task::Describe => None,
                Task::CheckStore => self.check_stored(&file).await?,
                Task::Restore => file.restore().await?.then(String::new),
                Task::CheckCopies => file.check_copy().await?.map(|damage| damage.to_string()),
            };
            reply.files.extend(damage.map(|damage| CheckedFile { name, range: Some(file.keys.into()), damage }));
        }
        Ok(reply)
    }

    async fn check_stored(&self, file: &StoredFile) -> Result<Option<String>> {
        let Some(damage) = file.check_stored().await? else { return Ok(None) };
        // It may have been compacted, and rightly collected, meanwhile.
        self.group.stale_barrier(Duration::ZERO).await?;
        Ok(self.view().manifest().files().any(|id| id == file.id()).then(|| damage.to_string()))
    }
}
