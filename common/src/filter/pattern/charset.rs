//! Decodes stored bytes as Java's `new String(bytes, charset)` does, into UTF-8.

use std::str::FromStr;
use std::task::Poll;

use crate::{Error, Result, text};

/// How much is decoded between pauses.
const STEP_BYTES: usize = 4 << 10;
/// About what a byte of binary data takes to decode.
const BYTE_NS: u64 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Charset {
    Utf8,
    Latin1,
    Ascii,
}

impl Charset {
    /// Java's canonical name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Utf8 => "UTF-8",
            Self::Latin1 => "ISO-8859-1",
            Self::Ascii => "US-ASCII",
        }
    }
}

impl FromStr for Charset {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let known = [Self::Utf8, Self::Latin1, Self::Ascii];
        known.into_iter().find(|charset| charset.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
            let name = text::quote(name);
            Error::invalid(format!("the charset {name} is not supported: use UTF-8, ISO-8859-1 or US-ASCII"))
        })
    }
}

/// Decodes one value, to at most three times its length.
#[derive(Debug, Default)]
pub(super) struct Decoder {
    /// How many bytes of the value have been decoded.
    at: usize,
    text: String,
}

impl Decoder {
    /// Returns the whole text, at every call once it is complete.
    pub fn poll<'a>(&'a mut self, charset: Charset, value: &'a [u8], spend: fn(u64) -> bool) -> Poll<&'a [u8]> {
        if value.len() <= STEP_BYTES && value.is_ascii() {
            return Poll::Ready(value);
        }
        while self.at < value.len() {
            let end = value.len().min(self.at + STEP_BYTES);
            let step = &value[self.at..end];
            match charset {
                Charset::Utf8 => self.decode_utf8(value, end),
                Charset::Latin1 => self.text.extend(step.iter().map(|&byte| char::from(byte))),
                Charset::Ascii => {
                    let decode = |&byte: &u8| if byte.is_ascii() { byte.into() } else { char::REPLACEMENT_CHARACTER };
                    self.text.extend(step.iter().map(decode));
                }
            }
            self.at = self.at.max(end);
            if spend(BYTE_NS * step.len() as u64) && self.at < value.len() {
                return Poll::Pending;
            }
        }
        Poll::Ready(self.text.as_bytes())
    }

    /// Decodes up to `end`, or as far beyond it as the last character reaches.
    fn decode_utf8(&mut self, value: &[u8], end: usize) {
        // Any character that begins before `end` lies wholly within this.
        let window = &value[..value.len().min(end + 3)];
        while self.at < end
            && let Some(chunk) = window[self.at..].utf8_chunks().next()
        {
            self.text.push_str(chunk.valid());
            self.at += chunk.valid().len();
            if self.at < end {
                self.text.push(char::REPLACEMENT_CHARACTER);
                self.at += match window[self.at..] {
                    // Java replaces an encoded surrogate as a whole, and Rust each of its bytes.
                    [0xED, 0xA0..=0xBF, 0x80..=0xBF, ..] => 3,
                    [0xED, 0xA0..=0xBF, ..] => 2,
                    _ => chunk.invalid().len(),
                };
            }
        }
    }
}

#[test]
fn a_character_may_lie_astride_a_pause() {
    for padding in STEP_BYTES - 12..=STEP_BYTES {
        let value = [&vec![b'a'; padding][..], "😀é".as_bytes(), b"\xF0\x9F\x98-\xFF\xE2\x82"].concat();
        let mut decoder = Decoder::default();
        assert!(decoder.poll(Charset::Utf8, &value, |_| true).is_pending() || decoder.at == value.len());
        assert_eq!(
            decoder.poll(Charset::Utf8, &value, |_| true),
            Poll::Ready(String::from_utf8_lossy(&value).as_bytes())
        );
    }
}
