use std::time::Duration;

use terrace_common::{Compression, Error, Family, KeyRange, Placement, Result, RowGroups};

use crate::v1::family;
use crate::v1::row_groups::Rule;
use crate::{millis, v1};

impl From<KeyRange> for v1::KeyRange {
    fn from(KeyRange { start, end }: KeyRange) -> Self {
        Self { start, end }
    }
}

impl From<v1::KeyRange> for KeyRange {
    fn from(v1::KeyRange { start, end }: v1::KeyRange) -> Self {
        Self { start, end }
    }
}

impl From<Family> for v1::Family {
    fn from(from: Family) -> Self {
        let compression = match from.compression {
            Compression::None => family::Compression::None,
            Compression::Zstd => family::Compression::Zstd,
            _ => family::Compression::Lz4,
        };
        let placement = match from.placement {
            Placement::Fast => family::Placement::Fast,
            Placement::Slow => family::Placement::Slow,
            _ => family::Placement::Auto,
        };
        Self {
            name: from.name,
            versions: Some(from.versions),
            min_versions: from.min_versions,
            ttl_ms: from.ttl.map(millis),
            compression: compression.into(),
            placement: placement.into(),
            prefix_bytes: from.prefix_bytes,
        }
    }
}

impl TryFrom<v1::Family> for Family {
    type Error = Error;

    fn try_from(from: v1::Family) -> Result<Self> {
        let mut family = Self::new(from.name).versions(from.versions.unwrap_or(1)).min_versions(from.min_versions);
        family.prefix_bytes = from.prefix_bytes;
        family.ttl = from.ttl_ms.map(Duration::from_millis);
        family.compression = match from.compression.try_into() {
            Ok(family::Compression::None) => Compression::None,
            Ok(family::Compression::Unspecified | family::Compression::Lz4) => Compression::Lz4,
            Ok(family::Compression::Zstd) => Compression::Zstd,
            Err(_) => return Err(Error::invalid(format!("unknown compression {}", from.compression))),
        };
        family.placement = match from.placement.try_into() {
            Ok(family::Placement::Unspecified | family::Placement::Auto) => Placement::Auto,
            Ok(family::Placement::Fast) => Placement::Fast,
            Ok(family::Placement::Slow) => Placement::Slow,
            Err(_) => return Err(Error::invalid(format!("unknown placement {}", from.placement))),
        };
        family.validate()?;
        Ok(family)
    }
}

impl From<RowGroups> for v1::RowGroups {
    fn from(from: RowGroups) -> Self {
        let rule = match from {
            RowGroups::Delimiter(delimiter) => Some(Rule::Delimiter(delimiter.into())),
            RowGroups::Bytes(bytes) => Some(Rule::PrefixBytes(bytes)),
            _ => None,
        };
        Self { rule }
    }
}

impl TryFrom<v1::RowGroups> for RowGroups {
    type Error = Error;

    fn try_from(from: v1::RowGroups) -> Result<Self> {
        let groups = match from.rule {
            Some(Rule::Delimiter(delimiter)) => Self::Delimiter(
                delimiter.try_into().map_err(|_| Error::invalid(format!("the delimiter {delimiter} is not a byte")))?,
            ),
            Some(Rule::PrefixBytes(bytes)) => Self::Bytes(bytes),
            None => return Err(Error::invalid("the row groups have no rule that this build of Terrace knows")),
        };
        groups.validate().map(|()| groups)
    }
}
