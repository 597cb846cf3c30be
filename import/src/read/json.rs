//! JSON Lines: either rows as `export` writes them, or flat objects whose members become cells.

use std::borrow::Cow;
use std::io::{self, BufRead};
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use terrace_client::{Error, Result};
use terrace_common::text::{quote, unescape};
use terrace_engine::Put;

use super::context::ReadContext;
use super::entry::{Entry, EntryReader, invalid_input};
use super::key::{find_key_columns, join_key};
use super::lines::{Lines, as_text, is_invisible};
use super::names::{Families, trim_name};
use super::row::Row;
use crate::column::parse_column;
use crate::value::Value;

pub struct JsonReader {
    lines: Lines<Box<dyn BufRead>>,
    text: Vec<u8>,
    /// `--key` implies flat objects. Without it, the first object decides the shape of all.
    shape: Option<Shape>,
    /// Whether an object has been parsed.
    has_row: bool,
    context: ReadContext,
}

enum Shape {
    /// `{"row": ..., "cells": [...]}`, as an export writes it.
    Exported,
    /// The members that `key` names are the row key, and every other member is a cell.
    Flat { key: String },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ExportedRow<'a> {
    #[serde(borrow)]
    row: Cow<'a, str>,
    #[serde(borrow)]
    cells: Vec<ExportedCell<'a>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ExportedCell<'a> {
    #[serde(borrow)]
    column: Cow<'a, str>,
    timestamp: Option<u64>,
    ttl_ms: Option<u64>,
    #[serde(borrow)]
    value: Cow<'a, str>,
}

impl JsonReader {
    pub fn new(lines: Lines<Box<dyn BufRead>>, context: ReadContext) -> Self {
        let shape = context.options.key.clone().map(|key| Shape::Flat { key });
        Self { lines, text: Vec::new(), shape, has_row: false, context }
    }
}

impl EntryReader for JsonReader {
    fn next(&mut self) -> io::Result<Option<Entry<'_>>> {
        loop {
            self.text.clear();
            if self.lines.read(&mut self.text)?.is_none() {
                return Ok(None);
            }
            let object = as_text(&self.text).map(|text| text.trim_matches(is_invisible));
            if object != Ok("") {
                if self.shape.is_none()
                    && let Ok((names, values)) = object.clone().and_then(members)
                {
                    self.shape =
                        choose_shape(names, &values, &self.context).map_err(|error| invalid_input(error.message()))?;
                }
                let parsed = object.and_then(|object| match &self.shape {
                    Some(Shape::Exported) => parse_exported(object, &self.context.families),
                    Some(Shape::Flat { key }) => parse_flat(object, key, !self.has_row, &self.context),
                    None => members(object).and(Err(Error::invalid("the object is empty"))),
                });
                self.has_row |= parsed.is_ok();
                return Ok(Some(Entry { line: self.lines.number(), parsed }));
            }
        }
    }

    fn text(&self) -> Cow<'_, [u8]> {
        Cow::Borrowed(&self.text)
    }

    fn default_key(&self) -> Option<&str> {
        match &self.shape {
            Some(Shape::Flat { key }) if self.context.options.key.is_none() => Some(key),
            _ => None,
        }
    }
}

/// Decides by the first object. `None` if that is empty.
fn choose_shape(names: Vec<String>, values: &[&str], context: &ReadContext) -> Result<Option<Shape>> {
    let value = |wanted| names.iter().position(|name| name == wanted).map(|at| values[at]);
    if value("row").is_some() && value("cells").is_some_and(|cells| cells.starts_with('[')) {
        return Ok(Some(Shape::Exported));
    }
    let Some(key) = names.into_iter().next() else { return Ok(None) };
    if values.iter().all(|value| value.starts_with(['{', '['])) {
        return Err(Error::invalid(
            "this is one JSON document with the table inside it: write an object for each row, as pandas' \
             to_json(orient='records', lines=True) does, or if this object is a row give --key",
        ));
    }
    context.check_default_key(&key)?;
    (context.notes)(&format!("the file is JSON Lines, and the row key is taken from {}", quote(&key)));
    Ok(Some(Shape::Flat { key }))
}

fn parse_exported(object: &str, families: &Families) -> Result<Row<'static>> {
    let exported: ExportedRow<'_> = serde_json::from_str(object).map_err(syntax_error)?;
    let mut row = Row::new(unescape(&*exported.row)?);
    for ExportedCell { column, timestamp, ttl_ms, value } in exported.cells {
        let (family, qualifier) = parse_column(&unescape(&*column)?)?;
        let value = unescape(&*value)?;
        families.check(&family)?;
        let put = Put { family: family.into(), qualifier: qualifier.into(), timestamp, value: value.into() };
        row.push(put, ttl_ms.map(Duration::from_millis));
    }
    Ok(row)
}

fn parse_flat(object: &str, key: &str, is_first: bool, context: &ReadContext) -> Result<Row<'static>> {
    let (mut names, values) = members(object)?;
    let mut values = values.into_iter().map(stored_text).collect::<Result<Vec<_>>>()?;
    for (name, value) in context.partition_beside(&names) {
        names.push(name);
        values.push(value);
    }
    let key = find_key_columns(&names, key)?;
    if is_first {
        context.note_key_columns(key.len());
    }
    let mut row = Row::new(match key[..] {
        [only] => values[only].take().unwrap_or_default().into_bytes(),
        _ => {
            let parts = key.iter().map(|&at| (&names[at][..], values[at].as_deref().map(Value::Text)));
            join_key(parts, context.options.key_separator.as_deref())?
        }
    });
    for (position, (name, value)) in names.iter().zip(values).enumerate() {
        if let Some(value) = value.filter(|value| !value.is_empty() && !key.contains(&position)) {
            let (family, qualifier) = context.families.resolve(trim_name(name))?;
            let (family, qualifier) = (family.to_owned().into(), Vec::from(qualifier).into());
            row.puts.push(Put { family, qualifier, timestamp: None, value: value.into_bytes().into() });
        }
    }
    Ok(row)
}

/// What is stored for a value: a string's content, nothing for null, and anything else as it is written.
fn stored_text(value: &str) -> Result<Option<String>> {
    match value {
        "null" => Ok(None),
        _ if value.starts_with('"') => serde_json::from_str::<String>(value).map(Some).map_err(syntax_error),
        _ => Ok(Some(value.into())),
    }
}

/// The names of an object's members, and the text of each value. Values stay unparsed, or 1.10 would be stored as 1.1.
fn members(object: &str) -> Result<(Vec<String>, Vec<&str>)> {
    /// Splits off the JSON value that `text` begins with.
    fn split(text: &str) -> (&str, &str) {
        let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
        values.next();
        let (value, rest) = text.split_at(values.byte_offset());
        (value.trim_start(), rest.trim_start())
    }
    serde_json::from_str::<IgnoredAny>(object).map_err(syntax_error)?;
    if !object.starts_with('{') {
        return Err(Error::invalid("this is JSON, but no object"));
    }
    // The object is valid, so one byte of punctuation stands before each name and each value.
    let (mut names, mut values, mut rest) = (Vec::new(), Vec::new(), object);
    while rest[1..].trim_start().starts_with('"') {
        let (name, after_name) = split(&rest[1..]);
        let (value, after_value) = split(&after_name[1..]);
        names.push(serde_json::from_str(name).map_err(syntax_error)?);
        values.push(value);
        rest = after_value;
    }
    Ok((names, values))
}

/// Drops serde's line number, which counts within the one object and is always 1.
fn syntax_error(error: serde_json::Error) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let advice = if error.is_eof() { "; each object must be on one line" } else { "" };
    Error::invalid(format!("bad JSON at character {}: {}{advice}", error.column(), quote(cause).trim_matches('\'')))
}
