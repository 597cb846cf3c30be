//! Searches the families of one get: in turn while memory answers, and all at once from the first that has to wait.

use std::future::poll_fn;
use std::iter::Enumerate;
use std::pin::pin;
use std::slice;

use futures::future::{join, join_all, poll_immediate};
use terrace_common::Result;

use super::context::ReadContext;
use super::fragments::{FamilyFragments, RowFragments};
use super::lookup::Lookup;
use super::policy::ReadPolicy;
use super::query::FamilySelection;
use super::trace::Trace;
use crate::sst::CostBranch;
use crate::tree::{BufferedRuns, Run};

/// Adds the flushed fragments of each selected family to `row`, and applies the read policy to them.
///
/// The traces, the cost and the error are those of a search in turn, because the outcomes of concurrent searches are
/// taken in the schema's order.
pub(super) async fn search_families<'a>(
    context: &'a ReadContext,
    lookup: &Lookup<'a>,
    buffered: Option<&'a BufferedRuns>,
    row: &mut RowFragments<'a>,
) -> Result<()> {
    let (selections, families) = (lookup.query.families.iter(), row.families_mut().iter_mut().enumerate());
    let mut searches = Searches { context, lookup, buffered, selections, families };
    while let Some(mut search) = searches.next() {
        let (trace, others) = {
            let mut running = pin!(search.run());
            if searches.selections.len() == 0 {
                (running.await, Vec::new())
            } else if let Some(trace) = poll_immediate(&mut running).await {
                (trace, Vec::new())
            } else {
                // Boxed so that the futures of reads served from memory stay small.
                Box::pin(join(running, join_all(searches.by_ref().map(FamilySearch::run_as_branch)))).await
            }
        };
        search.apply_policy(trace?)?;
        for (search, trace, branch) in others {
            lookup.cost.merge(branch);
            let mut trace = trace?;
            if let Trace::Ssts(trace) = &mut trace {
                trace.layer = lookup.cost.layer();
            }
            search.apply_policy(trace)?;
        }
    }
    Ok(())
}

/// Yields a search for each selected family that has SSTs, unless the memtables hold the family complete.
struct Searches<'r, 'a> {
    context: &'a ReadContext,
    lookup: &'r Lookup<'a>,
    buffered: Option<&'a BufferedRuns>,
    selections: slice::Iter<'a, FamilySelection>,
    /// All of the row's families, with their positions in the schema.
    families: Enumerate<slice::IterMut<'r, FamilyFragments<'a>>>,
}

impl<'r, 'a> Iterator for Searches<'r, 'a> {
    type Item = FamilySearch<'r, 'a>;

    fn next(&mut self) -> Option<Self::Item> {
        let &Lookup { query, key, hash, .. } = self.lookup;
        loop {
            let selection = self.selections.next()?;
            let (family, fragments) = self.families.find(|(position, _)| *position == selection.position)?;
            let runs = query.runs(self.buffered, family);
            if !fragments.is_complete() && !runs.is_empty() {
                let policy = ReadPolicy { context: self.context, tree: &query.version.trees[family], key, hash };
                return Some(FamilySearch { lookup: self.lookup, selection, runs, fragments, policy });
            }
        }
    }
}

struct FamilySearch<'r, 'a> {
    lookup: &'r Lookup<'a>,
    selection: &'a FamilySelection,
    runs: &'a [Run],
    fragments: &'r mut FamilyFragments<'a>,
    policy: ReadPolicy<'a>,
}

impl<'a> FamilySearch<'_, 'a> {
    fn run(&mut self) -> impl Future<Output = Result<Trace<'a>>> + Send {
        let policy = &self.policy;
        self.lookup.search_family(self.fragments, self.selection, self.runs, move || policy.is_promotion_due())
    }

    /// Runs the search beside others, with its cost kept apart from theirs.
    async fn run_as_branch(mut self) -> (Self, Result<Trace<'a>>, CostBranch) {
        let cost = self.lookup.cost;
        let mut branch = cost.branch();
        let trace = {
            let mut running = pin!(self.run());
            poll_fn(|context| cost.within(&mut branch, || running.as_mut().poll(context))).await
        };
        (self, trace, branch)
    }

    fn apply_policy(&self, trace: Trace) -> Result<()> {
        self.policy.apply(trace, self.fragments.as_slice())
    }
}
