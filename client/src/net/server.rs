//! The connections to each server, and what the client knows of that server's health.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use terrace_common::limits;
use terrace_env::time::{Instant, timeout_at};
use terrace_proto::v1::admin_client::AdminClient;
use terrace_proto::v1::history_client::HistoryClient;
use terrace_proto::v1::operations_client::OperationsClient;
use terrace_proto::v1::quotas_client::QuotasClient;
use terrace_proto::v1::reply::Response;
use terrace_proto::v1::tokens_client::TokensClient;
use terrace_proto::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, v1};
use tokio::sync::Semaphore;
use tonic::Status;

use super::stream::{CallStream, PendingCall};
use super::{Channel, Connector, Failure, status_cause};

/// The most bytes of calls in flight to one server. Further callers wait, which bounds the client's memory while the
/// server is slow. Two mutations of the largest size roughly fill it.
const WINDOW_BYTES: usize = 128 << 20;
/// What a call counts towards the window beside its length. This limits small calls to about 16,000 in flight.
const CALL_OVERHEAD_BYTES: usize = 8 << 10;
/// The longest call, which leaves room for the framing of its message.
const MAX_CALL_BYTES: usize = MAX_REQUEST_BYTES - (1 << 20);
/// How long a server that failed is tried only after the others. A shorter time would return to a restarted server
/// sooner, and waste more attempts on a dead one.
const SUSPECT_PERIOD: Duration = Duration::from_secs(10);

/// A generated gRPC client for one of the masters' services.
pub(crate) trait Stub {
    fn on_channel(channel: Channel) -> Self;
}

impl Stub for AdminClient<Channel> {
    fn on_channel(channel: Channel) -> Self {
        Self::new(channel).max_decoding_message_size(MAX_REPLY_BYTES)
    }
}

impl Stub for HistoryClient<Channel> {
    fn on_channel(channel: Channel) -> Self {
        Self::new(channel).max_decoding_message_size(MAX_REPLY_BYTES)
    }
}

impl Stub for OperationsClient<Channel> {
    fn on_channel(channel: Channel) -> Self {
        Self::new(channel)
    }
}

impl Stub for QuotasClient<Channel> {
    fn on_channel(channel: Channel) -> Self {
        Self::new(channel)
    }
}

impl Stub for v1::standbys_client::StandbysClient<Channel> {
    fn on_channel(channel: Channel) -> Self {
        Self::new(channel).max_decoding_message_size(MAX_REPLY_BYTES)
    }
}

impl Stub for TokensClient<Channel> {
    fn on_channel(channel: Channel) -> Self {
        Self::new(channel)
    }
}

/// The servers that cached routes refer to, by address. A server's connections close when no route refers to it.
#[derive(Default)]
pub(crate) struct Servers {
    known: Mutex<HashMap<String, Weak<Server>>>,
    pub connector: Arc<Connector>,
}

impl Servers {
    pub fn new(connector: Connector) -> Self {
        Self { known: Mutex::default(), connector: Arc::new(connector) }
    }

    pub fn get(&self, address: &str) -> Arc<Server> {
        let mut servers = self.known.lock();
        servers.get(address).and_then(Weak::upgrade).unwrap_or_else(|| {
            servers.retain(|_, server| server.strong_count() > 0);
            let server = Arc::new(Server {
                address: address.to_owned(),
                connector: self.connector.clone(),
                stream: Mutex::default(),
                admin: Mutex::default(),
                window: Semaphore::new(WINDOW_BYTES),
                next_id: AtomicU64::new(1),
                last_failure: Mutex::default(),
            });
            servers.insert(address.to_owned(), Arc::downgrade(&server));
            server
        })
    }

    /// Up to `count` servers that have not failed lately.
    pub fn healthy(&self, count: usize) -> Vec<Arc<Server>> {
        self.known.lock().values().filter_map(Weak::upgrade).filter(|server| !server.is_suspect()).take(count).collect()
    }
}

/// The connections to one address. Each is opened on first use, and again after it has failed.
pub(crate) struct Server {
    pub address: String,
    pub connector: Arc<Connector>,
    stream: Mutex<Option<CallStream>>,
    admin: Mutex<Option<Channel>>,
    window: Semaphore,
    next_id: AtomicU64,
    /// Cleared by any answer.
    last_failure: Mutex<Option<LastFailure>>,
}

#[derive(Clone, Copy)]
struct LastFailure {
    at: Instant,
    /// False if the connection failed.
    timed_out: bool,
}

impl Server {
    /// Whether the latest call to this server got no answer, within the last [`SUSPECT_PERIOD`].
    pub fn is_suspect(&self) -> bool {
        self.last_failure.lock().is_some_and(|failure| failure.at.elapsed() < SUSPECT_PERIOD)
    }

    /// Whether the latest call to this server timed out, less than `within` ago.
    pub fn is_hung(&self, within: Duration) -> bool {
        self.last_failure.lock().is_some_and(|failure| failure.timed_out && failure.at.elapsed() < within)
    }

    /// Sends a data call, whose id it sets, and waits for the reply until `limit`.
    pub async fn call(&self, call: &mut v1::Call, limit: Option<Instant>) -> Result<Response, Failure> {
        call.id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let bytes = call.encoded_len();
        limits::check_size("the request", bytes, MAX_CALL_BYTES).map_err(|error| Failure::Refused(error.into()))?;
        if let Some((_, local)) = self.connector.local.get().filter(|(address, _)| *address == self.address) {
            return self.record(match local.call(call, bytes).await {
                Response::Error(error) => Err(Failure::Refused(error)),
                response => Ok(response),
            });
        }
        let mut pending = None;
        let exchange = async {
            let _permit = self.window.acquire_many((bytes + CALL_OVERHEAD_BYTES) as u32).await;
            pending.insert(self.submit(call.id, call.encode_to_vec())?).reply().await
        };
        let reply = match limit {
            Some(limit) => timeout_at(limit, exchange).await,
            None => Ok(exchange.await),
        };
        let mut sent = || pending.as_mut().is_some_and(PendingCall::withdraw);
        self.record(match reply {
            Ok(Ok(reply)) => match reply.response {
                Some(Response::Error(error)) => Err(Failure::Refused(error)),
                Some(response) => Ok(response),
                None => Err(Failure::Transport { cause: "its reply is of an unknown kind".into(), sent: true }),
            },
            Ok(Err(cause)) => Err(Failure::Transport { cause, sent: sent() }),
            Err(_) => Err(Failure::TimedOut { sent: sent() }),
        })
    }

    /// Queues a call on the server's stream, and opens a new stream if the last one has ended.
    fn submit(&self, id: u64, mut call: Vec<u8>) -> Result<PendingCall, String> {
        let mut stream = self.stream.lock();
        if let Some(open) = &*stream {
            match open.submit(id, call) {
                Ok(pending) => return Ok(pending),
                Err(returned) => call = returned,
            }
        }
        let fresh = stream.insert(CallStream::open(self.connector.clone(), self.address.clone()));
        fresh.submit(id, call).map_err(|_| fresh.close_cause())
    }

    /// Makes an admin call, and waits for its answer until `limit`.
    pub async fn admin<S: Stub, T, F>(&self, limit: Instant, rpc: impl FnOnce(S) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let open = self.admin.lock().clone();
        let channel = match open {
            Some(channel) => channel,
            None => match timeout_at(limit, self.connector.dial(&self.address)).await {
                Ok(Ok(channel)) => self.admin.lock().insert(channel).clone(),
                Ok(Err(cause)) => return self.record(Err(Failure::Transport { cause, sent: false })),
                Err(_) => return self.record(Err(Failure::TimedOut { sent: false })),
            },
        };
        let failure = match timeout_at(limit, rpc(S::on_channel(channel))).await {
            Ok(Ok(response)) => return self.record(Ok(response.into_inner())),
            Ok(Err(status)) => match v1::Error::from_status(&status) {
                Some(mut error) => {
                    if error.message == super::TOO_OLD {
                        error.message = format!("the master {} {}", self.address, error.message);
                    }
                    return self.record(Err(Failure::Refused(error)));
                }
                None => Failure::Transport { cause: status_cause(&status), sent: !failed_to_connect(&status) },
            },
            Err(_) => Failure::TimedOut { sent: true },
        };
        *self.admin.lock() = None;
        self.record(Err(failure))
    }

    /// Updates the server's health from the result of an attempt, and passes the result on.
    fn record<T>(&self, result: Result<T, Failure>) -> Result<T, Failure> {
        *self.last_failure.lock() = match result {
            Err(Failure::Transport { .. }) => Some(LastFailure { at: Instant::now(), timed_out: false }),
            Err(Failure::TimedOut { .. }) => Some(LastFailure { at: Instant::now(), timed_out: true }),
            _ => None,
        };
        result
    }
}

/// Whether a call failed before it was sent. A channel whose connection has closed reconnects by itself, and reports a
/// failure to reconnect as the call's error.
fn failed_to_connect(error: &(dyn std::error::Error + 'static)) -> bool {
    error.is::<tonic::ConnectError>() || error.source().is_some_and(failed_to_connect)
}
