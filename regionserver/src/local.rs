//! Data calls from a client in this process, which is the gateway of a standalone server.
//!
//! Such a call crosses no socket, and a small one runs in its caller's task. It meets the same guards as a call on a
//! stream: its token's rights, the audit log, quotas, `request.memory`, its timeout and the CPU budget. Dropping a call's
//! future has the effect that closing a stream has on its calls.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use prost::Message;
use terrace_budget::Stage;
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::task::OwnedTask;
use terrace_env::time::Instant;
use terrace_proto::access::Credential;
use terrace_proto::v1;
use terrace_proto::v1::call::Request as Call;
use terrace_proto::v1::reply::Response as Reply;
use terrace_telemetry::audit::Auditor;

use crate::connections::Stream;
use crate::data::{Service, answer, cost};
use crate::row_quota::RowPermit;

/// A call up to these sizes takes about as long as handing it to another thread and back. A larger one gets a task of its
/// own, so that one caller's calls spread over the cores, and its small ones do not wait for them.
const MAX_INLINE_ROWS: u64 = 128;
const MAX_INLINE_BYTES: usize = 16 << 10;

/// One client's way to the region server of its own process. Clones share it.
#[derive(Clone)]
pub struct LocalCalls(Arc<Shared>);

struct Shared {
    service: Service,
    credential: Credential,
    stream: Arc<Stream>,
    /// The second has the token's name, from the first time that the token is known. It keeps that after a revocation.
    auditor: Arc<Auditor>,
    named_auditor: OnceLock<Arc<Auditor>>,
}

impl LocalCalls {
    pub(crate) fn new(service: Service, credential: Credential, auditor: Auditor) -> Result<Self> {
        let stream = service.connections.add_stream(None)?;
        let shared = Shared { service, credential, stream, auditor: Arc::new(auditor), named_auditor: OnceLock::new() };
        Ok(Self(Arc::new(shared)))
    }

    /// Carries out a call whose encoding would have `bytes`. The reply no longer counts in `request.memory`, so the
    /// caller must have reserved it.
    pub async fn call(&self, call: &v1::Call, bytes: usize) -> Reply {
        if is_small(call, bytes) {
            return self.0.run(call, bytes).await;
        }
        let (shared, call) = (self.0.clone(), call.clone());
        let task = OwnedTask::spawn(async move { Ok(shared.run(&call, bytes).await) });
        let stopped = |error: Error| Reply::Error(Error::new(ErrorKind::OutcomeUnknown, error.message()).into());
        task.await.unwrap_or_else(stopped)
    }
}

impl Shared {
    async fn run(&self, call: &v1::Call, bytes: usize) -> Reply {
        let (arrived, needed) = (Instant::now(), cost(bytes, call));
        let mut memory = self.stream.account.reservation(Stage::Call);
        if !memory.try_grow_to(needed)
            && let Err(refusal) = Box::pin(self.stream.wait_for(&mut memory, needed, false)).await
        {
            return Reply::Error(refusal.into());
        }
        let group = self.service.group(self.credential, self.auditor(), &self.stream, arrived);
        let mut row_permit = RowPermit::default();
        let reply = answer(&group, call.clone(), bytes, &mut row_permit).await;
        detach(reply).unwrap_or_else(|| Reply::Error(Error::new(ErrorKind::OutcomeUnknown, "the reply is lost").into()))
    }

    fn auditor(&self) -> &Arc<Auditor> {
        if let Some(named) = self.named_auditor.get() {
            return named;
        }
        let Ok(caller) = self.service.keyring.caller(self.credential) else { return &self.auditor };
        self.named_auditor.get_or_init(|| {
            let mut named = Auditor::clone(&self.auditor);
            named.name_token(caller.token_name());
            Arc::new(named)
        })
    }
}

fn is_small(call: &v1::Call, bytes: usize) -> bool {
    let is_plain = |rows: u64, select: &Option<v1::Select>| {
        (1..=MAX_INLINE_ROWS).contains(&rows) && select.as_ref().is_none_or(|select| select.filter.is_none())
    };
    bytes <= MAX_INLINE_BYTES
        && match &call.request {
            Some(Call::Get(get)) => is_plain(get.rows.len() as u64, &get.select),
            Some(Call::Scan(scan)) => is_plain(scan.max_rows, &scan.select),
            Some(Call::Write(_)) => true,
            _ => false,
        }
}

/// Copies a reply into a buffer of its own. Its cells may be slices of whole blocks, which they would keep in memory
/// while the caller counts only the cells. A page of a scan is encoded already.
fn detach(reply: v1::Reply) -> Option<Reply> {
    match reply.response {
        Some(Reply::Scan(_)) => reply.response,
        _ => v1::Reply::decode(Bytes::from(reply.encode_to_vec())).ok()?.response,
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::Cell;

    use super::*;

    #[test]
    fn a_reply_keeps_no_block_in_memory() {
        let block = Bytes::from(vec![7; 64 << 10]);
        let cells = vec![Cell::new("f".into(), block.slice(..1), 1, block.slice(1..9))];
        let response = Some(Reply::Get(v1::GetReply { results: vec![Result::Ok(cells).into()] }));
        let detached = detach(v1::Reply { id: 1, response: response.clone() });
        assert_eq!(detached, response);
        drop(response);
        assert!(block.is_unique());
    }
}
