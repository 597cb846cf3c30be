//! Loopback proxies in front of the nodes, which can hold back all that a node sends and is sent.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub struct Network {
    /// The node that each proxy address stands for.
    proxies: Mutex<BTreeMap<String, usize>>,
    /// Where the running nodes really listen, and what closes their connections.
    backends: Mutex<BTreeMap<String, (SocketAddr, CancellationToken)>>,
    cut_off: watch::Sender<BTreeSet<usize>>,
    pub bytes: AtomicU64,
}

impl Network {
    /// A new address for `node`.
    pub async fn listen(self: &Arc<Self>, node: usize) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        self.proxies.lock().insert(address.clone(), node);
        let (network, proxy) = (self.clone(), address.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if let Some((backend, dead)) = network.backends.lock().get(&proxy).cloned() {
                    tokio::spawn(dead.run_until_cancelled_owned(network.clone().relay(client, node, backend)));
                }
            }
        });
        address
    }

    pub fn attach(&self, proxy: &str, backend: SocketAddr) {
        self.backends.lock().insert(proxy.to_owned(), (backend, CancellationToken::new()));
    }

    pub fn detach(&self, proxy: &str) {
        self.backends.lock().remove(proxy).unwrap().1.cancel();
    }

    pub fn cut_off(&self, node: usize) {
        self.cut_off.send_modify(|nodes| _ = nodes.insert(node));
    }

    pub fn heal(&self) {
        self.cut_off.send_modify(BTreeSet::clear);
    }

    async fn relay(self: Arc<Self>, client: TcpStream, to: usize, backend: SocketAddr) {
        let Ok(server) = TcpStream::connect(backend).await else { return };
        let [(client_in, client_out), (server_in, server_out)] = [client, server].map(|stream| {
            let _ = stream.set_nodelay(true);
            stream.into_split()
        });
        let from = AtomicUsize::new(to);
        tokio::select! {
            _ = self.copy(client_in, server_out, &from, to) => {}
            _ = self.copy(server_in, client_out, &from, to) => {}
        }
    }

    async fn copy(
        &self,
        mut source: OwnedReadHalf,
        mut sink: OwnedWriteHalf,
        from: &AtomicUsize,
        to: usize,
    ) -> Option<()> {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = source.read(&mut buffer).await.ok().filter(|length| *length > 0)?;
            let bytes = &buffer[..length];
            // The proxy learns which node is calling from the address in that node's hello.
            if from.load(Ordering::SeqCst) == to {
                let named = |address: &String| bytes.windows(address.len()).any(|window| window == address.as_bytes());
                if let Some((_, node)) =
                    self.proxies.lock().iter().find(|(address, node)| **node != to && named(address))
                {
                    from.store(*node, Ordering::SeqCst);
                }
            }
            let ends = [from.load(Ordering::SeqCst), to];
            self.cut_off.subscribe().wait_for(|nodes| !ends.iter().any(|end| nodes.contains(end))).await.ok()?;
            self.bytes.fetch_add(length as u64, Ordering::Relaxed);
            sink.write_all(bytes).await.ok()?;
        }
    }
}
