//! Keeps one stream to another node open, and reconnects whenever it ends.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_common::{Backoff, ClusterVersion, NodeId};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::raft_requests::Hello;
use terrace_proto::cluster::raft_transport_client::RaftTransportClient;
use terrace_proto::cluster::{RaftReplies, RaftRequests};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status, Streaming};

use super::connection::{Connection, Outbox};
use super::local::LocalNode;
use super::protocol::{PROTOCOL_VERSION, StreamKind};

/// Limits one attempt to connect, up to the accepted hello. A node that returns during an attempt whose packets were
/// dropped is found only by the next one, so more would delay that. A name lookup that takes longer goes on by itself,
/// and a later attempt uses its answer.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The limit trades attempts on a dead node against the delay in finding one that returns without calling this node.
const RECONNECT_BACKOFF: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(500));
/// HTTP/2 keepalives replace a connection that has silently died. The transport's own pings detect dead nodes, so these
/// can be slow enough to spare a connection that is only congested.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(8);
/// The HTTP/2 flow-control window for replies. It is large enough never to delay them, and bounds their buffer.
const HTTP2_WINDOW_BYTES: u32 = 4 << 20;

enum State {
    /// The first attempt is under way.
    New,
    Up(Arc<Connection>),
    Down,
}

/// A stream to another node, which is a series of [`Connection`]s.
pub struct OutboundStream {
    state: watch::Sender<State>,
    retry: Notify,
}

impl OutboundStream {
    pub(super) fn open(local: &Arc<LocalNode>, to: NodeId, kind: StreamKind, stop: CancellationToken) -> Arc<Self> {
        let stream = Arc::new(Self { state: watch::Sender::new(State::New), retry: Notify::new() });
        let connector = Connector { stream: stream.clone(), local: local.clone(), to, kind };
        local.runtime.spawn(async move {
            stop.run_until_cancelled(connector.reconnect_loop()).await;
            connector.set_state(State::Down);
        });
        stream
    }

    pub fn connection(&self) -> Option<Arc<Connection>> {
        match &*self.state.borrow() {
            State::Up(connection) if !connection.closed.is_cancelled() => Some(connection.clone()),
            _ => None,
        }
    }

    /// Like [`Self::connection`], but first waits for the outcome of a new stream's first attempt to connect.
    pub async fn connection_after_first_attempt(&self) -> Option<Arc<Connection>> {
        if matches!(*self.state.borrow(), State::New) {
            let _ = self.state.subscribe().wait_for(|state| !matches!(state, State::New)).await;
        }
        self.connection()
    }

    /// Waits, without polling, for as long as the stream is down.
    pub async fn connected(&self) -> Arc<Connection> {
        let mut state = self.state.subscribe();
        loop {
            if let Some(connection) = self.connection() {
                return connection;
            }
            state.changed().await.expect("the stream owns the sender");
        }
    }

    pub(super) fn reconnect_now(&self) {
        self.retry.notify_one();
    }
}

struct Connector {
    stream: Arc<OutboundStream>,
    local: Arc<LocalNode>,
    to: NodeId,
    kind: StreamKind,
}

impl Connector {
    async fn reconnect_loop(&self) {
        let mut backoff = RECONNECT_BACKOFF;
        let mut last_warning = String::new();
        loop {
            let (connection, outbox) = Connection::new();
            let run = self.run_number();
            let dialed = timeout(CONNECT_TIMEOUT, self.dial(&connection, outbox)).await;
            match dialed.unwrap_or_else(|_| Err(Status::unavailable("no answer"))) {
                Ok(replies) => {
                    self.set_state(State::Up(connection.clone()));
                    connection.closed.run_until_cancelled(self.receive(&connection, replies)).await;
                    backoff.reset();
                    last_warning.clear();
                }
                // This node began a new run of its history during the attempt. A peer that learned of the run first has
                // taken the hello for an old copy's, which deserves no warning.
                Err(_) if run != self.run_number() => {}
                Err(status) if status.code() == Code::FailedPrecondition && status.message() != last_warning => {
                    last_warning = status.message().to_owned();
                    tracing::warn!("node {} cannot be reached: {last_warning}", self.to);
                }
                Err(status) => tracing::debug!("node {} cannot be reached: {}", self.to, status.message()),
            }
            connection.close();
            self.set_state(State::Down);
            // The delay grows only if it has been waited out.
            let mut grown = backoff.clone();
            tokio::select! {
                () = sleep(grown.next_delay()) => backoff = grown,
                () = self.stream.retry.notified() => {}
            }
        }
    }

    fn run_number(&self) -> Option<u64> {
        Some(self.local.history.as_ref()?.describe().end?.run_number)
    }

    fn set_state(&self, state: State) {
        let up = matches!(state, State::Up(_));
        let before = self.stream.state.send_replace(state);
        if let State::Up(connection) = &before {
            connection.close();
        }
        if self.kind == StreamKind::Control && (up || matches!(before, State::Up(_))) {
            self.local.notify_liveness_changed();
        }
    }

    async fn dial(&self, connection: &Connection, mut outbox: Outbox) -> Result<Streaming<RaftReplies>, Status> {
        let local = &self.local;
        local.check_not_suspended()?;
        let cluster = local.cluster().ok_or_else(|| Status::unavailable("this node is in no cluster yet"))?;
        let address = local.peer_addresses.lock().get(&self.to).map(|known| known.address.clone()).unwrap_or_default();
        let dialer = local.dialer.lock().clone();
        let endpoint = dialer
            .endpoint(&address)
            .map_err(|_| Status::failed_precondition(format!("{address:?} is not an address")))?
            .initial_stream_window_size(HTTP2_WINDOW_BYTES)
            .initial_connection_window_size(HTTP2_WINDOW_BYTES)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        let channel = dialer
            .connect(&endpoint, Duration::MAX)
            .await
            .map_err(|cause| Status::unavailable(format!("{address}: {cause}")))?;

        let hello = Hello {
            version: PROTOCOL_VERSION,
            cluster_id: cluster.0,
            from_node: local.id.0,
            to_node: self.to.0,
            address: local.address.clone(),
            bulk: self.kind == StreamKind::Bulk,
            newest_cluster_version: ClusterVersion::NEWEST.0,
            history: local.history.as_ref().map(|history| history.describe()),
        };
        let requests = stream::iter([RaftRequests { hello: Some(hello), requests: Vec::new() }])
            .chain(stream::poll_fn(move |context| outbox.poll_batch(context)))
            .take_until(connection.closed.clone().cancelled_owned());
        Ok(RaftTransportClient::new(channel).exchange(requests).await?.into_inner())
    }

    async fn receive(&self, connection: &Connection, mut replies: Streaming<RaftReplies>) {
        while let Ok(Some(message)) = replies.message().await {
            if connection.deliver(message) {
                self.local.notify_liveness_changed();
            }
        }
    }
}
