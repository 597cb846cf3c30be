//! The one error type of all Terrace crates.

use std::fmt;
use std::time::Duration;

/// What the caller should do about an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong, and will fail again. Nothing changed.
    Invalid,
    /// The table, family or other named thing does not exist. Nothing changed.
    NotFound,
    /// The name is taken. Nothing changed.
    AlreadyExists,
    /// The request is not allowed, for example because the table is disabled. Nothing changed.
    Denied,
    /// The request could not be served now. Nothing changed, and it is safe to try again.
    Unavailable,
    /// A write was sent and no answer came in time: it may or may not have been applied.
    OutcomeUnknown,
    /// Stored data is damaged, and no intact copy was found.
    Corrupt,
}

/// A failure: a [kind](ErrorKind) for programs and a one-line message for people.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// Not 0 if a quota refused the call: how long the caller should wait.
    quota_wait_ms: u32,
}

/// The result of a Terrace call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), quota_wait_ms: 0 }
    }

    /// What the caller should do about the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The cause, in words.
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// Shorthands for Terrace's own crates.
#[doc(hidden)]
impl Error {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    /// A refusal by a quota, which may be tried again after `wait`.
    pub fn over_quota(message: impl Into<String>, wait: Duration) -> Self {
        let quota_wait_ms = wait.as_micros().div_ceil(1000).clamp(1, u32::MAX.into()) as u32;
        Self { quota_wait_ms, ..Self::unavailable(message) }
    }

    /// `None` unless a quota refused the call.
    pub fn quota_wait(&self) -> Option<Duration> {
        (self.quota_wait_ms != 0).then(|| Duration::from_millis(self.quota_wait_ms.into()))
    }

    pub fn corrupt(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Corrupt, message)
    }

    /// A failed disk operation. `action` completes "cannot ...".
    pub fn io(action: &str, path: &std::path::Path, cause: std::io::Error) -> Self {
        Self::unavailable(format!("cannot {action} {}: {cause}", path.display()))
    }

    /// Refuses a stored format or message of any version but the one this build knows.
    pub fn check_version(what: &str, found: u32, known: u32) -> Result<()> {
        if found == known {
            return Ok(());
        }
        Err(Self::invalid(format!(
            "{what} has format version {found}, and this build of Terrace reads version {known}"
        )))
    }

    /// Puts `context` in front of the message.
    pub fn context(self, context: impl fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// The innermost error of a chain of sources. Transport errors wrap it in layers that say only "transport error".
pub fn root_cause<'a>(error: &'a (dyn std::error::Error + 'static)) -> &'a (dyn std::error::Error + 'static) {
    error.source().map_or(error, root_cause)
}
