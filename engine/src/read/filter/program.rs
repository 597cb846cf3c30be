//! Compiles a filter into a flat list of nodes.

use std::ops::Bound;

use bytes::Bytes;
use terrace_common::filter::Matcher;
use terrace_common::{ColumnTest, Comparator, Compare, Filter, KeyRange, Result, Schema};

use super::fuzzy::Template;
use super::patterns::CompiledPatterns;

/// A filter's nodes, each after its children. The root is last.
#[derive(Debug)]
pub(crate) struct FilterProgram {
    pub(super) nodes: Vec<Node>,
    /// Whether there is a `While`, which can end the scan. Its state depends on every row and cell that it is shown.
    pub(super) can_stop: bool,
    pub(super) has_fuzzy_rows: bool,
}

/// A family's position in the schema, and a qualifier.
#[derive(Debug)]
pub(super) struct ColumnRef(pub usize, pub Bytes);

/// What is returned of a cell that passes. Where nodes disagree, the greatest variant wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Keep {
    Value,
    Key,
    Length,
}

#[derive(Debug)]
pub(super) enum Node {
    /// Passes every cell, without its value.
    Strip(Keep),
    /// Passes the columns of each row whose ordinals lie in the range. Counting begins at the first qualifier that is not
    /// below `from`.
    Count {
        from: Bytes,
        columns: std::ops::Range<u64>,
        one_version: bool,
    },
    /// Passes each row's cells until it has passed one with any of these qualifiers, which are sorted.
    UntilQualifier(Vec<Bytes>),
    Page(u64),
    Row(Matcher),
    /// Sorted, without overlap.
    Rows(Vec<KeyRange>),
    FuzzyRows(Vec<Template>),
    /// Passes this many rows in a billion.
    RandomRows(u32),
    /// Whether each family passes, by its position in the schema.
    Families(Vec<bool>),
    Qualifier(Matcher),
    /// Sorted, without overlap.
    Qualifiers(Vec<KeyRange>),
    /// Sorted.
    Timestamps(Vec<u64>),
    Value(Option<ColumnRef>, Matcher),
    /// Passes or drops the whole row by the value of one column.
    Single {
        column: ColumnRef,
        value: Matcher,
        drop_if_missing: bool,
        newest_only: bool,
        exclude: bool,
    },
    /// Passes the cells that have the timestamp of a matching version of the reference column.
    Dependent {
        column: ColumnRef,
        value: Option<Matcher>,
        exclude: bool,
    },
    /// Drops a row unless its child passes every cell. The child is the node before it, and `first` is its first
    /// descendant.
    Skip {
        first: usize,
    },
    /// Passes nothing more once its child, the node before it, has refused anything.
    While,
    And(Vec<usize>),
    Or(Vec<usize>),
}

impl Node {
    /// Whether what the node passes depends on the cells of the row that it has been shown before.
    pub fn counts_cells(&self) -> bool {
        matches!(self, Self::Count { .. } | Self::UntilQualifier(_))
    }
}

impl FilterProgram {
    pub fn new(filter: &Filter, schema: &Schema, reverse: bool, patterns: &CompiledPatterns) -> Result<Self> {
        let mut program = Self { nodes: Vec::new(), can_stop: false, has_fuzzy_rows: false };
        program.compile(filter, schema, reverse, patterns)?;
        Ok(program)
    }

    /// Whether the filter reads a column of the family, selected or not.
    pub fn probes(&self, family: usize) -> bool {
        self.nodes.iter().any(
            |node| matches!(node, Node::Single { column, .. } | Node::Dependent { column, .. } if column.0 == family),
        )
    }

    pub(super) fn root(&self) -> usize {
        self.nodes.len() - 1
    }

    fn compile(
        &mut self,
        filter: &Filter,
        schema: &Schema,
        reverse: bool,
        patterns: &CompiledPatterns,
    ) -> Result<usize> {
        let first = self.nodes.len();
        let children = filter
            .children()
            .iter()
            .map(|child| self.compile(child, schema, reverse, patterns))
            .collect::<Result<_>>()?;
        let matcher = |compare, with: &Comparator| with.matcher_with(compare, |with| patterns.pattern(with));
        let column =
            |family: &str, qualifier: &Bytes| schema.position(family).map(|at| ColumnRef(at, qualifier.clone()));
        let single = |test: &ColumnTest, exclude| {
            let (column, value) = (column(&test.family, &test.qualifier)?, matcher(test.compare, &test.comparator)?);
            let ColumnTest { drop_if_missing, newest_only, .. } = *test;
            Result::<_>::Ok(Node::Single { column, value, drop_if_missing, newest_only, exclude })
        };
        let node = match filter {
            Filter::KeyOnly { length_as_value } => Node::Strip(if *length_as_value { Keep::Length } else { Keep::Key }),
            Filter::FirstKeyOnly => Node::Count { from: Bytes::new(), columns: 0..1, one_version: true },
            Filter::ColumnCountGet(limit) => Node::Count { from: Bytes::new(), columns: 0..*limit, one_version: false },
            Filter::ColumnPagination { limit, offset } => {
                Node::Count { from: Bytes::new(), columns: *offset..offset.saturating_add(*limit), one_version: true }
            }
            Filter::ColumnPaginationFrom { limit, qualifier } => {
                Node::Count { from: qualifier.clone(), columns: 0..*limit, one_version: true }
            }
            Filter::FirstKeyValueMatchingQualifiers(qualifiers) => Node::UntilQualifier(sorted(qualifiers)),
            Filter::MultiRowRange(ranges) => Node::Rows(KeyRange::union(ranges.clone())),
            Filter::FuzzyRow(templates) => {
                Node::FuzzyRows(templates.iter().map(|bytes| Template::new(bytes)).collect())
            }
            Filter::RandomRow { per_billion } => Node::RandomRows(*per_billion),
            Filter::Page(rows) => Node::Page(*rows),
            Filter::Prefix(prefix) => Node::Row(Matcher::Prefix(Compare::Equal, prefix.clone())),
            Filter::InclusiveStop(key) => Node::Row(Matcher::Whole(
                if reverse { Compare::GreaterOrEqual } else { Compare::LessOrEqual },
                key.clone(),
            )),
            Filter::Row(compare, with) => Node::Row(matcher(*compare, with)?),
            Filter::Family(compare, with) => {
                Node::Families(match (matcher(*compare, with)?, patterns.family_matches(with)) {
                    (Matcher::Pattern(wanted, _), Some(found)) => found.iter().map(|found| *found == wanted).collect(),
                    (matcher, _) => {
                        let names = schema.families.iter().map(|(_, family)| family.name.as_bytes());
                        names.map(|name| matcher.matches(name)).collect::<Result<_>>()?
                    }
                })
            }
            Filter::Qualifier(compare, with) => Node::Qualifier(matcher(*compare, with)?),
            Filter::ColumnPrefix(prefix) => Node::Qualifiers(vec![KeyRange::prefix(prefix)]),
            Filter::MultipleColumnPrefix(prefixes) => {
                Node::Qualifiers(KeyRange::union(prefixes.iter().map(KeyRange::prefix).collect()))
            }
            Filter::ColumnRange(low, high) => {
                let side = |bound: &Bound<Bytes>, included, excluded| match bound {
                    Bound::Included(key) => matching_ranges(&Matcher::Whole(included, key.clone())),
                    Bound::Excluded(key) => matching_ranges(&Matcher::Whole(excluded, key.clone())),
                    Bound::Unbounded => vec![KeyRange::all()],
                };
                let low = side(low, Compare::GreaterOrEqual, Compare::Greater);
                Node::Qualifiers(KeyRange::intersect_all(&low, &side(high, Compare::LessOrEqual, Compare::Less)))
            }
            Filter::Timestamps(timestamps) => Node::Timestamps(sorted(timestamps)),
            Filter::Value(compare, with) => Node::Value(None, matcher(*compare, with)?),
            Filter::ColumnValue { family, qualifier, compare, comparator } => {
                Node::Value(Some(column(family, qualifier)?), matcher(*compare, comparator)?)
            }
            Filter::SingleColumnValue(test) => single(test, false)?,
            Filter::SingleColumnValueExclude(test) => single(test, true)?,
            Filter::DependentColumn { family, qualifier, drop, value } => {
                let value = value.as_ref().map(|(compare, with)| matcher(*compare, with)).transpose()?;
                Node::Dependent { column: column(family, qualifier)?, value, exclude: *drop }
            }
            Filter::Skip(_) => Node::Skip { first },
            Filter::While(_) => Node::While,
            Filter::And(_) => Node::And(children),
            Filter::Or(_) => Node::Or(children),
            _ => return Err(terrace_common::Error::invalid("this server does not know one of the filters")),
        };
        self.can_stop |= matches!(node, Node::While);
        self.has_fuzzy_rows |= matches!(node, Node::FuzzyRows(_));
        self.nodes.push(node);
        Ok(self.root())
    }
}

fn sorted<T: Ord + Clone>(items: &[T]) -> Vec<T> {
    let mut items = items.to_vec();
    items.sort_unstable();
    items
}

/// The keys that may match.
pub(super) fn matching_ranges(matcher: &Matcher) -> Vec<KeyRange> {
    let (compare, equal) = match matcher {
        Matcher::Whole(compare, key) => (compare, KeyRange::only(key)),
        Matcher::Prefix(compare, prefix) => (compare, KeyRange::prefix(prefix)),
        _ => return vec![KeyRange::all()],
    };
    let less = (!equal.start.is_empty()).then(|| KeyRange { start: Bytes::new(), end: equal.start.clone() });
    let greater = (!equal.end.is_empty()).then(|| KeyRange { start: equal.end.clone(), end: Bytes::new() });
    let parts = match compare {
        Compare::Less => [less, None],
        Compare::LessOrEqual => [less, Some(equal)],
        Compare::Equal => [Some(equal), None],
        Compare::NotEqual => [less, greater],
        Compare::GreaterOrEqual => [Some(equal), greater],
        Compare::Greater => [greater, None],
    };
    KeyRange::union(parts.into_iter().flatten().collect())
}
