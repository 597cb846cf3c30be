//! Converts HBase's filters and comparators, each of which arrives as the name of a Java class and a message.

use terrace_client::Filter;
use terrace_common::text::quote;

use super::exception::Exception;
use super::pb;

/// `None` for a filter that passes everything.
pub fn decode(filter: &pb::Filter) -> Result<Option<Filter>, Exception> {
    Err(Exception::refused(format!("Terrace does not have the filter {}", quote(&filter.name))))
}
