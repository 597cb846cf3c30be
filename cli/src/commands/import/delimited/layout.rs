//! Judges from a file's first lines what separates its fields and where its table begins.
//!
//! Each likely delimiter is tried, and the one that leaves the fewest lines unexplained wins.

use std::cmp::Reverse;
use std::io;

use terrace_common::text::quote;

use super::mapping::IMPORT_TSV_KEY;
use super::record::{Dialect, Record};
use crate::commands::import::lines::Lines;
use crate::commands::import::names::{alike, tidy};
use crate::commands::import::{Format, Notes, Reading, refusal};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
const SAMPLE_RECORDS: usize = 200;
/// A header further down than this is not looked for.
const TITLE_RECORDS: usize = 20;

pub struct Layout {
    pub(super) dialect: Dialect,
    /// How many lines precede the header, or the data if there is none.
    pub(super) lines_before: u64,
}

/// A record that is not blank, as one delimiter cuts it. It has no fields if it is malformed.
struct Shape {
    line: u64,
    fields: Vec<String>,
    after_blank: bool,
}

/// The sample as one delimiter explains it.
struct Trial {
    dialect: Dialect,
    /// The header's line, if a title is above it.
    below_title: Option<u64>,
    width: usize,
    unexplained: usize,
}

impl Layout {
    pub fn find(sample: &[u8], reading: &Reading, notes: &Notes) -> io::Result<Self> {
        let declared = declared_delimiter(sample);
        let skipped = reading.skip_lines.unwrap_or(0);
        let given = reading.delimiter.or((reading.format == Some(Format::Tsv)).then_some('\t'));
        let known = given.or(declared);
        let attempt = |delimiter| Trial::new(sample, declared.is_some(), delimiter, reading);
        let best = match known {
            Some(delimiter) => attempt(delimiter),
            None => choose(DELIMITERS.map(attempt).into())?,
        };
        if given.is_none() && (declared.is_some() || best.dialect.delimiter != ',') {
            let source = if declared.is_some() { ", as the sep= line says" } else { "" };
            notes(&format!("the delimiter is {}{source}", name(best.dialect.delimiter)));
        }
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

/// Reads Excel's first line, such as `sep=;`.
fn declared_delimiter(sample: &[u8]) -> Option<char> {
    let line = str::from_utf8(sample.split(|byte| matches!(byte, b'\r' | b'\n')).next()?).ok()?.trim_start_matches('"');
    let (_, rest) = line.split_at_checked(4).filter(|(start, _)| start.eq_ignore_ascii_case("sep="))?;
    let delimiter = rest.chars().next().filter(|c| *c != '"')?;
    rest.chars().all(|c| [delimiter, '"', ' '].contains(&c)).then_some(delimiter)
}

fn choose(mut trials: Vec<Trial>) -> io::Result<Trial> {
    // Among equals, a tab is least likely to be data, and so is the character that is more frequent.
    let rank = |trial: &Trial| {
        (trial.width < 2, trial.unexplained, trial.dialect.delimiter != '\t' || trial.width < 2, Reverse(trial.width))
    };
    trials.sort_by_key(rank);
    let (best, next) = (&trials[0], &trials[1]);
    if best.width >= 2 && rank(best) == rank(next) {
        let [one, other] = [best, next].map(|trial| name(trial.dialect.delimiter));
        return Err(refusal(format!("the delimiter could be {one} or {other}: choose with --delimiter")));
    }
    Ok(trials.swap_remove(0))
}

fn name(delimiter: char) -> String {
    match delimiter {
        ',' => "a comma".into(),
        ';' => "a semicolon".into(),
        '\t' => "a tab".into(),
        other => quote(other.to_string()),
    }
}

impl Trial {
    fn new(sample: &[u8], skip_first: bool, delimiter: char, reading: &Reading) -> Self {
        // HBase's ImportTsv knows no quoting, so its files have none.
        let import_tsv = delimiter == '\t' && reading.columns.iter().flatten().any(|name| tidy(name) == IMPORT_TSV_KEY);
        let dialect = Dialect { delimiter, quotes: !reading.no_quotes && !import_tsv };
        let shapes = shapes(sample, skip_first, dialect);
        let seeks_title = reading.columns.is_none() && reading.skip_lines.is_none();
        let header = if seeks_title { find_header(&shapes, reading.key.as_deref()) } else { 0 };
        let first = shapes.get(header);
        let wanted = reading.columns.as_ref().map_or_else(|| first.map_or(0, Shape::width), Vec::len);
        let fitting =
            shapes[header..].iter().filter(|shape| (shape.width()..=shape.fields.len()).contains(&wanted)).count();
        Self {
            dialect,
            below_title: first.filter(|_| header > 0).map(|shape| shape.line),
            width: first.map_or(0, |shape| shape.fields.len()),
            unexplained: SAMPLE_RECORDS - fitting,
        }
    }
}

fn shapes(sample: &[u8], skip_first: bool, dialect: Dialect) -> Vec<Shape> {
    let (mut lines, mut record, mut shapes) = (Lines::new(sample, 0), Record::default(), Vec::new());
    if skip_first {
        lines.read(&mut Vec::new()).ok();
    }
    let mut after_blank = false;
    // The sample may end inside a quoted field. A real fault is reported when the file itself is read.
    while shapes.len() < SAMPLE_RECORDS && record.read(&mut lines, dialect).unwrap_or(false) {
        if !record.is_blank() {
            let fields = record.fields().unwrap_or_default().into_iter().map(|field| tidy(field).to_owned()).collect();
            shapes.push(Shape { line: record.line, fields, after_blank });
        }
        after_blank = record.is_blank();
    }
    shapes
}

/// The position of the header among `shapes`. Only what can hardly be a header is taken for a title.
fn find_header(shapes: &[Shape], key: Option<&str>) -> usize {
    let mut lengths: Vec<_> = shapes.iter().map(|shape| shape.fields.len()).collect();
    lengths.sort_unstable();
    let usual = lengths.chunk_by(|a, b| a == b).max_by_key(|run| run.len()).map_or(0, |run| run[0]);
    let top = &shapes[..shapes.len().min(TITLE_RECORDS)];
    let is_remark =
        |shape: &Shape| shape.fields.first().is_some_and(|first| first.starts_with('#')) && shape.fields.len() != usual;
    // A malformed record is no title: it may be the header, and is then reported.
    let is_title = |shape: &Shape| shape.width() == 1 || is_remark(shape);
    let first =
        top.iter().position(|shape| !is_title(shape)).filter(|at| usual >= 2 || *at == top.len() - 1).unwrap_or(0);
    // A block of narrower lines that is set off by a blank one, such as "Exported:,2026-01-05".
    let widest_above = |at: usize| top[..at].iter().map(Shape::width).max().unwrap_or(0);
    let set_off = (first + 1..top.len())
        .find(|&at| top[at].after_blank && top[at].fields.len() == usual && top[at].width() > widest_above(at));
    let names_key = |shape: &Shape| key.is_some_and(|key| shape.fields.iter().any(|name| alike(name, key)));
    let by_key =
        (first..top.len()).find(|&at| names_key(&top[at]) && (at == first || top[at].width() > widest_above(at)));
    by_key.or(set_off).unwrap_or(first)
}

impl Shape {
    /// The number of fields up to the last that is not empty.
    fn width(&self) -> usize {
        self.fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }
}
