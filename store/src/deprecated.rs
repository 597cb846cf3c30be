//! Old names, until their callers have moved.

use bytes::Bytes;
use terrace_common::{ClusterId, Result};

use crate::file_id::FileId;

tokio::task_local! {
    static IN_BACKGROUND: ();
}

pub(crate) fn is_in_background() -> bool {
    IN_BACKGROUND.try_with(|()| ()).is_ok()
}

#[deprecated(note = "use Store::check_file")]
pub async fn check_stored(store: &crate::Store, id: FileId, size: u64) -> Result<()> {
    store.check_file(id, size).await
}

impl crate::Store {
    #[deprecated(note = "use Store::with_purpose")]
    pub fn in_background<F: Future>(work: F) -> impl Future<Output = F::Output> {
        IN_BACKGROUND.scope((), work)
    }

    #[deprecated(note = "use get_document")]
    pub async fn document(&self, name: &str) -> Result<Option<Bytes>> {
        self.get_document(name).await
    }

    #[deprecated(note = "use list_files")]
    pub async fn files(&self) -> Result<Vec<FileId>> {
        self.list_files().await
    }

    #[deprecated(note = "use read_owner")]
    pub async fn cluster(&self) -> Result<Option<ClusterId>> {
        self.read_owner().await
    }

    #[deprecated(note = "use check_owner")]
    pub async fn check(&self, cluster: ClusterId) -> Result<()> {
        self.check_owner(cluster).await
    }
}

impl crate::manifest::Manifest {
    #[deprecated(note = "use split_entries")]
    pub fn cut(&mut self, key: &Bytes, shares: &std::collections::BTreeMap<u64, u32>) {
        self.split_entries(key, shares);
    }
}

impl crate::manifest::TreeManifest {
    #[deprecated(note = "use is_well_formed")]
    pub fn is_sound(&self) -> bool {
        self.is_well_formed()
    }

    #[deprecated(note = "use prune")]
    pub fn tidy(&mut self) {
        self.prune();
    }
}

impl crate::manifest::RunEntry {
    #[deprecated(note = "use key_span")]
    pub fn hull<'a>(runs: impl IntoIterator<Item = &'a Self>) -> Option<terrace_common::KeyRange> {
        Self::key_span(runs)
    }
}

impl crate::sst::Block {
    #[deprecated(note = "use seek_for_prev")]
    pub fn floor(&self, key: crate::sst::block::Key) -> Result<Option<usize>, terrace_common::codec::Malformed> {
        self.seek_for_prev(key)
    }
}
