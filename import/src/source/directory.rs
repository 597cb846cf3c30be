//! Decides which files of a directory hold its table, as Spark, Hive, DuckDB and pyarrow lay one out.

use std::cmp::Ordering;
use std::path::{Path, PathBuf};

use terrace_common::text::quote;
use terrace_env::fs;

use super::unreadable;
use crate::error::{Result, TransferError, counted};
use crate::location::{INCOMPLETE_MARKER, percent_decode};
use crate::write::content_extension;

/// Deeper directories are taken for a loop of symbolic links.
const MAX_DEPTH: usize = 32;

const TABLE_EXTENSIONS: [&str; 11] =
    ["csv", "tsv", "tab", "psv", "txt", "json", "jsonl", "ndjson", "parquet", "parq", "pq"];
/// How Hive and DuckDB name the partition of a null.
const NULL_PARTITIONS: [&str; 2] = ["__HIVE_DEFAULT_PARTITION__", "NULL"];
/// The directories of table formats whose files include rows that have been deleted or replaced.
const TABLE_LOGS: [(&str, &str); 2] = [("_delta_log", "Delta Lake"), (".hoodie", "Hudi")];

/// The columns that directories such as `year=2026` give to all rows of a file.
pub(crate) type Partition = Vec<(String, Option<String>)>;

/// Adds every file under `directory`, with `prefix` before its name. A hidden directory is added like a file.
pub(super) fn walk(directory: &Path, prefix: &str, found: &mut Vec<(String, PathBuf)>) -> Result {
    if prefix.matches('/').count() > MAX_DEPTH {
        return Err(TransferError::failed(format!("{} is over {MAX_DEPTH} directories deep", quote(prefix))));
    }
    for entry in fs::read_dir(directory).map_err(unreadable(directory))? {
        let entry = entry.map_err(unreadable(directory))?;
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if !is_hidden(&name) && fs::metadata(&path).map_err(unreadable(&path))?.is_dir() {
            walk(&path, &format!("{prefix}{name}/"), found)?;
        } else {
            found.push((format!("{prefix}{name}"), path));
        }
    }
    Ok(())
}

/// Such as `_SUCCESS`, `.part-0.crc`, and Excel's lock files. A partition may begin with an underscore.
fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '~']) || (name.starts_with('_') && !name.contains('=')) || name.ends_with("_$folder$")
}

/// Such as `_2025.csv`. Hadoop's tools skip it, but a person may have meant it as a part.
fn is_hidden_table(name: &str) -> bool {
    let (directories, base) = name.rsplit_once('/').unwrap_or(("", name));
    base.starts_with('_')
        && is_hidden(base)
        && !directories.split('/').any(is_hidden)
        && TABLE_EXTENSIONS.contains(&&*kind(base))
}

/// The files to read, in order, or what is wrong with the directory.
pub(super) fn choose_parts<T>(
    mut found: Vec<(String, T)>,
    notes: &mut Vec<String>,
) -> std::result::Result<Vec<(String, T)>, String> {
    let has = |wanted: &str| found.iter().any(|(name, _)| name.split('/').any(|part| part == wanted));
    let is_iceberg = found.iter().any(|(name, _)| name.contains("metadata/") && name.ends_with(".metadata.json"));
    let log = TABLE_LOGS.iter().find(|(log, _)| has(log)).map(|(_, format)| *format);
    if let Some(format) = log.or(is_iceberg.then_some("Iceberg")) {
        return Err(format!(
            "it is a table of {format}, whose files also hold deleted rows\nWrite its rows out as plain Parquet first."
        ));
    }
    if has(INCOMPLETE_MARKER) || (has("_temporary") && !has("_SUCCESS")) {
        let marker = if has(INCOMPLETE_MARKER) { INCOMPLETE_MARKER } else { "_temporary" };
        return Err(format!(
            "it has {marker}, so whatever writes it has not finished\nTo import what is there, remove that."
        ));
    }
    if let Some(name) = found.iter().map(|(name, _)| name).filter(|name| is_hidden_table(name)).min() {
        notes.push(format!("skipped the files whose names begin with _, such as {}", quote(name)));
    }
    found.retain(|(name, _)| !name.split('/').any(is_hidden));
    found.sort_by(|(a, _), (b, _)| natural_order(a, b));
    // An empty object may stand for a directory.
    let parents: std::collections::HashSet<_> =
        found.iter().flat_map(|(name, _)| name.match_indices('/').map(|(at, _)| name[..at].to_owned())).collect();
    found.retain(|(name, _)| !parents.contains(name));

    let (parts, others): (Vec<_>, Vec<_>) = found.into_iter().partition(|(name, _)| is_table_name(name));
    match (&parts[..], &others[..]) {
        ([], []) => Err("it has no files".into()),
        // The contents will tell what these are.
        ([], _) => Ok(others),
        (_, []) => Ok(parts),
        (_, [(first, _), ..]) => {
            let count = counted(others.len() as u64, "file");
            notes.push(format!("skipped {count} without the name of a table, such as {}", quote(first)));
            Ok(parts)
        }
    }
}

fn is_table_name(name: &str) -> bool {
    let base = name.rsplit('/').next().unwrap_or(name).to_lowercase();
    let is_prose = ["readme", "license", "licence"].iter().any(|prose| base.split('.').next() == Some(*prose));
    // A part may have no extension, or several. One that cannot be read must be refused, and not skipped.
    let is_known = |extension: &str| TABLE_EXTENSIONS.contains(&extension);
    let is_sidecar = ["crc", "md5", "sha256", "bak", "tmp", "partial"].contains(&&*kind(name));
    !is_prose
        && !is_sidecar
        && (kind(name).is_empty() || base.starts_with("part-") || base.split('.').skip(1).any(is_known))
}

/// Files of one kind are expected to have the same key column.
pub(super) fn kind(name: &str) -> String {
    content_extension(Path::new(name))
}

/// Compares runs of digits as numbers, so that `part-10` is a later write than `part-9`.
fn natural_order(a: &str, b: &str) -> Ordering {
    fn runs(name: &str) -> impl Iterator<Item = (usize, &[u8])> {
        let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.map(|run| if run[0].is_ascii_digit() { (run.len(), run) } else { (usize::MAX, run) })
    }
    runs(a).cmp(runs(b))
}

pub(super) fn partition(name: &str) -> Partition {
    let column = |(name, value): (&str, &str)| {
        (percent_decode(name), (!NULL_PARTITIONS.contains(&value)).then(|| percent_decode(value)))
    };
    name.rsplit('/').skip(1).filter_map(|directory| directory.split_once('=')).map(column).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(names: &str) -> std::result::Result<String, String> {
        let mut notes = Vec::new();
        let parts = choose_parts(names.split_whitespace().map(|name| (name.to_owned(), ())).collect(), &mut notes)?;
        Ok(parts.into_iter().map(|(name, ())| name).chain(notes).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn only_the_parts_are_read_and_in_the_order_of_their_numbers() {
        let names = "part-10.csv.gz _SUCCESS .part-9.csv.crc part-9.csv _y=1/000000_0 _y=1 _y=1_$folder$ .git/x.csv";
        assert_eq!(choose(names).unwrap(), "_y=1/000000_0 part-9.csv part-10.csv.gz");
        let with_others = "a.csv.xz part-0.orc skipped 3 files without the name of a table, such as 'README.txt'";
        assert_eq!(choose("README.txt a.csv.xz a.csv.bak plot.png part-0.orc").unwrap(), with_others);
        let with_hidden = "a.csv skipped the files whose names begin with _, such as '_old.csv'";
        assert_eq!(choose("a.csv _old.csv _logs/_a.csv").unwrap(), with_hidden);
        assert_eq!(choose("a.dat").unwrap(), "a.dat");
    }

    #[test]
    fn a_directory_whose_files_are_not_its_table_is_refused() {
        for (names, cause) in [
            ("_SUCCESS", "no files"),
            ("a.parquet _delta_log/0.json", "Delta Lake"),
            ("data/a.parquet metadata/v1.metadata.json", "Iceberg"),
            ("a.parquet _temporary", "has not finished"),
            ("a.parquet _INCOMPLETE", "has not finished"),
        ] {
            assert!(choose(names).unwrap_err().contains(cause), "{names}");
        }
    }

    #[test]
    fn directory_names_give_columns() {
        let columns = partition("city=S%C3%A3o%2FP/x/day=__HIVE_DEFAULT_PARTITION__/a=b.csv");
        assert_eq!(columns, [("day".into(), None), ("city".into(), Some("São/P".into()))]);
    }
}
