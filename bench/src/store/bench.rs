//! Runs the chosen scenarios, and gathers their figures into a report.

use std::time::Duration;

use futures::future::LocalBoxFuture;
use terrace_client::Error;

use super::plan::{self, Scenario};
use super::testbed::{self, Shape, Testbed};
use super::{cold, steady};
use crate::cluster::Result;
use crate::report::{Figures, Metric, Report, Variant};
use crate::workload::Mix;

/// At scale 1.
pub(super) const ROWS: f64 = 1_000_000.0;
/// At scale 1. These rows, and the puts of a run, fit in the memtables of a server with the default budgets.
const IN_MEMORY_ROWS: f64 = 30_000.0;
const REGIONS: u64 = 12;
const MANY_REGIONS: u64 = 300;

pub(super) const HOTSPOT_TIME: Duration = Duration::from_secs(120);
pub(super) const INSERTS_TIME: Duration = Duration::from_secs(600);
const IN_MEMORY_TIME: Duration = Duration::from_secs(10);

/// The settings of `terrace bench store`. The running program must be `terrace`, because the servers are copies of it.
pub struct StoreBench {
    pub scenarios: Vec<Scenario>,
    /// Multiplies the rows and the servers' budgets. At least [`Self::MIN_SCALE`].
    pub scale: f64,
    /// At least 1.
    pub runs: usize,
    /// Replaces the length of every scenario that runs for a fixed time.
    pub duration: Option<Duration>,
}

impl StoreBench {
    /// A server refuses a smaller `memtable.size` than this scale gives.
    pub const MIN_SCALE: f64 = 0.001;

    /// `progress` is called at each stage. Dropping the future kills the servers and removes their files.
    pub fn run<'a>(&'a self, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report, Error>> {
        // Boxed, so that the workload is compiled in this crate, with its optimisation.
        Box::pin(async move { self.report(progress).await.map_err(|error| Error::unavailable(error.to_string())) })
    }

    async fn report(&self, progress: &dyn Fn(&str)) -> Result<Report> {
        let mut runs = Vec::new();
        for number in 1..=self.runs {
            let progress = |stage: &str| progress(&format!("run {number} of {}: {stage}", self.runs));
            let mut run = Run { bench: self, seed: number as u64, progress: &progress, lines: Vec::new() };
            for group in plan::groups(&self.scenarios) {
                run.measure_group(&group).await.map_err(|error| {
                    let names = Vec::from_iter(group.iter().map(|scenario| scenario.name()));
                    format!("{}: {error}", names.join(", "))
                })?;
            }
            run.lines.sort_by_key(|line| Scenario::ALL.iter().position(|scenario| *scenario == line.scenario));
            runs.push(run.lines);
        }
        let variants = runs[0].iter().enumerate().map(|(at, line)| {
            Variant::new(&line.name, &Vec::from_iter(runs.iter().map(|lines| lines[at].figures.clone())))
        });
        let setting = format!(
            "The store workload at scale {}: {} rows of 1,000 bytes, on three region servers and a model of S3.",
            self.scale,
            self.scaled(ROWS),
        );
        Ok(Report { setting, variants: variants.collect() })
    }

    fn scaled(&self, rows: f64) -> u64 {
        (rows * self.scale).round() as u64
    }
}

/// One line of the report, from one run.
struct Line {
    scenario: Scenario,
    name: String,
    figures: Figures,
}

/// One pass over all the chosen scenarios.
struct Run<'a> {
    bench: &'a StoreBench,
    seed: u64,
    progress: &'a dyn Fn(&str),
    lines: Vec<Line>,
}

impl Run<'_> {
    async fn measure_group(&mut self, group: &[Scenario]) -> Result {
        if group == [Scenario::InMemory] {
            return self.measure_in_memory().await;
        }
        let mut shape = Shape {
            rows: self.bench.scaled(ROWS),
            regions: if group == [Scenario::Regions] { MANY_REGIONS } else { REGIONS },
            families: if group == [Scenario::Families] { 3 } else { 1 },
            settings: testbed::budgets(self.bench.scale),
        };
        if group.contains(&Scenario::Overwrite) {
            shape.settings.push(steady::QUICK_COLLECTION.into());
        }
        self.with_testbed(shape, async |run, testbed| {
            let mut load = steady::load(&testbed.subject).await?;
            load.push((Metric::PeakMemoryMib, testbed.peak_memory_mib()?));
            for &scenario in group {
                let figures = run.measure(scenario, testbed, &load).await?;
                run.record(scenario, scenario.name().into(), figures);
            }
            Ok(())
        })
        .await
    }

    async fn with_testbed(
        &mut self,
        shape: Shape,
        work: impl AsyncFnOnce(&mut Self, &mut Testbed) -> Result,
    ) -> Result {
        let plural = if shape.regions == 1 { "" } else { "s" };
        (self.progress)(&format!("loading {} rows into {} region{plural} of a new cluster", shape.rows, shape.regions));
        let mut testbed = Testbed::start(shape, self.bench.scale, self.seed).await?;
        let outcome = work(self, &mut testbed).await;
        testbed.check_running().and(outcome)
    }

    /// `load` has the figures of this testbed's load.
    async fn measure(&self, scenario: Scenario, testbed: &mut Testbed, load: &Figures) -> Result<Figures> {
        let duration = |usual| {
            let duration = self.bench.duration.unwrap_or(usual);
            (self.progress)(&format!("{} for {} s", scenario.name(), duration.as_secs()));
            duration
        };
        Ok(match scenario {
            Scenario::Load => load.clone(),
            Scenario::ColdGet => cold::gets(&testbed.subject).await?,
            Scenario::Failover => cold::gets_after_failover(testbed).await?,
            Scenario::Restart => cold::gets_after_restart(testbed).await?,
            Scenario::Families => self.with_ratio(cold::gets(&testbed.subject).await?, Metric::P50Millis, "cold-get"),
            Scenario::ShortScans => cold::short_scans(&testbed.subject).await?,
            Scenario::Scan => cold::scan(&testbed.subject).await?,
            Scenario::Count => cold::count(&testbed.subject).await?,
            Scenario::Hotspot => steady::hotspot(testbed, duration(HOTSPOT_TIME)).await?,
            Scenario::Inserts => {
                let figures = steady::inserts(testbed, duration(INSERTS_TIME)).await?;
                self.with_ratio(figures, Metric::OpsPerSecond, "hotspot")
            }
            Scenario::Regions => self.with_ratio(load.clone(), Metric::RowsPerSecond, "load"),
            Scenario::Overwrite => steady::overwrite(&testbed.subject).await?,
            Scenario::InMemory => unreachable!("it starts clusters of its own"),
        })
    }

    async fn measure_in_memory(&mut self) -> Result {
        let duration = self.bench.duration.unwrap_or(IN_MEMORY_TIME);
        for regions in [1, MANY_REGIONS] {
            let shape = Shape { rows: self.bench.scaled(IN_MEMORY_ROWS), regions, families: 1, settings: Vec::new() };
            self.with_testbed(shape, async |run, testbed| {
                testbed.subject.write_all(0).await?;
                testbed.subject.settle().await?;
                for (mix_name, mix) in [("gets", Mix::READS), ("half-puts", Mix::HALF_UPDATES)] {
                    let name = |regions| format!("in-memory/{mix_name}-{regions}");
                    let mut figures = steady::in_memory(testbed, mix, duration).await?;
                    if regions > 1 {
                        figures = run.with_ratio(figures, Metric::OpsPerSecond, &name(1));
                    }
                    run.record(Scenario::InMemory, name(regions), figures);
                }
                Ok(())
            })
            .await?;
        }
        Ok(())
    }

    /// Adds the ratio of `metric` to the same figure in this run's line `baseline`.
    fn with_ratio(&self, mut figures: Figures, metric: Metric, baseline: &str) -> Figures {
        let baseline = self.lines.iter().find(|line| line.name == baseline).expect("a baseline runs first");
        let value = |figures: &Figures| figures.iter().find(|figure| figure.0 == metric).expect("both have it").1;
        let ratio = value(&figures) / value(&baseline.figures);
        figures.push((Metric::BaselineRatio, ratio));
        figures
    }

    /// Also shows the figures at once, so that a later failure or Ctrl-C does not lose an hour's results.
    fn record(&mut self, scenario: Scenario, name: String, figures: Figures) {
        let shown = Vec::from_iter(figures.iter().map(|(metric, value)| metric.describe(*value)));
        (self.progress)(&format!("{name}: {}", shown.join(" ")));
        self.lines.push(Line { scenario, name, figures });
    }
}
