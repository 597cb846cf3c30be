//! Runs the model on a loopback port.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use terrace_env::net::{self, Listener, Stream};
use terrace_env::task::OwnedTask;
use terrace_env::time::sleep;

use super::service::{Counts, Service};

/// Keeps the accept loop from spinning while the process is out of file descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

/// A running model. Dropping it closes its port and removes its temporary directory.
pub struct S3Model {
    address: SocketAddr,
    service: Arc<Service>,
    _accept_loop: OwnedTask<()>,
}

impl S3Model {
    /// The median time to the first byte of a read from S3.
    pub const MEDIAN: Duration = Duration::from_millis(25);

    /// Starts an empty model on a free port. `median` is the time to a read's first byte, and `seed` fixes the sequence of
    /// delays.
    pub async fn start(median: Duration, seed: u64) -> io::Result<Self> {
        let service = Arc::new(Service::new(median, seed)?);
        let listener = net::listen(&[(Ipv4Addr::LOCALHOST, 0).into()]).await?;
        let address = listener.local_addr()?;
        let router = Router::new().fallback(handle).with_state(service.clone());
        let accept_loop = OwnedTask::spawn(async move {
            // The future never ends, because `Acceptor` retries every error.
            axum::serve(Acceptor(listener), router).await.ok();
            Ok(())
        });
        Ok(Self { address, service, _accept_loop: accept_loop })
    }

    /// The environment that points an S3 client at the model. The static keys keep the client from looking for others.
    pub fn variables(&self) -> [(&'static str, String); 4] {
        [
            ("AWS_ENDPOINT_URL", format!("http://{}", self.address)),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_ACCESS_KEY_ID", "model".into()),
            ("AWS_SECRET_ACCESS_KEY", "model".into()),
        ]
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn counts(&self) -> Counts {
        *self.service.counts.lock()
    }

    /// The size of all objects, without the parts of unfinished uploads.
    pub fn stored_bytes(&self) -> u64 {
        self.service.bucket.lock().objects.values().map(|object| object.size).sum()
    }

    /// The first failure of the model's own files, such as a full disk. Its clients saw only a status of 500.
    pub fn failure(&self) -> Option<String> {
        self.service.failure.lock().clone()
    }
}

impl Drop for S3Model {
    fn drop(&mut self) {
        // Open connections keep the service alive, so the directory cannot wait for the service's last reference.
        self.service.directory.remove();
    }
}

async fn handle(State(service): State<Arc<Service>>, request: Request) -> Response {
    service.handle(request).await
}

struct Acceptor(Listener);

impl axum::serve::Listener for Acceptor {
    type Io = Stream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Stream, SocketAddr) {
        loop {
            match self.0.accept().await {
                Ok(accepted) => return accepted,
                Err(_) => sleep(ACCEPT_RETRY_DELAY).await,
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}
