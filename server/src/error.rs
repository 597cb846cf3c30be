//! The error with which a server refuses to start, or stops.

use std::path::Path;
use std::{fmt, io};

use terrace_common::Error;
use terrace_common::text::escape;

pub(crate) type Result<T = ()> = std::result::Result<T, ServerError>;

/// Why a server did not start, or had to stop. A message gives the cause, and perhaps a second line on what to do.
#[derive(Debug)]
pub enum ServerError {
    /// The options or the settings are wrong.
    Usage(String),
    Failed(Error),
}

impl ServerError {
    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::Usage(message.into())
    }

    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self::Failed(Error::unavailable(message))
    }

    /// A failure on a file that the user named. `action` completes "cannot ...".
    pub(crate) fn file(action: &str, path: &Path, cause: io::Error) -> Self {
        Self::failed(format!("cannot {action} {}: {cause}", escape_path(path)))
    }
}

/// A path as it appears in a message, with unprintable bytes escaped.
pub(crate) fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_encoded_bytes())
}

impl From<Error> for ServerError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl fmt::Display for ServerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Usage(message) => f.write_str(message),
            Self::Failed(error) => f.write_str(error.message()),
        }
    }
}

impl std::error::Error for ServerError {}
