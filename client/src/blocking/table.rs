//! The blocking forms of a table's calls.

use std::sync::Arc;

use super::Runtime;
use crate::{Bytes, Estimate, Explanation, KeyRange, Mutation, Outcome, RegionInfo, Result, Row, Scan, Select};

/// A handle on one table, from [`Client::table`](super::Client::table). It is cheap to clone.
#[derive(Debug, Clone)]
pub struct Table {
    pub(super) inner: crate::Table,
    pub(super) runtime: Arc<Runtime>,
}

impl Table {
    /// The table's name.
    pub fn name(&self) -> &str {
        self.inner.name()
    }

    /// The rows that `scan` chooses. See [`crate::Table::scan`].
    pub fn scan(&self, scan: Scan) -> Rows {
        Rows { inner: self.inner.scan(scan), runtime: self.runtime.clone() }
    }

    /// How many rows `scan` chooses. See [`crate::Table::count`].
    pub fn count(&self, scan: Scan) -> Result<u64> {
        self.runtime.wait(self.inner.count(scan))
    }

    /// The newest version of every column of a row. See [`crate::Table::get`].
    pub fn get(&self, row: impl AsRef<[u8]>) -> Result<Option<Row>> {
        self.runtime.wait(self.inner.get(row))
    }

    /// The chosen cells of a row. See [`crate::Table::get_with`].
    pub fn get_with(&self, row: impl AsRef<[u8]>, select: &Select) -> Result<Option<Row>> {
        self.runtime.wait(self.inner.get_with(row, select))
    }

    /// Reads any number of rows. See [`crate::Table::get_many`].
    pub fn get_many(
        &self,
        rows: impl IntoIterator<Item = impl AsRef<[u8]>>,
        select: &Select,
    ) -> Vec<Result<Option<Row>>> {
        self.runtime.wait(self.inner.get_many(rows, select))
    }

    /// Writes one value. See [`crate::Table::put`].
    pub fn put(
        &self,
        row: impl AsRef<[u8]>,
        family: &str,
        qualifier: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.runtime.wait(self.inner.put(row, family, qualifier, value))
    }

    /// Deletes a whole row. See [`crate::Table::delete`].
    pub fn delete(&self, row: impl AsRef<[u8]>) -> Result<()> {
        self.runtime.wait(self.inner.delete(row))
    }

    /// Adds to a counter, and returns its new value. See [`crate::Table::increment`].
    pub fn increment(&self, row: impl AsRef<[u8]>, family: &str, qualifier: impl AsRef<[u8]>, by: i64) -> Result<i64> {
        self.runtime.wait(self.inner.increment(row, family, qualifier, by))
    }

    /// Adds to the end of a value, and returns the new value. See [`crate::Table::append`].
    pub fn append(
        &self,
        row: impl AsRef<[u8]>,
        family: &str,
        qualifier: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Bytes> {
        self.runtime.wait(self.inner.append(row, family, qualifier, value))
    }

    /// Applies any changes to one row, all or none. See [`crate::Table::mutate`].
    pub fn mutate(&self, mutation: Mutation) -> Result<Outcome> {
        self.runtime.wait(self.inner.mutate(mutation))
    }

    /// Applies any number of mutations. See [`crate::Table::batch`].
    pub fn batch(&self, mutations: impl IntoIterator<Item = Mutation>) -> Vec<Result<Outcome>> {
        self.runtime.wait(self.inner.batch(mutations))
    }

    /// About how much `range` holds. See [`crate::Table::estimate`].
    pub fn estimate(&self, range: KeyRange) -> Result<Estimate> {
        self.runtime.wait(self.inner.estimate(range))
    }

    /// Deletes every row in `range`. See [`crate::Table::delete_range`].
    pub fn delete_range(&self, range: KeyRange) -> Result<()> {
        self.runtime.wait(self.inner.delete_range(range))
    }

    /// Deletes every row. See [`crate::Table::truncate`].
    pub fn truncate(&self) -> Result<()> {
        self.runtime.wait(self.inner.truncate())
    }

    /// Writes what the table holds in memory to files. See [`crate::Table::flush`].
    pub fn flush(&self) -> Result<()> {
        self.runtime.wait(self.inner.flush())
    }

    /// Flushes, then merges files. See [`crate::Table::compact`].
    pub fn compact(&self) -> Result<()> {
        self.runtime.wait(self.inner.compact())
    }

    /// Reads a row, and tells where the server looked. See [`crate::Table::explain`].
    pub fn explain(&self, row: impl AsRef<[u8]>) -> Result<Explanation> {
        self.runtime.wait(self.inner.explain(row))
    }

    /// The table's regions. See [`crate::Table::regions`].
    pub fn regions(&self) -> Result<Vec<RegionInfo>> {
        self.runtime.wait(self.inner.regions())
    }
}

/// The rows of a [scan](Table::scan), as an [`Iterator`]. It ends after its first error.
#[derive(Debug)]
#[must_use = "a scan reads nothing until its rows are asked for"]
pub struct Rows {
    inner: crate::Rows,
    runtime: Arc<Runtime>,
}

impl Iterator for Rows {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        self.runtime.wait(self.inner.next())
    }
}
