//! The URLs of files and directories in an object store, as imports and exports are given them.

use std::path::Path;

use terrace_common::Result;
use terrace_store::{Purpose, Store};

/// Marks a directory to which an export is writing, or where one has been killed.
pub(crate) const INCOMPLETE_MARKER: &str = "_INCOMPLETE";

/// The argument, if it is a URL and no path.
pub(crate) fn as_url(argument: &Path) -> Option<&str> {
    let is_scheme = |scheme: &str| !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
    argument.to_str().filter(|text| text.split_once("://").is_some_and(|(scheme, _)| is_scheme(scheme)))
}

pub(crate) fn open_directory(url: &str) -> Result<Store> {
    Ok(Store::open(url)?.with_purpose(Purpose::Import).urgent())
}

/// The directory of a URL, and the name within it. `None` if the URL can only be a directory.
pub(crate) fn open_parent(url: &str) -> Result<Option<(Store, String)>> {
    // Opening the whole URL refuses one with credentials or options, before a message can show them.
    open_directory(url)?;
    let (parent, name) = url.split_at(url.rfind('/').map_or(0, |slash| slash + 1));
    let is_bucket = parent.ends_with("://") && !parent.starts_with("file:");
    if name.is_empty() || is_bucket {
        return Ok(None);
    }
    Ok(Some((open_directory(parent)?, percent_decode(name))))
}

pub(crate) fn percent_decode(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), String::from)
}
