//! The keys that a filter can pass, so that a read skips the rest. All lists are sorted, without overlap.

use std::cell::Cell;

use terrace_common::KeyRange;
use terrace_env::cpu;

use super::fuzzy::Template;
use super::program::{FilterProgram, Node, matching_ranges};

/// The most ranges that narrowing may handle for a read's rows, and for its qualifiers. That takes a few milliseconds. A
/// filter that needs more is narrowed only in part, which changes no answer.
const MAX_NARROWED_RANGES: usize = 1 << 16;

impl FilterProgram {
    pub fn rows(&self) -> Vec<KeyRange> {
        let leaf = |node: &Node| match node {
            Node::Row(matcher) => (matching_ranges(matcher), false),
            Node::Rows(ranges) => (ranges.clone(), false),
            Node::FuzzyRows(templates) => (KeyRange::union(templates.iter().map(Template::range).collect()), false),
            _ => (vec![KeyRange::all()], false),
        };
        self.narrow(self.root(), &leaf, &Cell::new(MAX_NARROWED_RANGES)).0
    }

    /// Whether [`Self::rows_from`] can skip more than [`Self::rows`] does. A `While` must be shown every row.
    pub fn seeks_between_rows(&self) -> bool {
        self.has_fuzzy_rows && !self.can_stop
    }

    /// Leaves out keys that cannot pass, from `key` on in the scan's direction. `None` if no later key can pass.
    pub fn rows_from(&self, key: &[u8], reverse: bool) -> Option<KeyRange> {
        self.node_rows_from(self.root(), key, reverse)
    }

    fn node_rows_from(&self, node: usize, key: &[u8], reverse: bool) -> Option<KeyRange> {
        let nearer = |a: KeyRange, b: KeyRange| {
            let is_first = if reverse { a.ends_after(&b.end) && !b.end.is_empty() } else { a.start < b.start };
            if is_first { a } else { b }
        };
        match &self.nodes[node] {
            Node::Row(matcher) => next_range(&matching_ranges(matcher), key, reverse),
            Node::Rows(ranges) => next_range(ranges, key, reverse),
            Node::FuzzyRows(templates) => {
                cpu::spend(templates.iter().map(|template| 10 * template.cost_ns()).sum());
                templates.iter().filter_map(|template| template.keys_from(key, reverse)).reduce(nearer)
            }
            Node::Skip { .. } => self.node_rows_from(node - 1, key, reverse),
            Node::And(children) => children
                .iter()
                .try_fold(KeyRange::all(), |left, &child| left.intersect(&self.node_rows_from(child, key, reverse)?)),
            Node::Or(children) => {
                children.iter().filter_map(|&child| self.node_rows_from(child, key, reverse)).reduce(nearer)
            }
            _ => Some(KeyRange::all()),
        }
    }

    /// `families` is how many the schema has. `is_first` says that no earlier family is selected.
    pub fn qualifiers(&self, family: usize, families: usize, is_first: bool) -> Vec<KeyRange> {
        let leaf = |node: &Node| {
            let passed = match node {
                Node::Families(passed) if !passed[family] => Vec::new(),
                Node::Value(Some(column), _) if column.0 != family => Vec::new(),
                Node::Value(Some(column), _) => vec![KeyRange::only(&column.1)],
                Node::Qualifier(matcher) => matching_ranges(matcher),
                Node::Qualifiers(ranges) => ranges.clone(),
                Node::Count { from, .. } if is_first => vec![KeyRange::new(from, "")],
                _ => vec![KeyRange::all()],
            };
            (passed, node.counts_cells())
        };
        self.narrow(self.root(), &leaf, &Cell::new(MAX_NARROWED_RANGES / families)).0
    }

    /// The keys that a node must be shown, and whether the node counts what it is shown. In an `And`, the nodes after
    /// one that counts must not narrow the keys, since that would change the count.
    fn narrow(
        &self,
        node: usize,
        leaf: &dyn Fn(&Node) -> (Vec<KeyRange>, bool),
        left: &Cell<usize>,
    ) -> (Vec<KeyRange>, bool) {
        let narrowed = match &self.nodes[node] {
            _ if left.get() == 0 => (vec![KeyRange::all()], true),
            Node::While => (vec![KeyRange::all()], true),
            Node::Skip { .. } => self.narrow(node - 1, leaf, left),
            Node::And(children) => children.iter().fold((vec![KeyRange::all()], false), |(shown, counts), &child| {
                if counts {
                    return (shown, true);
                }
                let (passed, counts) = self.narrow(child, leaf, left);
                left.set(left.get().saturating_sub(shown.len()));
                (KeyRange::intersect_all(&shown, &passed), counts)
            }),
            Node::Or(children) => {
                let (passed, counts): (Vec<_>, Vec<_>) =
                    children.iter().map(|&child| self.narrow(child, leaf, left)).unzip();
                (KeyRange::union(passed.concat()), counts.contains(&true))
            }
            node => leaf(node),
        };
        left.set(left.get().saturating_sub(1 + narrowed.0.len()));
        narrowed
    }
}

/// All keys from the nearest of `ranges` that the scan has not left behind at `key`.
fn next_range(ranges: &[KeyRange], key: &[u8], reverse: bool) -> Option<KeyRange> {
    Some(match reverse {
        true => KeyRange::new("", &ranges[..ranges.partition_point(|range| range.start <= key)].last()?.end),
        false => KeyRange::new(&ranges.get(ranges.partition_point(|range| !range.ends_after(key)))?.start, ""),
    })
}
