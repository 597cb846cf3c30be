//! The calls that region servers answer.

mod assembler;
mod batch;
mod commit;
mod count;
mod cursor;
mod explain;
mod get;
mod load;
mod pager;
mod regions;
mod scan;
mod transaction;
mod write;

use std::fmt;
use std::sync::Arc;

pub use commit::Commit;
pub use cursor::{Cursor, Page};
pub use explain::{Explanation, ReadStep};
pub use scan::Rows;
use terrace_env::time::Instant;
pub(crate) use transaction::Attempts;
pub use transaction::Transaction;

use crate::routing::{CallKind, RegionRequest, ReplyMemory, Routes};
use crate::{Client, Error, ErrorKind, Select};

/// A handle on one table, from [`Client::table`]. It is cheap to clone, and has its client's timeout.
///
/// The bytes in a row that was read share a buffer with the replies that arrived with it. Copy the ones that
/// you keep for long.
#[derive(Clone)]
pub struct Table {
    pub(crate) client: Client,
    pub(crate) routes: Arc<Routes>,
    memory: Option<Arc<dyn ReplyMemory>>,
}

impl Client {
    /// A handle on a table. No server is asked: if there is no such table, the handle's calls fail.
    pub fn table(&self, name: impl AsRef<str>) -> Table {
        Table { client: self.clone(), routes: self.routes(name.as_ref()), memory: None }
    }
}

impl Table {
    /// The table's name.
    pub fn name(&self) -> &str {
        &self.routes.table
    }

    /// A handle whose gets and scans reserve their replies in `memory` before they ask for them.
    #[doc(hidden)]
    pub fn with_reply_memory(self, memory: Arc<dyn ReplyMemory>) -> Self {
        Self { memory: Some(memory), ..self }
    }

    /// Begins a call whose timeout runs from `start`.
    pub(crate) fn region_request(&self, kind: CallKind, start: Instant) -> RegionRequest<'_> {
        let deadline =
            if kind == CallKind::Write { self.client.write_deadline(start) } else { self.client.read_deadline(start) };
        let mut request = RegionRequest::new(&self.routes, kind, deadline);
        request.memory = self.memory.as_deref();
        request
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("name", &self.name()).finish_non_exhaustive()
    }
}

fn read_kind(select: &Select) -> CallKind {
    if select.max_staleness.is_some() { CallKind::StaleRead } else { CallKind::Read }
}

/// The error for a reply of the wrong kind or length.
pub(crate) fn unexpected_reply(kind: CallKind) -> Error {
    let error_kind = if kind == CallKind::Write { ErrorKind::OutcomeUnknown } else { ErrorKind::Unavailable };
    Error::new(error_kind, "the server's reply does not fit the request")
}
