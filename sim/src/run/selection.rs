//! Which of a schedule's faults a run injects.

use std::collections::BTreeSet;

use parking_lot::Mutex;

pub(crate) struct Selection {
    /// `None` for all faults.
    only: Option<Vec<usize>>,
    begun: Mutex<BTreeSet<usize>>,
}

impl Selection {
    pub fn new(only: Option<Vec<usize>>) -> Self {
        Self { only, begun: Mutex::default() }
    }

    /// Returns whether the fault with this number is to be injected, and if so notes that it has begun.
    pub(super) fn admit(&self, number: usize) -> bool {
        let is_selected = self.only.as_ref().is_none_or(|only| only.contains(&number));
        if is_selected {
            self.begun.lock().insert(number);
        }
        is_selected
    }

    pub fn begun(&self) -> Vec<usize> {
        self.begun.lock().iter().copied().collect()
    }
}
