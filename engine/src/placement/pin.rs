//! Reference counts that say which SSTs should have a local copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::sst::Sst;

/// Asks for a local copy of an SST for as long as it lives.
#[derive(Debug)]
pub(crate) struct SstPin {
    sst: Arc<Sst>,
    wants_copy: bool,
}

impl SstPin {
    pub fn new(sst: Arc<Sst>) -> Self {
        if sst.pins.fetch_add(1, SeqCst) == 0 {
            sst.io.local_files.changed.notify_one();
        }
        Self { sst, wants_copy: true }
    }

    /// Asks for no copy. It keeps the index file of a job's slow output until a tree refers to the SST.
    pub fn index_only(sst: Arc<Sst>) -> Self {
        Self { sst, wants_copy: false }
    }
}

impl Clone for SstPin {
    fn clone(&self) -> Self {
        if self.wants_copy { Self::new(self.sst.clone()) } else { Self::index_only(self.sst.clone()) }
    }
}

impl Drop for SstPin {
    fn drop(&mut self) {
        if self.wants_copy && self.sst.pins.fetch_sub(1, SeqCst) == 1 {
            self.sst.io.local_files.changed.notify_one();
        }
    }
}
