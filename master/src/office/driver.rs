//! Carries out the planner's actions, and an operator's.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Error, ErrorKind, NodeId, RegionId, ReplicaId, Result, TableId};
use terrace_env::time::Instant;
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::step::split::Place;
use terrace_proto::cluster::step::{self, Action as Step, Empty};
use terrace_proto::cluster::{Freeze, Member, RegionDescriptor};

use super::steps::Given;
use super::{Board, Office};
use crate::map::{Region, Replica};
use crate::plan::{Action, Claim, Fleet, plan};
use crate::{catalog, unrecorded};

/// How long the balancer leaves a region alone after it has been moved.
pub(crate) const REST: Duration = Duration::from_secs(30);
/// The most actions under way at once.
const MOST_CLAIMS: usize = 4096;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// After a refusal that will hold until the data changes, such as a split of a single row.
const REFUSAL_PAUSE: Duration = Duration::from_secs(30);

/// Keeps other actions away until it is dropped.
pub(crate) struct Claimed(Arc<Office>, Vec<Claim>);

impl Drop for Claimed {
    fn drop(&mut self) {
        let claimed = &mut self.0.board.lock().claimed;
        self.1.iter().for_each(|claim| _ = claimed.remove(claim));
        self.0.touch();
    }
}

impl Office {
    pub(super) async fn drive(self: Arc<Self>) {
        self.listen().await;
        let mut changes = self.changed.subscribe();
        loop {
            let (started, catalog) = (Instant::now(), self.catalog());
            let actions = {
                let board = &mut *self.board.lock();
                bury_dropped_tables(board, &catalog);
                let mut actions = plan(self.situation(board, &catalog));
                actions.truncate(MOST_CLAIMS.saturating_sub(board.claimed.len()));
                let claim = |(id, action): (RegionId, Action)| {
                    board.claimed.extend(action.claims(id));
                    let region = board.map.region_mut(id).map(|region| {
                        region.note(&action, started + REST);
                        region.clone()
                    });
                    (id, region, action)
                };
                actions.into_iter().map(claim).collect::<Vec<_>>()
            };
            let cost = started.elapsed();
            for (id, region, action) in actions {
                let claimed = Claimed(self.clone(), action.claims(id));
                self.spawn(async move {
                    tracing::debug!("region {id}: {action:?}");
                    let Err(error) = claimed.0.act(id, region, action.clone()).await else { return };
                    tracing::debug!("region {id}: {action:?} failed: {error}");
                    let hopeless = matches!(action, Action::Split(_)) && error.kind() == ErrorKind::Invalid;
                    if hopeless && let Some(region) = claimed.0.board.lock().map.region_mut(id) {
                        region.unsplittable_until = Some(Instant::now() + REFUSAL_PAUSE);
                    }
                    sleep(RETRY_PAUSE).await;
                });
            }
            self.forget_replaced_servers().await.ok();
            sleep((10 * cost).clamp(Duration::from_millis(10), Duration::from_secs(2))).await;
            timeout(Duration::from_millis(500), changes.changed()).await.ok();
        }
    }

    /// Waits until no action occupies these regions, and occupies them.
    pub async fn claim(self: &Arc<Self>, regions: &[RegionId]) -> Claimed {
        let claims: Vec<Claim> = regions.iter().map(|id| (*id, None)).collect();
        let mut changes = self.changed.subscribe();
        loop {
            {
                let claimed = &mut self.board.lock().claimed;
                if claims.iter().all(|claim| !claimed.contains(claim)) {
                    claimed.extend(&claims);
                    return Claimed(self.clone(), claims);
                }
            }
            changes.changed().await.ok();
        }
    }

    /// `region` is as it was when the action was chosen.
    pub async fn act(&self, id: RegionId, region: Option<Region>, action: Action) -> Result<()> {
        if let Action::Remove(node, replica) = action {
            self.send(node, id, Given::default(), Step::RemoveReplica(replica.0)).await?;
            self.board.lock().map.forget_replica(node, id);
            return Ok(());
        }
        let (catalog, gone) = (self.catalog(), || Error::unavailable(format!("region {id} is gone")));
        let region = region.ok_or_else(gone)?;
        let schema = catalog::schema(catalog::table_by_id(&catalog, region.table).ok_or_else(gone)?);
        let step = match action {
            Action::Remove(..) => unreachable!("it has been sent"),
            Action::Create(node, replica) => return self.create_blank(&region, schema, node, replica).await,
            Action::Split(place) => return self.split(&region, place, Bytes::new(), 0).await.map(drop),
            Action::Merge(lower) => return self.merge(lower, &region).await,
            Action::Alter => Step::Alter(schema),
            Action::Thaw => Step::Thaw(region.frozen.unwrap_or_default()),
            Action::AddLearner(moving) => {
                let address =
                    catalog.servers.get(&moving.to.0).map(|server| server.address.clone()).unwrap_or_default();
                Step::AddLearner(Member {
                    replica_id: region.next_replica().0,
                    node_id: moving.to.0,
                    address,
                    learner: true,
                })
            }
            Action::RemoveLearner(learner) => Step::RemoveLearner(learner.0),
            Action::SetVoters(voters) => {
                Step::SetVoters(step::Voters { replica_ids: voters.iter().map(|id| id.0).collect() })
            }
            Action::Transfer(to) => Step::TransferLeader(to.0),
        };
        let transfer = matches!(step, Step::TransferLeader(_));
        self.ask_leader(id, Given { members_index: region.members_index, ..Given::default() }, step).await?;
        if transfer {
            // Until the new leader has reported, the planner would not count this leadership for it.
            let is_led_by_heir = |region: &&Region| region.leader == region.heir;
            self.until(Duration::from_secs(1), |situation| situation.map.region(id).filter(is_led_by_heir).map(drop))
                .await;
        }
        Ok(())
    }

    /// A node that has neither a replica nor the marker of a removed one has never voted under that id.
    async fn create_blank(
        &self,
        region: &Region,
        schema: terrace_proto::cluster::Schema,
        node: NodeId,
        id: ReplicaId,
    ) -> Result<()> {
        let (range, schema) = (Some(region.range.clone().into()), Some(schema));
        let descriptor = RegionDescriptor {
            region_id: region.id.0,
            epoch: region.epoch.0,
            range,
            next_region_id: region.next.0,
            schema,
            ..Default::default()
        };
        let create = step::Create { replica_id: id.0, members: Vec::new(), descriptor: Some(descriptor) };
        let error = self.send(node, region.id, Given::default(), Step::Create(create)).await.err();
        if let Some(removed) = error.as_ref().filter(|error| error.kind() == ErrorKind::Denied)
            && let Some(region) = self.board.lock().map.region_mut(region.id)
        {
            region.set_replica(
                node,
                Some(Replica { id, node, warm: false, is_catching_up: true, failure: Some(removed.message().into()) }),
            );
        }
        error.map_or(Ok(()), Err)
    }

    /// Returns the new region.
    pub async fn split(&self, region: &Region, place: Place, key: Bytes, request_id: u64) -> Result<RegionId> {
        let new_region_id = self.edit(request_id, |catalog| Ok(catalog::allocate(catalog))).await?;
        let split = step::Split { new_region_id, place: place.into(), key };
        self.ask_leader(
            region.id,
            Given { epoch: region.epoch, members_index: region.members_index },
            Step::Split(split),
        )
        .await?;
        Ok(RegionId(new_region_id))
    }

    /// Freezes `upper` unless it is frozen, and has `lower` take it. Failing that, makes sure that it never will,
    /// after which the planner thaws `upper`.
    pub async fn merge(&self, lower: RegionId, upper: &Region) -> Result<()> {
        let attempt = match upper.frozen {
            Some(attempt) => attempt,
            None => {
                // This leaves little to flush while the upper region is frozen, and shows that the lower one works.
                let descriptor = self
                    .ask_leader(lower, Given::default(), Step::Flush(Empty {}))
                    .await?
                    .state
                    .and_then(|state| state.descriptor);
                let descriptor = descriptor.filter(|descriptor| descriptor.next_region_id == upper.id.0);
                Freeze {
                    target_epoch: descriptor
                        .ok_or_else(|| Error::unavailable(format!("region {lower} has changed meanwhile")))?
                        .epoch,
                }
            }
        };
        let state = self
            .ask_leader(upper.id, Given { epoch: upper.epoch, members_index: 0 }, Step::Freeze(attempt))
            .await?
            .state;
        let given = Given { epoch: terrace_common::Epoch(attempt.target_epoch), members_index: 0 };
        let merged = self.ask_leader(lower, given, Step::Merge(state.unwrap_or_default())).await;
        if merged.is_err() {
            self.ask_leader(lower, given, Step::AbortMerge(Empty {})).await.ok();
        }
        merged.map(drop)
    }

    /// Drops the records of nodes whose address another node has, once no region needs them.
    async fn forget_replaced_servers(&self) -> Result<()> {
        let replaced = self.look(|situation| {
            let (map, servers) = (situation.map, &situation.catalog.servers);
            let has_successor = |address: &String| {
                servers.iter().any(|(node, it)| it.address == *address && map.is_up(NodeId(*node), situation.now))
            };
            let mut down = servers
                .iter()
                .map(|(node, record)| (NodeId(*node), record))
                .filter(|(node, _)| !map.is_up(*node, situation.now));
            let (node, _) = down.find(|(_, record)| has_successor(&record.address))?;
            let all_known = situation
                .catalog
                .tables
                .values()
                .all(|table| table.initial_regions.is_empty() && map.chain(catalog::table_id(table)).is_some());
            let is_needed = map.regions.values().any(|region| region.seat_on(node).is_some());
            (all_known && !is_needed && Fleet::new(situation).has_given_up(node)).then_some(node)
        });
        let Some(node) = replaced else { return Ok(()) };
        self.edit(0, |catalog| Ok(catalog.servers.remove(&node.0))).await?;
        self.board.lock().map.forget_server(node);
        Ok(())
    }
}

/// An id that the catalog has handed out, and that no table has, is that of a dropped table. Any other may be
/// that of a table which a later master has created, or a lost one.
fn bury_dropped_tables(board: &mut Board, catalog: &terrace_proto::cluster::Catalog) {
    let live: std::collections::HashSet<_> = catalog.tables.values().map(catalog::table_id).collect();
    let mut from = TableId(0);
    while let Some((&(table, _), region)) = board.map.regions.range((from, Bytes::new())..).next() {
        match table.0.checked_add(1) {
            _ if !unrecorded::is_unknown(catalog, table.0) && !live.contains(&table) => board.map.bury(region.id),
            Some(next) => from = TableId(next),
            None => return,
        }
    }
}
