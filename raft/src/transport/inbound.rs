//! The health of a stream that another node has opened to this one.

use terrace_common::NodeId;
use tokio_util::sync::CancellationToken;

use super::protocol::SilenceTimer;

pub struct InboundStream {
    pub from: NodeId,
    pub(super) silence: SilenceTimer,
    pub(super) closed: CancellationToken,
}

impl InboundStream {
    /// Whether the other node has sent something lately, and nothing that it sent on this stream has been lost.
    pub fn is_alive(&self) -> bool {
        !self.closed.is_cancelled() && !self.silence.is_expired()
    }
}
