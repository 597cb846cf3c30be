//! The keys that a filter can pass, so that a read skips the rest. All lists are sorted, without overlap.

use terrace_common::KeyRange;

use super::program::{FilterProgram, Node, matching_ranges};

impl FilterProgram {
    pub fn rows(&self) -> Vec<KeyRange> {
        let leaf = |node: &Node| match node {
            Node::Row(matcher) => (matching_ranges(matcher), false),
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
                Node::Qualifier(matcher) => matching_ranges(matcher),
                Node::Qualifiers(ranges) => ranges.clone(),
                _ => vec![KeyRange::all()],
            };
            (passed, matches!(node, Node::Count { .. }))
        };
        self.narrow(self.root(), &leaf).0
    }

    /// The keys that a node must be shown, and whether the node counts what it is shown. In an `And`, the nodes after
    /// one that counts must not narrow the keys, since that would change the count.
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
