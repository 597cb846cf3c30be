//! Sends replies and closes connections, for every protocol.

use std::io;
use std::time::Duration;

use bytes::Buf;
use terrace_budget::Transfer;
use terrace_env::net::Stream;
use terrace_env::time::timeout;
use tokio::io::{AsyncWrite, AsyncWriteExt};

/// How long a call may take to arrive once it has begun, and a reply to be sent, even if it never stalls. Both hold
/// memory meanwhile. The largest call needs about 2 MiB/s to make it.
pub const TRANSFER_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a refused client gets to finish sending, and to read the error.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

pub fn too_slow(what: &str) -> String {
    format!("{what} took more than {} s to cross the network", TRANSFER_TIMEOUT.as_secs())
}

pub async fn send(
    socket: &mut (impl AsyncWrite + Unpin),
    transfer: &Transfer,
    mut bytes: impl Buf,
) -> Result<(), String> {
    let _pending = transfer.pending();
    let write_all = async {
        while bytes.has_remaining() {
            match socket.write_buf(&mut bytes).await? {
                0 => return Err(io::Error::from(io::ErrorKind::WriteZero)),
                written => transfer.advance(written),
            }
        }
        transfer.complete();
        Ok(())
    };
    let sent = timeout(TRANSFER_TIMEOUT, write_all).await.map_err(|_| too_slow("a reply"))?;
    sent.map_err(|cause| format!("cannot send a reply: {cause}"))
}

/// Sends `last_reply`, and closes the connection. Closing a socket with unread input resets it, and the client would
/// lose the reply, so the input is drained first. Failures are ignored: the client has gone, or has not stopped sending
/// in time.
pub async fn close_with(mut socket: Stream, last_reply: &[u8]) {
    let graceful_close = async {
        socket.write_all(last_reply).await?;
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    timeout(CLOSE_TIMEOUT, graceful_close).await.ok();
}
