//! Proxies that hold back the bytes between two hosts, as TCP does while their packets are dropped.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, OnceCell, watch};
use tokio::task::JoinSet;

use super::cut::{Cut, Host};
use crate::{Cluster, Port, Role, Server};

#[derive(Default)]
pub(super) struct Proxies {
    shared: Arc<Shared>,
    accepting: Mutex<JoinSet<()>>,
}

#[derive(Default)]
struct Shared {
    servers: Mutex<Vec<Arc<Server>>>,
    cuts: watch::Sender<Vec<Cut>>,
    lose_held: Notify,
}

/// One connection.
struct Connection {
    ends: (SocketAddr, SocketAddr),
    /// Found on first need, because that takes a search of `/proc`, and matters only while there are cuts.
    caller: OnceCell<Host>,
    callee: Host,
}

impl Proxies {
    pub async fn add(&self, cluster: &Cluster, role: Role) -> Arc<Server> {
        let (port, shared) = (Port::reserve(), self.shared.clone());
        let listener = TcpListener::bind(port.address()).await.unwrap();
        let server = cluster.add(role, Some(&port.address()));
        let (callee, back) = (Host::Server(shared.servers.lock().len()), server.listen.clone());
        shared.servers.lock().push(server.clone());
        self.accepting.lock().spawn(async move {
            let _port = port;
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(shared.clone().relay(stream, callee, back.clone()));
            }
        });
        server
    }

    pub fn cut(&self, cuts: Vec<Cut>) {
        self.shared.cuts.send_replace(cuts);
    }

    pub fn lose_held(&self) {
        self.shared.lose_held.notify_waiters();
    }
}

impl Shared {
    async fn relay(self: Arc<Self>, mut front: TcpStream, callee: Host, back: String) -> io::Result<()> {
        let mut back = TcpStream::connect(back).await?;
        front.set_nodelay(true).and(back.set_nodelay(true))?;
        let connection =
            Connection { ends: (front.peer_addr()?, front.local_addr()?), caller: OnceCell::new(), callee };
        let ((requests, to_caller), (replies, to_callee)) = (front.split(), back.split());
        tokio::select! {
            ended = self.copy(requests, to_callee, &connection, Cut::Packets) => ended,
            ended = self.copy(replies, to_caller, &connection, |caller, callee| Cut::Packets(callee, caller)) => ended,
        }
    }

    /// Copies one direction of a connection. A cut holds back the end of the stream as it does the bytes.
    async fn copy(
        self: &Arc<Self>,
        mut source: ReadHalf<'_>,
        mut sink: WriteHalf<'_>,
        connection: &Connection,
        this_way: fn(Host, Host) -> Cut,
    ) -> io::Result<()> {
        let (mut buffer, mut cuts) = (vec![0; 1 << 16], self.cuts.subscribe());
        loop {
            let read = source.read(&mut buffer).await;
            if !cuts.borrow().is_empty() {
                let (shared, ends) = (self.clone(), connection.ends);
                let find = || tokio::task::spawn_blocking(move || shared.owner(ends));
                let caller = *connection.caller.get_or_try_init(find).await?;
                let held_by = [Cut::Calls(caller, connection.callee), this_way(caller, connection.callee)];
                tokio::select! {
                    biased;
                    _ = cuts.wait_for(|cuts| held_by.iter().all(|cut| !cuts.contains(cut))) => {}
                    () = self.lose_held.notified() => return Ok(()),
                }
            }
            match read? {
                0 => return Ok(()),
                read => sink.write_all(&buffer[..read]).await?,
            }
        }
    }

    /// The host that has the socket with these ends. Only Linux can tell: elsewhere all callers count as clients.
    fn owner(&self, (local, remote): (SocketAddr, SocketAddr)) -> Host {
        let ends = format!("0100007F:{:04X} 0100007F:{:04X}", local.port(), remote.port());
        let inode = |_| {
            let sockets = fs::read_to_string("/proc/net/tcp").ok()?;
            Some(sockets.lines().find(|line| line.contains(&ends))?.split_whitespace().nth(9)?.to_owned())
        };
        // `/proc/net/tcp` may skip a line while it changes, so it is read up to three times.
        let socket = format!("socket:[{}]", (0..3).find_map(inode).unwrap_or_default());
        let has_it = |pid: u32| {
            let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
            descriptors.flat_map(|it| fs::read_link(it.path())).any(|target| target.as_os_str() == socket.as_str())
        };
        let servers = self.servers.lock().clone();
        servers.iter().position(|server| server.pid().is_some_and(has_it)).map_or(Host::Clients, Host::Server)
    }
}
