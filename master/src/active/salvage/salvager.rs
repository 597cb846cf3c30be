//! The steps of a salvage: inspect, choose a source, write a checkpoint, and start a new Raft group.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use terrace_archive::{Archive, DryRun, Replayer};
use terrace_common::{ClusterVersion, Error, KeyRange, NodeId, RegionId, Result};
use terrace_env::time::timeout;
use terrace_proto::SALVAGE_INDEX_STEP;
use terrace_proto::cluster::step::{Action, Extract, Reseed};
use terrace_proto::cluster::{RegionDescriptor, RegionState};
use terrace_proto::v1::salvage_region_response::Source as SourceKind;
use terrace_proto::v1::{SalvageRegionRequest, SalvageRegionResponse};
use terrace_proto::{FIRST_REPLICAS, key_range};
use terrace_store::layout::Checkpoint;
use terrace_store::{FileCheck, Manifest, Purpose, Store};

use super::archived;
use super::evidence::{Candidate, Source};
use super::inspection::Inspection;
use crate::active::catalog_writer::CatalogWriter;
use crate::active::executor::Executor;
use crate::active::references::References;
use crate::active::replayer::RemoteReplayer;
use crate::active::state::ClusterState;
use crate::active::steps::{Precondition, StepSender};
use crate::catalog;
use crate::metadata::damage::FileChecker;
use crate::metadata::{checkpoints, documents};
use crate::plan::{self, ClusterView, ServerLoads};

/// How far the new epoch is above any known one. This is more splits and merges than the lost replicas can have made
/// without leaving a trace in the map or the store.
const EPOCH_MARGIN: u64 = 1000;
/// How long a salvage waits for a snapshot or a round of collection, which a failing store can draw out. The caller is
/// then told what it is waiting for, and tries again.
const REFERENCES_TIMEOUT: Duration = Duration::from_secs(10);
/// A sole voter elects itself with two syncs of its log, so this is ample even on a slow disk.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether a checkpoint was written by a salvage whose group never started, because the old group came back first.
/// `index` is the old group's manifest index.
pub(crate) fn is_abandoned(checkpoint: &Checkpoint, index: u64) -> bool {
    checkpoint.index > index && checkpoint.index.is_multiple_of(SALVAGE_INDEX_STEP)
}

/// What a region is to be rebuilt from.
struct SalvageState {
    source: Source,
    state: RegionState,
    /// The regions that a survivor's log splits off.
    children: Vec<RegionDescriptor>,
}

pub(crate) struct Salvager {
    pub state: Arc<ClusterState>,
    pub writer: Arc<CatalogWriter>,
    pub steps: Arc<StepSender>,
    pub executor: Arc<Executor>,
    pub store: Store,
    pub references: Arc<References>,
}

impl Salvager {
    /// Returns what a salvage would do, and does it if the request says `apply`.
    pub async fn salvage(self: Arc<Self>, request: SalvageRegionRequest) -> Result<SalvageRegionResponse> {
        let id = RegionId(request.region_id);
        self.state.wait_for_first_heartbeats().await;
        if !request.apply {
            let mut inspection = Inspection::run(&self.state, &self.steps, &self.store, id).await?;
            return Ok(self.prepare_salvage(&mut inspection, false).await?.1);
        }
        let _claimed = self.state.claim(&[id]).await;
        if self.state.catalog().requests.contains(&request.request_id)
            && let Some(outcome) = self.earlier_salvage(id).await
        {
            return Ok(outcome);
        }
        // The collector must not mistake the SSTs that are written here, or those of an old checkpoint, for unused.
        let busy = |_| Error::unavailable("a snapshot or a round of file collection must finish first");
        let _references = timeout(REFERENCES_TIMEOUT, self.references.lock_for_salvage()).await.map_err(busy)?;
        let mut inspection = Inspection::run(&self.state, &self.steps, &self.store, id).await?;
        let (salvaged, outcome) = self.prepare_salvage(&mut inspection, true).await?;
        if outcome.complete_until_ms < request.min_complete_until_ms {
            return Err(Error::invalid(format!(
                "region {id} would now lose more than was planned, since that source is out of reach: look at the plan again"
            )));
        }
        self.rebuild(&inspection, salvaged, request.request_id).await?;
        tracing::warn!(
            "region {id} has been salvaged from {:?} {} {}, with its writes up to {} ms after the Unix epoch",
            outcome.source(),
            outcome.source_name,
            outcome.source_server,
            outcome.complete_until_ms
        );
        Ok(outcome)
    }

    /// Chooses the source, and clips it to the region's range. With `flush`, the rows that are only in a survivor's log or
    /// in the archive are first written to SSTs.
    async fn prepare_salvage(
        &self,
        inspection: &mut Inspection,
        flush: bool,
    ) -> Result<(SalvageState, SalvageRegionResponse)> {
        let id = inspection.evidence.id;
        let no_source = || Error::corrupt(format!("nothing that is left of region {id} holds its first key"));
        let dry_run = DryRun(Archive::new(self.store.with_purpose(Purpose::Archive)));
        let mut chosen = self.choose_source(inspection).await?.ok_or_else(no_source)?;
        if matches!(chosen.source, Source::Survivor { .. })
            && let Some(stored) = stored_with_later_changes(&dry_run, inspection, &chosen.descriptor).await?
        {
            chosen = stored;
        }
        let Candidate { source, descriptor } = chosen;
        let mut state = RegionState { descriptor: Some(descriptor), ..RegionState::default() };
        let mut children = Vec::new();
        let mut outcome = SalvageRegionResponse {
            region_id: id.0,
            table: catalog::schema(&inspection.table).name,
            notes: std::mem::take(&mut inspection.notes),
            ..SalvageRegionResponse::default()
        };
        match &source {
            Source::Survivor { node, log, problems, .. } => {
                outcome.set_source(if log.is_empty() { SourceKind::Replica } else { SourceKind::SetAsideLog });
                outcome.source_server = self.state.with_view(|view| view.server_name(*node));
                outcome.source_name.clone_from(log);
                outcome.notes.extend(problems.iter().map(|problem| format!("the source is not intact: {problem}")));
                if flush {
                    let extract = Action::Extract(Extract { log: log.clone() });
                    let survivor = self.steps.send(*node, id, Precondition::default(), extract).await?.survivors.pop();
                    let (extracted, split_off) = survivor.map(|it| (it.state, it.children)).unwrap_or_default();
                    state = extracted.ok_or_else(no_source)?;
                    children = split_off;
                }
            }
            Source::Checkpoint(name) => {
                outcome.set_source(SourceKind::Checkpoint);
                outcome.source_name.clone_from(name);
            }
            Source::Initial => outcome.set_source(SourceKind::Founding),
        }

        let descriptor = state.descriptor.get_or_insert_default();
        let (range, next) = inspection.evidence.bounds(descriptor);
        let mut manifest = Manifest::parse(&descriptor.manifest)?;
        manifest.clip(std::slice::from_ref(&range));
        descriptor.manifest = manifest.encode_to_vec().into();
        descriptor.range = Some(range.clone().into());
        self.account_for_missing_files(&source, descriptor, &mut outcome).await?;
        if catalog::cluster_version(&self.state.catalog()) >= ClusterVersion::V2 {
            if !matches!(source, Source::Survivor { .. }) {
                let remote = RemoteReplayer::new(&self.state, &self.steps);
                let replayer: &dyn Replayer = if flush { &remote } else { &dry_run };
                outcome.notes.extend(archived::replay(replayer, inspection, descriptor).await?);
            }
            descriptor.sequence = archived::new_line(inspection, descriptor);
        }
        if next.0 != 0 && self.state.with_view(|view| view.map.region(next).is_none()) {
            outcome.notes.push(format!("no server reports region {next}, which follows it: salvage that one too"));
        }
        outcome.range = Some(range.into());
        outcome.complete_until_ms = descriptor.clock_ms;
        descriptor.region_id = id.0;
        descriptor.epoch = inspection.evidence.highest_epoch().max(descriptor.epoch).saturating_add(EPOCH_MARGIN);
        descriptor.next_region_id = next.0;
        descriptor.manifest_index =
            (inspection.highest_index / SALVAGE_INDEX_STEP + 1).saturating_mul(SALVAGE_INDEX_STEP);
        Ok((SalvageState { source, state, children }, outcome))
    }

    async fn choose_source(&self, inspection: &mut Inspection) -> Result<Option<Candidate>> {
        let best = inspection.evidence.best().cloned();
        let checkpoint = best.as_ref().filter(|best| matches!(best.source, Source::Checkpoint(_)));
        let Some(survivor) =
            checkpoint.and_then(|it| inspection.evidence.survivor_with_later_writes(&it.descriptor)).cloned()
        else {
            return Ok(best);
        };
        let mut checker = FileChecker::new(&self.store, FileCheck::Quick);
        let damage = checker.find_damage("", std::slice::from_ref(&survivor.descriptor)).await?;
        if damage.is_empty() {
            return Ok(Some(survivor));
        }
        if let Source::Survivor { node, .. } = survivor.source {
            let server = self.state.with_view(|view| view.server_name(node));
            inspection.notes.push(format!(
                "{server} has later writes, and cannot be used: {} of its files have been compacted and collected since",
                damage.len()
            ));
        }
        Ok(best)
    }

    /// Drops the manifest's entries for SSTs that are missing or damaged in the store. They are kept if the source is a
    /// running replica, which may have its own copies.
    async fn account_for_missing_files(
        &self,
        source: &Source,
        descriptor: &mut RegionDescriptor,
        outcome: &mut SalvageRegionResponse,
    ) -> Result<()> {
        let mut checker = FileChecker::new(&self.store, FileCheck::Quick);
        let descriptors = std::slice::from_mut(descriptor);
        if matches!(source, Source::Survivor { log, .. } if log.is_empty()) {
            let damage = checker.find_damage(&outcome.table, descriptors).await?;
            outcome.notes.extend(damage.iter().map(|it| format!("{it}: run 'terrace verify' afterwards")));
        } else {
            let damage = checker.drop_damaged(&outcome.table, descriptors).await?;
            outcome.notes.extend(damage.iter().map(|it| format!("the file {} is left out: {}", it.object, it.problem)));
            let lost = KeyRange::union(damage.into_iter().filter(|it| it.is_loss).map(|it| it.range).collect());
            outcome.lost_ranges = lost.into_iter().map(Into::into).collect();
        }
        Ok(())
    }

    async fn rebuild(&self, inspection: &Inspection, salvaged: SalvageState, request_id: u64) -> Result<()> {
        let id = inspection.evidence.id;
        let SalvageState { source, state, children } = salvaged;
        let descriptor = state.descriptor.clone().unwrap_or_default();
        let host = self.state.with_view(|view| choose_host(view, inspection, &source))?;
        self.writer.record_request(request_id).await?;
        for child in children
            .iter()
            .filter(|child| self.state.with_view(|view| needs_checkpoint(view, inspection, &descriptor, child)))
        {
            self.put_checkpoint(child).await?;
        }
        // Servers may have returned while the source was being flushed.
        self.state.with_view(|view| inspection.check_lost(view))?;
        self.put_checkpoint(&descriptor).await?;

        let old = self.state.with_view(|ClusterView { map, now, .. }| {
            let replicas = map.region(id).into_iter().flat_map(|region| &region.replicas);
            replicas.filter(|it| it.node != host && map.is_up(it.node, now)).cloned().collect::<Vec<_>>()
        });
        for replica in old {
            self.executor.remove_replica(id, replica.node, replica.id).await?;
        }
        let reseed = Reseed { replica_id: FIRST_REPLICAS + descriptor.manifest_index - 1, state: Some(state) };
        self.steps.send(host, id, Precondition::default(), Action::Reseed(reseed)).await?;
        let has_leader = |ClusterView { map, now, .. }: ClusterView| {
            map.leader(map.region(id).filter(|region| region.members_index >= descriptor.manifest_index)?, now)
        };
        let no_leader = || Error::unavailable(format!("the new replica of region {id} has not become its leader"));
        self.state.wait_for(ELECTION_TIMEOUT, has_leader).await.map(drop).ok_or_else(no_leader)
    }

    async fn put_checkpoint(&self, descriptor: &RegionDescriptor) -> Result<()> {
        let name = checkpoints::name_of(descriptor).to_string();
        let other = self.store.create_document(&name, &terrace_proto::encode_stored(descriptor)).await?;
        other.map_or(Ok(()), |_| Err(Error::unavailable(format!("another {name} has just been written"))))
    }

    /// The reply to a retried request, if an earlier attempt has made the region work again.
    async fn earlier_salvage(&self, id: RegionId) -> Option<SalvageRegionResponse> {
        let has_restarted = |view: ClusterView| {
            let region = view.map.region(id)?;
            (region.members_index >= SALVAGE_INDEX_STEP && plan::has_majority(view, region)).then(|| region.clone())
        };
        let region = self.state.with_view(has_restarted)?;
        self.state.wait_for(ELECTION_TIMEOUT, |ClusterView { map, now, .. }| map.leader(map.region(id)?, now)).await?;
        let first = Checkpoint {
            table: region.table,
            region: id,
            index: region.members_index / SALVAGE_INDEX_STEP * SALVAGE_INDEX_STEP,
        };
        let first = documents::get::<RegionDescriptor>(&self.store, &first.to_string()).await.ok().flatten();
        Some(SalvageRegionResponse {
            region_id: id.0,
            table: catalog::schema(catalog::table_by_id(&self.state.catalog(), region.table)?).name,
            range: Some(region.range.into()),
            source: SourceKind::EarlierAttempt.into(),
            complete_until_ms: first.map_or(0, |descriptor| descriptor.clock_ms),
            ..SalvageRegionResponse::default()
        })
    }
}

/// The best candidate in the store, if the archive takes it further than `survivor`.
async fn stored_with_later_changes(
    dry_run: &DryRun,
    inspection: &Inspection,
    survivor: &RegionDescriptor,
) -> Result<Option<Candidate>> {
    let Some(stored) = inspection.evidence.best_stored() else { return Ok(None) };
    let (range, _) = inspection.evidence.bounds(&stored.descriptor);
    let mut replayed = RegionDescriptor { range: Some(range.into()), ..stored.descriptor.clone() };
    archived::replay(dry_run, inspection, &mut replayed).await?;
    let is_later = replayed.sequence > stored.descriptor.sequence && archived::is_later(&replayed, survivor);
    Ok(is_later.then(|| stored.clone()))
}

/// The server for the new voter: the survivor's, which has the fast SSTs, if it accepts replicas, and otherwise the one
/// with the fewest replicas.
fn choose_host(view: ClusterView, inspection: &Inspection, source: &Source) -> Result<NodeId> {
    let mut loads = ServerLoads::new(view);
    let survivor = if let Source::Survivor { node, .. } = source { Some(*node) } else { None };
    let preferred = survivor.into_iter().chain(loads.place(1).unwrap_or_default());
    let is_fit = |node: &NodeId| loads.accepts_replicas(*node) && inspection.salvage_capable.contains(node);
    preferred.chain(inspection.salvage_capable.iter().copied()).find(is_fit).ok_or_else(|| {
        Error::invalid(format!(
            "no region server of this release is up and takes replicas: start one, and then salvage region {}",
            inspection.evidence.id
        ))
    })
}

/// Whether `child`, which a split in the survivor's log created, lies outside the salvaged region and has left no other
/// trace. Without a checkpoint, its rows would be lost.
fn needs_checkpoint(
    view: ClusterView,
    inspection: &Inspection,
    salvaged: &RegionDescriptor,
    child: &RegionDescriptor,
) -> bool {
    let start = key_range(&child.range).start;
    !key_range(&salvaged.range).contains(&start)
        && view
            .map
            .region_for_key(inspection.table_id(), &start)
            .is_none_or(|holder| holder.id == inspection.evidence.id)
        && inspection.evidence.stored.iter().all(|it| it.epoch < child.epoch || !it.range.contains(&start))
}
