//! The calls that region servers answer.

mod batch;
mod explain;
mod get;
mod load;
mod pieces;
mod regions;
mod scan;
mod session;
mod write;

use std::fmt;
use std::sync::Arc;

pub use explain::{Explanation, ReadStep};
pub use scan::Rows;
pub(crate) use session::Sessions;
use terrace_env::time::Instant;

use crate::routing::{Errand, Purpose, Routes};
use crate::{Client, Error, ErrorKind, Select};

/// A handle on one table, from [`Client::table`]. It is cheap to clone, and has its client's timeout.
///
/// The bytes in a row that was read share a buffer with the replies that arrived with it. Copy the ones that
/// you keep for long.
#[derive(Clone)]
pub struct Table {
    pub(crate) client: Client,
    pub(crate) routes: Arc<Routes>,
}

impl Table {
    /// The table's name.
    pub fn name(&self) -> &str {
        &self.routes.table
    }

    /// An errand whose timeout runs from `start`.
    fn errand(&self, purpose: Purpose, start: Instant) -> Errand<'_> {
        let deadline = if purpose == Purpose::Write { Client::write_deadline } else { Client::read_deadline };
        Errand::new(&self.routes, purpose, deadline(&self.client, start))
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("name", &self.name()).finish_non_exhaustive()
    }
}

fn read_purpose(select: &Select) -> Purpose {
    if select.max_staleness.is_some() { Purpose::StaleRead } else { Purpose::Read }
}

/// The error for a reply of the wrong kind or length.
fn misfit(purpose: Purpose) -> Error {
    let kind = if purpose == Purpose::Write { ErrorKind::OutcomeUnknown } else { ErrorKind::Unavailable };
    Error::new(kind, "the server's reply does not fit the request")
}
