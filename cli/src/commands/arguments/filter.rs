//! Escapes inside the strings of `--filter`.

use terrace_client::{Filter, Result};
use terrace_common::text;

const REGEX_KINDS: [&[u8]; 2] = [b"regexstring:", b"regexstringnocase:"];

pub(super) fn parse(given: &[u8]) -> Result<Filter> {
    Filter::parse(unescape(given))
}

/// Turns `\xNN` into its byte and `\\` into a backslash, and leaves other backslashes alone.
///
/// A regular expression keeps its own escapes. But it would read `\xFF` as the character U+00FF, so outside `[...]`
/// such an escape is wrapped in `(?-u:...)`, which makes it match the byte.
fn unescape(given: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(given.len());
    let mut quoted = false;
    // Whether the current string is a regular expression, and how many of its `[` are open.
    let mut regex = false;
    let mut classes = 0usize;
    let mut rest = given;
    while let [first, after @ ..] = rest {
        let byte = rest.get(..4).filter(|_| rest.starts_with(b"\\x")).and_then(|escape| text::unescape(escape).ok());
        let (used, replacement) = match (rest, byte.as_deref()) {
            ([b'\'', b'\'', ..], _) if quoted => (2, None),
            ([b'\'', ..], _) => {
                (quoted, classes) = (!quoted, 0);
                let begins_with = |kind: &[u8]| after.get(..kind.len()).is_some_and(|it| it.eq_ignore_ascii_case(kind));
                regex = quoted && REGEX_KINDS.into_iter().any(begins_with);
                (1, None)
            }
            (_, Some([0x80..=0xff])) if regex && classes == 0 => (4, Some([b"(?-u:", &rest[..4], b")"].concat())),
            ([b'\\', next, ..], _) if regex && *next != b'\'' => (2, None),
            _ if regex => {
                classes = (classes + usize::from(*first == b'[')).saturating_sub(usize::from(*first == b']'));
                (1, None)
            }
            (_, Some(b"'")) if quoted => (4, Some(b"''".to_vec())),
            (_, Some(byte)) => (4, Some(byte.to_vec())),
            ([b'\\', b'\\', ..], _) => (2, Some(b"\\".to_vec())),
            _ => (1, None),
        };
        out.extend(replacement.as_deref().unwrap_or(&rest[..used]));
        rest = &rest[used..];
    }
    out
}

#[cfg(test)]
mod tests {
    use terrace_client::{Comparator, Compare};

    use super::*;

    #[test]
    fn escapes_stand_for_bytes_even_a_quote() {
        let filter = parse(br"PrefixFilter('\x00\xff\x27''\\x41\d')").unwrap();
        assert_eq!(filter, Filter::Prefix(b"\0\xff''\\x41\\d"[..].into()));
    }

    #[test]
    fn a_regular_expression_keeps_its_own_escapes() {
        let filter = parse(br"ValueFilter(=, 'regexstring:^\d''\\\x2E\xFF[\xE9]') AND PrefixFilter('\x41')").unwrap();
        let regex = Comparator::Regex(r"^\d'\\\x2E(?-u:\xFF)[\xE9]".into());
        assert_eq!(filter, Filter::Value(Compare::Equal, regex).and(Filter::Prefix("A".into())));
        let filter = parse(br"RowFilter(=, 'regexstringnocase:\\\x2E')").unwrap();
        assert_eq!(filter, Filter::Row(Compare::Equal, Comparator::Regex(r"(?i)\\\x2E".into())));
    }
}
