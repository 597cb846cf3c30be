//! What batch writes and multi-row gets share: cutting the rows into calls, and collecting the results.
//!
//! A batch is divided into *lanes*, which run concurrently. A lane is a queue of items for one region, and makes one
//! call at a time. All the items of a row are in one lane, which keeps them in order.
//!
//! A write over many regions has many short lanes. Those form *bundles*, each no larger in all than one call may be. A
//! bundle's lanes are sent at once, and count as one against the limit of lanes.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use terrace_env::time::Instant;

use super::Table;
use crate::routing::Target;
use crate::{Error, Result};

/// The size of one call. A larger call would spread its overhead over more rows, and would make a retry resend more.
const MAX_CALL_ROWS: usize = 1024;
const MAX_CALL_BYTES: usize = 4 << 20;
/// The most calls of one batch that are in flight, in all and to one region. More would finish a batch sooner, at the
/// expense of the servers' other callers. A region has one log, so it gains least from more.
pub(super) const MAX_LANES: usize = 16;
const MAX_LANES_PER_REGION: usize = 4;
/// A batch thus has 4,096 calls in flight at most. Each takes over 16 KiB of its connection's share of a server's
/// memory for requests, so at this limit they may not all fit, and the rest wait.
const MAX_BUNDLE_LANES: usize = 256;

/// One entry of a batch: a mutation, or a key to read.
pub(super) trait Item {
    fn row(&self) -> &[u8];
    fn bytes(&self) -> usize;
}

/// The unsent items of one lane in the caller's order, each with its position in the batch.
pub(super) struct Lane<T>(std::vec::IntoIter<(usize, T)>);

impl<T: Item> Lane<T> {
    pub fn next_call(&mut self) -> Option<Vec<(usize, T)>> {
        let mut bytes = 0;
        let fitting = self.0.as_slice().iter().take(MAX_CALL_ROWS).take_while(|(_, item)| {
            bytes += item.bytes();
            bytes <= MAX_CALL_BYTES
        });
        let count = fitting.count().max(1);
        Some(self.0.by_ref().take(count).collect::<Vec<_>>()).filter(|call| !call.is_empty())
    }

    fn bytes(&self) -> usize {
        self.0.as_slice().iter().map(|(_, item)| item.bytes()).sum()
    }

    /// The positions of the items that are left.
    pub fn positions(self) -> impl Iterator<Item = usize> {
        self.0.map(|(position, _)| position)
    }
}

/// The results of a batch so far.
pub(super) struct Results<R> {
    state: Mutex<ResultsState<R>>,
}

struct ResultsState<R> {
    by_position: Vec<Option<Result<R>>>,
    /// When a server last answered.
    last_progress: Instant,
}

impl<R> Results<R> {
    pub fn new() -> Self {
        Self { state: Mutex::new(ResultsState { by_position: Vec::new(), last_progress: Instant::now() }) }
    }

    /// A call's timeout runs from here, so a batch of any size goes on while it makes progress, and fails
    /// within one timeout when it makes none.
    pub fn last_progress(&self) -> Instant {
        self.state.lock().last_progress
    }

    pub fn answer(&self, results: impl Iterator<Item = (usize, Result<R>)>) {
        let mut state = self.state.lock();
        results.for_each(|(position, result)| state.by_position[position] = Some(result));
        state.last_progress = Instant::now();
    }

    pub fn fail(&self, position: usize, error: Error) {
        self.state.lock().by_position[position] = Some(Err(error));
    }

    pub fn finish(self) -> Vec<Result<R>> {
        let results = self.state.into_inner().by_position;
        results.into_iter().map(|result| result.expect("a lane gives each of its items a result")).collect()
    }
}

impl Table {
    /// Sorts the valid `items` into lanes, and calls `run` on each lane. `run` must give every item a result in
    /// `results`.
    pub(super) async fn run_batch<T: Item, R, F: Future<Output = ()>>(
        &self,
        items: Vec<Result<T>>,
        results: &Results<R>,
        run: impl Fn(Lane<T>) -> F,
    ) {
        futures::stream::iter(self.lanes(items, results).await).for_each_concurrent(MAX_LANES, run).await;
    }

    /// Sorts the valid `items` into lanes, and gives the others their errors in `results`.
    pub(super) async fn lanes<T: Item, R>(&self, items: Vec<Result<T>>, results: &Results<R>) -> Vec<Lane<T>> {
        results.state.lock().by_position.resize_with(items.len(), || None);
        let deadline = self.client.read_deadline(Instant::now());
        let mut groups: BTreeMap<Bytes, Vec<(usize, T)>> = BTreeMap::new();
        let mut routed = Vec::with_capacity(items.len());
        // After one look-up has failed, only cached routes are used, so that the batch does not wait again for each
        // row.
        let mut lookup_error: Option<Error> = None;
        for (position, item) in items.into_iter().enumerate() {
            let item = match item {
                Ok(item) => item,
                Err(error) => {
                    results.fail(position, error);
                    continue;
                }
            };
            let region = match &lookup_error {
                None => self.routes.find(Target::Key(item.row()), deadline).await,
                Some(error) => self.routes.cached(Target::Key(item.row())).ok_or_else(|| error.clone()),
            };
            match region {
                Ok(region) => {
                    groups.entry(region.range.start.clone()).or_default();
                    routed.push((position, item));
                }
                Err(error) => results.fail(position, lookup_error.insert(error).clone()),
            }
        }
        // Routes may have changed during the loop above. The groups' borders are fixed now, so all the items of a row
        // land in one group.
        for (position, item) in routed {
            let group = groups.range_mut::<[u8], _>((Unbounded, Included(item.row()))).next_back();
            group.expect("the row's region starts at or before it").1.push((position, item));
        }
        results.state.lock().last_progress = Instant::now();
        groups.into_values().flat_map(into_lanes).collect()
    }
}

/// A lane that needs more than one call is alone in its bundle.
pub(super) fn into_bundles<T: Item>(lanes: Vec<Lane<T>>) -> Vec<Vec<Lane<T>>> {
    let mut bundles: Vec<Vec<Lane<T>>> = Vec::new();
    let (mut rows, mut bytes) = (0, 0);
    for lane in lanes {
        let (lane_rows, lane_bytes) = (lane.0.len(), lane.bytes());
        (rows, bytes) = (rows + lane_rows, bytes + lane_bytes);
        match bundles.last_mut() {
            Some(last) if rows <= MAX_CALL_ROWS && bytes <= MAX_CALL_BYTES && last.len() < MAX_BUNDLE_LANES => {
                last.push(lane);
            }
            _ => {
                (rows, bytes) = (lane_rows, lane_bytes);
                bundles.push(vec![lane]);
            }
        }
    }
    bundles
}

/// Spreads one region's items over as many lanes as they can keep busy.
fn into_lanes<T: Item>(items: Vec<(usize, T)>) -> Vec<Lane<T>> {
    let bytes: usize = items.iter().map(|(_, item)| item.bytes()).sum();
    let count = items.len().div_ceil(MAX_CALL_ROWS).max(bytes.div_ceil(MAX_CALL_BYTES)).min(MAX_LANES_PER_REGION);
    if count <= 1 {
        return vec![Lane(items.into_iter())];
    }
    let mut lanes: Vec<Vec<_>> = std::iter::repeat_with(Vec::new).take(count).collect();
    for (position, item) in items {
        let mut hasher = DefaultHasher::new();
        hasher.write(item.row());
        lanes[hasher.finish() as usize % count].push((position, item));
    }
    lanes.into_iter().map(|items| Lane(items.into_iter())).collect()
}
