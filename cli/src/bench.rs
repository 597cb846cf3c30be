//! `terrace bench`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Subcommand, value_parser};
use terrace_bench::experiment::Tiering;
use terrace_bench::store::{Scenario, StoreBench, StreamBench};
use terrace_bench::{Distribution, Mix, Report, Transactions, Ycsb, experiment};
use terrace_client::{Error, limits};
use tokio::signal::unix::{SignalKind, signal};

use crate::commands::{Failure, Options};

const TEMP_DIR_HELP: &str = "It works in a temporary directory. TMPDIR should name a disk, and not memory.";
const MAPPED_DISTRIBUTIONS: [Distribution; 2] = [Distribution::Uniform, Distribution::Hotspot];

#[derive(Subcommand)]
pub enum Command {
    /// Run a YCSB workload on the cluster, in a table of its own
    #[command(after_help = "\
Each run drops the table terrace_bench_ycsb, loads it anew, and leaves it in place.

Workloads:
  a       50% reads, 50% updates
  b       95% reads, 5% updates
  c       reads only
  d       95% reads of the latest records, 5% inserts
  e       95% scans of 1 to 100 rows, 5% inserts
  f       50% reads, 50% read-modify-writes
  update  updates only
  scan    scans of 50 rows only")]
    Ycsb {
        /// The mix of operations
        #[arg(long, ignore_case = true, value_parser = mix())]
        workload: Mix,
        /// How requests are spread over the records [default: latest for d, uniform for scan, or else zipfian]
        #[arg(long, ignore_case = true, value_parser = one_of(Distribution::YCSB, Distribution::name))]
        distribution: Option<Distribution>,
        /// How many records to load
        #[arg(long, default_value_t = 100_000, value_name = "N", value_parser = value_parser!(u64).range(1..=1 << 40))]
        records: u64,
        /// How many fields a record has
        #[arg(long, default_value_t = 10, value_name = "N", value_parser = up_to(100_000))]
        fields: usize,
        /// How many bytes a field has
        #[arg(long, default_value_t = 100, value_name = "N", value_parser = up_to(limits::VALUE_BYTES))]
        field_length: usize,
        /// How many operations run concurrently
        #[arg(long, default_value_t = 64, value_name = "N", value_parser = up_to(10_000))]
        clients: usize,
        /// How long to measure for, after the load and a short warm-up
        #[arg(long, default_value_t = 10, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        seconds: u32,
    },
    /// Compare two-row transactions on separate row groups with single puts, on the cluster
    #[command(after_help = "\
Each run drops the tables terrace_bench_plain and terrace_bench_grouped, loads them anew, and leaves them in place.

Variants:
  put             a put of 100 bytes, in a table without row groups
  put-in-group    the same, in a table with row groups
  two-puts        two such puts in one commit
  transfer        two increments in one commit, with a condition
  read-and-write  a transaction that reads two rows, and then writes both")]
    Transactions {
        /// How many groups of two rows to load
        #[arg(long, default_value_t = 50_000, value_name = "N", value_parser = up_to(10_000_000))]
        groups: usize,
        /// How many operations run concurrently
        #[arg(long, default_value_t = 64, value_name = "N", value_parser = up_to(10_000))]
        clients: usize,
        /// How many times to run each variant; the report has the median
        #[arg(long, default_value_t = 3, value_name = "N", value_parser = up_to(100))]
        runs: usize,
        /// How long each variant runs each time, after a short warm-up
        #[arg(long, default_value_t = 5.0, value_name = "X", value_parser = scale)]
        seconds: f64,
    },
    /// Run the store workload through a cluster of its own, on a model of S3
    #[command(after_help = "\
It starts a master, three region servers and the model on this machine, which must run Linux.
It works in temporary directories. TMPDIR should name a disk, and not memory.

Scenarios:
  load         load the table into 12 regions, and let it settle
  cold-get     the first gets of old rows
  failover     the same, from new leaders after a server is killed
  restart      the same, after every region server is killed and restarted
  families     the same, with three families; against cold-get
  short-scans  the first scans of 50 rows
  scan         one cold scan of the table
  count        one cold count of the table
  hotspot      reads, of which 95% go to a scattered 5% of the rows
  inserts      the same, with 25% inserts; against hotspot
  regions      the load into 300 regions; against load
  in-memory    gets, and then half puts, on 300 regions against one
  overwrite    the size of the store after every row is overwritten twice")]
    Store {
        /// What to measure [default: all]
        #[arg(value_name = "SCENARIO", ignore_case = true, hide_possible_values = true)]
        #[arg(value_parser = one_of(Scenario::ALL, Scenario::name))]
        scenarios: Vec<Scenario>,
        /// The amount of data and the servers' budgets; 1 is a million rows of 1,000 bytes
        #[arg(long, default_value_t = 1.0, value_name = "X", value_parser = store_scale)]
        scale: f64,
        /// How many times to run each scenario; the report has the median
        #[arg(long, default_value_t = 3, value_name = "N", value_parser = up_to(100))]
        runs: usize,
        /// How long each timed scenario runs [default: 120 for hotspot, 600 for inserts, 10 for in-memory]
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        seconds: Option<u32>,
    },
    /// Measure what history costs puts, and how fast a change stream is, on a cluster of its own and a model of S3
    #[command(after_help = "\
It starts a master, three region servers and the model on this machine, which must run Linux.
It works in temporary directories. TMPDIR should name a disk, and not memory.

Variants:
  no-history  single puts to a table without history
  history     the same with history; against no-history
  followed    the same with a reader, and each put's time to reach it; against history
  waiting     that time for one put after another
  catch-up    reading all the puts of history from the archive; against their rate")]
    Streams {
        /// How many puts run concurrently
        #[arg(long, default_value_t = 64, value_name = "N", value_parser = up_to(10_000))]
        clients: usize,
        /// How many regions each table has
        #[arg(long, default_value_t = 3, value_name = "N", value_parser = up_to(1000))]
        regions: usize,
        /// How many times to run it; the report has the median
        #[arg(long, default_value_t = 3, value_name = "N", value_parser = up_to(100))]
        runs: usize,
        /// How long each variant writes
        #[arg(long, default_value_t = 10, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        seconds: u32,
    },
    /// Compare fixed and dynamic block sizes on the engine alone
    #[command(after_help = TEMP_DIR_HELP)]
    Blocks {
        /// The amount of data and work; 1 is about 60 MiB
        #[arg(long, default_value_t = 1.0, value_name = "X", value_parser = scale)]
        scale: f64,
        /// The mix of operations, as for ycsb
        #[arg(long, default_value = "b", ignore_case = true, value_parser = mix())]
        workload: Mix,
    },
    /// Show what compactions do to the cache, on the engine alone over a modelled slow disk
    #[command(after_help = TEMP_DIR_HELP)]
    Compaction {
        /// The amount of data and work; 1 is about 64 MiB
        #[arg(long, default_value_t = 1.0, value_name = "X", value_parser = scale)]
        scale: f64,
        /// What is read while rows are updated: c for gets, or e for scans
        #[arg(long, default_value = "c", ignore_case = true, value_parser = PossibleValuesParser::new(["c", "e"]))]
        workload: String,
    },
    /// Compare fixed and adaptive shares of the caches as the workload changes, on the engine alone
    #[command(after_help = TEMP_DIR_HELP)]
    CacheMix {
        /// The amount of data and work; 1 is about 25 MiB
        #[arg(long, default_value_t = 1.0, value_name = "X", value_parser = scale)]
        scale: f64,
    },
    /// Compare caches over memory-mapped files, on the engine alone
    #[command(after_help = TEMP_DIR_HELP)]
    Mapped {
        /// The amount of data and work; 1 is about 20 MiB
        #[arg(long, default_value_t = 1.0, value_name = "X", value_parser = scale)]
        scale: f64,
        /// How reads are spread over the records [default: both in turn]
        #[arg(long, ignore_case = true, value_parser = one_of(MAPPED_DISTRIBUTIONS, Distribution::name))]
        workload: Option<Distribution>,
    },
    /// Compare ways to serve a table from a modelled slow disk and a small fast one, on the engine alone
    #[command(after_help = "\
It works in a temporary directory. TMPDIR should name a disk, and not memory.

Workloads:
  hotspot      reads, of which 95% go to a scattered 5% of the rows
  inserts-N    the same, with N% inserts
  updates-50   the same, with 50% updates
  moving       the same, and then with another 5% of the rows
  small-rows   the same, with rows of 200 bytes and five times as long
  zipf         reads by Zipf's law
  uniform      reads of all rows alike
  scans        short scans, of which 98% begin in a range that has 5% of the rows")]
    Tiering {
        /// The amount of data and work; 1 is 4.4 GiB on 400 MiB of fast disk
        #[arg(long, default_value_t = 0.1, value_name = "X", value_parser = scale)]
        scale: f64,
        /// What the clients do
        #[arg(long, default_value = "hotspot", ignore_case = true, value_parser = one_of(Tiering::ALL, |it| it.name))]
        workload: Tiering,
        /// Run only this variant [repeatable]
        #[arg(long, ignore_case = true, value_parser = one_of(Tiering::VARIANTS, |name| name))]
        variant: Vec<&'static str>,
        /// Also draw the share of fast reads over time, as SVG
        #[arg(long, value_name = "FILE")]
        plot: Option<PathBuf>,
    },
    /// Compare scans that match nothing with and without prefix Bloom filters, on the engine alone
    #[command(after_help = TEMP_DIR_HELP)]
    Prefix {
        /// The amount of data and work; 1 is about 20 MiB
        #[arg(long, default_value_t = 1.0, value_name = "X", value_parser = scale)]
        scale: f64,
    },
}

pub fn run(options: &Options, command: Command) -> Result<(), Failure> {
    let runtime = terrace_env::thread::runtime_builder().build();
    let runtime = runtime.map_err(|error| Failure::failed(format!("cannot start a thread: {error}")))?;
    let report = runtime.block_on(async {
        // Signals are caught so that the benchmark is dropped, which kills its servers and removes its temporary files.
        let terminated = async { signal(SignalKind::terminate()).ok()?.recv().await };
        tokio::select! {
            biased;
            Ok(()) = tokio::signal::ctrl_c() => Err(Failure::failed("interrupted")),
            Some(()) = terminated => Err(Failure::failed("terminated")),
            report = measure(options, command) => report,
        }
    })?;
    Ok(io::stdout().write_all(if options.json { report.json() } else { report.table() }.as_bytes())?)
}

async fn measure(options: &Options, command: Command) -> Result<Report, Failure> {
    if cfg!(debug_assertions) {
        progress("note: this is a debug build, which is many times slower than a release");
    }
    Ok(match command {
        Command::Ycsb { workload: mix, distribution, records, fields, field_length, clients, seconds } => {
            let client = options.connect().await?;
            let (distribution, duration) =
                (distribution.unwrap_or(mix.distribution), Duration::from_secs(seconds.into()));
            Ycsb { mix, distribution, records, fields, field_length, clients, duration }.run(&client, &progress).await?
        }
        Command::Transactions { groups, clients, runs, seconds } => {
            let (client, duration) = (options.connect().await?, Duration::from_secs_f64(seconds));
            Transactions { groups, clients, runs, duration }.run(&client, &progress).await?
        }
        Command::Store { scenarios, scale, runs, seconds } => {
            let scenarios = if scenarios.is_empty() { Scenario::ALL.into() } else { scenarios };
            let duration = seconds.map(|seconds| Duration::from_secs(seconds.into()));
            StoreBench { scenarios, scale, runs, duration }.run(&progress).await?
        }
        Command::Streams { clients, regions, runs, seconds } => {
            StreamBench { clients, regions, runs, duration: Duration::from_secs(seconds.into()) }.run(&progress).await?
        }
        Command::Blocks { scale, workload } => experiment::blocks(scale, workload, &progress).await?,
        Command::Compaction { scale, workload } => {
            experiment::compaction(scale, workload.eq_ignore_ascii_case("e"), &progress).await?
        }
        Command::Tiering { scale, workload, variant, plot } => {
            let write = |text: &str| {
                plot.iter().try_for_each(|path| {
                    terrace_env::fs::write(path, text).map_err(|cause| Error::io("write", path, cause))
                })
            };
            // Try the path now, so that a bad one fails before the runs, which take minutes.
            write("")?;
            let variants = if variant.is_empty() { &Tiering::VARIANTS[..] } else { &variant };
            let report = experiment::tiering(scale, workload, variants, &progress).await?;
            write(&report.plot())?;
            report
        }
        Command::Prefix { scale } => experiment::prefix_scans(scale, &progress).await?,
        Command::CacheMix { scale } => experiment::cache_mix(scale, &progress).await?,
        Command::Mapped { scale, workload } => {
            experiment::mapped(scale, workload.as_ref().map_or(&MAPPED_DISTRIBUTIONS, std::slice::from_ref), &progress)
                .await?
        }
    })
}

fn progress(stage: &str) {
    writeln!(io::stderr(), "{stage}").ok();
}

fn mix() -> impl TypedValueParser<Value = Mix> {
    one_of(Mix::ALL, |mix| mix.name)
}

fn one_of<T: Copy + Send + Sync + 'static, const N: usize>(
    choices: [T; N],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    let named = move |word: String| choices.into_iter().find(|choice| name(*choice).eq_ignore_ascii_case(&word));
    PossibleValuesParser::new(choices.map(name)).try_map(move |word| named(word).ok_or("it is none of the choices"))
}

fn up_to(max: usize) -> impl TypedValueParser<Value = usize> {
    value_parser!(u64).range(1..=max as u64).map(|number| number as usize)
}

fn store_scale(text: &str) -> Result<f64, String> {
    let scale = scale(text).ok().filter(|scale| *scale >= StoreBench::MIN_SCALE);
    scale.ok_or_else(|| format!("give a number from {} to 1000", StoreBench::MIN_SCALE))
}

fn scale(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|scale| *scale > 0.0 && *scale <= 1000.0).ok_or("give a number above 0 and up to 1000")
}
