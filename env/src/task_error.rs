//! What a caller is told about a task that has not finished.

use terrace_common::Error;
use tokio::task::JoinError;

/// Resumes a task's panic. A task that did not panic was cancelled by the runtime's shutdown.
pub(crate) fn resume_panic(error: JoinError) -> Error {
    match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => shutting_down(),
    }
}

pub(crate) fn shutting_down() -> Error {
    Error::unavailable("the server is shutting down")
}
