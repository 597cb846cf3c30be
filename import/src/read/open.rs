//! Detects an input's format from its first lines, and builds the parser for it.

use std::io::{self, BufRead, Cursor, Read};

use super::decode::Utf8Reader;
use super::decompress::decompress;
use super::delimited::{DelimitedReader, Layout};
use super::entry::{EntryReader, Notes, invalid_input};
use super::json::JsonReader;
use super::lines::Lines;
use super::names::Families;
use super::options::{InputFormat, ReadOptions};

/// How much text the format and the layout are detected from. More gives better evidence where lines are long, but must
/// arrive before the first row is written.
const SAMPLE_BYTES: u64 = 256 << 10;

/// Reads `input` up to its first line of data.
pub(crate) fn open(
    input: Box<dyn Read>,
    options: ReadOptions,
    families: Families,
    notes: &Notes,
) -> io::Result<Box<dyn EntryReader>> {
    let mut text = Utf8Reader::new(decompress(input, notes)?, options.encoding, notes.clone())?;
    let skipped = options.skip_lines.unwrap_or(0);
    let mut skipper = Lines::new(&mut text, 0);
    while skipper.number() < skipped && skipper.read(&mut Vec::new())?.is_some() {}

    let mut sample = Vec::new();
    if text.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)? as u64 == SAMPLE_BYTES {
        // Complete the sample's last line.
        Lines::new(&mut text, skipped).read(&mut sample)?;
    }
    let layout = if is_json(&sample, &options)? { None } else { Some(Layout::find(&sample, &options, notes)?) };

    // The parser reads the sample again, and then the rest.
    let lines = Lines::new(Box::new(Cursor::new(sample).chain(text)) as Box<dyn BufRead>, skipped);
    Ok(match layout {
        Some(layout) => Box::new(DelimitedReader::new(lines, layout, &options, &families, notes.clone())?),
        None => Box::new(JsonReader::new(lines, options.key, families, notes.clone())),
    })
}

fn is_json(sample: &[u8], options: &ReadOptions) -> io::Result<bool> {
    let has_delimited_options = options.columns.is_some() || options.delimiter.is_some() || options.no_quotes;
    // Look past comments and code fences. Otherwise one such line above the objects would make the whole file pass for
    // CSV. The JSON parser then reports that line as bad.
    let is_comment = |line: &&[u8]| matches!(line.trim_ascii(), [] | [b'#' | b'/' | b'`', ..]);
    let lines = sample.split(|byte| matches!(byte, b'\r' | b'\n')).skip_while(is_comment);
    let mut start = lines.flatten().filter(|byte| !byte.is_ascii_whitespace());
    match (options.format, start.next(), start.next()) {
        (Some(InputFormat::Jsonl), ..) if has_delimited_options => {
            Err(invalid_input("--columns, --delimiter and --no-quotes do not apply to JSON Lines"))
        }
        (Some(format), ..) => Ok(format == InputFormat::Jsonl),
        _ if has_delimited_options => Ok(false),
        (None, Some(b'['), Some(b'{')) => {
            Err(invalid_input("this is a JSON array: write one object per line, as jq -c '.[]' does"))
        }
        (None, first, second) => Ok(first == Some(&b'{') && matches!(second, Some(b'"' | b'}'))),
    }
}
