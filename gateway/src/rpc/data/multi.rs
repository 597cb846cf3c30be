//! Batches: the actions of `batch`, of lists of gets, puts and deletes, of `BufferedMutator`, and of `RowMutations`.
//!
//! A request has a list of actions for each region. Different regions run concurrently. Within a list the order is
//! HBase's, which collects puts and deletes until an increment or an append comes, and reads at once. So a list is cut
//! into *rounds*: first its gets, then its puts and deletes in one batch, then a run of increments and appends.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::{StreamExt, stream};
use terrace_client::{Bytes, Row, Table};

use super::get::{Found, Read};
use super::mutation::{Change, after_write, check_writable, reserve_cells, take_cells, write_failure};
use super::results::Results;
use super::selection::table_name;
use crate::hbase::names::META_TABLE;
use crate::hbase::write::is_idempotent;
use crate::rpc::call::{Answer, Call};
use crate::rpc::exception::Exception;
use crate::rpc::pb;

/// How many regions one batch works on at once, and how many separate reads or writes it has under way in each. More
/// would finish a batch sooner, at the expense of the servers' other callers.
const CONCURRENT_REGIONS: usize = 32;
const CONCURRENT_ACTIONS: usize = 32;
/// Once a batch's gets and appends have returned this much, its further actions fail with [`RESULT_TOO_LARGE`], and the
/// client sends them again. Gets that run at once cannot see each other's rows, so each also stops at an equal share of
/// this.
const MAX_READ_BYTES: usize = 64 << 20;
const RESULT_TOO_LARGE: &str = "org.apache.hadoop.hbase.MultiActionResultTooLarge";

/// An action's index in the client's batch, and what came of it.
type Done = (u32, Result<Found, Exception>);

/// A list's position in the request, and its table and its work.
type List = (usize, Result<(String, Work), Exception>);

/// One region's list of actions.
enum Work {
    Atomic { indexes: Vec<u32>, change: Box<Change>, condition: Option<Box<pb::Condition>> },
    Separate { rounds: Vec<Round>, refused: Vec<Done> },
}

#[derive(Default)]
struct Round {
    gets: Vec<(u32, Box<pb::Get>)>,
    plain: Vec<(u32, Change)>,
    /// By row.
    others: BTreeMap<Bytes, Vec<(u32, Change)>>,
}

struct RegionOutcome {
    done: Vec<Done>,
    /// Only for an atomic list: whether its condition held.
    processed: Option<bool>,
}

pub async fn answer(mut call: Call<'_>) -> Answer {
    let request: pb::MultiRequest = call.request()?;
    let mutations = request.region_action.iter().flat_map(|list| &list.action).filter_map(|it| it.mutation.as_ref());
    reserve_cells(&call, mutations.map(|it| it.associated_cell_count().max(0) as usize).sum()).await?;

    // A region may have several lists, which keep their order.
    let mut regions = BTreeMap::<Bytes, Vec<_>>::new();
    let nonce_group = request.nonce_group();
    for (position, mut list) in request.region_action.into_iter().enumerate() {
        list.condition = list.condition.or_else(|| request.condition.clone());
        let (name, table) = (list.region.value.clone(), table_name(&list.region));
        let work = plan(list, &mut call, nonce_group)?;
        regions.entry(name).or_default().push((position, table.and_then(|table| Ok((table, work?)))));
    }
    let region_share = MAX_READ_BYTES / regions.len().clamp(1, CONCURRENT_REGIONS);
    let batch = Batch { call: &call, read_bytes: AtomicUsize::new(0), region_share };
    let runs: Vec<_> = regions.into_values().map(|lists| batch.run_lists(lists)).collect();
    let mut outcomes = stream::iter(runs).buffer_unordered(CONCURRENT_REGIONS).concat().await;
    outcomes.sort_by_key(|(position, _)| *position);

    let (mut results, mut response) = (Results::new(&call), pb::MultiResponse::default());
    for (_, outcome) in outcomes {
        let mut list = pb::RegionActionResult::default();
        match outcome {
            Err(exception) => list.exception = Some((&exception).into()),
            Ok(RegionOutcome { done, processed }) => {
                (list.processed, response.processed) = (processed, processed.or(response.processed));
                for (index, found) in done {
                    let mut action = pb::ResultOrException { index: Some(index), ..Default::default() };
                    match found {
                        // A client before 2.4 looks at `processed` only if there is no result.
                        Ok(_) if request.condition.is_some() => {}
                        Ok(found) => match found.add_to(&mut results).await {
                            Ok(result) => action.result = Some(result),
                            Err(exception) if matches!(found, Found::Written(_)) => {
                                action.exception = Some((&after_write(exception)).into());
                            }
                            Err(exception) => action.exception = Some((&exception).into()),
                        },
                        Err(exception) => action.exception = Some((&exception).into()),
                    }
                    list.result_or_exception.push(action);
                }
            }
        }
        response.region_action_result.push(list);
    }
    Ok(results.finish(&response))
}

/// Converts a list. The outer error fails the whole call, because the cell block is malformed.
fn plan(list: pb::RegionAction, call: &mut Call<'_>, nonce_group: u64) -> Result<Result<Work, Exception>, Exception> {
    let is_atomic = list.atomic() || list.condition.is_some();
    let (mut rounds, mut round, mut refused) = (Vec::new(), Round::default(), Vec::new());
    let mut atomic = Vec::new();
    for (action, position) in list.action.into_iter().zip(0..) {
        // The actions of a lone `RowMutations` have no indexes, and its client waits for a result at each position.
        let index = action.index.unwrap_or(position);
        let change = match (action.mutation, action.get) {
            (Some(proto), _) => {
                let cells = take_cells(&proto, &mut call.cells)?;
                Change::new(*proto, cells, nonce_group)
            }
            (None, Some(_)) if is_atomic => Err(Exception::refused("an atomic write cannot have a get")),
            (None, Some(get)) => {
                if !round.others.is_empty() {
                    rounds.push(std::mem::take(&mut round));
                }
                round.gets.push((index, get));
                continue;
            }
            (None, None) => Err(Exception::refused("Terrace has no coprocessors")),
        };
        match change {
            change if is_atomic => atomic.push((index, change)),
            Err(exception) => refused.push((index, Err(exception))),
            Ok(change) if change.is_plain() => {
                if !round.others.is_empty() {
                    rounds.push(std::mem::take(&mut round));
                }
                round.plain.push((index, change));
            }
            Ok(change) => round.others.entry(change.row().clone()).or_default().push((index, change)),
        }
    }
    if atomic.is_empty() {
        rounds.push(round);
        return Ok(Ok(Work::Separate { rounds, refused }));
    }
    let (indexes, changes): (_, Vec<_>) = atomic.into_iter().unzip();
    let joined = changes.into_iter().reduce(|all, next| all?.then(next?));
    let change = joined.unwrap_or_else(|| Err(Exception::refused("an atomic write needs a mutation")));
    Ok(change.map(|change| Work::Atomic { indexes, change: Box::new(change), condition: list.condition.map(Box::new) }))
}

struct Batch<'a> {
    call: &'a Call<'a>,
    read_bytes: AtomicUsize,
    /// One region's share of [`MAX_READ_BYTES`].
    region_share: usize,
}

impl Batch<'_> {
    async fn run_lists(&self, lists: Vec<List>) -> Vec<(usize, Result<RegionOutcome, Exception>)> {
        let mut outcomes = Vec::new();
        for (position, list) in lists {
            let outcome = match list {
                Ok((table, work)) => self.run(&self.call.memory.meter(self.call.client.table(table)), work).await,
                Err(exception) => Err(exception),
            };
            outcomes.push((position, outcome));
        }
        outcomes
    }

    async fn run(&self, table: &Table, work: Work) -> Result<RegionOutcome, Exception> {
        match work {
            Work::Atomic { indexes, change, condition } => {
                let (applied, mut row) = self.write(table, *change, condition.as_deref()).await?;
                // The first action has the results of all.
                let done = indexes.into_iter().map(|index| (index, Ok(Found::Written(row.take())))).collect();
                Ok(RegionOutcome { done, processed: Some(applied) })
            }
            Work::Separate { rounds, refused: mut done } => {
                for Round { gets, plain, others } in rounds {
                    let groups = group_alike(gets);
                    let share = self.region_share / groups.len().clamp(1, CONCURRENT_ACTIONS);
                    let groups: Vec<_> = groups.into_iter().map(|group| self.read(table, group, share)).collect();
                    done.extend(stream::iter(groups).buffer_unordered(CONCURRENT_ACTIONS).concat().await);
                    if self.is_full() {
                        // These must not overtake an append that the client will send again.
                        done.extend(plain.into_iter().map(|(index, _)| (index, Err(too_large()))));
                    } else {
                        done.extend(write_together(table, plain).await);
                    }
                    let rows: Vec<_> = others.into_values().map(|changes| self.write_in_turn(table, changes)).collect();
                    done.extend(stream::iter(rows).buffer_unordered(CONCURRENT_ACTIONS).concat().await);
                }
                done.sort_by_key(|(index, _)| *index);
                Ok(RegionOutcome { done, processed: None })
            }
        }
    }

    async fn read(&self, table: &Table, Alike { get, indexes, keys }: Alike, share: usize) -> Vec<Done> {
        let room = MAX_READ_BYTES.saturating_sub(self.read_bytes.load(Relaxed)).min(share);
        let found = match Read::new(&get) {
            Err(exception) => keys.iter().map(|_| Some(Err(exception.clone()))).collect(),
            Ok(_) if room == 0 => keys.iter().map(|_| None).collect(),
            Ok(mut read) if table.name() == META_TABLE => {
                let mut found = Vec::new();
                for key in &keys {
                    found.push(Some(read.one(self.call, table, key).await));
                }
                found
            }
            Ok(mut read) => read.many(table, &keys, room).await,
        };
        self.read_bytes.fetch_add(found.iter().flatten().flatten().map(Found::bytes).sum(), Relaxed);
        indexes.into_iter().zip(found.into_iter().map(|found| found.unwrap_or_else(|| Err(too_large())))).collect()
    }

    async fn write_in_turn(&self, table: &Table, changes: Vec<(u32, Change)>) -> Vec<Done> {
        let mut done: Vec<Done> = Vec::new();
        for (index, change) in changes {
            let outcome = match done.last() {
                // The client will send that one again, and this one must not overtake it.
                Some((_, Err(exception))) if exception.is_retryable => Err(exception.clone()),
                _ if self.is_full() => Err(too_large()),
                _ => self.write(table, change, None).await.map(|(_, row)| Found::Written(row)),
            };
            done.push((index, outcome));
        }
        done
    }

    /// The size of an append's result is known only once it has been applied. So each result is reserved as it arrives,
    /// before the next write takes its place.
    async fn write(
        &self,
        table: &Table,
        change: Change,
        condition: Option<&pb::Condition>,
    ) -> Result<(bool, Option<Row>), Exception> {
        let (applied, row) = change.apply(table, condition).await?;
        if let Some(bytes) = row.as_ref().map(Row::size) {
            self.read_bytes.fetch_add(bytes, Relaxed);
            self.call.memory.grow_by(bytes).await.map_err(|error| after_write(error.into()))?;
        }
        Ok((applied, row))
    }

    fn is_full(&self) -> bool {
        self.read_bytes.load(Relaxed) >= MAX_READ_BYTES
    }
}

fn too_large() -> Exception {
    let message = format!("a batch returns up to {} MiB: send its other actions again", MAX_READ_BYTES >> 20);
    Exception::retryable(RESULT_TOO_LARGE, message)
}

/// Gets that differ only in their rows, and so can share calls to the servers.
struct Alike {
    get: Box<pb::Get>,
    indexes: Vec<u32>,
    keys: Vec<Bytes>,
}

fn group_alike(gets: Vec<(u32, Box<pb::Get>)>) -> Vec<Alike> {
    let mut groups: Vec<Alike> = Vec::new();
    for (index, mut get) in gets {
        let key = std::mem::take(&mut get.row);
        match groups.last_mut() {
            Some(group) if group.get == get => {
                group.indexes.push(index);
                group.keys.push(key);
            }
            _ => groups.push(Alike { get, indexes: vec![index], keys: vec![key] }),
        }
    }
    groups
}

async fn write_together(table: &Table, changes: Vec<(u32, Change)>) -> Vec<Done> {
    let (indexes, mutations): (Vec<_>, Vec<_>) =
        changes.into_iter().map(|(index, it)| (index, it.into_mutation())).unzip();
    if let Err(exception) = check_writable(table) {
        return indexes.into_iter().map(|index| (index, Err(exception.clone()))).collect();
    }
    let repeatable: Vec<bool> = mutations.iter().map(is_idempotent).collect();
    let outcomes = table.batch(mutations).await.into_iter().zip(repeatable).map(|(outcome, is_repeatable)| {
        outcome.map(|_| Found::Written(None)).map_err(|error| write_failure(error, is_repeatable))
    });
    indexes.into_iter().zip(outcomes).collect()
}
