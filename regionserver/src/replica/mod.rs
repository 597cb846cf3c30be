//! One replica of one region, assembled from parts that each have one job.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`Peer`] | The state machine with its Raft group: checks leadership and routing, and proposes commands |
//! | [`ReadPath`] | Gets, scans and estimates |
//! | [`WritePath`], [`Sequencer`] | Checks and latches a client's mutations, and gathers them into log entries |
//! | [`TransactionPath`], [`Groups`] | Commits transactions, and keeps a row group still for them and for reads |
//! | [`RegionScheduler`] | Flushes, compactions and write pacing. It is the engine's, and commits through the peer |
//! | [`Checkpointer`] | Copies the region's descriptor to the store |
//! | [`Changes`] | Reads the region's changes back from its log, and gets them archived |
//! | [`Reshaper`] | Splits, merges, schema changes and range deletes |
//! | [`BulkLoader`] | Reserves names for a client's files, and adopts those files |
//! | [`StandbyWriter`] | Applies the changes of a standby's source |
//! | [`ClockReset`] | Repairs a region's clock that is in the future |
//! | [`Departure`] | Hands over or flushes when a server shuts down |
//! | [`Followers`] | Leaves sick followers behind |

mod barrier;
mod bulk_load;
mod changes;
mod checkpoint;
mod clock_reset;
mod departure;
mod evaluation;
mod explain;
mod followers;
mod group_read;
mod groups;
mod hot_rows;
mod latches;
mod peer;
mod read;
mod read_set;
mod report;
mod reshape;
mod sequencer;
mod split_key;
mod standby;
mod time;
mod traffic;
mod transaction;
pub(crate) mod verify;
mod write;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use terrace_common::{Epoch, TableId};
use terrace_engine::Goal;
use terrace_engine::scheduler::RegionScheduler;
use terrace_proto::cluster::Report;
use terrace_raft::{Group, Term};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::context::ServerContext;
use crate::machine::Machine;
use crate::table_metrics::TableMeter;
use barrier::WriteBarrier;
use bulk_load::BulkLoader;
pub(crate) use changes::Changes;
use checkpoint::Checkpointer;
use clock_reset::ClockReset;
use departure::Departure;
pub(crate) use followers::Followers;
use groups::Groups;
use peer::Preconditions;
pub(crate) use peer::{CallResult, Peer, RouteLookup};
use read::ReadPath;
use reshape::Reshaper;
use sequencer::Sequencer;
use standby::StandbyWriter;
use traffic::Traffic;
use transaction::TransactionPath;
use write::WritePath;

pub(crate) struct Replica {
    /// The name of the region's table, which never changes.
    pub table: String,
    pub table_id: TableId,
    pub meter: Arc<TableMeter>,
    pub peer: Arc<Peer>,
    pub reads: ReadPath,
    pub writes: WritePath,
    pub transactions: TransactionPath,
    pub scheduler: Arc<RegionScheduler<Peer>>,
    pub checkpointer: Arc<Checkpointer>,
    pub changes: Arc<Changes>,
    pub reshaper: Arc<Reshaper>,
    pub bulk_loader: BulkLoader,
    pub clock_reset: ClockReset,
    pub standby: StandbyWriter,
    pub departure: Arc<Departure>,
    pub followers: Arc<Followers>,
    sequencer: Arc<Sequencer>,
    traffic: Arc<Traffic>,
    is_retired: AtomicBool,
    /// Cancelled when the replica is retired, or the server stops.
    stopped: CancellationToken,
}

impl Replica {
    pub fn start(
        server: Arc<ServerContext>,
        routes: Weak<dyn RouteLookup>,
        machine: Arc<Machine>,
        group: Group,
    ) -> Arc<Self> {
        let stopped = server.stopped.child_token();
        let peer = Arc::new(Peer::new(server, routes, machine, group));
        let scheduler = RegionScheduler::new(peer.id(), peer.clone(), peer.server.scheduler.clone());
        let barrier = WriteBarrier::default();
        let traffic = Arc::new(Traffic::default());
        let sequencer = Arc::new(Sequencer::new(peer.clone()));
        let checkpointer = Arc::new(Checkpointer::new(peer.clone(), scheduler.clone()));
        let changes = Changes::new(peer.clone());
        let reshaper =
            Arc::new(Reshaper::new(peer.clone(), scheduler.clone(), barrier.clone(), changes.clone(), traffic.clone()));
        let followers = Followers::new(peer.clone());
        let groups = peer.view().schema().row_groups.map(|rule| Arc::new(Groups::new(rule)));
        let replica = Arc::new(Self {
            table: peer.view().schema().name.clone(),
            table_id: peer.view().schema().id,
            meter: peer.server.table_metrics.meter(&peer.view().schema().name),
            reads: ReadPath::new(peer.clone(), groups.clone(), traffic.clone()),
            writes: WritePath::new(
                peer.clone(),
                groups.clone(),
                scheduler.clone(),
                barrier.clone(),
                sequencer.clone(),
                changes.clone(),
                traffic.clone(),
            ),
            transactions: TransactionPath {
                peer: peer.clone(),
                groups: groups.clone(),
                scheduler: scheduler.clone(),
                barrier: barrier.clone(),
                sequencer: sequencer.clone(),
                changes: changes.clone(),
                traffic: traffic.clone(),
            },
            bulk_loader: BulkLoader::new(peer.clone(), reshaper.clone()),
            clock_reset: ClockReset::new(peer.clone(), scheduler.clone(), barrier.clone(), reshaper.clone()),
            standby: StandbyWriter::new(
                peer.clone(),
                groups,
                scheduler.clone(),
                changes.clone(),
                barrier.clone(),
                reshaper.clone(),
            ),
            departure: Departure::new(
                peer.clone(),
                scheduler.clone(),
                barrier,
                checkpointer.clone(),
                changes.clone(),
                followers.clone(),
                stopped.clone(),
            ),
            followers,
            peer,
            scheduler,
            checkpointer,
            changes,
            reshaper,
            sequencer,
            traffic,
            is_retired: AtomicBool::new(false),
            stopped,
        });
        spawn_until(&replica.stopped, replica.clone().leadership_loop());
        spawn_until(&replica.stopped, replica.peer.clone().catch_up());
        replica
    }

    /// Runs the leader's tasks during each term that this replica leads, and reports every change of its Raft status.
    async fn leadership_loop(self: Arc<Self>) {
        let mut status = self.peer.group.status();
        let mut leader_tasks: Option<(Term, DropGuard)> = None;
        loop {
            let leading = status.borrow_and_update().leading;
            if leading != leader_tasks.as_ref().map(|(term, _)| *term) {
                leader_tasks = leading.map(|term| (term, self.spawn_leader_tasks(term)));
            }
            self.peer.server.wake_heartbeat();
            if status.changed().await.is_err() {
                return;
            }
        }
    }

    /// The tasks stop when the guard is dropped.
    fn spawn_leader_tasks(self: &Arc<Self>, term: Term) -> DropGuard {
        let term_ended = self.stopped.child_token();
        spawn_until(&term_ended, Box::pin(self.sequencer.clone().serve(term)));
        spawn_until(&term_ended, Box::pin(self.clone().run_background_work(term)));
        term_ended.drop_guard()
    }

    async fn run_background_work(self: Arc<Self>, term: Term) {
        tokio::join!(
            self.scheduler.run(Preconditions::term_only(term)),
            self.checkpointer.run(),
            self.changes.run(term),
            self.clock_reset.run()
        );
    }

    /// Stops the replica's tasks, before it is removed. Returns false if it has been retired already.
    pub fn retire(&self) -> bool {
        self.stopped.cancel();
        !self.is_retired.swap(true, Relaxed)
    }

    /// A client's flush, followed by a compaction if there is a goal. Returns once the store's checkpoint shows the
    /// result, and the flushed writes need the Raft log no more.
    pub async fn flush_and_wait(&self, epoch: Epoch, compaction: Option<Goal>) -> CallResult<()> {
        let peer = &self.peer;
        let preconditions = peer.preconditions()?;
        peer.check_route(epoch, true)?;
        let work = async {
            peer.group.read_barrier().await?;
            self.scheduler.flush(preconditions).await?;
            if let Some(goal) = compaction {
                self.scheduler.compact(preconditions, goal).await?;
            }
            tokio::try_join!(self.checkpointer.write(), self.changes.archive_and_mark(preconditions.term)).map(drop)
        };
        let outcome = work.await.map_err(|error| peer.with_redirect(error));
        peer.server.wake_heartbeat();
        // If the region has split meanwhile, the client must also ask the new region.
        peer.check_route(epoch, true).and(outcome)
    }

    /// What the master is told of this replica.
    pub fn report(&self) -> Report {
        report::build(&self.peer, &self.traffic, self.scheduler.failure())
    }
}

fn spawn_until(cancelled: &CancellationToken, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(cancelled.clone().run_until_cancelled_owned(task));
}
