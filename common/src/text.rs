//! Bytes, sizes and times as people read and write them.

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use crate::{Error, Result};

/// Writes bytes as one line of text: a backslash as `\\`, and what is not printable UTF-8 as `\xNN`.
pub fn escape(bytes: impl AsRef<[u8]>) -> String {
    fn hex(out: &mut String, bytes: &[u8]) {
        for byte in bytes {
            write!(out, "\\x{byte:02X}").expect("writing to a String cannot fail");
        }
    }
    let mut out = String::with_capacity(bytes.as_ref().len());
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => out.push_str("\\\\"),
                // Line separators and direction overrides would rearrange the text around them.
                '\0'..='\x1f' | '\x7f'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                    hex(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => out.push(c),
            }
        }
        hex(&mut out, chunk.invalid());
    }
    out
}

/// The inverse of [`escape`].
pub fn unescape(text: impl AsRef<[u8]>) -> Result<Vec<u8>> {
    let digit = |c: &u8| char::from(*c).to_digit(16);
    let mut rest = text.as_ref();
    let mut out = Vec::with_capacity(rest.len());
    loop {
        let (byte, used) = match rest {
            [] => return Ok(out),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'x', high, low, ..] if let (Some(high), Some(low)) = (digit(high), digit(low)) => {
                ((high << 4 | low) as u8, 4)
            }
            [b'\\', ..] => {
                return Err(Error::invalid(format!(
                    "stray backslash at byte {}: write a backslash as \\\\, and any byte as \\xNN",
                    text.as_ref().len() - rest.len() + 1
                )));
            }
            [byte, ..] => (*byte, 1),
        };
        out.push(byte);
        rest = &rest[used..];
    }
}

/// Formats a user's bytes for a message: escaped, in quotes, and truncated if they are long.
pub fn quote(bytes: impl AsRef<[u8]>) -> String {
    /// Enough to recognise a key, while a 32 KiB key does not swamp the message.
    const MAX_SHOWN_BYTES: usize = 128;
    match bytes.as_ref().split_at_checked(MAX_SHOWN_BYTES) {
        Some((head, [_, ..])) => format!("'{}...'", escape(head)),
        _ => format!("'{}'", escape(bytes)),
    }
}

/// Reads a duration such as `30s`, `7d` or `1h 30m`.
pub fn parse_duration(text: &str) -> Result<Duration> {
    humantime::parse_duration(text.trim())
        .map_err(|_| Error::invalid(format!("{} is no length of time: write it like 500ms, 30s or 7d", quote(text))))
}

/// Writes a duration in the largest unit that divides it exactly, in a form that [`parse_duration`] reads.
pub fn format_duration(duration: Duration) -> String {
    let ms = duration.as_millis();
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let (size, unit) = units.into_iter().find(|(size, _)| ms > 0 && ms.is_multiple_of(*size)).unwrap_or((1, "ms"));
    format!("{}{unit}", ms / size)
}

/// Reads a *moment*, and returns it in milliseconds since the Unix epoch. It is written as that number, as an RFC 3339 date
/// and time, or as a length of time such as `10m`, which means that long before `now_ms`.
pub fn parse_moment(text: &str, now_ms: u64) -> Result<u64> {
    let trimmed = text.trim();
    let ago = || Some(now_ms.saturating_sub(parse_duration(trimmed).ok()?.as_millis().try_into().unwrap_or(u64::MAX)));
    trimmed.parse().ok().or_else(|| parse_date_and_time(trimmed)).or_else(ago).ok_or_else(|| {
        Error::invalid(format!(
            "{} is no moment: write milliseconds since 1970, a date and time with its zone such as \
             2030-01-31T12:00:00Z, or how long ago, such as 10m",
            quote(text)
        ))
    })
}

/// Reads RFC 3339, of which `humantime` knows only the zone `Z`.
fn parse_date_and_time(text: &str) -> Option<u64> {
    let text = text.to_ascii_uppercase().replacen(' ', "T", 1);
    let (local, ahead_ms) = match text.strip_suffix('Z') {
        Some(local) => (local, 0),
        None => {
            let (local, zone) = text.split_at_checked(text.len().checked_sub("+00:00".len())?)?;
            let &[sign @ (b'+' | b'-'), h1, h2, b':', m1, m2] = zone.as_bytes() else { return None };
            let number = |high: u8, low: u8| Some(10 * char::from(high).to_digit(10)? + char::from(low).to_digit(10)?);
            let (hours, minutes) = (number(h1, h2).filter(|it| *it < 24)?, number(m1, m2).filter(|it| *it < 60)?);
            let ms = i64::from(60 * hours + minutes) * 60_000;
            (local, if sign == b'+' { ms } else { -ms })
        }
    };
    // `humantime` would overlook whatever follows a zone.
    if local.contains(['Z', '+']) {
        return None;
    }
    let as_if_utc = humantime::parse_rfc3339(&format!("{local}Z")).ok()?.duration_since(UNIX_EPOCH).ok()?;
    (as_if_utc.as_millis() as u64).checked_add_signed(-ahead_ms)
}

/// Writes milliseconds since the Unix epoch in a form that [`parse_moment`] reads: RFC 3339, up to the year 9999.
pub fn format_moment(ms: u64) -> String {
    const YEAR_10000_MS: u64 = 253_402_300_800_000;
    if ms >= YEAR_10000_MS {
        return ms.to_string();
    }
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(ms)).to_string()
}

/// Reads a size such as `512MiB`, `1.5 GB` or `4096`. `K`, `M`, `G` and `T` alone are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64> {
    let bad = || Error::invalid(format!("{} is no size: write it like 4096, 512MiB or 2GB", quote(text)));
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let scale = match unit.trim_start().as_bytes() {
        [] | [b'b'] => 1.0,
        [prefix, suffix @ ..] => {
            let power = b"kmgt".iter().position(|known| known == prefix).ok_or_else(bad)? as i32 + 1;
            match suffix {
                b"" | b"i" | b"ib" => 1024f64.powi(power),
                b"b" => 1000f64.powi(power),
                _ => return Err(bad()),
            }
        }
    };
    let bytes = number.parse::<f64>().map_err(|_| bad())? * scale;
    if bytes < i64::MAX as f64 { Ok(bytes.round() as u64) } else { Err(bad()) }
}

/// Writes a size rounded for reading, such as `1.5 MiB`.
pub fn format_size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(5) {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_keeps_printable_text_and_round_trips_every_byte() {
        assert_eq!(escape(b"caf\xc3\xa9 \\ \n\xff\x1b"), "café \\\\ \\x0A\\xFF\\x1B");
        let every: Vec<u8> = (0..=255).collect();
        assert_eq!(unescape(escape(&every)).unwrap(), every);
        assert_eq!(unescape("\\xfF").unwrap(), [0xff]);
    }

    #[test]
    fn a_moment_is_a_number_a_date_and_time_in_any_zone_or_a_length_ago() {
        for (text, ms) in [
            ("0", 0),
            ("1700000000000", 1_700_000_000_000),
            ("2023-11-14T22:13:20Z", 1_700_000_000_000),
            ("2023-11-14 22:13:20.250z", 1_700_000_000_250),
            ("2023-11-15T03:43:20.5+05:30", 1_700_000_000_500),
            ("2023-11-14T14:13:20-08:00", 1_700_000_000_000),
            ("10m", 400_000),
            ("0s", 1_000_000),
            ("1d", 0),
        ] {
            assert_eq!(parse_moment(text, 1_000_000), Ok(ms), "{text}");
            assert_eq!(parse_moment(&format_moment(ms), 0), Ok(ms));
        }
        for text in ["", "soon", "-5", "2023-11-14", "2023-11-14T22:13:20", "2023-11-14T22:13:20+24:00", "ééééé"] {
            assert!(parse_moment(text, 0).unwrap_err().message().contains("is no moment"), "{text}");
        }
        assert_eq!(format_moment(u64::MAX), u64::MAX.to_string());
    }

    #[test]
    fn a_stray_backslash_is_refused() {
        for text in ["a\\", "a\\n", "a\\x1", "a\\x+1"] {
            assert!(unescape(text).unwrap_err().message().contains("at byte 2"), "{text}");
        }
    }

    #[test]
    fn sizes_and_times_read_as_people_write_them() {
        for (text, bytes) in [("4096", 4096), ("512MiB", 512 << 20), ("1.5 gb", 1_500_000_000), ("2G", 2 << 30)] {
            assert_eq!(parse_size(text).unwrap(), bytes);
        }
        for text in ["", "MiB", "-1", "1 parsec", "99999999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(format_size(1536 << 10), "1.5 MiB");
        for text in ["7d", "90m", "1500ms"] {
            assert_eq!(format_duration(parse_duration(text).unwrap()), text);
        }
    }
}
