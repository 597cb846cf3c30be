//! A filter or a comparator as it arrives.

use std::fmt::Display;

use bytes::Bytes;
use prost::Message;
use terrace_client::{Error, Result};
use terrace_common::text;

pub const PACKAGE: &str = "org.apache.hadoop.hbase.filter.";
/// How much of a class's name an error repeats.
const MAX_NAME_BYTES: usize = 300;

pub struct Instance<'a> {
    /// The full name of the Java class.
    name: &'a str,
    message: Bytes,
}

impl<'a> Instance<'a> {
    pub fn new(name: &'a str, message: &Option<Bytes>) -> Self {
        Self { name, message: message.clone().unwrap_or_default() }
    }

    /// The simple name of one of HBase's own classes, and empty for any other.
    pub fn class(&self) -> &str {
        self.name.strip_prefix(PACKAGE).unwrap_or_default()
    }

    pub fn decode<M: Message + Default>(&self) -> Result<M> {
        M::decode(self.message.clone()).map_err(|error| self.malformed(error))
    }

    pub fn malformed(&self, cause: impl Display) -> Error {
        Error::invalid(format!("the {} is malformed: {cause}", self.class()))
    }

    pub fn unknown(&self, kind: &str) -> Error {
        let name = text::escape(&self.name.as_bytes()[..self.name.len().min(MAX_NAME_BYTES)]);
        Error::invalid(format!("Terrace has only HBase's standard {kind}s, and cannot run the class {name}"))
    }
}
