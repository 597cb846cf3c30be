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

use super::comparator_text;
use super::compare::{Comparator, Compare};
use super::pattern::JavaRegex;
use super::tree::{ColumnTest, Filter};
use crate::{Error, KeyRange, Result, limits, text};

/// Each pattern can compile to 1 MiB, so this bounds the memory and the time that one filter can cost a server.
const MAX_PATTERNS: usize = 64;

/// What the parser does with a regular expression.
#[derive(Clone, Copy)]
pub(super) enum Patterns {
    /// Only this finds the mistakes inside it.
    Compiled,
    Unchecked,
    /// Leaves it unchecked, and gives it Java's meaning.
    Java,
}

pub(super) fn parse(text: &[u8], patterns: Patterns) -> Result<Filter> {
    let max_bytes = limits::FILTER_BYTES + limits::FILTER_ROW_RANGE_BYTES;
    limits::check_size("the filter, with any row ranges,", text.len(), max_bytes)?;
    let mut parser =
        Parser { text, at: 0, depth: 0, arguments: 0, pattern_count: 0, patterns, range_count: 0, range_bytes: 0 };
    let filter = parser.any()?;
    if parser.skip_spaces() < text.len() {
        return Err(parser.expected("AND, OR or the end"));
    }
    limits::check_size("the filter, without any row ranges,", text.len() - parser.range_bytes, limits::FILTER_BYTES)?;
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
    pattern_count: usize,
    patterns: Patterns,
    /// How many row ranges the filter has had so far, and the length of their text.
    range_count: usize,
    range_bytes: usize,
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
            b"ColumnPagination" => self.column_pagination()?,
            b"FirstKeyValueMatchingQualifiers" => Filter::FirstKeyValueMatchingQualifiers(self.repeated(Self::string)?),
            b"MultiRowRange" => Filter::MultiRowRange(self.repeated(Self::row_range)?),
            b"FuzzyRow" => Filter::FuzzyRow(self.repeated(Self::fuzzy_key)?),
            b"RandomRow" => Filter::RandomRow { per_billion: self.chance()? },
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
        let mut comparator = comparator_text::parse(&given).map_err(|error| self.error(start, error))?;
        self.pattern_count += usize::from(comparator.is_pattern());
        if self.pattern_count > MAX_PATTERNS {
            return Err(self.error(start, format!("past the limit of {MAX_PATTERNS} regexstrings and substrings")));
        }
        if let (Patterns::Java, Comparator::Regex(pattern)) = (self.patterns, &mut comparator) {
            comparator = Comparator::JavaRegex(JavaRegex::new(std::mem::take(pattern)));
        }
        let checked = match self.patterns {
            Patterns::Compiled => comparator.matcher(compare).map(drop),
            Patterns::Unchecked | Patterns::Java => comparator.check(compare),
        };
        checked.map_err(|error| self.error(start, error))?;
        Ok(make(compare, comparator))
    }

    fn family(&mut self) -> Result<String> {
        let start = self.argument()?;
        String::from_utf8(self.quoted()?.into()).map_err(|_| self.error(start, "this must be UTF-8 text"))
    }

    fn row_range(&mut self) -> Result<KeyRange> {
        let start = self.at;
        let range = KeyRange { start: self.string()?, end: self.string()? };
        self.range_count += 1;
        self.range_bytes += self.at - start;
        if self.range_count > limits::FILTER_ROW_RANGES || self.range_bytes > limits::FILTER_ROW_RANGE_BYTES {
            let (count, kib) = (limits::FILTER_ROW_RANGES, limits::FILTER_ROW_RANGE_BYTES >> 10);
            return Err(self.error(start, format!("past the limit of {count} row ranges, or of {kib} KiB for them")));
        }
        Ok(range)
    }

    /// Reads a key and its mask. As in HBase, 0 marks a fixed byte, and 1 a byte that may be anything.
    fn fuzzy_key(&mut self) -> Result<Vec<Option<u8>>> {
        let key = self.string()?;
        let start = self.argument()?;
        let mask = self.quoted()?;
        if mask.len() != key.len() || !mask.iter().all(|byte| matches!(byte, b'0' | b'1' | 0 | 1)) {
            return Err(self.error(start, "the mask must have a 0 (fixed) or a 1 (any) for each byte of the key"));
        }
        Ok(key.iter().zip(&mask).map(|(&byte, mask)| matches!(mask, b'0' | 0).then_some(byte)).collect())
    }

    fn column_pagination(&mut self) -> Result<Filter> {
        let limit = self.number()?;
        let start = self.argument()?;
        Ok(match self.text.get(start) {
            Some(b'\'') => Filter::ColumnPaginationFrom { limit, qualifier: self.quoted()? },
            _ => Filter::ColumnPagination { limit, offset: self.digits()? },
        })
    }

    /// Returns billionths.
    fn chance(&mut self) -> Result<u32> {
        let start = self.argument()?;
        self.at += self.text[start..].iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'.')).count();
        match str::from_utf8(&self.text[start..self.at]).ok().and_then(|number| number.parse::<f64>().ok()) {
            Some(chance) if chance <= 1.0 => Ok((chance * 1e9).round() as u32),
            _ => Err(self.error(start, "expected a chance from 0 to 1, such as 0.25")),
        }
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
        self.argument()?;
        self.digits()
    }

    fn digits(&mut self) -> Result<u64> {
        let start = self.at;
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
