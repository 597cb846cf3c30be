//! Tables, column families and their settings.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::{Error, FamilyId, History, Result, RowGroups, TableId, limits, text};

/// Defines an enum of settings that are written as words.
macro_rules! setting {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($(#[$meta:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$meta])* $variant,)+
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $word,)+ })
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(word: &str) -> Result<Self> {
                match word.to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(Error::invalid(format!(
                        "unknown {} {}: use one of {}", $what, text::quote(word), [$($word),+].join(", ")
                    ))),
                }
            }
        }
    };
}

setting! {
    /// How the blocks of a family's files are compressed.
    Compression, "compression" {
        /// No compression.
        None = "none",
        /// LZ4, which is fast.
        #[default]
        Lz4 = "lz4",
        /// Zstandard, which is slower than LZ4 and compresses better.
        Zstd = "zstd",
    }
}

setting! {
    /// Which tier a family's data lives on. Every file is in the shared store in any case.
    Placement, "placement" {
        /// On local disk too, until the servers need the space.
        #[default]
        Auto = "auto",
        /// On local disk too, for as long as it fits.
        Fast = "fast",
        /// In the shared store only, once it has been compacted.
        Slow = "slow",
    }
}

/// A column family and its settings.
///
/// ```
/// # use terrace_common::Family;
/// let family = Family::new("info").versions(3);
/// assert_eq!(family, "info,versions=3".parse().unwrap());
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Family {
    /// 1 to 255 bytes, with no colon and no control character.
    pub name: String,
    /// How many versions of a column are kept. The default is 1.
    pub versions: u32,
    /// How many versions of a column are kept even when they are older than `ttl`. The default is 0.
    pub min_versions: u32,
    /// How long after its timestamp a cell expires. The default is never.
    pub ttl: Option<Duration>,
    /// The default is LZ4.
    pub compression: Compression,
    /// The default is [`Placement::Auto`].
    pub placement: Placement,
    /// The length of the row-key prefixes in the Bloom filters of the family's files. The default is 0, for no prefixes.
    pub prefix_bytes: u32,
}

impl Family {
    /// A family with the default settings.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            versions: 1,
            min_versions: 0,
            ttl: None,
            compression: Compression::default(),
            placement: Placement::default(),
            prefix_bytes: 0,
        }
    }

    /// Sets how many versions of a column are kept.
    #[must_use]
    pub fn versions(self, versions: u32) -> Self {
        Self { versions, ..self }
    }

    /// Sets how many versions of a column are kept even when they are older than the family's time to live.
    #[must_use]
    pub fn min_versions(self, min_versions: u32) -> Self {
        Self { min_versions, ..self }
    }

    /// Sets how long after its timestamp a cell expires.
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Sets how blocks are compressed.
    #[must_use]
    pub fn compression(self, compression: Compression) -> Self {
        Self { compression, ..self }
    }

    /// Sets which tier the data lives on.
    #[must_use]
    pub fn placement(self, placement: Placement) -> Self {
        Self { placement, ..self }
    }

    /// Adds each row key's first `prefix_bytes` to the Bloom filters. A scan whose keys all share such a prefix then skips
    /// the files that have no row with it.
    #[must_use]
    pub fn prefix_bytes(self, prefix_bytes: u32) -> Self {
        Self { prefix_bytes, ..self }
    }

    /// Changes one setting that is written as `key=value`, such as `ttl=7d` or `ttl=forever`.
    pub fn set(&mut self, setting: &str) -> Result<()> {
        let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
        let (key, value) = (key.trim(), value.trim());
        let bad = |expected| Error::invalid(format!("{key} must be {expected}, not {}", text::quote(value)));
        match key {
            "versions" => self.versions = value.parse().map_err(|_| bad("a whole number"))?,
            "min_versions" => self.min_versions = value.parse().map_err(|_| bad("a whole number"))?,
            "ttl" if value == "forever" => self.ttl = None,
            "ttl" => self.ttl = Some(text::parse_duration(value).map_err(|_| bad("forever, or a time such as 7d"))?),
            "compression" => self.compression = value.parse()?,
            "placement" => self.placement = value.parse()?,
            "prefix_bytes" => self.prefix_bytes = value.parse().map_err(|_| bad("a whole number"))?,
            _ => {
                return Err(Error::invalid(format!(
                    "unknown family setting {}: use versions, min_versions, ttl, compression, placement or prefix_bytes",
                    text::quote(key)
                )));
            }
        }
        Ok(())
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        limits::check_size("the family name", self.name.len(), limits::NAME_BYTES)?;
        let problem = if self.name.is_empty() || self.name.contains(|c: char| c == ':' || c.is_control()) {
            "a name cannot be empty, or hold a colon or a control character"
        } else if self.versions == 0 {
            "versions must be at least 1"
        } else if self.min_versions > self.versions {
            "min_versions cannot be more than versions"
        } else if self.ttl.is_some_and(|ttl| ttl.as_millis() == 0) {
            "ttl must be at least 1 ms"
        } else if self.prefix_bytes as usize > limits::ROW_KEY_BYTES {
            "prefix_bytes cannot be more than the longest row key, 32767"
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("family {}: {problem}", text::quote(&self.name))))
    }
}

/// Reads `NAME[,key=value]...`.
impl FromStr for Family {
    type Err = Error;

    fn from_str(spec: &str) -> Result<Self> {
        let mut parts = spec.split(',');
        let mut family = Self::new(parts.next().unwrap_or_default());
        parts.try_for_each(|setting| family.set(setting))?;
        family.validate()?;
        Ok(family)
    }
}

/// A table's name and settings, of which each of its regions has a copy.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Schema {
    pub id: TableId,
    pub name: String,
    /// Starts at 1, and rises with every change to the fields below.
    pub generation: u64,
    pub enabled: bool,
    /// The table is being dropped or renamed. It serves nothing, so that its last files hold all that it has acknowledged.
    pub closing: bool,
    pub history: History,
    /// Whether scans begin at the highest key. It never changes, and makes no difference to how rows are stored.
    pub descending: bool,
    /// Which rows no split may part. It never changes.
    pub row_groups: Option<RowGroups>,
    /// The table is a copy of another cluster's, and takes no changes but those of that source.
    pub is_standby: bool,
    /// Sorted by name.
    pub families: Vec<(FamilyId, Family)>,
}

impl Schema {
    /// The position in `families` of the family with this name.
    pub fn position(&self, name: &str) -> Result<usize> {
        self.families.iter().position(|(_, family)| family.name == name).ok_or_else(|| {
            let known: Vec<_> = self.families.iter().map(|(_, family)| family.name.as_str()).collect();
            let (table, name) = (text::quote(&self.name), text::quote(name));
            Error::not_found(format!("table {table} has no family {name}; it has: {}", known.join(", ")))
        })
    }

    pub fn validate(&self) -> Result<()> {
        check_table_name(&self.name)?;
        self.row_groups.map_or(Ok(()), RowGroups::validate)?;
        let count = self.families.len();
        if count == 0 {
            return Err(Error::invalid("a table needs at least one family"));
        }
        if count > limits::FAMILIES {
            return Err(Error::invalid(format!("a table has {count} families, and the limit is {}", limits::FAMILIES)));
        }
        self.families.iter().try_for_each(|(_, family)| family.validate())?;
        match self.families.windows(2).find(|pair| pair[0].1.name >= pair[1].1.name) {
            Some(pair) => Err(Error::invalid(format!("family {} is given twice", text::quote(&pair[1].1.name)))),
            None => Ok(()),
        }
    }
}

/// Refuses a name that a table cannot have.
pub fn check_table_name(name: &str) -> Result<()> {
    limits::check_size("the table name", name.len(), limits::NAME_BYTES)?;
    let word = |c: char| c.is_alphanumeric() || c == '_';
    if name.starts_with(word) && name.chars().all(|c| word(c) || matches!(c, '-' | '.' | ':')) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} is no table name: use letters, digits and _, and after the first character also - . and :",
        text::quote(name)
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_read_with_all_its_settings() {
        let family: Family = "f,versions=3,min_versions=1,ttl=7d,compression=ZSTD,placement=slow".parse().unwrap();
        let expected = Family::new("f").versions(3).min_versions(1).ttl(Duration::from_secs(7 * 86_400));
        assert_eq!(family, expected.compression(Compression::Zstd).placement(Placement::Slow));
    }

    #[test]
    fn a_bad_family_is_refused_with_its_cause() {
        for (spec, cause) in [
            ("", "cannot be empty"),
            ("a:b", "colon"),
            ("f,versions=0", "at least 1"),
            ("f,versions=x", "whole number"),
            ("f,min_versions=2", "more than versions"),
            ("f,ttl=soon", "such as 7d"),
            ("f,compression=gzip", "none, lz4, zstd"),
            ("f,colour=red", "unknown family setting 'colour'"),
        ] {
            let error = spec.parse::<Family>().unwrap_err();
            assert!(error.message().contains(cause), "{spec}: {error}");
        }
    }
}
