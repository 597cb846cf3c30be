//! A recursive-descent parser of Java's syntax.

use std::collections::HashMap;

use super::reader::{
    CANON_EQ, CASE_INSENSITIVE, COMMENTS, DOTALL, MULTILINE, Reader, Refusal, Result, UNICODE_CASE,
    UNICODE_CHARACTER_CLASS, UNIX_LINES, unsupported,
};
use super::tree::{Assertion, Node, RARE_LINE_ENDS, Tree, class_of};
use super::{class, properties};

pub fn parse(pattern: &str, flags: u32) -> Result<Tree> {
    if flags >= 2 * UNICODE_CHARACTER_CLASS {
        return Err(Refusal::from("unknown flag"));
    }
    if flags & CANON_EQ != 0 {
        return Err(unsupported("the flag CANON_EQ"));
    }
    let mut parser = Parser { reader: Reader::new(pattern, flags), groups: 0, names: HashMap::new() };
    let root = parser.alternation()?;
    if parser.reader.peek().is_some() {
        return Err(Refusal::from("unopened group"));
    }
    Ok(Tree { root, groups: parser.groups, looks_like_rust: parser.reader.looks_like_rust })
}

struct Parser {
    reader: Reader,
    /// How many capturing groups have been opened.
    groups: usize,
    names: HashMap<String, usize>,
}

impl Parser {
    fn alternation(&mut self) -> Result<Node> {
        let mut choices = vec![self.sequence()?];
        while self.reader.take_if('|') {
            choices.push(self.sequence()?);
        }
        Ok(if choices.len() == 1 { choices.remove(0) } else { Node::Alternation(choices) })
    }

    fn sequence(&mut self) -> Result<Node> {
        let mut nodes = Vec::new();
        loop {
            let atom = match self.reader.peek() {
                None | Some('|' | ')') => return Ok(Node::Sequence(nodes)),
                Some('?' | '*' | '+') => return Err(Refusal::from("a quantifier has nothing to repeat")),
                // Java lets a count repeat nothing.
                Some('{') => Some(Node::Sequence(Vec::new())),
                Some(first) => {
                    self.reader.at += 1;
                    self.atom(first)?
                }
            };
            if let Some(atom) = atom {
                nodes.push(self.quantified(atom)?);
            }
        }
    }

    /// Returns `None` for a group that only sets flags.
    fn atom(&mut self, first: char) -> Result<Option<Node>> {
        let (is_unix, is_multiline) = (self.reader.has(UNIX_LINES), self.reader.has(MULTILINE));
        Ok(Some(match first {
            '(' => return self.group(),
            '^' => Node::Assert(if is_multiline { Assertion::LineStart { is_unix } } else { Assertion::Start }),
            '$' if is_multiline => Node::Assert(Assertion::LineEnd { is_unix }),
            '$' => Node::Assert(Assertion::LastLineEnd { is_unix }),
            '.' => {
                let mut class = match (self.reader.has(DOTALL), is_unix) {
                    (true, _) => class_of([]),
                    (false, true) => class_of(['\n']),
                    (false, false) => class_of(RARE_LINE_ENDS.into_iter().chain(['\n', '\r'])),
                };
                class.negate();
                Node::Class(class.into())
            }
            '\\' => self.escape()?,
            _ => Node::Class(class::parse(&mut self.reader, first)?.into()),
        }))
    }

    fn escape(&mut self) -> Result<Node> {
        Ok(match self.reader.take_escaped()? {
            // A value is searched once, so the last match ended at its start.
            'A' | 'G' => Node::Assert(Assertion::Start),
            'z' => Node::Assert(Assertion::End),
            'Z' => Node::Assert(Assertion::LastLineEnd { is_unix: self.reader.has(UNIX_LINES) }),
            'b' if self.reader.rest().starts_with(&['{', 'g', '}']) => return Err(unsupported(r"\b{g}")),
            'b' => Node::Assert(Assertion::WordBoundary),
            'B' => Node::Assert(Assertion::NotWordBoundary),
            'X' => return Err(unsupported(r"\X")),
            'R' => {
                let pair = ['\r', '\n'].map(|c| Node::Class(class_of([c]).into()));
                let single = Node::Class(properties::predefined('v', 0).into());
                let line_break = Node::Alternation(vec![Node::Sequence(pair.into()), single]);
                // Under a quantifier, Java never takes a pair for two line breaks.
                let is_quantified = matches!(self.reader.peek(), Some('?' | '*' | '+' | '{'));
                if is_quantified { Node::Atomic(Box::new(line_break)) } else { line_break }
            }
            'k' if self.reader.take_if('<') => {
                let group = self.names.get(&self.reader.take_name('>')?);
                Node::Backreference(*group.ok_or(Refusal::from("no group has that name"))?, self.reader.case())
            }
            digit @ '1'..='9' => {
                // A further digit belongs to the number only if there is such a group already.
                let mut number = digit as usize - '0' as usize;
                while let Some(digit) = self.reader.peek().and_then(|c| c.to_digit(10))
                    && number * 10 + digit as usize <= self.groups
                {
                    number = number * 10 + digit as usize;
                    self.reader.at += 1;
                }
                Node::Backreference(number - 1, self.reader.case())
            }
            _ => {
                self.reader.at -= 1;
                Node::Class(class::parse(&mut self.reader, '\\')?.into())
            }
        })
    }

    /// Parses what follows a `(`.
    fn group(&mut self) -> Result<Option<Node>> {
        let outer_flags = self.reader.flags;
        let node = if !self.reader.take_if('?') {
            self.capture()?
        } else if self.reader.take_if('>') {
            Node::Atomic(self.body()?)
        } else {
            let has_angle = self.reader.take_if('<');
            let is_negated = self.reader.take_if('!');
            if is_negated || self.reader.take_if('=') {
                Node::LookAround { node: self.body()?, is_behind: has_angle, is_negated }
            } else if has_angle {
                self.name_group()?;
                self.capture()?
            } else if self.set_flags()? == ':' {
                *self.body()?
            } else {
                return Ok(None);
            }
        };
        self.reader.flags = outer_flags;
        Ok(Some(node))
    }

    /// Parses a group's content, and its `)`.
    fn body(&mut self) -> Result<Box<Node>> {
        self.reader.descend()?;
        let node = self.alternation()?;
        self.reader.ascend();
        if self.reader.take_if(')') { Ok(Box::new(node)) } else { Err(Refusal::from("unclosed group")) }
    }

    fn capture(&mut self) -> Result<Node> {
        self.groups += 1;
        Ok(Node::Capture(self.groups - 1, self.body()?))
    }

    fn name_group(&mut self) -> Result<()> {
        let name = self.reader.take_name('>')?;
        if !name.starts_with(|c: char| c.is_ascii_alphabetic()) || !name.chars().all(|c| c.is_ascii_alphanumeric()) {
            return Err(Refusal::from("a group's name must be a letter, followed by letters and digits"));
        }
        self.names.insert(name, self.groups).map_or(Ok(()), |_| Err(Refusal::from("two groups have the same name")))
    }

    /// Applies flags such as `i-s`, and returns the `:` or `)` after them.
    fn set_flags(&mut self) -> Result<char> {
        let mut is_clearing = false;
        loop {
            let flag = match self.reader.take() {
                Some(end @ (':' | ')')) => return Ok(end),
                Some('-') if !is_clearing => {
                    is_clearing = true;
                    continue;
                }
                Some('d') => UNIX_LINES,
                Some('i') => CASE_INSENSITIVE,
                Some('x') => COMMENTS,
                Some('m') => MULTILINE,
                Some('s') => DOTALL,
                Some('u') => UNICODE_CASE,
                Some('U') => UNICODE_CHARACTER_CLASS | UNICODE_CASE,
                Some('c') => return Err(unsupported("the flag CANON_EQ")),
                _ => return Err(Refusal::from("unknown flag")),
            };
            self.reader.looks_like_rust |= is_clearing && flag == UNICODE_CASE;
            self.reader.flags = if is_clearing { self.reader.flags & !flag } else { self.reader.flags | flag };
        }
    }

    /// Applies the quantifier that comes next, if one does.
    fn quantified(&mut self, node: Node) -> Result<Node> {
        let Some(quantifier @ ('?' | '*' | '+' | '{')) = self.reader.peek() else { return Ok(node) };
        self.reader.at += 1;
        let (min, max) = match quantifier {
            '?' => (0, Some(1)),
            '*' => (0, None),
            '+' => (1, None),
            _ => self.counts().ok_or(Refusal::from("illegal repetition"))?,
        };
        let is_lazy = self.reader.take_if('?');
        let repeat = Node::Repeat { node: Box::new(node), min, max, is_lazy };
        Ok(if !is_lazy && self.reader.take_if('+') { Node::Atomic(Box::new(repeat)) } else { repeat })
    }

    /// Parses what follows a `{`.
    fn counts(&mut self) -> Option<(u32, Option<u32>)> {
        let min = self.reader.take_number(10)?;
        let max = if self.reader.take_if(',') { self.reader.take_number(10) } else { Some(min) };
        let is_valid = (min..=i32::MAX as u32).contains(&max.unwrap_or(min));
        (is_valid && self.reader.take_if('}')).then_some((min, max))
    }
}
