//! Tracks the SSTs that a region uses outside its current manifest, so that the collector does not delete them.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use terrace_common::TableId;
use terrace_store::FileId;

use super::version::{BufferedRuns, RegionVersion};

/// The ids of the SSTs that one job has begun to upload, or that a bulk load has reserved.
pub(crate) type PendingFiles = Mutex<Vec<FileId>>;

/// Each user is held weakly, so its SSTs stop counting when it is dropped.
#[derive(Debug, Default)]
pub(crate) struct LiveFiles {
    pending: Mutex<Vec<Weak<PendingFiles>>>,
    /// Versions that have been replaced, and that readers may still hold.
    old_versions: Mutex<Vec<Weak<RegionVersion>>>,
    /// The compaction buffer's current runs, and earlier ones that readers may still hold.
    buffered_runs: Mutex<Vec<Weak<BufferedRuns>>>,
}

/// The name for an SST that a bulk load will write. The name is [live](crate::Region::live_files) until this is
/// dropped. The SST must not be ingested after that, since the collector may have deleted it.
#[derive(Debug)]
pub struct Reservation {
    pub id: FileId,
    _pending: Arc<PendingFiles>,
}

impl LiveFiles {
    pub fn add_pending(&self, files: &Arc<PendingFiles>) {
        add(&self.pending, files);
    }

    pub fn add_old_version(&self, version: &Arc<RegionVersion>) {
        add(&self.old_versions, version);
    }

    pub fn add_buffered_runs(&self, runs: &Arc<BufferedRuns>) {
        add(&self.buffered_runs, runs);
    }

    pub fn reserve(&self, table: TableId) -> Reservation {
        let id = FileId::new(table);
        let pending = Arc::new(PendingFiles::new(vec![id]));
        self.add_pending(&pending);
        Reservation { id, _pending: pending }
    }

    /// May name an SST more than once.
    pub fn list(&self) -> Vec<FileId> {
        let mut files: Vec<_> =
            self.pending.lock().iter().filter_map(Weak::upgrade).flat_map(|job| job.lock().clone()).collect();
        for version in self.old_versions.lock().iter().filter_map(Weak::upgrade) {
            files.extend(version.manifest.files());
        }
        for runs in self.buffered_runs.lock().iter().filter_map(Weak::upgrade) {
            files.extend(runs.files());
        }
        files
    }
}

fn add<T>(list: &Mutex<Vec<Weak<T>>>, user: &Arc<T>) {
    let mut list = list.lock();
    list.retain(|user| user.strong_count() > 0);
    list.push(Arc::downgrade(user));
}
