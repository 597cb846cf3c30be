//! Recognises the calls of HBase's Thrift 2 service that share a name with one of Thrift 1.
//!
//! A client skips an exception that its call does not declare, and the two services declare different ones. So a
//! Thrift 2 call must get a `TApplicationException`, which every client raises.

use super::codec::{Fields, Type, Value};

/// Whether the arguments have a type that only the Thrift 2 call of this name gives them. `getThriftServerType`,
/// `getClusterId`, `grant` and `revoke` are the same in both services.
pub fn is_call(method: &str, arguments: &Fields) -> bool {
    let has = |fields: &Fields, id, kind| fields.iter().any(|(field, value)| *field == id && value.kind() == kind);
    match method {
        // A table's name or descriptor, where Thrift 1 has the name as bytes.
        "createTable" | "deleteTable" | "enableTable" | "disableTable" | "isTableEnabled" => {
            has(arguments, 1, Type::Struct)
        }
        // The request as a struct. Thrift 1 has a row key there, or nothing.
        "get" | "mutateRow" | "increment" | "append" => {
            has(arguments, 1, Type::Bytes) && has(arguments, 2, Type::Struct)
        }
        // A `TPut` begins with its row, and Thrift 1's `Mutation` with a flag.
        "checkAndPut" => {
            arguments.iter().any(|argument| matches!(argument, (6, Value::Struct(put)) if has(put, 1, Type::Bytes)))
        }
        _ => false,
    }
}
