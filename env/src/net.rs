//! Name lookups, listeners and connections.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::real::current;
pub use crate::resolver::Resolver;
pub use crate::socket::{Accept, Listener, Socket, Stream};
use crate::time::timeout;

/// How long [`connect_any`] waits for one address of a host before it also tries the next. A host whose IPv6 address drops
/// packets is then reached over IPv4 well within any caller's timeout. hyper waits as long.
const NEXT_ADDRESS_DELAY: Duration = Duration::from_millis(300);
/// The delay shrinks for a host with many addresses, so that the last is tried within the shortest connect timeout, 2 s.
const LAST_ADDRESS_DELAY: Duration = Duration::from_millis(1500);

/// Looks up `host:port` once. Code that connects again and again uses a [`Resolver`].
///
/// An address of another form fails with [`io::ErrorKind::InvalidInput`].
pub async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    current(|environment| environment.resolve(address.to_owned())).await
}

/// Listens on the first of `addresses` that can be bound.
pub async fn listen(addresses: &[SocketAddr]) -> io::Result<Listener> {
    current(|environment| environment.listen(addresses.to_vec())).await
}

/// Connects to `host:port`.
pub async fn connect(address: &str) -> io::Result<Stream> {
    connect_any(resolve(address).await?).await
}

/// Connects to whichever of a host's addresses answers first. If all fail, the error is that of the first to fail.
pub async fn connect_any(addresses: Vec<SocketAddr>) -> io::Result<Stream> {
    let delay = NEXT_ADDRESS_DELAY.min(LAST_ADDRESS_DELAY / addresses.len().max(1) as u32);
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut first_error = None;
    loop {
        attempts.extend(untried.next().map(|address| current(|environment| environment.connect(address))));
        let finished = if untried.len() == 0 {
            attempts.next().await
        } else {
            let Ok(finished) = timeout(delay, attempts.next()).await else { continue };
            finished
        };
        match finished {
            Some(Ok(stream)) => return Ok(stream),
            Some(Err(error)) => first_error = first_error.or(Some(error)),
            None => return Err(first_error.unwrap_or_else(|| io::Error::other("the host has no address"))),
        }
    }
}
