//! A region server in the client's own process, whose data calls need no connection.

use std::sync::Arc;

use futures::future::BoxFuture;
use terrace_proto::v1;
use terrace_proto::v1::reply::Response;

use crate::Client;

/// Carries out data calls with the rights of the client's token.
pub trait LocalServer: Send + Sync {
    /// `bytes` is the length of the call's encoding. The server bounds the memory of its calls and the time that they
    /// take, and abandons a call whose future is dropped.
    fn call<'a>(&'a self, call: &'a v1::Call, bytes: usize) -> BoxFuture<'a, Response>;
}

impl Client {
    /// Makes all clones hand their data calls for `address` to `server`. Only the first use of this has an effect.
    #[doc(hidden)]
    pub fn set_local_server(&self, address: &str, server: Arc<dyn LocalServer>) {
        self.shared.masters.servers.connector.local.get_or_init(|| (address.to_owned(), server));
    }
}
