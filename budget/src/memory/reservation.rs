//! Memory that one request holds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_common::text::format_size;
use terrace_common::{Error, Result};
use terrace_env::time::timeout;

use super::ledger::{ByStage, Holding, Ledger, Stage};

/// The two counts that a reservation changes.
pub(super) struct Balances {
    pub ledger: Arc<Ledger>,
    /// What the connection holds.
    pub held: Arc<ByStage>,
}

/// Bytes of the budget, which are returned when this is dropped.
pub struct Reservation {
    balances: Arc<Balances>,
    holding: Holding,
}

/// Leaves the queue when a wait ends or is cancelled, and keeps what was granted meanwhile.
struct Queued<'a> {
    reservation: &'a mut Reservation,
    ticket: u64,
}

impl Reservation {
    pub(super) fn empty(balances: Arc<Balances>, stage: Stage) -> Self {
        Self { balances, holding: Holding { stage, bytes: 0, is_overdraft: false } }
    }

    pub fn bytes(&self) -> usize {
        self.holding.bytes
    }

    /// Whether the reservation covers `bytes`, or could be made to without waiting.
    pub fn try_grow_to(&mut self, bytes: usize) -> bool {
        let Balances { ledger, held } = &*self.balances;
        bytes <= self.holding.bytes || ledger.try_grow(held, &mut self.holding, bytes)
    }

    /// Like [`Self::try_grow_to`], for a buffer that its owner can do without and may keep for long. It never takes an
    /// overdraft, nor more than the account's share.
    pub fn try_grow_spare_to(&mut self, bytes: usize) -> bool {
        let Balances { ledger, held } = &*self.balances;
        bytes <= self.holding.bytes || ledger.try_grow_spare(held, &mut self.holding, bytes)
    }

    /// Waits until the reservation covers `bytes`.
    pub async fn grow_to(&mut self, bytes: usize) {
        if !self.try_grow_to(bytes) {
            let Balances { ledger, held } = &*self.balances;
            let (ticket, granted) = ledger.join_queue(held.clone(), self.holding, bytes);
            let _queued = Queued { reservation: self, ticket };
            granted.await.ok();
        }
    }

    /// Like [`Self::grow_to`], but fails with the [refusal](Self::refuse) after `limit`.
    pub async fn grow_within(&mut self, bytes: usize, limit: Duration) -> Result<()> {
        if self.try_grow_to(bytes) || timeout(limit, self.grow_to(bytes)).await.is_ok() {
            return Ok(());
        }
        Err(self.refuse())
    }

    /// Counts a refusal for lack of memory, and returns its error, which is retryable.
    pub fn refuse(&self) -> Error {
        let ledger = &self.balances.ledger;
        ledger.refusals.fetch_add(1, Relaxed);
        let limit = format_size(ledger.limit() as u64);
        Error::unavailable(format!("other requests have taken the {limit} of request.memory: try again"))
    }

    /// Sets the size without waiting: to give memory back, or to count memory that is in use already.
    pub fn resize(&mut self, bytes: usize) {
        if bytes != self.holding.bytes {
            self.balances.ledger.resize(&self.balances.held, &mut self.holding, bytes);
        }
    }

    /// Moves up to `bytes` into a reservation of their own.
    pub fn split(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.holding.bytes);
        self.holding.bytes -= bytes;
        Self { balances: self.balances.clone(), holding: Holding { bytes, ..self.holding } }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.reservation.holding = self.reservation.balances.ledger.leave_queue(self.ticket);
    }
}
