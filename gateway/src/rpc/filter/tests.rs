//! What HBase 2.2's Java client cannot send. The rest is compared with a real HBase, in `tests/hbase`.

use prost::Message;
use terrace_common::fuzz::mutations;

use super::instance::PACKAGE;
use super::*;

fn filter(class: &str, message: impl Message) -> pb::Filter {
    pb::Filter { name: format!("{PACKAGE}{class}"), serialized_filter: Some(message.encode_to_vec().into()) }
}

fn row_filter(name: String, message: impl Message) -> pb::Filter {
    let comparator = Some(pb::Comparator { name, serialized_comparator: Some(message.encode_to_vec().into()) });
    let compare_filter = pb::CompareFilter { compare_op: pb::CompareType::Equal.into(), comparator };
    filter("RowFilter", pb::OneCompareFilter { compare_filter })
}

fn fuzzy(mask: &'static [u8]) -> pb::Filter {
    let key = pb::BytesBytesPair { first: "ab".into(), second: mask.into() };
    filter("FuzzyRowFilter", pb::FuzzyRowFilter { fuzzy_keys_data: vec![key] })
}

fn component() -> pb::Filter {
    let message = pb::BinaryComponentComparator { value: "a".into(), offset: 3 };
    row_filter(format!("{PACKAGE}BinaryComponentComparator"), message)
}

#[test]
fn every_form_of_a_fuzzy_mask_is_understood() {
    for mask in [&[0, 1], &[255, 2], &[255, 0]] {
        assert_eq!(decode(&fuzzy(mask)), Ok(Some(Filter::FuzzyRow(vec![vec![Some(b'a'), None]]))));
    }
}

#[test]
fn the_component_comparator_of_later_clients_is_converted() {
    assert_eq!(decode(&component()), Ok(Filter::parse("RowFilter(=, 'binarycomponent:3:a')").ok()));
}

#[test]
fn thousands_of_row_ranges_are_converted() {
    let range = |n: usize| pb::FilterBounds {
        low: Some(format!("{n:020}").into()),
        includes_low: Some(true),
        high: Some(format!("{n:020}z").into()),
        includes_high: Some(false),
    };
    let message = pb::MultiRowRangeFilter { row_range_list: (0..limits::FILTER_ROW_RANGES).map(range).collect() };
    let converted = decode(&filter("MultiRowRangeFilter", message)).unwrap();
    assert!(matches!(converted, Some(Filter::MultiRowRange(ranges)) if ranges.len() == limits::FILTER_ROW_RANGES));
}

#[test]
fn what_cannot_be_run_is_refused_for_good_with_the_cause() {
    let skip = |inner, _| filter("SkipFilter", pb::InnerFilter { filter: inner });
    let custom = pb::Filter { name: "com.example.PrefixFilter".into(), serialized_filter: None };
    for (filter, cause) in [
        (skip(custom, 0), "the class com.example.PrefixFilter"),
        (row_filter("com.example.Mine".into(), ()), "the class com.example.Mine"),
        (fuzzy(&[0]), "differ in length"),
        (filter("PageFilter", pb::LimitFilter { limit: -1 }), "-1 is negative"),
        ((0..1000).fold(component(), skip), "64 levels"),
        (filter("PrefixFilter", pb::OneKeyFilter { key: Some(vec![0; MAX_MESSAGE_BYTES].into()) }), "768 KiB"),
    ] {
        let exception = decode(&filter).unwrap_err();
        assert!(!exception.is_retryable && exception.message.contains(cause), "{exception:?}");
    }
}

#[test]
fn mutated_filters_are_converted_or_refused() {
    let list = pb::FilterList { operator: Operator::MustPassOne.into(), filters: vec![fuzzy(&[0, 1]), component()] };
    let filters = mutations(&filter("FilterList", list).encode_to_vec(), 3000).collect::<Vec<_>>();
    let converted = filters.iter().filter_map(|bytes| decode(&pb::Filter::decode(&bytes[..]).ok()?).ok());
    assert!(converted.count() > 0);
}
