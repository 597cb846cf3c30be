//! The parts of a [`View`], each with one job.

#![allow(deprecated)]

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Estimate, KeyRange, Mutation, Outcome, Result};
use terrace_store::FileId;

use crate::{Delta, Goal, Job, Region, Reservation, View};

/// Chooses a region's next flush or compaction.
#[derive(Debug, Clone, Copy)]
pub struct Planner<'a>(&'a View);

/// Turns mutations into deltas.
#[derive(Debug, Clone, Copy)]
pub struct WriteEvaluator<'a>(&'a View);

/// Estimates sizes of key ranges, and chooses split keys.
#[derive(Debug, Clone, Copy)]
pub struct SizeEstimator<'a>(&'a View);

impl View {
    pub fn planner(&self) -> Planner<'_> {
        Planner(self)
    }
    pub fn write_evaluator(&self) -> WriteEvaluator<'_> {
        WriteEvaluator(self)
    }
    pub fn size_estimator(&self) -> SizeEstimator<'_> {
        SizeEstimator(self)
    }
    /// The most runs in level 0 or in the first hot level, in any family.
    pub fn stacked_runs(&self) -> usize {
        self.0.activity.stacked_runs()
    }
    /// About how many bytes compactions must rewrite to bring the levels within their target sizes.
    pub fn compaction_debt_bytes(&self) -> u64 {
        self.debt_bytes()
    }
    /// About how many bytes of the SSTs are dead: clipped away, or hidden by tombstones.
    pub fn garbage_bytes(&self) -> u64 {
        self.0.manifest.trees.iter().map(crate::compaction::garbage_bytes).sum()
    }
}

impl Region {
    /// Whether reads have made new compaction work since the last call.
    pub fn take_compaction_hint(&self) -> bool {
        self.view().has_news()
    }
    /// Notes that this node serves the region's reads from now on.
    pub fn start_serving_reads(&self) {
        self.view().take_over()
    }
    /// Empties the promotion buffers, on a replica that runs no jobs.
    pub fn discard_promotions(&self) {
        self.view().forget_promotions()
    }
    /// The SSTs that jobs, reservations and readers use, whether or not the manifest has them.
    pub fn live_files(&self) -> Vec<FileId> {
        self.view().busy_files()
    }
    /// Reserves the name of an SST that a bulk load will write.
    pub fn reserve_file(&self) -> Reservation {
        self.view().reserve()
    }
}

impl Planner<'_> {
    pub fn plan_flush(self, now_ms: u64) -> Option<Job> {
        self.0.plan_flush(now_ms)
    }
    pub fn plan_compaction(self, goal: Goal, now_ms: u64) -> Option<Job> {
        self.0.plan_compaction(goal, now_ms)
    }
    pub fn next_goal(self, wanted: Option<Goal>, now_ms: u64) -> Option<Goal> {
        self.0.next_goal(wanted, now_ms)
    }
    pub fn time_to_next_compaction(self, now_ms: u64) -> Option<Duration> {
        self.0.time_to_upkeep(now_ms)
    }
}

impl WriteEvaluator<'_> {
    pub fn needs_read(self, mutation: &Mutation, now_ms: u64) -> Result<bool> {
        self.0.needs_read(mutation, now_ms)
    }
    pub fn rewrites_columns(self, mutation: &Mutation, now_ms: u64) -> bool {
        self.0.rewrites_columns(mutation, now_ms)
    }
    pub fn blind(self, mutation: &Mutation, now_ms: u64) -> Result<Delta> {
        self.0.blind(mutation, now_ms)
    }
    pub async fn evaluate(self, mutation: &Mutation, now_ms: u64) -> Result<(Option<Delta>, Outcome)> {
        self.0.evaluate(mutation, now_ms).await
    }
    pub async fn backdate(
        self,
        row: &Bytes,
        family: &str,
        qualifier: &Bytes,
        now_ms: u64,
        until_ms: u64,
    ) -> Result<Delta> {
        self.0.backdate(row, family, qualifier, now_ms, until_ms).await
    }
}

impl SizeEstimator<'_> {
    pub async fn estimate(self, range: &KeyRange) -> Result<Estimate> {
        self.0.estimate(range).await
    }
    pub async fn middle_key(self, now_ms: u64) -> Result<Option<Bytes>> {
        self.0.middle_key(now_ms).await
    }
    pub async fn shares_below(self, key: &[u8]) -> Result<BTreeMap<u64, u32>> {
        self.0.shares_below(key).await
    }
}
