//! Runs Terrace and the configurations of a *peer*, such as RocksDB, in turn, and keeps the peer's best
//! configuration for each figure.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use terrace_bench::cluster::Result;
use terrace_bench::measure::{Timing, Until, run};
use terrace_bench::workload::{Loaded, Store};
use terrace_bench::{Distribution, Mix};

use crate::Settings;
use crate::report::{number, spread};

/// One thing that a run has measured.
#[derive(Clone)]
pub struct Figure {
    pub name: String,
    pub value: f64,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// More is better. Terrace aims for `target` times the peer's.
    Rate { target: Option<f64> },
    /// Less is better, and the peer's lowest wins.
    Latency,
    /// Less is better. The peer's value comes from the configuration that won the preceding rate or latency.
    Cost { target: Option<f64> },
}

impl Figure {
    pub fn rate(name: impl Into<String>, value: f64, target: impl Into<Option<f64>>) -> Self {
        Self { name: name.into(), value, kind: Kind::Rate { target: target.into() } }
    }

    pub fn cost(name: impl Into<String>, value: f64, target: impl Into<Option<f64>>) -> Self {
        Self { name: name.into(), value, kind: Kind::Cost { target: target.into() } }
    }
}

/// One figure of both sides, with a value for each run.
pub struct Row {
    pub name: String,
    pub kind: Kind,
    pub ours: Vec<f64>,
    /// The peer's values, with the name of their configuration.
    pub theirs: Option<(String, Vec<f64>)>,
}

/// Both sides give the same figures, the first of which is not a cost. Every configuration runs in every round, and the
/// best median wins, since noise often decides a single round.
pub async fn contest<S: Display>(
    settings: &Settings,
    setups: &[S],
    ours: impl AsyncFn() -> Result<Vec<Figure>>,
    theirs: impl AsyncFn(&S) -> Result<Vec<Figure>>,
) -> Result<Vec<Row>> {
    let setups = if settings.alone { &[] } else { setups };
    let (mut our_runs, mut their_runs) = (Vec::new(), vec![Vec::new(); setups.len()]);
    for round in 1..=settings.runs {
        our_runs.push(show(format!("run {round}"), "Terrace", ours().await?));
        for (setup, runs) in setups.iter().zip(&mut their_runs) {
            runs.push(show(format!("run {round}"), setup, theirs(setup).await?));
        }
    }
    let values = |runs: &[Vec<Figure>], at: usize| Vec::from_iter(runs.iter().map(|run| run[at].value));
    let mut winner = None;
    let row = |(at, Figure { name, kind, .. })| {
        let median = |setup: &usize| spread(&values(&their_runs[*setup], at))[1];
        let by_median = |a: &usize, b: &usize| median(a).total_cmp(&median(b));
        match kind {
            Kind::Rate { .. } => winner = (0..setups.len()).max_by(by_median),
            Kind::Latency => winner = (0..setups.len()).min_by(by_median),
            Kind::Cost { .. } => {}
        }
        let theirs = winner.map(|winner| (setups[winner].to_string(), values(&their_runs[winner], at)));
        Row { name, kind, ours: values(&our_runs, at), theirs }
    };
    Ok(our_runs[0].iter().cloned().enumerate().map(row).collect())
}

/// Runs each set-up once, and keeps those that are best at some rate. So the rounds can be long, and still take little time.
pub async fn screen<S: Display + Copy>(
    settings: &Settings,
    setups: &[S],
    theirs: impl AsyncFn(&S) -> Result<Vec<Figure>>,
) -> Result<Vec<S>> {
    let mut runs = Vec::new();
    for setup in setups.iter().filter(|_| !settings.alone) {
        runs.push(show("screening", setup, theirs(setup).await?));
    }
    let figures = runs.first().into_iter().flatten().enumerate();
    let rates = figures.filter(|(_, figure)| matches!(figure.kind, Kind::Rate { .. }));
    let best = |(at, _): (usize, _)| (0..runs.len()).max_by(|a, b| runs[*a][at].value.total_cmp(&runs[*b][at].value));
    Ok(BTreeSet::from_iter(rates.filter_map(best)).into_iter().map(|best| setups[best]).collect())
}

fn show(stage: impl Display, who: impl Display, figures: Vec<Figure>) -> Vec<Figure> {
    let values = figures.iter().map(|figure| format!("{}: {}", figure.name, number(figure.value)));
    eprintln!("{stage}, {who}. {}", values.collect::<Vec<_>>().join(". "));
    figures
}

/// What the clients do.
#[derive(Clone, Copy)]
pub struct Work {
    pub clients: usize,
    pub mix: Mix,
    pub distribution: Distribution,
}

impl Work {
    pub async fn run<S: Store>(self, table: &Arc<Loaded<S>>, until: Until) -> Result<Timing> {
        Ok(run(table.clients(self.clients, self.mix, self.distribution), until).await?.1)
    }

    pub async fn measure<S: Store>(self, table: &Arc<Loaded<S>>, warm_up: Duration, time: Duration) -> Result<Timing> {
        self.run(table, Until::Elapsed(warm_up)).await?;
        self.run(table, Until::Elapsed(time)).await
    }
}
