//! Latency histograms, and the text that Prometheus scrapes.

use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The upper ends of a [`Latency`]'s buckets, in microseconds. One more bucket takes the rest.
const BOUNDS_US: [u64; 18] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

/// How long something has taken, each time since the process started.
#[derive(Debug, Default)]
pub struct Latency {
    buckets: [AtomicU64; BOUNDS_US.len() + 1],
    sum_us: AtomicU64,
}

impl Latency {
    pub fn record(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.buckets[BOUNDS_US.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.sum_us.fetch_add(micros, Relaxed);
    }

    /// The count in each bucket, shortest first.
    pub fn counts(&self) -> Vec<u64> {
        self.buckets.iter().map(|bucket| bucket.load(Relaxed)).collect()
    }

    /// The time within which `share` of these [counts](Self::counts) lie, if each bucket is filled evenly.
    pub fn quantile(counts: &[u64], share: f64) -> Option<Duration> {
        let (mut rank, mut lower) = (share * counts.iter().map(|count| *count as f64).sum::<f64>(), 0);
        for (at, &count) in counts.iter().enumerate() {
            let upper = BOUNDS_US.get(at).copied().unwrap_or(lower);
            if count > 0 && rank <= count as f64 {
                return Some(Duration::from_micros(lower + ((upper - lower) as f64 * rank / count as f64) as u64));
            }
            (rank, lower) = (rank - count as f64, upper);
        }
        None
    }
}

/// A page in Prometheus's text format. Names, help and labels are the program's own words and never a user's,
/// which bounds the number of series and leaves nothing to escape.
#[derive(Debug, Default)]
pub struct Exposition(String);

/// The series of one metric.
pub struct Metric<'a> {
    text: &'a mut String,
    name: String,
}

impl Exposition {
    pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

    /// Begins `terrace_<name>_total`.
    pub fn counter(&mut self, name: &str, help: &str) -> Metric<'_> {
        self.begin(format!("terrace_{name}_total"), help, "counter")
    }

    /// Begins `terrace_<name>`.
    pub fn gauge(&mut self, name: &str, help: &str) -> Metric<'_> {
        self.begin(format!("terrace_{name}"), help, "gauge")
    }

    /// Begins `terrace_<name>_seconds`.
    pub fn histogram(&mut self, name: &str, help: &str) -> Metric<'_> {
        self.begin(format!("terrace_{name}_seconds"), help, "histogram")
    }

    fn begin(&mut self, name: String, help: &str, kind: &str) -> Metric<'_> {
        self.0 += &format!("# HELP {name} {help}.\n# TYPE {name} {kind}\n");
        Metric { text: &mut self.0, name }
    }

    pub fn into_text(self) -> String {
        self.0
    }
}

impl Metric<'_> {
    pub fn value(&mut self, value: impl Display) {
        self.series(&[], value);
    }

    pub fn series(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    pub fn latency(&mut self, labels: &[(&str, &str)], latency: &Latency) {
        let (mut total, seconds) = (0, |micros: u64| micros as f64 / 1e6);
        for (at, count) in latency.counts().into_iter().enumerate() {
            let bound = BOUNDS_US.get(at).map_or("+Inf".into(), |bound| seconds(*bound).to_string());
            total += count;
            self.line("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        self.line("_sum", labels, seconds(latency.sum_us.load(Relaxed)));
        self.line("_count", labels, total);
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let labels: Vec<_> = labels.iter().map(|(name, value)| format!("{name}=\"{value}\"")).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        writeln!(self.text, "{}{suffix}{labels} {value}", self.name).expect("writing to a String cannot fail");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_lie_in_the_bucket_of_their_rank() {
        let latency = Latency::default();
        assert_eq!(Latency::quantile(&latency.counts(), 0.5), None);
        (0..98).for_each(|_| latency.record(Duration::from_micros(1000)));
        (0..2).for_each(|_| latency.record(Duration::from_secs(60)));
        assert_eq!(Latency::quantile(&latency.counts(), 0.49), Some(Duration::from_micros(750)));
        assert_eq!(Latency::quantile(&latency.counts(), 0.99), Some(Duration::from_secs(10)));

        let mut page = Exposition::default();
        page.histogram("wait", "Waits").latency(&[("call", "get")], &latency);
        let text = page.into_text();
        for line in ["le=\"0.0005\"} 0\n", "le=\"0.001\"} 98\n", "le=\"+Inf\"} 100\n", "_sum{call=\"get\"} 120.098\n"] {
            assert!(text.contains(line), "{text}");
        }
    }
}
