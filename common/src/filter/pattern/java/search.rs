//! Runs a [`Program`] over UTF-8 text by backtracking, in bounded time and memory.

use std::task::Poll;

use regex_automata::util::look::{Look, LookMatcher};
use regex_syntax::hir::ClassUnicode;

use super::program::{Instruction, Program};
use super::tree::{Assertion, Case, RARE_LINE_ENDS};
use crate::{Error, Result};

/// One search may take this many steps, and some more for each byte. That lets a quadratic search finish on a few KiB, and
/// a linear one on any value, and ends an exponential one within about a second.
const MAX_STEPS: u64 = 1 << 26;
const MAX_STEPS_PER_BYTE: u64 = 32;
/// These take 8 MiB. Java's own stack overflows long before.
const MAX_FRAMES: usize = 1 << 18;
const STEPS_BETWEEN_PAUSES: u64 = 1 << 10;
const STEP_NS: u64 = 10;
/// The value of a slot that has not been written.
const UNSET: usize = usize::MAX;

/// What to do after a failure.
#[derive(Debug)]
enum Frame {
    /// Go on at this instruction and offset.
    Choice { next: usize, at: usize },
    /// Give back one character of the run `start..end`, and go on at this instruction.
    Run { next: usize, start: usize, end: usize },
    /// Undo a write to a slot, and fail further.
    Restore { slot: usize, value: usize },
}

/// One search of one text.
#[derive(Debug)]
pub struct Search {
    /// The offset at which the current attempt began.
    start: usize,
    /// The next instruction.
    next: usize,
    at: usize,
    slots: Vec<usize>,
    stack: Vec<Frame>,
    steps: u64,
    max_steps: u64,
}

impl Search {
    pub fn new(program: &Program, text: &[u8]) -> Self {
        let (slots, max_steps) = (vec![UNSET; program.slots], MAX_STEPS + MAX_STEPS_PER_BYTE * text.len() as u64);
        Self { start: 0, next: 0, at: 0, slots, stack: Vec::new(), steps: program.slots as u64, max_steps }
    }

    pub fn poll(&mut self, program: &Program, text: &[u8], spend: fn(u64) -> bool) -> Poll<Result<bool>> {
        loop {
            let (before, mut found) = (self.steps, None);
            while found.is_none() && self.steps < before + STEPS_BETWEEN_PAUSES && self.stack.len() < MAX_FRAMES - 2 {
                found = self.step(program, text);
            }
            let is_spent = spend(STEP_NS * (self.steps - before));
            let resource = match found {
                Some(found) => return Poll::Ready(Ok(found)),
                None if self.steps > self.max_steps => "time",
                None if self.stack.len() >= MAX_FRAMES - 2 => "memory",
                None if is_spent => return Poll::Pending,
                None => continue,
            };
            return Poll::Ready(Err(Error::invalid(format!(
                "a regular expression needs too much {resource} to backtrack through {} bytes: simplify it, or remove \
                 its look-around, backreferences and possessive quantifiers",
                text.len()
            ))));
        }
    }

    /// Runs one instruction, which pushes at most two frames. Returns the answer once it is known.
    fn step(&mut self, program: &Program, text: &[u8]) -> Option<bool> {
        let instruction = &program.instructions[self.next];
        self.steps += 1;
        self.next += 1;
        let mut succeeds = true;
        match *instruction {
            Instruction::Forward(ref class) => succeeds = self.consume(class, text),
            Instruction::Backward(ref class) => match char_before(text, self.at) {
                Some(c) if contains(class, c) => self.at -= c.len_utf8(),
                _ => succeeds = false,
            },
            Instruction::EnterStar => self.stack.push(Frame::Run { next: self.next + 1, start: self.at, end: self.at }),
            Instruction::Star(ref class) => {
                if self.consume(class, text) {
                    self.next -= 1;
                } else if let Some(Frame::Run { end, .. }) = self.stack.last_mut() {
                    *end = self.at;
                }
            }
            Instruction::Assert(assertion) => succeeds = holds(assertion, text, self.at),
            Instruction::Split(first, second) => {
                self.stack.push(Frame::Choice { next: second, at: self.at });
                self.next = first;
            }
            Instruction::Jump(target) => self.next = target,
            Instruction::SavePosition(slot) => self.write(slot, self.at),
            Instruction::RestorePosition(slot) => self.at = self.slots[slot],
            Instruction::ExitIfEmpty { slot, exit } if self.slots[slot] == self.at => self.next = exit,
            Instruction::ExitIfEmpty { .. } => {}
            Instruction::Capture { slot, group } => {
                let saved = self.slots[slot];
                self.write(2 * group, saved.min(self.at));
                self.write(2 * group + 1, saved.max(self.at));
            }
            Instruction::Backreference(group, case) => succeeds = self.consume_group(group, case, text),
            Instruction::Mark(slot) => self.write(slot, self.stack.len() + 1),
            Instruction::Cut(slot) => {
                let mark = self.slots[slot];
                self.steps += (self.stack.len() - mark) as u64;
                self.stack.extract_if(mark.., |frame| !matches!(frame, Frame::Restore { .. })).for_each(drop);
            }
            Instruction::Fail => succeeds = false,
            Instruction::Match => return Some(true),
        }
        (!succeeds && !self.backtrack(program, text)).then_some(false)
    }

    fn write(&mut self, slot: usize, value: usize) {
        self.stack.push(Frame::Restore { slot, value: std::mem::replace(&mut self.slots[slot], value) });
    }

    fn consume(&mut self, class: &ClassUnicode, text: &[u8]) -> bool {
        char_after(text, self.at).filter(|c| contains(class, *c)).inspect(|c| self.at += c.len_utf8()).is_some()
    }

    fn consume_group(&mut self, group: usize, case: Case, text: &[u8]) -> bool {
        let (mut from, end) = (self.slots[2 * group], self.slots[2 * group + 1]);
        while from < end {
            self.steps += 1;
            let (Some(a), Some(b)) = (char_after(text, from), char_after(text, self.at)) else { return false };
            let is_same = match case {
                Case::Exact => a == b,
                Case::Ascii => a.eq_ignore_ascii_case(&b),
                Case::Unicode => a.to_uppercase().eq(b.to_uppercase()) || a.to_lowercase().eq(b.to_lowercase()),
            };
            if !is_same {
                return false;
            }
            from += a.len_utf8();
            self.at += b.len_utf8();
        }
        end != UNSET
    }

    /// Resumes the latest choice, or else begins an attempt at the next character. Returns false if there is neither.
    fn backtrack(&mut self, program: &Program, text: &[u8]) -> bool {
        while let Some(frame) = self.stack.pop() {
            match frame {
                Frame::Choice { next, at } => {
                    (self.next, self.at) = (next, at);
                    return true;
                }
                Frame::Run { next, start, end } => {
                    if let Some(last) = char_before(text, end).filter(|_| end > start) {
                        (self.next, self.at) = (next, end - last.len_utf8());
                        self.stack.push(Frame::Run { next, start, end: self.at });
                        return true;
                    }
                }
                Frame::Restore { slot, value } => self.slots[slot] = value,
            }
        }
        let Some(skipped) = char_after(text, self.start).filter(|_| !program.is_anchored()) else { return false };
        self.start += skipped.len_utf8();
        (self.next, self.at) = (0, self.start);
        true
    }
}

fn char_after(text: &[u8], at: usize) -> Option<char> {
    match *text.get(at)? {
        ascii @ 0..0x80 => Some(ascii.into()),
        lead => str::from_utf8(text.get(at..at + lead.leading_ones() as usize)?).ok()?.chars().next(),
    }
}

fn char_before(text: &[u8], at: usize) -> Option<char> {
    char_after(text, text[..at].iter().rposition(|byte| !matches!(byte, 0x80..0xC0))?)
}

fn contains(class: &ClassUnicode, c: char) -> bool {
    let ranges = class.ranges();
    ranges.get(ranges.partition_point(|range| range.end() < c)).is_some_and(|range| range.start() <= c)
}

fn holds(assertion: Assertion, text: &[u8], at: usize) -> bool {
    let (before, after) = (char_before(text, at), char_after(text, at));
    let ends_line = |c: char, is_unix: bool| {
        let is_inside_crlf = (before, after) == (Some('\r'), Some('\n'));
        if is_unix { c == '\n' } else { !is_inside_crlf && (c == '\n' || c == '\r' || RARE_LINE_ENDS.contains(&c)) }
    };
    match assertion {
        Assertion::Start => before.is_none(),
        Assertion::End => after.is_none(),
        Assertion::WordBoundary => LookMatcher::new().matches(Look::WordUnicode, text, at),
        Assertion::NotWordBoundary => !LookMatcher::new().matches(Look::WordUnicode, text, at),
        // In Java no line starts at the end of the text, even if that is empty.
        Assertion::LineStart { is_unix } => after.is_some() && before.is_none_or(|c| ends_line(c, is_unix)),
        Assertion::LineEnd { is_unix } => after.is_none_or(|c| ends_line(c, is_unix)),
        Assertion::LastLineEnd { is_unix } => {
            after.is_none_or(|c| ends_line(c, is_unix) && (at + c.len_utf8() == text.len() || &text[at..] == b"\r\n"))
        }
    }
}

#[test]
fn a_search_pauses_and_ends_at_its_limits() {
    let search = |pattern: &str, text: &[u8], max_steps| {
        let program = Program::new(&super::parse(pattern, 0).unwrap()).unwrap();
        let mut search = Search { max_steps, ..Search::new(&program, text) };
        assert!(search.poll(&program, text, |_| true).is_pending());
        search.poll(&program, text, |_| false).map_err(|error| error.to_string())
    };
    let fails_for = |found, cause| matches!(found, Poll::Ready(Err::<bool, String>(error)) if error.contains(cause));
    let long = vec![b'a'; MAX_FRAMES];
    assert_eq!(search("^(?!b)a*$", &long, MAX_STEPS), Poll::Ready(Ok(true)));
    assert!(fails_for(search("^((?!b).)*$", &long, MAX_STEPS), "too much memory"));
    assert!(fails_for(search(r"(a+)+\1b", &long[..50], 100_000), "too much time"));
}
