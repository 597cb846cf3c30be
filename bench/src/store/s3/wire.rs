//! The text formats of S3's protocol: URLs, ranges, dates and a little XML.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

/// The key in a path of the form `/bucket/key`. It is empty in a request about the bucket.
pub(super) fn key(path: &str) -> String {
    percent_decode(path.splitn(3, '/').nth(2).unwrap_or_default())
}

pub(super) fn query(query: &str) -> BTreeMap<String, String> {
    let decode = |text: &str| percent_decode(&text.replace('+', " "));
    let pairs = query.split_terminator('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| (decode(name), decode(value))).collect()
}

fn percent_decode(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let escape = piece.split_at_checked(2).and_then(|(hex, rest)| Some((u8::from_str_radix(hex, 16).ok()?, rest)));
        let (byte, rest) = escape.unwrap_or((b'%', piece));
        bytes.push(byte);
        bytes.extend(rest.bytes());
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The bytes that a `Range` header selects from an object of `size` bytes. `None` if it selects none.
pub(super) fn range(header: &str, size: u64) -> Option<Range<u64>> {
    let range = match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => size.saturating_sub(suffix.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => first.parse().ok()?..size.min(last.parse::<u64>().ok()?.saturating_add(1)),
    };
    Some(range).filter(|range| !range.is_empty())
}

/// As in a listing: `2026-01-31T12:00:00Z`.
pub(super) fn iso_date(unix_ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(unix_ms)).to_string()
}

/// As in a header: `Sat, 31 Jan 2026 12:00:00 GMT`.
pub(super) fn http_date(unix_ms: u64) -> String {
    const WEEKDAYS_FROM_EPOCH: [&str; 7] = ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"];
    const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let iso = iso_date(unix_ms);
    let weekday = WEEKDAYS_FROM_EPOCH[(unix_ms / 86_400_000 % 7) as usize];
    let month = MONTHS[iso[5..7].parse::<usize>().expect("a month is two digits") - 1];
    format!("{weekday}, {} {month} {} {} GMT", &iso[8..10], &iso[..4], &iso[11..19])
}

/// `&` comes first, so that escaping does not touch the entities that it has just written.
const ENTITIES: [(&str, &str); 5] = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&apos;")];

/// An element that holds text.
pub(super) fn element(name: &str, text: &str) -> String {
    let text = ENTITIES.iter().fold(text.to_owned(), |text, (plain, entity)| text.replace(plain, entity));
    format!("<{name}>{text}</{name}>")
}

/// The text of every element called `name`.
pub(super) fn texts(xml: &str, name: &str) -> Vec<String> {
    let unescape =
        |text: &str| ENTITIES.iter().rfold(text.to_owned(), |text, (plain, entity)| text.replace(entity, plain));
    xml.split(&format!("<{name}>")).skip(1).filter_map(|rest| Some(unescape(rest.split_once('<')?.0))).collect()
}
