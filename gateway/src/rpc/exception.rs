//! The Java exceptions that calls fail with.
//!
//! A client loads the class by its name, and gives up on the call if that extends `DoNotRetryIOException`. It tries
//! again after any other, and after one that it cannot load.

use terrace_client::{Error, ErrorKind};

use super::pb;

pub const DO_NOT_RETRY: &str = "org.apache.hadoop.hbase.DoNotRetryIOException";
pub const TABLE_NOT_FOUND: &str = "org.apache.hadoop.hbase.TableNotFoundException";
pub const TABLE_EXISTS: &str = "org.apache.hadoop.hbase.TableExistsException";
pub const TABLE_NOT_ENABLED: &str = "org.apache.hadoop.hbase.TableNotEnabledException";
pub const NO_SUCH_FAMILY: &str = "org.apache.hadoop.hbase.regionserver.NoSuchColumnFamilyException";
pub const ACCESS_DENIED: &str = "org.apache.hadoop.hbase.security.AccessDeniedException";
/// Clients retry this one, and keep the region's location.
pub const REGION_TOO_BUSY: &str = "org.apache.hadoop.hbase.RegionTooBusyException";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Exception {
    /// The full name of a Java class.
    pub class: &'static str,
    pub message: String,
    pub is_retryable: bool,
}

impl Exception {
    /// An exception that is not to be retried. `class` must extend `DoNotRetryIOException`.
    pub fn new(class: &'static str, message: impl Into<String>) -> Self {
        Self { class, message: message.into(), is_retryable: false }
    }

    pub fn retryable(class: &'static str, message: impl Into<String>) -> Self {
        Self { class, message: message.into(), is_retryable: true }
    }

    /// A plain `DoNotRetryIOException`, for a request that is wrong or that Terrace does not serve.
    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(DO_NOT_RETRY, message)
    }
}

/// Terrace's kinds of error are coarser than HBase's classes, so the message decides within a kind. The texts are those of
/// `Schema::position` and of the region server, and `tests/hbase/test_native.py` pins them.
impl From<Error> for Exception {
    fn from(error: Error) -> Self {
        let message = error.message();
        match error.kind() {
            ErrorKind::NotFound if message.contains(" has no family ") => Self::new(NO_SUCH_FAMILY, message),
            ErrorKind::NotFound => Self::new(TABLE_NOT_FOUND, message),
            ErrorKind::AlreadyExists => Self::new(TABLE_EXISTS, message),
            ErrorKind::Denied if message.contains(" is disabled") => Self::new(TABLE_NOT_ENABLED, message),
            ErrorKind::Denied => Self::new(ACCESS_DENIED, message),
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => Self::retryable(REGION_TOO_BUSY, message),
            _ => Self::refused(message),
        }
    }
}

impl Exception {
    /// HBase sends a stack trace, which begins like this.
    fn text(&self) -> String {
        format!("{}: {}", self.class, self.message)
    }
}

/// The failure of a whole call.
impl From<&Exception> for pb::ExceptionResponse {
    fn from(exception: &Exception) -> Self {
        Self {
            exception_class_name: Some(exception.class.to_owned()),
            stack_trace: Some(exception.text()),
            do_not_retry: Some(!exception.is_retryable),
        }
    }
}

/// The failure of one action in a batch.
impl From<&Exception> for pb::NameBytesPair {
    fn from(exception: &Exception) -> Self {
        Self { name: exception.class.to_owned(), value: Some(exception.text().into()) }
    }
}
