//! Listening sockets: binding them, limiting their connections and their requests' memory, and TLS handshakes for HTTP.

mod bind;
mod http_listener;
mod limiter;
mod meter;

pub(crate) use bind::{Exposure, bind, bound_address};
pub(crate) use http_listener::HttpListener;
pub(crate) use limiter::ConnectionLimiter;
pub(crate) use meter::{HttpPeer, meter_grpc, meter_http};
