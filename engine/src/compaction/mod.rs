//! Flushes and compactions. The [`Planner`] chooses the inputs with the pure functions in [`pick`], and a [`Job`]
//! writes the outputs and returns an edit.

mod context;
mod hot_copies;
mod job;
mod job_env;
mod merge;
mod move_check;
mod overwrites;
mod packer;
mod pick;
mod planner;
mod probe;
mod repack;
mod run_writer;
mod state;
mod summary;
mod task;
mod uploads;

pub(crate) use context::CompactionContext;
pub use job::{Job, Output};
pub(crate) use job_env::JobEnv;
pub(crate) use packer::{PackTiming, Ticket};
pub use pick::Goal;
pub(crate) use pick::{Claim, Pool, Scope, garbage_bytes};
pub(crate) use planner::Choice;
pub use planner::Planner;
pub use repack::Repack;
pub(crate) use run_writer::RunWriter;
pub(crate) use state::CompactionState;
pub use summary::JobSummary;
pub(crate) use uploads::UploadLane;
