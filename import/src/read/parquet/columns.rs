//! Decides what becomes of each column of a Parquet file.

use std::collections::HashSet;
use std::ops::Range;

use parquet::file::metadata::FileMetaData;
use parquet::schema::types::SchemaDescriptor;
use serde::Deserialize;
use terrace_client::{Error, Result};
use terrace_common::text::{escape, quote};

use super::leaf::Leaf;
use super::nested::{Node, is_nested};
use crate::error::counted;
use crate::read::context::ReadContext;
use crate::read::key::find_key_columns;
use crate::value::{KEY_NAME, ValueType};

/// pandas gives an index without a name a column such as `__index_level_0__`.
const UNNAMED_INDEX: &str = "__index_level_";
/// A note lists no more columns than this.
const MAX_NOTED_COLUMNS: usize = 24;

/// A column that is stored, or is a part of the key.
pub struct Column {
    pub name: String,
    pub value_type: ValueType,
    pub content: Content,
    /// The family and the qualifier. `None` for a part of the key.
    pub cell: Option<(String, String)>,
}

pub enum Content {
    /// The leaf's position in the schema.
    Flat(usize, Leaf),
    Nested(Range<usize>, Vec<Leaf>, Node),
    /// pandas keeps an index of consecutive numbers only in the metadata.
    Sequence {
        start: i64,
        step: i64,
    },
    /// From the name of a directory.
    Constant(Option<String>),
}

pub struct Columns {
    pub all: Vec<Column>,
    /// The positions in `all` of the key's parts.
    pub key: Vec<usize>,
    /// The key's columns, if they were not chosen with `--key`.
    pub default_key: Option<String>,
}

#[derive(Default, Deserialize)]
struct PandasMetadata {
    index_columns: Vec<PandasIndex>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum PandasIndex {
    Column(String),
    Range { name: Option<String>, start: i64, step: i64 },
}

impl Columns {
    pub fn of(file: &FileMetaData, context: &ReadContext) -> Result<Self> {
        let (mut names, mut contents) = file_columns(file.schema_descr(), context)?;
        let pandas = file.key_value_metadata().into_iter().flatten().find(|entry| entry.key == "pandas");
        let pandas = pandas.and_then(|entry| serde_json::from_str::<PandasMetadata>(entry.value.as_deref()?).ok());
        let mut index = Vec::new();
        for level in pandas.unwrap_or_default().index_columns {
            match level {
                PandasIndex::Column(name) => index.extend(names.iter().position(|known| *known == name)),
                PandasIndex::Range { name: Some(name), start, step } if !names.contains(&name) => {
                    index.push(names.len());
                    names.push(name);
                    contents.push(Ok(Content::Sequence { start, step }));
                }
                PandasIndex::Range { .. } => {}
            }
        }
        for (name, value) in context.partition_beside(&names) {
            names.push(name);
            contents.push(Ok(Content::Constant(value)));
        }
        // Filtering or sorting a data frame leaves such an index behind, and pandas then writes it.
        let is_row_number = |at: usize| {
            names[at].starts_with(UNNAMED_INDEX)
                && contents[at].as_ref().is_ok_and(|it| it.value_type() == ValueType::Int64)
        };
        let row_numbers: Vec<_> = (0..names.len()).filter(|&at| is_row_number(at)).collect();
        index.retain(|at| !row_numbers.contains(at));

        let (key, default_key) = choose_key(&names, index, context)?;
        let (mut all, mut cells) = (Vec::new(), HashSet::new());
        let mut key_positions = vec![0; key.len()];
        for (position, (name, content)) in names.into_iter().zip(contents).enumerate() {
            let cell = if let Some(part) = key.iter().position(|at| *at == position) {
                key_positions[part] = all.len();
                None
            } else if row_numbers.contains(&position) {
                (context.notes)(&format!("pandas' row numbers in the column {} are left out", quote(&name)));
                continue;
            } else if name.is_empty() && context.options.columns.is_some() {
                continue;
            } else {
                Some(
                    context
                        .families
                        .resolve(&name)
                        .map(|(family, qualifier)| (family.to_owned(), qualifier.to_owned()))?,
                )
            };
            if cell.as_ref().is_some_and(|cell| !cells.insert(cell.clone())) {
                return Err(Error::invalid(format!(
                    "two columns are named {}: rename one with --columns",
                    quote(&name)
                )));
            }
            let content = content.map_err(|kind| {
                Error::invalid(format!(
                    "the column {} holds {kind}, which cannot be imported: cast it to text, or leave it out with --columns",
                    quote(&name)
                ))
            })?;
            all.push(Column { name, value_type: content.value_type(), content, cell });
        }
        let columns = Self { all, key: key_positions, default_key };
        // An export of no rows has no other column.
        if cells.is_empty() && file.num_rows() > 0 {
            return Err(Error::invalid("there is no column to store beside the key"));
        }
        columns.note_types(context);
        Ok(columns)
    }

    /// The table does not remember types, so the user must know them to read the values again.
    fn note_types(&self, context: &ReadContext) {
        let is_typed = |column: &&Column| !matches!(column.value_type, ValueType::String | ValueType::Bytes);
        let is_key_stored_as_typed = self.key.len() == 1 && context.options.key_separator.is_none();
        let option = |column: &Column| {
            let name = match &column.cell {
                Some((family, qualifier)) => escape(format!("{family}:{qualifier}")),
                None => is_key_stored_as_typed.then(|| KEY_NAME.to_owned())?,
            };
            let rule = format!("{name}={}", column.value_type);
            let is_plain = rule.chars().all(|c| c.is_alphanumeric() || "_-.:=".contains(c));
            Some(if is_plain { format!("--type {rule}") } else { format!("--type '{}'", rule.replace('\'', "\\x27")) })
        };
        let mut options: Vec<_> = self.all.iter().filter(is_typed).filter_map(option).collect();
        if options.len() > MAX_NOTED_COLUMNS {
            let further = options.split_off(MAX_NOTED_COLUMNS).len();
            options.push(format!("and so on for {further} more"));
        }
        if !options.is_empty() {
            (context.notes)(&format!(
                "typed values are stored in binary; get, scan and export read them with {}",
                options.join(" ")
            ));
        }
        let nested = self.all.iter().filter(|column| matches!(column.content, Content::Nested(..)));
        let nested: Vec<_> = nested.take(MAX_NOTED_COLUMNS).map(|column| quote(&column.name)).collect();
        if !nested.is_empty() {
            (context.notes)(&format!("lists, maps and structs are stored as JSON: {}", nested.join(", ")));
        }
    }
}

impl Content {
    fn value_type(&self) -> ValueType {
        match self {
            Self::Flat(_, leaf) => leaf.value_type,
            Self::Sequence { .. } => ValueType::Int64,
            Self::Nested(..) | Self::Constant(_) => ValueType::String,
        }
    }

    /// The positions in the schema of the leaves that the column is made from.
    pub fn leaves(&self) -> Range<usize> {
        match self {
            Self::Flat(position, _) => *position..position + 1,
            Self::Nested(positions, ..) => positions.clone(),
            Self::Sequence { .. } | Self::Constant(_) => 0..0,
        }
    }
}

/// A column's content, or the kind of values that cannot be stored. That matters only if the column is used.
type Readable = std::result::Result<Content, &'static str>;

fn file_columns(schema: &SchemaDescriptor, context: &ReadContext) -> Result<(Vec<String>, Vec<Readable>)> {
    let fields = schema.root_schema().get_fields();
    let names = match &context.options.columns {
        Some(names) if names.len() != fields.len() => {
            let (given, found) = (counted(names.len() as u64, "name"), counted(fields.len() as u64, "column"));
            return Err(Error::invalid(format!("--columns has {given}, and the file has {found}")));
        }
        Some(names) => names.clone(),
        None => fields.iter().map(|field| field.name().to_owned()).collect(),
    };
    let (mut contents, mut end) = (Vec::new(), 0);
    for (position, field) in fields.iter().enumerate() {
        let start = end;
        end += (start..schema.num_columns()).take_while(|leaf| schema.get_column_root_idx(*leaf) == position).count();
        let leaves =
            schema.columns()[start..end].iter().map(|leaf| Leaf::of(leaf)).collect::<std::result::Result<Vec<_>, _>>();
        contents.push(leaves.and_then(|leaves| {
            Ok(if is_nested(field) {
                Content::Nested(start..end, leaves, Node::of(field)?)
            } else {
                Content::Flat(start, leaves[0])
            })
        }));
    }
    Ok((names, contents))
}

/// Without `--key`, the key is the column `row`, or else pandas' index, or else the first column.
fn choose_key(names: &[String], index: Vec<usize>, context: &ReadContext) -> Result<(Vec<usize>, Option<String>)> {
    if let Some(key) = &context.options.key {
        let key = find_key_columns(names, key)?;
        context.note_key_columns(key.len());
        return Ok((key, None));
    }
    let key = match names.iter().position(|name| name == KEY_NAME) {
        Some(position) => vec![position],
        None if !index.is_empty() => index,
        None => {
            let first = names.iter().position(|name| !name.is_empty());
            vec![first.ok_or_else(|| Error::invalid("the file has no columns"))?]
        }
    };
    let name = key.iter().map(|&at| &*names[at]).collect::<Vec<_>>().join(",");
    context.check_default_key(&name)?;
    if name != KEY_NAME {
        (context.notes)(&format!(
            "the file is Parquet, and the row key is taken from {}; if that is wrong, use --key",
            quote(&name)
        ));
    }
    context.note_key_columns(key.len());
    Ok((key, Some(name)))
}
