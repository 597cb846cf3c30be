//! Opens gRPC connections, with TLS and a token if the client has credentials.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use terrace_common::root_cause;
use terrace_proto::Dialer;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Status};

use super::LocalServer;
use crate::{Credentials, Error, Result};

/// HTTP/2 flow-control windows. A server can send a value of the largest size without waiting for an acknowledgement.
/// Larger windows would let it put more unread bytes into the client's memory.
const STREAM_WINDOW_BYTES: u32 = 16 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
/// A server sends each frame with a system call of its own, and the default is 16 KiB. This holds a short scan's page.
/// With larger frames, the client would be slower to start on what has arrived.
const MAX_FRAME_BYTES: u32 = 256 << 10;
/// Pings are all that ends a call with no timeout, such as a compaction, when its server hangs. A shorter timeout
/// would find that sooner, and would also drop the connection to a server that is only overloaded.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(15);
/// Leaves time for TCP to resend a lost SYN, which it first does after a second.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A connection whose calls carry the client's token.
pub(crate) type Channel = InterceptedService<tonic::transport::Channel, BearerToken>;

/// Adds the `authorization` header to each call, if there is a token.
#[derive(Clone, Default)]
pub(crate) struct BearerToken(Option<AsciiMetadataValue>);

impl Interceptor for BearerToken {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

/// Opens a client's connections. By default they use no TLS, and carry no token.
#[derive(Clone, Default)]
pub(crate) struct Connector {
    dialer: Dialer,
    bearer: BearerToken,
    /// A node's certificate and key.
    identity: Option<(Vec<u8>, Vec<u8>)>,
    /// The server in this process, if there is one, with its address.
    pub(super) local: OnceLock<(String, Arc<dyn LocalServer>)>,
}

impl Connector {
    pub fn new(Credentials { ca, token, identity }: &Credentials) -> Result<Self> {
        let header = |secret: &String| -> Result<_> {
            let is_word = (1..=256).contains(&secret.len()) && secret.bytes().all(|byte| byte.is_ascii_graphic());
            let value = AsciiMetadataValue::try_from(format!("Bearer {secret}")).ok().filter(|_| is_word);
            let mut value =
                value.ok_or(Error::invalid("the token is malformed: it is one word, such as terrace_3f9…"))?;
            value.set_sensitive(true);
            Ok(value)
        };
        Ok(Self {
            dialer: Dialer::with_tls(ca, as_slices(identity.as_ref()))?,
            identity: identity.clone(),
            bearer: BearerToken(token.as_ref().map(header).transpose()?),
            local: OnceLock::new(),
        })
    }

    pub fn replace_ca(&self, ca: &[u8]) -> Result<()> {
        self.dialer.replace_certificates(ca, as_slices(self.identity.as_ref()))
    }

    /// See [`Dialer::look_up`].
    pub async fn look_up(&self, address: &str) -> Result<()> {
        self.dialer.look_up(address).await
    }

    pub(super) async fn dial(&self, address: &str) -> Result<Channel, String> {
        let endpoint = self
            .dialer
            .endpoint(address)
            .map_err(|error| error.to_string())?
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(MAX_FRAME_BYTES)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let channel =
            self.dialer.connect(&endpoint, CONNECT_TIMEOUT).await.map_err(|error| root_cause(&error).to_string())?;
        Ok(InterceptedService::new(channel, self.bearer.clone()))
    }
}

fn as_slices(identity: Option<&(Vec<u8>, Vec<u8>)>) -> Option<(&[u8], &[u8])> {
    identity.map(|(certificate, key)| (&certificate[..], &key[..]))
}
