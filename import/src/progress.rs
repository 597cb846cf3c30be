//! How an import or an export tells its caller what it is doing.

/// A phase of the work. Its counts of bytes and rows start at zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// An import reads its input, and writes or sorts the rows. A pipe has no size.
    Reading { file_bytes: Option<u64> },
    /// A bulk import finishes its sort, and writes SSTs. [`Progress::set_total_bytes`] follows once the sort is done.
    WritingFiles,
    /// An export as CSV or Parquet scans the table for the names of its columns.
    FindingColumns,
    /// An export writes rows.
    Exporting,
}

/// Receives reports, from more than one thread.
pub trait Progress: Send + Sync {
    fn begin(&self, stage: Stage);
    /// Ends the current stage. A failure may leave this out.
    fn end(&self);
    fn set_total_bytes(&self, bytes: u64);
    fn add_bytes(&self, bytes: u64);
    fn set_rows(&self, rows: u64);
    /// Tells the user what was detected in the input, why a line was skipped, or what an export had to change.
    fn note(&self, text: &str);
}
