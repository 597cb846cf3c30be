//! What every request goes through: a slot, a time limit and retries.
//!
//! Users' reads have slots of their own, so they never wait behind background work.

use std::sync::Arc;
use std::time::Duration;

use object_store::path::Path as Location;
use terrace_common::Error;
use terrace_env::random::random_id;
use terrace_env::time::{sleep, timeout};
use tokio::sync::Semaphore;

use super::backend::{Kind, Objects};
use super::hedge::Hedge;
use super::{Fault, Store};

pub(super) const ATTEMPTS: u32 = 3;
pub(super) const USER_SLOTS: usize = 128;
pub(super) const BACKGROUND_SLOTS: usize = 16;
/// How many slots a background request takes while users' reads have used up theirs.
const YIELDING_SLOTS: u32 = 4;
/// A transfer that is slower counts as hung.
const SLOWEST_BYTES_PER_SECOND: f64 = (256 << 10) as f64;

tokio::task_local! {
    static LANE: Lane;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    User,
    Background,
}

impl Lane {
    pub fn current() -> Self {
        LANE.try_with(|lane| *lane).unwrap_or(Self::User)
    }
}

pub(super) struct Requests {
    /// The time for a request that moves no data. All other times follow from it.
    pub patience: Duration,
    pub user_slots: Arc<Semaphore>,
    background_slots: Arc<Semaphore>,
    pub hedge: Hedge,
}

impl Requests {
    pub fn new(kind: &Kind) -> Self {
        Self {
            // A folder gets one attempt, and a busy hard disk can take long over a sync.
            patience: Duration::from_secs(if let Kind::Folder(_) = kind { 60 } else { 10 }),
            user_slots: Arc::new(Semaphore::new(USER_SLOTS)),
            background_slots: Arc::new(Semaphore::new(BACKGROUND_SLOTS)),
            hedge: Hedge::default(),
        }
    }
}

impl Store {
    /// Marks the reads of table files within `work` as ones that no user waits for.
    #[deprecated(note = "use Store::with_purpose")]
    pub fn in_background<F: Future>(work: F) -> impl Future<Output = F::Output> {
        LANE.scope(Lane::Background, work)
    }

    pub(super) fn time_for(&self, bytes: u64) -> Duration {
        self.requests.patience + Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_PER_SECOND)
    }

    /// Less for a user, who should hear of the cause before the client gives up.
    pub(super) fn time_to_read(&self, lane: Lane, bytes: u64) -> Duration {
        self.time_for(bytes) - if lane == Lane::User { self.requests.patience / 2 } else { Duration::ZERO }
    }

    pub(super) async fn request<T: Send + 'static, F>(
        &self,
        lane: Lane,
        time: Duration,
        name: Location,
        send: impl Fn(Objects, Location) -> F,
    ) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>> + Send + 'static,
    {
        self.retry(|| self.attempt(lane, time, send(self.backend.objects(), name.clone()))).await
    }

    /// A request that writes or deletes. Each attempt needs the [lease](Self::LEASE).
    pub(super) async fn change<F>(
        &self,
        time: Duration,
        name: Location,
        send: impl Fn(Objects, Location) -> F,
    ) -> Result<(), Fault>
    where
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let attempt =
            || self.attempt(self.document_lane, time, self.leased(send(self.backend.objects(), name.clone())));
        self.retry(attempt).await
    }

    /// Sends a request only under the lease. It checks that when the request has its slot, however long that takes.
    pub(super) fn leased<T, F>(&self, request: F) -> impl Future<Output = Result<T, Fault>> + use<T, F>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let store = self.clone();
        async move {
            store.hold_lease().await.map_err(Fault::Source)?;
            request.await
        }
    }

    pub(super) async fn retry<T, F>(&self, attempt: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        // In a folder, a second attempt would only queue up behind the first.
        let attempts = if self.backend.folder().is_some() { 1 } else { ATTEMPTS };
        let mut pause = self.requests.patience / 100;
        for _ in 1..attempts {
            match attempt().await {
                Err(fault) if fault.may_pass() => {}
                result => return result,
            }
            sleep(pause + pause * (random_id() % 100) as u32 / 100).await;
            pause *= 4;
        }
        attempt().await
    }

    /// Waits for a slot, and then gives the request `time`.
    pub(super) async fn attempt<T: Send + 'static>(
        &self,
        lane: Lane,
        time: Duration,
        request: impl Future<Output = Result<T, Fault>> + Send + 'static,
    ) -> Result<T, Fault> {
        let Requests { patience, user_slots, background_slots, .. } = &*self.requests;
        let (slots, count, wait) = match lane {
            Lane::User => (user_slots, 1, *patience),
            Lane::Background if user_slots.available_permits() == 0 => {
                (background_slots, YIELDING_SLOTS, 6 * *patience)
            }
            Lane::Background => (background_slots, 1, 6 * *patience),
        };
        let client = self.backend.objects();
        let Ok(Ok(slot)) = timeout(wait, slots.clone().acquire_many_owned(count)).await else {
            return Err(Fault::Busy);
        };
        let request = Box::pin(async move {
            let _slot = slot;
            request.await
        });
        let answer = match self.backend.folder() {
            // A thread in a hung file system cannot be stopped. It keeps its slot, or such threads would use up
            // those that read the local disk.
            Some(_) => timeout(time, tokio::spawn(request)).await.map(|joined| match joined {
                Ok(result) => result,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => Err(Fault::Source(Error::unavailable("the server is shutting down"))),
            }),
            None => timeout(time, request).await,
        };
        let result = answer.unwrap_or(Err(Fault::Silent(time)));
        if let Err(Fault::Silent(_)) = result {
            self.backend.reconnect(&client);
        }
        result
    }
}
