//! The source's calls to the other cluster.

use std::time::Duration;

use terrace_client::{Client, Credentials};
use terrace_common::{Error, Result};
use terrace_proto::cluster::feed::Message;
use terrace_proto::cluster::{Feed, FeedReply, OutgoingStandby};
use terrace_proto::v1;
use tokio::sync::OnceCell;

/// How long a call is retried. It outlasts an election, so a failure is worth reporting.
const RETRY_TIMEOUT: Duration = Duration::from_secs(10);

/// Every error names the other cluster. It has no `Debug`, since it holds a secret.
pub(crate) struct Link {
    pub table: String,
    pub record: OutgoingStandby,
    /// The number by which the other cluster tells this master's calls from those of an earlier one.
    pub worker: u64,
    client: OnceCell<Client>,
}

impl Link {
    /// Connects at the first call.
    pub fn new(table: &str, record: &OutgoingStandby, worker: u64) -> Self {
        Self { table: table.to_owned(), record: record.clone(), worker, client: OnceCell::new() }
    }

    pub async fn accept(&self, request: v1::AcceptStandbyRequest) -> Result<v1::AcceptStandbyResponse> {
        self.client().await?.accept_standby(request).await.map_err(|error| self.blame(error))
    }

    pub async fn promote(&self, request: v1::PromoteStandbyRequest) -> Result<v1::PromoteStandbyResponse> {
        self.client().await?.send_promotion(request).await.map_err(|error| self.blame(error))
    }

    /// The reply may say that the standby has ended.
    pub async fn exchange(&self, staging_key: u64, message: Message) -> Result<FeedReply> {
        let is_long = !matches!(message, Message::Heartbeat(_) | Message::Remove(_));
        let request = v1::FeedStandbyRequest {
            table: self.table.clone(),
            link_id: self.record.link_id,
            worker: self.worker,
            message: terrace_proto::encode_stored(&Feed { staging_key, message: Some(message) }),
        };
        let reply = self.client().await?.feed_standby(request, is_long).await.map_err(|error| self.blame(error))?;
        terrace_proto::decode_stored("the standby's reply", reply)
    }

    /// Like [`Self::exchange`], but fails unless the message has had its effect.
    pub async fn send(&self, staging_key: u64, message: Message) -> Result<FeedReply> {
        let reply = self.exchange(staging_key, message).await?;
        if super::is_live(reply.state()) { Ok(reply) } else { Err(Error::unavailable("the standby has ended")) }
    }

    async fn client(&self) -> Result<&Client> {
        let OutgoingStandby { address, ca, token, .. } = &self.record;
        let connect = || async {
            let client = match (ca.is_empty(), token.is_empty()) {
                (true, _) => Client::connect(address).await,
                (false, true) => Client::connect_with(address, Credentials::new(ca.clone())).await,
                (false, false) => Client::connect_with(address, Credentials::new(ca.clone()).token(token)).await,
            };
            client.map(|client| client.with_timeout(RETRY_TIMEOUT))
        };
        self.client.get_or_try_init(connect).await.map_err(|error| self.blame(error))
    }

    fn blame(&self, error: Error) -> Error {
        error.context(format_args!("the cluster at {}", self.record.address))
    }
}
