use std::ops::Bound;

use terrace_common::{ColumnTest, Comparator, Compare, Filter, limits};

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
fn no_prefix_of_a_filter_panics() {
    let text = b"SKIP (ValueFilter(!=, 'binary:\xff''') OR ColumnRangeFilter('a', true, 'b', false))";
    assert!((0..text.len()).all(|len| Filter::parse(&text[..len]).is_err()));
    assert!(Filter::parse(text).is_ok());
}
