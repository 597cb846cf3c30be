//! When each master last confirmed that this node's data directory is current.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// For each master other than this node, the uptime at which its last answered call began.
#[derive(Clone, Default)]
pub(super) struct MasterAnswers(Arc<Mutex<BTreeMap<String, Option<u64>>>>);

impl MasterAnswers {
    pub fn set_masters<'a>(&self, addresses: impl Iterator<Item = &'a String>) {
        let mut answers = self.0.lock();
        *answers = addresses.map(|address| (address.clone(), answers.get(address).copied().flatten())).collect();
    }

    /// Ignores a witness that is no master.
    pub fn record(&self, address: &str, asked_ms: u64) {
        if let Some(answer) = self.0.lock().get_mut(address) {
            *answer = Some(asked_ms);
        }
    }

    /// Whether there are other masters, and each has answered a call that began at this uptime or later.
    pub fn all_since(&self, since_ms: u64) -> bool {
        let answers = self.0.lock();
        !answers.is_empty() && answers.values().all(|answer| answer.is_some_and(|asked_ms| asked_ms >= since_ms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_master_must_have_answered_lately() {
        let (answers, masters) = (MasterAnswers::default(), ["a".to_owned(), "b".to_owned()]);
        assert!(!answers.all_since(0));
        answers.set_masters(masters.iter());
        answers.record("a", 10);
        answers.record("peer", 10);
        assert!(!answers.all_since(0));
        answers.record("b", 5);
        assert!(answers.all_since(5) && !answers.all_since(6));
        answers.set_masters(masters[..1].iter());
        assert!(answers.all_since(10));
    }
}
