//! What the parser of a file needs to know besides its bytes.

use std::collections::HashMap;
use std::mem::discriminant;
use std::sync::{Arc, Mutex, PoisonError};

use terrace_client::{Error, Result};
use terrace_common::text::quote;

use super::entry::Notes;
use super::names::Families;
use super::options::ReadOptions;
use crate::source::Partition;
use crate::value::ValueType;

#[derive(Clone)]
pub struct ReadContext {
    pub options: ReadOptions,
    pub families: Families,
    /// These are further columns, unless the file has its own of the same names.
    pub partition: Partition,
    /// The column that was taken for the key in the directory's previous file, if there is no `--key`.
    pub sibling_key: Option<String>,
    /// The type that each column of Parquet first had values of. All files of an import share this.
    pub first_types: Arc<Mutex<HashMap<String, ValueType>>>,
    pub notes: Notes,
}

impl ReadContext {
    /// The columns of the partition that are not among `names`.
    pub(super) fn partition_beside(&self, names: &[String]) -> Partition {
        self.partition.iter().filter(|(name, _)| !names.contains(name)).cloned().collect()
    }

    /// Refuses to take one column for the key in one part of a table, and another in the next. Parts without a header
    /// look like that, and so do JSON objects that leave out their nulls.
    pub(super) fn check_default_key(&self, name: &str) -> Result<()> {
        match &self.sibling_key {
            Some(previous) if !super::names::is_similar(previous, name) => Err(Error::invalid(format!(
                "the key would be the column {}, and in the previous file it was {}: name it with --key, or if the files \
                 have no header name all columns with --columns",
                quote(name),
                quote(previous)
            ))),
            _ => Ok(()),
        }
    }

    /// Notes a column whose values are stored in another way than those of an earlier file. Parts often differ so: pandas
    /// turns a column of integers into floats wherever it has a null.
    pub(super) fn note_changed_type(&self, name: &str, value_type: ValueType) {
        let first = {
            let mut first_types = self.first_types.lock().unwrap_or_else(PoisonError::into_inner);
            *first_types.entry(name.to_owned()).or_insert(value_type)
        };
        // All decimals are stored alike, and so are all timestamps.
        let is_alike = discriminant(&first) == discriminant(&value_type)
            || [first, value_type].iter().all(|it| matches!(it, ValueType::String | ValueType::Bytes));
        if !is_alike {
            (self.notes)(&format!(
                "the column {} holds {value_type}, and in an earlier file {first}, so equal values are stored as \
                 different bytes: cast it to one type in all files, and import them into an empty table",
                quote(name)
            ));
        }
    }

    /// Tells the user how the key's columns are joined, unless the user has chosen that.
    pub(super) fn note_key_columns(&self, count: usize) {
        if count > 1 && self.options.key_separator.is_none() {
            (self.notes)(
                "the row keys are tuples, which get and scan show with --type row=tuple; for keys of plain text, use --key-separator",
            );
        }
    }
}
