//! Checks the store's copies of the SSTs that a demotion would only move.
//!
//! Every replica deletes its local copy of a moved SST, which may be the last intact one.

use std::collections::HashMap;

use futures::future::try_join_all;
use terrace_common::Result;
use terrace_store::ObjectId;
use terrace_store::manifest::{is_fast, is_slow};

use super::job_env::JobEnv;
use super::pick::{Plan, Target};

/// If `plan` moves a fast SST to the slow levels, and that SST is suspect, or is missing or too short in the store, returns
/// a plan that rewrites the same inputs. The check costs one request for each object, and reads no data.
pub(super) async fn rewrite_if_damaged(job: &JobEnv, plan: &Plan) -> Result<Option<Plan>> {
    let level = match plan.target {
        Target::Move(level) if is_slow(level) => level,
        _ => return Ok(None),
    };
    let rewrite = || Plan { target: Target::Level(level), ..plan.clone() };
    let mut least_sizes = HashMap::<ObjectId, u64>::new();
    for file in plan.inputs.iter().filter(|run| is_fast(run.level)).flat_map(|run| &run.files) {
        let id = file.id();
        if job.node.table_cache.get(id, file.size).is_suspect() {
            return Ok(Some(rewrite()));
        }
        let least = least_sizes.entry(id.object()).or_default();
        *least = id.offset().saturating_add(file.size).max(*least);
    }
    let sizes = try_join_all(least_sizes.keys().map(|object| job.store.file_size(*object))).await?;
    let damaged = least_sizes.iter().zip(sizes).find(|((_, least), size)| size.is_none_or(|size| size < **least));
    Ok(damaged.map(|((object, _), _)| {
        tracing::warn!("object {object} is missing or too short in the store, so a demotion rewrites its table files");
        rewrite()
    }))
}
