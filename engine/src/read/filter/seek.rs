//! The keys that a filter can pass, so that a read skips the rest. All lists are sorted, without overlap.

use bytes::Bytes;
use terrace_common::filter::Matcher;
use terrace_common::{Compare, KeyRange};

use super::{Node, Program};

impl Program {
    pub fn rows(&self) -> Vec<KeyRange> {
        let leaf = |node: &Node| match node {
            Node::Row(matcher) => (ranges(matcher), false),
            _ => (vec![KeyRange::all()], false),
        };
        self.narrow(self.root(), &leaf).0
    }

    pub fn qualifiers(&self, family: usize) -> Vec<KeyRange> {
        let leaf = |node: &Node| {
            let passed = match node {
                Node::Families(passed) if !passed[family] => Vec::new(),
                Node::Value(Some(column), _) if column.0 != family => Vec::new(),
                Node::Value(Some(column), _) => vec![KeyRange::only(&column.1)],
                Node::Qualifier(matcher) => ranges(matcher),
                Node::Qualifiers(ranges) => ranges.clone(),
                _ => vec![KeyRange::all()],
            };
            (passed, matches!(node, Node::Count { .. }))
        };
        self.narrow(self.root(), &leaf).0
    }

    /// The keys that a node must be shown, and whether it keeps count of what it is shown. Filters that stand
    /// after one that keeps count must not narrow what it sees.
    fn narrow(&self, node: usize, leaf: &dyn Fn(&Node) -> (Vec<KeyRange>, bool)) -> (Vec<KeyRange>, bool) {
        match &self.nodes[node] {
            Node::While => (vec![KeyRange::all()], true),
            Node::Skip { .. } => self.narrow(node - 1, leaf),
            Node::And(children) => children.iter().fold((vec![KeyRange::all()], false), |(shown, counts), &child| {
                if counts {
                    return (shown, true);
                }
                let (passed, counts) = self.narrow(child, leaf);
                (KeyRange::intersect_all(&shown, &passed), counts)
            }),
            Node::Or(children) => {
                let (passed, counts): (Vec<_>, Vec<_>) = children.iter().map(|&child| self.narrow(child, leaf)).unzip();
                (KeyRange::union(passed.concat()), counts.contains(&true))
            }
            node => leaf(node),
        }
    }
}

/// The keys that may match.
pub(super) fn ranges(matcher: &Matcher) -> Vec<KeyRange> {
    let (compare, equal) = match matcher {
        Matcher::Whole(compare, key) => (compare, KeyRange::only(key)),
        Matcher::Prefix(compare, prefix) => (compare, KeyRange::prefix(prefix)),
        Matcher::Pattern(..) => return vec![KeyRange::all()],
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
