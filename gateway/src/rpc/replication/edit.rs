//! One replicated put or delete marker.

use std::time::Duration;

use bytes::{Buf, Bytes};
use terrace_client::{Error, Result, limits};

use crate::hbase::names::family_name;
use crate::rpc::cells::{CellType, KeyValue};
use crate::rpc::pb;

/// The family of the cells in which HBase logs events that are not writes.
const EVENT_FAMILY: &str = "METAFAMILY";
const BULK_LOAD_EVENT: &str = "HBASE::BULK_LOAD";

const VISIBILITY_TAG: u8 = 2;
const VISIBILITY_AS_TEXT_TAG: u8 = 7;
const TTL_TAG: u8 = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Edit {
    /// The encoded name of the HBase region, and the edit's number in it. A row's numbers also rise across splits and merges.
    pub region: Bytes,
    pub sequence_id: u64,
    /// By the clock of HBase's region server.
    pub written_ms: u64,
    pub row: Bytes,
    pub family: String,
    pub qualifier: Bytes,
    pub timestamp: u64,
    pub kind: CellType,
    pub value: Bytes,
    pub ttl: Option<Duration>,
}

impl Edit {
    /// `None` for a cell that changes no data.
    pub fn new(key: &pb::WalKey, cell: KeyValue) -> Result<Option<Self>> {
        if cell.family == EVENT_FAMILY {
            return match cell.qualifier == BULK_LOAD_EVENT {
                true => Err(Error::invalid(
                    "Terrace cannot replicate a bulk load: start the move again with a new snapshot",
                )),
                false => Ok(None),
            };
        }
        let timestamp = u64::try_from(cell.timestamp)
            .map_err(|_| Error::invalid(format!("timestamp {} is negative", cell.timestamp)))?;
        Ok(Some(Self {
            region: key.encoded_region_name.clone(),
            sequence_id: key.log_sequence_number,
            written_ms: key.write_time,
            family: family_name(&cell.family)?,
            row: cell.row,
            qualifier: cell.qualifier,
            timestamp: timestamp.min(limits::TIMESTAMP),
            kind: cell.kind,
            value: cell.value,
            ttl: own_ttl(cell.tags)?,
        }))
    }
}

fn own_ttl(mut tags: Bytes) -> Result<Option<Duration>> {
    let (mut ttl, malformed) = (None, || Error::invalid("a replicated cell's tags are malformed"));
    while !tags.is_empty() {
        let length = tags.try_get_u16().ok().map(usize::from).filter(|length| (1..=tags.len()).contains(length));
        let mut tag = tags.split_to(length.ok_or_else(malformed)?);
        match tag.get_u8() {
            TTL_TAG => ttl = ttl.or(Some(tag.try_get_i64().map_err(|_| malformed())?)),
            VISIBILITY_TAG | VISIBILITY_AS_TEXT_TAG => {
                return Err(Error::invalid("a replicated cell has visibility labels, which Terrace could not enforce"));
            }
            _ => {}
        }
    }
    Ok(ttl.map(|ms| Duration::from_millis(ms.max(1) as u64)))
}
