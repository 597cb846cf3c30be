//! Writes a column of lists, maps or structs as JSON, a value for each row.
//!
//! Parquet stores only the leaves of such a column. Each leaf has an entry for every value, null or empty list on the way
//! down to it, with two levels. The *definition level* counts the optional and repeated fields above the entry that are
//! present. The *repetition level* says which list the entry continues, and is 0 at the start of a row.

use std::ops::Range;

use parquet::basic::{ConvertedType, LogicalType, Repetition};
use parquet::schema::types::Type;

use super::leaf::{Leaf, LeafBatch};
use crate::value::{Value, write_json_string};

pub struct Node {
    /// The node is null in an entry with a lower definition level.
    definition: i16,
    /// The leaves under the node, counted within the column.
    leaves: Range<usize>,
    shape: Shape,
}

enum Shape {
    Leaf,
    Struct(Vec<(String, Node)>),
    List {
        repetition: i16,
        element: Box<Node>,
    },
    /// Its entries are structs of a key, which is a leaf, and a value.
    Map {
        repetition: i16,
        key: Box<Node>,
        value: Box<Node>,
    },
}

/// The levels at which a field is present.
#[derive(Clone, Copy, Default)]
struct Levels {
    definition: i16,
    repetition: i16,
}

impl Levels {
    fn repeated(self) -> Self {
        Self { definition: self.definition + 1, repetition: self.repetition + 1 }
    }
}

fn repetition(field: &Type) -> Repetition {
    let info = field.get_basic_info();
    if info.has_repetition() { info.repetition() } else { Repetition::REQUIRED }
}

pub fn is_nested(field: &Type) -> bool {
    field.is_group() || repetition(field) == Repetition::REPEATED
}

impl Node {
    /// The error names a type that cannot be stored.
    pub fn of(column: &Type) -> Result<Self, &'static str> {
        Self::field(column, Levels::default(), 0)
    }

    fn field(field: &Type, parent: Levels, first_leaf: usize) -> Result<Self, &'static str> {
        match repetition(field) {
            Repetition::REQUIRED => Self::content(field, parent, first_leaf),
            Repetition::OPTIONAL => {
                Self::content(field, Levels { definition: parent.definition + 1, ..parent }, first_leaf)
            }
            Repetition::REPEATED => Ok(Self::list(parent, Self::content(field, parent.repeated(), first_leaf)?)),
        }
    }

    fn list(levels: Levels, element: Self) -> Self {
        let (leaves, repetition) = (element.leaves.clone(), levels.repetition + 1);
        Self { definition: levels.definition, leaves, shape: Shape::List { repetition, element: element.into() } }
    }

    /// `levels` include the field's own repetition.
    fn content(field: &Type, levels: Levels, first_leaf: usize) -> Result<Self, &'static str> {
        let node = |end: usize, shape| Self { definition: levels.definition, leaves: first_leaf..end, shape };
        if field.is_primitive() {
            return Ok(node(first_leaf + 1, Shape::Leaf));
        }
        if matches!(field.get_basic_info().logical_type_ref(), Some(LogicalType::Variant(_))) {
            return Err("variants");
        }
        if let [entry] = field.get_fields()
            && repetition(entry) == Repetition::REPEATED
        {
            let (inner, inside) = (if entry.is_group() { entry.get_fields() } else { &[] }, levels.repeated());
            // In the lists of older writers, the repeated field is itself the element.
            let wraps_element = entry.name() != "array" && !entry.name().ends_with("_tuple");
            match (field.get_basic_info().converted_type(), inner) {
                (ConvertedType::LIST, [element]) if wraps_element && repetition(element) != Repetition::REPEATED => {
                    return Ok(Self::list(levels, Self::field(element, inside, first_leaf)?));
                }
                (ConvertedType::MAP | ConvertedType::MAP_KEY_VALUE, [key, value]) if !is_nested(key) => {
                    let key = Box::new(Self::field(key, inside, first_leaf)?);
                    let value = Box::new(Self::field(value, inside, first_leaf + 1)?);
                    return Ok(node(value.leaves.end, Shape::Map { repetition: inside.repetition, key, value }));
                }
                (ConvertedType::LIST | ConvertedType::MAP | ConvertedType::MAP_KEY_VALUE, _) => {
                    return Ok(Self::list(levels, Self::content(entry, inside, first_leaf)?));
                }
                _ => {}
            }
        }
        let (mut fields, mut end) = (Vec::new(), first_leaf);
        for field in field.get_fields() {
            let child = Self::field(field, levels, end)?;
            end = child.leaves.end;
            fields.push((field.name().to_owned(), child));
        }
        if fields.is_empty() { Err("structs without fields") } else { Ok(node(end, Shape::Struct(fields))) }
    }

    /// Writes the next row's value, and returns whether there is one. `None` means that the leaves contradict each other.
    pub fn write_row(&self, cursors: &mut [Cursor], out: &mut Vec<u8>) -> Option<bool> {
        let is_present = cursors[0].definition()? >= self.definition;
        if is_present {
            self.write(cursors, out)?
        } else {
            self.skip(cursors)
        }
        Some(is_present)
    }

    fn write(&self, cursors: &mut [Cursor], out: &mut Vec<u8>) -> Option<()> {
        let first = self.leaves.start;
        let definition = cursors[first].definition()?;
        let (brackets, repetition) = match &self.shape {
            _ if definition < self.definition => {
                self.skip(cursors);
                out.extend(b"null");
                return Some(());
            }
            Shape::Leaf => return cursors[first].take().map(|value| value.write_json(out)),
            Shape::Struct(fields) => {
                for (position, (name, field)) in fields.iter().enumerate() {
                    out.push(if position == 0 { b'{' } else { b',' });
                    write_json_string(out, name);
                    out.push(b':');
                    field.write(cursors, out)?;
                }
                out.push(b'}');
                return Some(());
            }
            Shape::List { repetition, .. } => (b"[]", *repetition),
            Shape::Map { repetition, .. } => (b"{}", *repetition),
        };
        out.push(brackets[0]);
        if definition == self.definition {
            self.skip(cursors);
        } else {
            self.write_element(cursors, out)?;
            while cursors[first].batch.repetitions.get(cursors[first].entry) == Some(&repetition) {
                out.push(b',');
                self.write_element(cursors, out)?;
            }
        }
        out.push(brackets[1]);
        Some(())
    }

    fn write_element(&self, cursors: &mut [Cursor], out: &mut Vec<u8>) -> Option<()> {
        match &self.shape {
            Shape::List { element, .. } => element.write(cursors, out),
            Shape::Map { key, value, .. } => {
                let cursor = &mut cursors[key.leaves.start];
                let name = (cursor.definition()? == key.definition).then(|| cursor.take())??;
                write_json_string(out, &name.to_string());
                out.push(b':');
                value.write(cursors, out)
            }
            Shape::Leaf | Shape::Struct(_) => None,
        }
    }

    /// A null or an empty list is one entry in each leaf below it.
    fn skip(&self, cursors: &mut [Cursor]) {
        cursors[self.leaves.clone()].iter_mut().for_each(|cursor| cursor.entry += 1);
    }
}

/// A position in a batch of one leaf.
pub struct Cursor<'a> {
    leaf: Leaf,
    batch: &'a LeafBatch,
    entry: usize,
    value: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(leaf: Leaf, batch: &'a LeafBatch) -> Self {
        Self { leaf, batch, entry: 0, value: 0 }
    }

    fn definition(&self) -> Option<i16> {
        if self.batch.definitions.is_empty() { Some(0) } else { self.batch.definitions.get(self.entry).copied() }
    }

    fn take(&mut self) -> Option<Value<'a>> {
        let stored = self.batch.values.get(self.value)?;
        self.entry += 1;
        self.value += 1;
        Some(self.leaf.value_type.decode(stored).unwrap_or(Value::Bytes(stored)))
    }
}
