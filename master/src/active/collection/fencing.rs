//! Fences whole tables for the collector, while their regions split, merge and change leaders.
//!
//! A table is fenced once the replies form a *chain*: it begins with the table's first region, each reply names the
//! region of the following one as its upper neighbour, and the last names none. The [module](super) says why that is
//! enough.
//!
//! The first *pass* asks every region in the map. Each further pass asks only where the chain is broken:
//!
//! | Since the map was read, a region has | The next pass asks |
//! | --- | --- |
//! | Failed to answer, as when its leader changes | That region again |
//! | Split before it answered | The new region, which the reply names |
//! | Split, or been merged away, after it answered | Nobody |
//! | Been merged away before it answered | The region that absorbed it, for a reply that names another neighbour |

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_common::{Backoff, Error, KeyRange, RegionId, Result, TableId};
use terrace_env::time::{Instant, sleep};
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{RegionDescriptor, StepReply};
use terrace_proto::key_range;
use terrace_store::{FileId, ObjectId};

use crate::active::state::ClusterState;
use crate::active::steps::{PARALLEL_STEPS, Precondition, StepSender};
use crate::metadata::manifests;

/// For how long after the first pass further ones may begin. That is time for an election. Snapshots, restores and salvages
/// wait meanwhile, and a salvage for only twice as long.
const RETRY_WINDOW: Duration = Duration::from_secs(5);
/// A table is given up when a fence fails and none has succeeded for this long. Otherwise a hung store would cost a
/// timeout for each of its regions.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The pauses between passes. They begin short, since the sooner a new region is asked, the less likely it has split again.
const MIN_PAUSE: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// What one table's regions have replied in one round of collection.
pub(super) struct TableFence {
    pub table: TableId,
    /// Each region's latest reply.
    replies: HashMap<RegionId, RegionDescriptor>,
    /// The SSTs that any reply has named, whether or not that reply is in the chain.
    pub named_files: HashSet<ObjectId>,
    /// The latest failure of the latest pass.
    failure: Option<Error>,
    is_given_up: bool,
}

/// Fences these tables, as far as that succeeds. Passes stop after `interval` if that is shorter than [`RETRY_WINDOW`], so
/// that a region which is lost does not keep the collector busy most of the time.
pub(super) async fn fence_tables(
    state: &ClusterState,
    steps: &StepSender,
    tables: Vec<TableId>,
    interval: Duration,
) -> Result<Vec<TableFence>> {
    let mut fences: Vec<_> = tables.into_iter().map(TableFence::new).collect();
    let mut unfinished: Vec<_> = fences.iter_mut().collect();
    let mut backoff = Backoff::new(MIN_PAUSE, MAX_PAUSE);
    let mut deadline = None;
    loop {
        for fence in &mut unfinished {
            fence.run_pass(state, steps).await?;
        }
        unfinished.retain(|fence| !fence.is_given_up && fence.chain().is_err());
        let now = Instant::now();
        if unfinished.is_empty() || now >= *deadline.get_or_insert(now + RETRY_WINDOW.min(interval)) {
            return Ok(fences);
        }
        terrace_env::rare_state("a broken chain of fences is asked again");
        sleep(backoff.next_delay()).await;
    }
}

impl TableFence {
    fn new(table: TableId) -> Self {
        Self { table, replies: HashMap::new(), named_files: HashSet::new(), failure: None, is_given_up: false }
    }

    /// The chain of replies in key order, or why there is none.
    pub fn chain(&self) -> Result<Vec<&RegionDescriptor>> {
        let broken = |problem: String| match &self.failure {
            Some(failure) => Error::unavailable(format!("{problem} ({failure})")),
            None => Error::unavailable(problem),
        };
        let first = self.replies.values().find(|reply| key_range(&reply.range).start.is_empty());
        let mut last = first.ok_or_else(|| broken("its first region has not answered".into()))?;
        let mut chain = vec![last];
        while last.next_region_id != 0 {
            let id = RegionId(last.next_region_id);
            last = self.replies.get(&id).ok_or_else(|| broken(format!("region {id} has not answered")))?;
            chain.push(last);
            if chain.len() > self.replies.len() {
                return Err(broken("its regions name each other in a circle".into()));
            }
        }
        Ok(chain)
    }

    async fn run_pass(&mut self, state: &ClusterState, steps: &StepSender) -> Result<()> {
        let mapped: Vec<_> = state.with_view(|view| {
            let regions = view.map.overlapping(self.table, &KeyRange::all());
            regions.map(|region| (region.id, region.range.clone())).collect()
        });
        let ask =
            |id| async move { (id, steps.send_to_leader(id, Precondition::default(), Action::Fence(Empty {})).await) };
        let mut replies = stream::iter(self.regions_to_ask(&mapped)).map(ask).buffer_unordered(PARALLEL_STEPS);
        let mut last_progress = Instant::now();
        self.failure = None;
        while let Some((id, reply)) = replies.next().await {
            match reply {
                Ok(reply) => {
                    self.record(id, reply)?;
                    last_progress = Instant::now();
                }
                Err(error) => {
                    self.failure = Some(error.context(format_args!("fencing region {id}")));
                    if last_progress.elapsed() >= STALL_TIMEOUT {
                        self.is_given_up = true;
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    fn record(&mut self, id: RegionId, reply: StepReply) -> Result<()> {
        let descriptor = reply.state.and_then(|state| state.descriptor).filter(|it| it.region_id == id.0);
        let descriptor =
            descriptor.ok_or_else(|| Error::corrupt(format!("region {id} answered a fence without its descriptor")))?;
        self.named_files.extend(manifests::objects(std::slice::from_ref(&descriptor))?);
        self.named_files.extend(reply.busy_files.iter().filter_map(|name| FileId::parse(name)).map(FileId::object));
        self.replies.insert(id, descriptor);
        Ok(())
    }

    /// Those of the `mapped` regions whose replies may mend the chain. The map may be stale, so it only guides the search.
    fn regions_to_ask(&self, mapped: &[(RegionId, KeyRange)]) -> Vec<RegionId> {
        let existing: HashSet<_> = mapped.iter().map(|(id, _)| *id).collect();
        let neighbours: HashSet<_> = self.replies.values().map(|reply| RegionId(reply.next_region_id)).collect();
        let covered = KeyRange::union(self.replies.values().map(|reply| key_range(&reply.range)).collect());
        let is_covered = |key: &[u8]| {
            let at = covered.partition_point(|range| !range.ends_after(key));
            covered.get(at).is_some_and(|range| range.contains(key))
        };
        let is_needed = |(id, range): &&(RegionId, KeyRange)| match self.replies.get(id) {
            Some(reply) => self.leads_to_dead_end(reply, &existing),
            None => neighbours.contains(id) || !is_covered(&range.start),
        };
        mapped.iter().filter(is_needed).map(|(id, _)| *id).collect()
    }

    /// Whether the links from `reply`, before they reach an `existing` region, name one that has gone without answering.
    fn leads_to_dead_end(&self, reply: &RegionDescriptor, existing: &HashSet<RegionId>) -> bool {
        let mut next = RegionId(reply.next_region_id);
        for _ in 0..self.replies.len() {
            if next.0 == 0 || existing.contains(&next) {
                return false;
            }
            let Some(reply) = self.replies.get(&next) else { break };
            next = RegionId(reply.next_region_id);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use terrace_proto::cluster::RegionState;

    use super::*;

    /// Each reply is a region, its first key, its end and its upper neighbour.
    fn fence(replies: &[(u64, &str, &str, u64)]) -> TableFence {
        let mut fence = TableFence::new(TableId(1));
        for &(region_id, start, end, next_region_id) in replies {
            let range = Some(KeyRange::new(start, end).into());
            let descriptor = Some(RegionDescriptor { region_id, range, next_region_id, ..Default::default() });
            let state = Some(RegionState { descriptor, ..Default::default() });
            fence.record(RegionId(region_id), StepReply { state, ..Default::default() }).unwrap();
        }
        fence
    }

    /// `mapped` has each region with its first key.
    fn asked(fence: &TableFence, mapped: &[(u64, &str)]) -> Vec<u64> {
        let mapped: Vec<_> = mapped.iter().map(|&(id, start)| (RegionId(id), KeyRange::new(start, ""))).collect();
        fence.regions_to_ask(&mapped).iter().map(|id| id.0).collect()
    }

    fn chain(fence: &TableFence) -> Option<Vec<u64>> {
        Some(fence.chain().ok()?.iter().map(|reply| reply.region_id).collect())
    }

    #[test]
    fn only_silent_regions_and_those_split_off_before_a_reply_are_asked_again() {
        assert_eq!(asked(&fence(&[]), &[(1, ""), (2, "m")]), [1, 2]);
        // 1 split before it answered, 2 split after it answered, and 3 and 4 were silent.
        let fence = fence(&[(1, "", "c", 5), (2, "g", "m", 3)]);
        assert_eq!(asked(&fence, &[(1, ""), (5, "c"), (2, "g"), (6, "k"), (3, "m"), (4, "t")]), [5, 3, 4]);
        assert!(fence.chain().unwrap_err().message().contains("region 5"));
    }

    #[test]
    fn a_region_that_absorbed_a_silent_one_is_asked_again() {
        // 2 and 3 have been merged into 1, and only 2 answered before that.
        let replies = [(1, "", "g", 2), (2, "g", "m", 3), (4, "t", "", 0)];
        assert_eq!(asked(&fence(&replies), &[(1, ""), (4, "t")]), [1]);
        assert_eq!(chain(&fence(&[&replies[..], &[(1, "", "t", 4)]].concat())), Some(vec![1, 4]));
    }

    #[test]
    fn replies_that_cover_all_keys_are_not_enough() {
        // 2 answered, was merged into 1, and was split off again as 3, which may have an SST from a job of 1.
        let fence = fence(&[(2, "m", "", 0), (1, "", "m", 3)]);
        assert_eq!(chain(&fence), None);
        assert_eq!(asked(&fence, &[(1, ""), (3, "m")]), [3]);
    }

    #[test]
    fn links_in_a_circle_make_no_chain() {
        let fence = fence(&[(1, "", "m", 2), (2, "m", "t", 3), (3, "t", "x", 2)]);
        assert_eq!((chain(&fence), asked(&fence, &[(1, "")])), (None, vec![1]));
    }
}
