//! Results as a table for people and as JSON for programs.

use serde_json::{Map, Value, json};

/// Something that a run measures.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Metric {
    OpsPerSecond,
    P50Micros,
    P99Micros,
    ReadBytesPerOp,
    CacheHitRatio,
    /// The lowest over windows of one second.
    WorstCacheHitRatio,
    UpdatesPerSecond,
    /// The peak size of the compaction buffer, as a share of the size of the data.
    BufferDiskRatio,
    BlockReadsPerOp,
    /// The share of reads that never touched the slow tier, and how long that share took to settle.
    FastHitRatio,
    SecondsToSettle,
    /// The peak use of the fast disk, as a share of its budget.
    FastDiskRatio,
    /// The peak memory of the tracker of hot rows, as a share of the size of the data.
    TrackerMemoryRatio,
    /// Requests to the store for each GiB that clients wrote, and bytes transferred for each byte that clients wrote.
    StoreReadsPerGib,
    StoreReadRatio,
    StoreWritesPerGib,
    StoreWriteRatio,
    RowsPerSecond,
    MibPerSecond,
    Seconds,
    P50Millis,
    P99Millis,
    /// Over the last quarter of a run.
    FinalOpsPerSecond,
    /// Infinite if fast hits never reached 93%.
    SecondsToFastHitTarget,
    /// GETs and HEADs that the model of S3 received.
    Requests,
    RequestsPerOp,
    Puts,
    /// Bytes uploaded to the model for each byte that clients wrote.
    UploadRatio,
    /// Bytes downloaded from the model for each byte of the table.
    DownloadRatio,
    /// Bytes in the model for each byte of the table.
    LiveRatio,
    /// Of the region server that had the most resident.
    PeakMemoryMib,
    /// A scenario's main figure over that of the scenario that it is compared with.
    BaselineRatio,
}

impl Metric {
    /// The metric's JSON key, its column's heading, and how many decimals it is given with.
    fn format(self) -> (&'static str, &'static str, usize) {
        match self {
            Self::OpsPerSecond => ("ops_per_second", "OPS/S", 1),
            Self::P50Micros => ("p50_us", "P50 US", 1),
            Self::P99Micros => ("p99_us", "P99 US", 1),
            Self::ReadBytesPerOp => ("read_bytes_per_op", "READ BYTES/OP", 0),
            Self::CacheHitRatio => ("cache_hit_ratio", "CACHE HITS", 3),
            Self::WorstCacheHitRatio => ("worst_cache_hit_ratio", "WORST SECOND", 3),
            Self::UpdatesPerSecond => ("updates_per_second", "UPDATES/S", 0),
            Self::BufferDiskRatio => ("buffer_disk_ratio", "BUFFER DISK", 3),
            Self::BlockReadsPerOp => ("block_reads_per_op", "BLOCKS/OP", 3),
            Self::FastHitRatio => ("fast_hit_ratio", "FAST HITS", 3),
            Self::SecondsToSettle => ("seconds_to_settle", "SETTLED S", 0),
            Self::FastDiskRatio => ("fast_disk_ratio", "FAST DISK", 3),
            Self::TrackerMemoryRatio => ("tracker_memory_ratio", "TRACKER", 5),
            Self::StoreReadsPerGib => ("store_reads_per_gib", "GETS/GIB", 0),
            Self::StoreReadRatio => ("store_read_ratio", "DOWN/WRITTEN", 1),
            Self::StoreWritesPerGib => ("store_writes_per_gib", "PUTS/GIB", 0),
            Self::StoreWriteRatio => ("store_write_ratio", "UP/WRITTEN", 1),
            Self::RowsPerSecond => ("rows_per_second", "ROWS/S", 0),
            Self::MibPerSecond => ("mib_per_second", "MIB/S", 1),
            Self::Seconds => ("seconds", "SECONDS", 1),
            Self::P50Millis => ("p50_ms", "P50 MS", 1),
            Self::P99Millis => ("p99_ms", "P99 MS", 1),
            Self::FinalOpsPerSecond => ("final_ops_per_second", "FINAL OPS/S", 1),
            Self::SecondsToFastHitTarget => ("seconds_to_93_percent", "TO 93% S", 0),
            Self::Requests => ("requests", "REQUESTS", 0),
            Self::RequestsPerOp => ("requests_per_op", "REQUESTS/OP", 2),
            Self::Puts => ("puts", "PUTS", 0),
            Self::UploadRatio => ("upload_ratio", "UP/WRITTEN", 2),
            Self::DownloadRatio => ("download_ratio", "DOWN/READ", 2),
            Self::LiveRatio => ("live_ratio", "STORED/DATA", 2),
            Self::PeakMemoryMib => ("peak_memory_mib", "PEAK MIB", 0),
            Self::BaselineRatio => ("baseline_ratio", "VS BASELINE", 2),
        }
    }

    /// A figure without a finite value is `-` here, and `null` in JSON.
    fn text(self, value: f64) -> String {
        if value.is_finite() { format!("{value:.*}", self.format().2) } else { "-".into() }
    }

    /// A figure as `key=value`.
    pub fn describe(self, value: f64) -> String {
        format!("{}={}", self.format().0, self.text(value))
    }
}

/// What one run measured.
pub type Figures = Vec<(Metric, f64)>;

/// Sorts one value or more, and returns their median.
pub fn median(values: &mut [f64]) -> f64 {
    values.sort_by(f64::total_cmp);
    let last = values.len() - 1;
    values[last / 2].midpoint(values[last.div_ceil(2)])
}

/// The runs of one variant.
pub struct Variant {
    pub name: String,
    /// For a plot: a share for each second.
    pub timeline: Vec<f64>,
    runs: usize,
    /// The lowest, the median and the highest of each metric.
    summary: Vec<(Metric, [f64; 3])>,
}

impl Variant {
    /// Takes one or more runs with the same metrics.
    pub fn new(name: impl Into<String>, runs: &[Figures]) -> Self {
        let summary = runs[0].iter().enumerate().map(|(at, (metric, _))| {
            let mut values: Vec<_> = runs.iter().map(|run| run[at].1).collect();
            let median = median(&mut values);
            (*metric, [values[0], median, values[values.len() - 1]])
        });
        Self { name: name.into(), timeline: Vec::new(), runs: runs.len(), summary: summary.collect() }
    }

    pub fn with_timeline(self, timeline: Vec<f64>) -> Self {
        Self { timeline, ..self }
    }

    fn headings(&self) -> impl Iterator<Item = &'static str> {
        self.summary.iter().map(|(metric, _)| metric.format().1)
    }

    fn json(&self) -> Value {
        let mut object = Map::from_iter([("variant".to_owned(), json!(self.name))]);
        let mut spread = Map::new();
        for (metric, values) in &self.summary {
            let (key, _, decimals) = metric.format();
            let scale = 10f64.powi(decimals as i32);
            let [lowest, median, highest] = values.map(|value| (value * scale).round() / scale);
            object.insert(key.into(), json!(median));
            spread.insert(key.into(), json!([lowest, highest]));
        }
        if self.runs > 1 {
            object.extend([("runs".into(), json!(self.runs)), ("spread".into(), spread.into())]);
        }
        object.into()
    }

    /// A line of medians and, if there were several runs, one each of the lowest and the highest figures.
    fn lines(&self) -> impl Iterator<Item = Vec<String>> {
        let labelled = [(&self.name[..], 1), ("  lowest", 0), ("  highest", 2)];
        labelled.into_iter().take(if self.runs > 1 { 3 } else { 1 }).map(|(label, which)| {
            let figures = self.summary.iter().map(|(metric, values)| metric.text(values[which]));
            [label.to_owned()].into_iter().chain(figures).collect()
        })
    }
}

/// The outcome of a benchmark.
pub struct Report {
    /// What was run, in a sentence.
    pub(crate) setting: String,
    /// One or more.
    pub(crate) variants: Vec<Variant>,
}

impl Report {
    /// One line for each variant.
    pub fn json(&self) -> String {
        self.variants.iter().map(|variant| format!("{}\n", variant.json())).collect()
    }

    /// Neighbouring variants that have the same metrics share a table.
    pub fn table(&self) -> String {
        let tables = self.variants.chunk_by(|a, b| a.headings().eq(b.headings())).map(table_of);
        format!("{}\n\n{}", self.setting, Vec::from_iter(tables).join("\n"))
    }
}

fn table_of(variants: &[Variant]) -> String {
    let mut lines = vec![Vec::from_iter(["VARIANT"].into_iter().chain(variants[0].headings()).map(String::from))];
    lines.extend(variants.iter().flat_map(Variant::lines));
    let width = |column: usize| lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
    let mut table = String::new();
    for line in &lines {
        table += &format!("{:1$}", line[0], width(0));
        table.extend(line.iter().enumerate().skip(1).map(|(column, cell)| format!("  {cell:>0$}", width(column))));
        table.push('\n');
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(runs: &[(f64, f64)]) -> Report {
        let figures = |&(ops, hits)| vec![(Metric::OpsPerSecond, ops), (Metric::CacheHitRatio, hits)];
        let runs: Vec<_> = runs.iter().map(figures).collect();
        Report { setting: "A test.".into(), variants: vec![Variant::new("dynamic", &runs)] }
    }

    #[test]
    fn each_metric_has_its_own_median_and_spread() {
        let report = report(&[(9000.0, 0.5), (100.04, 0.25), (300.0, 0.75)]);
        let spread = r#""spread":{"ops_per_second":[100.0,9000.0],"cache_hit_ratio":[0.25,0.75]}"#;
        let medians = r#""variant":"dynamic","ops_per_second":300.0,"cache_hit_ratio":0.5,"runs":3"#;
        assert_eq!(report.json(), format!("{{{medians},{spread}}}\n"));
        let table = [
            "A test.",
            "",
            "VARIANT     OPS/S  CACHE HITS",
            "dynamic     300.0       0.500",
            "  lowest    100.0       0.250",
            "  highest  9000.0       0.750",
        ];
        assert_eq!(Vec::from_iter(report.table().lines()), table);
    }

    #[test]
    fn other_metrics_begin_a_new_table_and_may_have_no_value() {
        let mut report = report(&[(1.0, 0.5)]);
        report.variants.push(Variant::new("hot", &[vec![(Metric::SecondsToFastHitTarget, f64::INFINITY)]]));
        assert!(report.table().ends_with("0.500\n\nVARIANT  TO 93% S\nhot             -\n"), "{}", report.table());
        assert!(report.json().ends_with("{\"variant\":\"hot\",\"seconds_to_93_percent\":null}\n"));
    }

    #[test]
    fn a_single_run_claims_no_spread() {
        let report = report(&[(1.0, 0.5)]);
        assert_eq!(report.json(), "{\"variant\":\"dynamic\",\"ops_per_second\":1.0,\"cache_hit_ratio\":0.5}\n");
        assert_eq!(report.table().lines().count(), 4);
    }
}
