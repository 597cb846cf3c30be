//! Connections to servers. Each call here is a single attempt: `routing` does the retrying.

mod connector;
mod local;
mod server;
mod stream;

pub(crate) use connector::{Channel, Connector};
pub use local::LocalServer;
pub(crate) use server::{Server, Servers, Stub};
use terrace_common::root_cause;
use terrace_proto::v1;
use tonic::Status;

use crate::ErrorKind;

/// The error message for a master that does not implement a call. [`Server::admin`] puts the master's address before
/// it.
pub(crate) const TOO_OLD: &str = "runs an old binary, which does not know this call: the cluster has version 1, \
    so upgrade every server, and then run 'terrace upgrade finish'";

/// Why an attempt brought no result.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The server answered with an error.
    Refused(v1::Error),
    /// The connection failed. `sent` is false if the request cannot have left this process.
    Transport { cause: String, sent: bool },
    /// No answer came in time.
    TimedOut { sent: bool },
}

impl Failure {
    /// Whether the server may have carried the request out.
    pub fn may_have_applied(&self) -> bool {
        match self {
            Self::Refused(error) => crate::Error::from(error.clone()).kind() == ErrorKind::OutcomeUnknown,
            Self::Transport { sent, .. } | Self::TimedOut { sent } => *sent,
        }
    }
}

/// The most specific text that a gRPC status has.
fn status_cause(status: &Status) -> String {
    match (std::error::Error::source(status), status.message()) {
        (Some(source), _) => root_cause(source).to_string(),
        (None, "") => status.code().description().to_owned(),
        (None, message) => terrace_common::text::escape(message),
    }
}
