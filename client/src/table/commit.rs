//! Atomic writes to several rows of a row group, and the call that commits any transaction.

use terrace_env::time::Instant;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;
use terrace_proto::{TransactionSize, v1};

use super::{Table, unexpected_reply};
use crate::routing::{CallKind, Target};
use crate::{Cell, Error, Mutation, Outcome, Result};

/// What a [commit](Table::commit) of several mutations did.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// False if a condition did not hold, and nothing changed.
    pub applied: bool,
    /// The position of the first mutation whose condition did not hold.
    pub failed: Option<usize>,
    /// For each mutation, the new cells of its increments and appends. Empty unless the mutations were applied.
    pub cells: Vec<Vec<Cell>>,
}

impl Table {
    /// Applies mutations of any rows of one [row group](crate::RowGroups) at one instant, all or none.
    ///
    /// They are applied in order, and each sees the ones before it. If any condition does not hold, none is applied, which
    /// is no error: see [`Commit::applied`]. A mutation may have conditions and no changes.
    ///
    /// Fails with [`Invalid`](crate::ErrorKind::Invalid) if the rows are not of one group, or the mutations are past the
    /// [limits](crate::limits::TRANSACTION_BYTES) of a transaction.
    ///
    /// ```no_run
    /// # use terrace_client::{Compare, Condition, Mutation};
    /// # async fn transfer(accounts: terrace_client::Table) -> terrace_client::Result<()> {
    /// let has_enough = Condition::number("a", "balance", Compare::GreaterOrEqual, 30);
    /// let debit = Mutation::new("ada#checking").when(has_enough).increment("a", "balance", -30);
    /// let credit = Mutation::new("ada#savings").increment("a", "balance", 30);
    /// let is_paid = accounts.commit([debit, credit]).await?.applied;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn commit(&self, mutations: impl IntoIterator<Item = Mutation>) -> Result<Commit> {
        let mut size = TransactionSize::default();
        let encode = |mutation: Mutation| -> Result<v1::Mutation> {
            mutation.validate_in_transaction()?;
            size.add_mutation(&mutation).map(|()| mutation.into())
        };
        let mutations = mutations.into_iter().map(encode).collect::<Result<_>>()?;
        self.send_commit(mutations, Vec::new()).await?.ok_or_else(|| unexpected_reply(CallKind::Write))
    }

    /// `None` stands for a conflict.
    pub(super) async fn send_commit(
        &self,
        mutations: Vec<v1::Mutation>,
        reads: Vec<v1::commit::Read>,
    ) -> Result<Option<Commit>> {
        let first_read = || match reads.first()?.keys.as_ref()? {
            v1::commit::read::Keys::Row(row) => Some(row.clone()),
            v1::commit::read::Keys::Range(range) => Some(range.start.clone()),
        };
        let key = mutations.first().map(|mutation| mutation.row.clone()).or_else(first_read);
        let key = key.ok_or_else(|| Error::invalid("the transaction changes nothing: add a mutation"))?;
        let (count, mut session) = (mutations.len(), self.client.shared.sessions.take());
        let kind = if count == 0 { CallKind::Read } else { CallKind::Write };
        let request = Request::Commit(v1::Commit { id: (count > 0).then(|| session.next_id()), mutations, reads });
        let mut region_request = self.region_request(kind, Instant::now());
        match region_request.deliver(Target::Key(&key), request).await {
            Ok((_, Response::Commit(reply))) => decode(reply, count, kind),
            Ok(_) => Err(unexpected_reply(kind)),
            Err(error) => Err(region_request.write_error(&key, &explain_old_server(error))),
        }
    }
}

fn decode(reply: v1::CommitReply, count: usize, kind: CallKind) -> Result<Option<Commit>> {
    let v1::CommitReply { results, conflict, failed } = reply;
    if conflict {
        return Ok(None);
    }
    let outcomes = results.into_iter().map(Result::<Outcome>::from).collect::<Result<Vec<_>>>();
    match (failed.map(|index| index as usize), outcomes) {
        (Some(index), Err(error)) => Err(error.context(format!("mutation {} of {count}", index + 1))),
        (Some(index), Ok(_)) if index < count => {
            Ok(Some(Commit { applied: false, failed: Some(index), cells: Vec::new() }))
        }
        (None, Ok(outcomes)) if outcomes.len() == count => {
            let cells = outcomes.into_iter().map(|outcome| outcome.cells).collect();
            Ok(Some(Commit { applied: true, failed: None, cells }))
        }
        _ => Err(unexpected_reply(kind)),
    }
}

/// Rewords the error with which a server of the first release refuses a commit.
fn explain_old_server(error: Error) -> Error {
    if error.message() != "this server does not know the call" {
        return error;
    }
    Error::invalid(
        "this server is too old for transactions: upgrade every server, and then run 'terrace upgrade finish'",
    )
}
