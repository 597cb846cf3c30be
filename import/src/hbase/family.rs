//! A column family's settings in HBase, and those that it gets in Terrace.

use std::time::Duration;

use terrace_common::text::quote;
use terrace_common::{Compression, Error, Family, Placement, Result};

use super::messages::{FamilySchema, value_of};

/// HBase's `TTL` for "forever".
const FOREVER_SECONDS: u32 = i32::MAX as u32;

#[derive(Debug, Clone)]
pub(super) struct SourceFamily {
    pub settings: Family,
    pub has_new_version_behavior: bool,
    /// Whether large values may be in MOB files, apart from the regions' own.
    pub is_mob: bool,
}

impl SourceFamily {
    pub fn parse(schema: &FamilySchema) -> Result<Self> {
        let text = |key| value_of(&schema.attributes, key).map(|value| String::from_utf8_lossy(value).to_uppercase());
        let number = |key, default: u32| match text(key) {
            None => Ok(default),
            Some(value) => value.trim().parse().map_err(|_| {
                Error::invalid(format!("{key} of family {} is {}, not a number", quote(&schema.name), quote(value)))
            }),
        };
        let is_set = |key| text(key).is_some_and(|value| value == "TRUE");
        if text("ENCRYPTION").is_some_and(|cipher| !cipher.is_empty()) {
            return Err(Error::invalid(format!("family {} {ENCRYPTED}", quote(&schema.name))));
        }

        // Each codec becomes the one of Terrace's that is nearest in speed and size, as it does in the gateway.
        let compression = match text("COMPRESSION").as_deref() {
            None | Some("NONE") => Compression::None,
            Some("LZ4" | "LZO" | "SNAPPY") => Compression::Lz4,
            Some(_) => Compression::Zstd,
        };
        let versions = number("VERSIONS", 1)?;
        let mut settings = Family::new(&schema.name).compression(compression).versions(versions);
        settings.min_versions = number("MIN_VERSIONS", 0)?.min(versions);
        let ttl =
            if text("TTL").is_some_and(|ttl| ttl == "-1") { FOREVER_SECONDS } else { number("TTL", FOREVER_SECONDS)? };
        settings.ttl = (ttl < FOREVER_SECONDS).then(|| Duration::from_secs(ttl.into()));
        if is_set("IN_MEMORY") {
            settings.placement = Placement::Fast;
        }
        settings.validate()?;
        Ok(Self { settings, has_new_version_behavior: is_set("NEW_VERSION_BEHAVIOR"), is_mob: is_set("IS_MOB") })
    }
}

const ENCRYPTED: &str = "is encrypted, and Terrace cannot read HBase's encryption: remove the family's ENCRYPTION, \
                         run a major compaction, and take another snapshot";
