//! Copies of callers' bytes.

use bytes::Bytes;

/// Copies a caller's bytes into an owned buffer.
pub(crate) fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}
