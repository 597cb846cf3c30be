//! A parsed pattern, and its translation for the `regex` crate's automata.

use std::sync::Arc;

use regex_syntax::hir::{self, Class, ClassUnicode, ClassUnicodeRange, Hir, Look};

/// Java's line terminators beyond `\n` and `\r`.
pub(super) const RARE_LINE_ENDS: [char; 3] = ['\u{85}', '\u{2028}', '\u{2029}'];

/// The `regex` crate compiles recursively, and relies on its own parser to bound the depth. That parser allows about this
/// many levels of groups, alternatives and quantifiers.
const MAX_HIR_DEPTH: usize = 190;

#[derive(Debug)]
pub struct Tree {
    pub(super) root: Node,
    /// How many groups capture.
    pub(super) groups: usize,
    /// Whether the pattern has `(?-u)` or `[[:name:]]`. Java accepts those, but they are of use only in Rust's syntax.
    pub looks_like_rust: bool,
}

#[derive(Debug)]
pub(super) enum Node {
    /// One character.
    Class(Arc<ClassUnicode>),
    Assert(Assertion),
    Sequence(Vec<Node>),
    Alternation(Vec<Node>),
    /// With the group's number, from 0.
    Capture(usize, Box<Node>),
    Repeat {
        node: Box<Node>,
        min: u32,
        max: Option<u32>,
        is_lazy: bool,
    },
    /// Keeps only the first way in which the node matches.
    Atomic(Box<Node>),
    LookAround {
        node: Box<Node>,
        is_behind: bool,
        is_negated: bool,
    },
    Backreference(usize, Case),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Assertion {
    Start,
    End,
    WordBoundary,
    NotWordBoundary,
    /// With `is_unix`, only `\n` ends a line.
    LineStart {
        is_unix: bool,
    },
    LineEnd {
        is_unix: bool,
    },
    /// The end of the text, or the place before its last line terminator.
    LastLineEnd {
        is_unix: bool,
    },
}

/// Which letters match in either case.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Case {
    Exact,
    Ascii,
    Unicode,
}

pub(super) fn class_of(characters: impl IntoIterator<Item = char>) -> ClassUnicode {
    ClassUnicode::new(characters.into_iter().map(|c| ClassUnicodeRange::new(c, c)))
}

impl Tree {
    /// An expression that finds a match in the same texts, if there is one that is not too deep to compile.
    pub fn to_hir(&self) -> Option<Hir> {
        to_hir(&self.root, true).filter(|hir| depth(hir) <= MAX_HIR_DEPTH)
    }
}

fn depth(hir: &Hir) -> usize {
    1 + hir.kind().subs().iter().map(depth).max().unwrap_or(0)
}

/// `is_last` says that nothing in the pattern follows the node. It may then consume what it should only look at.
fn to_hir(node: &Node, is_last: bool) -> Option<Hir> {
    let class = |class| Hir::class(Class::Unicode(class));
    let optional = |sub| Hir::repetition(hir::Repetition { min: 0, max: Some(1), greedy: true, sub: Box::new(sub) });
    Some(match node {
        Node::Class(set) => class(ClassUnicode::clone(set)),
        Node::Assert(Assertion::Start) => Hir::look(Look::Start),
        Node::Assert(Assertion::End) => Hir::look(Look::End),
        Node::Assert(Assertion::WordBoundary) => Hir::look(Look::WordUnicode),
        Node::Assert(Assertion::NotWordBoundary) => Hir::look(Look::WordUnicodeNegate),
        Node::Assert(Assertion::LineEnd { is_unix: true }) => Hir::look(Look::EndLF),
        Node::Assert(Assertion::LineEnd { is_unix: false }) if is_last => {
            Hir::alternation(vec![Hir::look(Look::EndCRLF), class(class_of(RARE_LINE_ENDS))])
        }
        Node::Assert(Assertion::LastLineEnd { is_unix }) if is_last => {
            let mut terminators = vec![Hir::literal(*b"\n")];
            if !is_unix {
                // `EndCRLF` does not match between `\r` and `\n`.
                let common = Hir::alternation(vec![Hir::literal(*b"\r\n"), class(class_of(['\r', '\n']))]);
                terminators =
                    vec![Hir::concat(vec![Hir::look(Look::EndCRLF), common]), class(class_of(RARE_LINE_ENDS))];
            }
            Hir::concat(vec![optional(Hir::alternation(terminators)), Hir::look(Look::End)])
        }
        Node::Sequence(nodes) => {
            let parts = nodes.iter().enumerate().map(|(at, node)| to_hir(node, is_last && at + 1 == nodes.len()));
            Hir::concat(parts.collect::<Option<_>>()?)
        }
        Node::Alternation(nodes) => {
            Hir::alternation(nodes.iter().map(|node| to_hir(node, is_last)).collect::<Option<_>>()?)
        }
        Node::Capture(_, node) => to_hir(node, is_last)?,
        &Node::Repeat { ref node, min, max, is_lazy } => {
            let sub = Box::new(to_hir(node, is_last && max == Some(1))?);
            Hir::repetition(hir::Repetition { min, max, greedy: !is_lazy, sub })
        }
        Node::Assert(_) | Node::Atomic(_) | Node::LookAround { .. } | Node::Backreference(..) => return None,
    })
}
