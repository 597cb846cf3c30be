use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::cache::Layout;
use crate::compaction::Written;
use crate::region::Version;
use crate::{FileId, View};

/// Who may be using files that are not, or not yet, in a region's manifest.
#[derive(Debug, Default)]
pub(crate) struct Users {
    jobs: Mutex<Vec<Weak<Written>>>,
    /// Versions that have been replaced, and that readers may still hold.
    retired: Mutex<Vec<Weak<Version>>>,
    /// The compaction buffer, as it is and as readers may still hold it.
    layouts: Mutex<Vec<Weak<Layout>>>,
}

fn add<T>(list: &Mutex<Vec<Weak<T>>>, user: &Arc<T>) {
    let mut list = list.lock();
    list.retain(|user| user.strong_count() > 0);
    list.push(Arc::downgrade(user));
}

impl Users {
    pub fn add_job(&self, written: &Arc<Written>) {
        add(&self.jobs, written);
    }

    pub fn add_layout(&self, layout: &Arc<Layout>) {
        add(&self.layouts, layout);
    }

    pub fn add_readers(&self, retired: &Arc<Version>) {
        add(&self.retired, retired);
    }
}

impl View {
    /// The files that the region's jobs have written or are writing, and those that its readers may read,
    /// through the compaction buffer too.
    #[deprecated(note = "use Region::live_files")]
    pub fn busy_files(&self) -> Vec<FileId> {
        let Users { jobs, retired, layouts } = &*self.0.users;
        let mut files: Vec<_> =
            jobs.lock().iter().filter_map(Weak::upgrade).flat_map(|job| job.lock().clone()).collect();
        for version in retired.lock().iter().filter_map(Weak::upgrade) {
            files.extend(version.manifest.files());
        }
        for layout in layouts.lock().iter().filter_map(Weak::upgrade) {
            files.extend(layout.files());
        }
        files
    }
}
