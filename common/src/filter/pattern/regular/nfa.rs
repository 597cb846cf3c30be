//! Simulates a Thompson NFA one byte at a time. It finds only whether there is a match, so states have no priority.

use regex_automata::nfa::thompson::{NFA, State};
use regex_automata::util::primitives::StateID;

use super::STEP_NS;
use super::search::Step;

#[derive(Debug)]
pub(super) struct Simulation {
    /// The states that the last byte has led to, before any transition that reads no byte.
    active: Vec<StateID>,
    next: Vec<StateID>,
    /// For each state, one more than the last offset at which it was visited.
    visited: Vec<usize>,
}

impl Simulation {
    pub fn new(nfa: &NFA) -> Self {
        Self { active: vec![nfa.start_unanchored()], next: Vec::new(), visited: vec![0; nfa.states().len()] }
    }

    /// Reads the byte at `at`, or the end of the value, and advances `at`.
    pub fn step(&mut self, nfa: &NFA, value: &[u8], at: &mut usize) -> Step {
        let (offset, mut states) = (*at, 0);
        while let Some(id) = self.active.pop() {
            if std::mem::replace(&mut self.visited[id.as_usize()], offset + 1) == offset + 1 {
                continue;
            }
            states += 1;
            match nfa.state(id) {
                State::Match { .. } => return Step::Done(true),
                State::ByteRange { trans } => self.next.extend(trans.matches(value, offset).then_some(trans.next)),
                State::Sparse(transitions) => self.next.extend(transitions.matches(value, offset)),
                State::Dense(transitions) => self.next.extend(transitions.matches(value, offset)),
                State::Look { look, next } => {
                    self.active.extend(nfa.look_matcher().matches(*look, value, offset).then_some(*next));
                }
                State::Union { alternates } => self.active.extend_from_slice(alternates),
                State::BinaryUnion { alt1, alt2 } => self.active.extend([*alt1, *alt2]),
                State::Capture { next, .. } => self.active.push(*next),
                State::Fail => {}
            }
        }
        std::mem::swap(&mut self.active, &mut self.next);
        *at += 1;
        if self.active.is_empty() { Step::Done(false) } else { Step::Continue(2 * STEP_NS * states) }
    }
}
