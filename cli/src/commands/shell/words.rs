//! Splits a line of the shell into words.

use crate::commands::{Failure, Result};

/// Cuts a line at spaces that are not in single or double quotes. A `#` that begins a word begins a comment.
/// Backslashes are left as they are, for the commands' own `\xNN`.
pub fn split(line: &str) -> Result<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    for c in line.chars() {
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (None, '\'' | '"') => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            (None, '#') if word.is_none() => break,
            (None, _) if c.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(c),
        }
    }
    match quote {
        Some(open) => Err(Failure::usage(format!("a {open} is not closed"))),
        None => Ok(words.into_iter().chain(word).collect()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_and_backslashes_stay() {
        let words = split(r#" put t 'a b'c "it's" '' \x00 a#b '#' # why"#).unwrap();
        assert_eq!(words, ["put", "t", "a bc", "it's", "", r"\x00", "a#b", "#"]);
        assert!(split("get t 'a").is_err());
    }
}
