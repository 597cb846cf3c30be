//! Divides the process's limit on open files, so that no one use of descriptors can starve another.
//!
//! | Use | Part of the limit |
//! | --- | --- |
//! | gRPC and Thrift connections | A half, of which Thrift may take half. In a gateway process, Thrift has three quarters |
//! | HTTP connections | An eighth |
//! | Requests to the store | An eighth at most, unless the server's settings ask for more |
//! | The engine's files | An eighth |
//! | Segments of the Raft log | A 32nd |
//! | Listeners, connections to other nodes, io_uring, and small files | The rest |

mod cached_file;
mod file_cache;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use terrace_env::disk::Disk;
use terrace_telemetry::metrics::Exposition;

pub use file_cache::FileCache;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Grpc,
    Http,
    Thrift,
}

/// The budget of descriptors. Clones share it.
#[derive(Clone)]
pub struct Descriptors(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// Whether the process is a gateway alone, which has no files and no store.
    is_gateway: bool,
    /// By [`Port`].
    connections: [AtomicU64; 3],
    table_files: Arc<AtomicU64>,
    log_segments: Arc<AtomicU64>,
}

/// Counts as one connection until it is dropped.
pub struct ConnectionPermit(Descriptors, Port);

impl Descriptors {
    pub fn for_node() -> Self {
        Self(Arc::default())
    }

    pub fn for_gateway() -> Self {
        Self(Arc::new(Shared { is_gateway: true, ..Shared::default() }))
    }

    /// The limit is read each time, because an operator can change it while the process runs.
    pub fn limit(&self) -> u64 {
        terrace_env::open_file_limit()
    }

    /// How many more connections `port` may accept.
    pub fn free_connections(&self, port: Port) -> u64 {
        self.0.free_connections(port, self.limit())
    }

    /// Counts a connection, for which the caller has found room.
    pub fn connection(&self, port: Port) -> ConnectionPermit {
        self.0.connections[port as usize].fetch_add(1, Relaxed);
        ConnectionPermit(self.clone(), port)
    }

    /// The most requests that may be in flight to the store, each of which has a connection or a file.
    pub fn store_requests(&self) -> usize {
        (self.limit() / 8) as usize
    }

    /// Keeps the engine's files on `disk` within their part.
    pub fn for_tables(&self, disk: Arc<dyn Disk>) -> Arc<dyn Disk> {
        let this = self.clone();
        Arc::new(FileCache::new(disk, Box::new(move || (this.limit() / 8) as usize), self.0.table_files.clone()))
    }

    /// Keeps the Raft log's segments on `disk` within their part.
    pub fn for_log(&self, disk: Arc<dyn Disk>) -> Arc<dyn Disk> {
        let this = self.clone();
        Arc::new(FileCache::new(disk, Box::new(move || (this.limit() / 32) as usize), self.0.log_segments.clone()))
    }

    pub(crate) fn expose(&self, page: &mut Exposition) {
        page.gauge("descriptors_limit", "The process's limit on open files").value(self.limit());
        let Shared { connections: [grpc, http, thrift], table_files, log_segments, .. } = &*self.0;
        let mut open = page.gauge("descriptors", "Open connections and files");
        for (name, count) in
            [("grpc", grpc), ("http", http), ("thrift", thrift), ("tables", table_files), ("log", log_segments)]
        {
            open.series(&[("use", name)], count.load(Relaxed));
        }
    }
}

impl Shared {
    fn free_connections(&self, port: Port, limit: u64) -> u64 {
        let [grpc, http, thrift] = self.connections.each_ref().map(|count| count.load(Relaxed));
        let for_clients = (limit / 2).saturating_sub(grpc + thrift);
        match port {
            Port::Grpc => for_clients,
            Port::Http => (limit / 8).saturating_sub(http),
            Port::Thrift if self.is_gateway => (limit / 4 * 3).saturating_sub(thrift),
            // The other half stays with gRPC, through which the gateway itself reaches the server.
            Port::Thrift => for_clients.min((limit / 4).saturating_sub(thrift)),
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.0.0.connections[self.1 as usize].fetch_sub(1, Relaxed);
    }
}
