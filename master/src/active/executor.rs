//! Runs the planner in a loop, and carries out its actions, and an operator's, by sending steps to region servers.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use terrace_common::{Epoch, Error, ErrorKind, NodeId, RegionId, ReplicaId, Result, TableId};
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::step::split::Place;
use terrace_proto::cluster::step::{self, Action as Step, Empty};
use terrace_proto::cluster::{Catalog, Freeze, Member, RegionDescriptor, Schema};
use terrace_telemetry::event;
use tokio_util::sync::CancellationToken;

use super::catalog_writer::CatalogWriter;
use super::state::{ClaimGuard, ClusterState};
use super::steps::{Precondition, StepSender};
use crate::map::{Move, Region, RegionMap, Replica};
use crate::plan::{Action, BALANCE_COOLDOWN, ClusterView, ServerLoads, plan};
use crate::{catalog, unrecorded};

/// The most claims, and so about the most actions, at once. It bounds the tasks and calls that a large change starts, and
/// further actions wait for a later round.
const MAX_CLAIMS: usize = 4096;
/// A round of planning holds the lock that heartbeats need, so the pause after it is ten times its duration, within these
/// limits. The lower one batches bursts of changes, and the upper one keeps a very large cluster responsive.
const MIN_ROUND_PAUSE: Duration = Duration::from_millis(10);
const MAX_ROUND_PAUSE: Duration = Duration::from_secs(2);
/// A round runs after this long even if nothing has changed, since time alone makes servers count as down.
const IDLE_ROUND_INTERVAL: Duration = Duration::from_millis(500);
/// How long a failed action keeps its claims, so that the planner does not repeat it in a tight loop.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long no split is tried after a region has refused one, as a region of a single row does. The refusal holds until
/// the data changes.
const SPLIT_REFUSAL_PAUSE: Duration = Duration::from_secs(30);
/// How long a leader transfer keeps its claim while the new leader has not reported. That is two heartbeat intervals.
const TRANSFER_REPORT_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Executor {
    pub(super) state: Arc<ClusterState>,
    pub(super) writer: Arc<CatalogWriter>,
    pub(super) steps: Arc<StepSender>,
}

struct PlannedAction {
    id: RegionId,
    /// The region as it was when the action was chosen. `None` for the removal of an orphaned replica.
    region: Option<Region>,
    action: Action,
}

impl Executor {
    /// Each action runs in a task of its own, until it is done or the term has `ended`.
    pub(super) async fn planning_loop(self: Arc<Self>, ended: CancellationToken) {
        self.state.wait_for_first_heartbeats().await;
        let mut changes = self.state.subscribe();
        loop {
            let started = Instant::now();
            let actions = self.plan_and_claim(started + BALANCE_COOLDOWN);
            let cost = started.elapsed();
            for planned in actions {
                let guard = ClaimGuard { state: self.state.clone(), claims: planned.action.claims(planned.id) };
                tokio::spawn(ended.clone().run_until_cancelled_owned(self.clone().run_planned(planned, guard).boxed()));
            }
            self.forget_replaced_server().await.ok();
            sleep((10 * cost).clamp(MIN_ROUND_PAUSE, MAX_ROUND_PAUSE)).await;
            timeout(IDLE_ROUND_INTERVAL, changes.changed()).await.ok();
        }
    }

    /// Runs one round of planning. The caller must release the claims of the actions.
    fn plan_and_claim(&self, cooldown_until: Instant) -> Vec<PlannedAction> {
        let catalog = self.state.catalog();
        let regions = &mut *self.state.lock();
        mark_dropped_tables_obsolete(&mut regions.map, &catalog);
        let mut actions = plan(self.state.view(regions, &catalog));
        actions.truncate(MAX_CLAIMS.saturating_sub(regions.claimed.len()));
        let claim = |(id, action): (RegionId, Action)| {
            regions.claimed.extend(action.claims(id));
            let region = regions.map.region_mut(id).map(|region| {
                action.record_start(region, cooldown_until);
                region.clone()
            });
            PlannedAction { id, region, action }
        };
        actions.into_iter().map(claim).collect()
    }

    async fn run_planned(self: Arc<Self>, planned: PlannedAction, _guard: ClaimGuard) {
        let PlannedAction { id, region, action } = planned;
        tracing::debug!("region {id}: {action:?}");
        let Err(error) = self.execute(id, region, action.clone()).await else { return };
        tracing::debug!("region {id}: {action:?} failed: {error}");
        let is_refused_split = matches!(action, Action::Split(_)) && error.kind() == ErrorKind::Invalid;
        if is_refused_split && let Some(region) = self.state.lock().map.region_mut(id) {
            region.unsplittable_until = Some(Instant::now() + SPLIT_REFUSAL_PAUSE);
            if matches!(action, Action::Split(Place::Size)) {
                region.split_refusal = Some(error.message().into());
            }
        }
        sleep(RETRY_PAUSE).await;
    }

    /// Carries out an action whose claims the caller holds. `region` is as it was when the action was chosen.
    pub async fn execute(&self, id: RegionId, region: Option<Region>, action: Action) -> Result<()> {
        if let Action::Remove(node, replica) = action {
            return self.remove_replica(id, node, replica).await;
        }
        let catalog = self.state.catalog();
        let gone = || Error::unavailable(format!("region {id} is gone"));
        let region = region.ok_or_else(gone)?;
        let schema = catalog::schema(catalog::table_by_id(&catalog, region.table).ok_or_else(gone)?);
        match action {
            Action::Remove(..) => unreachable!("a removal is handled above"),
            Action::Create(node, replica) => self.create_empty_replica(&region, schema, node, replica).await,
            Action::Split(place) => self.split(&region, place, Bytes::new(), 0).await.map(drop),
            Action::Merge(lower) => self.merge(lower, &region).await,
            Action::Alter => self.send_if_same_members(&region, Step::Alter(schema)).await,
            Action::Thaw => self.send_if_same_members(&region, Step::Thaw(region.frozen.unwrap_or_default())).await,
            Action::AddLearner(Move { to, .. }) => {
                let address = catalog.servers.get(&to.0).map(|server| server.address.clone()).unwrap_or_default();
                let learner = Member { replica_id: region.next_replica().0, node_id: to.0, address, learner: true };
                self.send_if_same_members(&region, Step::AddLearner(learner)).await
            }
            Action::RemoveLearner(learner) => self.send_if_same_members(&region, Step::RemoveLearner(learner.0)).await,
            Action::SetVoters(voters) => self.set_voters(&region, &voters).await,
            Action::Transfer(to) => self.transfer_leader(&region, to).await,
        }
    }

    /// Sends a step to the region's leader, which refuses it if the membership is no longer that of `region`.
    async fn send_if_same_members(&self, region: &Region, step: Step) -> Result<()> {
        let precondition = Precondition { members_index: region.members_index, ..Precondition::default() };
        self.steps.send_to_leader(region.id, precondition, step).await.map(drop)
    }

    pub(super) async fn remove_replica(&self, id: RegionId, node: NodeId, replica: ReplicaId) -> Result<()> {
        self.steps.send(node, id, Precondition::default(), Step::RemoveReplica(replica.0)).await?;
        self.state.lock().map.forget_replica(node, id);
        Ok(())
    }

    async fn set_voters(&self, region: &Region, voters: &[ReplicaId]) -> Result<()> {
        let replica_ids = voters.iter().map(|id| id.0).collect();
        self.send_if_same_members(region, Step::SetVoters(step::Voters { replica_ids })).await?;
        if let Some(Move { from, to }) = region.move_completed_by(voters) {
            // The new replica has fetched the fast SSTs. Slow ones stay in the store.
            self.log_move("replica", region.id, from, to, region.fast_bytes, region.peers_since.elapsed());
        }
        Ok(())
    }

    async fn transfer_leader(&self, region: &Region, to: ReplicaId) -> Result<()> {
        let started = Instant::now();
        self.send_if_same_members(region, Step::TransferLeader(to.0)).await?;
        if let Some(target) = region.peers.iter().find(|peer| peer.id == to && Some(peer.node) != region.leader) {
            self.log_move("leader", region.id, region.leader, target.node, 0, started.elapsed());
        }
        // The planner counts the target as the leader only while the region is claimed, or once the target has reported.
        let has_reported = |view: ClusterView| {
            view.map.region(region.id).is_some_and(|region| region.leader == region.transfer_target)
        };
        self.state.wait_until(TRANSFER_REPORT_TIMEOUT, has_reported).await;
        Ok(())
    }

    /// `from` is `None`, and left out of the line, for a replica that replaces no other.
    fn log_move(&self, kind: &str, region: RegionId, from: Option<NodeId>, to: NodeId, bytes: u64, duration: Duration) {
        let catalog = self.state.catalog();
        let from = from.map(|node| catalog::server_name(&catalog, node));
        let to = catalog::server_name(&catalog, to);
        event!(Move, bytes = bytes, duration = duration, kind, region = region.0, from, to);
    }

    /// Creates an empty replica for a peer. This cannot make a replica forget a vote: a server keeps a tombstone for each
    /// replica that it has removed, and refuses to create one with that id again. The refused replica then counts as failed.
    async fn create_empty_replica(&self, region: &Region, schema: Schema, node: NodeId, id: ReplicaId) -> Result<()> {
        let descriptor = RegionDescriptor {
            region_id: region.id.0,
            epoch: region.epoch.0,
            range: Some(region.range.clone().into()),
            next_region_id: region.next.0,
            schema: Some(schema),
            ..Default::default()
        };
        let create = step::Create { replica_id: id.0, members: Vec::new(), descriptor: Some(descriptor) };
        let Err(error) = self.steps.send(node, region.id, Precondition::default(), Step::Create(create)).await else {
            return Ok(());
        };
        if error.kind() == ErrorKind::Denied
            && let Some(region) = self.state.lock().map.region_mut(region.id)
        {
            let failure = Some(error.message().into());
            region.set_replica(node, Some(Replica { id, node, warm: false, is_catching_up: true, failure }));
        }
        Err(error)
    }

    /// Splits a region, at `key` if `place` says so. Returns the id of the new, upper region.
    pub async fn split(&self, region: &Region, place: Place, key: Bytes, request_id: u64) -> Result<RegionId> {
        let new_region_id = self.writer.allocate_id(request_id).await?;
        let split = step::Split { new_region_id, place: place.into(), key };
        let precondition = Precondition { epoch: region.epoch, members_index: region.members_index };
        self.steps.send_to_leader(region.id, precondition, Step::Split(split)).await?;
        Ok(RegionId(new_region_id))
    }

    /// Merges `upper` into its neighbour `lower`.
    ///
    /// `upper` first *freezes*: it stops changing, and names the one epoch at which `lower` may absorb it. If the merge then
    /// fails, `lower` is told to move past that epoch, so that the merge can never happen and the planner can thaw `upper`.
    pub async fn merge(&self, lower: RegionId, upper: &Region) -> Result<()> {
        let freeze = match upper.frozen {
            Some(freeze) => freeze,
            None => {
                // This leaves little to flush while the upper region is frozen, and shows that the lower one works.
                let flushed = self.steps.send_to_leader(lower, Precondition::default(), Step::Flush(Empty {})).await?;
                let descriptor = flushed
                    .state
                    .and_then(|state| state.descriptor)
                    .filter(|descriptor| descriptor.next_region_id == upper.id.0)
                    .ok_or_else(|| Error::unavailable(format!("region {lower} has changed meanwhile")))?;
                Freeze { target_epoch: descriptor.epoch }
            }
        };
        let at_epoch = |epoch| Precondition { epoch, members_index: 0 };
        let frozen = self.steps.send_to_leader(upper.id, at_epoch(upper.epoch), Step::Freeze(freeze)).await?;
        let precondition = at_epoch(Epoch(freeze.target_epoch));
        let merged =
            self.steps.send_to_leader(lower, precondition, Step::Merge(frozen.state.unwrap_or_default())).await;
        if merged.is_err() {
            self.steps.send_to_leader(lower, precondition, Step::AbortMerge(Empty {})).await.ok();
        }
        merged.map(drop)
    }

    async fn forget_replaced_server(&self) -> Result<()> {
        let Some(node) = self.state.with_view(find_replaced_server) else { return Ok(()) };
        let remove = |catalog: &mut Catalog| {
            catalog.servers.remove(&node.0);
            Ok(())
        };
        self.writer.edit(0, remove).await?;
        self.state.lock().map.forget_server(node);
        Ok(())
    }
}

/// The first node that is down and whose address another node now serves, provided that no region has it as a peer.
fn find_replaced_server(view: ClusterView) -> Option<NodeId> {
    let ClusterView { map, catalog, now, .. } = view;
    let (&node, _) = catalog
        .servers
        .iter()
        .find(|(node, record)| !map.is_up(NodeId(**node), now) && view.is_serving(&record.address))?;
    let node = NodeId(node);
    let all_known = catalog
        .tables
        .values()
        .all(|table| table.initial_regions.is_empty() && map.contiguous_regions(catalog::table_id(table)).is_some());
    let is_needed = map.regions.values().any(|region| region.peer_on(node).is_some());
    (all_known && !is_needed && ServerLoads::new(view).is_evacuating(node)).then_some(node)
}

/// Marks the regions of dropped tables as obsolete, so that the planner removes their replicas.
///
/// A table has been dropped if the catalog has handed out its id and no longer has it. Any other unknown id may be that of
/// a table created by a later master, or by masters that were lost, and is left alone.
fn mark_dropped_tables_obsolete(map: &mut RegionMap, catalog: &Catalog) {
    let live: HashSet<_> = catalog.tables.values().map(catalog::table_id).collect();
    let mut from = TableId(0);
    while let Some((&(table, _), region)) = map.regions.range((from, Bytes::new())..).next() {
        if !unrecorded::is_unknown(catalog, table.0) && !live.contains(&table) {
            map.mark_obsolete(region.id);
        } else if let Some(next) = table.0.checked_add(1) {
            from = TableId(next);
        } else {
            return;
        }
    }
}
