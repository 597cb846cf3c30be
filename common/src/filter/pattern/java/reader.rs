//! Reads a pattern's characters, under the flags that hold at the place.

use super::tree::Case;

pub const UNIX_LINES: u32 = 1;
pub const CASE_INSENSITIVE: u32 = 2;
pub const COMMENTS: u32 = 4;
pub const MULTILINE: u32 = 8;
pub const LITERAL: u32 = 16;
pub const DOTALL: u32 = 32;
pub const UNICODE_CASE: u32 = 64;
pub const CANON_EQ: u32 = 128;
pub const UNICODE_CHARACTER_CLASS: u32 = 256;

/// Every walk of the tree is recursive, so this bounds the stack.
const MAX_DEPTH: usize = 100;
/// The ranges of characters in all of a pattern's classes take at most 1 MiB.
const MAX_RANGES: usize = 1 << 17;

/// Why a pattern is refused.
pub type Refusal = String;

pub(super) type Result<T> = std::result::Result<T, Refusal>;

pub(super) fn unsupported(what: &str) -> Refusal {
    format!("{what} is not supported")
}

pub(super) struct Reader {
    /// The pattern, in which each quoted character has become `\x{...}`.
    characters: Vec<char>,
    pub at: usize,
    pub flags: u32,
    /// See [`Tree::looks_like_rust`](super::tree::Tree::looks_like_rust).
    pub looks_like_rust: bool,
    depth: usize,
    ranges: usize,
}

impl Reader {
    pub fn new(pattern: &str, flags: u32) -> Self {
        let is_literal = flags & LITERAL != 0;
        let (mut characters, mut is_quoted, mut rest) = (Vec::new(), is_literal, pattern.chars().peekable());
        while let Some(c) = rest.next() {
            if c == '\\' && !is_literal && rest.next_if_eq(if is_quoted { &'E' } else { &'Q' }).is_some() {
                is_quoted = !is_quoted;
            } else if is_quoted {
                characters.extend(format!("\\x{{{:x}}}", u32::from(c)).chars());
            } else {
                characters.push(c);
                characters.extend(rest.next_if(|_| c == '\\'));
            }
        }
        let implied = if flags & UNICODE_CHARACTER_CLASS != 0 { UNICODE_CASE } else { 0 };
        Self { characters, at: 0, flags: flags | implied, looks_like_rust: false, depth: 0, ranges: 0 }
    }

    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn case(&self) -> Case {
        match (self.has(CASE_INSENSITIVE), self.has(UNICODE_CASE)) {
            (false, _) => Case::Exact,
            (true, false) => Case::Ascii,
            (true, true) => Case::Unicode,
        }
    }

    /// What has not been read, with its spaces and comments.
    pub fn rest(&self) -> &[char] {
        &self.characters[self.at..]
    }

    /// Moves past any spaces and comments that the flags allow, and returns the next character.
    pub fn peek(&mut self) -> Option<char> {
        while self.has(COMMENTS) {
            match self.rest().first() {
                Some(' ' | '\t'..='\r') => self.at += 1,
                Some('#') => {
                    let ends_line = |c: &char| *c == '\n' || *c == '\r' && !self.has(UNIX_LINES);
                    self.at += self.rest().iter().take_while(|c| !ends_line(c)).count();
                }
                _ => break,
            }
        }
        self.rest().first().copied()
    }

    pub fn take(&mut self) -> Option<char> {
        self.peek().inspect(|_| self.at += 1)
    }

    pub fn take_if(&mut self, wanted: char) -> bool {
        let found = self.peek() == Some(wanted);
        self.at += usize::from(found);
        found
    }

    /// Takes the character after a backslash, even if it is a space.
    pub fn take_escaped(&mut self) -> Result<char> {
        self.rest().first().copied().inspect(|_| self.at += 1).ok_or(Refusal::from("it ends with a backslash"))
    }

    pub fn take_digit(&mut self, radix: u32) -> Option<u32> {
        self.peek()?.to_digit(radix).inspect(|_| self.at += 1)
    }

    /// Takes one or more digits. The number saturates.
    pub fn take_number(&mut self, radix: u32) -> Option<u32> {
        std::iter::from_fn(|| self.take_digit(radix)).reduce(|high, low| high.saturating_mul(radix).saturating_add(low))
    }

    /// Takes a name, and the character `end` after it.
    pub fn take_name(&mut self, end: char) -> Result<String> {
        let mut name = String::new();
        while !self.take_if(end) {
            name.push(self.take().ok_or(Refusal::from("unclosed name"))?);
        }
        Ok(name)
    }

    /// Enters a group or a class.
    pub fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(unsupported(&format!("nesting past {MAX_DEPTH} levels"))) } else { Ok(()) }
    }

    pub fn ascend(&mut self) {
        self.depth -= 1;
    }

    /// Counts ranges of characters that have been built.
    pub fn count_ranges(&mut self, ranges: usize) -> Result<()> {
        self.ranges += ranges;
        if self.ranges > MAX_RANGES { Err("its classes are too large".into()) } else { Ok(()) }
    }
}
