//! The error of an import or an export.

use std::path::Path;
use std::{fmt, io};

use terrace_common::Error;
use terrace_common::text::escape;

pub(crate) type Result<T = ()> = std::result::Result<T, TransferError>;

/// Why an import or an export did not finish. A message gives the cause, and perhaps a second line on what to do.
#[derive(Debug)]
pub enum TransferError {
    /// The options contradict each other.
    Usage(String),
    Failed(Error),
    /// Exported rows could not be written. The kind tells a pipe that its reader has closed from a real failure.
    Output(io::Error),
}

impl TransferError {
    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self::Failed(Error::unavailable(message))
    }

    /// A failure on a file that the user named. `action` completes "cannot ...".
    pub(crate) fn file(action: &str, path: &Path, cause: io::Error) -> Self {
        Self::failed(format!("cannot {action} {}: {cause}", escape(path.as_os_str().as_encoded_bytes())))
    }
}

impl From<Error> for TransferError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Only for errors of writing exported rows. Other I/O errors must name their file.
impl From<io::Error> for TransferError {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl fmt::Display for TransferError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Usage(message) => f.write_str(message),
            Self::Failed(error) => f.write_str(error.message()),
            Self::Output(error) => write!(f, "cannot write the output: {error}"),
        }
    }
}

impl std::error::Error for TransferError {}

/// A count for a message, such as "1 row" or "2 rows".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
