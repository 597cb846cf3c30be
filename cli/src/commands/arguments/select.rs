//! The options that choose rows and cells.

use std::ops::Range;
use std::time::Duration;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use terrace_client::{Error, Filter, KeyRange, Result, Scan, Select};
use terrace_common::text;

use super::{Columns, Escaped, TypeArgs, filter};

/// Most rows arrive whole, while the pieces of a very wide one stay small.
const MAX_CELLS_PER_PIECE: usize = 1024;

#[derive(Args)]
pub struct SelectArgs {
    /// Read this family, or this FAMILY:QUALIFIER [repeatable]
    #[arg(long = "column", value_name = "COLUMN")]
    pub chosen: Vec<Columns>,
    /// Read a family's qualifiers from FROM up to, and not including, TO; '' leaves an end open [repeatable]
    #[arg(long, num_args = 3, value_names = ["FAMILY", "FROM", "TO"], allow_hyphen_values = true)]
    column_range: Vec<Escaped>,
    /// Read up to N versions of each column, or all
    #[arg(long, value_name = "N", value_parser = versions)]
    pub versions: Option<u32>,
    /// Read the timestamps from FROM up to, and not including, TO; each is a number, a date, a date and time, or how
    /// long ago, and either may be left out
    #[arg(long, value_name = "FROM..TO", value_parser = time_range)]
    time_range: Option<Range<u64>>,
    /// Read only the versions with this timestamp
    #[arg(long, value_name = "TS", conflicts_with = "time_range")]
    timestamp: Option<u64>,
    /// Keep what passes this filter, in HBase's filter language
    #[arg(long, value_name = "EXPR", value_parser = OsStringValueParser::new().try_map(|given| filter::parse(given.as_encoded_bytes())))]
    filter: Option<Filter>,
    /// Let a follower answer if it is at most this far behind
    #[arg(long, value_name = "TIME", value_parser = text::parse_duration)]
    max_staleness: Option<Duration>,
}

impl SelectArgs {
    pub fn select(&self) -> Select {
        let mut select = Select::new().versions(self.versions.unwrap_or(1));
        for Columns { family, qualifier } in &self.chosen {
            select = select.column_range(family, qualifier.as_ref().map_or_else(KeyRange::all, KeyRange::only));
        }
        for [family, from, to] in self.column_range.as_chunks().0 {
            select = select.column_range(&String::from_utf8_lossy(&family.0), KeyRange::new(from, to));
        }
        if let Some(range) = &self.time_range {
            select = select.time_range(range.clone());
        }
        if let Some(timestamp) = self.timestamp {
            select = select.time_range(timestamp..=timestamp);
        }
        if let Some(filter) = &self.filter {
            select = select.filter(filter.clone());
        }
        if let Some(bound) = self.max_staleness {
            select = select.max_staleness(bound);
        }
        select
    }
}

#[derive(Args)]
pub struct RangeArgs {
    /// Begin at this row key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    start: Option<Escaped>,
    /// End at this row key, which is not included
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    stop: Option<Escaped>,
    /// Only the row keys that begin like this
    #[arg(long, allow_hyphen_values = true)]
    prefix: Option<Escaped>,
}

impl RangeArgs {
    /// Whether `--start` or `--stop` limits the range.
    pub fn has_bounds(&self) -> bool {
        [&self.start, &self.stop].into_iter().flatten().any(|key| !key.0.is_empty())
    }

    pub fn parse_tuples(&mut self, types: &TypeArgs) -> crate::commands::Result {
        [&mut self.start, &mut self.stop, &mut self.prefix]
            .into_iter()
            .flatten()
            .try_for_each(|key| types.parse_key(key))
    }

    pub fn scan(&self) -> Scan {
        let [start, stop, prefix] = [&self.start, &self.stop, &self.prefix].map(|key| key.clone().unwrap_or_default());
        Scan::new().start(start).stop(stop).prefix(prefix)
    }
}

#[derive(Args)]
pub struct ScanArgs {
    #[command(flatten)]
    pub range: RangeArgs,
    /// Reverse the order: from high keys to low, unless the table is descending; the scan still begins at --start
    #[arg(long)]
    reverse: bool,
    /// End after N rows
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    pub cells: SelectArgs,
}

impl ScanArgs {
    /// The scan returns a wide row in pieces, so that a row of any width takes little memory.
    pub fn scan(&self) -> Scan {
        let scan = self.range.scan().select(self.cells.select()).max_cells(MAX_CELLS_PER_PIECE);
        let scan = if self.reverse { scan.reverse() } else { scan };
        match self.limit {
            Some(limit) => scan.limit(limit),
            None => scan,
        }
    }
}

fn versions(given: &str) -> Result<u32> {
    let count = if given == "all" { Some(u32::MAX) } else { given.parse().ok().filter(|count| *count > 0) };
    count.ok_or_else(|| Error::invalid(format!("{} is neither 'all' nor a number from 1 up", text::quote(given))))
}

fn time_range(given: &str) -> Result<Range<u64>> {
    let bad = || {
        Error::invalid(format!(
            "{} is no range of timestamps: write it like 100..200, 2030-01-31.., ..2030-01-31T12:00:00Z or 2h..1h",
            text::quote(given)
        ))
    };
    let now_ms = terrace_env::time::wall_clock_ms();
    let end = |end: &str, open| match end {
        "" => Ok(open),
        // A date alone is its start in UTC.
        _ => text::parse_moment(end, now_ms).or_else(|_| text::parse_moment(&format!("{end}T00:00:00Z"), now_ms)),
    };
    let (from, to) = given.split_once("..").ok_or_else(bad)?;
    let range = end(from, 0).map_err(|_| bad())?..end(to, u64::MAX).map_err(|_| bad())?;
    if range.start <= range.end { Ok(range) } else { Err(bad()) }
}
