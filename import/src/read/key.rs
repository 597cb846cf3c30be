//! Finds the columns that `--key` names, and makes one row key of several.

use terrace_client::key::encode;
use terrace_client::{Error, Result};
use terrace_common::text::quote;

use super::names::find_key;
use crate::value::Value;

/// The positions of the key's columns. A name may hold commas, so the whole value is first tried as one name.
pub fn find_key_columns(names: &[impl AsRef<str>], key: &str) -> Result<Vec<usize>> {
    match find_key(names, key) {
        Err(_) if key.contains(',') => {}
        found => return found.map(|position| vec![position]),
    }
    let mut positions = Vec::new();
    for name in key.split(',') {
        let position = find_key(names, name)?;
        if positions.contains(&position) {
            return Err(Error::invalid(format!("--key names {} twice", quote(name))));
        }
        positions.push(position);
    }
    Ok(positions)
}

/// Joins each column's name and value into a key: a tuple, or text with `separator` between the values. Different values
/// always give different keys. `None` is a null.
pub fn join_key<'a>(
    parts: impl ExactSizeIterator<Item = (&'a str, Option<Value<'a>>)>,
    separator: Option<&str>,
) -> Result<Vec<u8>> {
    let (mut key, count, mut has_content) = (Vec::new(), parts.len(), false);
    for (position, (name, value)) in parts.enumerate() {
        let value = value.ok_or_else(|| Error::invalid(format!("the key's column {} has no value", quote(name))))?;
        has_content |= value != Value::Text("");
        let Some(separator) = separator.map(str::as_bytes) else {
            key.extend(tuple_part(value));
            continue;
        };
        let start = key.len();
        match value {
            Value::Text(text) => key.extend(text.as_bytes()),
            Value::Bytes(bytes) => key.extend(bytes),
            other => key.extend(other.to_string().as_bytes()),
        }
        if position + 1 < count {
            let len = key.len() - start;
            key.extend(separator);
            if memchr::memmem::find(&key[start..], separator) != Some(len) {
                return Err(Error::invalid(format!(
                    "the value {} of the key's column {} holds the separator: choose another --key-separator",
                    quote(&key[start..start + len]),
                    quote(name)
                )));
            }
        }
    }
    if has_content { Ok(key) } else { Err(Error::invalid("the key's columns are all empty")) }
}

fn tuple_part(value: Value) -> Vec<u8> {
    match value {
        Value::Text(text) => encode(text),
        Value::Bytes(bytes) => encode(bytes),
        Value::Bool(value) => encode(&u8::from(value)),
        Value::Int(number) => encode(&number),
        Value::UInt(number) => encode(&number),
        Value::Float32(number) => encode(&number),
        Value::Float64(number) => encode(&number),
        // A final Z would sort after a fraction of the same second.
        Value::Timestamp { nanos, .. } => encode(&Value::Timestamp { nanos, is_utc: false }.to_string()),
        Value::Date { .. } | Value::Decimal { .. } | Value::Tuple(_) => encode(&value.to_string()),
    }
}
