use std::ops::Bound;

use terrace_common::filter::{Charset, JavaRegex};
use terrace_common::{BitOp, ColumnTest, Comparator, Compare, Filter, KeyRange, limits};

fn prefix(text: &'static str) -> Filter {
    Filter::Prefix(text.into())
}

#[test]
fn every_filter_is_read_and_written_back() {
    let test = ColumnTest::new("f", "q", Compare::Less, Comparator::binary("v"));
    let (family, qualifier) = (|| "f".to_owned(), || "q".into());
    let regex = || Comparator::Regex("^a:b$".into());
    for (text, filter) in [
        ("KeyOnlyFilter()", Filter::KeyOnly { length_as_value: false }),
        ("KeyOnlyFilter(TRUE)", Filter::KeyOnly { length_as_value: true }),
        (" FirstKeyOnlyFilter ( ) ", Filter::FirstKeyOnly),
        ("PrefixFilter('it''s ) AND ''')", prefix("it's ) AND '")),
        ("ColumnPrefixFilter('')", Filter::ColumnPrefix("".into())),
        ("MultipleColumnPrefixFilter('a','b')", Filter::MultipleColumnPrefix(vec!["a".into(), "b".into()])),
        ("ColumnCountGetFilter(4)", Filter::ColumnCountGet(4)),
        ("PageFilter(12)", Filter::Page(12)),
        ("ColumnPaginationFilter(3, 5)", Filter::ColumnPagination { limit: 3, offset: 5 }),
        ("InclusiveStopFilter('z')", Filter::InclusiveStop("z".into())),
        ("TimestampsFilter(5, 7)", Filter::Timestamps(vec![5, 7])),
        ("RowFilter(<=, 'binary:x')", Filter::Row(Compare::LessOrEqual, Comparator::binary("x"))),
        ("FamilyFilter(>, 'binaryprefix:x')", Filter::Family(Compare::Greater, Comparator::binary_prefix("x"))),
        ("QualifierFilter(=, 'regexstring:^a:b$')", Filter::Qualifier(Compare::Equal, regex())),
        ("ValueFilter(!=, 'substring:x')", Filter::Value(Compare::NotEqual, Comparator::Substring("x".into()))),
        ("ColumnRangeFilter('a', false, '', true)", Filter::ColumnRange(Bound::Excluded("a".into()), Bound::Unbounded)),
        ("SingleColumnValueFilter('f', 'q', <, 'binary:v')", Filter::SingleColumnValue(test.clone())),
        (
            "SingleColumnValueExcludeFilter('f', 'q', <, 'binary:v', true, false)",
            Filter::SingleColumnValueExclude(test.drop_if_missing().any_version()),
        ),
        (
            "DependentColumnFilter('f', 'q')",
            Filter::DependentColumn { family: family(), qualifier: qualifier(), drop: false, value: None },
        ),
        (
            "DependentColumnFilter('f', 'q', true, =, 'regexstring:^a:b$')",
            Filter::DependentColumn {
                family: family(),
                qualifier: qualifier(),
                drop: true,
                value: Some((Compare::Equal, regex())),
            },
        ),
        (
            "ColumnValueFilter('f', 'q', =, 'regexstring:^a:b$')",
            Filter::ColumnValue {
                family: family(),
                qualifier: qualifier(),
                compare: Compare::Equal,
                comparator: regex(),
            },
        ),
    ] {
        assert_eq!(Filter::parse(text).unwrap(), filter, "{text}");
        assert_eq!(Filter::parse(filter.to_text()).unwrap(), filter, "{text}");
    }
}

#[test]
fn the_filters_of_version_2_are_read_and_written_back() {
    let value = |comparator| Filter::Value(Compare::Equal, comparator);
    let java = JavaRegex { pattern: "a:b".into(), flags: 2, charset: Charset::Latin1 };
    for (text, filter) in [
        (
            "MultiRowRangeFilter('a', 'b', 'x', '')",
            Filter::MultiRowRange(vec![KeyRange::new("a", "b"), KeyRange::new("x", "")]),
        ),
        (
            "FuzzyRowFilter('a_', '01', '_''', '\x01\x00')",
            Filter::FuzzyRow(vec![vec![Some(b'a'), None], vec![None, Some(b'\'')]]),
        ),
        ("RandomRowFilter(0.000000007)", Filter::RandomRow { per_billion: 7 }),
        ("ColumnPaginationFilter(3, 'q')", Filter::ColumnPaginationFrom { limit: 3, qualifier: "q".into() }),
        ("FirstKeyValueMatchingQualifiersFilter('a')", Filter::FirstKeyValueMatchingQualifiers(vec!["a".into()])),
        ("ValueFilter(=, 'long:-7')", value(Comparator::Long(-7))),
        ("ValueFilter(=, 'bigdecimal:1.50')", value(Comparator::BigDecimal("1.50".into()))),
        ("ValueFilter(=, 'bitxor:a')", value(Comparator::Bit(BitOp::Xor, "a".into()))),
        ("ValueFilter(=, 'binarycomponent:2::')", value(Comparator::BinaryComponent { offset: 2, bytes: ":".into() })),
        ("ValueFilter(=, 'javaregex:2:ISO-8859-1:a:b')", value(Comparator::JavaRegex(java))),
    ] {
        assert_eq!(Filter::parse(text).unwrap(), filter, "{text}");
        assert_eq!(Filter::parse(filter.to_text()).unwrap(), filter, "{text}");
        assert_eq!(prefix("a").and(filter).needs_version_2(), !text.contains("javaregex"), "{text}");
    }
    assert!(!Filter::parse("RowFilter(=, 'regexstringnocase:a')").unwrap().needs_version_2());
}

#[test]
fn comparators_of_numbers_bits_and_components_compare_as_in_hbase() {
    let test = |comparison: &str, stored: &[u8]| {
        let Filter::Value(compare, with) = Filter::parse(format!("ValueFilter({comparison})")).unwrap() else {
            panic!()
        };
        with.matcher(compare).unwrap().matches(stored)
    };
    for (comparison, passed, dropped) in [
        ("<, 'long:1'", &(-1i64).to_be_bytes()[..], &1i64.to_be_bytes()[..]),
        ("=, 'bigdecimal:1.5'", &[0, 0, 0, 2, 0, 150], &[0, 0, 0, 2, 150]),
        ("=, 'bitand:\x06'", &[2], &[9]),
        ("=, 'bitor:\x00'", &[1], &[1, 1]),
        ("!=, 'bitxor:a'", b"a", b"b"),
        ("=, 'binarycomponent:1:bc'", b"abcd", b"bc"),
        ("<, 'binarycomponent:2:c'", b"z", b"aac"),
        ("=, 'regexstringnocase:^row'", b"ROW1", b"a row"),
    ] {
        assert_eq!((test(comparison, passed), test(comparison, dropped)), (Ok(true), Ok(false)), "{comparison}");
    }
    assert!(test("=, 'long:1'", b"abc").unwrap_err().message().contains("needs 8 bytes, and has met 3"));
    assert!(test("=, 'bigdecimal:1'", b"abc").unwrap_err().message().contains("has met 3"));
}

#[test]
fn skip_and_while_bind_tightest_then_and_then_or() {
    let text = "PrefixFilter('a') OR SKIP PrefixFilter('b') AND WHILE (PrefixFilter('c') OR PrefixFilter('d'))";
    let both = Filter::Skip(prefix("b").into()).and(Filter::While(prefix("c").or(prefix("d")).into()));
    let expected = prefix("a").or(both);
    assert_eq!(Filter::parse(text).unwrap(), expected);
    assert_eq!(Filter::parse(expected.to_text()).unwrap(), expected);
}

#[test]
fn errors_point_at_the_place() {
    for (text, position, problem) in [
        ("", 1, "expected a filter"),
        ("NoSuchFilter()", 1, "no filter named 'NoSuchFilter'"),
        ("PrefixFilter('a", 14, "never closed"),
        ("PrefixFilter(a)", 14, "single quotes"),
        ("PrefixFilter('a', 'b')", 17, "expected ')'"),
        ("PageFilter(-1)", 12, "whole number"),
        ("RowFilter(=)", 12, "another argument"),
        ("RowFilter(~, 'binary:a')", 11, "one of <"),
        ("RowFilter(=, 'a')", 14, "begins with binary:"),
        ("RowFilter(<, 'substring:a')", 14, "only = and !="),
        ("RowFilter(=, 'regexstring:(')", 14, "unclosed group"),
        ("RowFilter(<, 'bitor:a')", 14, "only = and !="),
        ("RowFilter(<, 'long:1.5')", 14, "whole number"),
        ("RowFilter(<, 'bigdecimal:1,5')", 14, "not a decimal number"),
        ("RowFilter(=, 'javaregex:0:GBK:a')", 14, "charset 'GBK'"),
        ("FuzzyRowFilter('ab', '0')", 22, "for each byte"),
        ("RandomRowFilter(1.5)", 17, "from 0 to 1"),
        ("KeyOnlyFilter() KeyOnlyFilter()", 17, "AND, OR or the end"),
        ("KeyOnlyFilter() AND", 20, "expected a filter"),
    ] {
        let error = Filter::parse(text).unwrap_err().to_string();
        assert!(error.contains(&format!("position {position},")) && error.contains(problem), "{text}: {error}");
    }
}

#[test]
fn length_and_depth_are_limited() {
    let nested = |levels: usize| format!("{}KeyOnlyFilter(){}", "(".repeat(levels - 1), ")".repeat(levels - 1));
    assert!(Filter::parse(nested(limits::FILTER_DEPTH)).is_ok());
    assert!(Filter::parse(nested(limits::FILTER_DEPTH + 1)).unwrap_err().message().contains("64 levels"));

    let long = |bytes: usize| format!("PrefixFilter('{}')", "x".repeat(bytes - "PrefixFilter('')".len()));
    assert!(Filter::parse(long(limits::FILTER_BYTES)).is_ok());
    assert!(Filter::parse(long(limits::FILTER_BYTES + 1)).unwrap_err().message().contains("64 KiB"));
}

#[test]
fn row_ranges_have_limits_of_their_own() {
    let ranges = |count: usize, width: usize| {
        let range = |n| KeyRange::new(format!("{n:0width$}"), format!("{n:0width$}z"));
        Filter::MultiRowRange((0..count).map(range).collect())
    };
    let refusal = |filter: Filter| filter.validate().unwrap_err().to_string();
    let most = ranges(limits::FILTER_ROW_RANGES, 20);
    assert!(Filter::parse(most.to_text()).unwrap() == most);
    assert!(refusal(most.or(ranges(1, 20))).contains("10000 row ranges"));
    assert!(refusal(ranges(270, 1000)).contains("512 KiB"));
    let long = Filter::Prefix(vec![b'x'; limits::FILTER_BYTES].into());
    assert!(refusal(ranges(1, 20).and(long)).contains("64 KiB"));
}

#[test]
fn no_prefix_of_a_filter_panics() {
    let text = b"SKIP (ValueFilter(!=, 'binary:\xff''') OR ColumnRangeFilter('a', true, 'b', false))";
    assert!((0..text.len()).all(|len| Filter::parse(&text[..len]).is_err()));
    assert!(Filter::parse(text).is_ok());
}
