//! Reads the tokens of a message: its header, a field's header, a scalar, or the start of a container. A token takes
//! constant time, and is read either whole or not at all.

use std::ops::Range;

use bytes::Bytes;

use super::value::{Header, MessageKind, Protocol, Type, Value};

/// Far longer than any of HBase's method names. It lets bytes of another protocol be refused early.
const MAX_METHOD_BYTES: usize = 256;

/// Why a token could not be read.
pub enum ReadError {
    /// The input must be at least this long.
    Incomplete(usize),
    Malformed(String),
}

type Result<T> = std::result::Result<T, ReadError>;

/// A scalar value, or the start of a container with its element types and count.
pub enum Token {
    Scalar(Value),
    /// Where in the input the bytes lie.
    Bytes(Type, Range<usize>),
    Struct,
    List(Type, usize),
    Map([Type; 2], usize),
}

/// The beginning of a field.
pub struct Field {
    pub id: i16,
    pub kind: Type,
    /// The compact protocol folds a boolean into its field's type.
    pub value: Option<bool>,
}

pub struct Cursor<'a> {
    input: &'a [u8],
    compact: bool,
    /// How many bytes have been read.
    pub at: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(input: &'a [u8], compact: bool) -> Self {
        Self { input, compact, at: 0 }
    }

    /// Reads the header of a message, its kind, and the length of its frame if it has one.
    ///
    /// A first byte with its high bit set begins a versioned header. Any other begins a length: of a frame if
    /// a header follows, or of the method's name if a letter does.
    pub fn header(&mut self) -> Result<(Header, u8, Option<usize>)> {
        let framed = self.peek(0)? < 0x80 && matches!(self.peek(4)?, 0x00 | 0x80 | 0x82);
        let frame = if framed { Some(self.length()?) } else { None };
        let (protocol, kind, method, sequence) = match [self.peek(0)?, self.peek(1)?] {
            [0x80, 0x01] => (Protocol::Binary, self.array::<4>()?[3], self.method()?, self.i32()?),
            [0x00, 0x00] => {
                let method = self.method()?;
                (Protocol::OldBinary, self.byte()?, method, self.i32()?)
            }
            [0x82, second] if second & 0x1f == 1 => {
                self.compact = true;
                self.take(2)?;
                let sequence = self.varint(32)? as i32;
                (Protocol::Compact, second >> 5, self.method()?, sequence)
            }
            _ => return malformed("it is in neither Thrift's binary nor its compact protocol (HTTP, SASL or TLS?)"),
        };
        Ok((Header { framed, protocol, method, sequence }, kind, frame))
    }

    fn method(&mut self) -> Result<Bytes> {
        let length = self.length()?;
        if length > MAX_METHOD_BYTES {
            return malformed(format!("its method's name is {length} bytes long, and the limit is {MAX_METHOD_BYTES}"));
        }
        Ok(Bytes::copy_from_slice(&self.input[self.take(length)?]))
    }

    /// Reads the beginning of the field after `previous`, or `None` at the end of the struct.
    pub fn field(&mut self, previous: i16) -> Result<Option<Field>> {
        let byte = self.byte()?;
        if byte == 0 {
            return Ok(None);
        }
        if !self.compact {
            return Ok(Some(Field { kind: self.kind(byte)?, id: self.i16()?, value: None }));
        }
        let (step, code) = (byte >> 4, byte & 0xf);
        let kind = self.kind(code)?;
        let id = if step == 0 { self.i16()? } else { previous.wrapping_add(step.into()) };
        Ok(Some(Field { id, kind, value: (kind == Type::Bool).then_some(code == 1) }))
    }

    pub fn token(&mut self, kind: Type) -> Result<Token> {
        Ok(match kind {
            Type::Bool => Token::Scalar(Value::Bool(self.byte()? == 1)),
            Type::Byte => Token::Scalar(Value::Byte(self.byte()? as i8)),
            Type::I16 => Token::Scalar(Value::I16(self.i16()?)),
            Type::I32 => Token::Scalar(Value::I32(self.i32()?)),
            Type::I64 => Token::Scalar(Value::I64(self.i64()?)),
            Type::Double => Token::Bytes(kind, self.take(8)?),
            Type::Uuid => Token::Bytes(kind, self.take(16)?),
            Type::Bytes => {
                let length = self.length()?;
                Token::Bytes(kind, self.take(length)?)
            }
            Type::Struct => Token::Struct,
            Type::List | Type::Set => match self.byte()? {
                code if !self.compact => Token::List(self.kind(code)?, self.length()?),
                byte @ 0xf0.. => Token::List(self.kind(byte & 0xf)?, self.length()?),
                byte => Token::List(self.kind(byte & 0xf)?, (byte >> 4).into()),
            },
            Type::Map => self.map()?,
        })
    }

    fn map(&mut self) -> Result<Token> {
        let (codes, count) = if self.compact {
            let count = self.length()?;
            let byte = if count == 0 { 0 } else { self.byte()? };
            ([byte >> 4, byte & 0xf], count)
        } else {
            (self.array()?, self.length()?)
        };
        // An empty map need not name its types.
        let kinds = if count == 0 { [Type::Bytes; 2] } else { [self.kind(codes[0])?, self.kind(codes[1])?] };
        Ok(Token::Map(kinds, count))
    }

    fn kind(&self, code: u8) -> Result<Type> {
        let kind = if self.compact {
            Type::COMPACT.get(usize::from(code).wrapping_sub(1)).copied()
        } else {
            Type::COMPACT.into_iter().find(|kind| *kind as u8 == code)
        };
        kind.map_or_else(|| malformed(format!("it has a value of the unknown type {code}")), Ok)
    }

    fn length(&mut self) -> Result<usize> {
        let length = if self.compact { self.varint(32)? as i32 } else { self.i32()? };
        usize::try_from(length).or_else(|_| malformed(format!("it has the negative length {length}")))
    }

    fn i16(&mut self) -> Result<i16> {
        Ok(if self.compact { self.zigzag(16)? as i16 } else { i16::from_be_bytes(self.array()?) })
    }

    fn i32(&mut self) -> Result<i32> {
        Ok(if self.compact { self.zigzag(32)? as i32 } else { i32::from_be_bytes(self.array()?) })
    }

    fn i64(&mut self) -> Result<i64> {
        if self.compact { self.zigzag(64) } else { self.array().map(i64::from_be_bytes) }
    }

    fn zigzag(&mut self, bits: u32) -> Result<i64> {
        self.varint(bits).map(|folded| (folded >> 1) as i64 ^ -((folded & 1) as i64))
    }

    fn varint(&mut self, bits: u32) -> Result<u64> {
        let mut number = 0u128;
        for shift in (0..bits).step_by(7) {
            let byte = self.byte()?;
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 && number >> bits == 0 {
                return Ok(number as u64);
            }
        }
        malformed(format!("it has a number that does not fit its {bits} bits"))
    }

    fn peek(&self, ahead: usize) -> Result<u8> {
        self.input.get(self.at + ahead).copied().ok_or(ReadError::Incomplete(self.at + ahead + 1))
    }

    fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let array = self.input[self.at..].first_chunk().ok_or(ReadError::Incomplete(self.at + N))?;
        self.at += N;
        Ok(*array)
    }

    fn take(&mut self, bytes: usize) -> Result<Range<usize>> {
        let range = self.at..self.at + bytes;
        if range.end > self.input.len() {
            return Err(ReadError::Incomplete(range.end));
        }
        self.at = range.end;
        Ok(range)
    }
}

/// Refuses any message but a call.
pub fn expect_call(kind: u8) -> Result<()> {
    if kind == MessageKind::Call as u8 { Ok(()) } else { malformed(format!("it is of kind {kind}, and not a call")) }
}

pub fn malformed<T>(problem: impl Into<String>) -> Result<T> {
    Err(ReadError::Malformed(problem.into()))
}
