//! Takes one data call to the region that it is for, through failures and changes of routing.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::error::Redirect;
use terrace_proto::v1::reply::Response;

use super::search::{FIRST_PATIENCE, Search};
use super::{Region, Routes, Target, in_doubt};
use crate::net::{Failure, Server};
use crate::{Error, KeyRange, Result};

/// How often a flush or compaction that fails midway gets back the time that it ran.
const UPKEEP_RESTARTS: u32 = 2;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Read,
    /// A read that any replica may answer.
    StaleRead,
    Write,
    /// A flush or compaction: harmless to repeat, and waited for as long as its server lives.
    Upkeep,
}

pub(crate) struct Errand<'a> {
    routes: &'a Arc<Routes>,
    purpose: Purpose,
    search: Search,
    /// The id and epoch of the region last tried.
    last: (u64, u64),
    /// The ranges of the regions that may have applied a write without saying so.
    doubted: Vec<KeyRange>,
    restarts: u32,
}

impl<'a> Errand<'a> {
    pub fn new(routes: &'a Arc<Routes>, purpose: Purpose, deadline: Instant) -> Self {
        Self {
            routes,
            purpose,
            search: Search::new(deadline, FIRST_PATIENCE),
            last: (0, 0),
            doubted: Vec::new(),
            restarts: 0,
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
            let region = self.routes.find(target, self.search.deadline).await?;
            if std::mem::replace(&mut self.last, (region.id, region.epoch)) != self.last {
                self.search.rerouted();
            }
            let server = if self.purpose == Purpose::StaleRead {
                let first = region.turn.fetch_add(1, Ordering::Relaxed) % region.replicas.len();
                self.search.next(region.replicas[first..].iter().chain(&region.replicas[..first]))
            } else {
                let leader = region.leader.lock().clone();
                self.search.next([&leader].into_iter().chain(&region.replicas))
            };
            if let Some(server) = server {
                return Ok((region, server));
            }
            self.routes.refresh(target);
            self.search.pause().await?;
        }
    }

    /// Sends `call` once. `None` asks for another attempt.
    pub async fn attempt(
        &mut self,
        region: &Region,
        server: Arc<Server>,
        call: &mut v1::Call,
    ) -> Result<Option<Response>> {
        let started = Instant::now();
        let allowance = (self.purpose != Purpose::Upkeep).then(|| self.search.allowance(started));
        (call.region_id, call.epoch) = (region.id, region.epoch);
        // The server gives up a little earlier, so that one which is alive gets to say why.
        call.timeout_ms = allowance.map_or(0, |allowance| (allowance.as_millis() * 9 / 10).max(1) as u32);
        let failure = match server.call(call, allowance.map(|allowance| started + allowance)).await {
            Ok(response) => {
                if self.purpose != Purpose::StaleRead {
                    *region.leader.lock() = server;
                }
                return Ok(Some(response));
            }
            Err(failure) => failure,
        };
        if self.purpose == Purpose::Write && failure.leaves_doubt() && !self.doubted.contains(&region.range) {
            self.doubted.push(region.range.clone());
        }
        if self.purpose == Purpose::Upkeep && started.elapsed() > FIRST_PATIENCE && self.restarts < UPKEEP_RESTARTS {
            self.restarts += 1;
            self.search.deadline += started.elapsed();
        }
        if let Failure::Refused(v1::Error { redirect: Some(Redirect::StaleRegion(newer)), .. }) = &failure {
            self.routes.learn(None, newer.regions.clone());
        }
        self.search.failed(server, started, failure, &self.routes.masters.servers).map(|()| None)
    }

    pub fn doubted(&self) -> &[KeyRange] {
        &self.doubted
    }

    /// What to report for a write to `row` that ended in `error`. An error that covers a whole call says
    /// nothing about earlier attempts.
    pub fn verdict(&self, row: &[u8], error: &Error) -> Error {
        if self.doubted.iter().any(|range| range.contains(row)) { in_doubt(error) } else { error.clone() }
    }
}
