//! `--type`, which says how to read the bytes of columns and keys.

use clap::Args;
use terrace_import::{ColumnTypes, TypeRule, ValueType, parse_tuple};

use super::Escaped;
use crate::commands::{Failure, Result};

#[derive(Args)]
pub struct TypeArgs {
    /// Read a column, a family, or the key ('row') as this type: string, bytes, int64 (a counter), float64, bool,
    /// timestamp, date, tuple, and others [repeatable]
    #[arg(long = "type", value_name = "COLUMN=TYPE")]
    rules: Vec<TypeRule>,
}

impl TypeArgs {
    pub fn types(&self) -> ColumnTypes {
        ColumnTypes(self.rules.clone())
    }

    /// With `--type row=tuple`, a key that is given in parentheses is a tuple.
    pub fn parse_key(&self, key: &mut Escaped) -> Result {
        if key.0.starts_with(b"(") && self.types().of_key() == Some(ValueType::Tuple) {
            key.0 = parse_tuple(&key.0).map_err(|error| Failure::usage(error.message()))?;
        }
        Ok(())
    }
}
