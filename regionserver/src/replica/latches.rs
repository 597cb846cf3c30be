//! Row latches. A write that is evaluated against its row holds the latch alone until it has been applied.
//! Blind writes share it, so they wait only for such a one. Waiters are served in order.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Debug, Default)]
pub(super) struct Latches {
    /// By a hash of the row: two rows that collide merely take turns.
    held: Mutex<HashMap<u64, Holders>>,
    hasher: RandomState,
}

#[derive(Debug)]
struct Holders {
    count: usize,
    alone: bool,
    waiting: VecDeque<(bool, oneshot::Sender<Latch>)>,
}

/// Released when dropped.
#[derive(Debug)]
pub(super) struct Latch {
    latches: Arc<Latches>,
    key: u64,
}

impl Latches {
    /// Takes a latch, or else a place in its queue. Dropping the place gives it up.
    pub fn take(self: &Arc<Self>, row: &[u8], alone: bool) -> Result<Latch, oneshot::Receiver<Latch>> {
        let key = self.hasher.hash_one(row);
        match self.held.lock().entry(key) {
            Entry::Vacant(free) => drop(free.insert(Holders { count: 1, alone, waiting: VecDeque::new() })),
            Entry::Occupied(mut held) if !alone && !held.get().alone && held.get().waiting.is_empty() => {
                held.get_mut().count += 1
            }
            Entry::Occupied(mut held) => {
                let (sender, place) = oneshot::channel();
                held.get_mut().waiting.push_back((alone, sender));
                return Err(place);
            }
        }
        Ok(Latch { latches: self.clone(), key })
    }
}

impl Drop for Latch {
    fn drop(&mut self) {
        let mut next = Vec::new();
        if let Entry::Occupied(mut held) = self.latches.held.lock().entry(self.key) {
            let holders = held.get_mut();
            holders.count -= 1;
            while let Some((alone, sender)) = holders
                .waiting
                .pop_front_if(|(alone, sender)| sender.is_closed() || holders.count == 0 || !*alone && !holders.alone)
            {
                if !sender.is_closed() {
                    (holders.count, holders.alone) = (holders.count + 1, alone);
                    next.push(sender);
                }
            }
            if holders.count == 0 {
                held.remove();
            }
        }
        // Outside the lock: a waiter that has just left drops its latch right here.
        for sender in next {
            sender.send(Self { latches: self.latches.clone(), key: self.key }).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blind_writes_share_and_an_evaluated_one_takes_its_turn_alone() {
        let latches = Arc::new(Latches::default());
        let (first, second) = (latches.take(b"r", false).unwrap(), latches.take(b"r", false).unwrap());
        let abandoned = latches.take(b"r", true).unwrap_err();
        let mut evaluated = latches.take(b"r", true).unwrap_err();
        let mut later = [false, false].map(|alone| latches.take(b"r", alone).unwrap_err());
        assert!(latches.take(b"other", true).is_ok());

        drop((first, abandoned));
        assert!(evaluated.try_recv().is_err());
        drop(second);
        let evaluated = evaluated.try_recv().unwrap();
        assert!(later[0].try_recv().is_err());
        drop(evaluated);
        drop(later.map(|mut place| place.try_recv().unwrap()));
        assert!(latches.held.lock().is_empty());
    }
}
