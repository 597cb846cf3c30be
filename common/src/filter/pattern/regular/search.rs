//! Searches a long value in steps, with the fastest method that works.
//!
//! 1. If every match contains some literal, look for that. Most values are ruled out here.
//! 2. Run the lazy DFA, which skips ahead to the literals that a match can begin with.
//! 3. If the DFA gives up, simulate the NFA. The DFA gives up when it builds a state for almost every byte, or meets
//!    a byte outside ASCII in a pattern with a Unicode word boundary.

use std::task::Poll;

use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, NFA, WhichCaptures};
use regex_automata::util::prefilter::Prefilter;
use regex_automata::{Input, MatchKind, Span};
use regex_syntax::hir::{Hir, HirKind, Look};

use super::nfa::Simulation;
use super::{MAX_REGEX_BYTES, STEP_NS};

/// The library needs no NFA for a list of literals, and so accepts any that fits into a filter. This has room for those.
const MAX_NFA_BYTES: usize = 8 << 20;
/// How far a step goes at one or two nanoseconds for each byte.
const STEP_BYTES: usize = 16 << 10;
/// About what a step costs however short it is.
const STEP_OVERHEAD_NS: u64 = 50;

#[derive(Debug)]
pub(super) struct Automata {
    nfa: NFA,
    /// `None` if its cache could not hold even a few states.
    dfa: Option<DFA>,
    /// Finds the places where a match can begin.
    prefixes: Option<Prefilter>,
    /// Finds a literal that is in every match.
    required: Option<Prefilter>,
    /// If every match ends at the end of the value, the length of the longest.
    max_tail_bytes: Option<usize>,
    /// About what building one state of the DFA takes.
    state_ns: u64,
}

impl Automata {
    pub fn new(hir: &Hir, width: u64) -> Option<Self> {
        let config =
            thompson::Config::new().utf8(false).which_captures(WhichCaptures::None).nfa_size_limit(Some(MAX_NFA_BYTES));
        let nfa = thompson::Compiler::new().configure(config).build_from_hir(hir).ok()?;
        let properties = hir.properties();
        let is_anchored = properties.look_set_prefix().contains(Look::Start);
        let prefixes = if is_anchored { None } else { Prefilter::from_hir_prefix(MatchKind::LeftmostFirst, hir) };
        let required = longest_literal(hir)
            .filter(|_| !is_anchored && !prefixes.as_ref().is_some_and(Prefilter::is_fast))
            .and_then(|literal| Prefilter::new(MatchKind::LeftmostFirst, &[literal]));
        // The DFA gives up by the library's own rule.
        let config = DFA::config()
            .cache_capacity(MAX_REGEX_BYTES.max(2 * nfa.memory_usage()))
            .minimum_cache_clear_count(Some(3))
            .minimum_bytes_per_state(Some(10))
            .unicode_word_boundary(true)
            .specialize_start_states(prefixes.is_some());
        Some(Self {
            dfa: DFA::builder().configure(config).build_from_nfa(nfa.clone()).ok(),
            prefixes,
            required,
            max_tail_bytes: properties.maximum_len().filter(|_| properties.look_set_suffix().contains(Look::End)),
            state_ns: 4 * STEP_NS * width.min(nfa.states().len() as u64),
            nfa,
        })
    }

    pub fn bytes(&self) -> usize {
        let prefilters = self.prefixes.iter().chain(&self.required);
        self.nfa.memory_usage() + prefilters.map(Prefilter::memory_usage).sum::<usize>()
    }

    #[cfg(test)]
    pub fn nfa(&self) -> &NFA {
        &self.nfa
    }

    /// No match in `value` begins before this.
    fn first_offset(&self, value: &[u8]) -> usize {
        self.max_tail_bytes.map_or(0, |bytes| value.len().saturating_sub(bytes))
    }
}

/// The longest of the literals that are plainly part of every match.
fn longest_literal(hir: &Hir) -> Option<&[u8]> {
    match hir.kind() {
        HirKind::Literal(literal) => Some(&literal.0),
        HirKind::Capture(capture) => longest_literal(&capture.sub),
        HirKind::Concat(parts) => parts.iter().filter_map(longest_literal).max_by_key(|literal| literal.len()),
        _ => None,
    }
}

/// One search of one value.
#[derive(Debug)]
pub(super) struct Search {
    stage: Stage,
    /// The offset that the stage has reached.
    at: usize,
    cache: Option<Box<Cache>>,
}

#[derive(Debug)]
enum Stage {
    Literal,
    /// Without a state, the DFA has yet to start at the offset.
    Dfa(Option<LazyStateID>),
    Nfa(Simulation),
}

/// What one step has come to.
pub(super) enum Step {
    Done(bool),
    /// With about how many nanoseconds the step took.
    Continue(u64),
}

impl Search {
    pub fn new(automata: &Automata, value: &[u8], cache: Option<Box<Cache>>) -> Self {
        Self { stage: Stage::Literal, at: automata.first_offset(value), cache }
    }

    pub fn into_cache(self) -> Option<Box<Cache>> {
        self.cache
    }

    pub fn poll(&mut self, automata: &Automata, value: &[u8], spend: fn(u64) -> bool) -> Poll<bool> {
        loop {
            let from = self.at;
            let step = match &mut self.stage {
                Stage::Literal => self.find_literal(automata, value),
                &mut Stage::Dfa(state) => self.run_dfa(automata, value, state).unwrap_or_else(|| {
                    self.at = automata.first_offset(value);
                    self.stage = Stage::Nfa(Simulation::new(&automata.nfa));
                    Step::Continue(automata.state_ns)
                }),
                Stage::Nfa(simulation) => simulation.step(&automata.nfa, value, &mut self.at),
            };
            let bytes_ns = STEP_OVERHEAD_NS + 2 * self.at.saturating_sub(from) as u64;
            match step {
                Step::Done(found) => {
                    spend(bytes_ns);
                    return Poll::Ready(found);
                }
                Step::Continue(extra_ns) if spend(bytes_ns + extra_ns) => return Poll::Pending,
                Step::Continue(_) => {}
            }
        }
    }

    fn find_literal(&mut self, automata: &Automata, value: &[u8]) -> Step {
        match automata.required.as_ref().map(|required| skip(required, value, &mut self.at)) {
            Some(Skipped::All) => Step::Done(false),
            Some(Skipped::Some) => Step::Continue(0),
            Some(Skipped::ToLiteral) | None => {
                let skipped = self.at - automata.first_offset(value);
                (self.stage, self.at) = (Stage::Dfa(None), self.at - skipped);
                Step::Continue(skipped.min(STEP_BYTES) as u64)
            }
        }
    }

    /// Follows transitions that the DFA has already built, and then one more. Returns `None` if the DFA gives up.
    fn run_dfa(&mut self, automata: &Automata, value: &[u8], state: Option<LazyStateID>) -> Option<Step> {
        let dfa = automata.dfa.as_ref()?;
        let cache = &mut **self.cache.get_or_insert_with(|| Box::new(dfa.create_cache()));
        // The DFA compares the bytes that it is told of with the states that it builds.
        cache.search_start(self.at);
        let mut state = match state {
            Some(state) if !state.is_start() => state,
            _ => {
                match automata.prefixes.as_ref().map(|prefixes| skip(prefixes, value, &mut self.at)) {
                    Some(Skipped::All) => return Some(Step::Done(false)),
                    Some(Skipped::Some) => {
                        cache.search_update(self.at);
                        self.stage = Stage::Dfa(None);
                        return Some(Step::Continue(0));
                    }
                    Some(Skipped::ToLiteral) | None => {}
                }
                dfa.start_state_forward(cache, &Input::new(value).range(self.at..)).ok()?
            }
        };
        let (mut at, end) = (self.at, value.len().min(self.at + STEP_BYTES));
        if !state.is_tagged() {
            for &byte in &value[at..end] {
                let next = dfa.next_state_untagged(cache, state, byte);
                if next.is_tagged() {
                    break;
                }
                (state, at) = (next, at + 1);
            }
        }
        self.at = at;
        cache.search_update(at);
        // A match shows one byte after its end, so the end of the value takes a transition too.
        let Some(&byte) = value.get(at) else {
            return Some(Step::Done(dfa.next_eoi_state(cache, state).ok()?.is_match()));
        };
        state = dfa.next_state(cache, state, byte).ok().filter(|state| !state.is_quit())?;
        if state.is_match() || state.is_dead() {
            return Some(Step::Done(state.is_match()));
        }
        (self.stage, self.at) = (Stage::Dfa(Some(state)), at + 1);
        Some(Step::Continue(automata.state_ns))
    }
}

enum Skipped {
    ToLiteral,
    /// No literal begins in the next [`STEP_BYTES`].
    Some,
    /// The rest of the value has none.
    All,
}

/// Moves `at` towards the first of the literals.
fn skip(literals: &Prefilter, value: &[u8], at: &mut usize) -> Skipped {
    let limit = *at + STEP_BYTES;
    // Any literal that begins before the limit lies wholly within the span.
    let span = Span { start: *at, end: value.len().min(limit + literals.max_needle_len()) };
    let (offset, skipped) = match literals.find(value, span) {
        Some(found) if found.start < limit => (found.start, Skipped::ToLiteral),
        None if span.end == value.len() => (value.len(), Skipped::All),
        _ => (limit, Skipped::Some),
    };
    *at = offset;
    skipped
}
