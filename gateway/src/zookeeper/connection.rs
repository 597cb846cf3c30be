//! One client's connection: reads a packet, answers it, and reads the next.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use terrace_budget::Account;
use terrace_env::net::Stream;
use terrace_env::time::timeout;
use tokio::io::AsyncReadExt;
use tokio_util::sync::CancellationToken;

use super::session::{MAX_SESSION_TIMEOUT, Session};
use super::tree::Tree;
use crate::listener::Protocol;
use crate::meter::Meter;
use crate::rpc::Identity;
use crate::socket::{close_with, send};

/// The longest packet. A real one has a path, or the few paths that a client watches. It is not reserved, so it is as
/// small as a call's unreserved memory on the other ports.
const MAX_PACKET_BYTES: usize = 64 << 10;

/// The ZooKeeper port.
pub struct ZooKeeper {
    identity: Arc<Identity>,
    meter: Arc<Meter>,
}

impl ZooKeeper {
    pub fn new(identity: Arc<Identity>, meter: Arc<Meter>) -> Self {
        Self { identity, meter }
    }

    async fn answer_packets(&self, mut socket: Stream, account: Account) -> Result<(), String> {
        let local = socket.local_addr().map_err(|cause| format!("cannot find its address: {cause}"))?;
        let cluster_id = self.identity.cluster_id().await.map_err(|error| error.to_string())?;
        let mut session = Session::new(Tree::new(&cluster_id, &self.identity.server(local)));
        let transfer = account.transfer();
        // A client pings while it is idle. One that is silent or gone is no more worth a line in the log than one that
        // closes its session.
        while !session.is_closed()
            && let Ok(Ok(length)) = timeout(MAX_SESSION_TIMEOUT, socket.read_u32()).await
        {
            if length.to_be_bytes() == *b"ruok" {
                close_with(socket, b"imok").await;
                break;
            }
            if length as usize > MAX_PACKET_BYTES {
                return Err(format!(
                    "a packet is {length} bytes long, and the limit is {MAX_PACKET_BYTES}: is this a ZooKeeper client?"
                ));
            }
            let mut packet = vec![0; length as usize];
            let Ok(Ok(_)) = timeout(MAX_SESSION_TIMEOUT, socket.read_exact(&mut packet)).await else { break };
            send(&mut socket, &transfer, &session.answer(&packet).ok_or("a packet is malformed")?[..]).await?;
        }
        Ok(())
    }
}

impl Protocol for ZooKeeper {
    const NAME: &'static str = "ZooKeeper";

    fn connections(&self) -> &AtomicU64 {
        &self.meter.zookeeper_connections
    }

    async fn serve(&self, socket: Stream, account: Account, shutdown: &CancellationToken) -> Result<(), String> {
        shutdown.run_until_cancelled(self.answer_packets(socket, account)).await.unwrap_or(Ok(()))
    }

    /// ZooKeeper has no way to give a reason. The client tries its next address.
    async fn refuse(&self, _socket: Stream, _account: Account, _problem: &str) {}
}
