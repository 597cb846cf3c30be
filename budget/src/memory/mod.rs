//! The memory that requests and replies take, over all ports.
//!
//! A request reserves memory before it uses it, and keeps the reservation until its reply has been written. Four rules
//! decide who gets memory:
//!
//! 1. A connection starts no further reservation in a [`Stage`] once it holds a quarter of the budget there.
//! 2. Large reservations may fill only three quarters of the budget, so that small ones need not wait behind them.
//! 3. A reservation that does not fit takes its stage's *overdraft*, if no large one has it. So a request of any size
//!    is served under any budget, and holders that all want more cannot deadlock: the last to take the overdraft can
//!    always grow.
//! 4. While others wait, a connection whose client has stopped reading or sending is closed (see `stalls`).

mod account;
mod ledger;
mod reservation;
mod stalls;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use terrace_telemetry::metrics::Exposition;

pub use account::Account;
use account::Accounts;
use ledger::Ledger;
pub use ledger::{SMALL_BYTES, Stage};
pub use reservation::Reservation;
pub(crate) use stalls::PROGRESS_BYTES;
use stalls::Stalls;
pub use stalls::{Pending, Transfer};

/// The budget `request.memory`. Clones share it.
#[derive(Clone)]
pub struct RequestMemory {
    ledger: Arc<Ledger>,
    accounts: Arc<Accounts>,
    stalls: Arc<Stalls>,
}

impl RequestMemory {
    pub fn new(bytes: u64) -> Self {
        let memory = Self { ledger: Arc::default(), accounts: Arc::default(), stalls: Arc::default() };
        memory.resize(bytes);
        memory
    }

    /// Changes the budget. Requests keep what they hold, so a smaller budget takes effect as they finish.
    pub fn resize(&self, bytes: u64) {
        self.ledger.set_limit(bytes.try_into().unwrap_or(usize::MAX));
    }

    pub fn limit(&self) -> usize {
        self.ledger.limit()
    }

    /// Opens an account that no request needs to look up.
    pub fn account(&self) -> Account {
        self.accounts.open(None, &self.ledger, &self.stalls)
    }

    /// Opens the account of a new connection from `peer` to the local `port`.
    pub fn open_account(&self, port: u16, peer: SocketAddr) -> Account {
        self.accounts.open(Some((port, peer)), &self.ledger, &self.stalls)
    }

    /// The account of the connection that a request came on. If that has just closed, the account is a new one.
    pub fn account_of(&self, port: u16, peer: SocketAddr) -> Account {
        self.accounts.find((port, peer)).unwrap_or_else(|| self.account())
    }

    /// Closes the connections that have stalled, for as long as it is polled.
    pub async fn close_stalled_forever(self) {
        self.stalls.watch(&self.ledger).await;
    }

    pub(crate) fn expose(&self, page: &mut Exposition) {
        let Self { ledger, stalls, .. } = self;
        page.gauge("request_memory_bytes", "Memory reserved for requests and replies").value(ledger.total() as u64);
        page.gauge("request_memory_budget_bytes", "The setting request.memory").value(ledger.limit() as u64);
        page.gauge("request_memory_waiting", "Requests that wait for memory").value(ledger.waiting.load(SeqCst) as u64);
        page.counter("request_memory_refusals", "Times that requests were refused for lack of memory")
            .value(ledger.refusals.load(Relaxed));
        page.counter("stalled_connections_closed", "Connections closed because their client had stalled")
            .value(stalls.closed.load(Relaxed));
    }
}
