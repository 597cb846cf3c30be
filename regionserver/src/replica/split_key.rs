//! Chooses the key at which a region is split. In a table with row groups, that is always an end of a group.

use bytes::Bytes;
use terrace_common::{Error, Filter, KeyRange, RegionId, Result, RowGroups, Select, text};
use terrace_engine::{PageRequest, View};

use super::traffic::Traffic;

/// A key with about half of the region's bytes on either side.
pub(super) async fn by_size(id: RegionId, view: &View, now_ms: u64) -> Result<Bytes> {
    let too_few = || Error::invalid(format!("region {id} has fewer than two rows"));
    let middle = view.size_estimator().middle_key(now_ms).await?;
    let Some(groups) = view.schema().row_groups else { return middle.ok_or_else(too_few) };
    let key = match middle {
        Some(middle) => middle,
        None => first_key(view, view.range().clone(), now_ms).await?.ok_or_else(too_few)?,
    };
    // `terrace status` repeats this sentence if the region is too large.
    end_of_group(view, groups, &key, now_ms).await?.ok_or_else(|| {
        Error::invalid(format!("region {id} holds only the row group {}", text::quote(groups.group_of(&key))))
    })
}

/// The end of the group of `key` that has more bytes beyond it, or `None` if neither has a row beyond it. So repeated splits
/// leave a large group in a region of its own.
async fn end_of_group(view: &View, groups: RowGroups, key: &[u8], now_ms: u64) -> Result<Option<Bytes>> {
    let (group, mut sides) = (groups.keys_of(key), Vec::new());
    for side in group.complement().iter().filter_map(|side| side.intersect(view.range())) {
        if first_key(view, side.clone(), now_ms).await?.is_some() {
            let border = if side.start < group.start { &group.start } else { &group.end };
            sides.push((view.size_estimator().estimate(&side).await?.bytes, border.clone()));
        }
    }
    Ok(sides.into_iter().max().map(|(_, border)| border))
}

/// The first row in `range`. If a page of dead rows comes before any, this is the key at which that page ends.
async fn first_key(view: &View, range: KeyRange, now_ms: u64) -> Result<Option<Bytes>> {
    let select = Select::new().filter(Filter::FirstKeyOnly.and(Filter::KeyOnly { length_as_value: false }));
    let page = view.scan(&PageRequest { range, select, max_rows: 1, ..PageRequest::default() }, now_ms).await?;
    Ok(page.rows.into_iter().next().map(|row| row.key).or(page.rest.map(|rest| rest.start)))
}

/// A key with about half of the region's latest traffic on either side.
pub(super) fn by_load(id: RegionId, view: &View, traffic: &Traffic) -> Result<Bytes> {
    let key = middle_of_traffic(traffic, view.range(), view.schema().row_groups);
    key.ok_or_else(|| Error::invalid(format!("no key divides the traffic of region {id}")))
}

/// A row's traffic counts at the start of its group.
fn middle_of_traffic(traffic: &Traffic, range: &KeyRange, groups: Option<RowGroups>) -> Option<Bytes> {
    traffic.middle_key(|key| {
        range.contains(key).then(|| key.slice_ref(groups.map_or(&key[..], |groups| groups.group_of(key))))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn traffic_is_divided_only_between_groups() {
        let middle = |groups: u32| {
            let traffic = Traffic::default();
            (0..20_000u32).for_each(|n| traffic.record(format!("{}#{n}", n % groups).as_bytes()));
            middle_of_traffic(&traffic, &KeyRange::all(), Some(RowGroups::Delimiter(b'#')))
        };
        assert_eq!([middle(4), middle(1)], [Some("2#".into()), None]);
    }
}
