//! Keeps one stream to another node open.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_common::{ClusterVersion, NodeId};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::raft_requests::Hello;
use terrace_proto::cluster::raft_transport_client::RaftTransportClient;
use terrace_proto::cluster::{RaftReplies, RaftRequests};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status, Streaming};

use super::connection::{Connection, Outbox};
use super::{PROTOCOL_VERSION, Transport};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LAST_RETRY: Duration = Duration::from_millis(500);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(8);

enum State {
    /// The first attempt is under way.
    New,
    Up(Arc<Connection>),
    Down,
}

pub struct Lane {
    state: watch::Sender<State>,
    retry: Notify,
}

impl Lane {
    pub(super) fn open(transport: &Arc<Transport>, to: NodeId, bulk: bool, stop: CancellationToken) -> Arc<Self> {
        let lane = Arc::new(Self { state: watch::Sender::new(State::New), retry: Notify::new() });
        let dialer = Dialer { lane: lane.clone(), transport: transport.clone(), to, bulk };
        transport.runtime.spawn(async move {
            stop.run_until_cancelled(dialer.run()).await;
            dialer.set(State::Down);
        });
        lane
    }

    pub fn connection(&self) -> Option<Arc<Connection>> {
        match &*self.state.borrow() {
            State::Up(connection) if !connection.closed.is_cancelled() => Some(connection.clone()),
            _ => None,
        }
    }

    /// Like [`Self::connection`], but gives a new lane its first attempt.
    pub async fn settled(&self) -> Option<Arc<Connection>> {
        if matches!(*self.state.borrow(), State::New) {
            let _ = self.state.subscribe().wait_for(|state| !matches!(state, State::New)).await;
        }
        self.connection()
    }

    /// Waits for as long as the lane is down, at no cost.
    pub async fn connected(&self) -> Arc<Connection> {
        let mut state = self.state.subscribe();
        loop {
            if let Some(connection) = self.connection() {
                return connection;
            }
            state.changed().await.expect("the lane owns the sender");
        }
    }

    pub(super) fn retry_now(&self) {
        self.retry.notify_one();
    }
}

struct Dialer {
    lane: Arc<Lane>,
    transport: Arc<Transport>,
    to: NodeId,
    bulk: bool,
}

impl Dialer {
    async fn run(&self) {
        let mut pause = FIRST_RETRY;
        let mut reported = String::new();
        loop {
            let (connection, outbox) = Connection::new();
            let run = self.run_number();
            let dialed = timeout(CONNECT_TIMEOUT, self.dial(&connection, outbox)).await;
            match dialed.unwrap_or_else(|_| Err(Status::unavailable("no answer"))) {
                Ok(replies) => {
                    self.set(State::Up(connection.clone()));
                    connection.closed.run_until_cancelled(self.receive(&connection, replies)).await;
                    pause = FIRST_RETRY;
                    reported.clear();
                }
                // The peer may have seen the new run before the hello, which then looked like that of an old copy.
                Err(_) if run != self.run_number() => {}
                Err(status) if status.code() == Code::FailedPrecondition && status.message() != reported => {
                    reported = status.message().to_owned();
                    tracing::warn!("node {} cannot be reached: {reported}", self.to);
                }
                Err(status) => tracing::debug!("node {} cannot be reached: {}", self.to, status.message()),
            }
            connection.close();
            self.set(State::Down);
            tokio::select! {
                () = sleep(pause) => pause = LAST_RETRY.min(pause * 2),
                () = self.lane.retry.notified() => {}
            }
        }
    }

    fn run_number(&self) -> Option<u64> {
        Some(self.transport.history.as_ref()?.describe().end?.run_number)
    }

    fn set(&self, state: State) {
        let up = matches!(state, State::Up(_));
        let before = self.lane.state.send_replace(state);
        if let State::Up(connection) = &before {
            connection.close();
        }
        if !self.bulk && (up || matches!(before, State::Up(_))) {
            self.transport.liveness_changed();
        }
    }

    async fn dial(&self, connection: &Connection, mut outbox: Outbox) -> Result<Streaming<RaftReplies>, Status> {
        let transport = &self.transport;
        transport.check_unmuted()?;
        let cluster = transport.cluster.lock().ok_or_else(|| Status::unavailable("this node is in no cluster yet"))?;
        let address = transport.addresses.lock().get(&self.to).map(|known| known.text.clone()).unwrap_or_default();
        let endpoint = transport.dialer.lock().endpoint(&address);
        let endpoint = endpoint
            .map_err(|_| Status::failed_precondition(format!("{address:?} is not an address")))?
            .initial_stream_window_size(4 << 20)
            .initial_connection_window_size(4 << 20)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        let channel = terrace_proto::connect(&endpoint, Duration::MAX)
            .await
            .map_err(|cause| Status::unavailable(format!("{address}: {cause}")))?;

        let hello = Hello {
            version: PROTOCOL_VERSION,
            cluster_id: cluster.0,
            from_node: transport.node.0,
            to_node: self.to.0,
            address: transport.address.clone(),
            bulk: self.bulk,
            newest_cluster_version: ClusterVersion::NEWEST.0,
            history: transport.history.as_ref().map(|history| history.describe()),
        };
        let requests = stream::iter([RaftRequests { hello: Some(hello), requests: Vec::new() }])
            .chain(stream::poll_fn(move |context| outbox.poll_batch(context)))
            .take_until(connection.closed.clone().cancelled_owned());
        Ok(RaftTransportClient::new(channel).exchange(requests).await?.into_inner())
    }

    async fn receive(&self, connection: &Connection, mut replies: Streaming<RaftReplies>) {
        while let Ok(Some(message)) = replies.message().await {
            if connection.deliver(message) {
                self.transport.liveness_changed();
            }
        }
    }
}
