//! Runs the scheduler over a real engine, with an owner that commits directly and whose answers a test can change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{
    Error, ErrorKind, Family, FamilyId, KeyRange, Mutation, NodeId, RegionId, Result, Schema, TableId,
};
use terrace_env::sim::SimDisk;
use terrace_env::task::OwnedTask;
use terrace_env::time::{Instant, sleep};
use terrace_store::{Manifest, Store};
use tokio::sync::watch;

use super::{Feedback, NodeScheduler, RegionOwner, RegionScheduler, Signals, run_budget_loop};
use crate::{Budgets, Edit, Engine, Options, Region};

const NOW_MS: u64 = 1000;
pub(super) const TERM: u64 = 7;
const MEMTABLE_BUDGET: usize = 1 << 20;
/// A region's memtable is full at a quarter of the budget.
const FULL: usize = MEMTABLE_BUDGET / 4;
const FOLLOWER: NodeId = NodeId(2);

pub(super) struct Owner {
    region: Region,
    signals: Signals,
    /// Puts the changes of the region into one order.
    order: Mutex<()>,
    rows: AtomicU64,
    seals: AtomicU64,
    refused_edits: AtomicU64,
    feedback: Mutex<Vec<Feedback>>,
    is_follower: AtomicBool,
    is_frozen: AtomicBool,
    is_disk_full: AtomicBool,
    refuses_edits: AtomicBool,
    /// Edits for which this returns true wait until it is replaced.
    pub(super) holds: watch::Sender<fn(&Edit) -> bool>,
    pub(super) held_edits: AtomicU64,
    /// The edits that no longer fitted the region.
    pub(super) stale_edits: AtomicU64,
}

impl Owner {
    /// Writes a new row, without admission.
    fn write(&self, bytes: usize) {
        self.apply(&Mutation::new(self.rows.fetch_add(1, SeqCst).to_string()).put("f", "q", vec![1; bytes]));
    }

    pub(super) fn apply(&self, mutation: &Mutation) {
        let _ordered = self.order.lock();
        self.region.apply(&self.view().write_evaluator().blind(mutation, NOW_MS).unwrap()).unwrap();
        self.signals.on_write(&self.view());
    }
}

impl RegionOwner for Owner {
    type Context = u64;

    fn region(&self) -> &Region {
        &self.region
    }

    fn signals(&self) -> &Signals {
        &self.signals
    }

    fn job_time_ms(&self) -> u64 {
        NOW_MS
    }

    fn is_leader(&self) -> bool {
        !self.is_follower.load(SeqCst)
    }

    fn is_frozen(&self) -> bool {
        self.is_frozen.load(SeqCst)
    }

    fn is_disk_full(&self) -> bool {
        self.is_disk_full.load(SeqCst)
    }

    fn send_feedback(&self, feedback: Feedback) {
        self.feedback.lock().push(feedback);
    }

    async fn commit_seal(&self, term: u64) -> Result<()> {
        assert_eq!(term, TERM);
        let _ordered = self.order.lock();
        self.signals.on_seal();
        self.region.seal(self.seals.fetch_add(1, SeqCst) + 1);
        Ok(())
    }

    async fn commit_edit(&self, term: u64, edit: &Edit) -> Result<()> {
        assert_eq!(term, TERM);
        if self.refuses_edits.load(SeqCst) {
            self.refused_edits.fetch_add(1, SeqCst);
            return Err(Error::new(ErrorKind::OutcomeUnknown, "no quorum"));
        }
        self.held_edits.fetch_add(u64::from(self.holds.borrow()(edit)), SeqCst);
        self.holds.subscribe().wait_for(|holds| !holds(edit)).await.map(drop).unwrap();
        let _ordered = self.order.lock();
        self.region.apply_edit(edit).inspect_err(|_| _ = self.stale_edits.fetch_add(1, SeqCst))?;
        self.signals.on_files_changed();
        Ok(())
    }
}

pub(super) type Scheduler = Arc<RegionScheduler<Owner>>;

pub(super) async fn node() -> Arc<NodeScheduler> {
    node_over(Store::over(Arc::new(object_store::memory::InMemory::new()))).await
}

pub(super) async fn node_over(store: Store) -> Arc<NodeScheduler> {
    let budgets = Budgets { cache: 1 << 20, memtables: MEMTABLE_BUDGET as u64, fast: 1 << 30 };
    let options = Options { disk: Arc::new(SimDisk::default()), ..Options::new("/fast".into(), store, budgets) };
    NodeScheduler::new(NodeId(1), Engine::open(options).await.unwrap())
}

pub(super) fn region(node: &Arc<NodeScheduler>, id: u64) -> (Arc<Owner>, Scheduler) {
    region_with(node, id, vec![(FamilyId(1), Family::new("f"))])
}

pub(super) fn region_with(
    node: &Arc<NodeScheduler>,
    id: u64,
    families: Vec<(FamilyId, Family)>,
) -> (Arc<Owner>, Scheduler) {
    let schema =
        Schema { id: TableId(id), name: "t".into(), generation: 1, enabled: true, families, ..Schema::default() };
    let owner = Arc::new(Owner {
        region: Region::open(&node.engine, schema.into(), KeyRange::all(), Manifest::default()).unwrap(),
        signals: Signals::default(),
        order: Mutex::default(),
        rows: AtomicU64::default(),
        seals: AtomicU64::default(),
        refused_edits: AtomicU64::default(),
        feedback: Mutex::default(),
        is_follower: AtomicBool::default(),
        is_frozen: AtomicBool::default(),
        is_disk_full: AtomicBool::default(),
        refuses_edits: AtomicBool::default(),
        holds: watch::Sender::new(|_| false),
        held_edits: AtomicU64::default(),
        stale_edits: AtomicU64::default(),
    });
    (owner.clone(), RegionScheduler::new(RegionId(id), owner, node.clone()))
}

pub(super) fn lead(scheduler: &Scheduler) -> OwnedTask<()> {
    let scheduler = scheduler.clone();
    OwnedTask::spawn(async move {
        scheduler.run(TERM).await;
        Ok(())
    })
}

pub(super) fn watch_budgets(node: &Arc<NodeScheduler>, regions: Vec<Scheduler>) -> OwnedTask<()> {
    let node = node.clone();
    OwnedTask::spawn(async move {
        run_budget_loop(&node, || regions.clone()).await;
        Ok(())
    })
}

/// Jobs run on threads of their own, so most of these tests wait in real time.
pub(super) async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        sleep(Duration::from_millis(2)).await;
    }
}

pub(super) async fn add_level0_runs(owner: &Owner, scheduler: &Scheduler, runs: usize) {
    for _ in 0..runs {
        owner.write(10);
        scheduler.flush(TERM).await.unwrap();
    }
}

async fn refusal(scheduler: &Scheduler) -> String {
    let error = scheduler.admit_write(1, Duration::from_millis(100)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    error.message().to_owned()
}

#[tokio::test]
async fn a_full_memtable_is_flushed_and_level_0_is_compacted_without_being_asked() {
    let (owner, scheduler) = region(&node().await, 1);
    let _leading = lead(&scheduler);
    for flushes in 1..=4 {
        owner.write(FULL);
        eventually("the memtable is flushed", || owner.view().is_flushed()).await;
        assert_eq!(owner.seals.load(SeqCst), flushes);
    }
    eventually("level 0 is compacted", || owner.view().level0_runs() == 0).await;
    assert!(owner.view().usage().fast_bytes > 0);
}

#[tokio::test]
async fn a_new_leader_flushes_what_the_last_one_sealed() {
    let (owner, scheduler) = region(&node().await, 1);
    owner.write(10);
    owner.commit_seal(TERM).await.unwrap();
    let _leading = lead(&scheduler);
    eventually("the memtable is flushed", || owner.view().is_flushed()).await;
}

#[tokio::test(start_paused = true)]
async fn a_small_memtable_is_sealed_after_15_minutes_including_those_under_another_leader() {
    let (owner, scheduler) = region(&node().await, 1);
    owner.write(10);
    sleep(Duration::from_mins(10)).await;
    let _leading = lead(&scheduler);
    sleep(Duration::from_secs(299)).await;
    assert_eq!(owner.seals.load(SeqCst), 0);
    sleep(Duration::from_secs(2)).await;
    assert_eq!(owner.seals.load(SeqCst), 1);
}

#[tokio::test]
async fn a_failed_flush_is_retried_and_reported_and_seals_no_further_memtable() {
    let (owner, scheduler) = region(&node().await, 1);
    let _leading = lead(&scheduler);
    owner.refuses_edits.store(true, SeqCst);
    owner.write(10);
    assert_eq!(scheduler.flush(TERM).await.unwrap_err().kind(), ErrorKind::Unavailable);

    owner.write(10);
    eventually("the failure is reported", || scheduler.failure().is_some()).await;
    assert_eq!(scheduler.failure().unwrap(), "cannot flush region 1: no quorum");
    assert!(owner.refused_edits.load(SeqCst) >= 3);
    assert_eq!(owner.view().usage().sealed_memtables, 1);

    owner.refuses_edits.store(false, SeqCst);
    eventually("the flush succeeds", || owner.view().is_flushed() && scheduler.failure().is_none()).await;
}

#[tokio::test]
async fn a_frozen_region_is_compacted_only_after_it_has_thawed() {
    let (owner, scheduler) = region(&node().await, 1);
    add_level0_runs(&owner, &scheduler, 4).await;
    owner.is_frozen.store(true, SeqCst);
    let _leading = lead(&scheduler);
    scheduler.compact(TERM, crate::Goal::Full).await.unwrap();
    sleep(Duration::from_millis(100)).await;
    assert_eq!(owner.view().level0_runs(), 4);

    owner.is_frozen.store(false, SeqCst);
    owner.signals.on_files_changed();
    eventually("level 0 is compacted", || owner.view().level0_runs() == 0).await;
}

#[tokio::test]
async fn a_node_over_its_memtable_budget_flushes_only_its_largest_region() {
    let node = node().await;
    let regions = [1, 2, 3].map(|id| region(&node, id));
    for ((owner, _), kib) in regions.iter().zip([150, 200, 100]) {
        owner.write(kib << 10);
    }
    let _leading = regions.each_ref().map(|(_, scheduler)| lead(scheduler));
    let _budgets = watch_budgets(&node, regions.iter().map(|(_, scheduler)| scheduler.clone()).collect());
    eventually("the largest region is flushed", || regions[1].0.view().is_flushed()).await;
    assert_eq!(regions.each_ref().map(|(owner, _)| owner.seals.load(SeqCst)), [0, 1, 0]);
}

#[tokio::test]
async fn a_follower_reports_its_pressure_to_the_leader_and_then_that_it_is_over() {
    let node = node().await;
    let (owner, scheduler) = region(&node, 1);
    owner.is_follower.store(true, SeqCst);
    owner.write(MEMTABLE_BUDGET * 8 / 10);
    let _budgets = watch_budgets(&node, vec![scheduler.clone()]);
    eventually("feedback is sent", || !owner.feedback.lock().is_empty()).await;
    let feedback = owner.feedback.lock()[0];
    assert!(feedback.wants_seal && (0.45..0.55).contains(&feedback.pressure), "{feedback:?}");
    assert_eq!(owner.seals.load(SeqCst), 0);

    // The leader's seal and edit arrive, and writes go on.
    owner.commit_seal(TERM).await.unwrap();
    owner.write(10);
    let job = owner.view().planner().plan_flush(NOW_MS).unwrap();
    owner.commit_edit(TERM, &job.run().await.unwrap().edit).await.unwrap();
    eventually("empty feedback is sent", || owner.feedback.lock().last() == Some(&Feedback::default())).await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_asks_to_flush_a_full_memtable_only_if_that_blocks_log_truncation() {
    let node = node().await;
    let (owner, scheduler) = region(&node, 1);
    owner.is_follower.store(true, SeqCst);
    owner.write(FULL);
    let _budgets = watch_budgets(&node, vec![scheduler]);
    sleep(Duration::from_secs(1)).await;
    assert!(owner.view().is_full() && owner.feedback.lock().is_empty());

    owner.signals.request_seal();
    sleep(Duration::from_secs(1)).await;
    assert_eq!(*owner.feedback.lock(), [Feedback { wants_seal: true, ..Feedback::default() }]);
}

#[tokio::test]
async fn a_followers_request_for_disk_space_demotes_data() {
    let (owner, scheduler) = region(&node().await, 1);
    add_level0_runs(&owner, &scheduler, 4).await;
    scheduler.compact_until_idle(TERM).await.unwrap();
    assert_eq!((owner.view().level0_runs(), owner.view().usage().slow_bytes), (0, 0));

    let _leading = lead(&scheduler);
    owner.signals.on_feedback(FOLLOWER, Feedback { wants_demotion: true, ..Feedback::default() });
    eventually("data is demoted", || owner.view().usage().slow_bytes > 0).await;
}

#[tokio::test]
async fn writes_are_refused_with_the_reason_and_the_time_counts_as_a_stall() {
    let node = node().await;
    let (owner, scheduler) = region(&node, 1);
    scheduler.admit_write(1, Duration::MAX).await.unwrap();
    assert_eq!(node.write_stall_time(), Duration::ZERO);

    owner.write(MEMTABLE_BUDGET);
    assert_eq!(refusal(&scheduler).await, "region 1 is written faster than it can be flushed");
    assert!(node.write_stall_time() > Duration::ZERO);

    add_level0_runs(&owner, &scheduler, 32).await;
    assert_eq!(refusal(&scheduler).await, "region 1 is written faster than it can be compacted");

    scheduler.compact_until_idle(TERM).await.unwrap();
    scheduler.admit_write(1, Duration::MAX).await.unwrap();
    owner.is_disk_full.store(true, SeqCst);
    assert!(refusal(&scheduler).await.contains("full disk"));
}

#[tokio::test(start_paused = true)]
async fn a_followers_pressure_or_full_disk_stops_writes_until_its_report_lapses() {
    let (owner, scheduler) = region(&node().await, 1);
    let reports = [
        (Feedback { pressure: 1.0, ..Feedback::default() }, "flushed"),
        (Feedback { is_disk_full: true, ..Feedback::default() }, "full disk"),
    ];
    for (feedback, reason) in reports {
        owner.signals.on_feedback(FOLLOWER, feedback);
        assert!(refusal(&scheduler).await.contains(reason));
        sleep(Duration::from_secs(1)).await;
        scheduler.admit_write(1, Duration::MAX).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_light_tables_small_writes_are_admitted_while_another_table_fills_the_memtables() {
    let node = node().await;
    let ((importer, importer_scheduler), (light, light_scheduler)) = (region(&node, 1), region(&node, 2));
    importer.write(MEMTABLE_BUDGET);
    light.write(100);
    let _budgets = watch_budgets(&node, vec![importer_scheduler.clone(), light_scheduler.clone()]);
    assert!(refusal(&importer_scheduler).await.contains("flushed"));
    light_scheduler.admit_write(100, Duration::ZERO).await.unwrap();
    light_scheduler.admit_write(FULL, Duration::ZERO).await.expect_err("a large write is not spared");

    light.write(MEMTABLE_BUDGET / 8);
    sleep(Duration::from_secs(1)).await;
    assert!(refusal(&light_scheduler).await.contains("flushed"));
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_is_disregarded_stops_no_write_and_another_still_does() {
    let (owner, scheduler) = region(&node().await, 1);
    let in_trouble = Feedback { pressure: 1.0, is_disk_full: true, ..Feedback::default() };
    for follower in [FOLLOWER, NodeId(3)] {
        owner.signals.on_feedback(follower, in_trouble);
    }
    owner.signals.disregard(FOLLOWER);
    assert!(refusal(&scheduler).await.contains("full disk"));
    owner.signals.disregard(NodeId(3));
    scheduler.admit_write(1, Duration::ZERO).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sick_follower_keeps_saying_so_and_says_when_it_is_out_of_memory() {
    let node = node().await;
    let [(idle, first), (busy, second)] = [1, 2].map(|id| region(&node, id));
    [&idle, &busy].iter().for_each(|owner| owner.is_follower.store(true, SeqCst));
    node.set_sick(true);
    let _budgets = watch_budgets(&node, vec![first, second]);
    let sick = Feedback { is_sick: true, ..Feedback::default() };
    eventually("feedback is repeated", || idle.feedback.lock().starts_with(&[sick; 3])).await;
    busy.write(MEMTABLE_BUDGET * 5 / 4);
    let out_of_memory = Feedback { is_out_of_memory: true, ..sick };
    eventually("every leader hears of it", || idle.feedback.lock().last() == Some(&out_of_memory)).await;
}

#[tokio::test(start_paused = true)]
async fn a_region_that_alone_cannot_flush_refuses_writes_and_the_others_make_up_for_its_memory() {
    let node = node().await;
    let [(stuck, stuck_scheduler), (other, other_scheduler)] = [1, 2].map(|id| region(&node, id));
    stuck.write(FULL);
    stuck.commit_seal(TERM).await.unwrap();
    (0..2).for_each(|_| stuck.signals.record_flush(false));
    node.flushes.record_store_test(Instant::now(), false);
    stuck_scheduler.admit_write(1, Duration::MAX).await.unwrap();
    node.flushes.record_store_test(Instant::now(), true);
    assert!(refusal(&stuck_scheduler).await.contains("region 1 cannot be flushed"));
    other_scheduler.admit_write(1, Duration::MAX).await.unwrap();

    other.is_follower.store(true, SeqCst);
    other.write(MEMTABLE_BUDGET / 5);
    let _budgets = watch_budgets(&node, vec![stuck_scheduler, other_scheduler]);
    sleep(Duration::from_secs(9)).await;
    assert!(other.feedback.lock().is_empty());
    sleep(Duration::from_secs(2)).await;
    assert!(other.feedback.lock()[0].wants_seal);
}
