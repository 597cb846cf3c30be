//! `terrace bench streams`: what history costs writers, and how fast changes reach a reader.
//!
//! Each run starts a cluster on the model of S3, and measures these in turn:
//!
//! | Variant | Is |
//! | --- | --- |
//! | `no-history`, `history` | Clients' single puts, to a table without history and to one with it |
//! | `followed` | The same with a reader, and the time from the start of each put until the reader has it |
//! | `waiting` | That time for one put after another, each of which finds the reader waiting |
//! | `catch-up` | A reader of all the puts of `history`, once only the archive has them. Its baseline is their rate |
//! | `standby` | The puts of `history` with a standby that follows them, and its lag |
//! | `standby-catch-up` | A standby that applies as many puts from the archive, with the same baseline |

mod standby;

use std::time::Duration;

use futures::future::{LocalBoxFuture, try_join, try_join_all};
use hdrhistogram::Histogram;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use terrace_client::{ChangeEvent, ChangeOp, ChangeQuery, Changes, Client, Error, Family, KeyRange, NewTable, Table};
use terrace_env::task::OwnedTask;
use terrace_env::time::{Instant, sleep};

use super::s3::S3Model;
use super::subject::start_model;
use crate::cluster::{Cluster, Result, Setup};
use crate::report::{Figures, Metric, Report, Variant};

/// As a field of YCSB. The first 8 bytes say when the put began, and the others do not compress.
const VALUE_BYTES: usize = 100;
/// Long enough for the reader to be waiting again.
const PAUSE_BETWEEN_PUTS: Duration = Duration::from_millis(10);
/// Regions offer a change from their logs for 10 s after they have applied it.
const LOG_TIME: Duration = Duration::from_secs(12);

/// The settings of `terrace bench streams`. The running program must be `terrace`, because the servers are copies of it.
pub struct StreamBench {
    pub clients: usize,
    pub regions: usize,
    /// At least 1.
    pub runs: usize,
    /// Of each variant that writes.
    pub duration: Duration,
}

/// What the clients of one variant have written.
struct Written {
    puts: u64,
    per_second: f64,
}

impl StreamBench {
    /// `progress` is called at each stage. Dropping the future kills the servers and removes their files.
    pub fn run<'a>(&'a self, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report, Error>> {
        // Boxed, so that the workload is compiled in this crate, with its optimisation.
        Box::pin(async move { self.report(progress).await.map_err(|error| Error::unavailable(error.to_string())) })
    }

    async fn report(&self, progress: &dyn Fn(&str)) -> Result<Report> {
        let mut runs = Vec::new();
        for number in 1..=self.runs {
            runs.push(
                self.measure(number, &|stage| progress(&format!("run {number} of {}: {stage}", self.runs))).await?,
            );
        }
        let variants = runs[0]
            .iter()
            .enumerate()
            .map(|(at, (name, _))| Variant::new(*name, &Vec::from_iter(runs.iter().map(|lines| lines[at].1.clone()))));
        let setting = format!(
            "Single puts of {VALUE_BYTES} bytes by {} clients to {} regions, on three region servers and a model of S3.",
            self.clients, self.regions
        );
        Ok(Report { setting, variants: variants.collect() })
    }

    async fn measure(&self, run: usize, progress: &dyn Fn(&str)) -> Result<Vec<(&'static str, Figures)>> {
        let model = start_model(run as u64).await?;
        let cluster = start_cluster(&model).await?;
        let client = &cluster.client;
        let (plain, kept) = (self.table(client, "plain", false).await?, self.table(client, "kept", true).await?);
        let (followed, clock) = (self.table(client, "followed", true).await?, Instant::now());
        let rate = |written: &Written, baseline: &Written| {
            vec![
                (Metric::OpsPerSecond, written.per_second),
                (Metric::BaselineRatio, written.per_second / baseline.per_second),
            ]
        };

        progress("puts with and without history");
        self.put_for(&plain, self.duration / 4, clock).await?;
        // The order alternates, since the later variant meets the flushes of the earlier one.
        let (without, with) = if run % 2 == 1 {
            (self.put_for(&plain, self.duration, clock).await?, self.put_for(&kept, self.duration, clock).await?)
        } else {
            let with = self.put_for(&kept, self.duration, clock).await?;
            (self.put_for(&plain, self.duration, clock).await?, with)
        };
        let mut lines = vec![("no-history", rate(&without, &without)), ("history", rate(&with, &without))];

        progress("puts with a reader");
        let (written, delays) =
            followed_by_reader(&followed, clock, self.put_for(&followed, self.duration, clock)).await?;
        lines.push(("followed", [rate(&written, &with), delays].concat()));
        let one_by_one = put_in_turn(followed.clone(), 0, self.duration, PAUSE_BETWEEN_PUTS, clock);
        let one_by_one = async { Ok(Written { puts: one_by_one.await?, per_second: 0.0 }) };
        lines.push(("waiting", followed_by_reader(&followed, clock, one_by_one).await?.1));

        progress("catching up");
        kept.flush().await?;
        sleep(LOG_TIME).await;
        let (began, gets) = (Instant::now(), model.counts().gets);
        let (puts, _) = OwnedTask::spawn(read_to_end(kept.changes(ChangeQuery::new()), clock)).await?;
        if puts != with.puts {
            return Err(format!("the stream has {puts} of {} puts", with.puts).into());
        }
        let read = Written { puts, per_second: puts as f64 / began.elapsed().as_secs_f64() };
        let requests = (Metric::Requests, (model.counts().gets - gets) as f64);
        lines.push(("catch-up", [rate(&read, &with), vec![requests]].concat()));

        progress("puts with a standby");
        lines.extend(self.measure_standby(client, &with).await?);
        Ok(lines)
    }

    async fn table(&self, client: &Client, name: &str, has_history: bool) -> Result<Table> {
        let history = if has_history { Duration::from_hours(1) } else { Duration::ZERO };
        let splits = (1..self.regions as u64).map(|region| key(u64::MAX / self.regions as u64 * region));
        let table = NewTable::new(name).family(Family::new("f")).history(history);
        client.create_table(splits.fold(table, NewTable::split)).await?;
        Ok(client.table(name))
    }

    async fn put_for(&self, table: &Table, time: Duration, clock: Instant) -> Result<Written, Error> {
        let began = Instant::now();
        let client = |seed| OwnedTask::spawn(put_in_turn(table.clone(), seed, time, Duration::ZERO, clock));
        let puts: u64 = try_join_all((0..self.clients as u64).map(client)).await?.into_iter().sum();
        Ok(Written { puts, per_second: puts as f64 / began.elapsed().as_secs_f64() })
    }
}

async fn start_cluster(model: &S3Model) -> Result<Cluster> {
    Cluster::launch(Setup {
        program: std::env::current_exe()?,
        masters: 1,
        region_servers: 3,
        settings: Vec::new(),
        store: "s3://bench/terrace".into(),
        variables: model.variables().into(),
        isolated: true,
    })
    .await
}

fn key(number: u64) -> String {
    format!("{number:016x}")
}

/// One client. Returns how many puts it has made.
async fn put_in_turn(table: Table, seed: u64, time: Duration, pause: Duration, clock: Instant) -> Result<u64, Error> {
    let (mut random, began, mut puts) = (SmallRng::seed_from_u64(seed), Instant::now(), 0);
    let mut value = [0; VALUE_BYTES];
    while began.elapsed() < time {
        random.fill_bytes(&mut value);
        value[..8].copy_from_slice(&(clock.elapsed().as_micros() as u64).to_le_bytes());
        table.put(key(random.random()), "f", "q", value).await?;
        puts += 1;
        if !pause.is_zero() {
            sleep(pause).await;
        }
    }
    Ok(puts)
}

/// Runs `writers` beside a reader. Returns the delays from the start of each put until the reader had it.
async fn followed_by_reader(
    table: &Table,
    clock: Instant,
    writers: impl Future<Output = Result<Written, Error>>,
) -> Result<(Written, Figures)> {
    let mut changes = table.changes(ChangeQuery::new().from_now().follow());
    changes.next().await.transpose()?;
    let write = async {
        let written = writers.await?;
        // A range delete reaches every region, and tells the reader that no put follows there.
        table.truncate().await?;
        Ok(written)
    };
    let (written, (puts, delays_us)) = try_join(write, OwnedTask::spawn(read_to_end(changes, clock))).await?;
    if puts != written.puts {
        return Err(format!("the reader has got {puts} of {} puts", written.puts).into());
    }
    let [p50, p99] = [0.5, 0.99].map(|quantile| delays_us.value_at_quantile(quantile) as f64 / 1000.0);
    Ok((written, vec![(Metric::P50Millis, p50), (Metric::P99Millis, p99)]))
}

/// Reads until the stream ends, or all keys have been deleted. Returns the number of puts, and their delays.
async fn read_to_end(mut changes: Changes, clock: Instant) -> Result<(u64, Histogram<u64>), Error> {
    let (mut delays_us, mut deleted) = (Histogram::new_with_max(1 << 40, 2).expect("the bounds are valid"), Vec::new());
    while deleted != [KeyRange::all()]
        && let Some(change) = changes.next().await.transpose()?
    {
        if let ChangeEvent::DeleteRange(range) = &change.event {
            deleted.push(range.clone());
            deleted = KeyRange::union(deleted);
        }
        for op in change.event.rows().iter().flat_map(|row| &row.ops) {
            if let ChangeOp::Put { value, .. } = op
                && let Some(began_us) = value.first_chunk()
            {
                delays_us.saturating_record(
                    (clock.elapsed().as_micros() as u64).saturating_sub(u64::from_le_bytes(*began_us)),
                );
            }
        }
    }
    Ok((delays_us.len(), delays_us))
}
