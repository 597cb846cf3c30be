//! `export`.

use std::future::pending;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use serde_json::json;
use terrace_env::fs;
use terrace_import::{ExportOptions, Exported, Output, OutputFormat, export};
use tokio::signal::unix::{SignalKind, signal};

use super::arguments::{ScanArgs, TypeArgs};
use super::output::{TransferProgress, counted, note};
use super::{Context, Failure, Result, ranges};

/// Write a table's rows to a file, or to a directory with a file for each region
#[derive(Args)]
#[command(after_help = "\
JSON Lines hold every version with its timestamp, and import back exactly. The other formats hold the newest values.

Examples:
  terrace export users users.jsonl.zst
  terrace export users users.csv --prefix a --column info
  terrace export users users.parquet --type stats:logins=int64
  terrace export users s3://lake/users/ --format parquet --snapshot monday
  terrace export users | terrace import users_copy -")]
pub struct Export {
    /// The table
    table: String,
    /// A path or a store's URL. One that ends in .gz or .zst is compressed, and one that ends in / is a directory
    /// [default: standard output]
    file: Option<PathBuf>,
    /// The kind of file [default: as the name says, else jsonl]
    #[arg(long)]
    format: Option<Format>,
    /// Make FILE a directory, and write a file for each region into it, several at once
    #[arg(long, requires = "file")]
    per_region: bool,
    /// Read this snapshot of the table, which does not change meanwhile
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// In CSV and TSV, do not put ' before values that a spreadsheet would run as formulas
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    types: TypeArgs,
    #[command(flatten)]
    rows: ScanArgs,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Jsonl,
    Csv,
    Tsv,
    Parquet,
}

impl Export {
    pub async fn run(mut self, context: &mut Context) -> Result {
        let path = self.file.take().filter(|path| path.as_os_str() != "-");
        let format = self.choose_format(path.as_deref())?;
        let is_on_terminal = path.is_none() && io::stdout().is_terminal();
        if is_on_terminal && format == OutputFormat::Parquet {
            return Err(Failure::usage("Parquet is not for a terminal: name a file"));
        }
        if self.per_region && path.is_none() {
            return Err(Failure::usage("--per-region needs the name of a directory"));
        }
        self.rows.range.parse_tuples(&self.types)?;
        let existing = path.as_ref().and_then(|path| fs::metadata(path).ok());
        let is_directory = self.per_region
            || existing.as_ref().is_some_and(fs::Metadata::is_dir)
            || path.as_ref().is_some_and(|path| path.as_os_str().as_encoded_bytes().ends_with(b"/"));
        // Only the shell has connected before its command begins. It handles Ctrl-C itself, and must not be left deaf to SIGTERM.
        let is_in_shell = context.client.is_some();
        let makes_files = path.is_some() && existing.is_none_or(|existing| existing.is_file() || existing.is_dir());
        let needs_cleanup = !is_in_shell && (makes_files || self.snapshot.is_some());

        let client = context.client().await?;
        // A snapshot may have outlived its table.
        if self.snapshot.is_none() {
            ranges::note_scan(context, &self.table, &self.rows).await?;
        }
        let (scan, types) = (self.rows.scan(), self.types.types());
        let options = ExportOptions { table: self.table, scan, format, types, snapshot: self.snapshot };
        let output = match &path {
            None => Output::Stream(&mut context.out),
            Some(path) if is_directory => Output::Directory(path),
            Some(path) => Output::File(path),
        };
        let stop = if needs_cleanup { interruption() } else { pending().boxed_local() };
        let Exported { rows, files } =
            export(&client, options, output, &TransferProgress::new(is_on_terminal), stop).await?;
        let words = format!("exported {}", counted(rows, "row"));
        match path {
            None => Ok(()),
            Some(_) if is_directory => context
                .print(json!({"rows": rows, "files": files}), format!("{words} to {}", counted(files as u64, "file"))),
            Some(_) => context.print(json!({"rows": rows}), words),
        }
    }

    /// Also sets how many versions are read.
    fn choose_format(&mut self, path: Option<&Path>) -> Result<OutputFormat> {
        let raw = self.raw;
        let given = self.format.map(|format| match format {
            Format::Jsonl => OutputFormat::Jsonl,
            Format::Csv => OutputFormat::Csv { raw },
            Format::Tsv => OutputFormat::Tsv { raw },
            Format::Parquet => OutputFormat::Parquet,
        });
        let known = given.or_else(|| OutputFormat::of_name(path?, raw));
        let (format, versions) = (known.unwrap_or(OutputFormat::Jsonl), &mut self.rows.cells.versions);
        if format != OutputFormat::Jsonl {
            let name = if format == OutputFormat::Parquet { "Parquet" } else { "CSV" };
            let too_many = format!("{name} holds one version of each column: use --format jsonl for more");
            return if versions.is_some_and(|versions| versions > 1) {
                Err(Failure::usage(too_many))
            } else {
                Ok(format)
            };
        }
        if !self.types.types().0.is_empty() {
            return Err(Failure::usage("JSON Lines hold the stored bytes: for --type, use --format parquet or csv"));
        }
        if known.is_none() && path.is_some() {
            note(
                "the name says no format that is known, so the rows are written as JSON Lines; --format chooses another",
            );
        }
        versions.get_or_insert(u32::MAX);
        Ok(format)
    }
}

/// Ends at Ctrl-C or SIGTERM, which from now on do not kill the process.
fn interruption() -> LocalBoxFuture<'static, ()> {
    match (signal(SignalKind::interrupt()), signal(SignalKind::terminate())) {
        (Ok(mut interrupt), Ok(mut terminate)) => Box::pin(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        }),
        _ => pending().boxed_local(),
    }
}
