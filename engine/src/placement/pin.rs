//! Reference counts that say which SSTs should have a local copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::sst::Sst;

/// Asks for a local copy of an SST for as long as it lives.
#[derive(Debug)]
pub(crate) struct SstPin(Arc<Sst>);

impl SstPin {
    pub fn new(sst: Arc<Sst>) -> Self {
        if sst.pins.fetch_add(1, SeqCst) == 0 {
            sst.io.local_files.changed.notify_one();
        }
        Self(sst)
    }
}

impl Clone for SstPin {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl Drop for SstPin {
    fn drop(&mut self) {
        if self.0.pins.fetch_sub(1, SeqCst) == 1 {
            self.0.io.local_files.changed.notify_one();
        }
    }
}
