//! Checks the store's copies of the SSTs that a demotion would only move.
//!
//! Every replica deletes its local copy of a moved SST, which may be the last intact one.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::try_join_all;
use terrace_common::{Error, Result};
use terrace_store::manifest::{is_fast, is_slow};
use terrace_store::{ObjectId, Store};

use super::job_env::JobEnv;
use super::pick::{Plan, Target};
use crate::sst::Sst;

/// The check runs beside the job and not on its thread, so that no worker waits for the store.
pub(super) struct MoveCheck {
    store: Store,
    moved: HashMap<ObjectId, Vec<Arc<Sst>>>,
}

impl MoveCheck {
    /// Each plan that would move a suspect SST to the slow levels is changed to rewrite its inputs instead.
    pub fn new<'a>(job: &JobEnv, plans: impl Iterator<Item = &'a mut Plan>) -> Self {
        let mut moved = HashMap::<_, Vec<_>>::new();
        for plan in plans {
            let level = match plan.target {
                Target::Move(level) if is_slow(level) => level,
                _ => continue,
            };
            let files = plan.inputs.iter().filter(|run| is_fast(run.level)).flat_map(|run| &run.files);
            let ssts = Vec::from_iter(files.map(|file| job.node.table_cache.get(file.id(), file.size)));
            if ssts.iter().any(|sst| sst.is_suspect()) {
                plan.target = Target::Level(level);
                continue;
            }
            for sst in ssts {
                moved.entry(sst.id.object()).or_default().push(sst);
            }
        }
        Self { store: job.store.clone(), moved }
    }

    /// Fails if a moved SST is missing or too short in the store, and makes it suspect, so that the next attempt rewrites
    /// it. The check costs one request for each object, and reads no data.
    pub async fn run(self) -> Result<()> {
        let sizes = try_join_all(self.moved.keys().map(|object| self.store.file_size(*object))).await?;
        let mut outcome = Ok(());
        for (ssts, size) in self.moved.values().zip(sizes) {
            for sst in ssts.iter().filter(|sst| size.is_none_or(|size| size < sst.id.offset().saturating_add(sst.size)))
            {
                let error = Error::corrupt(format!("table file {} is missing or too short in the store", sst.id));
                sst.note_store_error(&error);
                outcome = Err(error);
            }
        }
        outcome
    }
}
