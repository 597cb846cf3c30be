//! What batch writes and multi-row gets share: cutting the rows into calls, and collecting the results.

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

const CALL_ROWS: usize = 1024;
const CALL_BYTES: usize = 4 << 20;
/// The most calls of one batch that are under way: in all, and to one region.
const LANES: usize = 16;
const LANES_PER_REGION: usize = 4;

/// One row's share of a batch.
pub(super) trait Item {
    fn row(&self) -> &[u8];
    fn bytes(&self) -> usize;
}

/// Items in the caller's order, each with its position in the batch. All the items of a row are in one lane,
/// and a lane makes one call at a time, which keeps them in order.
pub(super) struct Lane<T>(std::vec::IntoIter<(usize, T)>);

impl<T: Item> Lane<T> {
    pub fn next_call(&mut self) -> Option<Vec<(usize, T)>> {
        let mut bytes = 0;
        let fitting = self.0.as_slice().iter().take(CALL_ROWS).take_while(|(_, item)| {
            bytes += item.bytes();
            bytes <= CALL_BYTES
        });
        let count = fitting.count().max(1);
        Some(self.0.by_ref().take(count).collect::<Vec<_>>()).filter(|call| !call.is_empty())
    }

    /// The positions of the items that are left.
    pub fn positions(self) -> impl Iterator<Item = usize> {
        self.0.map(|(position, _)| position)
    }
}

/// The results of a batch so far.
pub(super) struct Results<R> {
    /// The results by position, and when a server last gave one.
    state: Mutex<(Vec<Option<Result<R>>>, Instant)>,
}

impl<R> Results<R> {
    pub fn new() -> Self {
        Self { state: Mutex::new((Vec::new(), Instant::now())) }
    }

    /// A call's timeout runs from here, so a batch of any size goes on while it makes progress, and fails
    /// within one timeout when it makes none.
    pub fn last_progress(&self) -> Instant {
        self.state.lock().1
    }

    pub fn answer(&self, results: impl Iterator<Item = (usize, Result<R>)>) {
        let mut state = self.state.lock();
        results.for_each(|(position, result)| state.0[position] = Some(result));
        state.1 = Instant::now();
    }

    pub fn fail(&self, position: usize, error: Error) {
        self.state.lock().0[position] = Some(Err(error));
    }

    pub fn finish(self) -> Vec<Result<R>> {
        self.state.into_inner().0.into_iter().map(|result| result.expect("a lane settles all its items")).collect()
    }
}

impl Table {
    /// Sorts the valid `items` into lanes and has `run` settle each lane's items in `results`.
    pub(super) async fn run_batch<T: Item, R, F: Future<Output = ()>>(
        &self,
        items: Vec<Result<T>>,
        results: &Results<R>,
        run: impl Fn(Lane<T>) -> F,
    ) {
        results.state.lock().0.resize_with(items.len(), || None);
        let deadline = self.client.read_deadline(Instant::now());
        let mut groups: BTreeMap<Bytes, Vec<(usize, T)>> = BTreeMap::new();
        let mut routed = Vec::with_capacity(items.len());
        let mut lost: Option<Error> = None;
        for (position, item) in items.into_iter().enumerate() {
            let item = match item {
                Ok(item) => item,
                Err(error) => {
                    results.fail(position, error);
                    continue;
                }
            };
            let region = match &lost {
                None => self.routes.find(Target::Key(item.row()), deadline).await,
                Some(error) => self.routes.cached(Target::Key(item.row())).ok_or_else(|| error.clone()),
            };
            match region {
                Ok(region) => {
                    groups.entry(region.range.start.clone()).or_default();
                    routed.push((position, item));
                }
                Err(error) => results.fail(position, lost.insert(error).clone()),
            }
        }
        // Routing may have changed meanwhile. Grouping only now, by fixed borders, keeps a row in one group.
        for (position, item) in routed {
            let group = groups.range_mut::<[u8], _>((Unbounded, Included(item.row()))).next_back();
            group.expect("the row's region starts at or before it").1.push((position, item));
        }
        results.state.lock().1 = Instant::now();
        let lanes: Vec<_> = groups.into_values().flat_map(into_lanes).collect();
        futures::stream::iter(lanes).for_each_concurrent(LANES, run).await;
    }
}

/// Spreads one region's items over as many lanes as they can keep busy.
fn into_lanes<T: Item>(items: Vec<(usize, T)>) -> Vec<Lane<T>> {
    let bytes: usize = items.iter().map(|(_, item)| item.bytes()).sum();
    let count = items.len().div_ceil(CALL_ROWS).max(bytes.div_ceil(CALL_BYTES)).min(LANES_PER_REGION);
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
