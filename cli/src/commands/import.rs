//! `import`.

use std::path::PathBuf;
use std::sync::Arc;

use clap::{ArgGroup, Args, ValueEnum};
use serde_json::json;
use terrace_client::Error;
use terrace_common::text;
use terrace_import::{
    BulkOptions, Encoding, ImportOptions, InputFormat, Progress, QuoteEscape, ReadOptions, Share, SnapshotOptions,
    SnapshotTotals, Source, Totals, parse_delimiter, parse_encoding,
};

use super::output::{TransferProgress, counted};
use super::{Context, Result};

/// The same lower limit as that of the setting `split.size`.
const MIN_REGION_BYTES: u64 = 64 << 10;

/// Load CSV, TSV, JSON Lines or Parquet files, or a snapshot of an HBase table, into a table
#[derive(Args)]
#[command(after_help = "\
Format, compression, encoding, delimiter and a title above the header are detected. Text is stored as written, and
Parquet's numbers as HBase's Bytes.toBytes stores them.

Examples:
  terrace import users users.csv --family info --key email
  terrace import chars chars.txt --family c --delimiter ';' --columns code,name,category
  terrace import users part-0.tsv --columns HBASE_ROW_KEY,info:name,stats:logins
  terrace import readings s3://lake/readings/ --key device,time --bulk
  terrace import users backup.jsonl.zst --bulk
  terrace import users --hbase-root hdfs://namenode:8020/hbase --hbase-snapshot users-move")]
#[command(group(ArgGroup::new("writes_files").args(["bulk", "hbase_snapshot"]).multiple(true)))]
pub struct Import {
    /// The table, which must exist unless it is created from an HBase snapshot
    table: String,
    /// Files, directories of part files, or their URLs in a store; - is standard input
    #[arg(value_name = "PATH", required_unless_present_any = ["hbase_root", "hbase_snapshot"])]
    files: Vec<PathBuf>,
    #[command(flatten)]
    read: ReadArgs,
    /// Continue after a bad line, and copy it to this file
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    /// Sort the rows here, in TMPDIR, and write files straight to the cluster's store: much faster for large inputs
    #[arg(long)]
    bulk: bool,
    /// With --bulk or a snapshot: the cluster's store, as this machine reaches it [default: as the servers do]
    #[arg(long, value_name = "URL", requires = "writes_files")]
    store: Option<String>,
    /// With --bulk: split an empty table after each SIZE of rows [default: one region a server, of 64MiB to 1GiB]
    #[arg(long, value_name = "SIZE", requires = "bulk", value_parser = region_size)]
    region_size: Option<u64>,
    /// HBase's root directory, or one that ExportSnapshot wrote: a path, or an hdfs:// or s3:// URL
    #[arg(long, value_name = "URL", requires = "hbase_snapshot")]
    hbase_root: Option<String>,
    /// The HBase snapshot to load, in place of a file. An import that was stopped resumes
    #[arg(long, value_name = "NAME", requires = "hbase_root")]
    #[arg(conflicts_with_all = ["files", "ReadArgs", "rejects", "region_size"])]
    hbase_snapshot: Option<String>,
    /// With a snapshot: load the Ith of N shares of its regions, while other machines load the rest
    #[arg(long, value_name = "I/N", requires = "hbase_snapshot", conflicts_with = "files")]
    share: Option<Share>,
}

/// What the user says about the file. The rest is detected.
#[derive(Args)]
struct ReadArgs {
    /// The family for columns whose names include none [default: the table's only family]
    #[arg(long)]
    family: Option<String>,
    /// The column that holds the row key, or several, which make a tuple [default: the first]
    #[arg(long, value_name = "A,B,...")]
    key: Option<String>,
    /// Make the key of text, with this between its columns
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, value_parser = key_separator)]
    key_separator: Option<String>,
    /// The names of the columns, for a file with no header line; an empty name leaves a column out
    #[arg(long, value_name = "A,B,...", value_delimiter = ',')]
    columns: Option<Vec<String>>,
    /// The character between fields; write a tab as tab or \t
    #[arg(long, value_name = "C", value_parser = parse_delimiter)]
    delimiter: Option<char>,
    /// The kind of file [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The text's encoding, such as utf-8, utf-16le, windows-1252 or shift_jis [default: detected]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// Ignore the first N lines, and look for no title after them
    #[arg(long, value_name = "N")]
    skip_lines: Option<u64>,
    /// Treat double quotes as ordinary characters
    #[arg(long)]
    no_quotes: bool,
    /// How a quote is written inside quotes [default: detected]
    #[arg(long, value_name = "HOW", conflicts_with = "no_quotes")]
    quote_escape: Option<Escape>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Escape {
    Doubled,
    Backslash,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Csv,
    Tsv,
    Jsonl,
    Parquet,
}

impl Import {
    pub async fn run(self, context: &mut Context) -> Result {
        if let (Some(root), Some(snapshot)) = (self.hbase_root, self.hbase_snapshot) {
            let share = self.share.unwrap_or_default();
            return import_snapshot(
                context,
                SnapshotOptions { table: self.table, root, snapshot, store: self.store, share },
            )
            .await;
        }
        let source = Source::open(&self.files).await?;
        let client = context.client().await?;
        let options = ImportOptions {
            table: self.table,
            read: self.read.into(),
            rejects: self.rejects,
            bulk: self.bulk.then_some(BulkOptions { store: self.store, region_bytes: self.region_size }),
        };
        let progress = Arc::new(TransferProgress::new(false));
        let imported = terrace_import::import(&client, source, options, progress.clone()).await;
        // After a failure the reading thread may still hold a reference, so dropping this one would not clear the line.
        progress.end();
        let Totals { rows, cells, rejected, empty, repeated, expired } = imported?;
        let mut words = format!("imported {} with {}", counted(rows, "row"), counted(cells, "cell"));
        for (count, what) in [(empty, "with a key and no values"), (rejected, "rejected")] {
            if count > 0 {
                words += &format!("; {} {what}", counted(count, "line"));
            }
        }
        let mut totals = json!({"rows": rows, "cells": cells, "empty": empty, "rejected": rejected});
        for (name, count) in [("repeated", repeated), ("expired", expired)].into_iter().filter(|(_, count)| *count > 0)
        {
            totals[name] = count.into();
        }
        context.print(totals, words)
    }
}

async fn import_snapshot(context: &mut Context, options: SnapshotOptions) -> Result {
    let client = context.client().await?;
    let progress = Arc::new(TransferProgress::new(false));
    let imported = terrace_import::import_snapshot(&client, options, progress.clone()).await;
    progress.end();
    let SnapshotTotals { rows, cells, regions, regions_left } = imported?;
    let mut words = format!(
        "imported {} with {} from {}",
        counted(rows, "row"),
        counted(cells, "cell"),
        counted(regions as u64, "region")
    );
    if regions_left > 0 {
        words += &format!("; other shares have {} left", counted(regions_left as u64, "region"));
    }
    context.print(json!({"rows": rows, "cells": cells, "regions": regions, "regions_left": regions_left}), words)
}

impl From<ReadArgs> for ReadOptions {
    fn from(arguments: ReadArgs) -> Self {
        let ReadArgs {
            family,
            key,
            key_separator,
            columns,
            delimiter,
            format,
            encoding,
            skip_lines,
            no_quotes,
            quote_escape,
        } = arguments;
        let format = format.map(|format| match format {
            Format::Csv => InputFormat::Csv,
            Format::Tsv => InputFormat::Tsv,
            Format::Jsonl => InputFormat::Jsonl,
            Format::Parquet => InputFormat::Parquet,
        });
        let quote_escape = quote_escape.map(|escape| match escape {
            Escape::Doubled => QuoteEscape::Doubled,
            Escape::Backslash => QuoteEscape::Backslash,
        });
        Self { family, key, key_separator, columns, delimiter, format, encoding, skip_lines, no_quotes, quote_escape }
    }
}

fn key_separator(given: &str) -> terrace_client::Result<String> {
    let separator = String::from_utf8(text::unescape(given)?).ok().filter(|separator| !separator.is_empty());
    separator.ok_or_else(|| Error::invalid("it must be one character or more"))
}

fn region_size(given: &str) -> terrace_client::Result<u64> {
    let size = text::parse_size(given)?;
    if size < MIN_REGION_BYTES {
        return Err(Error::invalid("it must be at least 64KiB"));
    }
    Ok(size)
}
