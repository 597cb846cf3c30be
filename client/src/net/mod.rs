//! One attempt at one server. Nothing here retries.

mod link;
mod server;

use std::time::Duration;

pub(crate) use server::{Server, Servers, Stub};
use terrace_proto::v1;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use crate::ErrorKind;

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

async fn dial(address: &str) -> Result<Channel, String> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|error| root_cause(&error))?
        .tcp_nodelay(true)
        .connect_timeout(Duration::from_secs(3))
        .initial_stream_window_size(16 << 20)
        .initial_connection_window_size(32 << 20)
        .http2_keep_alive_interval(Duration::from_secs(5))
        .keep_alive_timeout(Duration::from_secs(15));
    endpoint.connect().await.map_err(|error| root_cause(&error))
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
