//! Sends requests to the backend, with a concurrency limit, a timeout and retries, and counts them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::ObjectStoreExt;
use object_store::path::Path as Location;
use terrace_common::{Backoff, Error, Result, TableId};
use terrace_env::random::random_id;
use terrace_env::task::parallelism;
use terrace_env::time::{Instant, sleep, timeout, timeout_at};

use crate::backend::{Backend, Client};
use crate::error::RequestError;
use crate::hedge::{self, Hedge};
use crate::layout;
use crate::metrics::{Metrics, RequestKind};
use crate::purpose::Purpose;
use crate::slots::{RequestLimits, SlotPermit, Slots};
use crate::traffic::{Charge, TrafficMeter};

/// Enough to get past a dropped connection or one bad server, and few enough that the caller soon learns of an outage.
pub(crate) const MAX_ATTEMPTS: u32 = 3;
/// A slower transfer counts as hung. A higher rate would notice a hang sooner, but fail uploads over a congested link.
const MIN_BYTES_PER_SECOND: f64 = (256 << 10) as f64;
/// Far above a healthy service's latency, yet short enough to try again on another connection.
const REMOTE_BASE_TIMEOUT: Duration = Duration::from_secs(10);
/// A directory gets only one attempt, and a busy hard disk can take long over a sync.
const DIRECTORY_BASE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    Foreground,
    Background,
}

impl Priority {
    pub fn foreground_if(is_foreground: bool) -> Self {
        if is_foreground { Self::Foreground } else { Self::Background }
    }
}

/// How a request is scheduled and counted.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Request {
    pub kind: RequestKind,
    pub purpose: Purpose,
    pub priority: Priority,
    /// The table that is billed for the request, or `None` for the cluster's overhead.
    pub table: Option<TableId>,
    /// The payload that the request moves if it succeeds, or 0 if that is not known beforehand.
    pub bytes: u64,
    /// For each attempt, from when it has its slot.
    pub timeout: Duration,
}

pub(crate) struct Dispatcher {
    backend: Backend,
    metrics: Arc<Metrics>,
    traffic: Arc<TrafficMeter>,
    /// The timeout of a request that moves no data. All other timeouts and delays are derived from it.
    base_timeout: Duration,
    slots: Slots,
    hedge: Hedge,
}

/// One attempt's permission to run.
struct Slot {
    permit: SlotPermit,
    deadline: Instant,
    /// The client that was current when the attempt was made. A timeout replaces only that one.
    client: Client,
}

impl Dispatcher {
    pub fn new(backend: Backend, metrics: Arc<Metrics>) -> Self {
        let (base_timeout, limits) = match backend.directory() {
            Some(_) => (DIRECTORY_BASE_TIMEOUT, RequestLimits::DIRECTORY),
            None => (REMOTE_BASE_TIMEOUT, RequestLimits::for_cores(parallelism())),
        };
        Self {
            backend,
            metrics,
            traffic: Arc::default(),
            base_timeout,
            slots: Slots::new(limits),
            hedge: Hedge::default(),
        }
    }

    pub fn with_limits(self, limits: RequestLimits) -> Self {
        Self { slots: Slots::new(limits), ..self }
    }

    pub fn limits(&self) -> RequestLimits {
        self.slots.limits()
    }

    #[cfg(test)]
    pub fn with_base_timeout(self, base_timeout: Duration) -> Self {
        Self { base_timeout, ..self }
    }

    pub fn backend(&self) -> &Backend {
        &self.backend
    }

    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.metrics
    }

    pub fn traffic(&self) -> &TrafficMeter {
        &self.traffic
    }

    /// The timeout of an attempt that moves this many bytes.
    pub fn timeout_for(&self, bytes: u64) -> Duration {
        self.base_timeout + Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND)
    }

    /// A foreground read of an SST times out sooner, so that the user learns the cause before the client gives up.
    pub fn read_timeout(&self, priority: Priority, bytes: u64) -> Duration {
        match priority {
            Priority::Foreground => self.timeout_for(bytes) - self.base_timeout / 2,
            Priority::Background => self.timeout_for(bytes),
        }
    }

    /// Reads a whole object, or returns `None` if it does not exist. The timeout allows for `max_likely_bytes`.
    pub async fn get(
        &self,
        purpose: Purpose,
        priority: Priority,
        name: &str,
        max_likely_bytes: u64,
    ) -> Result<Option<Bytes>> {
        let (kind, table) = (RequestKind::Get, layout::table_of(name));
        let request = Request { kind, purpose, priority, table, bytes: 0, timeout: self.timeout_for(max_likely_bytes) };
        let attempt = || {
            let (client, name) = (self.backend.client(), Location::from(name));
            self.attempt(request, async move {
                let reply = client.get(&name).await?;
                let size = reply.meta.size;
                RequestError::check_length(reply.bytes().await?, size)
            })
        };
        match self.retry(attempt).await {
            Ok(bytes) => {
                self.metrics.series(kind, purpose).add_bytes(bytes.len() as u64);
                if !self.backend.is_metered() {
                    self.charge(kind, table).add_bytes(bytes.len() as u64);
                }
                Ok(Some(bytes))
            }
            Err(RequestError::NotFound) => Ok(None),
            Err(error) => Err(self.backend.setup_error(error)),
        }
    }

    /// Repeats `attempt` while it fails with a transient error, up to [`MAX_ATTEMPTS`] times in all.
    pub async fn retry<T, F>(&self, attempt: impl Fn() -> F) -> Result<T, RequestError>
    where
        F: Future<Output = Result<T, RequestError>>,
    {
        // In a directory, a second attempt would only queue up behind the first.
        let attempts = if self.backend.directory().is_some() { 1 } else { MAX_ATTEMPTS };
        let mut backoff = Backoff::new(self.base_timeout / 100, Duration::MAX).with_factor(4);
        for _ in 1..attempts {
            match attempt().await {
                Err(error) if error.is_transient() => {}
                result => return result,
            }
            let delay = backoff.next_delay();
            let jitter = delay * (random_id() % 100) as u32 / 100;
            sleep(delay + jitter).await;
        }
        attempt().await
    }

    /// Makes `attempt`, and a second one alongside if `request` is a small foreground read that is slow to answer.
    pub async fn hedged<T, F>(&self, request: Request, attempt: impl Fn() -> F) -> Result<T, RequestError>
    where
        F: Future<Output = Result<T, RequestError>>,
    {
        // In a directory, both attempts would wait for the same disk.
        let is_directory = self.backend.directory().is_some();
        if request.priority == Priority::Background || request.bytes > hedge::MAX_BYTES || is_directory {
            return attempt().await;
        }
        self.hedge.run(attempt, || self.slots.has_free_foreground()).await
    }

    /// Waits for a slot, and then runs `send` within the request's timeout.
    pub async fn attempt<T: Send + 'static>(
        &self,
        request: Request,
        send: impl Future<Output = Result<T, RequestError>> + Send + 'static,
    ) -> Result<T, RequestError> {
        let slot = self.acquire_slot(request).await?;
        self.send(slot, request, send).await
    }

    /// As [`Self::attempt`], but `send` runs only if `precondition` succeeds. That is checked after the wait for a slot,
    /// which can be long, and uses up part of the request's timeout.
    pub async fn attempt_if<T: Send + 'static>(
        &self,
        request: Request,
        precondition: impl Future<Output = Result<()>>,
        send: impl Future<Output = Result<T, RequestError>> + Send + 'static,
    ) -> Result<T, RequestError> {
        let slot = self.acquire_slot(request).await?;
        match timeout_at(slot.deadline, precondition).await {
            Ok(checked) => checked.map_err(RequestError::Local)?,
            Err(_) => {
                self.backend.reconnect(&slot.client);
                return Err(RequestError::TimedOut(request.timeout));
            }
        }
        self.send(slot, request, send).await
    }

    pub fn charge(&self, kind: RequestKind, table: Option<TableId>) -> Charge {
        Charge { meter: self.traffic.clone(), table, kind }
    }

    async fn acquire_slot(&self, request: Request) -> Result<Slot, RequestError> {
        let client = self.backend.client();
        let permit = match request.priority {
            Priority::Foreground => timeout(self.base_timeout, self.slots.acquire_foreground()).await,
            // No client waits for this request, and the transfers ahead of it are long, so it may queue for longer.
            Priority::Background => {
                timeout(6 * self.base_timeout, self.slots.acquire_background(request.purpose == Purpose::Flush)).await
            }
        };
        let permit = permit.map_err(|_| RequestError::Busy)?;
        Ok(Slot { permit, deadline: Instant::now() + request.timeout, client })
    }

    async fn send<T: Send + 'static>(
        &self,
        Slot { permit, deadline, client }: Slot,
        request: Request,
        send: impl Future<Output = Result<T, RequestError>> + Send + 'static,
    ) -> Result<T, RequestError> {
        let series = self.metrics.series(request.kind, request.purpose);
        let in_flight = series.start();
        let charge = self.charge(request.kind, request.table);
        let send = Box::pin(charge.clone().scope(async move {
            let _permit = permit;
            send.await
        }));
        let answer = match self.backend.directory() {
            // A thread that is stuck in a hung file system cannot be stopped. So the request runs as a task, which keeps
            // its slot after a timeout. Otherwise stuck threads would fill the pool that also reads the local disk.
            Some(_) => timeout_at(deadline, tokio::spawn(send)).await.map(|joined| match joined {
                Ok(result) => result,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => Err(RequestError::Local(Error::unavailable("the server is shutting down"))),
            }),
            None => timeout_at(deadline, send).await,
        };
        let result = answer.unwrap_or(Err(RequestError::TimedOut(request.timeout)));
        in_flight.finish(result.as_ref().is_err_and(RequestError::is_failure));
        if !self.backend.is_metered() {
            charge.count(if result.is_ok() { request.bytes } else { 0 });
        }
        match result {
            Ok(_) => series.add_bytes(request.bytes),
            Err(RequestError::TimedOut(_)) => self.backend.reconnect(&client),
            Err(_) => {}
        }
        result
    }
}
