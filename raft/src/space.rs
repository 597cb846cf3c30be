//! Keeps space free on a disk that fills up, so that the log can still take votes and administrative commands.
//!
//! The disk counts as full while a margin is still free, and the node's owner then refuses users' writes. In case
//! another program takes that margin, the file `reserve` occupies an eighth as much, and is removed when the disk
//! counts as full.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use terrace_common::text::format_size;
use terrace_env::disk::{Disk, Space};
use terrace_env::task::blocking;
use terrace_env::time::sleep;

/// The margin must absorb what is written between two checks, and each check costs one system call.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// A disk with less than this free counts as full. It trades usable space against the risk that the log itself runs
/// out. On a small disk the margin is a sixteenth of its size.
const MARGIN_BYTES: u64 = 128 << 20;

pub struct DiskReserve {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    is_full: AtomicBool,
}

impl DiskReserve {
    /// Checks the disk once, and creates the reserve file if there is space. Blocks.
    pub fn open(disk: Arc<dyn Disk>, dir: &Path) -> Arc<Self> {
        let reserve = Self { disk, dir: dir.to_owned(), is_full: false.into() };
        reserve.check(true);
        Arc::new(reserve)
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    pub async fn check_loop(self: Arc<Self>) {
        loop {
            sleep(CHECK_INTERVAL).await;
            let reserve = self.clone();
            let check = move || {
                reserve.check(false);
                Ok(())
            };
            blocking(check).await.ok();
        }
    }

    fn check(&self, is_first: bool) {
        let Ok(Space { free_bytes, total_bytes }) = self.disk.space(&self.dir) else { return };
        let margin = MARGIN_BYTES.min(total_bytes / 16);
        let path = self.dir.join("reserve");
        let reserve_bytes = margin / 8;
        let was_full = self.is_full();
        let outcome = if free_bytes < margin && !was_full {
            let (dir, free) = (self.dir.display(), format_size(free_bytes));
            tracing::warn!("the disk of {dir} has only {free} free, so writes are refused until it has more");
            self.is_full.store(true, Relaxed);
            self.disk.remove(&path)
        } else if free_bytes >= margin + 2 * reserve_bytes && (was_full || is_first) {
            // Twice the reserve, so that creating the file does not make the disk count as full again.
            self.is_full.store(false, Relaxed);
            self.disk.occupy(&path, reserve_bytes)
        } else {
            Ok(())
        };
        if let Some(cause) = outcome.err().filter(|cause| cause.kind() != io::ErrorKind::NotFound) {
            tracing::info!("cannot keep space in {}: {cause}", path.display());
        }
    }
}
