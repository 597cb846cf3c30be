//! `export`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use serde_json::json;
use terrace_import::{OutputFormat, export, export_to_file, has_csv_extension};

use super::arguments::ScanArgs;
use super::output::{TransferProgress, counted};
use super::{Context, Failure, Result, ranges};

/// Write a table's rows to a file
#[derive(Args)]
#[command(after_help = "\
JSON Lines hold every version with its timestamp, and import back exactly. CSV holds the newest values.

Examples:
  terrace export users users.jsonl.zst
  terrace export users users.csv --prefix a --column info
  terrace export users | terrace import users_copy -")]
pub struct Export {
    /// The table
    table: String,
    /// Where to write; a name that ends in .gz or .zst is compressed [default: standard output]
    file: Option<PathBuf>,
    /// The kind of file [default: csv if the file's name says so, else jsonl]
    #[arg(long)]
    format: Option<Format>,
    /// In CSV, do not put ' before values that a spreadsheet would run as formulas
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    rows: ScanArgs,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Jsonl,
    Csv,
}

impl Export {
    pub async fn run(mut self, context: &mut Context) -> Result {
        let path = self.file.take().filter(|path| path.as_os_str() != "-");
        let default_format = if path.as_deref().is_some_and(has_csv_extension) { Format::Csv } else { Format::Jsonl };
        let versions = &mut self.rows.cells.versions;
        let format = match self.format.unwrap_or(default_format) {
            Format::Jsonl => {
                versions.get_or_insert(u32::MAX);
                OutputFormat::Jsonl
            }
            Format::Csv if versions.is_some_and(|versions| versions > 1) => {
                return Err(Failure::usage("CSV holds one version of each column: use --format jsonl for more"));
            }
            Format::Csv => OutputFormat::Csv { raw: self.raw },
        };
        ranges::note_scan(context, &self.table, &self.rows).await?;
        let is_descending = ranges::is_descending(context, &self.table).await?;
        let table = context.table(&self.table).await?;
        let progress = TransferProgress::new(path.is_none() && io::stdout().is_terminal());
        let Some(path) = path else {
            export(&table, self.rows.scan(), is_descending, format, &mut context.out, &progress).await?;
            return Ok(());
        };
        let rows = export_to_file(&table, self.rows.scan(), is_descending, format, &path, &progress).await?;
        context.print(json!({"rows": rows}), format!("exported {}", counted(rows, "row")))
    }
}
