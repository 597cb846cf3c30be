use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;

/// What the released versions compile a pattern with.
fn reference(pattern: &str, ignores_case: bool) -> Result<regex::bytes::Regex, regex::Error> {
    let mut builder = regex::bytes::RegexBuilder::new(pattern);
    builder.case_insensitive(ignores_case).dot_matches_new_line(true);
    builder.size_limit(1 << 20).dfa_size_limit(1 << 20).build()
}

/// Searches by hand whatever the length, with a pause after every step. Returns the answer and the number of pauses.
fn search(pattern: &Regular, value: &[u8]) -> (bool, usize) {
    let (automata, mut progress) = (pattern.automata.as_ref().unwrap(), Progress::default());
    let answer = |pauses| match pattern.poll_long(automata, value, &mut progress, |_| true) {
        Poll::Ready(found) => Some((found, pauses)),
        Poll::Pending => None,
    };
    (0..).find_map(answer).unwrap()
}

fn simulate(pattern: &Regular, value: &[u8]) -> bool {
    let nfa = pattern.automata.as_ref().unwrap().nfa();
    let (mut simulation, mut at) = (nfa::Simulation::new(nfa), 0);
    loop {
        if let search::Step::Done(found) = simulation.step(nfa, value, &mut at) {
            return found;
        }
    }
}

fn random_pattern(random: &mut SmallRng, depth: u32) -> String {
    const ATOMS: [&str; 26] = [
        "a",
        "b",
        "ab",
        "abc",
        "ba",
        "c",
        "é",
        "K",
        " ",
        "\n",
        ".",
        "[ab]",
        "[^a]",
        r"\d",
        r"(?-u:\w)",
        r"(?-u:\xFF)",
        "^",
        "$",
        "(?m:^)",
        "(?m:$)",
        r"\b",
        r"\B",
        r"(?-u:\b)",
        r"\b{end}",
        "[a&&b]",
        "",
    ];
    const REPEATS: [&str; 8] = ["*", "+", "?", "*?", "{2}", "{0,3}", "{2,}", "{2,1}"];
    let part = |random: &mut SmallRng| random_pattern(random, depth - 1);
    match if depth == 0 { 0 } else { random.random_range(0..8) } {
        0 => (*ATOMS.choose(random).unwrap()).to_owned(),
        1 => format!("({}|{})", part(random), part(random)),
        2 => format!("(?:{}){}", part(random), REPEATS.choose(random).unwrap()),
        _ => part(random) + &part(random),
    }
}

/// Some values have their interesting part astride the end of the first step.
fn random_value(random: &mut SmallRng) -> Vec<u8> {
    const PARTS: [&[u8]; 11] =
        [b"a", b"b", b"ab", b"abc", b"c", "é".as_bytes(), "\u{212A}".as_bytes(), b" ", b"\n", b"7", b"\xFF"];
    let mut value = vec![b'-'; if random.random_ratio(1, 20) { (16 << 10) - random.random_range(0..8) } else { 0 }];
    (0..random.random_range(0..12)).for_each(|_| value.extend(*PARTS.choose(random).unwrap()));
    value
}

#[test]
fn a_search_that_pauses_agrees_with_the_regex_crate() {
    let seed = std::env::var("TERRACE_SEED").map_or(19, |seed| seed.parse().unwrap());
    println!("TERRACE_SEED={seed}");
    let (random, mut answers) = (&mut SmallRng::seed_from_u64(seed), [0; 2]);
    for _ in 0..400 {
        let (text, ignores_case) = (random_pattern(random, 3), random.random_ratio(1, 4));
        let (pattern, expected) = match (Regular::new(&text, ignores_case), reference(&text, ignores_case)) {
            (Ok(pattern), Ok(expected)) => (pattern, expected),
            (Err(_), Err(_)) => continue,
            _ => panic!("only one accepts {text:?}"),
        };
        for _ in 0..20 {
            let value = random_value(random);
            let (expected, tail) = (expected.is_match(&value), value[value.len().saturating_sub(40)..].escape_ascii());
            assert_eq!(search(&pattern, &value).0, expected, "{text:?} in {tail} of {} bytes", value.len());
            assert!(value.len() > 100 || simulate(&pattern, &value) == expected, "{text:?} in {tail}");
            answers[usize::from(expected)] += 1;
        }
    }
    assert!(answers.iter().all(|count| *count > 500), "{answers:?}");
}

#[test]
fn a_costly_search_pauses_throughout_and_a_cheap_one_takes_long_steps() {
    let random = &mut SmallRng::seed_from_u64(0);
    let mut value = Vec::from_iter((0..60_000).map(|_| *b"ab".choose(random).unwrap()));
    let costly = Regular::new("a[ab]{40}[^ab]", false).unwrap();
    assert!(matches!(search(&costly, &value), (false, 60_000..)), "the DFA gives up");
    value.extend([b'a'; 41].into_iter().chain(*b"c"));
    assert!(search(&costly, &value).0);
    assert!(costly.poll_match(&value, &mut Progress::default(), |_| true).is_pending());

    for cheap in ["needle", "(?i)needle", r"[a-z]+@example", "[0-9]{3}", "^b*x", "[ab]{3}x$"] {
        assert!(matches!(search(&Regular::new(cheap, false).unwrap(), &value), (false, ..30)), "{cheap}");
    }
}

#[test]
fn the_limit_on_size_is_that_of_the_regex_crate() {
    let words = Vec::from_iter((0..4000u32).map(|word| format!("{:015x}", u64::from(word).pow(5)))).join("|");
    for (text, is_accepted) in [("a{9000}", true), ("a{90000}", false), (&words, true)] {
        assert_eq!(reference(text, false).is_ok(), is_accepted);
        assert_eq!(Regular::new(text, false).is_ok_and(|pattern| pattern.automata.is_some()), is_accepted);
    }
}
