//! Writes a filter in the filter language.

use std::ops::Bound;

use bytes::Bytes;

use super::comparator_text;
use super::compare::{Comparator, Compare};
use super::tree::{ColumnTest, Filter};

pub(super) fn print(filter: &Filter) -> Vec<u8> {
    let (name, arguments): (&str, Vec<Vec<u8>>) = match filter {
        Filter::Skip(inner) => return [b"SKIP ".to_vec(), operand(inner)].concat(),
        Filter::While(inner) => return [b"WHILE ".to_vec(), operand(inner)].concat(),
        Filter::And(all) => return all.iter().map(operand).collect::<Vec<_>>().join(&b" AND "[..]),
        Filter::Or(any) => return any.iter().map(operand).collect::<Vec<_>>().join(&b" OR "[..]),
        Filter::KeyOnly { length_as_value } => ("KeyOnly", vec![word(length_as_value)]),
        Filter::FirstKeyOnly => ("FirstKeyOnly", vec![]),
        Filter::Prefix(prefix) => ("Prefix", vec![string(prefix)]),
        Filter::ColumnPrefix(prefix) => ("ColumnPrefix", vec![string(prefix)]),
        Filter::MultipleColumnPrefix(prefixes) => ("MultipleColumnPrefix", prefixes.iter().map(string).collect()),
        Filter::ColumnCountGet(columns) => ("ColumnCountGet", vec![word(columns)]),
        Filter::Page(rows) => ("Page", vec![word(rows)]),
        Filter::ColumnPagination { limit, offset } => ("ColumnPagination", vec![word(limit), word(offset)]),
        Filter::ColumnPaginationFrom { limit, qualifier } => ("ColumnPagination", vec![word(limit), string(qualifier)]),
        Filter::FirstKeyValueMatchingQualifiers(qualifiers) => {
            ("FirstKeyValueMatchingQualifiers", qualifiers.iter().map(string).collect())
        }
        Filter::MultiRowRange(ranges) => {
            ("MultiRowRange", ranges.iter().flat_map(|range| [string(&range.start), string(&range.end)]).collect())
        }
        Filter::FuzzyRow(templates) => {
            ("FuzzyRow", templates.iter().flat_map(|template| fuzzy_key(template)).collect())
        }
        Filter::RandomRow { per_billion } => ("RandomRow", vec![word(f64::from(*per_billion) / 1e9)]),
        Filter::InclusiveStop(key) => ("InclusiveStop", vec![string(key)]),
        Filter::Timestamps(timestamps) => ("Timestamps", timestamps.iter().map(word).collect()),
        Filter::Row(compare, comparator) => ("Row", comparison(*compare, comparator)),
        Filter::Family(compare, comparator) => ("Family", comparison(*compare, comparator)),
        Filter::Qualifier(compare, comparator) => ("Qualifier", comparison(*compare, comparator)),
        Filter::Value(compare, comparator) => ("Value", comparison(*compare, comparator)),
        Filter::ColumnRange(low, high) => return column_range(low, high),
        Filter::SingleColumnValue(test) => ("SingleColumnValue", column_test(test)),
        Filter::SingleColumnValueExclude(test) => ("SingleColumnValueExclude", column_test(test)),
        Filter::DependentColumn { family, qualifier, drop, value } => {
            let value = value.iter().flat_map(|(compare, comparator)| comparison(*compare, comparator));
            ("DependentColumn", [string(family), string(qualifier), word(drop)].into_iter().chain(value).collect())
        }
        Filter::ColumnValue { family, qualifier, compare, comparator } => {
            ("ColumnValue", [vec![string(family), string(qualifier)], comparison(*compare, comparator)].concat())
        }
    };
    call(name, &arguments)
}

fn call(name: &str, arguments: &[Vec<u8>]) -> Vec<u8> {
    [name.as_bytes(), b"Filter(", &arguments.join(&b", "[..]), b")"].concat()
}

fn operand(filter: &Filter) -> Vec<u8> {
    match filter {
        Filter::And(_) | Filter::Or(_) => [b"(", &print(filter)[..], b")"].concat(),
        _ => print(filter),
    }
}

fn word(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

fn string(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let between_quotes: Vec<_> = bytes.as_ref().split(|&byte| byte == b'\'').collect();
    [b"'", &between_quotes.join(&b"''"[..])[..], b"'"].concat()
}

fn comparison(compare: Compare, comparator: &Comparator) -> Vec<Vec<u8>> {
    let operator = match compare {
        Compare::Less => "<",
        Compare::LessOrEqual => "<=",
        Compare::Equal => "=",
        Compare::NotEqual => "!=",
        Compare::GreaterOrEqual => ">=",
        Compare::Greater => ">",
    };
    vec![word(operator), string(comparator_text::print(comparator))]
}

/// The key and its mask.
fn fuzzy_key(template: &[Option<u8>]) -> [Vec<u8>; 2] {
    let key = Vec::from_iter(template.iter().map(|byte| byte.unwrap_or(b'?')));
    let mask = Vec::from_iter(template.iter().map(|byte| if byte.is_some() { b'0' } else { b'1' }));
    [string(key), string(mask)]
}

fn column_test(test: &ColumnTest) -> Vec<Vec<u8>> {
    let column = vec![string(&test.family), string(&test.qualifier)];
    let flags = vec![word(test.drop_if_missing), word(test.newest_only)];
    [column, comparison(test.compare, &test.comparator), flags].concat()
}

fn column_range(low: &Bound<Bytes>, high: &Bound<Bytes>) -> Vec<u8> {
    // The language reads an empty bound as no bound, so a bound that really is empty is written in an equivalent form.
    let low = match low {
        Bound::Unbounded => [string(""), word(true)],
        Bound::Excluded(key) if key.is_empty() => [string([0]), word(true)],
        Bound::Included(key) | Bound::Excluded(key) => [string(key), word(matches!(low, Bound::Included(_)))],
    };
    let high = match high {
        Bound::Unbounded => [string(""), word(true)],
        Bound::Included(key) if key.is_empty() => [string([0]), word(false)],
        Bound::Excluded(key) if key.is_empty() => {
            return print(&Filter::Qualifier(Compare::Less, Comparator::binary("")));
        }
        Bound::Included(key) | Bound::Excluded(key) => [string(key), word(matches!(high, Bound::Included(_)))],
    };
    call("ColumnRange", &[low, high].concat())
}
