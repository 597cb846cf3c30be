//! Tuple keys, as `terrace_client::key` encodes them, in the form in which people read and type them:
//! `("roof", 7 desc, 1.5, b"\x00")`.

use std::cmp::Reverse;

use terrace_client::key::{self, Decode, Encode};
use terrace_common::text::{escape, quote};
use terrace_common::{Error, Result};

const DESCENDING: &str = " desc";

/// `None` if the key is no tuple.
pub(crate) fn format_tuple(mut key: &[u8]) -> Option<String> {
    let quoted = |bytes: &[u8]| format!("\"{}\"", escape(bytes).replace('"', "\\x22"));
    let mut parts = Vec::new();
    while parts.is_empty() || !key.is_empty() {
        let (text, rest) = format_part(key, |text: String| quoted(text.as_bytes()))
            .or_else(|| format_part(key, |number: i64| number.to_string()))
            .or_else(|| format_part(key, |number: u64| number.to_string()))
            .or_else(|| format_part(key, |number: f64| format!("{number:?}")))
            .or_else(|| format_part(key, |bytes: Vec<u8>| format!("b{}", quoted(&bytes))))?;
        parts.push(text);
        key = rest;
    }
    Some(format!("({})", parts.join(", ")))
}

/// The first part of the key if it is a `T`, and the rest of the key.
fn format_part<T: Decode>(key: &[u8], format: impl Fn(T) -> String) -> Option<(String, &[u8])> {
    // Only the tag of a descending part has its highest bit set.
    if *key.first()? < 0x80 {
        key::decode_prefix(key).ok().map(|(part, rest)| (format(part), rest))
    } else {
        key::decode_prefix(key).ok().map(|(Reverse(part), rest)| (format(part) + DESCENDING, rest))
    }
}

/// Encodes a tuple that has been typed, and whose `\xNN` escapes have been undone already. So a string may hold quotes, and
/// ends only at a quote that ends the part.
pub fn parse_tuple(typed: &[u8]) -> Result<Vec<u8>> {
    let parse = || {
        let mut rest = typed.trim_ascii().strip_prefix(b"(")?.strip_suffix(b")")?;
        let mut key = Vec::new();
        while key.is_empty() || !rest.is_empty() {
            let mut ends = (0..=rest.len()).filter(|&at| rest.get(at).is_none_or(|byte| *byte == b','));
            let (part, end) = ends.find_map(|end| Some((encode_part(rest[..end].trim_ascii())?, end)))?;
            key.extend(part);
            rest = rest.get(end + 1..).unwrap_or_default().trim_ascii();
        }
        Some(key)
    };
    parse().ok_or_else(|| Error::invalid(format!(r#"{} is no tuple: write it like ("roof", 7)"#, quote(typed))))
}

fn encode_part(typed: &[u8]) -> Option<Vec<u8>> {
    let descending = typed.strip_suffix(DESCENDING.as_bytes());
    let encode = |part: &dyn Encode| if descending.is_some() { key::encode(&Reverse(part)) } else { key::encode(part) };
    match descending.unwrap_or(typed) {
        [b'"', text @ .., b'"'] => Some(encode(&str::from_utf8(text).ok()?)),
        [b'b', b'"', bytes @ .., b'"'] => Some(encode(&bytes)),
        number => {
            let number = str::from_utf8(number).ok()?;
            let signed = number.parse::<i64>().map(|number| encode(&number));
            let whole = signed.or_else(|_| number.parse::<u64>().map(|number| encode(&number)));
            whole.or_else(|_| number.parse::<f64>().map(|number| encode(&number))).ok()
        }
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::text::unescape;

    use super::*;

    #[test]
    fn a_printed_tuple_can_be_typed_again() {
        let key = key::encode(&("a, \"b\"\n", Reverse(-7), u64::MAX, 2.0, [0u8, 255], Reverse("")));
        let text = format_tuple(&key).unwrap();
        assert_eq!(text, r#"("a, \x22b\x22\x0A", -7 desc, 18446744073709551615, 2.0, b"\x00\xFF", "" desc)"#);
        assert_eq!(parse_tuple(&unescape(text).unwrap()).unwrap(), key);
        assert_eq!([format_tuple(b"plain"), format_tuple(b""), format_tuple(&key[..3])], [None, None, None]);
        assert!(["()", "(roof)", "\"a\"", "(\"a)"].iter().all(|bad| parse_tuple(bad.as_bytes()).is_err()));
    }
}
