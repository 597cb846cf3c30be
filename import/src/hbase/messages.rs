//! The Protocol Buffers messages in snapshots and HFiles, with HBase's field numbers and only the fields that are read.

use bytes::Bytes;
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

/// Counts the messages along a `path` of field numbers, at every level, or returns `None` if `message` is malformed. Two
/// bytes can stand for a message that takes a hundred in memory, so a length alone does not bound what decoding allocates.
pub(super) fn count_messages(mut message: &[u8], path: &[u32]) -> Option<usize> {
    let Some((wanted, below)) = path.split_first() else { return Some(0) };
    let mut count = 0;
    while !message.is_empty() {
        let (number, wire_type) = decode_key(&mut message).ok()?;
        if number == *wanted && wire_type == WireType::LengthDelimited {
            let length = usize::try_from(decode_varint(&mut message).ok()?).ok()?;
            let (inner, rest) = message.split_at_checked(length)?;
            count += 1 + count_messages(inner, below)?;
            message = rest;
        } else {
            skip_field(wire_type, number, &mut message, DecodeContext::default()).ok()?;
        }
    }
    Some(count)
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct SnapshotDescription {
    #[prost(uint64, tag = "3")]
    pub creation_time: u64,
    #[prost(uint32, tag = "5")]
    pub version: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct DataManifest {
    #[prost(message, required, tag = "1")]
    pub table_schema: TableSchema,
    #[prost(message, repeated, tag = "2")]
    pub regions: Vec<RegionManifest>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct TableSchema {
    #[prost(message, required, tag = "1")]
    pub table_name: TableName,
    #[prost(message, repeated, tag = "3")]
    pub families: Vec<FamilySchema>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct TableName {
    #[prost(string, tag = "1")]
    pub namespace: String,
    #[prost(string, tag = "2")]
    pub qualifier: String,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct FamilySchema {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, repeated, tag = "2")]
    pub attributes: Vec<Pair>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Pair {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
}

pub(super) fn value_of<'a>(pairs: &'a [Pair], key: &str) -> Option<&'a [u8]> {
    pairs.iter().find(|pair| pair.key == key).map(|pair| &pair.value[..])
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct RegionManifest {
    #[prost(message, required, tag = "2")]
    pub info: RegionInfo,
    #[prost(message, repeated, tag = "3")]
    pub families: Vec<FamilyFiles>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct RegionInfo {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(bytes = "bytes", tag = "3")]
    pub start_key: Bytes,
    #[prost(bytes = "bytes", tag = "4")]
    pub end_key: Bytes,
    #[prost(bool, tag = "6")]
    pub is_split: bool,
    #[prost(uint32, tag = "7")]
    pub replica_id: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct FamilyFiles {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, repeated, tag = "2")]
    pub files: Vec<StoreFile>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct StoreFile {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, optional, tag = "2")]
    pub reference: Option<Reference>,
    #[prost(uint64, tag = "3")]
    pub size: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Reference {
    /// A cell's key, of which only the row matters.
    #[prost(bytes = "bytes", tag = "1")]
    pub split_key: Bytes,
    /// HBase declares an enum, in which the top half is 0 and the bottom half is 1.
    #[prost(bool, tag = "2")]
    pub is_bottom: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Trailer {
    #[prost(uint64, tag = "1")]
    pub file_info_offset: u64,
    #[prost(uint64, tag = "2")]
    pub root_index_offset: u64,
    #[prost(uint32, tag = "5")]
    pub root_index_entries: u32,
    #[prost(uint64, tag = "7")]
    pub cells: u64,
    #[prost(uint32, optional, tag = "12")]
    pub codec: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "13")]
    pub encryption_key: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct FileInfo {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<Pair>,
}
