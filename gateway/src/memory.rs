//! Bounds the memory that calls and replies take, over all connections.
//!
//! A call's size is not known until it has been read, so its reservation grows step by step. Calls that each hold a
//! part of the pool and wait for more would deadlock. So one call at a time may take the *overdraft*, which lets it
//! exceed the pool and finish.

use std::time::Duration;

use terrace_client::{Error, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

/// What each call may use outside the pool, so that small calls never wait behind large ones. With every connection in
/// use, that adds 128 MiB.
const UNRESERVED_BYTES: usize = 64 << 10;
/// How long a call waits for memory before it fails. It is the client's default timeout.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

pub struct MemoryPool {
    kibibytes: Semaphore,
    overdraft: Semaphore,
}

impl MemoryPool {
    pub fn new(bytes: usize) -> Self {
        Self { kibibytes: Semaphore::new(bytes >> 10), overdraft: Semaphore::new(1) }
    }

    pub fn reservation(&self) -> Reservation<'_> {
        Reservation { pool: self, used_bytes: 0, held: None, overdraft: None }
    }
}

/// What one call and its reply hold of the pool, until this is dropped.
pub struct Reservation<'a> {
    pool: &'a MemoryPool,
    used_bytes: usize,
    held: Option<SemaphorePermit<'a>>,
    overdraft: Option<SemaphorePermit<'a>>,
}

impl Reservation<'_> {
    /// Waits until the reservation covers `bytes` more.
    pub async fn grow_by(&mut self, bytes: usize) -> Result<()> {
        self.grow_to(self.used_bytes + bytes).await
    }

    /// Waits until the reservation covers `bytes` in all.
    pub async fn grow_to(&mut self, bytes: usize) -> Result<()> {
        self.used_bytes = self.used_bytes.max(bytes);
        let covered = UNRESERVED_BYTES + (self.held.as_ref().map_or(0, SemaphorePermit::num_permits) << 10);
        if bytes <= covered || self.overdraft.is_some() {
            return Ok(());
        }
        let missing = (bytes - covered).next_multiple_of(UNRESERVED_BYTES) >> 10;
        tokio::select! {
            biased;
            Ok(more) = self.pool.kibibytes.acquire_many(missing.try_into().unwrap_or(u32::MAX)) => {
                match &mut self.held {
                    Some(held) => held.merge(more),
                    None => self.held = Some(more),
                }
            }
            Ok(overdraft) = self.pool.overdraft.acquire() => self.overdraft = Some(overdraft),
            () = terrace_env::time::sleep(WAIT_TIMEOUT) => {
                let message = "the gateway's memory is taken by other large calls: try again, or with less at a time";
                return Err(Error::unavailable(message));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn a_spent_pool_serves_one_large_call_at_a_time_and_all_small_ones() {
        let pool = MemoryPool::new(2 << 20);
        let [mut first, mut second, mut small] = [(); 3].map(|()| pool.reservation());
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
    async fn a_dropped_reservation_returns_all_that_it_took() {
        let pool = MemoryPool::new(2 << 20);
        let mut memory = pool.reservation();
        for _ in 0..1024 {
            memory.grow_by(1024).await.unwrap();
        }
        assert_eq!(pool.kibibytes.available_permits(), 1024 + (UNRESERVED_BYTES >> 10));
        drop(memory);
        assert_eq!(pool.kibibytes.available_permits(), 2048);
    }
}
