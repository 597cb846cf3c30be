//! Bounds the memory that calls and replies take, over all connections.
//!
//! A call's size is not known until it ends, so it takes memory bit by bit. Calls that each hold a part and
//! wait for more would wait for ever, so one at a time may overdraw the pool and run to its end.

use std::time::Duration;

use terrace_client::{Error, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

/// What each call may use without asking, so that small calls never wait behind large ones.
const FREE_BYTES: usize = 64 << 10;
/// How long a call waits for memory.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Pool {
    kibibytes: Semaphore,
    overdraft: Semaphore,
}

impl Pool {
    pub fn new(bytes: usize) -> Self {
        Self { kibibytes: Semaphore::new(bytes >> 10), overdraft: Semaphore::new(1) }
    }

    pub fn share(&self) -> Share<'_> {
        Share { pool: self, used_bytes: 0, held: None, overdraft: None }
    }
}

/// What one call and its reply hold of the pool, until this is dropped.
pub struct Share<'a> {
    pool: &'a Pool,
    used_bytes: usize,
    held: Option<SemaphorePermit<'a>>,
    overdraft: Option<SemaphorePermit<'a>>,
}

impl Share<'_> {
    /// Waits until the share covers `bytes` more.
    pub async fn grow_by(&mut self, bytes: usize) -> Result<()> {
        self.grow_to(self.used_bytes + bytes).await
    }

    /// Waits until the share covers `bytes` in all.
    pub async fn grow_to(&mut self, bytes: usize) -> Result<()> {
        self.used_bytes = self.used_bytes.max(bytes);
        let covered = FREE_BYTES + (self.held.as_ref().map_or(0, SemaphorePermit::num_permits) << 10);
        if bytes <= covered || self.overdraft.is_some() {
            return Ok(());
        }
        let missing = (bytes - covered).next_multiple_of(FREE_BYTES) >> 10;
        tokio::select! {
            biased;
            Ok(more) = self.pool.kibibytes.acquire_many(missing.try_into().unwrap_or(u32::MAX)) => {
                match &mut self.held {
                    Some(held) => held.merge(more),
                    None => self.held = Some(more),
                }
            }
            Ok(overdraft) = self.pool.overdraft.acquire() => self.overdraft = Some(overdraft),
            () = terrace_env::time::sleep(PATIENCE) => {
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
        let pool = Pool::new(2 << 20);
        let [mut first, mut second, mut small] = [(); 3].map(|()| pool.share());
        first.grow_by(1 << 20).await.unwrap();
        second.grow_by(1 << 20).await.unwrap();
        first.grow_by(8 << 20).await.unwrap();

        let mut waiting = pin!(second.grow_by(8 << 20));
        assert!(poll!(&mut waiting).is_pending());
        small.grow_by(FREE_BYTES).await.unwrap();
        drop(first);
        waiting.await.unwrap();
    }

    #[tokio::test]
    async fn a_dropped_share_returns_all_that_it_took() {
        let pool = Pool::new(2 << 20);
        let mut share = pool.share();
        for _ in 0..1024 {
            share.grow_by(1024).await.unwrap();
        }
        assert_eq!(pool.kibibytes.available_permits(), 1024 + (FREE_BYTES >> 10));
        drop(share);
        assert_eq!(pool.kibibytes.available_permits(), 2048);
    }
}
