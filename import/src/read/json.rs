//! JSON Lines: either rows as `export` writes them, or flat objects whose members become cells.

use std::borrow::Cow;
use std::io::{self, BufRead};

use serde::Deserialize;
use serde::de::IgnoredAny;
use terrace_client::{Error, Result};
use terrace_common::text::{quote, unescape};
use terrace_engine::Put;

use super::entry::{Entry, EntryReader, Notes};
use super::lines::{Lines, as_text, is_invisible};
use super::names::{Families, find_key, trim_name};
use super::row::Row;
use crate::column::parse_column;

pub struct JsonReader {
    lines: Lines<Box<dyn BufRead>>,
    text: Vec<u8>,
    /// `--key` implies flat objects. Without it, the first object decides the shape of all.
    shape: Option<Shape>,
    families: Families,
    notes: Notes,
}

enum Shape {
    /// `{"row": ..., "cells": [...]}`, as an export writes it.
    Exported,
    /// The member `key` is the row key, and every other member is a cell.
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
    #[serde(borrow)]
    value: Cow<'a, str>,
}

impl JsonReader {
    pub fn new(lines: Lines<Box<dyn BufRead>>, key: Option<String>, families: Families, notes: Notes) -> Self {
        Self { lines, text: Vec::new(), shape: key.map(|key| Shape::Flat { key }), families, notes }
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
                let parsed = object.and_then(|object| parse(object, &mut self.shape, &self.families, &self.notes));
                return Ok(Some(Entry { line: self.lines.number(), parsed }));
            }
        }
    }

    fn text(&self) -> &[u8] {
        &self.text
    }

    fn header(&self) -> &[u8] {
        &[]
    }
}

fn parse(object: &str, shape: &mut Option<Shape>, families: &Families, notes: &Notes) -> Result<Row<'static>> {
    let shape = match shape {
        Some(shape) => shape,
        None => {
            let (names, values) = members(object)?;
            let value = |wanted| names.iter().position(|name| name == wanted).map(|at| values[at]);
            if value("row").is_some() && value("cells").is_some_and(|cells| cells.starts_with('[')) {
                shape.insert(Shape::Exported)
            } else {
                let key = names.into_iter().next().ok_or_else(|| Error::invalid("the object is empty"))?;
                notes(&format!("the file is JSON Lines, and the row key is taken from {}", quote(&key)));
                shape.insert(Shape::Flat { key })
            }
        }
    };
    match shape {
        Shape::Exported => parse_exported(object, families),
        Shape::Flat { key } => parse_flat(object, key, families),
    }
}

fn parse_exported(object: &str, families: &Families) -> Result<Row<'static>> {
    let exported: ExportedRow<'_> = serde_json::from_str(object).map_err(syntax_error)?;
    let mut row = Row::new(unescape(&*exported.row)?);
    for ExportedCell { column, timestamp, value } in exported.cells {
        let (family, qualifier) = parse_column(&unescape(&*column)?)?;
        let value = unescape(&*value)?;
        families.check(&family)?;
        row.puts.push(Put { family: family.into(), qualifier: qualifier.into(), timestamp, value: value.into() });
    }
    Ok(row)
}

fn parse_flat(object: &str, key: &str, families: &Families) -> Result<Row<'static>> {
    let (names, values) = members(object)?;
    let key = find_key(&names, key)?;
    let mut row = Row::new(stored_bytes(values[key])?);
    for (position, (name, value)) in names.iter().zip(values).enumerate() {
        let value = stored_bytes(value)?;
        if position != key && !value.is_empty() {
            let (family, qualifier) = families.resolve(trim_name(name))?;
            let (family, qualifier) = (family.to_owned().into(), Vec::from(qualifier).into());
            row.puts.push(Put { family, qualifier, timestamp: None, value: value.into() });
        }
    }
    Ok(row)
}

/// What is stored for a value: a string's content, nothing for null, and anything else as it is written.
fn stored_bytes(value: &str) -> Result<Vec<u8>> {
    match value {
        "null" => Ok(Vec::new()),
        _ if value.starts_with('"') => serde_json::from_str::<String>(value).map(Vec::from).map_err(syntax_error),
        _ => Ok(value.into()),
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
