//! Detects a file's delimiter, and the line on which its header is, from a sample of its first lines.
//!
//! The sample is parsed with each likely delimiter. The winner is the delimiter under which the most records have as
//! many fields as the header. Lines above the header, such as a report's name and date, are called its *title*.

use std::cmp::Reverse;
use std::io;

use terrace_common::text::quote;

use super::doubts::{check_header, note_dialect};
use super::mapping::IMPORT_TSV_KEY;
use super::record::{Dialect, Quoting, Record};
use crate::read::context::ReadContext;
use crate::read::entry::invalid_input;
use crate::read::key::find_key_columns;
use crate::read::lines::Lines;
use crate::read::names::trim_name;
use crate::read::options::{InputFormat, QuoteEscape, ReadOptions};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// Enough records that a title and a few bad lines cannot outvote the data. They are parsed once for each delimiter.
const SAMPLE_RECORDS: usize = 200;
/// The header is looked for among this many records. Looking further would risk skipping data as a title.
const MAX_TITLE_RECORDS: usize = 20;

pub struct Layout {
    pub(super) dialect: Dialect,
    /// How many lines precede the header, or the data if there is none.
    pub(super) lines_before: u64,
}

/// A record that is not blank, parsed with one delimiter. A malformed record has no fields.
pub(super) struct SampleRecord {
    pub line: u64,
    pub fields: Vec<String>,
    pub quoting: Quoting,
    after_blank: bool,
}

/// How well one delimiter fits the sample.
struct Candidate {
    dialect: Dialect,
    /// The records from the header on.
    records: Vec<SampleRecord>,
    /// The header's line, if a title is above it.
    below_title: Option<u64>,
    /// The header's number of fields.
    width: usize,
    /// How far the number of records that fit the header falls short of [`SAMPLE_RECORDS`].
    mismatches: usize,
}

impl Layout {
    pub fn find(sample: &[u8], context: &ReadContext) -> io::Result<Self> {
        let ReadContext { options, notes, .. } = context;
        let declared = declared_delimiter(sample);
        let skipped = options.skip_lines.unwrap_or(0);
        let given = options.delimiter.or((options.format == Some(InputFormat::Tsv)).then_some('\t'));
        let known = given.or(declared);
        let attempt = |delimiter| Candidate::new(sample, declared.is_some(), delimiter, options);
        let best = match known {
            Some(delimiter) => attempt(delimiter),
            None => choose(DELIMITERS.map(attempt).into())?,
        };
        if given.is_none() && (declared.is_some() || best.dialect.delimiter != ',') {
            let source = if declared.is_some() { ", as the sep= line says" } else { "" };
            notes(&format!("the delimiter is {}{source}", name(best.dialect.delimiter)));
        }
        if best.dialect.escape == QuoteEscape::Backslash && options.quote_escape.is_none() {
            notes(
                "inside quotes, \\\" is read as a quote and \\\\ as a backslash; if that is wrong, use --quote-escape",
            );
        }
        if options.columns.is_none() {
            check_header(&best.records, best.below_title.is_some(), skipped, context)?;
        }
        note_dialect(&best.records, best.dialect, skipped, context);
        if let Some(line) = best.below_title {
            notes(&format!(
                "the header is on line {}, and the title above it is skipped; if that is wrong, use --skip-lines",
                skipped + line
            ));
        }
        Ok(Self {
            dialect: best.dialect,
            lines_before: best.below_title.map_or(declared.is_some().into(), |line| line - 1),
        })
    }
}

/// Parses the first line by which Excel declares a delimiter, such as `sep=;`.
fn declared_delimiter(sample: &[u8]) -> Option<char> {
    let line = str::from_utf8(sample.split(|byte| matches!(byte, b'\r' | b'\n')).next()?).ok()?.trim_start_matches('"');
    let (_, rest) = line.split_at_checked(4).filter(|(start, _)| start.eq_ignore_ascii_case("sep="))?;
    let delimiter = rest.chars().next().filter(|c| *c != '"')?;
    rest.chars().all(|c| [delimiter, '"', ' '].contains(&c)).then_some(delimiter)
}

fn choose(mut candidates: Vec<Candidate>) -> io::Result<Candidate> {
    // The best delimiter gives at least two fields, and then the fewest mismatches. In a tie, a tab wins because it is
    // rare in data, and after that the delimiter that gives more fields.
    let rank = |candidate: &Candidate| {
        (
            candidate.width < 2,
            candidate.mismatches,
            candidate.dialect.delimiter != '\t' || candidate.width < 2,
            Reverse(candidate.width),
        )
    };
    candidates.sort_by_key(rank);
    let best = &candidates[0];
    // What the best delimiter takes for a title may be the true header, which a few bad lines have cost its lead.
    let has_earlier_header = |other: &Candidate| {
        let (fitting, first_line) = (SAMPLE_RECORDS - other.mismatches, other.records.first().map(|first| first.line));
        other.width >= 2 && fitting >= 2 && 2 * fitting > other.records.len() && first_line < best.below_title
    };
    let rival = candidates[1..].iter().find(|other| rank(best) == rank(other) || has_earlier_header(other));
    if let Some(rival) = rival.filter(|_| best.width >= 2) {
        let [one, other] = [best, rival].map(|candidate| name(candidate.dialect.delimiter));
        return Err(invalid_input(format!("the delimiter could be {one} or {other}: choose with --delimiter")));
    }
    Ok(candidates.swap_remove(0))
}

fn name(delimiter: char) -> String {
    match delimiter {
        ',' => "a comma".into(),
        ';' => "a semicolon".into(),
        '\t' => "a tab".into(),
        other => quote(other.to_string()),
    }
}

impl Candidate {
    fn new(sample: &[u8], skip_first: bool, delimiter: char, options: &ReadOptions) -> Self {
        // HBase's ImportTsv has no quoting, so quotes in its files are data.
        let import_tsv =
            delimiter == '\t' && options.columns.iter().flatten().any(|name| trim_name(name) == IMPORT_TSV_KEY);
        let mut dialect =
            Dialect { delimiter, quotes: !options.no_quotes && !import_tsv, escape: QuoteEscape::Doubled };
        dialect.escape = options.quote_escape.unwrap_or_else(|| detect_escape(sample, dialect));
        let mut records = parse_sample(sample, skip_first, dialect);
        let seeks_title = options.columns.is_none() && options.skip_lines.is_none();
        let header = if seeks_title { find_header(&records, options.key.as_deref()) } else { 0 };
        let first = records.get(header);
        let wanted = options.columns.as_ref().map_or_else(|| first.map_or(0, SampleRecord::width), Vec::len);
        let fitting = records[header..].iter().filter(|record| record.fits(wanted)).count();
        Self {
            dialect,
            below_title: first.filter(|_| header > 0).map(|record| record.line),
            width: first.map_or(0, |record| record.fields.len()),
            mismatches: SAMPLE_RECORDS - fitting,
            records: records.split_off(header),
        }
    }
}

/// Backslashes escape quotes only if more records are then well formed and alike in width. A path such as `"C:\dir\"`
/// speaks against it.
fn detect_escape(sample: &[u8], dialect: Dialect) -> QuoteEscape {
    let score = |escape| {
        let (mut lines, mut record, mut widths) = (Lines::new(sample, 0), Record::default(), Vec::new());
        while record.read(&mut lines, Dialect { escape, ..dialect }).unwrap_or(false) {
            widths.extend((!record.quoting.is_irregular && !record.is_blank()).then(|| record.raw_fields().len()));
        }
        most_common(widths).1
    };
    let is_possible = dialect.quotes && memchr::memmem::find(sample, b"\\\"").is_some();
    let is_better = is_possible && score(QuoteEscape::Backslash) > score(QuoteEscape::Doubled);
    if is_better { QuoteEscape::Backslash } else { QuoteEscape::Doubled }
}

/// The most common number, and how often it occurs. In a tie, the highest.
fn most_common(mut numbers: Vec<usize>) -> (usize, usize) {
    numbers.sort_unstable();
    numbers.chunk_by(|a, b| a == b).max_by_key(|run| run.len()).map_or((0, 0), |run| (run[0], run.len()))
}

fn parse_sample(sample: &[u8], skip_first: bool, dialect: Dialect) -> Vec<SampleRecord> {
    let mut lines = Lines::new(sample, 0);
    let mut record = Record::default();
    let mut records = Vec::new();
    if skip_first {
        lines.read(&mut Vec::new()).ok();
    }
    let mut after_blank = false;
    // Errors are ignored, because the sample may end inside a quoted field. A real one recurs when the file is read.
    while records.len() < SAMPLE_RECORDS && record.read(&mut lines, dialect).unwrap_or(false) {
        if !record.is_blank() {
            let fields =
                record.fields().unwrap_or_default().into_iter().map(|field| trim_name(field).to_owned()).collect();
            records.push(SampleRecord { line: record.line, fields, quoting: record.quoting, after_blank });
        }
        after_blank = record.is_blank();
    }
    records
}

/// The position of the header among `records`. A record counts as title only if it can hardly be the header.
fn find_header(records: &[SampleRecord], key: Option<&str>) -> usize {
    let (usual, _) = most_common(records.iter().map(|record| record.fields.len()).collect());
    let top = &records[..records.len().min(MAX_TITLE_RECORDS)];
    let has_hash = |record: &SampleRecord| record.fields.first().is_some_and(|first| first.starts_with('#'));
    // A line with `#` is the header if it fits the next line, which may be padded with empty fields.
    let is_comment = |at: usize| {
        let fits = |next: &SampleRecord| !has_hash(next) && next.fits(top[at].fields.len());
        has_hash(&top[at]) && top[at].fields.len() != usual && !records.get(at + 1).is_some_and(fits)
    };
    // A malformed record does not count as title. It may be the header, and its error must then be reported.
    let is_title = |at: usize| top[at].width() == 1 || is_comment(at);
    let first = (0..top.len()).find(|&at| !is_title(at)).filter(|at| usual >= 2 || *at == top.len() - 1).unwrap_or(0);
    // A title may also be a block of narrower lines, such as "Exported:,2026-01-05". The header is then the first wider
    // record after a blank line, or the first that has the name given by `--key`.
    let widest_above = |at: usize| top[..at].iter().map(SampleRecord::width).max().unwrap_or(0);
    let by_blank_line = (first + 1..top.len())
        .find(|&at| top[at].after_blank && top[at].fields.len() == usual && top[at].width() > widest_above(at));
    let names_key = |record: &SampleRecord| key.is_some_and(|key| find_key_columns(&record.fields, key).is_ok());
    let by_key =
        (first..top.len()).find(|&at| names_key(&top[at]) && (at == first || top[at].width() > widest_above(at)));
    by_key.or(by_blank_line).unwrap_or(first)
}

impl SampleRecord {
    fn fits(&self, header_width: usize) -> bool {
        (self.width()..=self.fields.len()).contains(&header_width)
    }

    /// The number of fields up to the last that is not empty.
    fn width(&self) -> usize {
        self.fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }
}
