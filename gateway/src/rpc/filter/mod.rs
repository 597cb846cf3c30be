//! Converts HBase's filters and comparators, each of which arrives as the name of a Java class and a message.

mod comparison;
mod instance;
#[cfg(test)]
mod tests;

use std::ops::Bound;

use bytes::Bytes;
use terrace_client::{ColumnTest, Comparator, Compare, Error, Filter, KeyRange, Result, limits};

use super::exception::Exception;
use super::pb;
use super::pb::filter_list::Operator;
use instance::Instance;

/// Checked before a message is decoded, which can take 40 times its size. With the names of their classes, filters are
/// up to about four times as long as in the filter language. Row ranges are about as long.
const MAX_MESSAGE_BYTES: usize = 4 * limits::FILTER_BYTES + limits::FILTER_ROW_RANGE_BYTES;

/// `None` for a filter that passes everything.
pub fn decode(filter: &pb::Filter) -> Result<Option<Filter>, Exception> {
    limits::check_size("the filter's message", filter.serialized_filter().len(), MAX_MESSAGE_BYTES)?;
    let filter = convert(filter, limits::FILTER_DEPTH)?;
    filter.validate()?;
    Ok(Some(filter).filter(|filter| *filter != everything()))
}

fn everything() -> Filter {
    Filter::Prefix(Bytes::new())
}

fn nothing() -> Filter {
    Filter::MultiRowRange(Vec::new())
}

/// `levels` is how deep the filter may nest.
fn convert(filter: &pb::Filter, levels: usize) -> Result<Filter> {
    if levels == 0 {
        return Err(Error::invalid(format!("the filter is nested past the limit of {} levels", limits::FILTER_DEPTH)));
    }
    let instance = Instance::new(&filter.name, &filter.serialized_filter);
    let inner = || convert(&instance.decode::<pb::InnerFilter>()?.filter, levels - 1);
    Ok(match instance.class() {
        "FilterWrapper" => inner()?,
        "SkipFilter" => Filter::Skip(Box::new(inner()?)),
        "WhileMatchFilter" => Filter::While(Box::new(inner()?)),
        "FilterList" => {
            let list: pb::FilterList = instance.decode()?;
            let mut members =
                list.filters.iter().map(|member| convert(member, levels - 1)).collect::<Result<Vec<_>>>()?;
            match Operator::try_from(list.operator).map_err(|error| instance.malformed(error))? {
                // HBase passes everything through an empty list of either kind.
                _ if members.len() <= 1 => members.pop().unwrap_or_else(everything),
                Operator::MustPassAll => Filter::And(members),
                Operator::MustPassOne => Filter::Or(members),
            }
        }
        _ => leaf(&instance)?,
    })
}

fn leaf(instance: &Instance) -> Result<Filter> {
    let count = |number: i64| u64::try_from(number).map_err(|_| instance.malformed(format!("{number} is negative")));
    let limit = || count(instance.decode::<pb::LimitFilter>()?.limit);
    let key = || instance.decode().map(|filter: pb::OneKeyFilter| filter.key);
    let qualifiers = || instance.decode().map(|filter: pb::QualifiersFilter| filter.qualifiers);
    let compared = |make: fn(Compare, Comparator) -> Filter| -> Result<Filter> {
        let pb::CompareFilter { compare_op, comparator } = instance.decode::<pb::OneCompareFilter>()?.compare_filter;
        let comparator = comparator.ok_or_else(|| instance.malformed("it has no comparator"))?;
        comparison::convert(compare_op, &comparator).map(|(compare, with)| make(compare, with))
    };
    Ok(match instance.class() {
        "FilterAllFilter" => nothing(),
        "KeyOnlyFilter" => Filter::KeyOnly { length_as_value: instance.decode::<pb::KeyOnlyFilter>()?.len_as_val },
        "FirstKeyOnlyFilter" => Filter::FirstKeyOnly,
        "FirstKeyValueMatchingQualifiersFilter" => Filter::FirstKeyValueMatchingQualifiers(qualifiers()?),
        "PrefixFilter" => key()?.map_or_else(nothing, Filter::Prefix),
        "InclusiveStopFilter" => Filter::InclusiveStop(key()?.unwrap_or_default()),
        "ColumnPrefixFilter" => Filter::ColumnPrefix(key()?.unwrap_or_default()),
        "MultipleColumnPrefixFilter" => match qualifiers()? {
            prefixes if prefixes.is_empty() => everything(),
            prefixes => Filter::MultipleColumnPrefix(prefixes),
        },
        "PageFilter" => Filter::Page(limit()?),
        "ColumnCountGetFilter" => Filter::ColumnCountGet(limit()?),
        "ColumnPaginationFilter" => {
            let page: pb::ColumnPaginationFilter = instance.decode()?;
            let limit = count(page.limit.into())?;
            match page.column_offset {
                Some(qualifier) => Filter::ColumnPaginationFrom { limit, qualifier },
                None => Filter::ColumnPagination { limit, offset: count(page.offset().into())? },
            }
        }
        "ColumnRangeFilter" => {
            let pb::FilterBounds { low, includes_low, high, includes_high } = instance.decode()?;
            Filter::ColumnRange(bound(low, includes_low), bound(high, includes_high))
        }
        "MultiRowRangeFilter" => {
            let ranges = instance.decode::<pb::MultiRowRangeFilter>()?.row_range_list;
            let mut merged = KeyRange::union(ranges.iter().map(row_range).collect());
            // The limits count the merged ranges, so a scanner must not keep the room of the others.
            merged.shrink_to_fit();
            Filter::MultiRowRange(merged)
        }
        "FuzzyRowFilter" => {
            let keys = instance.decode::<pb::FuzzyRowFilter>()?.fuzzy_keys_data;
            let templates = keys.iter().map(template).collect::<Option<_>>();
            Filter::FuzzyRow(templates.ok_or_else(|| instance.malformed("a key and its mask differ in length"))?)
        }
        "RandomRowFilter" => {
            let chance = instance.decode::<pb::RandomRowFilter>()?.chance.clamp(0.0, 1.0);
            Filter::RandomRow { per_billion: (f64::from(chance) * 1e9) as u32 }
        }
        "TimestampsFilter" => {
            let timestamps = instance.decode::<pb::TimestampsFilter>()?.timestamps;
            Filter::Timestamps(timestamps.into_iter().map(count).collect::<Result<_>>()?)
        }
        "RowFilter" => compared(Filter::Row)?,
        "FamilyFilter" => compared(Filter::Family)?,
        "QualifierFilter" => compared(Filter::Qualifier)?,
        "ValueFilter" => compared(Filter::Value)?,
        "SingleColumnValueFilter" => Filter::SingleColumnValue(column_test(&instance.decode()?)?),
        "SingleColumnValueExcludeFilter" => {
            let filter: pb::SingleColumnValueExcludeFilter = instance.decode()?;
            Filter::SingleColumnValueExclude(column_test(&filter.single_column_value_filter)?)
        }
        "ColumnValueFilter" => {
            let ColumnTest { family, qualifier, compare, comparator, .. } = column_test(&instance.decode()?)?;
            Filter::ColumnValue { family, qualifier, compare, comparator }
        }
        "DependentColumnFilter" => {
            let filter: pb::DependentColumnFilter = instance.decode()?;
            let pb::CompareFilter { compare_op, comparator } = &filter.compare_filter;
            Filter::DependentColumn {
                family: String::from_utf8_lossy(filter.column_family()).into(),
                qualifier: Bytes::copy_from_slice(filter.column_qualifier()),
                drop: filter.drop_dependent_column(),
                value: comparator.as_ref().map(|with| comparison::convert(*compare_op, with)).transpose()?,
            }
        }
        _ => return Err(instance.unknown("filter")),
    })
}

fn column_test(filter: &pb::SingleColumnValueFilter) -> Result<ColumnTest> {
    let (compare, comparator) = comparison::convert(filter.compare_op, &filter.comparator)?;
    let family = String::from_utf8_lossy(filter.column_family());
    let mut test = ColumnTest::new(&family, filter.column_qualifier(), compare, comparator);
    (test.drop_if_missing, test.newest_only) = (filter.filter_if_missing(), filter.latest_version_only());
    Ok(test)
}

fn bound(key: Option<Bytes>, is_included: Option<bool>) -> Bound<Bytes> {
    key.map_or(Bound::Unbounded, if is_included == Some(true) { Bound::Included } else { Bound::Excluded })
}

/// An empty key is no bound.
fn row_range(range: &pb::FilterBounds) -> KeyRange {
    let key = |key: &[u8], is_after| match is_after && !key.is_empty() {
        true => KeyRange::successor(key),
        false => Bytes::copy_from_slice(key),
    };
    KeyRange { start: key(range.low(), !range.includes_low()), end: key(range.high(), range.includes_high()) }
}

/// An application marks a fixed byte with 0, and a free one with 1. On most processors the Java client rewrites the mask
/// before it sends it: a fixed byte becomes 255, and a free one 2, or 0 in old clients.
fn template(pb::BytesBytesPair { first: key, second: mask }: &pb::BytesBytesPair) -> Option<Vec<Option<u8>>> {
    let fixed = if mask.contains(&u8::MAX) { u8::MAX } else { 0 };
    let bytes = key.iter().zip(mask).map(|(&byte, &mark)| (mark == fixed).then_some(byte));
    (key.len() == mask.len()).then(|| bytes.collect())
}
