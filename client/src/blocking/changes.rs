//! The blocking form of a change stream.

use std::sync::Arc;

use super::{Runtime, Table};
use crate::{Change, ChangeQuery, Result};

impl Table {
    /// The table's changes. See [`crate::Table::changes`].
    pub fn changes(&self, query: ChangeQuery) -> Changes {
        Changes { inner: self.inner.changes(query), runtime: self.runtime.clone() }
    }
}

/// The [changes](Table::changes) of a table, as an [`Iterator`]. It ends after its first error.
#[derive(Debug)]
#[must_use = "a stream reads nothing until its changes are asked for"]
pub struct Changes {
    inner: crate::Changes,
    runtime: Arc<Runtime>,
}

impl Iterator for Changes {
    type Item = Result<Change>;

    fn next(&mut self) -> Option<Self::Item> {
        self.runtime.wait(self.inner.next())
    }
}
