//! The handlers that list, split, merge, move, verify and salvage regions.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Error, ErrorKind, KeyRange, NodeId, RegionId, Result, RowGroups, TableId, limits, text};
use terrace_env::time::{Instant, sleep};
use terrace_proto::cluster::step::split::Place;
use terrace_proto::v1;

use super::servers;
use crate::active::ActiveMaster;
use crate::catalog;
use crate::map::{Move, Region};
use crate::plan::{Action, ClusterView, ServerLoads, add_learner};

/// A reply takes no further region once it has about this many bytes, and the client asks again for the rest. This
/// bounds the reply's size, and the time for which the map is locked.
const MAX_LIST_BYTES: usize = 1 << 20;
/// How long a list waits for a region that has just been split off to report, or for a leader to be elected. It is a
/// little over one heartbeat interval, and delays every list of a range that has a leaderless region.
const GAP_TIMEOUT: Duration = Duration::from_millis(700);
/// How long a split or merge waits for all of the table's regions to have leaders. That allows for several rounds of
/// elections.
const LEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// With [`RETRY_PAUSE`], a split is retried for about 10 s, which outlasts a change of leader.
const MAX_SPLIT_RETRIES: u32 = 50;
/// The region is unclaimed during this pause between attempts to split it, so that the planner can repair it.
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long the balancer leaves a region alone after an operator has moved it, so that the move is not undone at once.
const OPERATOR_COOLDOWN: Duration = Duration::from_hours(1);
/// How long a move waits for an earlier move of the region, such as the balancer's, before it is refused.
const EARLIER_MOVE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn list(
    active: Arc<ActiveMaster>,
    request: v1::ListRegionsRequest,
) -> Result<v1::ListRegionsResponse> {
    let catalog = active.state.catalog();
    let record = catalog::table(&catalog, &request.table)?;
    let (table, descending) = (catalog::table_id(record), record.schema.as_ref().is_some_and(|it| it.descending));
    let range = terrace_proto::key_range(&request.range);
    active.state.wait_for_first_heartbeats().await;
    let find = |view: ClusterView| {
        Some(list_contiguous(view, table, &range, request.reverse)).filter(|regions| !regions.is_empty())
    };
    let led = |view: ClusterView| find(view).filter(|regions| regions.iter().all(|region| !region.leader.is_empty()));
    let missing =
        || Error::unavailable(format!("no server reports the keys {range} of table {}", text::quote(&request.table)));
    let regions =
        active.state.wait_for(GAP_TIMEOUT, led).await.or_else(|| active.state.with_view(find)).ok_or_else(missing)?;
    Ok(v1::ListRegionsResponse { regions, table_id: table.0, descending })
}

/// The regions from one end of `range` up to the first gap in the map.
fn list_contiguous(view: ClusterView, table: TableId, range: &KeyRange, reverse: bool) -> Vec<v1::Region> {
    let mut regions = view.map.overlapping(table, range);
    let mut listed = Vec::new();
    let mut bytes = 0;
    let mut last: Option<&Region> = None;
    while let Some(region) = if reverse { regions.next_back() } else { regions.next() } {
        let is_adjacent = match (last, reverse) {
            (None, false) => region.range.contains(&range.start),
            (None, true) => region.range.end.is_empty() || !range.ends_after(&region.range.end),
            (Some(last), false) => last.next == region.id,
            (Some(last), true) => region.next == last.id,
        };
        if !is_adjacent || region.peers.is_empty() || bytes >= MAX_LIST_BYTES {
            break;
        }
        let address = |node: NodeId| view.catalog.servers.get(&node.0).map(|server| server.address.clone());
        let mut replicas: Vec<_> = region.voters().filter_map(|peer| address(peer.node)).collect();
        replicas.sort();
        replicas.dedup();
        listed.push(v1::Region {
            id: region.id.0,
            epoch: region.epoch.0,
            range: Some(region.range.clone().into()),
            replicas,
            leader: view.map.leader(region, view.now).and_then(address).unwrap_or_default(),
            fast_bytes: region.fast_bytes,
            slow_bytes: region.slow_bytes,
        });
        // 128 bytes stand for the region's other fields.
        bytes += region.range.start.len() + region.range.end.len() + 128;
        last = Some(region);
    }
    listed
}

/// A copy of the region. Fails if it does not exist, or its table is still being created.
fn find(active: &ActiveMaster, id: RegionId) -> Result<Region> {
    active.state.with_view(|ClusterView { map, catalog, .. }| {
        let found = map.region(id).and_then(|region| Some((region, catalog::table_by_id(catalog, region.table)?)));
        match found.ok_or_else(|| Error::not_found(format!("there is no region {id}")))? {
            (region, table) if table.initial_regions.is_empty() => Ok(region.clone()),
            _ => Err(Error::unavailable("the table is still being created")),
        }
    })
}

/// Waits until all of a table's regions are known and have leaders, and returns them.
async fn wait_for_leaders(active: &ActiveMaster, table: TableId) -> Result<Vec<RegionId>> {
    let leaderless = || Error::unavailable("some of the table's regions have no leader: see 'terrace status'");
    active.state.wait_for(LEADER_TIMEOUT, |view| view.map.led_regions(table, view.now)).await.ok_or_else(leaderless)
}

pub(super) async fn split(
    active: Arc<ActiveMaster>,
    request: v1::SplitRegionsRequest,
) -> Result<v1::SplitRegionsResponse> {
    let table = catalog::table_id(catalog::table(&active.state.catalog(), &request.table)?);
    let is_retry = active.state.catalog().requests.contains(&request.request_id);
    let mut regions = wait_for_leaders(&active, table).await?;
    let mut created = Vec::new();
    if let Some(key) = request.at {
        limits::check_row_key(&key)?;
        if let Some(groups) = catalog::schema(catalog::table(&active.state.catalog(), &request.table)?).row_groups {
            RowGroups::try_from(groups)?.check_split_key(&key)?;
        }
        let found = active.state.with_view(|view| {
            view.map.region_for_key(table, &key).map(|region| (region.id, region.range.start == key))
        });
        match found.ok_or_else(|| Error::unavailable("the table's regions are changing"))? {
            (id, true) if is_retry => created.push(id),
            (id, true) => return Err(Error::invalid(format!("region {id} starts at {} already", text::quote(&key)))),
            (id, false) => {
                let _claimed = active.state.claim(&[id]).await;
                let region = Some(find(&active, id)?).filter(|region| region.range.contains(&key));
                let region = region.ok_or_else(|| Error::unavailable(format!("region {id} has changed meanwhile")))?;
                created.push(active.executor.split(&region, Place::Key, key, request.request_id).await?);
            }
        }
    } else if is_retry && request.newest_region_id == 0 {
        return Err(Error::invalid(
            "the split was interrupted, and some regions may have been split: see 'terrace region list'",
        ));
    } else {
        let mut refusal = None;
        let newest = Some(RegionId(request.newest_region_id)).filter(|id| id.0 != 0).or(regions.iter().copied().max());
        let newest = newest.unwrap_or_default();
        if request.region_id != 0 {
            regions.retain(|id| id.0 == request.region_id);
            if regions.is_empty() {
                let table = text::quote(&request.table);
                return Err(Error::not_found(format!("table {table} has no region {}", request.region_id)));
            }
        }
        for id in regions.drain(..).filter(|id| *id <= newest) {
            match split_in_middle(&active, id, newest, request.request_id).await {
                Ok(new) => created.extend(new),
                Err(error) if error.kind() == ErrorKind::Invalid => refusal = Some(error),
                Err(error) => return Err(error),
            }
        }
        if let Some(refusal) = refusal.filter(|_| created.is_empty()) {
            return Err(refusal.context("nothing can be split in the middle"));
        }
    }
    wait_for_leaders(&active, table).await.ok();
    Ok(v1::SplitRegionsResponse { region_ids: created.iter().map(|id| id.0).collect() })
}

/// Splits a region in the middle, and returns the new region, or `None` if the region has been merged away. `newest` is
/// the highest region id from before the request, so an upper neighbour with a higher id shows that the region has been
/// split already.
async fn split_in_middle(
    active: &Arc<ActiveMaster>,
    id: RegionId,
    newest: RegionId,
    request_id: u64,
) -> Result<Option<RegionId>> {
    let mut failures = 0;
    loop {
        let claimed = active.state.claim(&[id]).await;
        let Ok(region) = find(active, id) else { return Ok(None) };
        if region.next > newest {
            return Ok(Some(region.next));
        }
        match active.executor.split(&region, Place::Size, Bytes::new(), request_id).await {
            Err(error) if error.kind() != ErrorKind::Invalid && failures < MAX_SPLIT_RETRIES => failures += 1,
            result => return result.map(Some),
        }
        drop(claimed);
        sleep(RETRY_PAUSE).await;
    }
}

pub(super) async fn merge(
    active: Arc<ActiveMaster>,
    request: v1::MergeRegionsRequest,
) -> Result<v1::MergeRegionsResponse> {
    let ids = [request.first_id, request.second_id].map(RegionId);
    active.state.wait_for_first_heartbeats().await;
    let _claimed = active.state.claim(&ids).await;
    let requests = &active.state.catalog().requests;
    let is_retry = requests.contains(&request.request_id);
    let was_lower = |id| requests.contains(&merge_marker(request.request_id, id));
    let mut regions = match ids.map(|id| find(&active, id)) {
        [Ok(first), Ok(second)] => [first, second],
        // If the upper region is left, some other merge has absorbed the lower one.
        [Ok(left), Err(gone)] | [Err(gone), Ok(left)] if ids.iter().any(|id| *id != left.id && was_lower(*id)) => {
            return Err(gone);
        }
        [Err(_), Err(gone)] if is_retry => return Err(Error::new(ErrorKind::OutcomeUnknown, gone.message())),
        [Ok(left), Err(_)] | [Err(_), Ok(left)] if is_retry => {
            // The missing region has been merged away only if the table's regions are contiguous without it.
            return wait_for_leaders(&active, left.table).await.and_then(|regions| {
                let merged = regions.contains(&left.id) && ids.iter().any(|id| !regions.contains(id));
                let changing = || Error::unavailable("the table's regions are changing");
                merged.then_some(v1::MergeRegionsResponse { region_id: left.id.0 }).ok_or_else(changing)
            });
        }
        [Err(error), _] | [_, Err(error)] => return Err(error),
    };
    regions.sort_by(|a, b| a.range.start.cmp(&b.range.start));
    let [lower, upper] = &regions;
    if lower.next != upper.id {
        let why = if lower.table == upper.table {
            format!("their ranges are {} and {}", lower.range, upper.range)
        } else {
            "they are of different tables".into()
        };
        return Err(Error::invalid(format!("regions {} and {} are not neighbours: {why}", lower.id, upper.id)));
    }
    if upper.frozen.is_some_and(|freeze| freeze.target_epoch < lower.epoch.0) {
        active.executor.execute(upper.id, Some(upper.clone()), Action::Thaw).await?;
    }
    active.writer.record_request(merge_marker(request.request_id, lower.id)).await?;
    active.writer.record_request(request.request_id).await?;
    active.executor.merge(lower.id, &find(&active, upper.id)?).await?;
    Ok(v1::MergeRegionsResponse { region_id: lower.id.0 })
}

/// A request id that the catalog remembers beside a merge's own. It tells a retry which of the two regions was the lower.
fn merge_marker(request_id: u64, lower: RegionId) -> u64 {
    // An odd multiplier keeps the regions apart, and moves the marker far from the next ids of a caller that counts up.
    const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;
    if request_id == 0 { 0 } else { request_id.wrapping_add(lower.0.wrapping_mul(SCATTER)) }
}

pub(super) async fn move_region(
    active: Arc<ActiveMaster>,
    request: v1::MoveRegionRequest,
) -> Result<v1::MoveRegionResponse> {
    let id = RegionId(request.region_id);
    active.state.wait_for_first_heartbeats().await;
    let to = active.state.with_view(|view| servers::find(view, &request.to))?;
    let from = (!request.from.is_empty())
        .then(|| active.state.with_view(|view| servers::find(view, &request.from)))
        .transpose()?;
    let is_at_rest = |ClusterView { map, catalog, .. }: ClusterView| {
        map.region(id).is_none_or(|region| {
            let wanted = catalog::table_by_id(catalog, region.table).map_or(0, |table| table.replicas as usize);
            region.leader.is_some() && region.peers.len() <= wanted && region.peers.iter().all(|peer| !peer.learner)
        })
    };
    let is_retry = active.state.catalog().requests.contains(&request.request_id);
    if is_retry && let Some(region) = active.state.lock().map.region_mut(id) {
        // A new master does not know which voter the learner is to replace.
        region.moving = from.map(|from| Move { from: Some(from), to }).or(region.moving);
    }
    active.state.wait_until(EARLIER_MOVE_TIMEOUT, is_at_rest).await;

    let claimed = active.state.claim(&[id]).await;
    let region = find(&active, id)?;
    let is_moving = !active.state.with_view(is_at_rest) && region.leader.is_some();
    let refuse = |why: String| Err(Error::invalid(format!("cannot move region {id}: {why}")));
    let action = match (region.peer_on(to), from) {
        (Some(_), _) if is_retry && is_moving => None,
        (Some(peer), None) if !peer.learner => Some(Action::Transfer(peer.id)),
        (Some(_), Some(from)) if is_retry && region.peer_on(from).is_none() => None,
        // The new replica has replaced some other voter, so the one on `from` has yet to be moved.
        (Some(_), Some(_)) if is_retry => {
            active.state.with_view(|view| add_learner(&mut ServerLoads::new(view), &region, from, None))
        }
        (Some(_), _) => return refuse(format!("{} has a replica of it already", request.to)),
        (None, Some(from)) if region.peer_on(from).is_none() => {
            return refuse(format!("{} has no replica of it", request.from));
        }
        (None, _) if is_moving => return refuse("it is being moved already".into()),
        (None, from) => Some(Action::AddLearner(Move { from: from.or(region.leader), to })),
    };
    if let Some(action) = action {
        if !active.state.with_view(|view| ServerLoads::new(view).accepts_replicas(to)) {
            return refuse(format!("{} is down, or is being drained", request.to));
        }
        if matches!(action, Action::Transfer(_))
            && active.state.with_view(|view| ServerLoads::new(view).has_wrong_clock(to))
        {
            return refuse(format!("{} has a wrong clock, and should lead nothing", request.to));
        }
        if matches!(action, Action::Transfer(_))
            && region.leader != Some(to)
            && active.state.with_view(|view| ServerLoads::new(view).is_sick(to))
        {
            return refuse(format!("{} is sick, and should lead nothing: see 'terrace status'", request.to));
        }
        active.writer.record_request(request.request_id).await?;
        if let Some(region) = active.state.lock().map.region_mut(id) {
            action.record_start(region, Instant::now() + OPERATOR_COOLDOWN);
        }
        active.executor.execute(id, Some(region), action).await?;
    }
    drop(claimed);

    active.state.wait_until_done("the move", is_at_rest).await?;
    let region = find(&active, id)?;
    let arrived = region.peer_on(to).is_some() && from.is_none_or(|from| region.peer_on(from).is_none());
    arrived
        .then_some(v1::MoveRegionResponse {})
        .ok_or_else(|| Error::unavailable(format!("the move to {} was given up", request.to)))
}

pub(super) async fn verify(
    active: Arc<ActiveMaster>,
    request: v1::VerifyRegionRequest,
) -> Result<v1::VerifyRegionResponse> {
    let table = catalog::table_id(catalog::table(&active.state.catalog(), &request.table)?);
    active.state.wait_for_first_heartbeats().await;
    let changing = || Error::unavailable("the table's regions are changing, or some are out of reach");
    let id = active.state.with_view(|view| view.map.region_for_key(table, &request.key).map(|region| region.id));
    let verified = active.verifier.verify(id.ok_or_else(changing)?).await?;
    terrace_proto::key_range(&verified.range).contains(&request.key).then_some(verified).ok_or_else(changing)
}

pub(super) async fn salvage(
    active: Arc<ActiveMaster>,
    request: v1::SalvageRegionRequest,
) -> Result<v1::SalvageRegionResponse> {
    // The salvage runs in a task of its own, so that a caller who disconnects does not leave it half done.
    let task = tokio::spawn(active.ended.clone().run_until_cancelled_owned(active.salvager.clone().salvage(request)));
    let salvaged = task.await.ok().flatten().ok_or_else(|| Error::unavailable("the leading master has changed"))??;
    if let Ok(table) = catalog::table(&active.state.catalog(), &salvaged.table).map(catalog::table_id) {
        // No replay crosses a salvage, so the present can be restored only from a new base.
        active.history.wait_for_urgent_base(table, LEADER_TIMEOUT).await;
    }
    Ok(salvaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_merge_marker_is_not_a_later_id_of_a_caller_that_counts_its_requests() {
        assert!((1..10_000).all(|region| merge_marker(7, RegionId(region)) > u64::from(u32::MAX)));
    }
}
