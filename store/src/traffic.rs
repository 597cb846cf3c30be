//! Counts requests as a cloud bills them, by the table whose objects they are for.
//!
//! The dispatcher makes a [`Charge`] for each attempt. For a directory or HDFS, the attempt counts as one request. A
//! bucket's library can send many HTTP requests in one attempt, as for the pages of a listing. So
//! there the attempt runs [in the charge's scope](Charge::scope), and the [`MeteredConnector`] counts what is sent.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use parking_lot::Mutex;
use terrace_common::{StoreTraffic, TableId, TrafficByTable};
use terrace_env::time::Instant;

use crate::metrics::RequestKind;

tokio::task_local! {
    static CURRENT_CHARGE: Charge;
}

/// The traffic since it was last taken. A server takes it every few seconds, so dropped tables do not pile up here.
pub(crate) struct TrafficMeter(Mutex<(Instant, TrafficByTable)>);

impl Default for TrafficMeter {
    fn default() -> Self {
        Self(Mutex::new((Instant::now(), TrafficByTable::new())))
    }
}

impl TrafficMeter {
    /// Returns the traffic and the time in which it arose, and starts again from nothing.
    pub fn take(&self) -> (TrafficByTable, Duration) {
        let (since, traffic) = std::mem::replace(&mut *self.0.lock(), (Instant::now(), TrafficByTable::new()));
        (traffic, since.elapsed())
    }
}

/// Says where and as what the requests of one attempt count.
#[derive(Clone)]
pub(crate) struct Charge {
    pub meter: Arc<TrafficMeter>,
    pub table: Option<TableId>,
    pub kind: RequestKind,
}

impl Charge {
    /// Charges every HTTP request that `attempt` sends.
    pub fn scope<F: Future>(self, attempt: F) -> impl Future<Output = F::Output> {
        CURRENT_CHARGE.scope(self, attempt)
    }

    /// Counts one request that moved `bytes` of payload.
    pub fn count(&self, bytes: u64) {
        self.add(1, bytes);
    }

    /// Counts the payload of a request that has been counted without it.
    pub fn add_bytes(&self, bytes: u64) {
        self.add(0, bytes);
    }

    fn add(&self, requests: u64, bytes: u64) {
        let none = StoreTraffic::default();
        let traffic = match self.kind {
            RequestKind::Get => StoreTraffic { reads: requests, downloaded_bytes: bytes, ..none },
            RequestKind::Head => StoreTraffic { reads: requests, ..none },
            RequestKind::Put => StoreTraffic { writes: requests, uploaded_bytes: bytes, ..none },
            RequestKind::Multipart => StoreTraffic { writes: requests, ..none },
            // A link that succeeds is charged as the write or read that it saves, and a refused one is followed by that.
            RequestKind::Link => return,
            RequestKind::List => StoreTraffic { lists: requests, ..none },
            RequestKind::Delete => StoreTraffic { deletes: requests, ..none },
        };
        *self.meter.0.lock().1.entry(self.table).or_default() += traffic;
    }
}

/// Makes the library's usual HTTP clients, with counting. The library also renews temporary credentials through these
/// clients, so a few requests an hour are counted that did not go to the store.
#[derive(Debug)]
pub(crate) struct MeteredConnector;

impl HttpConnector for MeteredConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(MeteredClient(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct MeteredClient(HttpClient);

/// Counts an HTTP request when it ends or is abandoned. The store bills the slower of two hedged reads too.
struct SentRequest {
    /// `None` if the request never reached the store.
    charge: Option<Charge>,
    bytes: u64,
}

impl Drop for SentRequest {
    fn drop(&mut self) {
        if let Some(charge) = &self.charge {
            charge.count(self.bytes);
        }
    }
}

#[async_trait]
impl HttpService for MeteredClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let Ok(mut charge) = CURRENT_CHARGE.try_with(Charge::clone) else { return self.0.execute(request).await };
        // These two are sent within attempts of another kind: to abort an upload, and to check a refused range.
        match request.method().as_str() {
            "DELETE" => charge.kind = RequestKind::Delete,
            "HEAD" => charge.kind = RequestKind::Head,
            _ => {}
        }
        let is_download = charge.kind == RequestKind::Get;
        let mut sent = SentRequest { charge: Some(charge), bytes: request.body().content_length() as u64 };
        let result = self.0.execute(request).await;
        match &result {
            Ok(reply) if is_download && reply.status().is_success() => sent.bytes = content_length(reply).unwrap_or(0),
            Err(error) if error.kind() == HttpErrorKind::Connect => sent.charge = None,
            _ => {}
        }
        result
    }
}

fn content_length(reply: &HttpResponse) -> Option<u64> {
    reply.headers().get("content-length")?.to_str().ok()?.parse().ok()
}
