//! Shows the progress of an import or an export.

use std::sync::{Mutex, MutexGuard, PoisonError};

use indicatif::ProgressBar;
use terrace_import::{Progress, Stage};

use super::text::{counted, note, progress, spinner};

/// One progress line on standard error, which is replaced at each stage.
pub struct TransferProgress {
    current: Mutex<Option<(Stage, ProgressBar)>>,
    /// Set if exported rows go to the terminal, where a progress line would be mixed up with them.
    hides_exporting: bool,
}

impl TransferProgress {
    pub fn new(hides_exporting: bool) -> Self {
        Self { current: Mutex::default(), hides_exporting }
    }

    fn current(&self) -> MutexGuard<'_, Option<(Stage, ProgressBar)>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Progress for TransferProgress {
    fn begin(&self, stage: Stage) {
        let bar = match stage {
            Stage::Reading { file_bytes: Some(bytes) } => {
                progress("{wide_bar} {bytes}/{total_bytes}, {msg} ({eta} left)", Some(bytes)).with_message("0 rows")
            }
            Stage::Reading { file_bytes: None } => {
                progress("{spinner} {bytes}, {msg} ({elapsed})", None).with_message("0 rows")
            }
            Stage::WritingFiles => progress("{spinner} writing files {wide_bar} {percent}% ({elapsed})", None),
            Stage::FindingColumns => spinner("finding the columns"),
            Stage::Exporting if self.hides_exporting => return,
            Stage::Exporting => progress("{spinner} exported {human_pos} rows ({elapsed})", None),
        };
        *self.current() = Some((stage, bar));
    }

    fn end(&self) {
        // Dropping the bar clears its line.
        *self.current() = None;
    }

    fn set_total_bytes(&self, bytes: u64) {
        if let Some((_, bar)) = &*self.current() {
            bar.set_length(bytes);
        }
    }

    fn add_bytes(&self, bytes: u64) {
        if let Some((_, bar)) = &*self.current() {
            bar.inc(bytes);
        }
    }

    fn set_rows(&self, rows: u64) {
        match &*self.current() {
            Some((Stage::Exporting, bar)) => bar.set_position(rows),
            Some((_, bar)) => bar.set_message(counted(rows, "row")),
            None => {}
        }
    }

    fn note(&self, text: &str) {
        match &*self.current() {
            Some((_, bar)) => bar.suspend(|| note(text)),
            None => note(text),
        }
    }
}
