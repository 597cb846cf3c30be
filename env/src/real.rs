//! The environment that the operating system provides.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::future::BoxFuture;
use rustix::time::{ClockId, clock_gettime};
use socket2::{SockRef, TcpKeepalive};
use terrace_common::Result;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use crate::environment::{BlockingPool, Environment, Random, SystemClock, with_current};
use crate::socket::{Accept, Listener, Network, Socket, Stream};
use crate::task_error::resume_panic;

/// Calls `action` with the environment of the calling thread.
#[inline]
pub(crate) fn current<T>(action: impl FnOnce(&dyn Environment) -> T) -> T {
    with_current(&Real, action)
}

struct Real;

impl SystemClock for Real {
    fn wall_clock_ms(&self) -> u64 {
        let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
        #[cfg(debug_assertions)]
        let now_ms = now_ms.saturating_add_signed(crate::faults::amount("clock-offset").unwrap_or(0));
        now_ms
    }

    fn uptime_ms(&self) -> u64 {
        #[cfg(target_os = "linux")]
        let now = clock_gettime(ClockId::Boottime);
        #[cfg(not(target_os = "linux"))]
        let now = clock_gettime(ClockId::Monotonic);
        now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
    }
}

impl Random for Real {
    fn next_u64(&self) -> u64 {
        rand::random()
    }
}

impl BlockingPool for Real {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, Result<()>> {
        let task = tokio::task::spawn_blocking(work);
        Box::pin(async { task.await.map_err(resume_panic) })
    }

    fn parallelism(&self) -> usize {
        std::thread::available_parallelism().map_or(1, usize::from)
    }
}

impl Network for Real {
    fn resolve(&self, address: String) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> {
        #[cfg(feature = "sim")]
        if let Some(names) = crate::sim::Names::entered() {
            return names.resolve(&address);
        }
        Box::pin(async move {
            if let Ok(address) = address.parse() {
                return Ok(vec![address]);
            }
            // A lookup cannot be cancelled. On the blocking pool, a stuck one would keep a thread from work on files, and
            // hold up the runtime's shutdown.
            let (sender, answer) = oneshot::channel();
            std::thread::Builder::new().name("lookup".into()).spawn(move || drop(sender.send(look_up(&address))))?;
            answer.await.map_err(io::Error::other)?
        })
    }

    fn listen(&self, addresses: Vec<SocketAddr>) -> BoxFuture<'static, io::Result<Listener>> {
        Box::pin(async move { Ok(Box::new(TcpListener::bind(&addresses[..]).await?) as Listener) })
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Stream>> {
        Box::pin(async move { Ok(without_nagle(TcpStream::connect(address).await?)) })
    }
}

/// Blocks.
fn look_up(address: &str) -> io::Result<Vec<SocketAddr>> {
    #[cfg(debug_assertions)]
    if let (Some(delay_ms), Some((_, port))) = (crate::faults::amount("slow-lookups"), address.rsplit_once(':')) {
        std::thread::sleep(Duration::from_millis(delay_ms.unsigned_abs()));
        return Ok(vec![format!("127.0.0.1:{port}").parse().map_err(io::Error::other)?]);
    }
    Ok(address.to_socket_addrs()?.collect())
}

fn without_nagle(socket: TcpStream) -> Stream {
    // This fails only for a connection that has already closed, which the first read reports.
    socket.set_nodelay(true).ok();
    Box::new(socket)
}

impl Accept for TcpListener {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Stream, SocketAddr)>> {
        Box::pin(async { TcpListener::accept(self).await.map(|(socket, peer)| (without_nagle(socket), peer)) })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        TcpListener::local_addr(self)
    }
}

impl Socket for TcpStream {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        TcpStream::local_addr(self)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        TcpStream::peer_addr(self)
    }

    fn set_keepalive(&self, idle: Duration) -> io::Result<()> {
        SockRef::from(self).set_tcp_keepalive(&TcpKeepalive::new().with_time(idle))
    }
}
