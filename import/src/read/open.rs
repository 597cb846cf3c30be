//! Detects an input's format from its first bytes and lines, and builds the parser for it.

use std::io::{self, BufRead, Cursor, Read};

use super::context::ReadContext;
use super::decode::Utf8Reader;
use super::decompress::{Unpacked, decompress};
use super::delimited::{DelimitedReader, Layout};
use super::entry::{EntryReader, invalid_input};
use super::json::JsonReader;
use super::lines::Lines;
use super::options::{InputFormat, ReadOptions};
use super::parquet::ParquetReader;
use crate::source::RandomFile;

/// How much text the format and the layout are detected from. More gives better evidence where lines are long, but must
/// arrive before the first row is written.
const SAMPLE_BYTES: u64 = 256 << 10;

/// Reads `input` up to its first row. `random` is the same file, if that can be read at any offset.
pub(crate) fn open(
    input: Box<dyn Read>,
    random: Option<RandomFile>,
    context: ReadContext,
) -> io::Result<Box<dyn EntryReader>> {
    let Unpacked { input, was_compressed, is_parquet } = decompress(input, &context.notes)?;
    let options = &context.options;
    match (is_parquet, options.format) {
        (false, Some(InputFormat::Parquet)) => {
            Err(invalid_input("this is no Parquet file: it does not begin with PAR1"))
        }
        (false, _) => open_text(input, context),
        (true, Some(InputFormat::Csv | InputFormat::Tsv | InputFormat::Jsonl)) => {
            Err(invalid_input("this is a Parquet file: leave out --format"))
        }
        (true, _) if options.has_dialect() || options.encoding.is_some() || options.skip_lines.is_some() => {
            Err(invalid_input("this is a Parquet file, to which the options for text do not apply"))
        }
        (true, _) => {
            let file = random.filter(|_| !was_compressed).map_or_else(|| RandomFile::copy_of(input), Ok)?;
            Ok(Box::new(ParquetReader::new(file, &context)?))
        }
    }
}

fn open_text(input: Box<dyn Read>, context: ReadContext) -> io::Result<Box<dyn EntryReader>> {
    let options = &context.options;
    let mut text = Utf8Reader::new(input, options.encoding, context.notes.clone())?;
    let skipped = options.skip_lines.unwrap_or(0);
    let mut skipper = Lines::new(&mut text, 0);
    while skipper.number() < skipped && skipper.read(&mut Vec::new())?.is_some() {}

    let mut sample = Vec::new();
    if text.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)? as u64 == SAMPLE_BYTES {
        // Complete the sample's last line.
        Lines::new(&mut text, skipped).read(&mut sample)?;
    }
    let layout = if is_json(&sample, options)? { None } else { Some(Layout::find(&sample, &context)?) };

    // The parser reads the sample again, and then the rest.
    let lines = Lines::new(Box::new(Cursor::new(sample).chain(text)) as Box<dyn BufRead>, skipped);
    Ok(match layout {
        Some(layout) => Box::new(DelimitedReader::new(lines, layout, context)?),
        None => Box::new(JsonReader::new(lines, context)),
    })
}

fn is_json(sample: &[u8], options: &ReadOptions) -> io::Result<bool> {
    let has_delimited_options = options.columns.is_some() || options.has_dialect();
    // Look past comments and code fences. Otherwise one such line above the objects would make the whole file pass for
    // CSV. The JSON parser then reports that line as bad.
    let is_comment = |line: &&[u8]| matches!(line.trim_ascii(), [] | [b'#' | b'/' | b'`', ..]);
    let lines = sample.split(|byte| matches!(byte, b'\r' | b'\n')).skip_while(is_comment);
    let mut start = lines.flatten().filter(|byte| !byte.is_ascii_whitespace());
    match (options.format, start.next(), start.next()) {
        (Some(InputFormat::Jsonl), ..) if has_delimited_options => {
            Err(invalid_input("--columns, --delimiter and the options for quotes do not apply to JSON Lines"))
        }
        (Some(format), ..) => Ok(format == InputFormat::Jsonl),
        _ if has_delimited_options => Ok(false),
        (None, Some(b'['), Some(b'{')) => {
            Err(invalid_input("this is a JSON array: write one object per line, as jq -c '.[]' does"))
        }
        (None, first, second) => Ok(first == Some(&b'{') && matches!(second, Some(b'"' | b'}'))),
    }
}
