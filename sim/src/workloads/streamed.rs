//! Two writers change a table with history, while followers rebuild it from its change stream, each for a part of the keys.
//! The followers often drop their streams, and resume from the text of their last token.
//!
//! | Promise | Check |
//! | --- | --- |
//! | Exactly once | Each mutation carries an id. None comes twice, and none that was refused |
//! | In order | Each mutation increments a counter in its row, whose values must come one by one |
//! | Watermarks | They never fall, and every mutation that was acknowledged before one has come |
//! | The end | A stream that does not follow has every mutation that was acknowledged before it began |
//! | Plain operations | Applied to the [reference model](RowModel), they give exactly the table |
//! | Moments | A stream from a moment has exactly the mutations that were committed from then on |

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use terrace_client::{
    Alter, Bytes, Change, ChangeEvent, ChangeOp, ChangeQuery, ErrorKind, Family, KeyRange, NewTable, Result, Row,
    RowChange, Scan, Select, Table,
};
use terrace_common::text::quote;
use terrace_env::sim::{now, random_source};
use terrace_env::time::{sleep, timeout, wall_clock_ms};
use terrace_model::{Generator, RowModel};

use super::client::{Caller, Clients, expect_unavailable, new_table, read_all};
use crate::eventually;
use crate::run::Context;

const TABLE: &str = "streamed";
/// The family of each row's columns `id` and `count`. The generator does not write it.
const TAGS: &str = "tags";
/// Longer than any run.
const HISTORY: Duration = Duration::from_hours(2);
/// With this time to live, a cell has either expired long before the run or outlasts it.
const LONG_TTL: Duration = Duration::from_hours(24);

pub(super) struct Streamed {
    context: Arc<Context>,
    families: Vec<Family>,
    /// The true time at which the simulation began.
    epoch_ms: u64,
    /// By id.
    writes: Mutex<Vec<Write>>,
    /// They arrive here when their clients end.
    followers: Mutex<Vec<Follower>>,
}

struct Write {
    row: Bytes,
    acknowledged: Option<Duration>,
    is_refused: bool,
}

/// What one reader has been told.
struct Follower {
    range: KeyRange,
    token: Option<String>,
    watermark_ms: u64,
    rows: BTreeMap<Bytes, RowModel>,
    /// When each mutation was committed, by id.
    seen: BTreeMap<usize, u64>,
}

/// In half of the seeds whose clusters begin at version 2.
pub(super) async fn start(context: &Arc<Context>, clients: &mut Clients) -> Option<Arc<Streamed>> {
    let mut random = random_source(TABLE);
    if context.plan.cluster_version < 2 || random.random() {
        return None;
    }
    let families = vec![Family::new("a").versions(3), Family::new("b"), Family::new(TAGS)];
    let new = families.iter().cloned().fold(new_table(context, TABLE).history(HISTORY), NewTable::family);
    let splits: &[&str] = [&[][..], &["1"], &["0a", "2"]].choose(&mut random).unwrap();
    context.cluster.client().create_table(splits.iter().fold(new, NewTable::split)).await.unwrap();
    let epoch_ms = wall_clock_ms() - now().as_millis() as u64;
    let streamed = Arc::new(Streamed {
        context: context.clone(),
        families,
        epoch_ms,
        writes: Mutex::default(),
        followers: Mutex::default(),
    });

    let shape = random.random();
    for name in ["streamw0", "streamw1"] {
        let mut generator = Generator::new(shape);
        (generator.random, generator.families) =
            (SmallRng::seed_from_u64(random.random()), vec!["a".into(), "b".into()]);
        clients.spawn(name, |caller| streamed.clone().write(caller, generator)).await;
    }
    let ranges =
        if random.random() { vec![KeyRange::all()] } else { vec![KeyRange::new("", "1a"), KeyRange::new("1a", "")] };
    for (number, range) in ranges.into_iter().enumerate() {
        clients
            .spawn(&format!("streamr{number}"), |caller| streamed.clone().follow(caller, Follower::new(range)))
            .await;
    }
    Some(streamed)
}

impl Streamed {
    fn true_time_ms(&self, at: Duration) -> u64 {
        self.epoch_ms + at.as_millis() as u64
    }

    async fn write(self: Arc<Self>, mut caller: Caller, mut generator: Generator) {
        let table = caller.client.table(TABLE);
        while caller.next_turn().await {
            if generator.one_in(30) {
                table.delete_range(generator.row_range()).await.ok();
                continue;
            }
            generator.now = self.true_time_ms(now());
            let (first, count) = (self.writes.lock().len(), *[1, 1, 2, 8].choose(&mut caller.random).unwrap());
            let mut mutations = Vec::new();
            for id in first..first + count {
                let mut mutation = generator.mutation().increment(TAGS, "count", 1).put(TAGS, "id", id.to_string());
                mutation.ttl = mutation.ttl.map(|ttl| ttl + LONG_TTL);
                self.writes.lock().push(Write { row: mutation.row.clone(), acknowledged: None, is_refused: false });
                mutations.push(mutation);
            }
            let results = table.batch(mutations).await;
            for (write, result) in self.writes.lock()[first..].iter_mut().zip(results) {
                match result {
                    Ok(outcome) if outcome.applied => write.acknowledged = Some(now()),
                    Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {}
                    _ => write.is_refused = true,
                }
            }
        }
    }

    async fn follow(self: Arc<Self>, mut caller: Caller, mut follower: Follower) {
        let table = caller.client.table(TABLE);
        while caller.next_turn().await {
            let (follows, events) = (caller.random.random(), *[2, 3, 10, 1000].choose(&mut caller.random).unwrap());
            let time = Duration::from_millis(caller.random.random_range(100..8000));
            if let Ok(Err(error)) = timeout(time, follower.read(&self, &table, follows, events)).await {
                expect_unavailable(&self.context, "a change stream", &error);
            }
            // The regions' logs then no longer have the next changes.
            if caller.random.random_ratio(1, 10) {
                self.context.stop.run_until_cancelled(sleep(Duration::from_secs(25))).await;
            }
        }
        self.followers.lock().push(follower);
    }

    /// The clients must have ended.
    pub async fn finish(&self) {
        let client = self.context.cluster.client();
        let (table, followers) = (client.table(TABLE), std::mem::take(&mut *self.followers.lock()));
        for mut follower in followers {
            eventually("the last read of a change stream", async || {
                let checked = follower.check_at_end(self, &table).await;
                let checked = checked.inspect_err(|error| expect_unavailable(&self.context, "a change stream", error));
                checked.map_err(|error| error.to_string())
            })
            .await;
        }
        // The check for garbage then shows that the history is given up.
        client.alter_table(TABLE, Alter::new().history(Duration::ZERO)).await.unwrap();
    }
}

impl Follower {
    fn new(range: KeyRange) -> Self {
        Self { range, token: None, watermark_ms: 0, rows: BTreeMap::new(), seen: BTreeMap::new() }
    }

    /// Resumes the stream, and takes at most this many events. Returns how many of them were changes.
    async fn read(&mut self, streamed: &Streamed, table: &Table, follows: bool, events: usize) -> Result<usize> {
        let query = match &self.token {
            Some(token) => ChangeQuery::new().after(token.parse().unwrap()),
            None => ChangeQuery::new().range(self.range.clone()),
        };
        let (began, mut changes) = (now(), 0);
        let mut stream = table.changes(if follows { query.follow() } else { query });
        streamed.context.count("op.stream resumed");
        for _ in 0..events {
            let Some(change) = stream.next().await.transpose()? else {
                assert!(!follows, "a stream that follows has ended");
                self.assert_has_seen(streamed, streamed.true_time_ms(began), "it has ended");
                break;
            };
            changes += usize::from(change.event != ChangeEvent::Progress);
            self.apply(streamed, change);
        }
        Ok(changes)
    }

    fn apply(&mut self, streamed: &Streamed, change: Change) {
        if let ChangeEvent::DeleteRange(range) = &change.event {
            assert_eq!(self.range.intersect(range).as_ref(), Some(range), "a range delete of other keys has come");
            self.rows.retain(|key, _| !range.contains(key));
        }
        for row in change.event.rows() {
            self.apply_row(streamed, row, change.committed_ms);
            streamed.context.count("changes streamed");
        }
        let watermark_ms = change.token.watermark_ms();
        assert!(watermark_ms >= self.watermark_ms, "the watermark has fallen from {} in {change:?}", self.watermark_ms);
        if watermark_ms > self.watermark_ms {
            let error_ms = streamed.context.clock_error().as_millis() as u64;
            self.assert_has_seen(streamed, watermark_ms - error_ms - 1, "its watermark has passed");
        }
        (self.watermark_ms, self.token) = (watermark_ms, Some(change.token.to_string()));
    }

    fn apply_row(&mut self, streamed: &Streamed, change: &RowChange, committed_ms: u64) {
        let (id, key) = (id_of(change), quote(&change.row));
        assert!(self.range.contains(&change.row), "row {key} has come to the reader of {}", self.range);
        assert!(self.seen.insert(id, committed_ms).is_none(), "write {id} to row {key} has come twice");
        let (model, now_ms) = (self.rows.entry(change.row.clone()).or_default(), streamed.true_time_ms(now()));
        let count = |model: &RowModel| {
            let cells = model.visible(&streamed.families, &(0..u64::MAX), now_ms).concat();
            cells.iter().find(|cell| &*cell.family == TAGS && cell.qualifier == "count").and_then(|cell| cell.counter())
        };
        let before = count(model).unwrap_or(0);
        for mutation in change.mutations() {
            model.mutate(&streamed.families, &mutation, now_ms, now_ms).unwrap();
        }
        let deletes_tags = |op: &ChangeOp| match op {
            ChangeOp::DeleteFamily { family, .. } => family == TAGS,
            op => matches!(op, ChangeOp::DeleteRow { .. }),
        };
        let is_reset = change.ops.iter().any(deletes_tags) && count(model) == Some(1);
        assert!(is_reset || count(model) == Some(before + 1), "row {key} was at {before}, and has got {change:?}");
    }

    fn assert_has_seen(&self, streamed: &Streamed, before_ms: u64, although: &str) {
        for (id, write) in streamed.writes.lock().iter().enumerate() {
            let (key, is_seen) = (&write.row, self.seen.contains_key(&id));
            let is_due =
                self.range.contains(key) && write.acknowledged.is_some_and(|at| streamed.true_time_ms(at) < before_ms);
            assert!(is_seen || !is_due, "the stream lacks write {id} to row {}, although {although}", quote(key));
            assert!(
                !is_seen || !write.is_refused,
                "the stream has write {id} to row {}, which was refused",
                quote(key)
            );
        }
    }

    async fn check_at_end(&mut self, streamed: &Streamed, table: &Table) -> Result<()> {
        let began_ms = streamed.true_time_ms(now());
        let scan = Scan::new().range(self.range.clone()).select(Select::new().versions(u32::MAX));
        // A write in doubt may yet be applied, so the scan counts only if no change follows it.
        let stored = loop {
            self.read(streamed, table, false, usize::MAX).await?;
            let stored = read_all(table, scan.clone()).await?;
            if self.read(streamed, table, false, usize::MAX).await? == 0 {
                break stored;
            }
        };
        let rebuilt = self.rows.iter().map(|(key, model)| {
            Row::new(key.clone(), model.visible(&streamed.families, &(0..u64::MAX), began_ms).concat())
        });
        let rebuilt: Vec<_> = rebuilt.filter(|row| !row.cells.is_empty()).collect();
        for at in 0..rebuilt.len().max(stored.len()) {
            assert_eq!(rebuilt.get(at), stored.get(at), "the stream has given the left row, and the table the right");
        }
        let error_ms = streamed.context.clock_error().as_millis() as u64;
        assert!(self.watermark_ms + error_ms + 1 >= began_ms, "the watermark is stuck at {}", self.watermark_ms);

        let times: Vec<_> = self.seen.values().copied().collect();
        let Some(&moment) = times.choose(&mut random_source("a stream's moment")) else { return Ok(()) };
        let (mut stream, mut ids) =
            (table.changes(ChangeQuery::new().range(self.range.clone()).from_moment(moment)), Vec::new());
        while let Some(change) = stream.next().await {
            ids.extend(change?.event.rows().iter().map(id_of));
        }
        ids.sort_unstable();
        let expected = self.seen.iter().filter(|(_, committed_ms)| **committed_ms >= moment).map(|(id, _)| *id);
        assert_eq!(ids, Vec::from_iter(expected), "the writes from the moment {moment} on");
        streamed.context.count("tables rebuilt from streams");
        Ok(())
    }
}

fn id_of(change: &RowChange) -> usize {
    let id = change.ops.iter().rev().find_map(|op| match op {
        ChangeOp::Put { family, qualifier, value, .. } if family == TAGS && qualifier == "id" => Some(value),
        _ => None,
    });
    id.and_then(|id| String::from_utf8_lossy(id).parse().ok()).unwrap_or_else(|| panic!("no id is in {change:?}"))
}
