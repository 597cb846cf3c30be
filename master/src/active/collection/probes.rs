//! Deletes the objects that servers have written to test the store, and have failed to delete.

use terrace_common::Result;
use terrace_store::layout::PROBES;
use terrace_store::{Purpose, Store};

/// The probes that the last listing found. A test takes moments, so one that the next round finds too has been abandoned.
#[derive(Default)]
pub(super) struct AbandonedProbes(Vec<String>);

impl AbandonedProbes {
    /// Costs no request unless the round lists everything, or the last one found a probe.
    pub async fn collect(&mut self, store: &Store, is_full_listing: bool) -> Result<()> {
        if !is_full_listing && self.0.is_empty() {
            return Ok(());
        }
        let store = store.with_purpose(Purpose::Metadata);
        let (abandoned, new): (Vec<_>, _) =
            store.list(PROBES).await?.into_iter().partition(|name| self.0.contains(name));
        self.0 = new;
        store.delete_documents(&abandoned).await.failure.map_or(Ok(()), Err)
    }
}
