//! The history of one register, and the check that it is linearizable.
//!
//! The check is Wing and Gong's search for an order of the calls, with Lowe's memory of the positions that it has tried.
//! It tries calls in the order of their replies, which is nearly always right, and a write in doubt only when nothing
//! else fits. It reads no clock and starts no thread, so it can run inside a simulation.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::time::Duration;

use crate::register::{Call, State};

/// The search is exponential in the number of concurrent writes, so it needs a limit. This one takes a few seconds.
const MAX_POSITIONS: usize = 2_000_000;
/// How many calls before the one that cannot be explained, and how many possible states, an error lists.
const SHOWN_CALLS: usize = 30;
const SHOWN_STATES: usize = 8;

#[derive(Debug, Clone)]
pub struct Event {
    /// The operation's name in reports.
    pub kind: &'static str,
    pub call: Call,
    /// The call takes effect strictly between the two times.
    pub called: Duration,
    /// `None` for a write *in doubt*, whose outcome is unknown. It may take effect at any later time, or never.
    pub returned: Option<Duration>,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let returned = self.returned.map_or("unknown".into(), |at| format!("{:.6}", at.as_secs_f64()));
        write!(f, "{:.6} to {returned}: {}, {:?}", self.called.as_secs_f64(), self.kind, self.call)
    }
}

/// The calls that have been put in order so far, as indexes, and the state that they leave.
#[derive(Clone, Default)]
struct Position {
    /// The first answered call that is not in order yet.
    next: usize,
    /// The answered calls after `next` that are in order.
    ahead: BTreeSet<usize>,
    /// The writes in doubt that have taken effect.
    doubts: BTreeSet<usize>,
    state: State,
}

struct Search<'a> {
    /// The answered calls in the order of their replies, and then the writes in doubt.
    events: Vec<&'a Event>,
    answered: usize,
    /// For each answered call, the earliest time at which it or a later one was made.
    earliest_call: Vec<Duration>,
}

impl<'a> Search<'a> {
    fn new(events: &'a [Event]) -> Self {
        let mut events: Vec<_> = events.iter().collect();
        events.sort_by_key(|event| event.returned.unwrap_or(Duration::MAX));
        let answered = events.partition_point(|event| event.returned.is_some());
        let mut earliest_call: Vec<_> = events[..answered].iter().map(|event| event.called).collect();
        for at in (1..answered).rev() {
            earliest_call[at - 1] = earliest_call[at - 1].min(earliest_call[at]);
        }
        Self { events, answered, earliest_call }
    }

    /// The answered call `next`, and the calls after it that may take effect before it.
    fn concurrent(&self, next: usize) -> impl Iterator<Item = usize> {
        let deadline = self.events[next].returned.expect("the call is answered");
        let answered = (next + 1..self.answered).take_while(move |&at| self.earliest_call[at] < deadline);
        let others = answered.chain(self.answered..self.events.len());
        [next].into_iter().chain(others.filter(move |&at| self.events[at].called < deadline))
    }

    /// The positions that are one call further, the likeliest first.
    fn successors(&self, from: &Position) -> Vec<Position> {
        let mut successors = Vec::new();
        for at in self.concurrent(from.next).filter(|at| !from.ahead.contains(at) && !from.doubts.contains(at)) {
            let call = &self.events[at].call;
            let Some(state) = call.step(&from.state) else { continue };
            let mut to = Position { next: from.next, ahead: from.ahead.clone(), doubts: from.doubts.clone(), state };
            let ordered = if at < self.answered { &mut to.ahead } else { &mut to.doubts };
            ordered.insert(at);
            while to.ahead.remove(&to.next) {
                to.next += 1;
            }
            // A call that fits here and changes nothing cannot be needed anywhere else.
            if call.only_reads() {
                return vec![to];
            }
            successors.push(to);
        }
        successors
    }

    fn describe(&self, stuck: usize, states: &BTreeSet<State>) -> String {
        let states: Vec<_> = states.iter().take(SHOWN_STATES).collect();
        let mut shown: Vec<_> = (stuck.saturating_sub(SHOWN_CALLS)..stuck).chain(self.concurrent(stuck)).collect();
        shown.sort_by_key(|&at| self.events[at].called);
        let line = |&at: &usize| format!("\n  {} {}", if at == stuck { ">" } else { " " }, self.events[at]);
        let calls: String = shown.iter().map(line).collect();
        format!(
            "no order explains the call at {}\nExpected a state among {states:?}. The calls:{calls}",
            self.events[stuck]
        )
    }
}

/// A history that is too hard to decide does not pass.
pub fn check(events: &[Event]) -> Result<(), String> {
    let search = Search::new(events);
    let mut tried: HashMap<_, Vec<BTreeSet<usize>>> = HashMap::new();
    let mut stack = vec![Position::default()];
    // The furthest call that the search has reached, and the states in which it did.
    let (mut furthest, mut states) = (0, BTreeSet::new());
    for _ in 0..MAX_POSITIONS {
        let Some(position) = stack.pop() else {
            return Err(format!("it is not linearizable: {}", search.describe(furthest, &states)));
        };
        if position.next == search.answered {
            return Ok(());
        }
        // An equal position that has used up fewer of the writes in doubt can do all that this one can.
        let doubts = tried.entry((position.next, position.ahead.clone(), position.state.clone())).or_default();
        if doubts.iter().any(|doubts| doubts.is_subset(&position.doubts)) {
            continue;
        }
        doubts.push(position.doubts.clone());
        if position.next > furthest {
            (furthest, states) = (position.next, BTreeSet::new());
        }
        if position.next == furthest {
            states.insert(position.state.clone());
        }
        stack.extend(search.successors(&position).into_iter().rev());
    }
    Err(format!("it is too hard to decide. So far, {}", search.describe(furthest, &states)))
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn event(call: Call, called: u64, returned: Option<u64>) -> Event {
        Event {
            kind: call.name(),
            call,
            called: Duration::from_secs(called),
            returned: returned.map(Duration::from_secs),
        }
    }

    fn read(number: Option<i64>, at: u64) -> Event {
        event(Call::Read(State { number, trail: String::new() }), at, Some(at + 1))
    }

    #[test]
    fn a_write_in_doubt_takes_effect_once_or_never_and_not_before_its_call() {
        let passes =
            |first, second| check(&[event(Call::Increment { by: 1, result: None }, 5, None), first, second]).is_ok();
        assert!(passes(read(None, 10), read(None, 20)));
        assert!(passes(read(None, 10), read(Some(1), 20)));
        assert!(!passes(read(Some(1), 10), read(None, 20)));
        assert!(!passes(read(Some(1), 10), read(Some(2), 20)));
        assert!(!passes(read(Some(1), 0), read(Some(1), 20)));
    }

    #[test]
    fn a_stale_read_is_reported_with_what_it_should_have_seen() {
        let put = |number, at| event(Call::Write(Some(number)), at, Some(at + 1));
        let wrong = check(&[put(1, 0), put(2, 1), read(Some(1), 2)]).unwrap_err();
        assert!(wrong.contains("the call at 2.000000 to 3.000000: read"), "{wrong}");
        assert!(wrong.contains("among [State { number: Some(2)"), "{wrong}");
        assert!(wrong.contains("1.000000 to 2.000000: put"), "{wrong}");
    }

    #[derive(Clone)]
    struct Register;

    impl porcupine_rs::Model for Register {
        type State = State;
        type Op = Call;
        type Metadata = ();

        fn init() -> State {
            State::default()
        }

        fn step(state: &State, call: &Call) -> (bool, State) {
            call.step(state).map_or_else(|| (false, state.clone()), |next| (true, next))
        }
    }

    fn random_event(random: &mut SmallRng) -> Event {
        let mut number = || Some(random.random_range(0..3)).filter(|number| *number > 0);
        let (first, second) = (number(), number());
        let trail = ["", "", "a", "aa"][random.random_range(0..4)].to_owned();
        let is_answered = random.random_bool(0.7);
        let call = match random.random_range(0..6) {
            0 | 1 if is_answered => Call::Read(State { number: first, trail }),
            2 => Call::Increment { by: 1, result: first.filter(|_| is_answered) },
            3 => Call::CompareAndSet { expected: first, new: 2, applied: is_answered.then_some(second.is_some()) },
            4 => Call::Append { letter: 'a', result: is_answered.then_some(trail) },
            _ => Call::Write(first),
        };
        // Calls are at even times and replies at odd ones, since porcupine takes equal times as concurrent.
        let called = 2 * random.random_range(0..10);
        event(call, called, is_answered.then(|| called + 1 + 2 * random.random_range(0..5)))
    }

    #[test]
    fn random_histories_get_the_verdict_that_porcupine_gives() {
        let mut passed = 0;
        for seed in 0..3000 {
            let mut random = SmallRng::seed_from_u64(seed);
            let events: Vec<_> = (0..random.random_range(1..9)).map(|_| random_event(&mut random)).collect();
            let operation = |event: &Event| porcupine_rs::Operation::<Register> {
                client_id: None,
                call_time: event.called.as_secs() as i64,
                return_time: event.returned.map_or(i64::MAX, |at| at.as_secs() as i64),
                op: event.call.clone(),
                metadata: None,
            };
            let expected = porcupine_rs::check_operations(&events.iter().map(operation).collect::<Vec<_>>());
            assert_eq!(check(&events).is_ok(), expected, "seed {seed}: {events:#?}");
            passed += u32::from(expected);
        }
        assert!((600..2400).contains(&passed), "{passed} histories are linearizable");
    }
}
