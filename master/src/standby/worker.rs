//! The source's task for one standby. It sends heartbeats, and beside them copies or follows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_archive::Archive;
use terrace_common::{Error, Result, TableId, text};
use terrace_env::task::OwnedTask;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::feed::{Heartbeat, Message};
use terrace_proto::cluster::{Catalog, OutgoingStandby, TableRecord};
use terrace_proto::v1;
use terrace_proto::v1::standby::State;
use terrace_store::{FileId, Purpose};
use tokio::sync::Notify;

use super::follower::Follower;
use super::link::Link;
use super::{copier, is_live, outgoing};
use crate::active::ActiveMaster;
use crate::catalog;
use crate::plan::ClusterView;

/// A promotion learns within this time that the source is alive.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after a failure. Most failures have been retried for seconds already.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// How a standby is doing, as its worker sees it.
#[derive(Default)]
pub(super) struct Progress {
    /// The copy has every write that was acknowledged before this moment.
    pub synced_at: Option<Instant>,
    pub copied_bytes: u64,
    pub total_bytes: u64,
    /// The SSTs that have arrived, each with the key of its staged set. An attempt after a failure need not check them again.
    pub sent: BTreeSet<(u64, FileId)>,
    /// Why copying or following has last failed, until it succeeds.
    pub failure: Option<String>,
    heartbeat_failure: Option<String>,
    /// The number of the promotion that waits for the last changes, and of the one that has got them.
    pub drain: u64,
    pub drained: u64,
}

impl Progress {
    pub fn describe(&self, table: &str, record: &OutgoingStandby) -> v1::Standby {
        let is_copying = record.state() == State::Copying;
        v1::Standby {
            table: table.to_owned(),
            is_source: true,
            peer: record.address.clone(),
            state: record.state,
            lag_ms: self.synced_at.map(|at| at.elapsed().as_millis() as u64),
            problem: self.heartbeat_failure.as_ref().or(self.failure.as_ref()).cloned().unwrap_or_default(),
            copied_bytes: if is_copying { self.copied_bytes } else { 0 },
            total_bytes: if is_copying { self.total_bytes } else { 0 },
        }
    }
}

pub(super) struct Worker {
    pub active: Arc<ActiveMaster>,
    pub archive: Arc<Archive>,
    pub link: Link,
    pub progress: Arc<Mutex<Progress>>,
    /// These end the pause between rounds, and between heartbeats, for a promotion.
    pub drain_wanted: Notify,
    pub drained: Notify,
}

/// Keeps one worker running for each standby of this cluster's tables.
pub(crate) async fn run_workers(active: Arc<ActiveMaster>) {
    let archive = Arc::new(Archive::new(active.store.with_purpose(Purpose::Archive)));
    let (mut running, mut tasks) = (BTreeMap::new(), BTreeMap::new());
    loop {
        let changed = |view: ClusterView| Some(links(view.catalog)).filter(|wanted| *wanted != running);
        let Some(wanted) = active.state.wait_for(Duration::MAX, changed).await else { continue };
        tasks.retain(|table, _| wanted.get(table) == running.get(table));
        active.standbys.sending.lock().retain(|link_id, _| wanted.values().any(|it| it.link_id == *link_id));
        for (table, record) in &wanted {
            let start = || OwnedTask::spawn(run(active.clone(), archive.clone(), table.clone(), record.clone()));
            tasks.entry(table.clone()).or_insert_with(start);
        }
        running = wanted;
    }
}

/// The live standbys, without the fields that their workers change.
fn links(catalog: &Catalog) -> BTreeMap<String, OutgoingStandby> {
    let live = catalog.outgoing_standbys.iter().filter(|(_, record)| is_live(record.state()));
    live.map(|(table, it)| (table.clone(), OutgoingStandby { state: 0, manifest_id: 0, ..it.clone() })).collect()
}

async fn run(active: Arc<ActiveMaster>, archive: Arc<Archive>, table: String, record: OutgoingStandby) -> Result<()> {
    let progress = Arc::<Mutex<Progress>>::default();
    active.standbys.sending.lock().insert(record.link_id, progress.clone());
    // Ids only rise, also across a recovery.
    let number = loop {
        match active.writer.allocate_id(0).await {
            Ok(number) => break number,
            Err(_) => sleep(RETRY_PAUSE).await,
        }
    };
    let link = Link::new(&table, &record, number);
    let worker = Worker { active, archive, link, progress, drain_wanted: Notify::new(), drained: Notify::new() };
    tokio::join!(Box::pin(worker.heartbeat_loop()), Box::pin(worker.feed_loop()));
    Ok(())
}

/// Records on the source that the other cluster has promoted or removed the standby, and forgets its credentials.
pub(crate) fn note_end(catalog: &mut Catalog, link: &Link, state: State, is_complete: bool) {
    let Some(record) = outgoing(catalog, &link.table, link.record.link_id) else { return };
    let address = record.address.clone();
    *record = OutgoingStandby { address, state: state.into(), is_complete, ..OutgoingStandby::default() };
    if state != State::Promoted {
        catalog.outgoing_standbys.remove(&link.table);
    }
}

impl Worker {
    pub fn table_id(&self) -> TableId {
        TableId(self.link.record.table_id)
    }

    /// The source's table. One that has taken its name is never copied in its place, since that would erase the copy.
    pub fn table(&self) -> Result<TableRecord> {
        catalog::table_by_id(&self.active.state.catalog(), self.table_id()).cloned().ok_or_else(|| {
            Error::not_found("the source's table has been dropped or replaced: promote the standby, or remove it")
        })
    }

    /// The standby's record as it is now.
    pub fn record(&self) -> OutgoingStandby {
        self.active.state.catalog().outgoing_standbys.get(&self.link.table).cloned().unwrap_or_default()
    }

    pub async fn set_state(&self, state: State, manifest_id: u64) -> Result<()> {
        let edit = |catalog: &mut Catalog| {
            if let Some(record) = outgoing(catalog, &self.link.table, self.link.record.link_id) {
                (record.state, record.manifest_id) = (state.into(), manifest_id);
            }
            Ok(())
        };
        self.active.writer.edit(0, edit).await
    }

    async fn heartbeat_loop(&self) {
        loop {
            let failure = self.send_heartbeat().await.err().map(|error| error.to_string());
            self.progress.lock().heartbeat_failure = failure;
            timeout(HEARTBEAT_INTERVAL, self.drained.notified()).await.ok();
        }
    }

    async fn send_heartbeat(&self) -> Result<()> {
        let (record, is_table_gone) = (self.record(), self.table().is_err());
        let heartbeat = {
            let progress = self.progress.lock();
            // The other cluster can see for itself whether heartbeats arrive.
            let problem = progress.failure.clone().unwrap_or_default();
            let standby = v1::Standby { problem, ..progress.describe(&self.link.table, &record) };
            Heartbeat { standby: Some(standby), drained: progress.drained, is_table_gone }
        };
        let reply = self.link.exchange(0, Message::Heartbeat(heartbeat)).await?;
        if !is_live(reply.state()) {
            let edit = |catalog: &mut Catalog| {
                note_end(catalog, &self.link, reply.state(), reply.is_complete);
                Ok(())
            };
            return self.active.writer.edit(0, edit).await;
        }
        if reply.drain != 0 && std::mem::replace(&mut self.progress.lock().drain, reply.drain) != reply.drain {
            self.drain_wanted.notify_one();
        }
        Ok(())
    }

    async fn feed_loop(&self) {
        self.active.state.wait_for_first_heartbeats().await;
        loop {
            if let Err(error) = self.feed().await {
                self.report_failure(&error);
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Finishes the copy if one is due, and follows until another is.
    async fn feed(&self) -> Result<()> {
        if let Err(error) = self.table() {
            // The snapshot must not keep the files of a table that has been erased.
            self.set_state(self.record().state(), 0).await?;
            return Err(error);
        }
        if self.record().state() == State::Copying {
            copier::copy_table(self).await?;
        }
        let reason = Follower::run(self).await?;
        terrace_env::rare_state("a standby is copied again");
        tracing::warn!("table {} is copied to its standby again, since {reason}", text::quote(&self.link.table));
        self.set_state(State::Copying, 0).await
    }

    pub fn report_failure(&self, error: &Error) {
        if self.progress.lock().failure.replace(error.to_string()).is_none() {
            tracing::warn!("the standby of table {} is held up: {error}", text::quote(&self.link.table));
        }
    }
}
