//! A recursive-descent parser of the filter language. Its methods are named for the rules of this grammar:
//!
//! ```text
//! any      = all ("OR" all)*
//! all      = operand ("AND" operand)*
//! operand  = ("SKIP" | "WHILE") operand | "(" any ")" | name "(" [argument ("," argument)*] ")"
//! argument = 'string' | number | true | false | < | <= | = | != | >= | >
//! ```

use std::fmt::Display;
use std::ops::Bound;

use bytes::Bytes;

use super::compare::{Comparator, Compare};
use super::tree::{ColumnTest, Filter};
use crate::{Error, Result, limits, text};

/// Each pattern can compile to 1 MiB, so this bounds the memory and the time that one filter can cost a server.
const MAX_PATTERNS: usize = 64;

/// Only with `compiles` does this find the mistakes inside a regular expression.
pub(super) fn parse(text: &[u8], compiles: bool) -> Result<Filter> {
    limits::check_size("the filter", text.len(), limits::FILTER_BYTES)?;
    let mut parser = Parser { text, at: 0, depth: 0, arguments: 0, patterns: 0, compiles };
    let filter = parser.any()?;
    if parser.skip_spaces() < text.len() {
        return Err(parser.expected("AND, OR or the end"));
    }
    Ok(filter)
}

struct Parser<'a> {
    text: &'a [u8],
    /// The offset of the next byte to read.
    at: usize,
    depth: usize,
    /// How many arguments of the current call have been read.
    arguments: usize,
    /// How many regular expressions and substrings the filter has had so far.
    patterns: usize,
    compiles: bool,
}

impl<'a> Parser<'a> {
    fn any(&mut self) -> Result<Filter> {
        self.list("OR", Self::all, Filter::Or)
    }

    fn all(&mut self) -> Result<Filter> {
        self.list("AND", Self::operand, Filter::And)
    }

    fn list(
        &mut self,
        keyword: &str,
        item: fn(&mut Self) -> Result<Filter>,
        join: fn(Vec<Filter>) -> Filter,
    ) -> Result<Filter> {
        let mut items = vec![item(self)?];
        while self.keyword(keyword) {
            items.push(item(self)?);
        }
        Ok(if items.len() == 1 { items.remove(0) } else { join(items) })
    }

    fn operand(&mut self) -> Result<Filter> {
        self.depth += 1;
        if self.depth > limits::FILTER_DEPTH {
            return Err(self.error(self.at, format!("nested past the limit of {} levels", limits::FILTER_DEPTH)));
        }
        let filter = if self.keyword("SKIP") {
            Filter::Skip(Box::new(self.operand()?))
        } else if self.keyword("WHILE") {
            Filter::While(Box::new(self.operand()?))
        } else {
            let filter = if self.symbol("(") { self.any()? } else { self.call()? };
            self.require(")")?;
            filter
        };
        self.depth -= 1;
        Ok(filter)
    }

    /// Reads a call up to its closing parenthesis.
    fn call(&mut self) -> Result<Filter> {
        let start = self.skip_spaces();
        let name = self.word();
        if name.is_empty() {
            return Err(self.expected("a filter, such as PrefixFilter('a')"));
        }
        self.require("(")?;
        self.arguments = 0;
        Ok(match name.strip_suffix(b"Filter").unwrap_or_default() {
            b"KeyOnly" => Filter::KeyOnly { length_as_value: self.has_argument() && self.boolean()? },
            b"FirstKeyOnly" => Filter::FirstKeyOnly,
            b"Prefix" => Filter::Prefix(self.string()?),
            b"ColumnPrefix" => Filter::ColumnPrefix(self.string()?),
            b"MultipleColumnPrefix" => Filter::MultipleColumnPrefix(self.repeated(Self::string)?),
            b"ColumnCountGet" => Filter::ColumnCountGet(self.number()?),
            b"Page" => Filter::Page(self.number()?),
            b"ColumnPagination" => Filter::ColumnPagination { limit: self.number()?, offset: self.number()? },
            b"InclusiveStop" => Filter::InclusiveStop(self.string()?),
            b"Timestamps" => Filter::Timestamps(self.repeated(Self::number)?),
            b"Row" => self.comparison(Filter::Row)?,
            b"Family" => self.comparison(Filter::Family)?,
            b"Qualifier" => self.comparison(Filter::Qualifier)?,
            b"Value" => self.comparison(Filter::Value)?,
            b"ColumnRange" => Filter::ColumnRange(self.bound()?, self.bound()?),
            b"SingleColumnValue" => Filter::SingleColumnValue(self.column_test()?),
            b"SingleColumnValueExclude" => Filter::SingleColumnValueExclude(self.column_test()?),
            b"DependentColumn" => Filter::DependentColumn {
                family: self.family()?,
                qualifier: self.string()?,
                drop: self.has_argument() && self.boolean()?,
                value: if self.has_argument() { Some(self.comparison(|compare, with| (compare, with))?) } else { None },
            },
            b"ColumnValue" => {
                let (family, qualifier) = (self.family()?, self.string()?);
                self.comparison(|compare, comparator| Filter::ColumnValue { family, qualifier, compare, comparator })?
            }
            _ => return Err(self.error(start, format!("there is no filter named {}", text::quote(name)))),
        })
    }

    fn column_test(&mut self) -> Result<ColumnTest> {
        let (family, qualifier) = (self.family()?, self.string()?);
        let mut test = self.comparison(|compare, with| ColumnTest::new(&family, qualifier, compare, with))?;
        test.drop_if_missing = self.has_argument() && self.boolean()?;
        test.newest_only = !self.has_argument() || self.boolean()?;
        Ok(test)
    }

    fn bound(&mut self) -> Result<Bound<Bytes>> {
        Ok(match (self.string()?, self.boolean()?) {
            (key, _) if key.is_empty() => Bound::Unbounded,
            (key, true) => Bound::Included(key),
            (key, false) => Bound::Excluded(key),
        })
    }

    fn comparison<T>(&mut self, make: impl FnOnce(Compare, Comparator) -> T) -> Result<T> {
        const OPERATORS: [(&str, Compare); 6] = [
            ("<=", Compare::LessOrEqual),
            (">=", Compare::GreaterOrEqual),
            ("!=", Compare::NotEqual),
            ("<", Compare::Less),
            (">", Compare::Greater),
            ("=", Compare::Equal),
        ];
        self.argument()?;
        let Some((_, compare)) = OPERATORS.into_iter().find(|(symbol, _)| self.symbol(symbol)) else {
            return Err(self.expected("one of < <= = != >= >"));
        };
        let start = self.argument()?;
        let given = self.quoted()?;
        let colon = given.iter().position(|&byte| byte == b':').map_or(0, |at| at + 1);
        let operand = given.slice(colon..);
        let comparator = match &given[..colon].to_ascii_lowercase()[..] {
            b"binary:" => Comparator::Binary(operand),
            b"binaryprefix:" => Comparator::BinaryPrefix(operand),
            b"regexstring:" => Comparator::Regex(self.pattern(start, &operand)?),
            b"substring:" => Comparator::Substring(self.pattern(start, &operand)?),
            _ => {
                let kinds = "binary:, binaryprefix:, regexstring: or substring:";
                return Err(self.error(start, format!("a comparator begins with {kinds}")));
            }
        };
        let checked = if self.compiles { comparator.matcher(compare).map(drop) } else { comparator.check(compare) };
        checked.map_err(|error| self.error(start, error))?;
        Ok(make(compare, comparator))
    }

    fn pattern(&mut self, start: usize, bytes: &[u8]) -> Result<String> {
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            return Err(self.error(start, format!("past the limit of {MAX_PATTERNS} regexstrings and substrings")));
        }
        self.utf8(start, bytes)
    }

    fn family(&mut self) -> Result<String> {
        let start = self.argument()?;
        let name = self.quoted()?;
        self.utf8(start, &name)
    }

    fn utf8(&self, start: usize, bytes: &[u8]) -> Result<String> {
        String::from_utf8(bytes.to_vec()).map_err(|_| self.error(start, "this must be UTF-8 text"))
    }

    fn repeated<T>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        std::iter::from_fn(|| self.has_argument().then(|| item(self))).collect()
    }

    fn string(&mut self) -> Result<Bytes> {
        self.argument()?;
        self.quoted()
    }

    fn quoted(&mut self) -> Result<Bytes> {
        let start = self.at;
        if !self.symbol("'") {
            return Err(self.expected("a string in single quotes"));
        }
        let mut string = Vec::new();
        loop {
            let (byte, used) = match self.text[self.at..] {
                [] => return Err(self.error(start, "this quote is never closed")),
                [b'\'', b'\'', ..] => (b'\'', 2),
                [b'\'', ..] => break,
                [byte, ..] => (byte, 1),
            };
            string.push(byte);
            self.at += used;
        }
        self.at += 1;
        Ok(string.into())
    }

    fn number(&mut self) -> Result<u64> {
        let start = self.argument()?;
        let number = str::from_utf8(self.word()).ok().and_then(|digits| digits.parse().ok());
        number.ok_or_else(|| self.error(start, "expected a whole number, 0 or more"))
    }

    fn boolean(&mut self) -> Result<bool> {
        self.argument()?;
        let value = [("true", true), ("false", false)].into_iter().find(|(word, _)| self.keyword(word));
        value.map(|(_, value)| value).ok_or_else(|| self.expected("true or false"))
    }

    /// Whether the current call has another argument.
    fn has_argument(&mut self) -> bool {
        !matches!(self.text.get(self.skip_spaces()), None | Some(b')'))
    }

    /// Moves to the start of the next argument, and returns its offset.
    fn argument(&mut self) -> Result<usize> {
        if self.arguments > 0 && !self.symbol(",") {
            return Err(self.expected("a comma and another argument"));
        }
        self.arguments += 1;
        Ok(self.skip_spaces())
    }

    /// Returns the new offset.
    fn skip_spaces(&mut self) -> usize {
        self.at = self.text.len() - self.text[self.at..].trim_ascii_start().len();
        self.at
    }

    fn word(&mut self) -> &'a [u8] {
        let start = self.skip_spaces();
        self.at += self.text[start..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
        &self.text[start..self.at]
    }

    /// Consumes `keyword` if it comes next, in any letter case.
    fn keyword(&mut self, keyword: &str) -> bool {
        let start = self.skip_spaces();
        let found = self.word().eq_ignore_ascii_case(keyword.as_bytes());
        if !found {
            self.at = start;
        }
        found
    }

    /// Consumes `symbol` if it comes next.
    fn symbol(&mut self, symbol: &str) -> bool {
        let found = self.text[self.skip_spaces()..].starts_with(symbol.as_bytes());
        if found {
            self.at += symbol.len();
        }
        found
    }

    fn require(&mut self, symbol: &str) -> Result<()> {
        if self.symbol(symbol) { Ok(()) } else { Err(self.expected(&format!("'{symbol}'"))) }
    }

    fn expected(&self, what: &str) -> Error {
        self.error(self.at, format!("expected {what}"))
    }

    fn error(&self, at: usize, problem: impl Display) -> Error {
        let place = match &self.text[at..] {
            [] => "at its end".to_owned(),
            rest => format!("near \"{}\"", text::escape(&rest[..rest.len().min(24)])),
        };
        Error::invalid(format!("bad filter at position {}, {place}: {problem}", at + 1))
    }
}
