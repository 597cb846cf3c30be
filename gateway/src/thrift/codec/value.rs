//! A Thrift message in memory: its header, and a tree of values.

use bytes::Bytes;

/// An estimate of the memory that a value takes beside its bytes. Counting it stops a call of many tiny values from
/// using far more memory than its length suggests.
pub(super) const VALUE_OVERHEAD_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Binary,
    /// Binary, with the header that carries no version ("non-strict").
    OldBinary,
    Compact,
}

/// What a reply must have in common with its call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    pub framed: bool,
    pub protocol: Protocol,
    pub method: Bytes,
    pub sequence: i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessageKind {
    Call = 1,
    Reply = 2,
    Exception = 3,
}

/// The discriminants are the binary protocol's codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Bool = 2,
    Byte = 3,
    Double = 4,
    I16 = 6,
    I32 = 8,
    I64 = 10,
    Bytes = 11,
    Struct = 12,
    Map = 13,
    Set = 14,
    List = 15,
    Uuid = 16,
}

impl Type {
    /// Indexed by the compact protocol's type code minus one. `Bool` appears twice, because that protocol has one code
    /// for a field that is `true` and one for `false`.
    pub(super) const COMPACT: [Self; 13] = {
        use Type::*;
        [Bool, Bool, Byte, I16, I32, I64, Double, Bytes, List, Set, Map, Struct, Uuid]
    };
}

/// The fields of a struct, by id.
pub type Fields = Vec<(i16, Value)>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value {
    Bool(bool),
    Byte(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    Bytes(Bytes),
    Struct(Fields),
    /// A set is read as a list.
    List(Type, Vec<Value>),
    /// Keys and values in turn.
    Map([Type; 2], Vec<Value>),
    /// A double or a UUID, as it stood on the wire. HBase uses neither, but a field of any type may be sent.
    Opaque(Type, Bytes),
}

impl Value {
    pub fn text(text: impl Into<String>) -> Self {
        Self::Bytes(text.into().into())
    }

    pub fn kind(&self) -> Type {
        match self {
            Self::Bool(_) => Type::Bool,
            Self::Byte(_) => Type::Byte,
            Self::I16(_) => Type::I16,
            Self::I32(_) => Type::I32,
            Self::I64(_) => Type::I64,
            Self::Bytes(_) => Type::Bytes,
            Self::Struct(_) => Type::Struct,
            Self::List(..) => Type::List,
            Self::Map(..) => Type::Map,
            Self::Opaque(kind, _) => *kind,
        }
    }

    /// About how much memory the value takes. Its encoding is never longer.
    pub fn size(&self) -> usize {
        VALUE_OVERHEAD_BYTES
            + match self {
                Self::Bytes(bytes) | Self::Opaque(_, bytes) => bytes.len(),
                Self::Struct(fields) => fields.iter().map(|(_, value)| value.size()).sum(),
                Self::List(_, items) | Self::Map(_, items) => items.iter().map(Self::size).sum(),
                _ => 0,
            }
    }
}
