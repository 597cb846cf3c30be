//! One version of a cell.

/// One version of a column, whose value is a slice or an owned buffer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct CellVersion<V> {
    pub timestamp: u64,
    /// When the write's own time to live ends. An expired version is invisible, but counts against the version limit
    /// for as long as an older live version exists.
    pub expires_ms: u64,
    pub value: V,
}

/// The `expires_ms` of a version without a time to live of its own.
pub(crate) const NEVER: u64 = u64::MAX;

impl CellVersion<&[u8]> {
    /// A version without its value. It has expired at any time, since a reader's clock may be behind the writer's.
    pub fn expired(timestamp: u64) -> Self {
        Self { timestamp, expires_ms: 0, value: &[] }
    }
}

impl<V> CellVersion<V> {
    pub fn is_live(&self, now_ms: u64) -> bool {
        now_ms < self.expires_ms
    }
}
