//! Optimistic transactions, which read and then write.
//!
//! Reads are ordinary gets and scans, and the transaction notes a digest of each result. Writes wait here until the commit,
//! which carries both. The region applies the writes only if every read still has its result, so the transaction takes
//! effect as if all of it had run at the instant of its commit.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Backoff, text};
use terrace_env::random::random_id;
use terrace_env::time::{Instant, sleep};
use terrace_proto::v1::commit::read::Keys;
use terrace_proto::{ReadDigest, TransactionSize, v1};

use super::Table;
use crate::{Error, ErrorKind, KeyRange, Mutation, Result, Row, Scan, Select};

/// The pause after a conflict is random, up to a bound that doubles from the first of these to the second. A commit takes
/// about the first. The second lets hundreds of clients take turns at one row.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(500);

impl Table {
    /// Runs `body` as a serializable transaction on the rows of one [row group](crate::RowGroups), and returns its result.
    ///
    /// If `body` returns `Ok`, its writes are applied at one instant, all or none. If it returns `Err`, they are dropped.
    /// In both cases, if anything that it has read has changed meanwhile, it is run again instead. So it should have no
    /// other effects, and must not panic on rows that do not fit together: only a run whose reads all hold counts.
    ///
    /// Fails with [`Unavailable`](crate::ErrorKind::Unavailable) if conflicts last for the client's whole timeout. Fails
    /// with [`Invalid`](crate::ErrorKind::Invalid) if it uses two groups, is past the
    /// [limits](crate::limits::TRANSACTION_BYTES), or has a mutation whose condition does not hold.
    ///
    /// ```no_run
    /// # use terrace_client::{Error, Scan};
    /// # async fn book(seats: terrace_client::Table) -> terrace_client::Result<()> {
    /// let is_booked = seats
    ///     .transaction(|transaction| async move {
    ///         let is_free = transaction.scan(Scan::new().prefix("flight7#")).await?.len() < 180;
    ///         if is_free {
    ///             transaction.put("flight7#ada", "s", "class", "economy")?;
    ///         }
    ///         Ok::<_, Error>(is_free)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transaction<T, E, F>(&self, mut body: impl FnMut(Transaction) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let mut attempts = Attempts::new(self);
        loop {
            let transaction = attempts.begin();
            let result = body(transaction.clone()).await;
            if attempts.end(&transaction, result.is_ok()).await? {
                return result;
            }
        }
    }
}

/// The runs of one transaction's body.
pub(crate) struct Attempts<'a> {
    table: &'a Table,
    deadline: Instant,
    pauses: Backoff,
    conflicts: u64,
}

impl<'a> Attempts<'a> {
    pub fn new(table: &'a Table) -> Self {
        let deadline = table.client.read_deadline(Instant::now());
        Self { table, deadline, pauses: Backoff::new(FIRST_PAUSE, MAX_PAUSE), conflicts: 0 }
    }

    pub fn begin(&self) -> Transaction {
        Transaction { table: self.table.clone(), state: Arc::default() }
    }

    /// Commits a run, or only checks its reads if the body has failed. Returns false if the body must run again.
    pub async fn end(&mut self, transaction: &Transaction, has_succeeded: bool) -> Result<bool> {
        let ended = State { failure: Some(Error::invalid("the transaction has ended")), ..State::default() };
        let State { reads, mutations, failure, .. } = std::mem::replace(&mut *transaction.state.lock(), ended);
        let mutations = if has_succeeded { mutations } else { Vec::new() };
        if let Some(error) = failure {
            // Rows that do not fit together may have led the body to make the call that was refused.
            let is_doubtful = error.kind() == ErrorKind::Invalid && !reads.is_empty();
            if is_doubtful && matches!(self.table.send_commit(Vec::new(), reads).await, Ok(None)) {
                return self.pause().await.map(|()| false);
            }
            // If the body has ignored the error, the rest of its writes must not be applied alone.
            return if has_succeeded { Err(error) } else { Ok(true) };
        }
        if reads.is_empty() && mutations.is_empty() {
            return Ok(true);
        }
        let count = mutations.len();
        let Some(commit) = self.table.send_commit(mutations, reads).await? else {
            return self.pause().await.map(|()| false);
        };
        match commit.failed {
            Some(index) => Err(Error::invalid(format!(
                "the transaction was not applied: the condition of mutation {} of {count} does not hold",
                index + 1
            ))),
            None => Ok(true),
        }
    }

    async fn pause(&mut self) -> Result<()> {
        self.conflicts += 1;
        let pause = Duration::from_micros(random_id() % self.pauses.next_delay().as_micros() as u64);
        if Instant::now() + pause >= self.deadline {
            return Err(Error::unavailable(format!(
                "timed out: what the transaction read had changed before its commit, in each of {} attempts",
                self.conflicts
            )));
        }
        sleep(pause).await;
        Ok(())
    }
}

/// One run of a [transaction](Table::transaction). Clones share it, and its reads may run concurrently.
///
/// Its reads do not see its own writes, so a read of a row that it has written is refused. Once any of its calls has
/// failed, it cannot commit.
#[derive(Clone)]
pub struct Transaction {
    table: Table,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    reads: Vec<v1::commit::Read>,
    mutations: Vec<v1::Mutation>,
    written_rows: BTreeSet<Bytes>,
    size: TransactionSize,
    /// The first error of any call.
    failure: Option<Error>,
}

impl Transaction {
    /// The newest version of every column of a row, or `None` if there is no such row.
    pub async fn get(&self, row: impl AsRef<[u8]>) -> Result<Option<Row>> {
        self.get_with(row, &Select::new()).await
    }

    /// The chosen cells of a row. Changes to its other cells are no conflict.
    pub async fn get_with(&self, row: impl AsRef<[u8]>, select: &Select) -> Result<Option<Row>> {
        Ok(self.get_many([row], select).await?.pop().flatten())
    }

    /// The chosen cells of several rows, in order.
    pub async fn get_many(
        &self,
        rows: impl IntoIterator<Item = impl AsRef<[u8]>>,
        select: &Select,
    ) -> Result<Vec<Option<Row>>> {
        let keys = rows.into_iter().map(|row| Bytes::copy_from_slice(row.as_ref())).collect();
        self.read_rows(keys, select).await.inspect_err(|error| self.fail(error))
    }

    async fn read_rows(&self, keys: Vec<Bytes>, select: &Select) -> Result<Vec<Option<Row>>> {
        keys.iter().try_for_each(|key| self.check_unwritten(&KeyRange::only(key)))?;
        let select = without_staleness(select);
        let results = self.table.get_many_within(keys.clone(), &select, crate::limits::TRANSACTION_BYTES).await;
        let mut rows = Vec::with_capacity(keys.len());
        for (key, row) in keys.into_iter().zip(results) {
            let (row, mut digest) = (row?, ReadDigest::default());
            digest.add(&key, row.as_ref().map_or(&[], |row| &row.cells));
            self.add_read(Keys::Row(key), false, &select, digest)?;
            rows.push(row);
        }
        Ok(rows)
    }

    /// All the rows that `scan` chooses. A row that later appears among them is a conflict too. With a
    /// [limit](Scan::limit), changes beyond the last row are none.
    pub async fn scan(&self, scan: Scan) -> Result<Vec<Row>> {
        self.read_range(scan).await.inspect_err(|error| self.fail(error))
    }

    async fn read_range(&self, scan: Scan) -> Result<Vec<Row>> {
        let table = &self.table;
        let mut scan = scan.in_table(table.routes.is_descending(table.client.read_deadline(Instant::now())).await?);
        scan.select = without_staleness(&scan.select);
        scan.validate()?;
        let Some(mut range) = scan.keys().filter(|_| scan.limit != Some(0)) else { return Ok(Vec::new()) };
        self.check_unwritten(&range)?;
        let (mut stream, mut rows, mut digest) = (table.scan(scan.clone()), Vec::new(), ReadDigest::default());
        while let Some(row) = stream.next().await {
            let row = row?;
            digest.add(&row.key, &row.cells);
            // Checked on a copy of the size, so that a scan past the limit ends before it has filled the memory.
            let mut size = self.state.lock().size;
            size.add_read(digest.bytes())?;
            rows.push(row);
        }
        let is_at_limit = scan.limit == Some(rows.iter().filter(|row| !row.partial).count() as u64);
        match rows.last().filter(|_| is_at_limit) {
            Some(last) if scan.reverse => range.start = last.key.clone(),
            Some(last) => range.end = KeyRange::successor(&last.key),
            None => {}
        }
        self.add_read(Keys::Range(range.into()), scan.reverse, &scan.select, digest)?;
        Ok(rows)
    }

    /// Writes one value at the commit.
    pub fn put(
        &self,
        row: impl AsRef<[u8]>,
        family: &str,
        qualifier: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.mutate(Mutation::new(row).put(family, qualifier, value))
    }

    /// Deletes a whole row at the commit.
    pub fn delete(&self, row: impl AsRef<[u8]>) -> Result<()> {
        self.mutate(Mutation::new(row).delete_row())
    }

    /// Applies a mutation at the commit, after those that were given before it. Its increments and conditions are
    /// evaluated then, and cause no conflict.
    pub fn mutate(&self, mutation: Mutation) -> Result<()> {
        self.add_mutation(mutation).inspect_err(|error| self.fail(error))
    }

    fn add_mutation(&self, mutation: Mutation) -> Result<()> {
        let mut state = self.state.lock();
        state.check_open()?;
        mutation.validate_in_transaction()?;
        state.size.add_mutation(&mutation)?;
        if !mutation.ops.is_empty() {
            state.written_rows.insert(mutation.row.clone());
        }
        state.mutations.push(mutation.into());
        Ok(())
    }

    fn add_read(&self, keys: Keys, reverse: bool, select: &Select, digest: ReadDigest) -> Result<()> {
        let (mut state, bytes) = (self.state.lock(), digest.bytes());
        state.check_open()?;
        state.size.add_read(bytes)?;
        let select = Some(select.into());
        state.reads.push(v1::commit::Read { keys: Some(keys), reverse, select, digest: digest.finish(), bytes });
        Ok(())
    }

    fn check_unwritten(&self, range: &KeyRange) -> Result<()> {
        let state = self.state.lock();
        state.check_open()?;
        match state.written_rows.range(range.start.clone()..).next().filter(|row| range.contains(row)) {
            Some(row) => Err(Error::invalid(format!(
                "a transaction does not see its own writes, and this one has written row {}: read it first",
                text::quote(row)
            ))),
            None => Ok(()),
        }
    }

    fn fail(&self, error: &Error) {
        self.state.lock().failure.get_or_insert_with(|| error.clone());
    }
}

impl State {
    fn check_open(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

/// A stale read would only conflict.
fn without_staleness(select: &Select) -> Select {
    let mut select = select.clone();
    select.max_staleness = None;
    select
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("table", &self.table.name()).finish_non_exhaustive()
    }
}
