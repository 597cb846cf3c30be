//! Maps the fields of a record to the row key, the cells, the timestamp and the time to live.

use std::collections::HashSet;
use std::time::Duration;

use terrace_client::{Error, Result};
use terrace_common::text::quote;
use terrace_engine::Put;

use crate::error::counted;
use crate::read::context::ReadContext;
use crate::read::key::{find_key_columns, join_key};
use crate::read::row::Row;
use crate::value::Value;

/// The name of the key column for HBase's ImportTsv. With it, the other names are read as ImportTsv reads them.
pub const IMPORT_TSV_KEY: &str = "HBASE_ROW_KEY";

/// Advice for a header with empty or repeated names. A spreadsheet exports a two-line header with merged cells like
/// that.
const TWO_LINE_HEADER_ADVICE: &str =
    "; if the header takes two lines, skip both with --skip-lines and name all columns with --columns";

pub struct Mapping {
    /// What each field is for, by position.
    uses: Vec<FieldUse>,
    /// The columns that directories give, which follow the file's own: what each is for, and its value.
    constants: Vec<(FieldUse, Option<String>)>,
    /// The position and name of each of the key's columns. Positions past `uses` are those of `constants`.
    key: Vec<(usize, String)>,
    key_separator: Option<String>,
    /// The key's column, if nothing but its position in the header has chosen it.
    pub default_key: Option<String>,
    /// A line with fewer fields is bad.
    min_fields: usize,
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
    pub fn new(file_names: &[String], context: &ReadContext) -> Result<Self> {
        let ReadContext { options, families, .. } = context;
        let (partition_names, partition_values): (Vec<_>, Vec<_>) =
            context.partition_beside(file_names).into_iter().unzip();
        let names = &[file_names, &partition_names].concat();
        let from_option = options.columns.is_some();
        let marked_key = names.iter().position(|name| name == IMPORT_TSV_KEY);
        let key = match (&options.key, marked_key) {
            (Some(key), _) => find_key_columns(names, key)?,
            (None, Some(marked)) => vec![marked],
            // The key is the first named column, since a spreadsheet may begin with empty ones. But a single unnamed
            // first column is taken as the key, because that is how data frames write their index.
            (None, None) => {
                let first = file_names.iter().position(|name| !name.is_empty());
                vec![first.filter(|first| from_option || *first > 1).unwrap_or(0)]
            }
        };
        let default_key =
            (options.key.is_none() && marked_key.is_none() && !from_option).then(|| names[key[0]].clone());
        default_key.iter().try_for_each(|name| context.check_default_key(name))?;
        context.note_key_columns(key.len());
        let field_use = |(position, name): (usize, &String)| match name.as_str() {
            _ if key.contains(&position) => Ok(FieldUse::NotStored),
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
                quote(&names[key[0]])
            )));
        }
        let has_gaps = !from_option && file_names.iter().skip(key[0] + 1).any(String::is_empty);
        let constants = uses.split_off(file_names.len()).into_iter().zip(partition_values).collect();
        while uses.pop_if(|field_use| matches!(field_use, FieldUse::Unnamed)).is_some() {}
        let dropped = file_names.len() - uses.len();
        let key = key.into_iter().map(|at| (if at < uses.len() { at } else { at - dropped }, names[at].clone()));
        let key: Vec<_> = key.collect();
        // ImportTsv takes a line that lacks its last columns, as long as it has its key and its timestamp.
        let is_needed = |at: &usize| matches!(uses[*at], FieldUse::Timestamp) || key.iter().any(|(part, _)| part == at);
        let last_needed = (0..uses.len()).rfind(is_needed).filter(|_| from_option && marked_key.is_some());
        Ok(Self {
            min_fields: last_needed.map_or(uses.len(), |last| last + 1),
            uses,
            constants,
            key,
            key_separator: options.key_separator.clone(),
            default_key,
            source: if from_option { "--columns" } else { "the header" },
            advice: if has_gaps { TWO_LINE_HEADER_ADVICE } else { "" },
        })
    }

    fn empty_row<'a>(&'a self, fields: &[&'a str]) -> Result<Row<'a>> {
        let value = |at: usize| match at.checked_sub(self.uses.len()) {
            Some(constant) => self.constants[constant].1.as_deref(),
            None => Some(fields[at]),
        };
        if let [(only, _)] = self.key[..] {
            return Ok(Row::new(value(only).unwrap_or_default().as_bytes()));
        }
        let parts = self.key.iter().map(|(at, name)| (&name[..], value(*at).map(Value::Text)));
        join_key(parts, self.key_separator.as_deref()).map(Row::new)
    }

    pub fn row<'a>(&'a self, fields: &[&'a str]) -> Result<Row<'a>> {
        // Extra empty fields are allowed, because spreadsheets pad their lines. Missing fields are not, because the
        // line may have been cut off.
        if fields.len() < self.min_fields || fields.iter().skip(self.uses.len()).any(|field| !field.trim().is_empty()) {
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
        let (mut row, mut ttl) = (self.empty_row(fields)?, None);
        let constants =
            self.constants.iter().map(|(field_use, value)| (field_use, value.as_deref().unwrap_or_default()));
        let all = self.uses.iter().zip(fields.iter().copied()).chain(constants);
        for (position, (field_use, field)) in all.enumerate().filter(|(_, (_, field))| !field.is_empty()) {
            match field_use {
                FieldUse::Cell { family, qualifier } => {
                    let (qualifier, value) = (qualifier.as_bytes().into(), field.as_bytes().into());
                    row.puts.push(Put { family: family.into(), qualifier, timestamp, value });
                }
                FieldUse::Ttl => ttl = Some(Duration::from_millis(number("time to live", field)?)),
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
        if let Some(ttl) = ttl {
            row.expiring = row.puts.drain(..).map(|put| (ttl, put)).collect();
        }
        Ok(row)
    }
}
