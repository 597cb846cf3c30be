use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;

use crate::net::{Connector, Servers};
use crate::routing::{Masters, Routes};
use crate::table::Sessions;
use crate::{Credentials, Result, Table};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// As good as forever, and safe to add to an `Instant`.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);
/// Servers remember a change for ten minutes. A retry must arrive well within them.
const LONGEST_WRITE: Duration = Duration::from_secs(5 * 60);

/// A connection to a cluster.
///
/// Make one for a process and clone it freely. Clones share their connections and routing, and their
/// concurrent calls to one server travel together.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    timeout: Duration,
}

pub(crate) struct Shared {
    pub masters: Arc<Masters>,
    pub sessions: Sessions,
    routes: Mutex<HashMap<String, Arc<Routes>>>,
}

impl Client {
    /// Connects to a cluster, given one or more of its servers as `host:port,host:port`. Masters are best,
    /// and any server will do.
    ///
    /// Fails within a few seconds if there is no server at any of the addresses.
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
        let shared = Shared { masters, sessions: Sessions::default(), routes: Mutex::default() };
        Ok(Self { shared: Arc::new(shared), timeout: DEFAULT_TIMEOUT })
    }

    /// A clone whose calls give up after `timeout`, retries included. The default is 30 seconds.
    ///
    /// A call that takes many steps, such as a scan or a large batch, has this long for each. A write is
    /// retried for at most 5 minutes, whatever the timeout.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout: timeout.min(LONGEST_TIMEOUT) }
    }

    /// A handle on a table. No server is asked: if there is no such table, the handle's calls say so.
    pub fn table(&self, name: impl AsRef<str>) -> Table {
        let name = name.as_ref();
        let mut known = self.shared.routes.lock();
        let routes = known.get(name).cloned().unwrap_or_else(|| {
            // Names that led nowhere must not pile up.
            known.retain(|_, routes| Arc::strong_count(routes) > 1 || !routes.is_empty());
            let routes = Arc::new(Routes::new(name, self.shared.masters.clone()));
            known.insert(name.to_owned(), routes.clone());
            routes
        });
        Table { client: self.clone(), routes }
    }

    pub(crate) fn read_deadline(&self, start: Instant) -> Instant {
        start + self.timeout
    }

    pub(crate) fn write_deadline(&self, start: Instant) -> Instant {
        start + self.timeout.min(LONGEST_WRITE)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
