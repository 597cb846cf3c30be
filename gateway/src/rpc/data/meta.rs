//! `hbase:meta`, made up from the master's lists of tables and regions.
//!
//! ```text
//! TABLE                  table:state
//! TABLE,START,ID.MD5.    info:regioninfo  info:seqnumDuringOpen  info:server  info:serverstartcode  info:sn  info:state
//! ```

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use prost::Message;
use terrace_client::{Bytes, Cell, Client, Error, ErrorKind, Filter, KeyRange, Result, Row, Select};

use crate::hbase::names::{is_hbase_table_name, table_name};
use crate::hbase::regions::Region;
use crate::hbase::scan::Bounds;
use crate::rpc::call::Call;
use crate::rpc::{pb, with_magic};

/// The timestamp of every cell, and the sequence number of every region. A client takes a location that is no older
/// than the one that it has, so with one number it always takes the latest that it has been told.
const VERSION: u64 = 1;

/// A row key, cut at its first and its last comma. HBase sorts `hbase:meta` by these parts, and not byte by byte.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct MetaKey {
    table: Bytes,
    start: Option<Bytes>,
    id: Option<Bytes>,
}

impl MetaKey {
    fn new(key: &Bytes) -> Self {
        let is_comma = |byte: &u8| *byte == b',';
        let Some(first) = key.iter().position(is_comma) else {
            return Self { table: key.clone(), start: None, id: None };
        };
        let (table, rest) = (key.slice(..first), key.slice(first + 1..));
        match rest.iter().rposition(is_comma) {
            Some(last) => Self { table, start: Some(rest.slice(..last)), id: Some(rest.slice(last + 1..)) },
            None => Self { table, start: Some(rest), id: None },
        }
    }
}

/// What a row is made from.
enum Entry {
    Table(String),
    Region(Region),
}

/// A scan, which asks the master for one page of regions at a time.
pub struct MetaScan {
    client: Client,
    server: pb::ServerName,
    keys: (Bound<MetaKey>, Bound<MetaKey>),
    reverse: bool,
    select: Select,
    /// The tables still to be read, each with whether it is enabled. `None` until they have been listed.
    tables: Option<VecDeque<(String, bool)>>,
    /// If the first of `tables` has been begun, the keys of its regions that are still to be listed.
    rest: Option<KeyRange>,
    ready: VecDeque<(Entry, bool)>,
}

impl MetaScan {
    pub fn new(call: &Call<'_>, bounds: &Bounds, select: Select) -> Result<Self> {
        if let Some(columns) = select.columns.iter().find(|it| !["info", "table", "rep_barrier"].contains(&&*it.family))
        {
            let family = terrace_common::text::quote(&columns.family);
            return Err(Error::not_found(format!("table 'hbase:meta' has no family {family}")));
        }
        // This finds a filter that is not served, even if there is no row to try it on.
        select.filter.as_ref().map(|filter| apply(filter, &mut Row::new(Bytes::new(), Vec::new()))).transpose()?;
        let [low, high] = bounds.ascending().map(|(key, is_included)| match key {
            _ if key.is_empty() => Bound::Unbounded,
            _ if is_included => Bound::Included(MetaKey::new(key)),
            _ => Bound::Excluded(MetaKey::new(key)),
        });
        let (client, server, reverse) = (call.client.clone(), call.server.clone(), bounds.reverse);
        Ok(Self {
            client,
            server,
            keys: (low, high),
            reverse,
            select,
            tables: None,
            rest: None,
            ready: VecDeque::new(),
        })
    }

    pub async fn first(mut self) -> Result<Option<Row>> {
        while !self.is_finished() {
            self.fetch().await?;
            if let Some(row) = self.pop() {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    pub fn is_finished(&self) -> bool {
        self.ready.is_empty() && self.tables.as_ref().is_some_and(VecDeque::is_empty)
    }

    /// The next row, if one has been fetched.
    pub fn pop(&mut self) -> Option<Row> {
        while let Some((entry, is_enabled)) = self.ready.pop_front() {
            let mut row = match entry {
                Entry::Table(name) => table_row(name, is_enabled),
                Entry::Region(region) => region_row(&region, &self.server, is_enabled),
            };
            let Select { columns, filter, .. } = &self.select;
            row.cells.retain(|cell| {
                columns.is_empty()
                    || columns.iter().any(|it| *it.family == *cell.family && it.qualifiers.contains(&cell.qualifier))
            });
            if let Some(filter) = filter {
                // `new` has checked the filter.
                apply(filter, &mut row).ok();
            }
            if !row.cells.is_empty() && self.keys.contains(&MetaKey::new(&row.key)) {
                return Some(row);
            }
        }
        None
    }

    /// Takes one step, which may yield no row. A step that fails or is cancelled changes nothing.
    pub async fn fetch(&mut self) -> Result<()> {
        let Some(tables) = &self.tables else {
            self.tables = Some(self.list_tables().await?);
            return Ok(());
        };
        let Some((name, is_enabled)) = tables.front().cloned() else { return Ok(()) };
        let (mut regions, mut rest) = (Vec::new(), None);
        if let Some(keys) = self.rest.clone().or_else(|| self.region_keys(&name)) {
            regions = unless_missing(self.client.table(&name).regions_page(keys.clone(), self.reverse).await)?
                .unwrap_or_default();
            regions.sort_by(|a, b| a.range.start.cmp(&b.range.start));
            if self.reverse {
                regions.reverse();
            }
            rest = regions.last().and_then(|last| beyond(keys, &last.range, self.reverse));
        }
        if !self.reverse && self.rest.is_none() {
            self.ready.push_back((Entry::Table(name.clone()), is_enabled));
        }
        self.ready.extend(regions.iter().map(|info| (Entry::Region(Region::new(&name, info)), is_enabled)));
        if rest.is_none() {
            self.tables.as_mut().map(VecDeque::pop_front);
            if self.reverse {
                self.ready.push_back((Entry::Table(name), is_enabled));
            }
        }
        self.rest = rest;
        Ok(())
    }

    fn ends(&self) -> [Option<&MetaKey>; 2] {
        [&self.keys.0, &self.keys.1].map(|bound| match bound {
            Bound::Included(key) | Bound::Excluded(key) => Some(key),
            Bound::Unbounded => None,
        })
    }

    async fn list_tables(&self) -> Result<VecDeque<(String, bool)>> {
        let [low, high] = self.ends().map(|key| key.map(|key| &key.table));
        let mut tables = match low.filter(|_| low == high).map(|name| table_name(name)) {
            Some(Ok(name)) => Vec::from_iter(unless_missing(self.client.describe_table(name).await)?),
            Some(Err(_)) => Vec::new(),
            None => self.client.list_tables().await?,
        };
        tables.retain(|table| {
            let name = table.name.as_bytes();
            is_hbase_table_name(&table.name)
                && low.is_none_or(|low| &low[..] <= name)
                && high.is_none_or(|high| name <= &high[..])
        });
        tables.sort_by(|a, b| if self.reverse { b.name.cmp(&a.name) } else { a.name.cmp(&b.name) });
        Ok(tables.into_iter().map(|table| (table.name, table.enabled)).collect())
    }

    /// The keys at which those regions of a table start that the scan may return, if there are any.
    fn region_keys(&self, table: &str) -> Option<KeyRange> {
        let [low, high] = self.ends().map(|key| key.filter(|key| key.table == table));
        let start = low.and_then(|low| low.start.clone()).unwrap_or_default();
        let end = match high {
            Some(high) => KeyRange::successor(high.start.as_ref()?),
            None => Bytes::new(),
        };
        let reads_regions = self.select.columns.is_empty() || self.select.columns.iter().any(|it| it.family == "info");
        Some(KeyRange { start, end }).filter(|keys| reads_regions && !keys.is_empty())
    }
}

/// The part of `keys` that a scan has left once it has passed `region`.
fn beyond(keys: KeyRange, region: &KeyRange, reverse: bool) -> Option<KeyRange> {
    let border = Some(if reverse { &region.start } else { &region.end }).filter(|border| !border.is_empty())?.clone();
    Some(if reverse { KeyRange { end: border, ..keys } } else { KeyRange { start: border, ..keys } })
        .filter(|rest| !rest.is_empty())
}

fn unless_missing<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Runs the few filters with which clients read `hbase:meta`.
fn apply(filter: &Filter, row: &mut Row) -> Result<()> {
    let passes = match filter {
        Filter::And(all) => return all.iter().try_for_each(|filter| apply(filter, row)),
        Filter::FirstKeyOnly => {
            row.cells.truncate(1);
            true
        }
        Filter::KeyOnly { length_as_value: false } => {
            row.cells.iter_mut().for_each(|cell| cell.value.clear());
            true
        }
        Filter::Prefix(prefix) => row.key.starts_with(prefix),
        Filter::Row(terrace_client::Compare::Equal, terrace_client::Comparator::Substring(text)) => {
            String::from_utf8_lossy(&row.key).to_lowercase().contains(&text.to_lowercase())
        }
        _ => {
            return Err(Error::invalid(
                "hbase:meta takes only PrefixFilter, FirstKeyOnlyFilter, KeyOnlyFilter, and RowFilter with a substring",
            ));
        }
    };
    if !passes {
        row.cells.clear();
    }
    Ok(())
}

fn table_row(name: String, is_enabled: bool) -> Row {
    let state = if is_enabled { pb::table_state::State::Enabled } else { pb::table_state::State::Disabled };
    let value = pb::TableState { state: state.into() }.encode_to_vec();
    Row::new(name.into(), vec![Cell::new("table".into(), "state".into(), VERSION, value.into())])
}

fn region_row(region: &Region, server: &pb::ServerName, is_enabled: bool) -> Row {
    let number = |number: u64| Bytes::copy_from_slice(&number.to_be_bytes());
    let columns = [
        ("regioninfo", with_magic(&pb::RegionInfo::from(region))),
        ("seqnumDuringOpen", number(VERSION)),
        ("server", format!("{}:{}", server.host_name, server.port()).into()),
        ("serverstartcode", number(server.start_code())),
        ("sn", server.to_string().into()),
        ("state", if is_enabled { "OPEN" } else { "CLOSED" }.into()),
    ];
    let info = Arc::<str>::from("info");
    Row::new(
        region.name(),
        columns.map(|(qualifier, value)| Cell::new(info.clone(), qualifier.into(), VERSION, value)).into(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_by_table_then_start_then_id() {
        let keys =
            ["t", "t,", "t,,", "t,,15.x.", "t,,99999", "t,!,12", "t,a,12", "t,a,99999", "t,a!,1", "t,a,b,1", "t!", "u"];
        let keys = keys.map(|key| MetaKey::new(&key.into()));
        assert!(keys.is_sorted_by(|a, b| a < b), "{keys:?}");
    }

    #[test]
    fn a_listing_goes_on_behind_its_last_region_until_the_keys_or_the_table_end() {
        let keys = || KeyRange::new("b", "y");
        assert_eq!(beyond(keys(), &KeyRange::new("c", "m"), false), Some(KeyRange::new("m", "y")));
        assert_eq!(beyond(keys(), &KeyRange::new("c", "m"), true), Some(KeyRange::new("b", "c")));
        for (region, reverse) in [(("c", ""), false), (("c", "y"), false), (("", "m"), true), (("b", "m"), true)] {
            assert_eq!(beyond(keys(), &KeyRange::new(region.0, region.1), reverse), None);
        }
    }
}
