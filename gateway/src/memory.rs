//! The memory of one call and its reply, out of the process's budget for requests.
//!
//! A call's size is not known until it has been read, nor a reply's until its rows have been found. So the reservation
//! grows step by step, each time before the memory is used.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::BoxFuture;
use terrace_budget::{Account, Reservation, Stage};
use terrace_client::{ReplyMemory, Result, Table};
use tokio::sync::Mutex;

/// A call is in memory three times while it is carried out: as it was read, as a request to a server, and in that
/// request's message.
pub const CALL_COPIES: usize = 3;
/// What each call may use without a reservation, and the step in which a reservation grows. Smaller steps would take the
/// budget's lock more often.
const UNRESERVED_BYTES: usize = 64 << 10;
/// How long a call waits for memory before it fails. It is the client's default timeout.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

/// The memory is returned when this is dropped.
pub struct CallMemory(Arc<Shared>);

struct Shared {
    connection: Account,
    unreserved_bytes: usize,
    needed_bytes: AtomicUsize,
    /// A get of many rows asks several servers at once. Its requests take turns to grow the one reservation, since a
    /// call that waited for a second one while it held the overdraft would wait for itself.
    reservation: Mutex<Reservation>,
}

impl CallMemory {
    pub fn new(connection: &Account) -> Self {
        Self::with_unreserved(connection, UNRESERVED_BYTES)
    }

    /// For a call whose connection has others in progress. It reserves all that it uses, so that a connection has no
    /// more unreserved memory than one call may.
    pub fn beside_others(connection: &Account) -> Self {
        Self::with_unreserved(connection, 0)
    }

    fn with_unreserved(connection: &Account, unreserved_bytes: usize) -> Self {
        let reservation = Mutex::new(connection.reservation(Stage::Thrift));
        Self(Arc::new(Shared {
            connection: connection.clone(),
            unreserved_bytes,
            needed_bytes: AtomicUsize::new(0),
            reservation,
        }))
    }

    pub fn connection(&self) -> &Account {
        &self.0.connection
    }

    /// Waits until the reservation covers `bytes` more.
    pub async fn grow_by(&self, bytes: usize) -> Result<()> {
        self.0.needed_bytes.fetch_add(bytes, Relaxed);
        self.0.grow().await
    }

    /// Waits until the reservation covers `bytes` in all.
    pub async fn grow_to(&self, bytes: usize) -> Result<()> {
        self.0.needed_bytes.fetch_max(bytes, Relaxed);
        self.0.grow().await
    }

    /// Records that the call now holds just `bytes`.
    pub fn set(&self, bytes: usize) {
        self.0.needed_bytes.store(bytes, Relaxed);
        self.0.fit();
    }

    /// Makes the reads of `table` reserve their rows here.
    pub fn meter(&self, table: Table) -> Table {
        table.with_reply_memory(self.for_replies())
    }

    pub fn for_replies(&self) -> Arc<dyn ReplyMemory> {
        self.0.clone()
    }
}

impl Shared {
    fn bytes_to_reserve(&self) -> usize {
        self.needed_bytes.load(Relaxed).saturating_sub(self.unreserved_bytes).next_multiple_of(UNRESERVED_BYTES)
    }

    async fn grow(&self) -> Result<()> {
        self.reservation.lock().await.grow_within(self.bytes_to_reserve(), WAIT_TIMEOUT).await
    }

    /// If another request of the call is growing the reservation, that one fits it when its own reply arrives.
    fn fit(&self) {
        if let Ok(mut reservation) = self.reservation.try_lock() {
            reservation.resize(self.bytes_to_reserve());
        }
    }
}

impl ReplyMemory for Shared {
    fn reserve(&self, bytes: usize) -> BoxFuture<'_, Result<()>> {
        self.needed_bytes.fetch_add(bytes, Relaxed);
        Box::pin(self.grow())
    }

    fn settle(&self, reserved: usize, used: usize) {
        self.needed_bytes.fetch_add(used, Relaxed);
        self.needed_bytes.fetch_sub(reserved, Relaxed);
        self.fit();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;
    use terrace_budget::RequestMemory;

    use super::*;

    #[tokio::test]
    async fn a_spent_budget_serves_one_large_call_at_a_time_and_all_small_ones() {
        let budget = RequestMemory::new(4 << 20);
        let [first, second, small] = [(); 3].map(|()| CallMemory::new(&budget.account()));
        first.grow_by(1 << 20).await.unwrap();
        second.grow_by(1 << 20).await.unwrap();
        first.grow_by(8 << 20).await.unwrap();

        let mut waiting = pin!(second.grow_by(8 << 20));
        assert!(poll!(&mut waiting).is_pending());
        small.grow_by(UNRESERVED_BYTES).await.unwrap();
        drop(first);
        waiting.await.unwrap();
    }

    #[tokio::test]
    async fn the_replies_of_one_call_share_its_overdraft_and_keep_only_what_they_use() {
        let connection = RequestMemory::new(1 << 20).account();
        let memory = CallMemory::new(&connection);
        let replies = memory.for_replies();
        futures::try_join!(replies.reserve(8 << 20), replies.reserve(8 << 20)).unwrap();
        replies.settle(8 << 20, 100);
        replies.settle(8 << 20, 1 << 20);
        assert_eq!(connection.held_bytes(), 1 << 20);
        drop((memory, replies));
        assert_eq!(connection.held_bytes(), 0);
    }
}
