//! Carries all groups' messages between nodes, and knows which nodes are alive.
//!
//! A node opens two gRPC streams to each node that it sends requests to, each on a TCP connection of its own. The
//! *control* stream carries small messages that must not wait, and the *bulk* stream carries entries and snapshots.
//! Replies return on the stream of their request.

mod connection;
mod inbound;
mod local;
mod outbound;
mod peers;
mod protocol;
mod service;

pub use self::connection::{Connection, PendingReply};
pub use self::inbound::InboundStream;
pub use self::local::LocalNode;
pub use self::peers::{Peer, Transport};
pub use self::protocol::TICK;
pub use self::service::{Handler, Response, add_service};
