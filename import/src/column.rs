//! Column names as text: `FAMILY:QUALIFIER`. Exported files and command lines both spell them so.

use terrace_common::text::quote;
use terrace_common::{Error, Result};

/// Splits `FAMILY:QUALIFIER` at its first colon. A bare `FAMILY` has no qualifier.
pub fn parse_family_or_column(name: &[u8]) -> Result<(String, Option<Vec<u8>>)> {
    let mut parts = name.splitn(2, |byte| *byte == b':');
    match parts.next().map(str::from_utf8) {
        Some(Ok(family)) if !family.is_empty() => Ok((family.into(), parts.next().map(Vec::from))),
        _ => Err(Error::invalid(format!("{} does not begin with the name of a family", quote(name)))),
    }
}

/// Splits `FAMILY:QUALIFIER` at its first colon, and refuses a bare `FAMILY`.
pub fn parse_column(name: &[u8]) -> Result<(String, Vec<u8>)> {
    match parse_family_or_column(name)? {
        (family, Some(qualifier)) => Ok((family, qualifier)),
        _ => Err(Error::invalid(format!("{} is no column: write it as FAMILY:QUALIFIER", quote(name)))),
    }
}
