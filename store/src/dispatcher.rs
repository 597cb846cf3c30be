//! Sends requests to the backend, with a concurrency limit, a timeout and retries, and counts them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use object_store::ObjectStoreExt;
use object_store::path::Path as Location;
use terrace_common::{Error, Result, TableId};
use terrace_env::task::parallelism;
use terrace_env::time::{Instant, timeout, timeout_at};

use crate::backend::Backend;
use crate::error::RequestError;
use crate::feedback::Feedback;
use crate::hedge::{self, Hedge};
use crate::layout;
use crate::metrics::{Metrics, RequestKind};
use crate::purpose::Purpose;
use crate::retry::{Budget, Retries};
pub(crate) use crate::slots::Priority;
use crate::slots::{RequestLimits, SlotPermit, Slots};
use crate::staging::StagingFiles;
use crate::traffic::{Charge, TrafficMeter};

/// A slower transfer counts as hung. A higher rate would notice a hang sooner, but fail uploads over a congested link.
const MIN_BYTES_PER_SECOND: f64 = (256 << 10) as f64;
/// Far above a healthy service's latency, yet short enough to try again on another connection.
const REMOTE_BASE_TIMEOUT: Duration = Duration::from_secs(10);
/// A directory gets only one attempt, and a busy hard disk can take long over a sync.
const DIRECTORY_BASE_TIMEOUT: Duration = Duration::from_secs(60);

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
    slots: Arc<Slots>,
    feedback: Feedback,
    hedge: Hedge,
    staging_files: StagingFiles,
    /// How many attempts to write or delete have failed, and so may yet take effect.
    pub failed_changes: AtomicU64,
}

/// One attempt's permission to run.
struct Slot {
    permit: SlotPermit,
    deadline: Instant,
}

impl Dispatcher {
    pub fn new(backend: Backend, metrics: Arc<Metrics>) -> Self {
        let (base_timeout, limits) = match backend.directory() {
            Some(_) => (DIRECTORY_BASE_TIMEOUT, RequestLimits::DIRECTORY),
            None => (REMOTE_BASE_TIMEOUT, RequestLimits::for_cores(parallelism())),
        };
        let slots = Arc::new(Slots::new(limits));
        let retries = Arc::new(Retries::new(base_timeout));
        Self {
            backend,
            feedback: Feedback { slots: slots.clone(), retries, metrics: metrics.clone() },
            metrics,
            traffic: Arc::default(),
            base_timeout,
            slots,
            hedge: Hedge::default(),
            staging_files: StagingFiles::default(),
            failed_changes: AtomicU64::new(0),
        }
    }

    pub fn with_limits(self, limits: RequestLimits) -> Self {
        self.slots.set_limits(limits);
        self
    }

    pub fn slots(&self) -> &Slots {
        &self.slots
    }

    pub fn feedback(&self) -> &Feedback {
        &self.feedback
    }

    pub fn staging_files(&self) -> &StagingFiles {
        &self.staging_files
    }

    pub fn limits(&self) -> RequestLimits {
        self.slots.limits()
    }

    #[cfg(test)]
    pub fn with_base_timeout(self, base_timeout: Duration) -> Self {
        let retries = Arc::new(Retries::new(base_timeout));
        Self { base_timeout, feedback: Feedback { retries, ..self.feedback }, ..self }
    }

    #[cfg(test)]
    pub fn with_brief_backoff(self) -> Self {
        let retries = Arc::new(Retries::new(Duration::from_millis(10)));
        Self { feedback: Feedback { retries, ..self.feedback }, ..self }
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
        match self.retry(priority, attempt).await {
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

    /// Repeats `attempt` while it fails with a transient error, and [`Feedback::should_retry`] allows.
    pub async fn retry<T, F>(&self, priority: Priority, attempt: impl Fn() -> F) -> Result<T, RequestError>
    where
        F: Future<Output = Result<T, RequestError>>,
    {
        self.retry_within(Budget::General, priority, attempt).await
    }

    /// As [`Self::retry`], at the cost of `budget`.
    pub async fn retry_within<T, F>(
        &self,
        budget: Budget,
        priority: Priority,
        attempt: impl Fn() -> F,
    ) -> Result<T, RequestError>
    where
        F: Future<Output = Result<T, RequestError>>,
    {
        // In a directory, a second attempt would only queue up behind the first.
        let may_retry = self.backend.directory().is_none();
        let mut attempts = 0;
        loop {
            attempts += 1;
            let error = match attempt().await {
                Err(error) if may_retry && error.is_transient() => error,
                result => return result,
            };
            if !self.feedback.should_retry(budget, priority, attempts, error.is_throttled()).await {
                return Err(error);
            }
        }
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
        self.hedge.run(attempt, || self.slots.has_free_foreground() && !self.slots.is_throttled()).await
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
            Err(_) => return Err(RequestError::TimedOut(request.timeout)),
        }
        self.send(slot, request, send).await
    }

    pub fn charge(&self, kind: RequestKind, table: Option<TableId>) -> Charge {
        Charge { meter: self.traffic.clone(), table, kind }
    }

    async fn acquire_slot(&self, request: Request) -> Result<Slot, RequestError> {
        let is_check = request.purpose == Purpose::Metadata && request.kind == RequestKind::Get;
        let permit = match request.priority {
            Priority::Foreground if is_check => timeout(self.base_timeout, self.slots.acquire_check()).await,
            Priority::Foreground => timeout(self.base_timeout, self.slots.acquire_foreground(request.table)).await,
            // No client waits for this request, and the transfers ahead of it are long, so it may queue for longer.
            Priority::Background => {
                timeout(6 * self.base_timeout, self.slots.acquire_background(request.purpose == Purpose::Flush)).await
            }
        };
        let permit = permit.map_err(|_| RequestError::Busy)?;
        Ok(Slot { permit, deadline: Instant::now() + request.timeout })
    }

    async fn send<T: Send + 'static>(
        &self,
        Slot { permit, deadline }: Slot,
        request: Request,
        send: impl Future<Output = Result<T, RequestError>> + Send + 'static,
    ) -> Result<T, RequestError> {
        let series = self.metrics.series(request.kind, request.purpose);
        let in_flight = series.start();
        let charge = self.charge(request.kind, request.table);
        let (feedback, sent) = (self.feedback.clone(), deadline - request.timeout);
        let send = Box::pin(charge.clone().scope(async move {
            let _permit = permit;
            let result = send.await;
            // Before the slot is free, so that a lower limit already holds for the next request.
            match &result {
                Err(error) if error.is_throttled() => feedback.throttled(request.priority, sent),
                Err(error) if error.is_failure() => {}
                _ => feedback.succeeded(request.priority),
            }
            result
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
        if result.is_ok() {
            series.add_bytes(request.bytes);
        }
        result
    }
}
