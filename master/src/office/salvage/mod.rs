//! Rebuilds a region that has lost its majority, from its best survivor or else from a checkpoint.
//!
//! The region keeps its id, and gets a new Raft group with one voter. The group's log index and term start at a
//! *base* above all that the old group can have reached, and so do its replica ids and its epoch. So the map and
//! the checkpoints prefer it by their usual rules, old replicas that return are removed as non-members, and the
//! planner adds the other replicas.
//!
//! The checkpoint at the base is written before any old replica is removed, so an attempt that is interrupted
//! leaves the next one its source.

mod choice;
mod inquiry;

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use terrace_common::{Error, KeyRange, NodeId, RegionId, Result};
use terrace_proto::SALVAGE_INDEX_STEP;
use terrace_proto::cluster::step::{Action, Extract, Reseed};
use terrace_proto::cluster::{RegionDescriptor, RegionState};
use terrace_proto::v1::salvage_region_response::Source as SourceKind;
use terrace_proto::v1::{SalvageRegionRequest, SalvageRegionResponse};
use terrace_proto::{Checkpoint, FIRST_REPLICAS, key_range};
use terrace_store::{FileCheck, Manifest};

use super::Office;
use super::steps::Given;
use crate::images::damage::FileChecker;
use crate::plan::{self, Fleet, Situation};
use crate::{catalog, images};
use choice::{Candidate, Source};
use inquiry::{Inquiry, address};

/// More splits and merges than the lost replicas can have made without a trace in the map or the store.
const EPOCH_MARGIN: u64 = 1000;
/// A restore of a backup can hold the lock for hours. The caller is told what it waits for, and tries again.
const REFERENCES_TIMEOUT: Duration = Duration::from_secs(10);
/// A sole voter elects itself with two syncs of its log.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether a checkpoint is that of a salvage whose group never started, since the old group, which is at `index`,
/// came back first.
pub(super) fn is_abandoned(checkpoint: &Checkpoint, index: u64) -> bool {
    checkpoint.index > index && checkpoint.index.is_multiple_of(SALVAGE_INDEX_STEP)
}

/// What a region is to be rebuilt from.
struct Material {
    source: Source,
    state: RegionState,
    /// The regions that a survivor's log splits off.
    children: Vec<RegionDescriptor>,
}

impl Office {
    pub async fn salvage(self: Arc<Self>, request: SalvageRegionRequest) -> Result<SalvageRegionResponse> {
        // In a task of its own, so that a caller who gives up does not leave the work half done.
        let task = tokio::spawn(self.ended.clone().run_until_cancelled_owned(self.run_salvage(request)));
        task.await.ok().flatten().unwrap_or_else(|| Err(Error::unavailable("the leading master has changed")))
    }

    async fn run_salvage(self: Arc<Self>, request: SalvageRegionRequest) -> Result<SalvageRegionResponse> {
        let id = RegionId(request.region_id);
        self.listen().await;
        if !request.apply {
            let mut inquiry = Inquiry::open(&self, id).await?;
            return Ok(self.prepare_salvage(&mut inquiry, false).await?.1);
        }
        let _claimed = self.claim(&[id]).await;
        if self.catalog().requests.contains(&request.request_id)
            && let Some(outcome) = self.earlier_salvage(id).await
        {
            return Ok(outcome);
        }
        // The collector must not take the files that are written here, or those of an old checkpoint, for unused.
        let busy = |_| Error::unavailable("a restore, a snapshot or a round of file collection must finish first");
        let _references = terrace_env::time::timeout(REFERENCES_TIMEOUT, self.references.lock()).await.map_err(busy)?;
        let mut inquiry = Inquiry::open(&self, id).await?;
        let (material, outcome) = self.prepare_salvage(&mut inquiry, true).await?;
        if outcome.complete_until_ms < request.min_complete_until_ms {
            return Err(Error::invalid(format!(
                "region {id} would now lose more than was planned, since that source is out of reach: look at the plan again"
            )));
        }
        self.rebuild(&inquiry, material, request.request_id).await?;
        tracing::warn!(
            "region {id} has been salvaged from {:?} {} {}, with its writes up to {} ms after the Unix epoch",
            outcome.source(),
            outcome.source_name,
            outcome.source_server,
            outcome.complete_until_ms
        );
        Ok(outcome)
    }

    /// Chooses the source and fits it to the region. With `flush`, its files have all its writes.
    async fn prepare_salvage(&self, inquiry: &mut Inquiry, flush: bool) -> Result<(Material, SalvageRegionResponse)> {
        let id = inquiry.evidence.id;
        let no_source = || Error::corrupt(format!("nothing that is left of region {id} holds its first key"));
        let Candidate { source, descriptor } = self.choose_source(inquiry).await?.ok_or_else(no_source)?;
        let (mut state, mut children) =
            (RegionState { descriptor: Some(descriptor), ..RegionState::default() }, Vec::new());
        let mut outcome = SalvageRegionResponse {
            region_id: id.0,
            table: catalog::schema(&inquiry.table).name,
            notes: std::mem::take(&mut inquiry.notes),
            ..SalvageRegionResponse::default()
        };
        match &source {
            Source::Survivor { node, log, problems, .. } => {
                outcome.set_source(if log.is_empty() { SourceKind::Replica } else { SourceKind::SetAsideLog });
                outcome.source_server = self.look(|situation| address(situation, *node));
                outcome.source_name.clone_from(log);
                outcome.notes.extend(problems.iter().map(|problem| format!("the source is not intact: {problem}")));
                if flush {
                    let extract = Action::Extract(Extract { log: log.clone() });
                    let survivor = self.send(*node, id, Given::default(), extract).await?.survivors.pop();
                    let (extracted, split_off) = survivor.map(|it| (it.state, it.children)).unwrap_or_default();
                    (state, children) = (extracted.ok_or_else(no_source)?, split_off);
                }
            }
            Source::Checkpoint(name) => {
                outcome.set_source(SourceKind::Checkpoint);
                outcome.source_name.clone_from(name);
            }
            Source::Founding => outcome.set_source(SourceKind::Founding),
        }

        let descriptor = state.descriptor.get_or_insert_default();
        let (range, next) = inquiry.evidence.bounds(descriptor);
        let mut manifest = Manifest::parse(&descriptor.manifest)?;
        manifest.clip(std::slice::from_ref(&range));
        descriptor.manifest = manifest.encode_to_vec().into();
        self.account_for_missing_files(&source, descriptor, &mut outcome).await?;
        if next.0 != 0 && self.look(|situation| situation.map.region(next).is_none()) {
            outcome.notes.push(format!("no server reports region {next}, which follows it: salvage that one too"));
        }
        (outcome.range, outcome.complete_until_ms) = (Some(range.into()), descriptor.clock_ms);
        descriptor.region_id = id.0;
        descriptor.epoch = inquiry.evidence.highest_epoch().max(descriptor.epoch).saturating_add(EPOCH_MARGIN);
        descriptor.range.clone_from(&outcome.range);
        descriptor.next_region_id = next.0;
        descriptor.manifest_index = (inquiry.highest_index / SALVAGE_INDEX_STEP + 1).saturating_mul(SALVAGE_INDEX_STEP);
        Ok((Material { source, state, children }, outcome))
    }

    async fn choose_source(&self, inquiry: &mut Inquiry) -> Result<Option<Candidate>> {
        let best = inquiry.evidence.best().cloned();
        let checkpoint = best.as_ref().filter(|best| matches!(best.source, Source::Checkpoint(_)));
        let Some(fuller) = checkpoint.and_then(|it| inquiry.evidence.fuller_survivor(&it.descriptor)).cloned() else {
            return Ok(best);
        };
        let mut checker = FileChecker::new(self.store.clone(), FileCheck::Quick);
        let damage = checker.find_damage("", std::slice::from_ref(&fuller.descriptor)).await?;
        if damage.is_empty() {
            return Ok(Some(fuller));
        }
        if let Source::Survivor { node, .. } = fuller.source {
            let server = self.look(|situation| address(situation, node));
            inquiry.notes.push(format!(
                "{server} has later writes, and cannot be used: {} of its files have been compacted and collected since",
                damage.len()
            ));
        }
        Ok(best)
    }

    /// Drops the entries of files that the store lacks. A running replica keeps them, since it may have its own copies.
    async fn account_for_missing_files(
        &self,
        source: &Source,
        descriptor: &mut RegionDescriptor,
        outcome: &mut SalvageRegionResponse,
    ) -> Result<()> {
        let (mut checker, images) =
            (FileChecker::new(self.store.clone(), FileCheck::Quick), std::slice::from_mut(descriptor));
        if matches!(source, Source::Survivor { log, .. } if log.is_empty()) {
            let damage = checker.find_damage(&outcome.table, images).await?;
            outcome.notes.extend(damage.iter().map(|it| format!("{it}: run 'terrace verify' afterwards")));
        } else {
            let damage = checker.drop_damaged(&outcome.table, images).await?;
            outcome.notes.extend(damage.iter().map(|it| format!("the file {} is left out: {}", it.object, it.problem)));
            let lost = KeyRange::union(damage.into_iter().filter(|it| it.is_loss).map(|it| it.range).collect());
            outcome.lost_ranges = lost.into_iter().map(Into::into).collect();
        }
        Ok(())
    }

    async fn rebuild(&self, inquiry: &Inquiry, material: Material, request_id: u64) -> Result<()> {
        let (id, Material { source, state, children }) = (inquiry.evidence.id, material);
        let descriptor = state.descriptor.clone().unwrap_or_default();
        let host = self.look(|situation| choose_host(situation, inquiry, &source))?;
        self.edit(request_id, |_| Ok(())).await?;
        for child in
            children.iter().filter(|child| self.look(|situation| is_unrecorded(situation, inquiry, &descriptor, child)))
        {
            self.put_checkpoint(child).await?;
        }
        // Servers may have returned while the source was being flushed.
        self.look(|situation| inquiry.check_lost(situation))?;
        self.put_checkpoint(&descriptor).await?;

        let old = self.look(|Situation { map, now, .. }| {
            let replicas = map.region(id).into_iter().flat_map(|region| &region.replicas);
            replicas.filter(|it| it.node != host && map.is_up(it.node, now)).cloned().collect::<Vec<_>>()
        });
        for replica in old {
            self.act(id, None, plan::Action::Remove(replica.node, replica.id)).await?;
        }
        let reseed = Reseed { replica_id: FIRST_REPLICAS + descriptor.manifest_index - 1, state: Some(state) };
        self.send(host, id, Given::default(), Action::Reseed(reseed)).await?;
        let is_led = |Situation { map, now, .. }: Situation| {
            map.leader(map.region(id).filter(|region| region.members_index >= descriptor.manifest_index)?, now)
        };
        let unled = || Error::unavailable(format!("the new replica of region {id} has not become its leader"));
        self.until(ELECTION_TIMEOUT, is_led).await.map(drop).ok_or_else(unled)
    }

    async fn put_checkpoint(&self, descriptor: &RegionDescriptor) -> Result<()> {
        let name = Checkpoint::of(descriptor).to_string();
        let other = self.store.create_document(&name, &terrace_proto::store(descriptor)).await?;
        other.map_or(Ok(()), |_| Err(Error::unavailable(format!("another {name} has just been written"))))
    }

    /// The outcome for a retry, if the region works again.
    async fn earlier_salvage(&self, id: RegionId) -> Option<SalvageRegionResponse> {
        let has_restarted = |situation: Situation| {
            let region = situation.map.region(id)?;
            (region.members_index >= SALVAGE_INDEX_STEP && plan::has_majority(situation, region))
                .then(|| region.clone())
        };
        let region = self.look(has_restarted)?;
        self.until(ELECTION_TIMEOUT, |Situation { map, now, .. }| map.leader(map.region(id)?, now)).await?;
        let first = Checkpoint {
            table: region.table,
            region: id,
            index: region.members_index / SALVAGE_INDEX_STEP * SALVAGE_INDEX_STEP,
        };
        let first = images::get::<RegionDescriptor>(&self.store, &first.to_string()).await.ok().flatten();
        Some(SalvageRegionResponse {
            region_id: id.0,
            table: catalog::schema(catalog::table_by_id(&self.catalog(), region.table)?).name,
            range: Some(region.range.into()),
            source: SourceKind::EarlierAttempt.into(),
            complete_until_ms: first.map_or(0, |descriptor| descriptor.clock_ms),
            ..SalvageRegionResponse::default()
        })
    }
}

/// The survivor's server, which has the fast files, if it takes replicas. Otherwise the one that has fewest.
fn choose_host(situation: Situation, inquiry: &Inquiry, source: &Source) -> Result<NodeId> {
    let mut fleet = Fleet::new(situation);
    let survivor = if let Source::Survivor { node, .. } = source { Some(*node) } else { None };
    let preferred = survivor.into_iter().chain(fleet.place(1).unwrap_or_default());
    let is_fit = |node: &NodeId| fleet.takes(*node) && inquiry.capable.contains(node);
    preferred.chain(inquiry.capable.iter().copied()).find(is_fit).ok_or_else(|| {
        Error::invalid(format!(
            "no region server of this release is up and takes replicas: start one, and then salvage region {}",
            inquiry.evidence.id
        ))
    })
}

/// Whether a child of a split in the survivor's log lies outside the salvaged region, and has left no other trace.
fn is_unrecorded(
    situation: Situation,
    inquiry: &Inquiry,
    salvaged: &RegionDescriptor,
    child: &RegionDescriptor,
) -> bool {
    let start = key_range(&child.range).start;
    !key_range(&salvaged.range).contains(&start)
        && situation.map.holder(inquiry.table_id(), &start).is_none_or(|holder| holder.id == inquiry.evidence.id)
        && inquiry.evidence.stored.iter().all(|it| it.epoch < child.epoch || !it.range.contains(&start))
}
