//! Starts the first regions of new and restored tables.
//!
//! The catalog lists them as founders until all have a leader. Seeding a replica twice changes nothing.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_common::{Error, KeyRange, NodeId, RegionId, Result, TableId};
use terrace_proto::cluster::step::{Action, Create, Empty};
use terrace_proto::cluster::{Catalog, InitialRegion, Member, RegionDescriptor, TableRecord};
use tokio::task::JoinSet;

use super::Office;
use super::steps::{Given, PARALLEL_STEPS};
use crate::plan::{Fleet, Situation};
use crate::{catalog, images};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
const ELECTION_TIME: Duration = Duration::from_secs(5);

impl Office {
    pub(super) async fn keep_founding(self: Arc<Self>) {
        self.listen().await;
        let (mut running, mut tasks) = (HashSet::new(), JoinSet::new());
        loop {
            let unattended = |situation: Situation| {
                let founding = situation.catalog.tables.values().filter(|table| !table.initial_regions.is_empty());
                founding.map(catalog::table_id).find(|id| !running.contains(id))
            };
            tokio::select! {
                Some(id) = self.until(Duration::MAX, unattended) => {
                    running.insert(id);
                    tasks.spawn(self.clone().found_until_done(id));
                }
                Some(Ok(id)) = tasks.join_next() => running.retain(|other| *other != id),
            }
        }
    }

    async fn found_until_done(self: Arc<Self>, id: TableId) -> TableId {
        for failures in 0u32.. {
            let Err(error) = self.found(id).await else { break };
            if failures.is_power_of_two() && failures >= 8 {
                tracing::warn!("cannot start the regions of table {id}, and will keep trying: {error}");
            }
            terrace_env::time::sleep(RETRY_PAUSE).await;
        }
        id
    }

    async fn found(self: &Arc<Self>, id: TableId) -> Result<()> {
        self.edit(0, |catalog| self.place(catalog, id)).await?;
        let Some(table) = catalog::table_by_id(&self.catalog(), id).cloned() else { return Ok(()) };
        let sources = match table.manifest_id {
            0 => Vec::new(),
            descriptor => {
                // Masters that are rebuilt from the checkpoint must not place these regions a second time.
                self.checkpoint().await?;
                images::get_image(&self.store, descriptor).await?.regions
            }
        };
        let seeds = (0..table.initial_regions.len()).flat_map(|at| {
            let (members, descriptor) =
                (table.initial_regions[at].members.clone(), first_image(&table, at, sources.get(at)));
            // The first member stands for election at once, so it is seeded last.
            members.clone().into_iter().rev().map(move |member| {
                (
                    NodeId(member.node_id),
                    Create {
                        replica_id: member.replica_id,
                        members: members.clone(),
                        descriptor: Some(descriptor.clone()),
                    },
                )
            })
        });
        let seed = |(node, create): (NodeId, Create)| {
            let (office, region) =
                (self.clone(), RegionId(create.descriptor.as_ref().map_or(0, |descriptor| descriptor.region_id)));
            // A server that is down gets its replicas later, like any that is missing one.
            async move { drop(office.send(node, region, Given::default(), Action::Create(create)).await) }
        };
        stream::iter(seeds.collect::<Vec<_>>()).for_each_concurrent(PARALLEL_STEPS, seed).await;

        let all_led = |Situation { map, now, .. }: Situation| {
            map.chain(id)?.iter().try_for_each(|region| map.leader(region, now).map(drop))
        };
        self.until(ELECTION_TIME, all_led).await.ok_or_else(|| Error::unavailable("some have no leader"))?;
        if table.manifest_id != 0 {
            // Their checkpoints take the image's place in a recovery.
            self.survey(id, Action::Fence(Empty {})).await?;
        }
        self.edit(0, |catalog| {
            for table in catalog.tables.values_mut().filter(|table| catalog::table_id(table) == id) {
                (table.initial_regions, table.manifest_id) = Default::default();
            }
            Ok(())
        })
        .await
    }

    /// Gives a table's founders their members, unless they have them.
    pub fn place(&self, catalog: &mut Catalog, id: TableId) -> Result<()> {
        let Catalog { tables, servers, .. } = catalog;
        let Some(table) = tables.values_mut().find(|table| catalog::table_id(table) == id) else { return Ok(()) };
        let member = |(replica_id, node): (u64, NodeId)| {
            let address = servers.get(&node.0).map(|server| server.address.clone()).unwrap_or_default();
            Member { replica_id, node_id: node.0, address, learner: false }
        };
        self.look(|situation| {
            let mut fleet = Fleet::new(situation);
            for founder in table.initial_regions.iter_mut().filter(|founder| founder.members.is_empty()) {
                let nodes = fleet
                    .place(table.replicas as usize)
                    .ok_or_else(|| too_few_servers(table.replicas, fleet.takers()))?;
                founder.members = (1..).zip(nodes).map(member).collect();
            }
            Ok(())
        })
    }
}

fn too_few_servers(replicas: u32, up: usize) -> Error {
    let up = if up == 1 { "1 is".to_owned() } else { format!("{up} are") };
    Error::invalid(format!(
        "{replicas} replicas need as many region servers, and {up} up: start more, or ask for fewer replicas"
    ))
}

/// The state that a table's founder at position `at` starts from. `source` is its part of a restored image.
pub(super) fn first_image(table: &TableRecord, at: usize, source: Option<&RegionDescriptor>) -> RegionDescriptor {
    let (InitialRegion { region_id, start, .. }, next) =
        (&table.initial_regions[at], table.initial_regions.get(at + 1));
    let range = KeyRange { start: start.clone(), end: next.map(|next| next.start.clone()).unwrap_or_default() };
    let (source, mut schema) = (source.cloned().unwrap_or_default(), catalog::schema(table));
    // The files may be from before the table's last change, which the region must then go through.
    if let Some(theirs) = source.schema.clone() {
        (schema.generation, schema.families) = (theirs.generation, theirs.families);
    }
    RegionDescriptor {
        region_id: *region_id,
        epoch: 1,
        range: Some(range.into()),
        next_region_id: next.map_or(0, |next| next.region_id),
        schema: Some(schema),
        manifest_index: 1,
        ..source
    }
}
