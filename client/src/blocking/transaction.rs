//! The blocking forms of transactions.

use std::sync::Arc;

use super::{Runtime, Table};
use crate::table::Attempts;
use crate::{Commit, Error, Mutation, Result, Row, Scan, Select};

impl Table {
    /// Applies mutations of one row group, all or none. See [`crate::Table::commit`].
    pub fn commit(&self, mutations: impl IntoIterator<Item = Mutation>) -> Result<Commit> {
        self.runtime.wait(self.inner.commit(mutations))
    }

    /// Runs `body` as a serializable transaction, and again after a conflict. See [`crate::Table::transaction`].
    pub fn transaction<T, E: From<Error>>(&self, mut body: impl FnMut(&Transaction) -> Result<T, E>) -> Result<T, E> {
        let mut attempts = self.runtime.wait(async { Attempts::new(&self.inner) });
        loop {
            let transaction = Transaction { inner: attempts.begin(), runtime: self.runtime.clone() };
            let result = body(&transaction);
            if self.runtime.wait(attempts.end(&transaction.inner, result.is_ok()))? {
                return result;
            }
        }
    }
}

/// One run of a [transaction](Table::transaction). See [`crate::Transaction`].
#[derive(Debug)]
pub struct Transaction {
    inner: crate::Transaction,
    runtime: Arc<Runtime>,
}

impl Transaction {
    /// The newest version of every column of a row. See [`crate::Transaction::get`].
    pub fn get(&self, row: impl AsRef<[u8]>) -> Result<Option<Row>> {
        self.runtime.wait(self.inner.get(row))
    }

    /// The chosen cells of a row. See [`crate::Transaction::get_with`].
    pub fn get_with(&self, row: impl AsRef<[u8]>, select: &Select) -> Result<Option<Row>> {
        self.runtime.wait(self.inner.get_with(row, select))
    }

    /// The chosen cells of several rows. See [`crate::Transaction::get_many`].
    pub fn get_many(
        &self,
        rows: impl IntoIterator<Item = impl AsRef<[u8]>>,
        select: &Select,
    ) -> Result<Vec<Option<Row>>> {
        self.runtime.wait(self.inner.get_many(rows, select))
    }

    /// All the rows that `scan` chooses. See [`crate::Transaction::scan`].
    pub fn scan(&self, scan: Scan) -> Result<Vec<Row>> {
        self.runtime.wait(self.inner.scan(scan))
    }

    /// Writes one value at the commit. See [`crate::Transaction::put`].
    pub fn put(
        &self,
        row: impl AsRef<[u8]>,
        family: &str,
        qualifier: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.inner.put(row, family, qualifier, value)
    }

    /// Deletes a whole row at the commit. See [`crate::Transaction::delete`].
    pub fn delete(&self, row: impl AsRef<[u8]>) -> Result<()> {
        self.inner.delete(row)
    }

    /// Applies a mutation at the commit. See [`crate::Transaction::mutate`].
    pub fn mutate(&self, mutation: Mutation) -> Result<()> {
        self.inner.mutate(mutation)
    }
}
