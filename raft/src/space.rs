//! Keeps room on a disk that fills up, so that the log can still take votes and changes of the catalog.
//!
//! The disk counts as full before it is, and users' writes are then refused. In case something else takes the rest,
//! the file `reserve` holds some space, and is removed at that moment.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use terrace_common::text::format_size;
use terrace_env::disk::{Disk, Space};

const INTERVAL: Duration = Duration::from_millis(200);
/// A disk with less than this free is full. A small one keeps a sixteenth of its size.
const MARGIN_BYTES: u64 = 128 << 20;

pub struct Reserve {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    is_full: AtomicBool,
}

impl Reserve {
    /// Blocks.
    pub fn open(disk: Arc<dyn Disk>, dir: &Path) -> Arc<Self> {
        let reserve = Self { disk, dir: dir.to_owned(), is_full: false.into() };
        reserve.check(true);
        Arc::new(reserve)
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    pub async fn watch(self: Arc<Self>) {
        loop {
            terrace_env::time::sleep(INTERVAL).await;
            let reserve = self.clone();
            tokio::task::spawn_blocking(move || reserve.check(false)).await.ok();
        }
    }

    fn check(&self, is_first: bool) {
        let Ok(Space { free_bytes, total_bytes }) = self.disk.space(&self.dir) else { return };
        let margin = MARGIN_BYTES.min(total_bytes / 16);
        let (path, bytes, was_full) = (self.dir.join("reserve"), margin / 8, self.is_full());
        let outcome = if free_bytes < margin && !was_full {
            let (dir, free) = (self.dir.display(), format_size(free_bytes));
            tracing::warn!("the disk of {dir} has only {free} free, so writes are refused until it has more");
            self.is_full.store(true, Relaxed);
            self.disk.remove(&path)
        } else if free_bytes >= margin + 2 * bytes && (was_full || is_first) {
            self.is_full.store(false, Relaxed);
            self.disk.occupy(&path, bytes)
        } else {
            Ok(())
        };
        if let Some(cause) = outcome.err().filter(|cause| cause.kind() != io::ErrorKind::NotFound) {
            tracing::info!("cannot keep space in {}: {cause}", path.display());
        }
    }
}
