//! Tables, their families and their regions.

use terrace_client::{Bytes, Client, Error, ErrorKind, Family, NewTable, Placement, RegionInfo, Result, Table};
use terrace_common::text::quote;

use super::args::Args;
use super::codec::{Type, Value};
use crate::hbase::names::table_name;
use crate::hbase::tables::{compression, ttl, ttl_seconds};

pub async fn create(client: &Client, name: String, descriptors: Vec<Args>) -> Result<()> {
    let mut table = NewTable::new(name);
    for descriptor in descriptors {
        table = table.family(family(descriptor)?);
    }
    client.create_table(table).await.map(drop)
}

/// Reads a `ColumnDescriptor`. Bloom filters and the block cache are always on, so their fields are ignored.
fn family(mut fields: Args) -> Result<Family> {
    let versions = fields.optional::<i32>(2, "maxVersions")?.unwrap_or(3).try_into().unwrap_or(0);
    let codec: Bytes = fields.optional(3, "the compression")?.unwrap_or("NONE".into());
    let compression = compression(&codec)?;
    let placement = if fields.flag(4, "inMemory")? { Placement::Fast } else { Placement::Auto };
    let family = Family::new(fields.column(1)?.family).versions(versions).compression(compression).placement(placement);
    Ok(match fields.optional::<i32>(9, "timeToLive")?.and_then(ttl) {
        Some(ttl) => family.ttl(ttl),
        None => family,
    })
}

pub async fn families(client: &Client, name: &str) -> Result<Value> {
    let entries = client.describe_table(name).await?.families.into_iter().flat_map(|family| {
        let name = Value::text(format!("{}:", family.name));
        let descriptor = vec![
            (1, name.clone()),
            (2, Value::I32(family.versions.try_into().unwrap_or(i32::MAX))),
            (3, Value::text(family.compression.to_string().to_ascii_uppercase())),
            (4, Value::Bool(family.placement == Placement::Fast)),
            (5, Value::text("ROW")),
            (6, Value::I32(0)),
            (7, Value::I32(0)),
            (8, Value::Bool(true)),
            (9, Value::I32(ttl_seconds(family.ttl))),
        ];
        [name, Value::Struct(descriptor)]
    });
    Ok(Value::Map([Type::Bytes, Type::Struct], entries.collect()))
}

pub async fn regions(table: &Table) -> Result<Value> {
    let regions = match table.regions().await {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        listed => listed?,
    };
    Ok(Value::List(Type::Struct, regions.into_iter().map(|region| region_info(table, region)).collect()))
}

/// The region that a key of HBase's meta table points into. A region's name is such a key.
pub async fn region_at(client: &Client, meta_key: &[u8]) -> Result<Value> {
    let is_comma = |byte: &u8| *byte == b',';
    let commas = meta_key.iter().position(is_comma).zip(meta_key.iter().rposition(is_comma));
    let Some((first, last)) = commas.filter(|(first, last)| first < last) else {
        return Err(Error::invalid(format!("{} names no region: write it as TABLE,ROW,ID", quote(meta_key))));
    };
    let (table, row) = (client.table(table_name(&meta_key[..first])?), &meta_key[first + 1..last]);
    let region = table.regions().await?.into_iter().find(|region| region.range.contains(row));
    let no_region = || Error::unavailable(format!("no region is known for row {} at the moment", quote(row)));
    region.map(|region| region_info(&table, region)).ok_or_else(no_region)
}

/// A `TRegionInfo`.
fn region_info(table: &Table, region: RegionInfo) -> Value {
    let server = region.leader.as_ref().or(region.replicas.first());
    let (host, port) = server.and_then(|address| address.rsplit_once(':')).unwrap_or_default();
    let name = [table.name().as_bytes(), &region.range.start, region.id.to_string().as_bytes()].join(&b',');
    Value::Struct(vec![
        (1, Value::Bytes(region.range.start)),
        (2, Value::Bytes(region.range.end)),
        (3, Value::I64(region.id as i64)),
        (4, Value::Bytes(name.into())),
        (5, Value::Byte(1)),
        (6, Value::text(host)),
        (7, Value::I32(port.parse().unwrap_or(0))),
    ])
}
