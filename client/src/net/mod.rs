//! One attempt at one server. Nothing here retries.

mod connector;
mod link;
mod server;

pub(crate) use connector::{Channel, Connector};
pub(crate) use server::{Server, Servers, Stub};
use terrace_proto::v1;
use tonic::Status;

use crate::ErrorKind;

/// What is said of a master that does not know a call. [`Server::admin`] puts the master's address before it.
pub(crate) const TOO_OLD: &str = "runs an old binary, which does not know this call: the cluster has version 1, \
    so upgrade every server, and then run 'terrace upgrade finish'";

/// Why an attempt brought no result.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The server answered with an error.
    Refused(v1::Error),
    /// The connection failed. `sent` is false if the request cannot have left this process.
    Broken { cause: String, sent: bool },
    /// No answer came in time.
    Silent { sent: bool },
}

impl Failure {
    /// Whether the server may have carried the request out.
    pub fn leaves_doubt(&self) -> bool {
        match self {
            Self::Refused(error) => crate::Error::from(error.clone()).kind() == ErrorKind::OutcomeUnknown,
            Self::Broken { sent, .. } | Self::Silent { sent } => *sent,
        }
    }
}

/// The outer layers of a transport error say only "transport error".
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

fn status_cause(status: &Status) -> String {
    match (std::error::Error::source(status), status.message()) {
        (Some(source), _) => root_cause(source),
        (None, "") => status.code().description().to_owned(),
        (None, message) => terrace_common::text::escape(message),
    }
}
