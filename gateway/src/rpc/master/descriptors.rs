//! Converts between HBase's descriptors and Terrace's tables and families.
//!
//! A descriptor is a list of settings. Five of a family's have a meaning in Terrace. The whole list is also kept in the
//! table's attributes, so that an application reads back the descriptor that it wrote. The family itself decides those
//! five, since other clients can change it.

use prost::Message;
use terrace_client::{Attributes, Bytes, Compression, Error, Family, Placement, Result, TableInfo};
use terrace_common::text::quote;

use crate::hbase::names::family_name;
use crate::hbase::tables::{compression, ttl, ttl_seconds};
use crate::rpc::pb;

/// The attribute with the table's own settings.
const TABLE_ATTRIBUTE: &str = "hbase";

pub fn family_attribute(family: &str) -> String {
    format!("{TABLE_ATTRIBUTE}:{family}")
}

/// The attribute that keeps a table's own settings. Fails for those that Terrace could only pretend to follow.
pub fn table_settings(schema: &pb::TableSchema) -> Result<(String, Bytes)> {
    if schema.attributes.iter().any(|setting| setting.first.to_ascii_lowercase().starts_with(b"coprocessor$")) {
        return Err(Error::invalid("Terrace does not run coprocessors"));
    }
    if is_true(&schema.attributes, "READONLY") {
        return Err(Error::invalid("Terrace has no READONLY tables: give the gateway a token that may only read"));
    }
    Ok((TABLE_ATTRIBUTE.to_owned(), keep(&schema.attributes, &schema.configuration)))
}

/// The family, and the attribute that keeps its settings. If `table` has the family already, it keeps whatever a
/// descriptor cannot express.
pub fn family(schema: &pb::ColumnFamilySchema, table: Option<&TableInfo>) -> Result<(Family, (String, Bytes))> {
    let name = family_name(&schema.name)?;
    let current = table.and_then(|table| table.family(&name)).cloned().unwrap_or_else(|| Family::new(&name));
    let family = check_supported(&schema.attributes)
        .and_then(|()| apply(current, &schema.attributes))
        .map_err(|error| error.context(format!("family {}", quote(&name))))?;
    Ok((family, (family_attribute(&name), keep(&schema.attributes, &schema.configuration))))
}

fn check_supported(settings: &[pb::BytesBytesPair]) -> Result<()> {
    if value(settings, "KEEP_DELETED_CELLS").is_some_and(|keep| !keep.eq_ignore_ascii_case(b"false")) {
        return Err(Error::invalid("Terrace has no KEEP_DELETED_CELLS: a delete removes cells for every later read"));
    }
    if value(settings, "ENCRYPTION").is_some() {
        return Err(Error::invalid("Terrace has no ENCRYPTION for a family: encrypt the disks and the store"));
    }
    Ok(())
}

/// A setting that is absent has HBase's default.
fn apply(mut family: Family, settings: &[pb::BytesBytesPair]) -> Result<Family> {
    family.versions = number(settings, "VERSIONS", 1)?.unwrap_or(1) as u32;
    family.min_versions = number(settings, "MIN_VERSIONS", 0)?.unwrap_or(0) as u32;
    let seconds = number(settings, "TTL", 1)?.unwrap_or(ttl_seconds(None));
    if seconds != ttl_seconds(family.ttl) {
        family.ttl = ttl(seconds);
    }
    family.compression = value(settings, "COMPRESSION").map_or(Ok(Compression::None), compression)?;
    if is_true(settings, "IN_MEMORY") {
        family.placement = Placement::Fast;
    } else if family.placement == Placement::Fast {
        family.placement = Placement::Auto;
    }
    Ok(family)
}

pub fn describe(table: &TableInfo) -> pb::TableSchema {
    let pb::KeptSettings { attributes, configuration } = kept(&table.attributes, TABLE_ATTRIBUTE);
    pb::TableSchema {
        table_name: Some(pb::TableName::from_name(&table.name)),
        attributes,
        column_families: table.families.iter().map(|family| describe_family(family, &table.attributes)).collect(),
        configuration,
    }
}

/// The kept settings, corrected where they do not say what the family has.
fn describe_family(family: &Family, attributes: &Attributes) -> pb::ColumnFamilySchema {
    let pb::KeptSettings { mut attributes, configuration } = kept(attributes, &family_attribute(&family.name));
    let said = apply(family.clone(), &attributes).ok();
    let count = |count: u32| count.min(i32::MAX as u32).to_string();
    let five = |family: &Family| {
        [
            ("VERSIONS", count(family.versions)),
            ("MIN_VERSIONS", count(family.min_versions)),
            ("TTL", ttl_seconds(family.ttl).to_string()),
            ("COMPRESSION", family.compression.to_string().to_ascii_uppercase()),
            ("IN_MEMORY", (family.placement == Placement::Fast).to_string()),
        ]
    };
    let said = said.as_ref().map(five);
    for setting in five(family) {
        if !said.as_ref().is_some_and(|said| said.contains(&setting)) {
            attributes.retain(|kept| kept.first != setting.0);
            attributes.push(pb::BytesBytesPair { first: setting.0.into(), second: setting.1.into() });
        }
    }
    pb::ColumnFamilySchema { name: family.name.clone().into(), attributes, configuration }
}

/// Empty if there is nothing to keep, which removes the attribute.
fn keep(attributes: &[pb::BytesBytesPair], configuration: &[pb::NameStringPair]) -> Bytes {
    pb::KeptSettings { attributes: attributes.to_vec(), configuration: configuration.to_vec() }.encode_to_vec().into()
}

/// Any client that may alter the table can write its attributes, so one that does not decode counts as absent.
fn kept(attributes: &Attributes, name: &str) -> pb::KeptSettings {
    attributes.get(name).and_then(|encoded| pb::KeptSettings::decode(encoded.clone()).ok()).unwrap_or_default()
}

fn value<'a>(settings: &'a [pb::BytesBytesPair], name: &str) -> Option<&'a [u8]> {
    settings.iter().rfind(|setting| setting.first == name).map(|setting| &setting.second[..])
}

fn is_true(settings: &[pb::BytesBytesPair], name: &str) -> bool {
    value(settings, name).is_some_and(|value| value.eq_ignore_ascii_case(b"true"))
}

fn number(settings: &[pb::BytesBytesPair], name: &str, lowest: i32) -> Result<Option<i32>> {
    let Some(text) = value(settings, name) else { return Ok(None) };
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok()).filter(|number| *number >= lowest);
    let bad = || Error::invalid(format!("{name} must be a whole number of at least {lowest}, not {}", quote(text)));
    number.map(Some).ok_or_else(bad)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn schema(settings: &[(&'static str, &'static str)]) -> pb::ColumnFamilySchema {
        let pair = |&(name, value): &(&'static str, &'static str)| pb::BytesBytesPair {
            first: name.into(),
            second: value.into(),
        };
        pb::ColumnFamilySchema {
            name: "f".into(),
            attributes: settings.iter().map(pair).collect(),
            configuration: Vec::new(),
        }
    }

    #[test]
    fn a_descriptor_reads_back_as_written_until_another_client_changes_the_family() {
        let written = schema(&[("BLOCKSIZE", "8192"), ("COMPRESSION", "SNAPPY"), ("VERSIONS", "3")]);
        let (family, attribute) = family(&written, None).unwrap();
        assert_eq!(family, Family::new("f").versions(3).compression(Compression::Lz4));
        let attributes = Attributes::from([attribute]);
        assert_eq!(describe_family(&family, &attributes), written);
        assert_eq!(
            describe_family(&family.versions(5).ttl(Duration::from_secs(9)), &attributes),
            schema(&[("BLOCKSIZE", "8192"), ("COMPRESSION", "SNAPPY"), ("VERSIONS", "5"), ("TTL", "9")])
        );
    }

    #[test]
    fn writing_a_descriptor_back_keeps_what_it_cannot_express() {
        let family = Family::new("f").prefix_bytes(4).placement(Placement::Slow).ttl(Duration::from_millis(1500));
        let described = describe_family(&family, &Attributes::new());
        assert_eq!(apply(family.clone(), &described.attributes).unwrap(), family);
    }

    #[test]
    fn a_setting_that_is_malformed_or_would_be_ignored_to_the_users_harm_is_refused() {
        for setting in [("VERSIONS", "0"), ("TTL", "soon"), ("KEEP_DELETED_CELLS", "TTL"), ("ENCRYPTION", "AES")] {
            let error = family(&schema(&[setting]), None).unwrap_err();
            assert!(error.message().contains(setting.0), "{error}");
        }
    }
}
