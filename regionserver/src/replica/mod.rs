//! One replica of one region, and all that it does while it leads.

mod background;
mod clock;
mod departure;
mod explain;
pub(crate) mod fingerprint;
mod latches;
mod load;
mod read;
mod reshape;
mod sequencer;
mod throttle;
mod traffic;
mod verify;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Epoch, Error, NodeId, RegionId, Result};
use terrace_engine::View;
use terrace_env::time::Instant;
use terrace_proto::cluster::region_command::Action;
use terrace_proto::cluster::{RegionCommand, Report};
use terrace_proto::v1;
use terrace_raft::{Group, Member, Proposal, Status, Term};
use tokio::sync::{Mutex, RwLock};
use tokio_util::sync::CancellationToken;

use crate::host::Host;
use crate::machine::Machine;
use departure::Departures;
use latches::Latches;
use load::Reservations;
use sequencer::Queue;
use throttle::Throttle;
pub(crate) use throttle::node_pressure;
use traffic::Traffic;

const CATCH_UP_RETRY: Duration = Duration::from_millis(100);

/// The answer to a client: its error may carry a redirect.
pub(crate) type Answer<T> = Result<T, v1::Error>;

pub(crate) struct Replica {
    pub machine: Arc<Machine>,
    pub group: Group,
    /// The name of its table, which never changes.
    pub table: String,
    host: Arc<Host>,
    queue: Queue,
    latches: Arc<Latches>,
    /// Writes hold it shared until they are applied; what needs a flushed region holds it alone.
    gate: Arc<RwLock<()>>,
    throttle: Throttle,
    traffic: Traffic,
    reservations: Reservations,
    /// One flush and one compaction at a time.
    flushing: Mutex<()>,
    compacting: Mutex<()>,
    /// The manifest index of the last checkpoint that this replica wrote.
    checkpointed: Mutex<u64>,
    /// The term and the time up to which commands have reported the time elapsed.
    last_command: parking_lot::Mutex<(Term, Instant)>,
    /// Why each kind of background job keeps failing, while this replica leads.
    job_failures: parking_lot::Mutex<BTreeMap<&'static str, String>>,
    departures: Departures,
    /// Whether it has applied all that a leader had committed, at some moment since it was opened.
    has_caught_up: AtomicBool,
    retired: AtomicBool,
    stopped: CancellationToken,
}

/// What a request was checked against. A command is refused unless it all still holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp {
    term: Term,
    pub epoch: Epoch,
    pub generation: u64,
}

impl Replica {
    pub fn start(host: Arc<Host>, machine: Arc<Machine>, group: Group) -> Arc<Self> {
        let (queue, latches, gate, throttle, traffic, reservations, flushing, compacting, checkpointed, retired) =
            Default::default();
        let (last_command, stopped) = ((Term(0), Instant::now()).into(), host.stopped.child_token());
        let replica = Arc::new(Self {
            table: machine.region.view().schema().name.clone(),
            machine,
            group,
            host,
            queue,
            latches,
            gate,
            throttle,
            traffic,
            reservations,
            flushing,
            compacting,
            checkpointed,
            last_command,
            job_failures: Default::default(),
            departures: Departures::default(),
            has_caught_up: AtomicBool::new(false),
            retired,
            stopped,
        });
        tokio::spawn(replica.stopped.clone().run_until_cancelled_owned(replica.clone().follow_status()));
        tokio::spawn(replica.stopped.clone().run_until_cancelled_owned(replica.clone().catch_up()));
        replica
    }

    async fn catch_up(self: Arc<Self>) {
        let mut status = self.group.status();
        while status.wait_for(|status| status.leader.is_some()).await.is_ok() {
            if self.group.stale_barrier(Duration::ZERO).await.is_ok() {
                self.has_caught_up.store(true, Relaxed);
                return self.host.news.notify_one();
            }
            terrace_env::time::sleep(CATCH_UP_RETRY).await;
        }
    }

    /// Whether it is a voter that the region cannot count on now. A learner is nobody's loss.
    pub fn is_lagging(&self) -> bool {
        let status = self.status();
        let votes = status.members.iter().any(|member| member.replica_id == status.replica.0 && !member.learner);
        votes && (status.leader.is_none() || !self.has_caught_up.load(Relaxed))
    }

    pub fn job_failure(&self) -> Option<String> {
        self.group.leading().and_then(|_| self.job_failures.lock().values().next().cloned())
    }

    /// Runs the leader's tasks in each term that this replica leads.
    async fn follow_status(self: Arc<Self>) {
        let mut status = self.group.status();
        let mut office: Option<(Term, tokio_util::sync::DropGuard)> = None;
        loop {
            let leading = status.borrow_and_update().leading;
            if leading != office.as_ref().map(|(term, _)| *term) {
                office = leading.map(|term| {
                    let ended = self.stopped.child_token();
                    tokio::spawn(ended.clone().run_until_cancelled_owned(Box::pin(self.clone().sequence(term))));
                    tokio::spawn(ended.clone().run_until_cancelled_owned(Box::pin(self.clone().work(term))));
                    (term, ended.drop_guard())
                });
            }
            self.host.news.notify_one();
            if status.changed().await.is_err() {
                return;
            }
        }
    }

    /// Ends its tasks, before it is removed. Returns false if that is under way already.
    pub fn retire(&self) -> bool {
        self.stopped.cancel();
        !self.retired.swap(true, Relaxed)
    }

    pub fn id(&self) -> RegionId {
        self.machine.id
    }

    pub fn view(&self) -> View {
        self.machine.region.view()
    }

    pub fn status(&self) -> Status {
        self.group.status().borrow().clone()
    }

    /// Fails unless this replica leads, and has applied everything from earlier terms.
    pub fn stamp(&self) -> Answer<Stamp> {
        let term = self.group.leading().ok_or_else(|| self.not_leader())?;
        Ok(Stamp { term, epoch: self.machine.head().epoch, generation: self.view().schema().generation })
    }

    async fn submit(&self, stamp: Stamp, clock_ms: u64, action: Action) -> Proposal {
        let elapsed_ms = {
            let (term, since) = &mut *self.last_command.lock();
            if *term != stamp.term {
                (*term, *since) = (stamp.term, Instant::now());
            }
            let elapsed_ms = since.elapsed().as_millis() as u64;
            *since += Duration::from_millis(elapsed_ms);
            elapsed_ms
        };
        let command = RegionCommand {
            epoch: stamp.epoch.0,
            generation: stamp.generation,
            clock_ms,
            elapsed_ms,
            action: Some(action),
        };
        self.group.submit(stamp.term, terrace_proto::store(&command)).await
    }

    /// Commits and applies one command.
    pub async fn propose(&self, stamp: Stamp, action: Action) -> Result<()> {
        let clock_ms = match action {
            // These depend on no time, so a region that is only read keeps its clock.
            Action::Fence(_) | Action::AbortMerge(_) | Action::Thaw(_) => 0,
            _ => self.job_time().max(self.machine.signals.clock_ms()),
        };
        self.submit(stamp, clock_ms, action).await.await.map(|_: Bytes| ())
    }

    fn not_leader(&self) -> v1::Error {
        let Status { leader, members, replica, .. } = self.status();
        let others = leader.iter().chain(&members).filter(|member| !member.learner && member.replica_id != replica.0);
        let mut addresses = Vec::new();
        for address in others.map(|member| self.host.node.address_of(member)) {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        v1::Error::not_leader(format!("{} does not lead region {}", self.host.node.address(), self.id()), addresses)
    }

    /// Adds a redirect to a failure that comes of not leading.
    fn redirect(&self, error: Error) -> v1::Error {
        let redirect = self.group.leading().is_none().then(|| self.not_leader().redirect).flatten();
        v1::Error { redirect, ..error.into() }
    }

    /// Refuses a request that was routed by another epoch, or whose keys are not all `inside` the region.
    fn check_route(&self, epoch: Epoch, inside: bool) -> Answer<()> {
        let head = self.machine.head();
        if head.frozen.is_some() {
            return Err(v1::Error::stale_region(format!("region {} is being merged", self.id()), Vec::new()));
        }
        if epoch == head.epoch && inside {
            return Ok(());
        }
        let known = [Some(self.route()), self.host.replica(head.next).map(|next| next.route())];
        let known = known.into_iter().flatten().filter(|route| !route.replicas.is_empty());
        Err(v1::Error::stale_region(format!("the range of region {} has changed", self.id()), known.collect()))
    }

    fn route(&self) -> v1::Region {
        let (status, (head, view)) = (self.status(), self.machine.outline());
        let address = |member: &Member| self.host.node.address_of(member);
        v1::Region {
            id: self.id().0,
            epoch: head.epoch.0,
            range: Some(view.range().clone().into()),
            replicas: status.members.iter().filter(|member| !member.learner).map(address).collect(),
            leader: status.leader.as_ref().map(address).unwrap_or_default(),
            ..v1::Region::default()
        }
    }

    pub fn report(&self) -> Report {
        let (status, (head, view)) = (self.status(), self.machine.outline());
        let leading = status.leading.is_some();
        let usage = if leading { view.usage() } else { Default::default() };
        let mut caught_up: Vec<_> =
            if leading { self.group.caught_up().iter().map(|id| id.0).collect() } else { Vec::new() };
        caught_up.sort_unstable();
        // A failed log ends the server, and the replica is back at the next start. The master must not give it up.
        let failure = status.failure.filter(|_| self.host.node.failure().borrow().is_none());
        Report {
            region_id: self.id().0,
            table_id: view.schema().id.0,
            replica_id: status.replica.0,
            epoch: head.epoch.0,
            range: Some(view.range().clone().into()),
            next_region_id: head.next.0,
            generation: view.schema().generation,
            frozen: head.frozen,
            // A blank replica has no files only because it has not been sent the list of them.
            warm: !status.members.is_empty() && view.is_warm(),
            suspect_files: view.suspect_files().iter().map(ToString::to_string).collect(),
            members: status.members,
            members_index: status.members_index,
            term: status.term.0,
            leading,
            failure: failure.map(|error| error.to_string()).unwrap_or_default(),
            caught_up,
            fast_bytes: usage.fast_bytes,
            slow_bytes: usage.slow_bytes,
            memtable_bytes: usage.active_bytes,
            manifest_index: if leading { self.machine.manifest_index() } else { 0 },
            rows_per_second: self.traffic.rows_per_second(),
            is_catching_up: !self.has_caught_up.load(Relaxed),
            job_failure: self.job_failure().unwrap_or_default(),
            future_clock_ms: self.future_clock_ms().filter(|_| leading).unwrap_or(0),
            is_resetting_clock: head.reset_from_ms != 0,
        }
    }

    /// Passes the leadership, if it has it, to the first other voter that is staying and will take it.
    async fn hand_over(&self) {
        let Status { members, replica, .. } = self.status();
        let stays = |member: &&Member| !member.learner && !self.departures.includes(NodeId(member.node_id));
        let is_voter = |id: &u64| members.iter().filter(stays).any(|member| member.replica_id == *id);
        let mut heirs: Vec<_> =
            self.group.caught_up().into_iter().filter(|id| *id != replica && is_voter(&id.0)).collect();
        // Regions differ in whom they ask first, so that the leaderships spread.
        let first = self.id().0 as usize % heirs.len().max(1);
        heirs.rotate_left(first);
        for heir in heirs {
            if self.group.transfer_leader(heir).await.is_ok() {
                return;
            }
        }
    }
}

fn check_enabled(view: &View) -> Result<()> {
    if view.schema().enabled {
        return Ok(());
    }
    let message = format!("table {} is disabled: enable it first", terrace_common::text::quote(&view.schema().name));
    Err(Error::new(terrace_common::ErrorKind::Denied, message))
}
