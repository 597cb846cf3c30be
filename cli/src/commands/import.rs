//! `import`.

use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, ValueEnum};
use serde_json::json;
use terrace_client::Error;
use terrace_common::text;
use terrace_import::{
    BulkOptions, Encoding, ImportOptions, InputFormat, Progress, ReadOptions, Source, Totals, parse_delimiter,
    parse_encoding,
};

use super::output::{TransferProgress, counted};
use super::{Context, Result};

/// The same lower limit as that of the setting `split.size`.
const MIN_REGION_BYTES: u64 = 64 << 10;

/// Load a CSV, TSV or JSON Lines file into a table
#[derive(Args)]
#[command(after_help = "\
Compression, encoding, delimiter and a title above the header are detected. Values are stored as written.

Examples:
  terrace import users users.csv --family info --key email
  terrace import chars chars.txt --family c --delimiter ';' --columns code,name,category
  terrace import users part-0.tsv --columns HBASE_ROW_KEY,info:name,stats:logins
  terrace import users backup.jsonl.zst --bulk")]
pub struct Import {
    /// The table, which must exist
    table: String,
    /// The file, plain, gzip or zstd; - is standard input
    file: PathBuf,
    #[command(flatten)]
    read: ReadArgs,
    /// Continue after a bad line, and copy it to this file
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    /// Sort the rows here, in TMPDIR, and write files straight to the cluster's store: much faster for large inputs
    #[arg(long)]
    bulk: bool,
    /// With --bulk: the cluster's store, as this machine reaches it [default: as the servers do]
    #[arg(long, value_name = "URL", requires = "bulk")]
    store: Option<String>,
    /// With --bulk: split an empty table after each SIZE of rows [default: one region a server, of 64MiB to 1GiB]
    #[arg(long, value_name = "SIZE", requires = "bulk", value_parser = region_size)]
    region_size: Option<u64>,
}

/// What the user says about the file. The rest is detected.
#[derive(Args)]
struct ReadArgs {
    /// The family for columns whose names include none [default: the table's only family]
    #[arg(long)]
    family: Option<String>,
    /// The column that holds the row key [default: the first]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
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
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Csv,
    Tsv,
    Jsonl,
}

impl Import {
    pub async fn run(self, context: &mut Context) -> Result {
        let source = Source::open(&self.file)?;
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
        let Totals { rows, cells, rejected, empty } = imported?;
        let mut words = format!("imported {} with {}", counted(rows, "row"), counted(cells, "cell"));
        for (count, what) in [(empty, "with a key and no values"), (rejected, "rejected")] {
            if count > 0 {
                words += &format!("; {} {what}", counted(count, "line"));
            }
        }
        context.print(json!({"rows": rows, "cells": cells, "empty": empty, "rejected": rejected}), words)
    }
}

impl From<ReadArgs> for ReadOptions {
    fn from(arguments: ReadArgs) -> Self {
        let ReadArgs { family, key, columns, delimiter, format, encoding, skip_lines, no_quotes } = arguments;
        let format = format.map(|format| match format {
            Format::Csv => InputFormat::Csv,
            Format::Tsv => InputFormat::Tsv,
            Format::Jsonl => InputFormat::Jsonl,
        });
        Self { family, key, columns, delimiter, format, encoding, skip_lines, no_quotes }
    }
}

fn region_size(given: &str) -> terrace_client::Result<u64> {
    let size = text::parse_size(given)?;
    if size < MIN_REGION_BYTES {
        return Err(Error::invalid("it must be at least 64KiB"));
    }
    Ok(size)
}
