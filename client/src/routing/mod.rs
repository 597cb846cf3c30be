//! Finds the server for each call, and retries the call on others when that one fails.
//!
//! A change is *in doubt* if an attempt was sent and may have been applied, but no answer said so.

mod map;
mod masters;
mod reply_memory;
mod request;
mod retry;
mod routes;

pub(crate) use map::{Region, Target};
pub(crate) use masters::Masters;
pub use reply_memory::ReplyMemory;
pub(crate) use request::{CallKind, RegionRequest};
pub(crate) use routes::Routes;

use crate::{Error, ErrorKind};

/// The error of a change that failed after an attempt which may have been applied.
fn in_doubt(error: &Error) -> Error {
    Error::new(ErrorKind::OutcomeUnknown, format!("the change may or may not have been applied: {error}"))
}
