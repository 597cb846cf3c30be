//! Listening sockets: binding them, limiting their connections, and TLS handshakes for HTTP.

mod bind;
mod http_listener;
mod limiter;

pub(crate) use bind::{Exposure, bind, bound_address};
pub(crate) use http_listener::HttpListener;
pub(crate) use limiter::ConnectionLimiter;
