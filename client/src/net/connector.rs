use std::time::Duration;

use terrace_proto::Dialer;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Status};

use super::root_cause;
use crate::{Credentials, Error, Result};

/// A connection whose calls carry the client's token.
pub(crate) type Channel = InterceptedService<tonic::transport::Channel, Bearer>;

#[derive(Clone, Default)]
pub(crate) struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

/// Opens a client's connections. By default they are in the clear, and carry no token.
#[derive(Clone, Default)]
pub(crate) struct Connector {
    dialer: Dialer,
    bearer: Bearer,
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
        let identity = identity.as_ref().map(|(certificate, key)| (&certificate[..], &key[..]));
        Ok(Self { dialer: Dialer::with_tls(ca, identity)?, bearer: Bearer(token.as_ref().map(header).transpose()?) })
    }

    pub(super) async fn dial(&self, address: &str) -> Result<Channel, String> {
        let endpoint = self
            .dialer
            .endpoint(address)
            .map_err(|error| error.to_string())?
            .initial_stream_window_size(16 << 20)
            .initial_connection_window_size(32 << 20)
            .http2_keep_alive_interval(Duration::from_secs(5))
            .keep_alive_timeout(Duration::from_secs(15));
        let channel =
            terrace_proto::connect(&endpoint, Duration::from_secs(3)).await.map_err(|error| root_cause(&error))?;
        Ok(InterceptedService::new(channel, self.bearer.clone()))
    }
}
