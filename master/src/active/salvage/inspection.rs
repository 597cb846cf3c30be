//! Gathers what the servers and the store have left of a lost region, without changing anything.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use terrace_common::{Error, KeyRange, NodeId, RegionId, Result, TableId};
use terrace_proto::cluster::server_record::State;
use terrace_proto::cluster::step::{Action, Inspect};
use terrace_proto::cluster::{RegionDescriptor, StepReply, Survivor, TableRecord};
use terrace_proto::key_range;
use terrace_store::Store;
use terrace_store::checkpoints::CheckpointListing;

use super::evidence::{Candidate, Evidence, Extent, Source};
use crate::active::creation::initial_descriptor;
use crate::active::state::ClusterState;
use crate::active::steps::{PARALLEL_STEPS, Precondition, StepSender};
use crate::catalog;
use crate::metadata::checkpoints::{self, TableCheckpoints};
use crate::metadata::documents;
use crate::plan::{ClusterView, has_majority, holes};

/// How long to wait for a report of the region before taking it for a hole in the table. The new region of a split goes
/// unreported for a heartbeat or two.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Inspection {
    pub table: TableRecord,
    pub evidence: Evidence,
    /// The highest log index or term that the region is known to have had.
    pub highest_index: u64,
    /// The servers whose release has the steps of a salvage.
    pub salvage_capable: Vec<NodeId>,
    /// Remarks for the operator.
    pub notes: Vec<String>,
    has_running_survivor: bool,
}

impl Inspection {
    /// Fails unless the region is lost.
    pub async fn run(state: &ClusterState, steps: &StepSender, store: &Store, id: RegionId) -> Result<Self> {
        state.wait_until(REPORT_TIMEOUT, |view| view.map.region(id).is_some()).await;
        let (table, start) = state.with_view(|view| locate(view, id))?;
        let mut inspection = Self {
            table,
            evidence: Evidence { id, start, ..Evidence::default() },
            highest_index: 0,
            salvage_capable: Vec::new(),
            notes: Vec::new(),
            has_running_survivor: false,
        };
        state.with_view(|view| inspection.check_lost(view))?;
        inspection.ask_servers(state, steps).await?;
        state.with_view(|view| inspection.check_lost(view))?;
        inspection.read_checkpoints(store).await?;
        inspection.add_initial_state(store).await?;
        state.with_view(|view| inspection.read_map(view));
        Ok(inspection)
    }

    pub fn table_id(&self) -> TableId {
        catalog::table_id(&self.table)
    }

    /// Fails if the region has a leader, or could elect one.
    pub fn check_lost(&self, view: ClusterView) -> Result<()> {
        let id = self.evidence.id;
        let Some(region) = view.map.region(id) else { return locate(view, id).map(drop) };
        let why = if let Some(leader) = view.map.leader(region, view.now) {
            format!("it has a leader, on {}", view.server_name(leader))
        } else if self.has_running_survivor && has_majority(view, region) {
            // A majority of empty replicas cannot elect a leader, which is why this also requires a survivor.
            "most of its replicas are up, and can elect a leader".to_owned()
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("region {id} needs no salvage: {why}")))
    }

    async fn ask_servers(&mut self, state: &ClusterState, steps: &StepSender) -> Result<()> {
        let (id, inspect) = (self.evidence.id, Inspect { table_id: self.table_id().0 });
        let up = state.with_view(|view| view.map.up_servers(view.now));
        let ask =
            |node| async move { (node, steps.send(node, id, Precondition::default(), Action::Inspect(inspect)).await) };
        let mut replies: Vec<_> = stream::iter(up).map(ask).buffer_unordered(PARALLEL_STEPS).collect().await;
        replies.sort_by_key(|(node, _)| *node);
        for (node, reply) in replies {
            let (server, has_replica) = state.with_view(|view| {
                let replicas = view.map.region(id).map(|region| &region.replicas[..]).unwrap_or_default();
                (view.server_name(node), replicas.iter().any(|replica| replica.node == node))
            });
            match reply {
                Ok(reply) => self.add_reply(node, &server, reply),
                Err(error) if !error.message().contains("does not know the step") => {
                    return Err(error.context(format_args!("cannot ask {server} for its replicas of region {id}")));
                }
                Err(_) if has_replica => {
                    return Err(Error::invalid(format!(
                        "{server} has a replica of region {id}, and runs an older release, which cannot salvage it: \
                         restart that server with this release"
                    )));
                }
                Err(_) => self.notes.push(format!(
                    "{server} runs an older release, so any logs that it has set aside were not searched"
                )),
            }
        }
        Ok(())
    }

    fn add_reply(&mut self, node: NodeId, server: &str, reply: StepReply) {
        self.salvage_capable.push(node);
        self.notes.extend(reply.problems.iter().map(|problem| format!("on {server}, {problem}")));
        self.evidence.stored.extend(reply.neighbours.iter().map(Extent::of));
        for Survivor { log, state, last, problems, .. } in reply.survivors {
            let (descriptor, last) =
                (state.and_then(|state| state.descriptor).unwrap_or_default(), last.unwrap_or_default());
            if checkpoints::name_of(&descriptor).table == self.table_id() {
                self.has_running_survivor |= log.is_empty();
                self.highest_index = self.highest_index.max(last.index).max(last.term).max(descriptor.manifest_index);
                self.add_candidate(Source::Survivor { node, log, last, problems }, descriptor);
            }
        }
    }

    /// Reads all of the table's checkpoints, since a checkpoint's name does not say which keys it covers.
    async fn read_checkpoints(&mut self, store: &Store) -> Result<()> {
        let table = self.table_id();
        let listed = CheckpointListing::read(store, Some(table)).await?;
        let own = listed.iter().filter(|it| it.name.region == self.evidence.id);
        self.highest_index = own.map(|it| it.name.index).fold(self.highest_index, u64::max);
        let found = TableCheckpoints::read(store, table, &listed).await?;
        let skipped = |name| format!("the checkpoint {name} is damaged, and was skipped");
        self.notes.extend(found.damaged_objects().into_iter().map(skipped));
        for descriptor in &found.intact {
            self.evidence.stored.push(Extent::of(descriptor));
            self.add_candidate(Source::Checkpoint(found.object_of(descriptor)), descriptor.clone());
        }
        Ok(())
    }

    /// Adds the last resorts: the initial descriptors of a table that is still being created, and an empty region.
    async fn add_initial_state(&mut self, store: &Store) -> Result<()> {
        let sources = match self.table.manifest_id {
            0 => Vec::new(),
            manifest_id => documents::get_manifest(store, manifest_id).await?.regions,
        };
        for at in 0..self.table.initial_regions.len() {
            self.add_candidate(Source::Initial, initial_descriptor(&self.table, at, sources.get(at)));
        }
        self.add_candidate(
            Source::Initial,
            RegionDescriptor { schema: self.table.schema.clone(), ..RegionDescriptor::default() },
        );
        Ok(())
    }

    fn read_map(&mut self, view: ClusterView) {
        let ClusterView { map, catalog, .. } = view;
        let regions = map.overlapping(self.table_id(), &KeyRange::all());
        self.evidence.reported =
            regions.map(|it| (Extent { id: it.id, epoch: it.epoch.0, range: it.range.clone() }, it.next)).collect();
        let region = map.region(self.evidence.id);
        if let Some(region) = region {
            self.highest_index = self.highest_index.max(region.members_index).max(region.manifest_index);
        }
        // A node whose address another has taken cannot return: it has lost its disk, or has set its log aside.
        let away = catalog.servers.iter().filter(|(node, server)| {
            server.state() != State::Removed
                && !view.is_serving(&server.address)
                && region.is_none_or(|region| region.peers.is_empty() || region.peer_on(NodeId(**node)).is_some())
        });
        self.notes.extend(away.map(|(_, server)| {
            format!("{} is down, and may have later writes: if it returns, its replica is deleted", server.address)
        }));
    }

    fn add_candidate(&mut self, source: Source, descriptor: RegionDescriptor) {
        if key_range(&descriptor.range).contains(&self.evidence.start) {
            self.evidence.candidates.push(Candidate { source, descriptor });
        }
    }
}

/// A region's table and first key, whether or not a server reports it.
fn locate(view: ClusterView, id: RegionId) -> Result<(TableRecord, Bytes)> {
    let ClusterView { map, catalog, .. } = view;
    let unknown = || Error::not_found(format!("there is no region {id}: 'terrace status' names those that are lost"));
    let Some(region) = map.region(id) else {
        let placed =
            catalog.tables.values().filter(|table| table.initial_regions.iter().all(|it| !it.members.is_empty()));
        let mut found = placed.filter_map(|table| {
            let (_, start) = holes(view, catalog::table_id(table)).into_iter().find(|(hole, _)| *hole == id)?;
            Some((table.clone(), start))
        });
        return found.next().ok_or_else(unknown);
    };
    if let Some((successor, _)) = holes(view, region.table).iter().find(|(_, start)| *start == region.range.start) {
        return Err(Error::invalid(format!("region {successor} has taken the place of region {id}: salvage that one")));
    }
    Ok((catalog::table_by_id(catalog, region.table).ok_or_else(unknown)?.clone(), region.range.start.clone()))
}
