//! The keys that a filter can pass, so that a read skips the rest. All lists are sorted, without overlap.

use std::cell::Cell;

use terrace_common::KeyRange;

use super::program::{FilterProgram, Node, matching_ranges};

/// The most ranges that narrowing may handle for a read's rows, and for its qualifiers. That takes a few milliseconds. A
/// filter that needs more is narrowed only in part, which changes no answer.
const MAX_NARROWED_RANGES: usize = 1 << 16;

impl FilterProgram {
    pub fn rows(&self) -> Vec<KeyRange> {
        let leaf = |node: &Node| match node {
            Node::Row(matcher) => (matching_ranges(matcher), false),
            _ => (vec![KeyRange::all()], false),
        };
        self.narrow(self.root(), &leaf, &Cell::new(MAX_NARROWED_RANGES)).0
    }

    /// `families` is how many the schema has.
    pub fn qualifiers(&self, family: usize, families: usize) -> Vec<KeyRange> {
        let leaf = |node: &Node| {
            let passed = match node {
                Node::Families(passed) if !passed[family] => Vec::new(),
                Node::Value(Some(column), _) if column.0 != family => Vec::new(),
                Node::Value(Some(column), _) => vec![KeyRange::only(&column.1)],
                Node::Qualifier(matcher) => matching_ranges(matcher),
                Node::Qualifiers(ranges) => ranges.clone(),
                _ => vec![KeyRange::all()],
            };
            (passed, matches!(node, Node::Count { .. }))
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
