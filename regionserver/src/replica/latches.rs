//! Row latches, which a write holds until it has been applied. A write that reads its row holds the latch exclusively.
//! Blind writes share it, so they wait only for writes that read. Waiters are served in order.
//!
//! There is one exception. A put must read its row if the column has a newer version with a time to live of its own,
//! and the region knows of that version only once it has been applied. So two blind writes do not share a latch if one
//! could get an older timestamp than the other's expiring version. That can happen only if one of the two has a time to
//! live, and one of them has a timestamp that its client chose.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::Mutex;
use terrace_common::{IdMap, Mutation, Op};
use tokio::sync::oneshot;

/// What the holders of a latch do to the row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Access {
    expires: bool,
    chooses_timestamp: bool,
}

impl Access {
    pub const EXCLUSIVE: Self = Self { expires: true, chooses_timestamp: true };
    pub const SHARED: Self = Self { expires: false, chooses_timestamp: false };

    pub fn blind(mutation: &Mutation) -> Self {
        let chooses_timestamp = mutation.ops.iter().any(|op| matches!(op, Op::Put { timestamp: Some(_), .. }));
        Self { expires: mutation.ttl.is_some(), chooses_timestamp }
    }

    fn with(self, other: Self) -> Self {
        Self {
            expires: self.expires || other.expires,
            chooses_timestamp: self.chooses_timestamp || other.chooses_timestamp,
        }
    }

    fn can_share(self, other: Self) -> bool {
        self.with(other) != Self::EXCLUSIVE
    }
}

#[derive(Debug, Default)]
pub(super) struct Latches {
    /// By a randomly keyed hash of the row, so no client chooses a key. Two rows that collide merely share a latch.
    /// There is one map for each region, and the shards of a concurrent map would cost an idle region too much memory.
    held: Mutex<IdMap<u64, Holders>>,
    hasher: RandomState,
}

#[derive(Debug)]
struct Holders {
    count: usize,
    /// The union over all that have held the latch since it was last free.
    access: Access,
    waiting: VecDeque<(Access, oneshot::Sender<Latch>)>,
}

/// Released when dropped.
#[derive(Debug)]
pub(super) struct Latch {
    latches: Arc<Latches>,
    key: u64,
}

impl Latches {
    /// Acquires a latch, or else joins its queue. Dropping the receiver leaves the queue.
    pub fn try_acquire(self: &Arc<Self>, row: &[u8], access: Access) -> Result<Latch, oneshot::Receiver<Latch>> {
        let key = self.hasher.hash_one(row);
        match self.held.lock().entry(key) {
            Entry::Vacant(free) => drop(free.insert(Holders { count: 1, access, waiting: VecDeque::new() })),
            Entry::Occupied(mut held) if held.get().access.can_share(access) && held.get().waiting.is_empty() => {
                let holders = held.get_mut();
                holders.count += 1;
                holders.access = holders.access.with(access);
            }
            Entry::Occupied(mut held) => {
                let (sender, waiter) = oneshot::channel();
                held.get_mut().waiting.push_back((access, sender));
                return Err(waiter);
            }
        }
        Ok(Latch { latches: self.clone(), key })
    }

    /// How many have joined a latch's queue and have not been served. Some may have left since.
    pub fn waiters(&self, row: &[u8]) -> usize {
        self.held.lock().get(&self.hasher.hash_one(row)).map_or(0, |holders| holders.waiting.len())
    }
}

impl Drop for Latch {
    fn drop(&mut self) {
        let mut next = Vec::new();
        if let Entry::Occupied(mut held) = self.latches.held.lock().entry(self.key) {
            let holders = held.get_mut();
            holders.count -= 1;
            while let Some((access, sender)) = holders.waiting.pop_front_if(|(access, sender)| {
                sender.is_closed() || holders.count == 0 || holders.access.can_share(*access)
            }) {
                if !sender.is_closed() {
                    holders.access = if holders.count == 0 { access } else { holders.access.with(access) };
                    holders.count += 1;
                    next.push(sender);
                }
            }
            if holders.count == 0 {
                held.remove();
            }
        }
        // This is done outside the lock. If a waiter has just left, its latch is dropped here, which takes the lock
        // again.
        for sender in next {
            sender.send(Self { latches: self.latches.clone(), key: self.key }).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLIND: Access = Access::SHARED;

    #[test]
    fn a_write_that_expires_and_one_with_its_own_timestamp_take_turns() {
        let latches = Arc::new(Latches::default());
        let (expiring, timestamped) = (Access { expires: true, ..BLIND }, Access { chooses_timestamp: true, ..BLIND });
        let first = [BLIND, expiring, expiring].map(|access| latches.try_acquire(b"r", access).unwrap());
        let mut second = [timestamped, BLIND, timestamped].map(|access| latches.try_acquire(b"r", access).unwrap_err());
        let mut third = latches.try_acquire(b"r", expiring).unwrap_err();
        drop(first);
        let second = second.each_mut().map(|waiter| waiter.try_recv().unwrap());
        assert!(third.try_recv().is_err());
        drop(second);
        assert!(third.try_recv().is_ok());
    }

    #[test]
    fn blind_writes_share_and_an_evaluated_one_takes_its_turn_alone() {
        let latches = Arc::new(Latches::default());
        let (first, second) = (latches.try_acquire(b"r", BLIND).unwrap(), latches.try_acquire(b"r", BLIND).unwrap());
        let abandoned = latches.try_acquire(b"r", Access::EXCLUSIVE).unwrap_err();
        let mut evaluated = latches.try_acquire(b"r", Access::EXCLUSIVE).unwrap_err();
        let mut later = [BLIND; 2].map(|access| latches.try_acquire(b"r", access).unwrap_err());
        assert!(latches.try_acquire(b"other", Access::EXCLUSIVE).is_ok());

        drop((first, abandoned));
        assert!(evaluated.try_recv().is_err());
        drop(second);
        let evaluated = evaluated.try_recv().unwrap();
        assert!(later[0].try_recv().is_err());
        drop(evaluated);
        drop(later.map(|mut waiter| waiter.try_recv().unwrap()));
        assert!(latches.held.lock().is_empty());
    }
}
