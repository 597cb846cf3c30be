//! Which field of a line goes where.

use std::collections::HashSet;
use std::time::Duration;

use terrace_client::{Error, Result};
use terrace_common::text::quote;
use terrace_engine::Put;

use crate::commands::import::Reading;
use crate::commands::import::names::{Families, find_key};
use crate::commands::import::row::Row;
use crate::commands::output::counted;

/// Makes `--columns` a mapping in the manner of HBase's ImportTsv.
pub const IMPORT_TSV_KEY: &str = "HBASE_ROW_KEY";

/// For a header with gaps or repeats, which is how a sheet exports headings that span columns above further ones.
const TWO_LINES: &str =
    "; if the header takes two lines, skip both with --skip-lines and name all columns with --columns";

pub struct Mapping {
    roles: Vec<Role>,
    key: usize,
    /// Where the names came from, to finish "... has 3".
    source: &'static str,
    /// What to add when a value stands under no name.
    advice: &'static str,
}

enum Role {
    Cell {
        family: String,
        qualifier: String,
    },
    Timestamp,
    Ttl,
    /// The key, or a column that `--columns` leaves out.
    Unstored,
    /// A gap in the header. Nothing may stand under it.
    Nameless,
}

impl Mapping {
    pub fn new(names: &[String], reading: &Reading, families: &Families) -> Result<Self> {
        let listed = reading.columns.is_some();
        let marked_key = names.iter().position(|name| name == IMPORT_TSV_KEY);
        let key = match (&reading.key, marked_key) {
            (Some(key), _) => find_key(names, key)?,
            (None, Some(marked)) => marked,
            // A sheet may begin with empty columns. One without a name is rather an index, as data frames write it.
            (None, None) => {
                names.iter().position(|name| !name.is_empty()).filter(|first| listed || *first > 1).unwrap_or(0)
            }
        };
        let role = |(position, name): (usize, &String)| match name.as_str() {
            _ if position == key => Ok(Role::Unstored),
            "" => Ok(if listed { Role::Unstored } else { Role::Nameless }),
            IMPORT_TSV_KEY => Err(Error::invalid(format!("{IMPORT_TSV_KEY} is not the only key"))),
            "HBASE_TS_KEY" => Ok(Role::Timestamp),
            "HBASE_CELL_TTL" => Ok(Role::Ttl),
            "HBASE_ATTRIBUTES_KEY" | "HBASE_CELL_VISIBILITY" => Err(Error::invalid(format!(
                "{name} has no meaning in Terrace: leave its name empty to skip the column"
            ))),
            _ => {
                let (family, qualifier) = match marked_key.and(families.given.is_none().then_some(name)) {
                    Some(name) => name.split_once(':').unwrap_or((name, "")),
                    None => families.place(name)?,
                };
                families.check(family).map(|()| Role::Cell { family: family.into(), qualifier: qualifier.into() })
            }
        };
        let mut roles = names.iter().enumerate().map(role).collect::<Result<Vec<_>>>()?;
        while roles.pop_if(|role| matches!(role, Role::Nameless)).is_some() {}
        let mut places = HashSet::new();
        for (role, name) in roles.iter().zip(names) {
            if matches!(role, Role::Cell { family, qualifier } if !places.insert((family, qualifier))) {
                return Err(Error::invalid(format!(
                    "two columns are named {}: rename one{}",
                    quote(name),
                    if listed { "" } else { TWO_LINES }
                )));
            }
        }
        if places.is_empty() {
            return Err(Error::invalid(format!(
                "there is no column to store beside the key, {}; if fields are separated by something unusual, use --delimiter",
                quote(&names[key])
            )));
        }
        let advice = if !listed && names.iter().skip(key + 1).any(String::is_empty) { TWO_LINES } else { "" };
        Ok(Self { roles, key, source: if listed { "--columns" } else { "the header" }, advice })
    }

    pub fn row<'a>(&'a self, fields: &[&'a str]) -> Result<Row<'a>> {
        // Spreadsheets pad lines with empty fields. A short line may have been cut off, so it is not padded here.
        if fields.get(self.roles.len()..).is_none_or(|extra| extra.iter().any(|field| !field.trim().is_empty())) {
            let (found, wanted) = (counted(fields.len() as u64, "field"), self.roles.len());
            let advice = if fields.len() > wanted { self.advice } else { "" };
            return Err(Error::invalid(format!("it has {found}, and {} has {wanted}{advice}", self.source)));
        }
        let number = |what: &str, field: &str| {
            field
                .trim()
                .parse::<u64>()
                .map_err(|_| Error::invalid(format!("the {what} {} is no whole number", quote(field))))
        };
        let timestamp = self.roles.iter().position(|role| matches!(role, Role::Timestamp));
        let timestamp = timestamp.map(|at| number("timestamp", fields[at])).transpose()?;
        let mut row = Row::new(fields[self.key].as_bytes());
        for (position, (role, field)) in
            self.roles.iter().zip(fields).enumerate().filter(|(_, (_, field))| !field.is_empty())
        {
            match role {
                Role::Cell { family, qualifier } => {
                    let (qualifier, value) = (qualifier.as_bytes().into(), field.as_bytes().into());
                    row.puts.push(Put { family: family.into(), qualifier, timestamp, value });
                }
                Role::Ttl => row.ttl = Some(Duration::from_millis(number("time to live", field)?)),
                Role::Nameless if !field.trim().is_empty() => {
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
