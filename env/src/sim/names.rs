//! Name lookups that ask no name server.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;

thread_local! {
    static ENTERED: RefCell<Option<Arc<Names>>> = const { RefCell::new(None) };
}

/// A table of host names. A world's table is `shared::<Names>()`. A test with real sockets uses [`Names::enter`].
#[derive(Default)]
pub struct Names {
    /// Each name's addresses, and how long its lookup takes.
    hosts: Mutex<BTreeMap<String, (Vec<IpAddr>, Duration)>>,
    lookups: AtomicUsize,
}

/// Answers this thread's lookups until it is dropped.
pub struct EnteredNames(Arc<Names>);

impl Names {
    /// Makes an empty table answer the calling thread's lookups, outside a simulation.
    pub fn enter() -> EnteredNames {
        let names = Arc::<Self>::default();
        ENTERED.set(Some(names.clone()));
        EnteredNames(names)
    }

    pub(crate) fn entered() -> Option<Arc<Self>> {
        ENTERED.with_borrow(Clone::clone)
    }

    /// Makes later lookups of `host` take `delay`, and then give `addresses`, or fail if there are none.
    pub fn set_host(&self, host: &str, addresses: &[IpAddr], delay: Duration) {
        self.hosts.lock().insert(host.to_owned(), (addresses.to_vec(), delay));
    }

    /// How many lookups have begun.
    pub fn lookups(&self) -> usize {
        self.lookups.load(Relaxed)
    }

    pub(crate) fn resolve(&self, address: &str) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> {
        self.lookups.fetch_add(1, Relaxed);
        let known = || {
            let (host, port) = address.rsplit_once(':')?;
            Some((self.hosts.lock().get(host)?.clone(), port.parse().ok()?))
        };
        let Some(((addresses, delay), port)) = known() else {
            return Box::pin(std::future::ready(resolve_builtin(address)));
        };
        Box::pin(async move {
            crate::time::sleep(delay).await;
            if addresses.is_empty() {
                return Err(io::Error::other("the name is not known"));
            }
            Ok(addresses.into_iter().map(|address| SocketAddr::new(address, port)).collect())
        })
    }
}

/// Knows IP addresses and `localhost`.
fn resolve_builtin(address: &str) -> io::Result<Vec<SocketAddr>> {
    let numeric = address.strip_prefix("localhost:").map_or(address.to_owned(), |port| format!("127.0.0.1:{port}"));
    numeric.parse().map(|address| vec![address]).map_err(|cause| io::Error::new(io::ErrorKind::InvalidInput, cause))
}

impl std::ops::Deref for EnteredNames {
    type Target = Names;

    fn deref(&self) -> &Names {
        &self.0
    }
}

impl Drop for EnteredNames {
    fn drop(&mut self) {
        ENTERED.set(None);
    }
}
