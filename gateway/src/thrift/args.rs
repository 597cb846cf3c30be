//! Takes typed arguments out of a call, or fields out of one of its structs.

use terrace_client::{Bytes, Error, Result, Select};
use terrace_common::text::quote;

use super::codec::{Fields, Value};
use crate::hbase::names::{self, family_name, table_name};

/// The field id of an argument that only some variants of a call have, such as the timestamp of `getRowTs`.
pub type OptionalField = Option<i16>;

/// A call's arguments, or a struct's fields. Unknown fields are ignored, as Thrift requires. A field of the wrong type
/// is an error, although Thrift would skip it: a delete that lost its timestamp would remove too much.
pub struct Args(Fields);

pub trait FromValue: Sized {
    fn from_value(value: Value) -> Option<Self>;
}

macro_rules! from_value {
    ($($variant:ident => $type:ty),+) => {$(
        impl FromValue for $type {
            fn from_value(value: Value) -> Option<Self> {
                if let Value::$variant(inner) = value { Some(inner) } else { None }
            }
        }
    )+};
}

from_value!(Bool => bool, I32 => i32, I64 => i64, Bytes => Bytes);

impl FromValue for Args {
    fn from_value(value: Value) -> Option<Self> {
        if let Value::Struct(fields) = value { Some(Self(fields)) } else { None }
    }
}

impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: Value) -> Option<Self> {
        if let Value::List(_, items) = value { items.into_iter().map(T::from_value).collect() } else { None }
    }
}

impl Args {
    pub fn new(fields: Fields) -> Self {
        Self(fields)
    }

    /// `what` names the field in an error.
    pub fn optional<T: FromValue>(&mut self, id: i16, what: &str) -> Result<Option<T>> {
        let Some(at) = self.0.iter().position(|(field, _)| *field == id) else { return Ok(None) };
        let value = T::from_value(self.0.swap_remove(at).1);
        value.map(Some).ok_or_else(|| Error::invalid(format!("{what} has the wrong Thrift type (field {id})")))
    }

    pub fn required<T: FromValue>(&mut self, id: i16, what: &str) -> Result<T> {
        self.optional(id, what)?.ok_or_else(|| Error::invalid(format!("{what} is missing (field {id})")))
    }

    /// Empty if it is absent.
    pub fn list<T: FromValue>(&mut self, id: i16, what: &str) -> Result<Vec<T>> {
        Ok(self.optional(id, what)?.unwrap_or_default())
    }

    /// Empty if it is absent.
    pub fn bytes(&mut self, id: i16, what: &str) -> Result<Bytes> {
        Ok(self.optional(id, what)?.unwrap_or_default())
    }

    /// False if it is absent.
    pub fn flag(&mut self, id: i16, what: &str) -> Result<bool> {
        Ok(self.optional(id, what)?.unwrap_or_default())
    }

    pub fn table(&mut self, id: i16) -> Result<String> {
        table_name(&self.required::<Bytes>(id, "the table")?)
    }

    /// A table, by its own name or by that of one of its regions.
    pub fn table_or_region(&mut self, id: i16) -> Result<String> {
        let name: Bytes = self.required(id, "the table")?;
        table_name(name.split(|byte| *byte == b',').next().unwrap_or_default())
    }

    pub fn row(&mut self, id: i16) -> Result<Bytes> {
        self.required(id, "the row")
    }

    pub fn column(&mut self, id: i16) -> Result<Column> {
        Column::parse(self.required(id, "the column")?)
    }

    pub fn scanner(&mut self) -> Result<i32> {
        self.required(1, "the scanner")
    }

    /// A negative number becomes 0, which the client refuses.
    pub fn versions(&mut self, id: i16) -> Result<u32> {
        Ok(self.required::<i32>(id, "the number of versions")?.try_into().unwrap_or(0))
    }

    /// `None` if the call has no such argument, or if it holds HBase's "latest".
    pub fn timestamp(&mut self, id: OptionalField) -> Result<Option<u64>> {
        id.map_or(Ok(None), |id| names::timestamp(self.required(id, "the timestamp")?))
    }

    /// Selects the newest cells of the listed columns that are older than the timestamp.
    pub fn select(&mut self, columns: OptionalField, timestamp: OptionalField) -> Result<Select> {
        let columns = columns.map_or(Ok(Vec::new()), |id| self.list(id, "the list of columns"))?;
        select(columns, self.timestamp(timestamp)?)
    }
}

pub fn select(columns: Vec<Bytes>, before: Option<u64>) -> Result<Select> {
    let all = before.map_or_else(Select::new, |before| Select::new().time_range(..before));
    columns.into_iter().try_fold(all, |select, column| Ok(Column::parse(column)?.add_to(select)))
}

/// `family:qualifier`, or a bare `family`, which means all of it.
pub struct Column {
    pub family: String,
    pub qualifier: Option<Bytes>,
}

impl Column {
    pub fn parse(name: Bytes) -> Result<Self> {
        let colon = name.iter().position(|byte| *byte == b':');
        let family = family_name(&name[..colon.unwrap_or(name.len())])?;
        Ok(Self { family, qualifier: colon.map(|colon| name.slice(colon + 1..)) })
    }

    pub fn add_to(&self, select: Select) -> Select {
        match &self.qualifier {
            Some(qualifier) => select.column(&self.family, qualifier),
            None => select.family(&self.family),
        }
    }

    /// The family and qualifier of a column that cannot be a whole family.
    pub fn single(self) -> Result<(String, Bytes)> {
        let Some(qualifier) = self.qualifier else {
            let column = quote(&self.family);
            return Err(Error::invalid(format!("column {column} names no qualifier: write it as FAMILY:QUALIFIER")));
        };
        Ok((self.family, qualifier))
    }
}
