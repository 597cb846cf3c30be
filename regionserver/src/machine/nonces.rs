//! The nonces of applied mutations whose results have been dropped.
//!
//! HBase's clients give every increment a random nonce, which the gateway uses as a session of its own. A region would
//! soon be at its limit of sessions, so once the result of such a write is dropped, only the nonce is kept.

use std::collections::{BTreeMap, HashMap};

use terrace_common::{Error, Result};
use terrace_proto::cluster;

/// What a nonce takes in memory, with its table's free space. In a snapshot it takes 16 bytes.
pub(super) const NONCE_BYTES: usize = 48;
/// Times to live are rounded up to this, so that a snapshot can list many nonces under one.
const TTL_STEP_MS: u64 = 10_000;

/// When each nonce expires, in the time of its `Sessions`. As there, an expired one counts as absent.
#[derive(Debug, Default)]
pub(super) struct SpentNonces(HashMap<[u8; 16], u64>);

impl SpentNonces {
    pub fn insert(&mut self, nonce: u128, expires_ms: u64, now_ms: u64) {
        // Replicas agree on the time that is left, and not on `now_ms`.
        self.0.insert(nonce.to_le_bytes(), now_ms + (expires_ms - now_ms).next_multiple_of(TTL_STEP_MS));
    }

    pub fn contains(&self, nonce: u128, now_ms: u64) -> bool {
        self.0.get(&nonce.to_le_bytes()).is_some_and(|expires_ms| *expires_ms > now_ms)
    }

    pub fn bytes(&self) -> usize {
        self.0.len() * NONCE_BYTES
    }

    pub fn sweep(&mut self, now_ms: u64) {
        self.0.retain(|_, expires_ms| *expires_ms > now_ms);
        self.0.shrink_to(2 * self.0.len());
    }

    /// Adds what [`Self::save`] has stored, at time 0.
    pub fn load(&mut self, stored: &cluster::Session) -> Result<()> {
        let (nonces, []) = stored.spent_nonces.as_chunks() else {
            return Err(Error::corrupt("a list of remembered nonces is malformed"));
        };
        self.0.extend(nonces.iter().map(|nonce| (*nonce, stored.remaining_ms)));
        Ok(())
    }

    pub fn save(&self, now_ms: u64) -> impl Iterator<Item = cluster::Session> {
        let mut by_time = BTreeMap::<u64, Vec<u8>>::new();
        for (nonce, expires_ms) in self.0.iter().filter(|(_, expires_ms)| **expires_ms > now_ms) {
            by_time.entry(expires_ms - now_ms).or_default().extend(nonce);
        }
        by_time.into_iter().map(|(remaining_ms, nonces)| cluster::Session {
            remaining_ms,
            spent_nonces: nonces.into(),
            ..Default::default()
        })
    }

    /// `other` must be at time 0.
    pub fn absorb(&mut self, other: Self, now_ms: u64) {
        for (nonce, remaining_ms) in other.0 {
            let expires_ms = self.0.entry(nonce).or_default();
            *expires_ms = (now_ms + remaining_ms).max(*expires_ms);
        }
    }
}
