//! Patterns in Java's syntax, against what `java.util.regex` has answered. `table.txt` describes itself.

use terrace_common::filter::{JavaRegex, Matcher};
use terrace_common::{Comparator, Compare, Filter, Result, text};

fn compile(pattern: &str) -> Result<Matcher> {
    Comparator::JavaRegex(JavaRegex::new(pattern.into())).matcher(Compare::Equal)
}

fn answers(regex: JavaRegex, values: &[Vec<u8>]) -> String {
    match Comparator::JavaRegex(regex).matcher(Compare::Equal) {
        Ok(matcher) => values.iter().map(|value| if matcher.matches(value).unwrap() { 'x' } else { '.' }).collect(),
        Err(_) => "refused".into(),
    }
}

#[test]
fn patterns_match_what_they_match_in_java() {
    let (mut values, mut wrong) = (Vec::new(), Vec::new());
    for line in include_str!("table.txt").lines().filter(|line| !line.starts_with('#')) {
        if let Some(value) = line.strip_prefix("value:") {
            values.push(text::unescape(value.replace('%', r"\x").as_bytes()).unwrap().to_vec());
            continue;
        }
        let [expected, flags, charset, pattern] = Vec::from_iter(line.splitn(4, ':'))[..] else { panic!("{line}") };
        let (flags, charset) = (flags.parse().unwrap(), charset.parse().unwrap());
        // A look-ahead that never matches makes the backtracking search answer too.
        let backtracks = (expected != "refused" && flags & 16 == 0).then(|| format!("(?!)|{pattern}"));
        for pattern in [Some(pattern.to_owned()), backtracks].into_iter().flatten() {
            let found = answers(JavaRegex { pattern: pattern.clone(), flags, charset }, &values);
            if found != expected {
                wrong.push(format!("{line}\n{found} for {pattern}"));
            }
        }
    }
    assert!(!values.is_empty() && wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn patterns_in_the_syntax_of_the_first_release_keep_their_meaning() {
    for (pattern, matched, other) in [
        (r"(?-u)^\xFF.$", &b"\xFF\x80"[..], "ÿa".as_bytes()),
        (r"a(?-u:\xE9)", b"a\xE9", "aé".as_bytes()),
        ("^[[:digit:]]+$", b"42", b"digit"),
        (r"^(?P<name>\p{Greek})\u{e9}", "αé".as_bytes(), "aé".as_bytes()),
        (r"\b{start}a", b"b a", b"ba"),
    ] {
        let matcher = compile(pattern).unwrap();
        assert_eq!((matcher.matches(matched), matcher.matches(other)), (Ok(true), Ok(false)), "{pattern}");
    }
}

#[test]
fn only_the_gateways_get_the_meaning_of_java() {
    let text = r"RowFilter(=, 'regexstringnocase:^A\w$')";
    let matches =
        |filter: Filter| filter.comparator().unwrap().matcher(Compare::Equal).unwrap().matches("aé".as_bytes());
    assert_eq!(matches(Filter::parse(text).unwrap()), Ok(true));
    assert_eq!(matches(Filter::parse_with_java_patterns(text).unwrap()), Ok(false));
}

#[test]
fn what_cannot_be_matched_is_refused_with_the_cause() {
    for (pattern, cause) in [
        (r"\X", r"\X is not supported"),
        (r"\p{InOgham}", "block Ogham is not supported"),
        ("(a", "unclosed group"),
        ("(?=a)(b{1000}){1000}", "too large"),
        (&r"\pL".repeat(1000), "too large"),
        (&"(".repeat(10_000), "nesting"),
        (&"[".repeat(10_000), "nesting"),
    ] {
        let error = compile(pattern).unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
    assert!(compile(&format!("{}a{}", "(".repeat(100), ")+".repeat(100))).is_ok());
    let error = compile("^((?!b).)*$").unwrap().matches(&[b'a'; 1 << 20]).unwrap_err();
    assert!(error.message().contains("too much memory"), "{error}");
}

#[test]
fn the_deepest_patterns_do_not_overflow_the_stack() {
    for levels in [60, 100] {
        let matcher = compile(&format!("^{}c{}$", "(a|b".repeat(levels), "d)*".repeat(levels))).unwrap();
        assert_eq!((matcher.matches(b"abad"), matcher.matches(b"ab")), (Ok(true), Ok(false)), "{levels}");
    }
}
