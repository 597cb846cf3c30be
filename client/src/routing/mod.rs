//! Which server to ask, and which to ask next.

mod errand;
mod map;
mod masters;
mod routes;
mod search;

pub(crate) use errand::{Errand, Purpose};
pub(crate) use map::{Region, Target};
pub(crate) use masters::Masters;
pub(crate) use routes::Routes;

use crate::{Error, ErrorKind};

/// The error of a change that failed after an attempt which may have been applied.
fn in_doubt(error: &Error) -> Error {
    Error::new(ErrorKind::OutcomeUnknown, format!("the change may or may not have been applied: {error}"))
}
