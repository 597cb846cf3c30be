//! Completes commands, options, tables and families, from the same definitions that parse them.

use std::collections::BTreeMap;

use clap::{Arg, Command};
use rustyline::completion::Completer;

use super::words;

pub struct Completion {
    grammar: Command,
    /// Each table's families.
    tables: BTreeMap<String, Vec<String>>,
}

impl Completion {
    pub fn new(mut grammar: Command, tables: BTreeMap<String, Vec<String>>) -> Self {
        grammar.build();
        Self { grammar, tables }
    }

    /// The words that can follow the text `before`, and that begin with `prefix`.
    fn candidates(&self, before: &str, prefix: &str) -> Vec<String> {
        let mut command = &self.grammar;
        let mut positionals = Vec::new();
        // An option that still needs values, and how many.
        let mut pending_option: Option<(&Arg, usize)> = None;
        for word in words::split(before).unwrap_or_default() {
            let option = |name| command.get_arguments().find(|option| option.get_long() == Some(name));
            if let Some((option, count)) = pending_option {
                pending_option = (count > 1).then(|| (option, count - 1));
            } else if let Some(option) = word.strip_prefix("--").and_then(option) {
                pending_option =
                    option.get_num_args().map(|range| (option, range.min_values())).filter(|(_, count)| *count > 0);
            } else if let Some(inner) = command.find_subcommand(&word) {
                command = inner;
            } else {
                positionals.push(word);
            }
        }
        // The positional argument at the cursor. `columns` repeats, and `put`'s `cells` alternates columns with values.
        let list = || command.get_positionals().last().filter(|last| last.get_id() == "columns");
        let cell =
            || command.get_positionals().last().filter(|last| last.get_id() == "cells" && positionals.len() % 2 == 0);
        let next = || command.get_positionals().nth(positionals.len()).or_else(list).or_else(cell);
        let families = positionals.first().and_then(|table| self.tables.get(table)).into_iter().flatten();
        let mut all: Vec<String> =
            match pending_option.map(|(option, _)| option).or_else(next).map(|it| it.get_id().as_str()) {
                _ if pending_option.is_none() && prefix.starts_with('-') => {
                    command.get_arguments().filter_map(|option| Some(format!("--{} ", option.get_long()?))).collect()
                }
                Some("table") => self.tables.keys().map(|table| format!("{table} ")).collect(),
                Some("column" | "columns" | "cells" | "chosen") => {
                    families.map(|family| format!("{family}:")).collect()
                }
                Some("family" | "drop_family") => families.cloned().collect(),
                Some(_) => Vec::new(),
                None => command.get_subcommands().map(|inner| format!("{} ", inner.get_name())).collect(),
            };
        all.retain(|candidate| candidate.starts_with(prefix));
        all
    }
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(&self, line: &str, cursor: usize, _: &rustyline::Context) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..cursor].rfind(' ').map_or(0, |space| space + 1);
        Ok((start, self.candidates(&line[..start], &line[start..cursor])))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::Helper for Completion {}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn each_place_offers_what_belongs_there() {
        let tables = [("users".to_owned(), vec!["info".to_owned()]), ("logs".to_owned(), Vec::new())];
        let completion = Completion::new(super::super::Line::command(), tables.into());
        for (before, prefix, expected) in [
            ("", "sc", &["scan "][..]),
            ("table ", "tr", &["truncate "]),
            ("table drop ", "", &["logs ", "users "]),
            ("scan --limit 3 ", "u", &["users "]),
            ("scan users ", "--pre", &["--prefix "]),
            ("scan users --column ", "", &["info:"]),
            ("get users ", "", &[]),
            ("get users ada info:a ", "i", &["info:"]),
            ("put users ada info:a ", "", &[]),
            ("put users ada info:a 'x y' ", "", &["info:"]),
        ] {
            assert_eq!(completion.candidates(before, prefix), expected, "{before}{prefix}");
        }
    }
}
