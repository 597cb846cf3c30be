//! Regions as HBase names them: `TABLE,START,ID.ENCODED.`, where `ENCODED` is the MD5 of what precedes its dot.
//!
//! A name depends on nothing but the region, so all gateways agree on it. Any gateway serves any row under any name of
//! its table, so a name that a client has cached stays good after a split or a merge.

use md5::{Digest, Md5};
use terrace_client::{Bytes, KeyRange, RegionInfo, Result};

use super::names::table_name;

/// HBase's ids are times in milliseconds. Clients look a row up with the id 99999999999999, and ids compare as text, so
/// ours are the numbers of 13 digits that do not begin with a 9.
const IDS: std::ops::Range<u64> = 1_000_000_000_000..9_000_000_000_000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Region {
    pub table: String,
    pub range: KeyRange,
    /// Changes with the range, because a client takes two regions of one name to have the same keys.
    pub id: u64,
}

impl Region {
    pub fn new(table: &str, info: &RegionInfo) -> Self {
        let digest = Md5::new().chain_update(info.id.to_be_bytes()).chain_update(&info.range.end).finalize();
        let hash = digest.iter().take(8).fold(0, |hash, byte| hash << 8 | u64::from(*byte));
        Self { table: table.to_owned(), range: info.range.clone(), id: IDS.start + hash % (IDS.end - IDS.start) }
    }

    pub fn name(&self) -> Bytes {
        [&self.plain_name()[..], b".", self.encoded_name().as_bytes(), b"."].concat().into()
    }

    pub fn encoded_name(&self) -> String {
        Md5::digest(self.plain_name()).iter().map(|byte| format!("{byte:02x}")).collect()
    }

    fn plain_name(&self) -> Vec<u8> {
        [self.table.as_bytes(), &self.range.start, self.id.to_string().as_bytes()].join(&b',')
    }
}

/// The table of a region's name. A table's own name is taken too.
pub fn table_of(region_name: &[u8]) -> Result<String> {
    table_name(region_name.split(|byte| *byte == b',').next().unwrap_or_default())
}
