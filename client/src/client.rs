//! [`Client`], and the state that its clones share. The calls are in `admin` and `table`.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;
use tokio::sync::Semaphore;

use crate::net::{Connector, Servers};
use crate::routing::{Masters, Routes};
use crate::session::Sessions;
use crate::{Credentials, Result};

/// Outlasts an election or a server's restart, and still reports a dead cluster while a person is waiting.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// As good as forever, and safe to add to an `Instant`.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);
/// Regions remember a write's id for ten minutes. Retries stop after half that, so a delayed one is still recognised as
/// a duplicate.
const MAX_WRITE_TIMEOUT: Duration = Duration::from_secs(5 * 60);
/// The most pages that all the scans of a client hold ahead of their callers. Further scans fetch each page when it is
/// needed. A program may have a thousand paused scans, and a page for each would double their memory.
pub(crate) const MAX_PREFETCHED_PAGES: usize = 32;
/// The most requests that all the counts of a client have in flight, beyond one each. A server reserves memory for each
/// page, and stops reading a connection's other calls once it has used its share.
const MAX_EXTRA_COUNT_PAGES: usize = 15;

/// A connection to a cluster.
///
/// Make one for a process and clone it freely. Clones share their connections and routing, and their concurrent calls
/// to one server are batched into one message.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    timeout: Duration,
}

pub(crate) struct Shared {
    pub masters: Arc<Masters>,
    pub sessions: Sessions,
    /// Has [`MAX_PREFETCHED_PAGES`] permits.
    pub prefetches: Arc<Semaphore>,
    /// Has [`MAX_EXTRA_COUNT_PAGES`] permits.
    pub extra_count_pages: Semaphore,
    /// Whether the cluster has been seen at the newest version that this client knows.
    pub is_upgraded: AtomicBool,
    /// By table name. The lock is taken when a `Table` is made, and not for each call.
    routes: Mutex<HashMap<String, Arc<Routes>>>,
}

impl Client {
    /// Connects to a cluster, given one or more of its servers as `host:port,host:port`. List the masters if you can: a
    /// region server also works, and redirects the client to them.
    ///
    /// Fails within a few seconds if there is no server at any of the addresses. A slow name lookup adds up to 20
    /// seconds, and is logged as a warning through `tracing`.
    pub async fn connect(addresses: impl AsRef<str>) -> Result<Self> {
        Self::open(addresses.as_ref(), Connector::default()).await
    }

    /// Like [`connect`](Self::connect), for a cluster that has certificates. A token that the cluster does not
    /// know fails each call with [`Denied`](crate::ErrorKind::Denied).
    pub async fn connect_with(addresses: impl AsRef<str>, credentials: Credentials) -> Result<Self> {
        Self::open(addresses.as_ref(), Connector::new(&credentials)?).await
    }

    async fn open(addresses: &str, connector: Connector) -> Result<Self> {
        let masters = Arc::new(Masters::connect(addresses, Servers::new(connector)).await?);
        let prefetches = Arc::new(Semaphore::new(MAX_PREFETCHED_PAGES));
        let extra_count_pages = Semaphore::new(MAX_EXTRA_COUNT_PAGES);
        let shared = Shared {
            masters,
            sessions: Sessions::default(),
            prefetches,
            extra_count_pages,
            is_upgraded: AtomicBool::new(false),
            routes: Mutex::default(),
        };
        Ok(Self { shared: Arc::new(shared), timeout: DEFAULT_TIMEOUT })
    }

    /// A clone whose calls give up after `timeout`, retries included. The default is 30 seconds.
    ///
    /// A call that takes many steps, such as a scan or a large batch, has this long for each. A write is
    /// retried for at most 5 minutes, whatever the timeout.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout: timeout.min(MAX_TIMEOUT) }
    }

    /// Trusts these authorities, in PEM, in place of those in its [`Credentials`]. This holds for all clones, from their
    /// next connection on. Open connections go on.
    ///
    /// Fails, and changes nothing, if `ca` is malformed or the client does not use TLS.
    pub fn replace_ca(&self, ca: impl AsRef<[u8]>) -> Result<()> {
        self.shared.masters.servers.connector.replace_ca(ca.as_ref())
    }

    /// The routing cache of the table with this name, which starts empty.
    pub(crate) fn routes(&self, name: &str) -> Arc<Routes> {
        let mut known = self.shared.routes.lock();
        known.get(name).cloned().unwrap_or_else(|| {
            // Forget empty caches that no `Table` uses, or the names of tables that do not exist would accumulate.
            known.retain(|_, routes| Arc::strong_count(routes) > 1 || !routes.is_empty());
            let routes = Arc::new(Routes::new(name, self.shared.masters.clone()));
            known.insert(name.to_owned(), routes.clone());
            routes
        })
    }

    pub(crate) fn read_deadline(&self, start: Instant) -> Instant {
        start + self.timeout
    }

    pub(crate) fn write_deadline(&self, start: Instant) -> Instant {
        start + self.timeout.min(MAX_WRITE_TIMEOUT)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
