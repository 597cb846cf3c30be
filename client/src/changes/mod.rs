//! Change streams: what has been written to a table, each row's changes in order.
//!
//! | Module | Job |
//! | --- | --- |
//! | `event` | What a stream yields |
//! | `token` | A cursor as a short text |
//! | `lanes` | Where each key range stands, and which ranges to read next. It does no I/O |
//! | `reader` | Sends the calls, and turns their replies into events |

mod event;
mod lanes;
mod reader;
mod token;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

pub use event::{Change, ChangeEvent, ChangeOp, RowChange};
use futures::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use reader::Reader;
use terrace_proto::v1::start_changes_request::From as Start;
pub use token::ChangeToken;

use crate::{KeyRange, Result, Table};

/// Which changes to [read](Table::changes). By default: those of all rows, from the start of the table's history until now.
#[derive(Debug, Clone, Default)]
#[must_use = "a query reads nothing until it is given to a table"]
pub struct ChangeQuery {
    start: Option<Start>,
    range: Option<KeyRange>,
    follow: bool,
}

impl ChangeQuery {
    /// All changes that the table's history holds.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts when the stream is first polled. Its first event, a [`ChangeEvent::Progress`], marks that point.
    pub fn from_now(self) -> Self {
        Self { start: Some(Start::Now(true)), ..self }
    }

    /// Starts with the changes that were committed at this time, in milliseconds since 1970.
    pub fn from_moment(self, ms: u64) -> Self {
        Self { start: Some(Start::MomentMs(ms)), ..self }
    }

    /// Starts with exactly the changes that a snapshot of this table lacks.
    pub fn from_snapshot(self, name: impl Into<String>) -> Self {
        Self { start: Some(Start::Snapshot(name.into())), ..self }
    }

    /// Resumes right after the event that had this token. The stream has the token's keys, unless it is given fewer.
    pub fn after(self, token: ChangeToken) -> Self {
        Self { start: Some(Start::Cursor(token.to_cursor())), ..self }
    }

    /// Reads only the changes of these keys.
    pub fn range(self, range: KeyRange) -> Self {
        Self { range: Some(range), ..self }
    }

    /// Reads only the changes of the keys that begin with `prefix`.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        self.range(KeyRange::prefix(prefix))
    }

    /// Goes on for ever. Otherwise the stream ends once it has yielded every write that was acknowledged before it was
    /// first polled.
    pub fn follow(self) -> Self {
        Self { follow: true, ..self }
    }
}

/// Change streams. They need a table with history.
impl Table {
    /// The table's changes. Each row's come in the order in which they were applied, and each comes once, also when a
    /// stream is resumed from a [token](Change::token). The changes of different regions come in any order.
    ///
    /// ```no_run
    /// # use terrace_client::{ChangeEvent, ChangeQuery, Result, Table};
    /// # async fn watch(users: Table) -> Result<()> {
    /// let mut changes = users.changes(ChangeQuery::new().from_now().follow());
    /// while let Some(change) = changes.next().await {
    ///     if let ChangeEvent::Row(change) = change?.event {
    ///         println!("{:?} has changed", change.row);
    ///     }
    /// }
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// After [`Unavailable`](crate::ErrorKind::Unavailable), start again from the last token. After
    /// [`Invalid`](crate::ErrorKind::Invalid) that start can never work, for example because it is older than the history.
    pub fn changes(&self, query: ChangeQuery) -> Changes {
        let opened = futures::stream::once(Reader::open(self.clone(), query));
        let read = |reader: Reader| {
            futures::stream::try_unfold(Box::new(reader), |mut reader| async move {
                loop {
                    if let Some(change) = reader.pop() {
                        return Ok(Some((change, reader)));
                    }
                    // Boxed, because the stream moves the enclosing future for every change.
                    if !Box::pin(reader.fill()).await? {
                        return Ok(None);
                    }
                }
            })
        };
        Changes(opened.map_ok(read).try_flatten().fuse().boxed())
    }
}

/// The [changes](Table::changes) of a table, as a [`Stream`]. It ends after its first error.
///
/// Servers keep nothing for it, so it may be dropped, or paused for as long as the table keeps its history.
#[must_use = "a stream reads nothing until its changes are asked for"]
pub struct Changes(BoxStream<'static, Result<Change>>);

impl Changes {
    /// The next change, or `None` at the end. No change is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Result<Change>> {
        self.0.next().await
    }
}

impl Stream for Changes {
    type Item = Result<Change>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}
