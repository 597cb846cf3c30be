//! A cluster of Terrace beside SlateDB, each on its own model of S3.

use std::process::Stdio;

use serde_json::Value;
use terrace_bench::cluster::{Cluster, Result};
use terrace_bench::store::{Scenario, StoreBench, measure_peer};

use crate::Settings;
use crate::contest::{Figure, Kind, Row, contest};
use crate::slate::Setup;

const RATE: Kind = Kind::Rate { target: None };
const COST: Kind = Kind::Cost { target: None };
const LATENCY: Kind = Kind::Latency;

/// Each figure's scenario, field in the scenario's JSON, title and kind.
const FIGURES: [(Scenario, &str, &str, Kind); 10] = [
    (Scenario::Load, "rows_per_second", "Load, rows/s", RATE),
    (Scenario::Load, "upload_ratio", "Its uploads for each byte", COST),
    (Scenario::ColdGet, "p50_ms", "First cold get, p50 in ms", LATENCY),
    (Scenario::ColdGet, "requests_per_op", "Its requests", COST),
    (Scenario::ShortScans, "p50_ms", "Cold scan of 50 rows, p50 in ms", LATENCY),
    (Scenario::ShortScans, "requests_per_op", "Its requests", COST),
    (Scenario::Scan, "mib_per_second", "One cold scan, MiB/s", Kind::Rate { target: Some(1.2) }),
    (Scenario::Hotspot, "ops_per_second", "Hotspot, reads/s", Kind::Rate { target: Some(8.0) }),
    (Scenario::Inserts, "ops_per_second", "Hotspot with 25% inserts, operations/s", RATE),
    (Scenario::Inserts, "upload_ratio", "Its uploads for each byte", COST),
];

pub async fn compare(settings: &Settings) -> Result<Vec<Row>> {
    let mut scenarios = Vec::from_iter(FIGURES.iter().map(|figure| figure.0).filter(|it| settings.wants(it.name())));
    scenarios.dedup();
    if scenarios.is_empty() {
        return Err("--only names no scenario of the store workload".into());
    }
    let bench = StoreBench { scenarios, scale: settings.scale, runs: 1, duration: settings.time };
    let ours = async || figures(&bench, &run_terrace(&bench).await?);
    let theirs = async |setup: &Setup| figures(&bench, &measure_peer(setup, &bench).await?.json());
    let mut setups = vec![Setup { has_disk_cache: false }];
    if settings.disk_cache {
        setups.push(Setup { has_disk_cache: true });
    }
    contest(settings, &setups, ours, theirs).await
}

/// Returns the JSON lines of `terrace bench store`.
async fn run_terrace(bench: &StoreBench) -> Result<String> {
    let mut command = tokio::process::Command::from(Cluster::terrace()?);
    command.args(["bench", "store", "--json", "--runs", "1", "--scale", &bench.scale.to_string()]);
    command.args(bench.scenarios.iter().map(|scenario| scenario.name()));
    if let Some(duration) = bench.duration {
        command.args(["--seconds", &duration.as_secs().to_string()]);
    }
    let output = command.stdout(Stdio::piped()).spawn()?.wait_with_output().await?;
    if !output.status.success() {
        return Err(format!("terrace bench store failed: {}", output.status).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

fn figures(bench: &StoreBench, json: &str) -> Result<Vec<Figure>> {
    let lines = json.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    let mut figures = Vec::new();
    for (scenario, field, title, kind) in FIGURES.into_iter().filter(|figure| bench.scenarios.contains(&figure.0)) {
        let line = lines.iter().find(|line| line["variant"] == scenario.name());
        let value = line.and_then(|line| line[field].as_f64());
        let value = value.ok_or_else(|| format!("the scenario {} reported no {field}", scenario.name()))?;
        figures.push(Figure { name: title.into(), value, kind });
    }
    Ok(figures)
}
