//! The calls of one stream that their client has given up.
//!
//! Only a costly call looks here, between its slices. So a small call pays nothing for being cancellable.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// An id is forgotten after this many later ones. A call that has not noticed by then runs to its deadline.
const MAX_IDS: usize = 1024;

#[derive(Default)]
pub(crate) struct Cancellations(Mutex<VecDeque<u64>>);

impl Cancellations {
    pub fn add(&self, ids: &[u64]) {
        if ids.is_empty() {
            return;
        }
        let mut latest = self.0.lock();
        latest.extend(&ids[ids.len().saturating_sub(MAX_IDS)..]);
        let excess = latest.len().saturating_sub(MAX_IDS);
        latest.drain(..excess);
    }

    pub fn contains(&self, id: u64) -> bool {
        self.0.lock().contains(&id)
    }
}
