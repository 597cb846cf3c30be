//! Converts what gets and scans have in common: which table they read, and which cells of each row.

use std::ops::Range;

use terrace_client::Select;

use crate::hbase::names::family_name;
use crate::hbase::regions::table_of;
use crate::hbase::select::{PerFamily, Trim};
use crate::rpc::exception::Exception;
use crate::rpc::{filter, pb};

pub const ALL_TIME: Range<u64> = 0..u64::MAX;

/// The name of a region's table.
pub fn table_name(region: &pb::RegionSpecifier) -> Result<String, Exception> {
    if region.r#type() == pb::region_specifier::RegionSpecifierType::EncodedRegionName {
        return Err(Exception::refused("a read or a write must give its region's full name, and not the encoded one"));
    }
    Ok(table_of(&region.value)?)
}

pub fn time_range(range: Option<&pb::TimeRange>) -> Range<u64> {
    let Some(range) = range else { return ALL_TIME };
    range.from()..range.to.filter(|to| *to < i64::MAX as u64).unwrap_or(ALL_TIME.end)
}

/// The fields that `Get` and `Scan` share.
pub struct Selection<'a> {
    columns: &'a [pb::Column],
    filter: Option<&'a pb::Filter>,
    time_range: Option<&'a pb::TimeRange>,
    family_time_ranges: &'a [pb::ColumnFamilyTimeRange],
    versions: u32,
    offset: u32,
    limit: Option<u32>,
}

macro_rules! selection_from {
    ($($message:ty),+) => {$(
        impl<'a> From<&'a $message> for Selection<'a> {
            fn from(read: &'a $message) -> Self {
                Self {
                    columns: &read.column,
                    filter: read.filter.as_ref(),
                    time_range: read.time_range.as_ref(),
                    family_time_ranges: &read.cf_time_range,
                    versions: read.max_versions(),
                    offset: read.store_offset(),
                    limit: read.store_limit,
                }
            }
        }
    )+};
}

selection_from!(pb::Get, pb::Scan);

impl Selection<'_> {
    /// What to ask the servers for, and how to trim their answer, if at all.
    pub fn plan(self) -> Result<(Select, Option<Trim>), Exception> {
        let mut select = Select::new().versions(self.versions).time_range(time_range(self.time_range));
        for column in self.columns {
            let family = family_name(&column.family)?;
            if column.qualifier.is_empty() {
                select = select.family(&family);
            }
            select = column.qualifier.iter().fold(select, |select, qualifier| select.column(&family, qualifier));
        }
        select.filter = self.filter.map(filter::decode).transpose()?.flatten();
        let mut per_family = PerFamily { offset: self.offset, limit: self.limit, ..PerFamily::default() };
        for range in self.family_time_ranges {
            per_family.time_ranges.insert(family_name(&range.column_family)?, time_range(Some(&range.time_range)));
        }
        Ok(per_family.plan(select)?)
    }
}
