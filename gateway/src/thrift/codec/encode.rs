//! Encodes replies and exceptions, in the protocol and framing of their call.

use bytes::BufMut;

use super::value::{Header, MessageKind, Protocol, Type, Value};

/// More than a frame and a header take, beside the name of the method.
const HEADER_BYTES: usize = 32;

/// One whole message, in its frame if the header asks for one. The caller keeps it under 2 GiB.
pub fn encode(header: &Header, kind: MessageKind, fields: &[(i16, Value)]) -> Vec<u8> {
    // A buffer that doubled as it grew would take up to three times a large reply's size.
    let capacity = HEADER_BYTES + header.method.len() + fields.iter().map(|(_, value)| value.size()).sum::<usize>();
    let mut writer = Writer { out: Vec::with_capacity(capacity), compact: header.protocol == Protocol::Compact };
    if header.framed {
        writer.out.put_u32(0);
    }
    writer.header(header, kind as u8);
    writer.fields(fields);
    let mut out = writer.out;
    if header.framed {
        let (length, message) = out.split_at_mut(size_of::<u32>());
        length.copy_from_slice(&(message.len() as u32).to_be_bytes());
    }
    out
}

/// The causes of a `TApplicationException`, which any call may raise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ApplicationError {
    UnknownMethod = 1,
    Internal = 6,
    Protocol = 7,
}

impl ApplicationError {
    /// The exception message that answers the call with this header.
    pub fn encode(self, header: &Header, message: &str) -> Vec<u8> {
        encode(header, MessageKind::Exception, &[(1, Value::text(message)), (2, Value::I32(self as i32))])
    }
}

struct Writer {
    out: Vec<u8>,
    compact: bool,
}

impl Writer {
    fn header(&mut self, header: &Header, kind: u8) {
        match header.protocol {
            Protocol::Binary => {
                self.out.extend([0x80, 0x01, 0, kind]);
                self.bytes(&header.method);
                self.out.put_i32(header.sequence);
            }
            Protocol::OldBinary => {
                self.bytes(&header.method);
                self.out.push(kind);
                self.out.put_i32(header.sequence);
            }
            Protocol::Compact => {
                self.out.extend([0x82, kind << 5 | 1]);
                self.varint((header.sequence as u32).into());
                self.bytes(&header.method);
            }
        }
    }

    fn fields(&mut self, fields: &[(i16, Value)]) {
        let mut previous = 0;
        for (id, value) in fields {
            let folded = self.compact && value.kind() == Type::Bool;
            let code = self.code(value.kind()) + u8::from(folded && *value == Value::Bool(false));
            match id.checked_sub(previous) {
                Some(step @ 1..=15) if self.compact => self.out.push((step as u8) << 4 | code),
                _ => {
                    self.out.push(code);
                    self.integer((*id).into(), 2);
                }
            }
            if !folded {
                self.value(value);
            }
            previous = *id;
        }
        self.out.push(0);
    }

    fn value(&mut self, value: &Value) {
        match value {
            Value::Bool(false) if self.compact => self.out.push(2),
            Value::Bool(value) => self.out.push((*value).into()),
            Value::Byte(number) => self.out.put_i8(*number),
            Value::I16(number) => self.integer((*number).into(), 2),
            Value::I32(number) => self.integer((*number).into(), 4),
            Value::I64(number) => self.integer(*number, 8),
            Value::Bytes(bytes) => self.bytes(bytes),
            Value::Opaque(_, bytes) => self.out.put_slice(bytes),
            Value::Struct(fields) => self.fields(fields),
            Value::List(kind, items) => {
                self.list_header(*kind, items.len());
                items.iter().for_each(|item| self.value(item));
            }
            Value::Map(kinds, items) => {
                self.map_header(*kinds, items.len() / 2);
                items.iter().for_each(|item| self.value(item));
            }
        }
    }

    fn list_header(&mut self, kind: Type, count: usize) {
        let inline = if self.compact { count.min(15) as u8 } else { 0 };
        self.out.push(inline << 4 | self.code(kind));
        if !self.compact || inline == 15 {
            self.length(count);
        }
    }

    fn map_header(&mut self, kinds: [Type; 2], count: usize) {
        let [key, value] = kinds.map(|kind| self.code(kind));
        if !self.compact {
            self.out.extend([key, value]);
        }
        self.length(count);
        if self.compact && count > 0 {
            self.out.push(key << 4 | value);
        }
    }

    fn code(&self, kind: Type) -> u8 {
        if !self.compact {
            return kind as u8;
        }
        Type::COMPACT.iter().position(|known| *known == kind).expect("every type has a compact code") as u8 + 1
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.length(bytes.len());
        self.out.put_slice(bytes);
    }

    fn length(&mut self, length: usize) {
        if self.compact { self.varint(length as u64) } else { self.out.put_u32(length as u32) }
    }

    fn integer(&mut self, number: i64, width: usize) {
        if self.compact { self.varint((number << 1 ^ number >> 63) as u64) } else { self.out.put_int(number, width) }
    }

    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.out.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.out.push(number as u8);
    }
}
