//! Turns the store's answers into limits on concurrency and decisions about retries.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use object_store::retry::{RetryContext, RetryFailure, RetryPolicy};
use terrace_env::time::Instant;

use crate::metrics::{Metrics, RequestKind};
use crate::purpose::Purpose;
use crate::retry::{Budget, MAX_ATTEMPTS, MAX_THROTTLED_ATTEMPTS, Retries};
use crate::slots::{Priority, Slots};

#[derive(Clone)]
pub(crate) struct Feedback {
    pub slots: Arc<Slots>,
    pub retries: Arc<Retries>,
    pub metrics: Arc<Metrics>,
}

impl Feedback {
    pub fn succeeded(&self, priority: Priority) {
        self.retries.record_success();
        self.slots.record_success(priority);
    }

    pub fn throttled(&self, priority: Priority, sent: Instant) {
        self.metrics.throttled.fetch_add(1, Relaxed);
        self.slots.slow_down(priority, sent);
    }

    /// Whether a request is sent again after this many attempts, the last of which met a transient error. If so, this
    /// returns when it is time for that.
    pub async fn should_retry(&self, budget: Budget, priority: Priority, attempts: u32, is_throttled: bool) -> bool {
        let is_patient = is_throttled && priority == Priority::Background;
        if attempts >= if is_patient { MAX_THROTTLED_ATTEMPTS } else { MAX_ATTEMPTS } {
            return false;
        }
        if !self.retries.spend(budget) {
            self.metrics.retries_denied.fetch_add(1, Relaxed);
            return false;
        }
        self.retries.back_off(attempts).await;
        true
    }
}

/// Applies the same rules to the parts of one upload to a bucket. Only the library can send a part again under its number,
/// and it asks this policy whether to.
pub(crate) struct PartRetries {
    feedback: Feedback,
    purpose: Purpose,
    is_exhausted: AtomicBool,
}

impl PartRetries {
    pub fn new(feedback: Feedback, purpose: Purpose) -> Arc<Self> {
        Arc::new(Self { feedback, purpose, is_exhausted: false.into() })
    }

    /// Whether a part has had all its retries. The upload must then not begin again, which would multiply them.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted.load(Relaxed)
    }
}

#[async_trait]
impl RetryPolicy for PartRetries {
    async fn retry(&self, context: RetryContext) -> bool {
        let is_throttled = match context.failure {
            RetryFailure::Status(status) if matches!(status.as_u16(), 429 | 503) => true,
            RetryFailure::Status(status) if matches!(status.as_u16(), 408 | 500 | 502 | 504) => false,
            RetryFailure::Transport(_) => false,
            _ => return false,
        };
        if is_throttled {
            self.feedback.slots.slow_down(Priority::Background, Instant::now() - context.elapsed);
        }
        if !self
            .feedback
            .should_retry(Budget::General, Priority::Background, context.attempt as u32, is_throttled)
            .await
        {
            self.is_exhausted.store(true, Relaxed);
            return false;
        }
        // The dispatcher counts only a part's last request.
        self.feedback.metrics.series(RequestKind::Put, self.purpose).count_failed();
        self.feedback.metrics.throttled.fetch_add(is_throttled.into(), Relaxed);
        true
    }
}

impl fmt::Debug for PartRetries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PartRetries")
    }
}
