//! Flushes and compactions. The [`Planner`] chooses the inputs with the pure functions in [`pick`], and a [`Job`]
//! writes the outputs and returns an edit.

mod context;
mod hot_copies;
mod job;
mod job_env;
mod merge;
mod pick;
mod planner;
mod probe;
mod run_writer;
mod state;
mod summary;
mod task;
mod uploads;

pub(crate) use context::CompactionContext;
pub use job::{Job, Output};
pub use pick::Goal;
pub(crate) use pick::garbage_bytes;
pub use planner::Planner;
pub(crate) use run_writer::RunWriter;
pub(crate) use state::CompactionState;
pub use summary::JobSummary;
pub(crate) use uploads::UploadBudget;
