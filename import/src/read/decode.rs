//! Turns text of any encoding into UTF-8.
//!
//! Bytes that are invalid in the input's encoding come out as invalid UTF-8, and never as a replacement character. The
//! parser then reports their line as bad, instead of storing altered data.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use terrace_common::text;

use super::entry::{Notes, invalid_input};

/// How much is read and decoded at once. An encoding is guessed from two chunks, so larger ones give more evidence, and
/// take more memory.
const CHUNK_BYTES: u64 = 256 << 10;
/// A guess other than windows-1252, the most common code page, needs this many non-ASCII bytes. A lower number would
/// ask for `--encoding` less often, and store wrong characters more often.
const MIN_EVIDENCE_BYTES: usize = 64;

/// Reads an input as UTF-8, whatever its encoding.
pub struct Utf8Reader {
    input: Box<dyn Read>,
    state: State,
    notes: Notes,
    /// Read and not yet decoded.
    raw: Vec<u8>,
    ended: bool,
    /// Decoded text, of which the caller has taken the first `consumed` bytes.
    text: Vec<u8>,
    consumed: usize,
    /// The code page is a guess, and no line has been seen yet that contradicts it.
    watches_for_utf8: bool,
}

enum State {
    /// All text so far was ASCII, which reads the same in every likely encoding. Holds its number of lines.
    Undecided(usize),
    Utf8,
    Other(Decoder),
    Done,
}

impl Utf8Reader {
    pub fn new(input: Box<dyn Read>, given: Option<&'static Encoding>, notes: Notes) -> io::Result<Self> {
        let state = State::Undecided(0);
        let mut this = Self {
            input,
            state,
            notes,
            raw: Vec::new(),
            ended: false,
            text: Vec::new(),
            consumed: 0,
            watches_for_utf8: false,
        };
        this.read_chunk()?;
        if this.raw.starts_with(b"\xff\xfe\0\0") || this.raw.starts_with(b"\0\0\xfe\xff") {
            return Err(invalid_input("the text is UTF-32: save it as UTF-8"));
        }
        let is_utf16 = |encoding| encoding == UTF_16LE || encoding == UTF_16BE;
        // A given encoding overrides the byte-order mark, except that the mark still decides the byte order of UTF-16.
        let mark = Encoding::for_bom(&this.raw)
            .filter(|(marked, _)| given.is_none_or(|given| given == *marked || (is_utf16(given) && is_utf16(marked))));
        this.raw.drain(..mark.map_or(0, |(_, len)| len));
        if let Some(encoding) = mark.map(|(marked, _)| marked).or(given).or_else(|| unmarked_utf16(&this.raw)) {
            if given.is_none() {
                let mark = if mark.is_some() { ", with a byte-order mark" } else { "" };
                (this.notes)(&format!("the text is {}{mark}", encoding.name()));
            }
            this.state = State::of(encoding);
        } else if is_binary(&this.raw) {
            return Err(invalid_input(
                "this is no text, and no Parquet: of compressed files, only gzip and zstd are read; if it is text, give --encoding",
            ));
        }
        Ok(this)
    }

    fn read_chunk(&mut self) -> io::Result<()> {
        if !self.ended {
            self.ended = (self.input.by_ref().take(CHUNK_BYTES).read_to_end(&mut self.raw)? as u64) < CHUNK_BYTES;
        }
        Ok(())
    }

    /// Replaces `text` with the next decoded chunk, which may be empty.
    fn advance(&mut self) -> io::Result<()> {
        self.text.clear();
        self.consumed = 0;
        if self.raw.is_empty() {
            self.read_chunk()?;
        }
        if let State::Undecided(lines) = self.state {
            if self.raw.is_ascii() {
                self.state = State::Undecided(lines + count_lines(&self.raw));
            } else {
                self.read_chunk()?;
                let guess = self.guess(lines)?;
                self.state = State::of(guess);
                self.watches_for_utf8 = guess.is_single_byte();
            }
        }
        self.note_utf8_line();
        match &mut self.state {
            State::Other(decoder) => transcode(decoder, &std::mem::take(&mut self.raw), self.ended, &mut self.text),
            _ => std::mem::swap(&mut self.raw, &mut self.text),
        }
        if self.ended {
            self.state = State::Done;
        }
        Ok(())
    }

    /// Files of different encodings may have been joined.
    fn note_utf8_line(&mut self) {
        if !self.watches_for_utf8 {
            return;
        }
        let mut lines = self.raw.split(|byte| matches!(byte, b'\r' | b'\n')).filter(|line| !line.is_ascii());
        if let Some(line) = lines.find_map(|line| str::from_utf8(line).ok()) {
            self.watches_for_utf8 = false;
            (self.notes)(&format!(
                "some lines seem to be UTF-8 after all, and are garbled: {}; if files were joined, import them one by one",
                text::quote(line)
            ));
        }
    }

    /// Guesses the encoding from `raw`, which holds the input's first non-ASCII bytes.
    fn guess(&self, lines_before: usize) -> io::Result<&'static Encoding> {
        let count_non_ascii = |bytes: &[u8]| bytes.iter().filter(|byte| !byte.is_ascii()).count();
        let all = count_non_ascii(&self.raw);
        let valid: usize = self.raw.utf8_chunks().map(|chunk| count_non_ascii(chunk.valid().as_bytes())).sum();
        // Other encodings rarely form valid UTF-8 by chance. So if two thirds of the non-ASCII bytes do, the input is
        // UTF-8, perhaps with some bad lines.
        if valid >= 2 * (all - valid) {
            return Ok(UTF_8);
        }
        let mut detector = chardetng::EncodingDetector::new(chardetng::Iso2022JpDetection::Deny);
        detector.feed(&self.raw, self.ended);
        let guess = detector.guess(None, chardetng::Utf8Detection::Deny);
        let read_as = |encoding: &'static Encoding| encoding.decode_without_bom_handling(&self.raw).0;
        let guess =
            if all < MIN_EVIDENCE_BYTES && read_as(guess) == read_as(WINDOWS_1252) { WINDOWS_1252 } else { guess };

        // The user is shown the field with the first non-ASCII byte, decoded by the guess.
        let first = self.raw.iter().position(|byte| !byte.is_ascii()).unwrap_or(0);
        let is_separator = |byte: &u8| b"\r\n\t,;\"".contains(byte);
        let start =
            self.raw[..first].iter().rposition(is_separator).map_or(0, |at| at + 1).max(first.saturating_sub(20));
        let example = self.raw[start..].split(is_separator).next().unwrap_or_default();
        let example = text::quote(&*guess.decode_without_bom_handling(&example[..example.len().min(40)]).0);
        let (line, name) = (lines_before + count_lines(&self.raw[..first]) + 1, guess.name());
        if guess != WINDOWS_1252 && all < MIN_EVIDENCE_BYTES {
            return Err(invalid_input(format!(
                "line {line} is not UTF-8, and there is too little text to tell its encoding: name it with --encoding \
                 (as {name}, the line has {example})"
            )));
        }
        (self.notes)(&format!(
            "the text is not UTF-8, and is read as {name}: line {line} has {example}; if that is wrong, use --encoding"
        ));
        Ok(guess)
    }
}

impl State {
    fn of(encoding: &'static Encoding) -> Self {
        if encoding == UTF_8 { Self::Utf8 } else { Self::Other(encoding.new_decoder_without_bom_handling()) }
    }
}

impl BufRead for Utf8Reader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.text.len() && !matches!(self.state, State::Done) {
            self.advance()?;
        }
        Ok(&self.text[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        self.consumed += amount;
    }
}

impl Read for Utf8Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let amount = self.fill_buf()?.read(buffer)?;
        self.consume(amount);
        Ok(amount)
    }
}

fn transcode(decoder: &mut Decoder, mut raw: &[u8], last: bool, text: &mut Vec<u8>) {
    let mut buffer = [0; 8192];
    loop {
        let (result, read, written) = decoder.decode_to_utf8_without_replacement(raw, &mut buffer, last);
        text.extend_from_slice(&buffer[..written]);
        raw = &raw[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => text.push(0xff),
        }
    }
}

/// Detects UTF-16 without a byte-order mark. One byte of each ASCII character is zero in UTF-16, and a table in any
/// language has many such characters: its delimiters and line ends. The position of the zeros gives the byte order.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let units = start[..start.len().min(4096)].as_chunks::<2>().0;
    let zeros = |half: usize| units.iter().filter(|unit| unit[half] == 0 && unit[1 - half] != 0).count();
    let dominant = |half: usize| zeros(half) > units.len() / 8 && zeros(half) > 8 * zeros(1 - half);
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|(half, _)| dominant(*half)).map(|(_, encoding)| encoding)
}

/// Whether the input begins with many control characters, and with bytes that are no UTF-8.
fn is_binary(start: &[u8]) -> bool {
    let start = &start[..start.len().min(1024)];
    let controls = start.iter().filter(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace()).count();
    let invalid = start.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    controls > 2 && controls > start.len() / 16 && invalid > 1
}

/// Counts line ends, whether they are LF, CR LF or CR.
fn count_lines(text: &[u8]) -> usize {
    let count = |end: u8| memchr::memchr_iter(end, text).count();
    count(b'\n').max(count(b'\r'))
}
