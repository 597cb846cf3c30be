//! Latency histograms, and the page of metrics that Prometheus scrapes.
//!
//! There is no global registry. Each component keeps its own atomics, and copies their values into an [`Exposition`]
//! at scrape time. `prometheus-client` then encodes those values in Prometheus's classic text format.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

/// The upper bounds of a [`Latency`]'s buckets, in microseconds. One more bucket takes everything longer.
///
/// They span a cache hit to a stalled store request. Each bound costs one series for each histogram, and cannot
/// change: alerts select on the `le` label, and heartbeats carry the counts by position.
const BUCKET_BOUNDS_US: [u64; 18] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

/// Bucket labels as `prometheus-client` spells them, and as Terrace has released them. The library writes bounds under
/// 0.0001 with an exponent. Prometheus 2 compares labels as text, so the other spelling would start a new series.
const RELEASED_BUCKET_LABELS: [(&str, &str); 2] =
    [(r#"le="2.5e-05""#, r#"le="0.000025""#), (r#"le="5e-05""#, r#"le="0.00005""#)];

/// The value of the label `table` for all tables that have no series of their own. No table can have this name.
pub const OTHER_TABLES: &str = "(other)";

/// A histogram of durations, since the process started.
///
/// Recording is two relaxed atomic additions. `prometheus-client`'s own histogram would take a lock on every call.
#[derive(Debug, Default)]
pub struct Latency {
    buckets: [AtomicU64; BUCKET_BOUNDS_US.len() + 1],
    sum_us: AtomicU64,
}

impl Latency {
    pub fn record(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.buckets[BUCKET_BOUNDS_US.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.sum_us.fetch_add(micros, Relaxed);
    }

    /// The count in each bucket, shortest first. The counts are not cumulative.
    pub fn counts(&self) -> Vec<u64> {
        self.buckets.iter().map(|bucket| bucket.load(Relaxed)).collect()
    }

    /// Estimates a quantile, such as 0.99, of these [counts](Self::counts), or returns `None` if all are zero.
    ///
    /// Like Prometheus, it interpolates linearly within a bucket, and never answers more than the highest bound.
    pub fn quantile(counts: &[u64], quantile: f64) -> Option<Duration> {
        let mut rank = quantile * counts.iter().map(|count| *count as f64).sum::<f64>();
        let mut lower = 0;
        for (bucket, &count) in counts.iter().enumerate() {
            let upper = BUCKET_BOUNDS_US.get(bucket).copied().unwrap_or(lower);
            if count > 0 && rank <= count as f64 {
                return Some(Duration::from_micros(lower + ((upper - lower) as f64 * rank / count as f64) as u64));
            }
            rank -= count as f64;
            lower = upper;
        }
        None
    }
}

/// The metrics of one scrape.
///
/// Names and help are the program's own words. So are labels, but for the names of a bounded number of tables.
#[derive(Debug, Default)]
pub struct Exposition {
    metrics: Vec<Metric>,
}

impl Exposition {
    pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

    /// Adds the counter `terrace_<name>_total`.
    pub fn counter(&mut self, name: &str, help: &str) -> MetricBuilder<'_> {
        self.add(name.to_owned(), help, MetricType::Counter)
    }

    /// Adds the gauge `terrace_<name>`.
    pub fn gauge(&mut self, name: &str, help: &str) -> MetricBuilder<'_> {
        self.add(name.to_owned(), help, MetricType::Gauge)
    }

    /// Adds the histogram `terrace_<name>_seconds`.
    pub fn histogram(&mut self, name: &str, help: &str) -> MetricBuilder<'_> {
        self.add(format!("{name}_seconds"), help, MetricType::Histogram)
    }

    fn add(&mut self, name: String, help: &str, kind: MetricType) -> MetricBuilder<'_> {
        MetricBuilder(self.metrics.push_mut(Metric { name, help: format!("{help}."), kind, series: Vec::new() }))
    }

    /// The body of the reply to a scrape.
    pub fn into_text(self) -> String {
        let mut registry = Registry::with_prefix("terrace");
        registry.register_collector(Box::new(self));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("writing to a String cannot fail");
        for (encoded, released) in RELEASED_BUCKET_LABELS {
            text = text.replace(encoded, released);
        }
        text
    }
}

impl Collector for Exposition {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for metric in &self.metrics {
            let mut encoder = encoder.encode_descriptor(&metric.name, &metric.help, None, metric.kind)?;
            for (labels, sample) in &metric.series {
                sample.encode(metric.kind, encoder.encode_family(labels)?)?;
            }
        }
        Ok(())
    }
}

/// Adds series to one metric of an [`Exposition`].
pub struct MetricBuilder<'a>(&'a mut Metric);

impl MetricBuilder<'_> {
    /// Adds the only series of a counter or gauge that has no labels.
    pub fn value(&mut self, value: impl Into<Number>) {
        self.series(&[], value);
    }

    /// Adds one series of a counter or gauge.
    pub fn series(&mut self, labels: &[(&str, &str)], value: impl Into<Number>) {
        self.add(labels, Sample::Number(value.into()));
    }

    /// Adds one series of a histogram.
    pub fn latency(&mut self, labels: &[(&str, &str)], latency: &Latency) {
        self.add(labels, Sample::Histogram { counts: latency.counts(), sum_us: latency.sum_us.load(Relaxed) });
    }

    fn add(&mut self, labels: &[(&str, &str)], sample: Sample) {
        let labels = labels.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
        self.0.series.push((labels, sample));
    }
}

/// The value of a counter or gauge.
///
/// A whole number is written without a decimal point, because scripts parse it as an integer.
#[derive(Debug, Clone, Copy)]
pub enum Number {
    Integer(u64),
    Float(f64),
}

macro_rules! number_from_unsigned {
    ($($type:ty),+) => {$(
        impl From<$type> for Number {
            fn from(value: $type) -> Self {
                Self::Integer(value as u64)
            }
        }
    )+};
}

number_from_unsigned!(bool, u8, u16, u32, u64, usize);

impl From<i32> for Number {
    fn from(value: i32) -> Self {
        f64::from(value).into()
    }
}

impl From<f64> for Number {
    fn from(value: f64) -> Self {
        let integer = value as u64;
        if integer as f64 == value { Self::Integer(integer) } else { Self::Float(value) }
    }
}

#[derive(Debug)]
struct Metric {
    /// Without the prefix `terrace_` and a counter's suffix `_total`, which the encoder adds.
    name: String,
    help: String,
    kind: MetricType,
    series: Vec<(Labels, Sample)>,
}

type Labels = Vec<(String, String)>;

/// What one series held at scrape time.
#[derive(Debug)]
enum Sample {
    Number(Number),
    Histogram { counts: Vec<u64>, sum_us: u64 },
}

impl Sample {
    fn encode(&self, kind: MetricType, mut encoder: MetricEncoder) -> fmt::Result {
        match self {
            Self::Number(number) if kind == MetricType::Counter => match number {
                Number::Integer(value) => encoder.encode_counter::<NoLabelSet, _, f64>(value, None),
                Number::Float(value) => encoder.encode_counter::<NoLabelSet, _, f64>(value, None),
            },
            Self::Number(Number::Integer(value)) => encoder.encode_gauge(value),
            Self::Number(Number::Float(value)) => encoder.encode_gauge(value),
            Self::Histogram { counts, sum_us } => {
                let seconds = |micros: u64| micros as f64 / 1e6;
                let bounds = BUCKET_BOUNDS_US.into_iter().map(seconds).chain([f64::INFINITY]);
                let buckets: Vec<_> = bounds.zip(counts.iter().copied()).collect();
                encoder.encode_histogram::<NoLabelSet>(seconds(*sum_us), counts.iter().sum(), &buckets, None)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 98 calls of 1 ms and two of a minute.
    fn mostly_fast_calls() -> Latency {
        let latency = Latency::default();
        (0..98).for_each(|_| latency.record(Duration::from_micros(1000)));
        (0..2).for_each(|_| latency.record(Duration::from_secs(60)));
        latency
    }

    #[test]
    fn quantiles_lie_in_the_bucket_of_their_rank() {
        assert_eq!(Latency::quantile(&Latency::default().counts(), 0.5), None);
        let counts = mostly_fast_calls().counts();
        assert_eq!(Latency::quantile(&counts, 0.49), Some(Duration::from_micros(750)));
        assert_eq!(Latency::quantile(&counts, 0.99), Some(Duration::from_secs(10)));
    }

    #[test]
    fn counters_and_gauges_keep_their_released_text() {
        let mut page = Exposition::default();
        page.gauge("build_info", "Always 1").series(&[("role", "master"), ("version", "0.1.0")], 1);
        page.gauge("budget_bytes", "A budget").value(u64::MAX);
        page.gauge("silence_seconds", "Silence").value(f64::INFINITY);
        page.counter("flushes", "Flushes").value(7_usize);
        let mut metric = page.counter("wait_seconds", "Waits");
        metric.series(&[("call", "get")], 0.0);
        metric.series(&[("call", "scan")], 0.000001);
        let released = r#"# HELP terrace_build_info Always 1.
# TYPE terrace_build_info gauge
terrace_build_info{role="master",version="0.1.0"} 1
# HELP terrace_budget_bytes A budget.
# TYPE terrace_budget_bytes gauge
terrace_budget_bytes 18446744073709551615
# HELP terrace_silence_seconds Silence.
# TYPE terrace_silence_seconds gauge
terrace_silence_seconds +Inf
# HELP terrace_flushes_total Flushes.
# TYPE terrace_flushes_total counter
terrace_flushes_total 7
# HELP terrace_wait_seconds_total Waits.
# TYPE terrace_wait_seconds_total counter
terrace_wait_seconds_total{call="get"} 0
terrace_wait_seconds_total{call="scan"} 0.000001
"#;
        assert_eq!(page.into_text(), released);
        assert_eq!(Exposition::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
    }

    #[test]
    fn a_histogram_keeps_its_released_text() {
        let mut page = Exposition::default();
        page.histogram("wait", "Waits").latency(&[("call", "get")], &mostly_fast_calls());
        let released = r#"# HELP terrace_wait_seconds Waits.
# TYPE terrace_wait_seconds histogram
terrace_wait_seconds_bucket{call="get",le="0.000025"} 0
terrace_wait_seconds_bucket{call="get",le="0.00005"} 0
terrace_wait_seconds_bucket{call="get",le="0.0001"} 0
terrace_wait_seconds_bucket{call="get",le="0.00025"} 0
terrace_wait_seconds_bucket{call="get",le="0.0005"} 0
terrace_wait_seconds_bucket{call="get",le="0.001"} 98
terrace_wait_seconds_bucket{call="get",le="0.0025"} 98
terrace_wait_seconds_bucket{call="get",le="0.005"} 98
terrace_wait_seconds_bucket{call="get",le="0.01"} 98
terrace_wait_seconds_bucket{call="get",le="0.025"} 98
terrace_wait_seconds_bucket{call="get",le="0.05"} 98
terrace_wait_seconds_bucket{call="get",le="0.1"} 98
terrace_wait_seconds_bucket{call="get",le="0.25"} 98
terrace_wait_seconds_bucket{call="get",le="0.5"} 98
terrace_wait_seconds_bucket{call="get",le="1"} 98
terrace_wait_seconds_bucket{call="get",le="2.5"} 98
terrace_wait_seconds_bucket{call="get",le="5"} 98
terrace_wait_seconds_bucket{call="get",le="10"} 98
terrace_wait_seconds_bucket{call="get",le="+Inf"} 100
terrace_wait_seconds_sum{call="get"} 120.098
terrace_wait_seconds_count{call="get"} 100
"#;
        assert_eq!(page.into_text(), released);
    }

    #[test]
    fn a_histogram_without_labels_has_no_empty_braces() {
        let mut page = Exposition::default();
        page.histogram("wait", "Waits").latency(&[], &mostly_fast_calls());
        let text = page.into_text();
        for line in ["_bucket{le=\"0.000025\"} 0\n", "_sum 120.098\n", "_count 100\n"] {
            assert!(text.contains(line), "{text}");
        }
    }
}
