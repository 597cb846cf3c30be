//! `import`: a file, written as rows.
//!
//! ```text
//! source       opens and decompresses
//! decode       turns any encoding into UTF-8
//! lines        cuts at any line end
//! delimited    CSV and its kin: fields, the file's layout, and which field goes where
//! json         JSON Lines
//! load         batches the rows, and sets bad lines aside
//! bulk         sorts them into table files, in place of writing them
//! ```
//!
//! One thread reads and parses while the batch before is being written. Batches are written one after
//! another, so a later line is always the later write.

mod bulk;
mod decode;
mod delimited;
mod json;
mod lines;
mod load;
mod names;
mod row;
mod source;
#[cfg(test)]
mod tests;

use std::io::{self, BufRead, Cursor, Read};
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;
use lines::Lines;
use names::Families;
use row::Row;
use serde_json::json;
use terrace_client::Error;
use terrace_common::text;

use super::output::{counted, note, progress};
use super::{Context, Result};

/// How much of a file's text its format and layout are judged by.
const SAMPLE_BYTES: u64 = 256 << 10;

/// Load a CSV, TSV or JSON Lines file into a table
#[derive(Args)]
#[command(after_help = "\
Compression, encoding, delimiter and a title above the header are detected. Values are stored as typed.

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
    reading: Reading,
    /// Go on after a bad line, and copy it to this file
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
struct Reading {
    /// The family of the columns that name none [default: the table's only family]
    #[arg(long)]
    family: Option<String>,
    /// The column that holds the row key [default: the first]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
    /// The names of the columns, for a file with no header line; an empty name leaves a column out
    #[arg(long, value_name = "A,B,...", value_delimiter = ',')]
    columns: Option<Vec<String>>,
    /// The character between fields; write a tab as tab or \t
    #[arg(long, value_name = "C", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The kind of file [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The text's encoding, such as utf-8, utf-16le, windows-1252 or shift_jis [default: detected]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// Ignore the first N lines, and look for no title after them
    #[arg(long, value_name = "N")]
    skip_lines: Option<u64>,
    /// Take double quotes for ordinary characters
    #[arg(long)]
    no_quotes: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Csv,
    Tsv,
    Jsonl,
}

/// Tells the user what was detected.
type Notes = Arc<dyn Fn(&str) + Send + Sync>;

/// A file's data, a line or a quoted stretch of lines at a time.
trait Entries {
    /// An error ends the import. A line that is merely bad is an entry.
    fn next(&mut self) -> io::Result<Option<Entry<'_>>>;
    /// The text of the last entry.
    fn text(&self) -> &[u8];
    /// The line that a file of rejected entries must begin with, if any.
    fn header(&self) -> &[u8];
}

struct Entry<'a> {
    /// Where it begins, from 1.
    line: u64,
    /// The row's cells, which may be none, or what is wrong.
    parsed: terrace_client::Result<Row<'a>>,
}

impl Import {
    pub async fn run(self, context: &mut Context) -> Result {
        let source = source::Source::open(&self.file)?;
        let client = context.client().await?;
        let families = Families::new(&client.describe_table(&self.table).await?, self.reading.family.clone())?;
        let rejects = self.rejects.map(|path| source.check_distinct(&path).map(|()| path)).transpose()?;
        let (bar, input) = source.with_progress();
        let shown = bar.clone();
        let notes: Notes = Arc::new(move |remark| shown.suspend(|| note(remark)));
        let reader_notes = notes.clone();
        let open = move || self.reading.open(input, families, &reader_notes);
        let (loader, bulk) = match self.bulk {
            true => Some(bulk::Loader::begin(&client, &self.table, self.store).await?).unzip(),
            false => (None, None),
        };
        let loaded = load::load(&client.table(&self.table), bulk, open, rejects, notes, &bar).await;
        bar.finish_and_clear();
        let (load::Totals { rows, cells, rejected, empty }, bulk) = loaded?;
        if let Some((loader, bulk)) = loader.zip(bulk) {
            let bar = progress("{spinner} writing files {wide_bar} {percent}% ({elapsed})", None);
            loader.finish(bulk, self.region_size, &bar).await?;
        }
        let mut words = format!("imported {} with {}", counted(rows, "row"), counted(cells, "cell"));
        for (count, what) in [(empty, "with a key and no values"), (rejected, "rejected")] {
            if count > 0 {
                words += &format!("; {} {what}", counted(count, "line"));
            }
        }
        context.print(json!({"rows": rows, "cells": cells, "empty": empty, "rejected": rejected}), words)
    }
}

impl Reading {
    fn open(self, input: Box<dyn Read>, families: Families, notes: &Notes) -> io::Result<Box<dyn Entries>> {
        let mut text = decode::Decoded::new(source::decompress(input, notes)?, self.encoding, notes.clone())?;
        let skipped = self.skip_lines.unwrap_or(0);
        let mut skipper = Lines::new(&mut text, 0);
        while skipper.number() < skipped && skipper.read(&mut Vec::new())?.is_some() {}
        let mut sample = Vec::new();
        if text.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)? as u64 == SAMPLE_BYTES {
            Lines::new(&mut text, skipped).read(&mut sample)?;
        }
        let is_json = self.is_json(&sample)?;
        let layout = if is_json { None } else { Some(delimited::Layout::find(&sample, &self, notes)?) };
        let lines = Lines::new(Box::new(Cursor::new(sample).chain(text)) as Box<dyn BufRead>, skipped);
        Ok(match layout {
            Some(layout) => Box::new(delimited::Delimited::new(lines, layout, &self, &families, notes.clone())?),
            None => Box::new(json::Json::new(lines, self.key, families, notes.clone())),
        })
    }

    fn is_json(&self, sample: &[u8]) -> io::Result<bool> {
        let for_fields = self.columns.is_some() || self.delimiter.is_some() || self.no_quotes;
        // A remark above the objects is a bad line, and must not make them pass for fields between commas.
        let is_remark = |line: &&[u8]| matches!(line.trim_ascii(), [] | [b'#' | b'/' | b'`', ..]);
        let lines = sample.split(|byte| matches!(byte, b'\r' | b'\n')).skip_while(is_remark);
        let mut start = lines.flatten().filter(|byte| !byte.is_ascii_whitespace());
        match (self.format, start.next(), start.next()) {
            (Some(Format::Jsonl), ..) if for_fields => {
                Err(refusal("--columns, --delimiter and --no-quotes do not apply to JSON Lines"))
            }
            (Some(format), ..) => Ok(format == Format::Jsonl),
            _ if for_fields => Ok(false),
            (None, Some(b'['), Some(b'{')) => {
                Err(refusal("this is a JSON array: write one object per line, as jq -c '.[]' does"))
            }
            (None, first, second) => Ok(first == Some(&b'{') && matches!(second, Some(b'"' | b'}'))),
        }
    }
}

/// An input that cannot be imported.
fn refusal(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

fn delimiter(given: &str) -> terrace_client::Result<char> {
    let spelled = match given {
        "tab" | "\\t" => b"\t".to_vec(),
        _ => text::unescape(given)?,
    };
    let one =
        str::from_utf8(&spelled).ok().and_then(|text| text.parse().ok()).filter(|c| !matches!(c, '"' | '\r' | '\n'));
    one.ok_or_else(|| {
        Error::invalid(format!("{} is not one character other than a quote or a line end", text::quote(given)))
    })
}

fn region_size(given: &str) -> terrace_client::Result<u64> {
    Some(text::parse_size(given)?)
        .filter(|size| *size >= 64 << 10)
        .ok_or_else(|| Error::invalid("it must be at least 64KiB"))
}

fn encoding(name: &str) -> terrace_client::Result<&'static Encoding> {
    let label = name.to_lowercase().replace("latin-", "latin").replace("utf16", "utf-16");
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        Error::invalid(format!(
            "{} is no known encoding: try utf-8, utf-16le, windows-1252 or shift_jis",
            text::quote(name)
        ))
    })
}
