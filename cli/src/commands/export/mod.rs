//! `export`: a scan, written as a file.

mod csv;
mod destination;

use std::io::Write;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use destination::Destination;
use serde_json::json;
use terrace_client::Table;

use super::arguments::ScanArgs;
use super::output::{JsonRows, counted, progress};
use super::{Context, Failure, Result, ranges};

/// The most cell bytes in one line of JSON, so that `import` can write each line as one mutation.
const LINE_BYTES: usize = 8 << 20;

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
    /// [default: csv if the file's name says so, else jsonl]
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
        let named_csv = path.as_deref().is_some_and(|path| destination::content_extension(path) == "csv");
        let format = self.format.unwrap_or(if named_csv { Format::Csv } else { Format::Jsonl });
        match format {
            Format::Jsonl => _ = self.rows.cells.versions.get_or_insert(u32::MAX),
            Format::Csv if self.rows.cells.versions.is_some_and(|versions| versions > 1) => {
                return Err(Failure::usage("CSV holds one version of each column: use --format jsonl for more"));
            }
            Format::Csv => {}
        }
        ranges::note_scan(context, &self.table, &self.rows).await?;
        let table = context.table(&self.table).await?;
        let Some(path) = path else {
            // A progress line would be mixed up with rows on the same terminal.
            let quiet = std::io::IsTerminal::is_terminal(&std::io::stdout());
            return self.write(&table, format, &mut context.out, quiet).await.map(drop);
        };
        let mut file = Destination::create(&path).map_err(|error| Failure::file("create", &path, error))?;
        let rows = self.write(&table, format, file.writer(), false).await?;
        file.finish().map_err(|error| Failure::file("write", &path, error))?;
        context.print(json!({"rows": rows}), format!("exported {}", counted(rows, "row")))
    }

    /// Returns the number of rows.
    async fn write(&self, table: &Table, format: Format, out: &mut dyn Write, quiet: bool) -> Result<u64> {
        let mut sheet = match format {
            Format::Csv => Some(csv::Sheet::begin(table, &self.rows, self.raw, out).await?),
            Format::Jsonl => None,
        };
        let shown = (!quiet).then(|| progress("{spinner} exported {human_pos} rows ({elapsed})", None));
        let (mut rows, mut json, mut count) = (table.scan(self.rows.scan()), JsonRows::new(LINE_BYTES), 0);
        while let Some(row) = rows.next().await.transpose()? {
            match &mut sheet {
                Some(sheet) => sheet.print(out, &row)?,
                None => json.print(out, &row)?,
            }
            count += u64::from(!row.partial);
            shown.iter().for_each(|bar| bar.set_position(count));
        }
        Ok(count)
    }
}
