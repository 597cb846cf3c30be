//! This server's member of a region's Raft group. All other parts of a replica check requests and propose commands
//! here.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use terrace_common::{ClusterVersion, Epoch, Error, ErrorKind, RegionId, Result, text};
use terrace_engine::scheduler::{Feedback, RegionOwner, Signals};
use terrace_engine::{Edit, Region, View};
use terrace_env::time::{Instant, sleep};
use terrace_proto::cluster::RegionCommand;
use terrace_proto::cluster::region_command::{Action, Advance, Empty};
use terrace_proto::v1;
use terrace_raft::{CommitNotice, Group, Member, Proposal, Status, Term};

use super::time::TimeSource;
use crate::context::ServerContext;
use crate::feedback;
use crate::machine::Machine;

/// A server is not ready until its replicas have caught up, so a failed attempt is repeated soon.
const CATCH_UP_RETRY_DELAY: Duration = Duration::from_millis(100);

/// The result of a client's call. Its error may carry a redirect.
pub(crate) type CallResult<T> = Result<T, v1::Error>;

/// Finds the routes of this server's other replicas.
pub(crate) trait RouteLookup: Send + Sync {
    fn route(&self, region: RegionId) -> Option<v1::Region>;
}

/// What a request was checked against. Its command is refused unless all of this still holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Preconditions {
    pub term: Term,
    pub epoch: Epoch,
    /// Of the schema.
    pub generation: u64,
}

impl Preconditions {
    /// For seals and edits, which are valid under any epoch and generation.
    pub fn term_only(term: Term) -> Self {
        Self { term, epoch: Epoch::default(), generation: 0 }
    }
}

pub(crate) struct Peer {
    pub server: Arc<ServerContext>,
    pub machine: Arc<Machine>,
    pub group: Group,
    pub time: TimeSource,
    routes: Weak<dyn RouteLookup>,
    /// The term of the last command, and the moment up to which that term's commands have reported the elapsed time.
    elapsed_reported: Mutex<(Term, Instant)>,
    has_caught_up: AtomicBool,
}

impl Peer {
    pub fn new(server: Arc<ServerContext>, routes: Weak<dyn RouteLookup>, machine: Arc<Machine>, group: Group) -> Self {
        Self {
            time: TimeSource::new(server.node.clone(), machine.clone(), group.status()),
            server,
            machine,
            group,
            routes,
            elapsed_reported: Mutex::new((Term(0), Instant::now())),
            has_caught_up: AtomicBool::new(false),
        }
    }

    pub fn id(&self) -> RegionId {
        self.machine.id
    }

    pub fn view(&self) -> View {
        self.machine.view()
    }

    pub fn status(&self) -> Status {
        self.group.status().borrow().clone()
    }

    pub fn is_leader(&self) -> bool {
        self.group.leading().is_some()
    }

    /// Runs once after the replica has started, until [`Self::has_caught_up`] holds.
    pub async fn catch_up(self: Arc<Self>) {
        let mut status = self.group.status();
        while status.wait_for(|status| status.leader.is_some()).await.is_ok() {
            if self.group.stale_barrier(Duration::ZERO).await.is_ok() {
                self.has_caught_up.store(true, Relaxed);
                self.server.wake_heartbeat();
                return;
            }
            sleep(CATCH_UP_RETRY_DELAY).await;
        }
    }

    /// Whether, at some moment since it was started, this replica had applied all that a leader had committed.
    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up.load(Relaxed)
    }

    /// Whether this is a voter that the region cannot count on now. A learner never lags, since no quorum needs it.
    pub fn is_lagging(&self) -> bool {
        let status = self.status();
        is_voter(&status) && (status.leader.is_none() || !self.has_caught_up())
    }

    /// Fails unless this replica leads, and has applied everything from earlier terms.
    pub fn preconditions(&self) -> CallResult<Preconditions> {
        let term = self.group.leading().ok_or_else(|| self.not_leader())?;
        Ok(Preconditions { term, epoch: self.machine.meta().epoch, generation: self.view().schema().generation })
    }

    /// Puts a command into the log. The proposal resolves once the command has been applied.
    pub async fn submit(&self, preconditions: Preconditions, clock_ms: u64, action: Action) -> Proposal {
        self.submit_advancing(preconditions, clock_ms, action, None).await
    }

    async fn submit_advancing(
        &self,
        preconditions: Preconditions,
        clock_ms: u64,
        action: Action,
        advance: Option<Advance>,
    ) -> Proposal {
        // Followers act on other commands, for example by fetching files or by starting a new region.
        let notice = if matches!(action, Action::Writes(_)) { CommitNotice::Lazy } else { CommitNotice::Prompt };
        let is_version_2 = self.server.node.cluster_version() >= ClusterVersion::V2;
        let archived = self.machine.changes(|log| log.archived());
        let command = RegionCommand {
            epoch: preconditions.epoch.0,
            generation: preconditions.generation,
            clock_ms,
            elapsed_ms: self.take_elapsed_ms(preconditions.term),
            drops_results: is_version_2 && self.machine.has_too_many_results(),
            archived_sequence: (is_version_2 || archived > 0).then_some(archived),
            action: Some(action),
            advance,
        };
        self.group.submit_with(preconditions.term, terrace_proto::encode_stored(&command), notice).await
    }

    /// The whole milliseconds since the last command of this term. The remainder is carried over to the next command.
    fn take_elapsed_ms(&self, term: Term) -> u64 {
        let (last_term, since) = &mut *self.elapsed_reported.lock();
        if *last_term != term {
            (*last_term, *since) = (term, Instant::now());
        }
        let elapsed_ms = since.elapsed().as_millis() as u64;
        *since += Duration::from_millis(elapsed_ms);
        elapsed_ms
    }

    /// Commits and applies one command.
    pub async fn propose(&self, preconditions: Preconditions, action: Action) -> Result<()> {
        self.propose_advancing(preconditions, action, None).await
    }

    /// As [`Self::propose`], for a command that may apply changes of a standby's source.
    pub async fn propose_advancing(
        &self,
        preconditions: Preconditions,
        action: Action,
        advance: Option<Advance>,
    ) -> Result<()> {
        let clock_ms = match action {
            // These do not depend on the time. They carry none, so that the clock of a region that is only read stays
            // put.
            Action::Fence(_) | Action::AbortMerge(_) | Action::Thaw(_) => 0,
            _ => self.time.for_job().max(self.machine.clock.now_ms()),
        };
        let proposal = self.submit_advancing(preconditions, clock_ms, action, advance).await;
        proposal.await.map(drop)
    }

    /// Redirects a client to the other voters, the known leader first.
    pub fn not_leader(&self) -> v1::Error {
        let (node, Status { leader, members, replica, .. }) = (&self.server.node, self.status());
        let others = leader.iter().chain(&members).filter(|member| !member.learner && member.replica_id != replica.0);
        let mut addresses = Vec::new();
        for address in others.map(|member| node.address_of(member)) {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        v1::Error::not_leader(format!("{} does not lead region {}", node.address(), self.id()), addresses)
    }

    /// Adds a redirect to an error if this replica does not lead.
    pub fn with_redirect(&self, error: Error) -> v1::Error {
        let redirect = if self.is_leader() { None } else { self.not_leader().redirect };
        v1::Error { redirect, ..error.into() }
    }

    /// Refuses a request that was routed by another epoch, or whose keys are not all in the region. The error carries
    /// the routes of this region and the next, which after a split are the two that the client needs.
    pub fn check_route(&self, epoch: Epoch, are_keys_inside: bool) -> CallResult<()> {
        let meta = self.machine.meta();
        if meta.frozen.is_some() {
            return Err(v1::Error::stale_region(format!("region {} is being merged", self.id()), Vec::new()));
        }
        if epoch == meta.epoch && are_keys_inside {
            return Ok(());
        }
        let known = [Some(self.route()), self.routes.upgrade().and_then(|routes| routes.route(meta.next))];
        let known = known.into_iter().flatten().filter(|route| !route.replicas.is_empty());
        Err(v1::Error::stale_region(format!("the range of region {} has changed", self.id()), known.collect()))
    }

    pub fn route(&self) -> v1::Region {
        let (status, (meta, view)) = (self.status(), self.machine.meta_and_view());
        let address = |member: &Member| self.server.node.address_of(member);
        v1::Region {
            id: self.id().0,
            epoch: meta.epoch.0,
            range: Some(view.range().clone().into()),
            replicas: status.members.iter().filter(|member| !member.learner).map(address).collect(),
            leader: status.leader.as_ref().map(address).unwrap_or_default(),
            ..v1::Region::default()
        }
    }
}

/// The scheduler's seals and edits are committed through Raft.
impl RegionOwner for Peer {
    type Context = Preconditions;

    fn region(&self) -> &Region {
        &self.machine.region
    }

    fn signals(&self) -> &Signals {
        &self.machine.signals
    }

    fn job_time_ms(&self) -> u64 {
        self.time.for_job()
    }

    fn is_leader(&self) -> bool {
        self.group.leading().is_some()
    }

    fn is_frozen(&self) -> bool {
        self.machine.meta().frozen.is_some()
    }

    fn is_disk_full(&self) -> bool {
        self.server.node.is_disk_full()
    }

    fn send_feedback(&self, feedback: Feedback) {
        self.group.send_feedback(feedback::encode(feedback));
    }

    async fn commit_seal(&self, preconditions: Preconditions) -> Result<()> {
        self.propose(preconditions, Action::Seal(Empty {})).await
    }

    async fn commit_edit(&self, preconditions: Preconditions, edit: &Edit) -> Result<()> {
        self.propose(preconditions, Action::Edit(edit.encode_to_vec().into())).await
    }
}

/// Whether the replica that has this status is a voter.
pub(super) fn is_voter(status: &Status) -> bool {
    status.members.iter().any(|member| member.replica_id == status.replica.0 && !member.learner)
}

/// Refuses calls to a table that is being dropped or renamed. The client retries, and so learns what has become of the name.
pub(super) fn check_open(view: &View) -> Result<()> {
    if view.schema().closing {
        return Err(Error::unavailable(format!(
            "table {} is being dropped or renamed",
            text::quote(&view.schema().name)
        )));
    }
    Ok(())
}

pub(super) fn check_enabled(view: &View) -> Result<()> {
    check_open(view)?;
    if view.schema().enabled {
        return Ok(());
    }
    let message = format!("table {} is disabled: enable it first", text::quote(&view.schema().name));
    Err(Error::new(ErrorKind::Denied, message))
}

/// Refuses a client's change of a standby.
pub(super) fn check_not_standby(view: &View) -> Result<()> {
    if !view.schema().is_standby {
        return Ok(());
    }
    let (quoted, escaped) = (text::quote(&view.schema().name), text::escape(&view.schema().name));
    let message = format!("table {quoted} is a standby, and is read-only until 'terrace standby promote {escaped}'");
    Err(Error::new(ErrorKind::Denied, message))
}
