//! Finds the replicas of the running nodes, and reads their rows.

use std::collections::BTreeMap;
use std::time::Duration;

use terrace_common::{KeyRange, RegionId, Result, Row, Select};
use terrace_engine::{PageRequest, View};
use terrace_env::sim::{Process, now, true_time_ms};
use terrace_env::time::sleep;
use terrace_regionserver::inspection::InspectedReplica;
use terrace_server::inspection::InspectedNode;

/// The pause between attempts grows with the time that has passed, within these limits. An attempt may ask every server.
const MIN_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// Rows are compared as of this long after the true time. No server's clock gets there, so no compaction has dropped a
/// cell that such a read returns.
const READ_AHEAD_MS: u64 = 365 * 24 * 3600 * 1000;

/// Waits until `attempt` succeeds, and fails the run after `limit`. The error says what is still wrong.
pub(crate) async fn within<T>(limit: Duration, what: &str, mut attempt: impl AsyncFnMut() -> Result<T, String>) -> T {
    let started = now();
    loop {
        match attempt().await {
            Ok(found) => return found,
            Err(wrong) => assert!(now() - started < limit, "{what} did not happen within {limit:?}: {wrong}"),
        }
        sleep(((now() - started) / 4).clamp(MIN_PAUSE, MAX_PAUSE)).await;
    }
}

/// A replica, and the process that runs it.
pub(super) struct Located {
    pub process: Process,
    pub replica: InspectedReplica,
}

impl Located {
    pub fn host(&self) -> &str {
        self.process.host().name()
    }

    /// Every version of every row of `view`. The scan runs in the replica's process, and uses its caches and files.
    pub async fn scan(&self, view: View, now_ms: u64) -> Result<Vec<Row>> {
        self.process.spawn(scan(view, now_ms)).await.expect("no process is killed during a check")
    }

    /// Reads the keys of these rows one by one, which takes another path than a scan does.
    pub async fn get_each(&self, view: View, mut rows: Vec<Row>, now_ms: u64) -> Result<Vec<Row>> {
        let read = async move {
            let select = all_versions();
            let reader = view.reader(&select, now_ms)?;
            for row in &mut rows {
                row.cells = reader.get(&row.key).await?;
            }
            Ok(rows)
        };
        self.process.spawn(read).await.expect("no process is killed during a check")
    }
}

fn all_versions() -> Select {
    Select::new().versions(u32::MAX)
}

async fn scan(view: View, now_ms: u64) -> Result<Vec<Row>> {
    let mut request = PageRequest { range: view.range().clone(), select: all_versions(), ..PageRequest::default() };
    let mut rows = Vec::<Row>::new();
    loop {
        let page = view.scan(&request, now_ms).await?;
        for row in page.rows {
            match rows.last_mut().filter(|last| last.key == row.key) {
                Some(last) => last.cells.extend(row.cells),
                None => rows.push(Row::new(row.key, row.cells)),
            }
        }
        let Some(rest) = page.rest.and_then(|rest| rest.intersect(view.range())) else { return Ok(rows) };
        (request.range, request.resume) = (rest, page.resume);
    }
}

/// The nodes of the run's own cluster that are running or paused.
pub(super) fn nodes() -> Vec<InspectedNode> {
    let mut nodes = InspectedNode::all();
    nodes.retain(|node| !node.process.host().name().starts_with(crate::cluster::STANDBY_PREFIX));
    nodes
}

/// The replicas of all nodes that are running or paused.
pub(super) fn replicas_by_region() -> BTreeMap<RegionId, Vec<Located>> {
    let mut regions = BTreeMap::<_, Vec<_>>::new();
    for node in nodes() {
        for replica in node.region_server.iter().flat_map(|server| server.inspect_replicas()) {
            regions.entry(replica.region()).or_default().push(Located { process: node.process.clone(), replica });
        }
    }
    regions
}

/// The rows of each table as its leaders have them, but for cells with a time to live. The cluster must be healthy.
pub(crate) async fn all_rows() -> BTreeMap<String, Vec<Row>> {
    within(Duration::from_mins(1), "a read of all rows", async || {
        let mut leaders = Vec::new();
        for (id, replicas) in replicas_by_region() {
            let leader = replicas.into_iter().find(|it| it.replica.status().leading.is_some());
            leaders.push(leader.ok_or_else(|| format!("region {id} has no leader"))?);
        }
        let mut leaders = Vec::from_iter(leaders.into_iter().map(|it| (it.replica.view(), it)));
        leaders.sort_by_key(|(view, _)| (view.schema().id, view.range().start.clone()));
        let mut tables = BTreeMap::<_, Vec<_>>::new();
        for regions in leaders.chunk_by(|(a, _), (b, _)| a.schema().id == b.schema().id) {
            let name = &regions[0].0.schema().name;
            let ranges = Vec::from_iter(regions.iter().map(|(view, _)| view.range().clone()));
            let is_tiled = ranges.is_sorted_by(|lower, upper| !lower.end.is_empty() && lower.end == upper.start);
            if !is_tiled || KeyRange::union(ranges) != [KeyRange::all()] {
                return Err(format!("the leaders of table {name} do not hold each key once"));
            }
            for (view, leader) in regions {
                let rows = leader.scan(view.clone(), true_time_ms() + READ_AHEAD_MS).await;
                tables.entry(name.clone()).or_default().extend(rows.map_err(|error| error.to_string())?);
            }
        }
        Ok(tables)
    })
    .await
}
