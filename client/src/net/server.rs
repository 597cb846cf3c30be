use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use terrace_common::limits;
use terrace_env::time::{Instant, timeout_at};
use terrace_proto::v1::admin_client::AdminClient;
use terrace_proto::v1::operations_client::OperationsClient;
use terrace_proto::v1::reply::Response;
use terrace_proto::v1::tokens_client::TokensClient;
use terrace_proto::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, v1};
use tokio::sync::Semaphore;
use tonic::Status;

use super::link::{Link, Ticket};
use super::{Channel, Connector, Failure, status_cause};

/// The most bytes of calls under way to one server. Further callers wait.
const WINDOW_BYTES: usize = 128 << 20;
/// What a call counts towards the window beside its length, which bounds their number too.
const CALL_OVERHEAD_BYTES: usize = 8 << 10;
/// The longest call, which leaves room for the framing of its message.
const CALL_BYTES: usize = MAX_REQUEST_BYTES - (1 << 20);
/// How long a server that failed is tried only after the others.
const SUSPICION: Duration = Duration::from_secs(10);

/// The client of one of the masters' services.
pub(crate) trait Stub {
    fn over(channel: Channel) -> Self;
}

impl Stub for AdminClient<Channel> {
    fn over(channel: Channel) -> Self {
        Self::new(channel).max_decoding_message_size(MAX_REPLY_BYTES)
    }
}

impl Stub for OperationsClient<Channel> {
    fn over(channel: Channel) -> Self {
        Self::new(channel)
    }
}

impl Stub for TokensClient<Channel> {
    fn over(channel: Channel) -> Self {
        Self::new(channel)
    }
}

/// The servers that some route refers to. A server's connections close when none does.
#[derive(Default)]
pub(crate) struct Servers {
    known: Mutex<HashMap<String, Weak<Server>>>,
    connector: Arc<Connector>,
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
                link: Mutex::default(),
                admin: Mutex::default(),
                window: Semaphore::new(WINDOW_BYTES),
                next_id: AtomicU64::new(1),
                failed_at: Mutex::default(),
            });
            servers.insert(address.to_owned(), Arc::downgrade(&server));
            server
        })
    }

    /// Up to `count` servers that have not failed lately.
    pub fn sound(&self, count: usize) -> Vec<Arc<Server>> {
        self.known.lock().values().filter_map(Weak::upgrade).filter(|server| !server.is_suspect()).take(count).collect()
    }
}

/// The connections to one address. Each is opened on first use, and again after it has failed.
pub(crate) struct Server {
    pub address: String,
    connector: Arc<Connector>,
    link: Mutex<Option<Link>>,
    admin: Mutex<Option<Channel>>,
    window: Semaphore,
    next_id: AtomicU64,
    /// When the server last failed to answer, unless it has answered since, and whether it did so by silence.
    failed_at: Mutex<Option<(Instant, bool)>>,
}

impl Server {
    pub fn is_suspect(&self) -> bool {
        self.failed_at.lock().is_some_and(|(at, _)| at.elapsed() < SUSPICION)
    }

    /// Whether some call has timed out on it `within` the last while, and none has been answered since.
    pub fn is_hung(&self, within: Duration) -> bool {
        self.failed_at.lock().is_some_and(|(at, was_silent)| was_silent && at.elapsed() < within)
    }

    /// Sends a data call, whose id it sets, and waits for the reply until `limit`.
    pub async fn call(&self, call: &mut v1::Call, limit: Option<Instant>) -> Result<Response, Failure> {
        call.id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let bytes = call.encoded_len();
        limits::check_size("the request", bytes, CALL_BYTES).map_err(|error| Failure::Refused(error.into()))?;
        let mut ticket = None;
        let exchange = async {
            let _room = self.window.acquire_many((bytes + CALL_OVERHEAD_BYTES) as u32).await;
            ticket.insert(self.submit(call.id, call.encode_to_vec())?).reply().await
        };
        let reply = match limit {
            Some(limit) => timeout_at(limit, exchange).await,
            None => Ok(exchange.await),
        };
        let mut sent = || ticket.as_mut().is_some_and(Ticket::withdraw);
        self.note(match reply {
            Ok(Ok(reply)) => match reply.response {
                Some(Response::Error(error)) => Err(Failure::Refused(error)),
                Some(response) => Ok(response),
                None => Err(Failure::Broken { cause: "its reply is of an unknown kind".into(), sent: true }),
            },
            Ok(Err(cause)) => Err(Failure::Broken { cause, sent: sent() }),
            Err(_) => Err(Failure::Silent { sent: sent() }),
        })
    }

    fn submit(&self, id: u64, mut call: Vec<u8>) -> Result<Ticket, String> {
        let mut link = self.link.lock();
        if let Some(open) = &*link {
            match open.submit(id, call) {
                Ok(ticket) => return Ok(ticket),
                Err(returned) => call = returned,
            }
        }
        let fresh = link.insert(Link::open(self.connector.clone(), self.address.clone()));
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
                Ok(Err(cause)) => return self.note(Err(Failure::Broken { cause, sent: false })),
                Err(_) => return self.note(Err(Failure::Silent { sent: false })),
            },
        };
        let failure = match timeout_at(limit, rpc(S::over(channel))).await {
            Ok(Ok(response)) => return self.note(Ok(response.into_inner())),
            Ok(Err(status)) => match v1::Error::from_status(&status) {
                Some(mut error) => {
                    if error.message == super::TOO_OLD {
                        error.message = format!("the master {} {}", self.address, error.message);
                    }
                    return self.note(Err(Failure::Refused(error)));
                }
                None => Failure::Broken { cause: status_cause(&status), sent: !failed_to_connect(&status) },
            },
            Err(_) => Failure::Silent { sent: true },
        };
        *self.admin.lock() = None;
        self.note(Err(failure))
    }

    fn note<T>(&self, result: Result<T, Failure>) -> Result<T, Failure> {
        *self.failed_at.lock() = match result {
            Err(Failure::Broken { .. }) => Some((Instant::now(), false)),
            Err(Failure::Silent { .. }) => Some((Instant::now(), true)),
            _ => None,
        };
        result
    }
}

/// A channel whose connection has closed dials again by itself, and reports a failure to do so as the call's.
fn failed_to_connect(error: &(dyn std::error::Error + 'static)) -> bool {
    error.is::<tonic::ConnectError>() || error.source().is_some_and(failed_to_connect)
}
