//! The copy's side of a standby: answers the source's master.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{ClusterId, ClusterVersion, Error, ErrorKind, Result, Schema, check_table_name, limits, text};
use terrace_proto::access::Caller;
use terrace_proto::cluster::feed::Message;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{self, Catalog, Feed, FeedReply, Follow, IncomingStandby, SourcePosition, TableRecord};
use terrace_proto::v1::standby::State;
use terrace_proto::{key_range, v1};

use super::{end, install, is_copy, is_live, promotion};
use crate::active::{ActiveMaster, PARALLEL_STEPS, Precondition};
use crate::plan::ClusterView;
use crate::{catalog, services};

/// Bounds what a record keeps of the source's addresses, which are only shown.
const MAX_ADDRESS_BYTES: usize = 4096;

pub(crate) async fn accept(
    active: Arc<ActiveMaster>,
    request: v1::AcceptStandbyRequest,
) -> Result<v1::AcceptStandbyResponse> {
    let name = &request.table;
    check_table_name(name)?;
    limits::check_size("the source's addresses", request.source_addresses.len(), MAX_ADDRESS_BYTES)?;
    services::check_replica_count(request.replicas.unwrap_or(1))?;
    if request.must_exist {
        let catalog = active.state.catalog();
        let known = catalog.incoming_standbys.get(name).filter(|record| record.link_id == request.link_id);
        return known.map(|_| v1::AcceptStandbyResponse::default()).ok_or_else(unknown);
    }
    let edit = |catalog: &mut Catalog| {
        let needed = ClusterVersion::V2.max(ClusterVersion::decode(request.source_cluster_version));
        catalog::cluster_version(catalog).require(needed, "a standby")?;
        if catalog.cluster_id == request.source_cluster_id {
            return Err(Error::invalid("it is the table's own cluster, and a standby must be in another"));
        }
        let former = catalog.incoming_standbys.get(name).cloned().unwrap_or_default();
        let has_same_source =
            (former.source_cluster_id, former.source_table_id) == (request.source_cluster_id, request.source_table_id);
        if has_same_source && request.worker < former.worker {
            return Err(superseded());
        }
        // A copy that is left of an earlier standby of the same table can go on from where it is.
        let resumes = has_same_source && is_copy(catalog, name) && catalog.tables[name].closing.is_none();
        if !resumes && (catalog.tables.contains_key(name) || is_live(former.state()) && !has_same_source) {
            let what = if catalog.tables.contains_key(name) { "a table" } else { "another cluster's standby" };
            return Err(Error::new(ErrorKind::AlreadyExists, format!("it has {what} named {}", text::quote(name))));
        }
        let record = IncomingStandby {
            link_id: request.link_id,
            source_cluster_id: request.source_cluster_id,
            source_table_id: request.source_table_id,
            source_addresses: text::escape(&request.source_addresses),
            source_generation: former.source_generation,
            replicas: request.replicas,
            worker: request.worker,
            state: if resumes { State::Following } else { State::Copying }.into(),
            ..IncomingStandby::default()
        };
        catalog.incoming_standbys.insert(name.clone(), record);
        // On the way back, the record of the former table's promotion would answer for this standby's.
        catalog.outgoing_standbys.retain(|table, record| table != name || is_live(record.state()));
        Ok(())
    };
    active.writer.edit_once(0, edit).await?;
    active.standbys.contacts.lock().remove(name);
    let source = ClusterId(request.source_cluster_id);
    tracing::info!("table {} is now a standby of cluster {source}", text::quote(name));
    Ok(v1::AcceptStandbyResponse { has_copy: is_copy(&active.state.catalog(), name) })
}

pub(crate) async fn feed(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::FeedStandbyRequest,
) -> Result<v1::FeedStandbyResponse> {
    let v1::FeedStandbyRequest { table, link_id, worker, message } = request;
    let Feed { staging_key, message } = terrace_proto::decode_stored("the source's message", message)?;
    let message = message.ok_or_else(|| Error::invalid("this build does not know the source's message"))?;
    let receiver = Receiver { active: &active, table, link_id, worker, staging_key };
    let mut reply = FeedReply::default();
    if is_live(receiver.record(&active.state.catalog())?.state()) {
        receiver.receive(&caller, message, &mut reply).await?;
    }
    let IncomingStandby { state, is_complete, source_generation, installed_key, .. } =
        receiver.record(&active.state.catalog())?;
    let reply = FeedReply { state, is_complete, source_generation, installed_key, ..reply };
    Ok(v1::FeedStandbyResponse { reply: terrace_proto::encode_stored(&reply) })
}

fn unknown() -> Error {
    Error::not_found("it does not know this standby: remove the standby, and create it again")
}

fn superseded() -> Error {
    Error::invalid("another master of the source has taken the standby over")
}

/// One message of the source.
pub(super) struct Receiver<'a> {
    pub active: &'a ActiveMaster,
    pub table: String,
    link_id: u64,
    worker: u64,
    pub staging_key: u64,
}

impl Receiver<'_> {
    /// Fails unless the message is from the standby's current worker.
    pub fn record(&self, catalog: &Catalog) -> Result<IncomingStandby> {
        let record = catalog.incoming_standbys.get(&self.table).filter(|record| record.link_id == self.link_id);
        let record = record.ok_or_else(unknown)?;
        if self.worker < record.worker {
            terrace_env::rare_state("a standby refuses a former worker");
            return Err(superseded());
        }
        Ok(record.clone())
    }

    /// Edits the catalog, unless the standby has ended or has a later worker by then.
    pub async fn edit(&self, edit: impl FnOnce(&mut Catalog, &mut IncomingStandby) -> Result<()> + Send) -> Result<()> {
        let fenced = |catalog: &mut Catalog| {
            let mut record = self.record(catalog)?;
            if !is_live(record.state()) {
                return Err(Error::unavailable("the standby has ended"));
            }
            record.worker = self.worker;
            edit(catalog, &mut record)?;
            catalog.incoming_standbys.insert(self.table.clone(), record);
            Ok(())
        };
        self.active.writer.edit(0, fenced).await
    }

    /// What the message's staged SSTs are filed under.
    pub fn staging_id(&self, record: &IncomingStandby) -> Result<u64> {
        if record.staging_key == self.staging_key {
            return Ok(record.staging_id);
        }
        Err(Error::invalid("the staged files have been given up"))
    }

    async fn receive(&self, caller: &Caller, message: Message, reply: &mut FeedReply) -> Result<()> {
        let active = self.active;
        let record = self.record(&active.state.catalog())?;
        if self.worker > record.worker {
            self.edit(|_, _| Ok(())).await?;
        }
        match message {
            Message::Heartbeat(heartbeat) => reply.drain = promotion::hear(active, &self.table, heartbeat),
            Message::Locate(_) => reply.positions = self.locate().await?,
            Message::Stage(stage) => self.stage(stage.key).await?,
            Message::FilePart(part) => {
                reply.has_file = active.standbys.uploads.add(&active.store, self.staging_id(&record)?, part).await?;
            }
            Message::Install(manifest) => install::run(self, caller, manifest).await?,
            Message::Follow(follow) => reply.needs_copy = self.follow(&record, follow).await?.unwrap_or_default(),
            Message::Alter(schema) => reply.needs_copy = self.alter(schema).await?.unwrap_or_default(),
            Message::Attributes(it) => {
                self.edit(|catalog, _| {
                    services::check_attributes(catalog, &it.attributes)?;
                    copy_mut(catalog, &self.table)?.attributes = it.attributes;
                    Ok(())
                })
                .await?;
            }
            Message::Remove(_) => {
                self.edit(|_, record| {
                    end(record, State::Removed);
                    Ok(())
                })
                .await?;
            }
        }
        Ok(())
    }

    async fn stage(&self, key: u64) -> Result<()> {
        self.edit(|catalog, record| {
            let key = if key == record.installed_key { 0 } else { key };
            if key != record.staging_key {
                (record.staging_key, record.staging_id) =
                    (key, if key == 0 { 0 } else { catalog::allocate_id(catalog) });
            }
            Ok(())
        })
        .await
    }

    async fn locate(&self) -> Result<Vec<SourcePosition>> {
        let catalog = self.active.state.catalog();
        if !is_copy(&catalog, &self.table) {
            return Ok(Vec::new());
        }
        self.active.state.wait_for_first_heartbeats().await;
        let id = catalog::table_id(catalog::table(&catalog, &self.table)?);
        let (regions, _) = self.active.steps.fan_out(id, Action::Locate(Empty {})).await?;
        Ok(regions.into_iter().flat_map(|region| region.source_positions).collect())
    }

    /// Hands the changes to each region that has some of their keys. Returns why one can never apply them, if so.
    async fn follow(&self, record: &IncomingStandby, follow: Follow) -> Result<Option<String>> {
        let (active, range) = (self.active, key_range(&follow.range));
        let staging_id = if self.staging_key == 0 { 0 } else { self.staging_id(record)? };
        let (generation, regions) = active.state.with_view(|ClusterView { map, catalog, .. }| {
            let table = catalog::table(catalog, &self.table)?;
            let regions: Vec<_> = map.overlapping(catalog::table_id(table), &range).collect();
            let is_covered = regions.first().is_some_and(|first| first.range.start <= range.start)
                && regions.is_sorted_by(|lower, upper| lower.range.end == upper.range.start)
                && regions
                    .last()
                    .is_some_and(|last| last.range.intersect(&range).is_some_and(|it| it.end == range.end));
            if !is_covered {
                return Err(Error::unavailable("the copy's regions are changing, or some are out of reach"));
            }
            Ok((catalog::schema(table).generation, Vec::from_iter(regions.iter().map(|it| (it.id, it.epoch)))))
        })?;
        let follow = &Follow { generation, staging_id, ..follow };
        // The epoch proves that the region still has the keys that the map gives it.
        let send = |(id, epoch)| async move {
            let precondition = Precondition { epoch, ..Precondition::default() };
            active.steps.send_to_leader(id, precondition, Action::Follow(follow.clone())).await.map(drop)
        };
        match stream::iter(regions).map(Ok).try_for_each_concurrent(PARALLEL_STEPS, send).await {
            Err(error) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Corrupt) => {
                Ok(Some(format!("the copy cannot apply a change: {error}")))
            }
            applied => applied.map(|()| None),
        }
    }

    /// Gives the copy the families of the source's next schema. Returns why it cannot, if so.
    async fn alter(&self, source: cluster::Schema) -> Result<Option<String>> {
        let (source, mut needs_copy) = (Schema::try_from(source)?, None);
        self.edit(|catalog, record| {
            let table = copy_mut(catalog, &self.table)?;
            let own = Schema::try_from(catalog::schema(table))?;
            if source.generation <= record.source_generation {
                return Ok(());
            }
            if revives_cells(&own, &source) {
                needs_copy = Some("a time to live has been raised".to_owned());
                return Ok(());
            }
            record.source_generation = source.generation;
            if own.families != source.families {
                let ids = source.families.iter().map(|(id, _)| id.0.saturating_add(1));
                table.next_family_id = ids.fold(table.next_family_id, u32::max);
                table.schema =
                    Some((&Schema { families: source.families, generation: own.generation + 1, ..own }).into());
            }
            Ok(())
        })
        .await?;
        wait_until_altered(self.active, &self.table).await.map(|()| needs_copy)
    }
}

/// The standby's table, once its regions have started.
pub(super) fn copy_mut<'a>(catalog: &'a mut Catalog, name: &str) -> Result<&'a mut TableRecord> {
    let table = catalog.tables.get_mut(name).filter(|table| catalog::schema(table).is_standby);
    let table = table.ok_or_else(|| Error::invalid("the first copy of the table is not complete yet"))?;
    // A region's first replicas must all start from one schema.
    if table.initial_regions.is_empty() { Ok(table) } else { Err(Error::unavailable("the copy is still starting")) }
}

/// Waits until every region has the schema that the catalog has now.
pub(super) async fn wait_until_altered(active: &ActiveMaster, name: &str) -> Result<()> {
    let is_done = |ClusterView { map, catalog, .. }: ClusterView| {
        catalog.tables.get(name).is_none_or(|table| {
            let (regions, schema) = (map.contiguous_regions(catalog::table_id(table)), catalog::schema(table));
            regions.is_some_and(|regions| regions.iter().all(|region| region.generation >= schema.generation))
        })
    };
    active.state.wait_until_done("the change of the table's regions", is_done).await
}

/// Whether `next` keeps cells for longer. The copy learns of that late, and may by then have dropped cells that the source
/// still has.
fn revives_cells(own: &Schema, next: &Schema) -> bool {
    own.families.iter().any(|(id, before)| {
        let (Some(ttl), Some((_, after))) = (before.ttl, next.families.iter().find(|(other, _)| other == id)) else {
            return false;
        };
        after.ttl.is_none_or(|raised| raised > ttl) || after.min_versions > before.min_versions
    })
}
