//! What one table's import, full scan and costly filter do to the latency of another table's gets and puts.
//!
//! The neighbour is the `terrace` command, with its defaults, run again whenever it ends. The gets and puts arrive at a
//! fixed rate however slow earlier ones are, and each is timed from the moment at which it was due.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use terrace_bench::cluster::{Cluster, Result};
use terrace_client::{Family, NewTable, Table};
use terrace_env::thread;
use terrace_env::time::{Instant, sleep};

use crate::common::{RUNS, create};
use crate::data::write_csv;
use crate::rows::{self, ROWS_PER_MIB};
use crate::writers::key;

/// Gets and puts alternate, so there are 250 of each in a second.
const CALL_INTERVAL: Duration = Duration::from_millis(2);
const REGIONS: u32 = 3;
const MEASURED_ROWS: u32 = 10 * ROWS_PER_MIB;
const SCANNED_MIB: u32 = 100;
const IMPORTED_ROWS: u32 = 200_000;
/// A DFA for this needs too many states, so the NFA has to be simulated. It matches no row.
const COSTLY_FILTER: &str = r"ValueFilter(=, 'regexstring:(?-u)[\x00-\x7F].{200}[a-z]{12}')";

/// The latencies of gets and of puts.
type Latencies = [Vec<Duration>; 2];

pub async fn isolation(seconds: u32) -> Result {
    let (cluster, dir) = (Cluster::start(3).await?, tempfile::tempdir()?);
    let measured = create(&cluster, REGIONS).await?;
    rows::load(&measured, MEASURED_ROWS).await?;
    let scanned = create_other(&cluster, "scanned", |region| key(u32::MAX / REGIONS * region).into()).await?;
    rows::load(&scanned, SCANNED_MIB * ROWS_PER_MIB).await?;
    scanned.compact().await?;
    create_other(&cluster, "imported", |region| format!("user{:010}", u32::MAX / REGIONS * region).into()).await?;
    let file = dir.path().join("rows.csv");
    write_csv(&file, IMPORTED_ROWS)?;

    let (file, scanned_rows) = (file.to_string_lossy(), SCANNED_MIB * ROWS_PER_MIB);
    let neighbours = [
        ("an import", vec!["import", "imported", &file], IMPORTED_ROWS),
        ("a full scan", vec!["scan", "scanned"], scanned_rows),
        ("a costly filter", vec!["count", "scanned", "--filter", COSTLY_FILTER], scanned_rows),
    ];
    let (window, mut alone) = (Duration::from_secs(seconds.into()), Latencies::default());
    let mut beside: [(Latencies, Vec<Duration>); 3] = Default::default();
    // The cases alternate, so that a change in the machine's speed affects all alike.
    for _ in 0..RUNS {
        append(&mut alone, measure(&measured, window).await?);
        for ((_, arguments, _), (latencies, run_times)) in neighbours.iter().zip(&mut beside) {
            let mut command = Cluster::terrace()?;
            command.args(arguments).args(["--addr", &Cluster::address(0)]).stdout(Stdio::null());
            let neighbour = Neighbour::start(command)?;
            let measurement = measure(&measured, window).await;
            run_times.extend(neighbour.stop()?);
            append(latencies, measurement?);
        }
    }

    let base = alone.each_mut().map(|times| percentile(times, 99));
    print_latencies("alone", alone, base);
    for ((name, _, rows), (latencies, run_times)) in neighbours.iter().zip(beside) {
        print_latencies(&format!("beside {name}"), latencies, base);
        if !run_times.is_empty() {
            let rate = f64::from(*rows) * run_times.len() as f64 / run_times.iter().sum::<Duration>().as_secs_f64();
            println!("  which does {rate:.0} rows a second");
        }
    }
    Ok(())
}

async fn create_other(cluster: &Cluster, name: &str, split: impl Fn(u32) -> Vec<u8>) -> Result<Table> {
    let table = NewTable::new(name).family(Family::new("f")).replicas(3);
    cluster.client.create_table((1..REGIONS).map(split).fold(table, NewTable::split)).await?;
    Ok(cluster.client.table(name))
}

/// A thread keeps the schedule, since the runtime's timers are too coarse for it.
async fn measure(table: &Table, window: Duration) -> Result<Latencies> {
    let (runtime, table) = (tokio::runtime::Handle::current(), table.clone());
    let start_calls = move || {
        let started = Instant::now();
        let start_call = |number: u32| {
            let (due, table, row) = (started + number * CALL_INTERVAL, table.clone(), number * 7 % MEASURED_ROWS);
            thread::sleep(due - Instant::now());
            runtime.spawn(async move {
                let outcome = match number % 2 {
                    0 => rows::read(&table, row).await.map_err(|error| error.to_string()),
                    _ => rows::write(&table, row..row + 1).await.map_err(|error| error.to_string()),
                };
                outcome.map(|()| due.elapsed())
            })
        };
        Ok(Vec::from_iter((0..window.div_duration_f64(CALL_INTERVAL) as u32).map(start_call)))
    };
    // Lets a neighbour get going, and the last one's work end.
    sleep(Duration::from_millis(300)).await;
    let mut latencies = Latencies::default();
    for (number, call) in terrace_env::task::blocking(start_calls).await?.into_iter().enumerate() {
        latencies[number % 2].push(call.await??);
    }
    Ok(latencies)
}

fn append(all: &mut Latencies, more: Latencies) {
    all.iter_mut().zip(more).for_each(|(all, more)| all.extend(more));
}

fn percentile(times: &mut [Duration], percent: usize) -> Duration {
    times.sort_unstable();
    times.get(times.len().saturating_sub(1) * percent / 100).copied().unwrap_or_default()
}

fn print_latencies(case: &str, latencies: Latencies, p99_alone: [Duration; 2]) {
    println!("{case}:");
    for ((call, mut times), alone) in ["gets", "puts"].into_iter().zip(latencies).zip(p99_alone) {
        let [p50, p99, longest] = [50, 99, 100].map(|percent| percentile(&mut times, percent).as_secs_f64() * 1e3);
        let factor = p99 / (alone.as_secs_f64() * 1e3);
        println!("  {call}: p50 {p50:.2} ms, p99 {p99:.2} ms ({factor:.1} times that alone), longest {longest:.1} ms");
    }
}

/// A command that is run again and again.
struct Neighbour {
    is_stopping: Arc<AtomicBool>,
    thread: thread::JoinHandle<std::io::Result<Vec<Duration>>>,
}

impl Neighbour {
    fn start(mut command: Command) -> Result<Self> {
        let is_stopping = Arc::new(AtomicBool::new(false));
        let stops = is_stopping.clone();
        let thread = thread::spawn("neighbour", move || {
            let mut times = Vec::new();
            while !stops.load(Relaxed) {
                let (started, mut child) = (Instant::now(), command.spawn()?);
                while child.try_wait()?.is_none() {
                    if stops.load(Relaxed) {
                        return child.kill().and_then(|()| child.wait()).map(|_| times);
                    }
                    thread::sleep(Duration::from_millis(10));
                }
                if !child.wait()?.success() {
                    return Err(std::io::Error::other(format!("{command:?} has failed")));
                }
                times.push(started.elapsed());
            }
            Ok(times)
        })?;
        Ok(Self { is_stopping, thread })
    }

    /// Kills the last run, and returns how long each of the others took.
    fn stop(self) -> Result<Vec<Duration>> {
        self.is_stopping.store(true, Relaxed);
        Ok(thread::join(self.thread)?)
    }
}
