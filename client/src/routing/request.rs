//! Delivers one data call to its region, through failures and changes of routing.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use terrace_common::text;
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::error::Redirect;
use terrace_proto::v1::reply::Response;

use super::reply_memory::{Allowance, ReplyMemory};
use super::retry::{FIRST_ATTEMPT_TIMEOUT, RetryState};
use super::{Region, Routes, Target, in_doubt};
use crate::net::{Failure, Server};
use crate::{Error, KeyRange, Result};

/// How often a flush or compaction that fails midway has its deadline extended by the time that it ran. Without that, a
/// long one could never be retried. The limit ends one that always fails.
const MAX_DEADLINE_EXTENSIONS: u32 = 2;

/// Decides which replicas may get a call, and how the call is retried.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CallKind {
    Read,
    /// A read that any replica may answer.
    StaleRead,
    Write,
    /// A flush, a compaction or the end of a bulk load. It is safe to repeat, and an attempt has no timeout while its
    /// connection lives.
    Maintenance,
}

/// One call's progress, from its first attempt to its answer.
pub(crate) struct RegionRequest<'a> {
    routes: &'a Arc<Routes>,
    kind: CallKind,
    retry: RetryState,
    /// The id and epoch of the region last tried.
    last: (u64, u64),
    /// The id of the table that this write was last routed to.
    table_id: Option<u64>,
    /// The ranges of the regions that may have applied this write without acknowledging it.
    in_doubt_ranges: Vec<KeyRange>,
    /// How often the deadline has been extended: see [`MAX_DEADLINE_EXTENSIONS`].
    extensions: u32,
    /// Where the replies to gets and scans are reserved before they are requested, if anywhere.
    pub memory: Option<&'a dyn ReplyMemory>,
}

impl<'a> RegionRequest<'a> {
    pub fn new(routes: &'a Arc<Routes>, kind: CallKind, deadline: Instant) -> Self {
        Self {
            routes,
            kind,
            retry: RetryState::new(deadline, FIRST_ATTEMPT_TIMEOUT),
            last: (0, 0),
            table_id: None,
            in_doubt_ranges: Vec::new(),
            extensions: 0,
            memory: None,
        }
    }

    /// Delivers a request that is the same for whichever region holds `target`.
    pub async fn deliver(&mut self, target: Target<'_>, request: Request) -> Result<(Arc<Region>, Response)> {
        let mut call = v1::Call { request: Some(request), ..Default::default() };
        loop {
            let (region, server) = self.route(target).await?;
            if let Some(response) = self.attempt(&region, server, &mut call).await? {
                return Ok((region, response));
            }
        }
    }

    /// Where the next attempt goes. Fails when the time is up.
    pub async fn route(&mut self, target: Target<'_>) -> Result<(Arc<Region>, Arc<Server>)> {
        loop {
            let region = self.routes.find(target, self.retry.deadline).await?;
            if self.last != (region.id, region.epoch) {
                self.last = (region.id, region.epoch);
                self.retry.rerouted();
                if self.kind == CallKind::Write {
                    self.check_same_table()?;
                }
            }
            let server = if self.kind == CallKind::StaleRead {
                let first = region.next_replica.fetch_add(1, Ordering::Relaxed) % region.replicas.len();
                self.retry.next(region.replicas[first..].iter().chain(&region.replicas[..first]))
            } else {
                let leader = region.leader.lock().clone();
                self.retry.next([&leader].into_iter().chain(&region.replicas))
            };
            if let Some(server) = server {
                return Ok((region, server));
            }
            if !self.retry.is_throttled() {
                self.routes.refresh(target);
            }
            self.retry.pause().await?;
        }
    }

    /// Ends a write that is in doubt if its table's name has passed to another id. That table may have been undropped or
    /// restored with the write, and has no session by which to recognise a retry.
    fn check_same_table(&mut self) -> Result<()> {
        let Some(id) = self.routes.table_id() else { return Ok(()) };
        if self.table_id.replace(id).is_some_and(|before| before != id) && !self.in_doubt_ranges.is_empty() {
            return Err(Error::unavailable(format!("table {} has been replaced", text::quote(&self.routes.table))));
        }
        Ok(())
    }

    /// Sends `call` once. `None` asks for another attempt.
    pub async fn attempt(
        &mut self,
        region: &Region,
        server: Arc<Server>,
        call: &mut v1::Call,
    ) -> Result<Option<Response>> {
        match self.memory.and_then(|memory| Allowance::for_call(memory, call)) {
            None => self.send(region, server, call).await,
            // Boxed, so that it does not enlarge the future of every call.
            Some(allowance) => Box::pin(self.send_within(allowance, region, server, call)).await,
        }
    }

    /// Sends `call` once memory has been reserved for its reply, and again if the reply needs more.
    async fn send_within(
        &mut self,
        mut allowance: Allowance<'_>,
        region: &Region,
        server: Arc<Server>,
        call: &mut v1::Call,
    ) -> Result<Option<Response>> {
        loop {
            let asked = Instant::now();
            call.max_reply_bytes = allowance.reserve().await?;
            // That wait has a timeout and an error of its own.
            self.retry.deadline += asked.elapsed();
            match self.send(region, server.clone(), call).await? {
                Some(Response::TooLarge(bytes)) => allowance.raise_to(bytes),
                response => return Ok(response.inspect(|response| allowance.keep(response))),
            }
        }
    }

    async fn send(&mut self, region: &Region, server: Arc<Server>, call: &mut v1::Call) -> Result<Option<Response>> {
        let started = Instant::now();
        let time_for_attempt = (self.kind != CallKind::Maintenance).then(|| self.retry.time_for_attempt(started));
        (call.region_id, call.epoch) = (region.id, region.epoch);
        // The server gives up a little before the client does, so that a live server can report why the call is slow.
        call.timeout_ms =
            time_for_attempt.map_or(0, |time_for_attempt| (time_for_attempt.as_millis() * 9 / 10).max(1) as u32);
        let failure = match server.call(call, time_for_attempt.map(|time_for_attempt| started + time_for_attempt)).await
        {
            Ok(response) => {
                if self.kind != CallKind::StaleRead {
                    *region.leader.lock() = server;
                }
                return Ok(Some(response));
            }
            Err(failure) => failure,
        };
        if self.kind == CallKind::Write && failure.may_have_applied() && !self.in_doubt_ranges.contains(&region.range) {
            self.in_doubt_ranges.push(region.range.clone());
        }
        if self.kind == CallKind::Maintenance
            && started.elapsed() > FIRST_ATTEMPT_TIMEOUT
            && self.extensions < MAX_DEADLINE_EXTENSIONS
        {
            self.extensions += 1;
            self.retry.deadline += started.elapsed();
        }
        if let Failure::Refused(v1::Error { redirect: Some(Redirect::StaleRegion(newer)), .. }) = &failure {
            self.routes.learn(None, newer.regions.clone());
        }
        self.retry.failed(server, started, failure, &self.routes.masters.servers).map(|()| None)
    }

    pub fn is_throttled(&self) -> bool {
        self.retry.is_throttled()
    }

    /// Gives the call more time, because a quota is only slowing down the batch that it belongs to.
    pub fn extend(&mut self, deadline: Instant) {
        self.retry.deadline = self.retry.deadline.max(deadline);
    }

    /// Forgets the failed attempts, once a part of the call has been answered.
    pub fn reset_retries(&mut self) {
        self.retry = RetryState::new(self.retry.deadline, FIRST_ATTEMPT_TIMEOUT);
    }

    pub fn is_in_doubt(&self, row: &[u8]) -> bool {
        self.in_doubt_ranges.iter().any(|range| range.contains(row))
    }

    pub fn in_doubt_ranges(&self) -> &[KeyRange] {
        &self.in_doubt_ranges
    }

    /// The error to report for a write to `row` whose last attempt ended in `error`. That error says nothing about
    /// earlier attempts, so it becomes `OutcomeUnknown` if one of them may have been applied.
    pub fn write_error(&self, row: &[u8], error: &Error) -> Error {
        if self.is_in_doubt(row) { in_doubt(error) } else { error.clone() }
    }
}
