//! Maps the fields of a record to the row key, the cells, the timestamp and the time to live.

use std::collections::HashSet;
use std::time::Duration;

use terrace_client::{Error, Result};
use terrace_common::text::quote;
use terrace_engine::Put;

use crate::error::counted;
use crate::read::names::{Families, find_key};
use crate::read::options::ReadOptions;
use crate::read::row::Row;

/// The name of the key column for HBase's ImportTsv. With it, the other names are read as ImportTsv reads them.
pub const IMPORT_TSV_KEY: &str = "HBASE_ROW_KEY";

/// Advice for a header with empty or repeated names. A spreadsheet exports a two-line header with merged cells like
/// that.
const TWO_LINE_HEADER_ADVICE: &str =
    "; if the header takes two lines, skip both with --skip-lines and name all columns with --columns";

pub struct Mapping {
    /// What each field is for, by position.
    uses: Vec<FieldUse>,
    /// The position of the row key.
    key: usize,
    /// Where the names came from, for messages: "the header" or "--columns".
    source: &'static str,
    /// Appended to the error for a value in a column that has no name.
    advice: &'static str,
}

enum FieldUse {
    Cell {
        family: String,
        qualifier: String,
    },
    Timestamp,
    Ttl,
    /// The key, or a column that `--columns` leaves out.
    NotStored,
    /// A column with an empty name in the header. A value in it makes the line bad.
    Unnamed,
}

impl Mapping {
    pub fn new(names: &[String], options: &ReadOptions, families: &Families) -> Result<Self> {
        let from_option = options.columns.is_some();
        let marked_key = names.iter().position(|name| name == IMPORT_TSV_KEY);
        let key = match (&options.key, marked_key) {
            (Some(key), _) => find_key(names, key)?,
            (None, Some(marked)) => marked,
            // The key is the first named column, since a spreadsheet may begin with empty ones. But a single unnamed
            // first column is taken as the key, because that is how data frames write their index.
            (None, None) => {
                names.iter().position(|name| !name.is_empty()).filter(|first| from_option || *first > 1).unwrap_or(0)
            }
        };
        let field_use = |(position, name): (usize, &String)| match name.as_str() {
            _ if position == key => Ok(FieldUse::NotStored),
            "" => Ok(if from_option { FieldUse::NotStored } else { FieldUse::Unnamed }),
            IMPORT_TSV_KEY => Err(Error::invalid(format!("{IMPORT_TSV_KEY} is not the only key"))),
            "HBASE_TS_KEY" => Ok(FieldUse::Timestamp),
            "HBASE_CELL_TTL" => Ok(FieldUse::Ttl),
            "HBASE_ATTRIBUTES_KEY" | "HBASE_CELL_VISIBILITY" => Err(Error::invalid(format!(
                "{name} has no meaning in Terrace: leave its name empty to skip the column"
            ))),
            _ => {
                // For ImportTsv, a name without a colon is a family, with the empty qualifier.
                let (family, qualifier) = if marked_key.is_some() && families.given.is_none() {
                    name.split_once(':').unwrap_or((name, ""))
                } else {
                    families.resolve(name)?
                };
                families.check(family).map(|()| FieldUse::Cell { family: family.into(), qualifier: qualifier.into() })
            }
        };
        let mut uses = names.iter().enumerate().map(field_use).collect::<Result<Vec<_>>>()?;
        while uses.pop_if(|field_use| matches!(field_use, FieldUse::Unnamed)).is_some() {}
        let mut columns = HashSet::new();
        for (field_use, name) in uses.iter().zip(names) {
            if matches!(field_use, FieldUse::Cell { family, qualifier } if !columns.insert((family, qualifier))) {
                return Err(Error::invalid(format!(
                    "two columns are named {}: rename one{}",
                    quote(name),
                    if from_option { "" } else { TWO_LINE_HEADER_ADVICE }
                )));
            }
        }
        if columns.is_empty() {
            return Err(Error::invalid(format!(
                "there is no column to store beside the key, {}; if fields are separated by something unusual, use --delimiter",
                quote(&names[key])
            )));
        }
        let advice =
            if !from_option && names.iter().skip(key + 1).any(String::is_empty) { TWO_LINE_HEADER_ADVICE } else { "" };
        Ok(Self { uses, key, source: if from_option { "--columns" } else { "the header" }, advice })
    }

    pub fn row<'a>(&'a self, fields: &[&'a str]) -> Result<Row<'a>> {
        // Extra empty fields are allowed, because spreadsheets pad their lines. Missing fields are not, because the
        // line may have been cut off.
        if fields.get(self.uses.len()..).is_none_or(|extra| extra.iter().any(|field| !field.trim().is_empty())) {
            let (found, wanted) = (counted(fields.len() as u64, "field"), self.uses.len());
            let advice = if fields.len() > wanted { self.advice } else { "" };
            return Err(Error::invalid(format!("it has {found}, and {} has {wanted}{advice}", self.source)));
        }
        let number = |what: &str, field: &str| {
            field
                .trim()
                .parse::<u64>()
                .map_err(|_| Error::invalid(format!("the {what} {} is no whole number", quote(field))))
        };
        let timestamp = self.uses.iter().position(|field_use| matches!(field_use, FieldUse::Timestamp));
        let timestamp = timestamp.map(|at| number("timestamp", fields[at])).transpose()?;
        let mut row = Row::new(fields[self.key].as_bytes());
        for (position, (field_use, field)) in
            self.uses.iter().zip(fields).enumerate().filter(|(_, (_, field))| !field.is_empty())
        {
            match field_use {
                FieldUse::Cell { family, qualifier } => {
                    let (qualifier, value) = (qualifier.as_bytes().into(), field.as_bytes().into());
                    row.puts.push(Put { family: family.into(), qualifier, timestamp, value });
                }
                FieldUse::Ttl => row.ttl = Some(Duration::from_millis(number("time to live", field)?)),
                FieldUse::Unnamed if !field.trim().is_empty() => {
                    return Err(Error::invalid(format!(
                        "field {} has a value, and no name in the header{}",
                        position + 1,
                        self.advice
                    )));
                }
                _ => {}
            }
        }
        Ok(row)
    }
}
