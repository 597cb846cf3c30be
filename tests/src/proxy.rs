//! A TCP proxy that loses replies.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

/// One in this many reads from the server is dropped, and its connection is closed.
const LOSE_EVERY: u64 = 13;

/// Only connections whose requests contain [`Self::MARK`] lose replies, so servers still reach each other.
pub struct Proxy {
    packets: Arc<AtomicU64>,
    _accepting: JoinSet<()>,
}

impl Proxy {
    pub const MARK: &str = "lose the reply";

    pub async fn start(front: &str, back: &str) -> Self {
        let (listener, back) = (TcpListener::bind(front).await.unwrap(), back.to_owned());
        let mut proxy = Self { packets: Arc::default(), _accepting: JoinSet::new() };
        let packets = proxy.packets.clone();
        proxy._accepting.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, back.clone(), packets.clone()));
            }
        });
        proxy
    }

    /// How many replies it has lost.
    pub fn lost(&self) -> u64 {
        self.packets.load(Relaxed) / LOSE_EVERY
    }
}

async fn relay(mut client: TcpStream, back: String, packets: Arc<AtomicU64>) -> io::Result<()> {
    let mut server = TcpStream::connect(back).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut requests, mut to_client), (mut replies, mut to_server)) = (client.split(), server.split());
    let marked = AtomicBool::new(false);
    let up = async {
        let mut buffer = vec![0; 1 << 16];
        while let read @ 1.. = requests.read(&mut buffer).await? {
            marked.fetch_or(String::from_utf8_lossy(&buffer[..read]).contains(Proxy::MARK), Relaxed);
            to_server.write_all(&buffer[..read]).await?;
        }
        Ok(())
    };
    let down = async {
        let mut buffer = vec![0; 1 << 16];
        while let read @ 1.. = replies.read(&mut buffer).await? {
            if marked.load(Relaxed) && (packets.fetch_add(1, Relaxed) + 1).is_multiple_of(LOSE_EVERY) {
                break;
            }
            to_client.write_all(&buffer[..read]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = up => ended,
        ended = down => ended,
    }
}
