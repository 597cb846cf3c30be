//! Builds a call from bytes as they arrive.
//!
//! Bytes that have been decoded are removed from the input and never read again, so the work is linear however the
//! bytes arrive. Nothing is allocated because a length or a count announces it: memory grows only with the bytes
//! received.

use bytes::{Buf, BytesMut};

use super::token::{Cursor, ReadError, Token, expect_call, malformed};
use super::value::{Fields, Header, Protocol, Type, VALUE_OVERHEAD_BYTES, Value};

/// The largest call, counting its bytes and the memory of its values. It holds several mutations of the largest size. A
/// higher limit would let one call take more memory beyond the budget.
pub(super) const MAX_CALL_BYTES: usize = 256 << 20;
/// The deepest nesting of a call, which bounds the recursion when a value is measured or dropped. HBase's own calls go
/// five deep.
const MAX_DEPTH: usize = 32;

/// Reads one call.
#[derive(Default)]
pub struct Decoder {
    header: Option<Header>,
    /// The values that have begun and not ended, outermost first.
    open: Vec<OpenValue>,
    /// Where the frame ends, counted like `consumed`.
    frame_end: Option<usize>,
    consumed: usize,
    values: usize,
}

/// A struct, list or map whose end has not been read yet.
enum OpenValue {
    /// With the id of the field that began last.
    Struct(Fields, i16),
    /// With the number of items that it will have.
    List(Type, Vec<Value>, usize),
    Map([Type; 2], Vec<Value>, usize),
}

impl Decoder {
    /// Takes what it can off `input`, and returns the call's header and arguments once they are complete. After an
    /// error, the start of the next call is unknown, so the connection must be closed.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Option<(Header, Fields)>, String> {
        let problem = loop {
            match self.step(input) {
                Ok(None) => {}
                Ok(Some(arguments)) => return Ok(self.header.take().map(|header| (header, arguments))),
                Err(ReadError::Incomplete(needed)) => match self.check_limits(needed, 0) {
                    Err(ReadError::Malformed(problem)) => break problem,
                    _ => return Ok(None),
                },
                Err(ReadError::Malformed(problem)) => break problem,
            }
        };
        Err(format!("cannot read the call: {problem}"))
    }

    /// The header of an unfinished call, if it got that far.
    pub fn header(&self) -> Option<&Header> {
        self.header.as_ref()
    }

    /// About how much memory the values read so far take.
    pub fn size(&self) -> usize {
        self.consumed + self.values * VALUE_OVERHEAD_BYTES
    }

    /// Reads the header, or the beginning or the end of one value.
    fn step(&mut self, input: &mut BytesMut) -> Result<Option<Fields>, ReadError> {
        let (Some(header), Some(open)) = (&self.header, self.open.last_mut()) else {
            return self.begin(input).map(|()| None);
        };
        let mut cursor = Cursor::new(input, header.protocol == Protocol::Compact);
        let token = match open {
            OpenValue::Struct(_, id) => match cursor.field(*id)? {
                Some(field) => {
                    let folded = field.value.map(|value| Ok(Token::Scalar(Value::Bool(value))));
                    let token = folded.unwrap_or_else(|| cursor.token(field.kind))?;
                    *id = field.id;
                    Some(token)
                }
                None => None,
            },
            OpenValue::List(kind, items, count) if items.len() < *count => Some(cursor.token(*kind)?),
            OpenValue::Map(kinds, items, count) if items.len() < *count => Some(cursor.token(kinds[items.len() % 2])?),
            OpenValue::List(..) | OpenValue::Map(..) => None,
        };
        let used = cursor.at;
        self.values += usize::from(token.is_some());
        self.check_limits(used, 0)?;
        self.consumed += used;
        if let Some(Token::Bytes(kind, range)) = token {
            input.advance(range.start);
            let bytes = input.split_to(range.len()).freeze();
            return self.complete(if kind == Type::Bytes { Value::Bytes(bytes) } else { Value::Opaque(kind, bytes) });
        }
        input.advance(used);
        match token {
            Some(Token::Scalar(value)) => self.complete(value),
            Some(Token::Struct) => self.enter(OpenValue::Struct(Vec::new(), 0), 0),
            Some(Token::List(kind, count)) => self.enter(OpenValue::List(kind, Vec::new(), count), count),
            Some(Token::Map(kinds, count)) => self.enter(OpenValue::Map(kinds, Vec::new(), 2 * count), 2 * count),
            _ => self.leave(),
        }
    }

    fn begin(&mut self, input: &mut BytesMut) -> Result<(), ReadError> {
        let mut cursor = Cursor::new(input, false);
        let (header, kind, frame) = cursor.header()?;
        self.consumed = cursor.at;
        input.advance(self.consumed);
        self.header = Some(header);
        self.open.push(OpenValue::Struct(Vec::new(), 0));
        self.frame_end = frame.map(|length| size_of::<i32>() + length);
        expect_call(kind)?;
        self.check_limits(self.frame_end.map_or(0, |end| end.saturating_sub(self.consumed)), 0)
    }

    fn enter(&mut self, open: OpenValue, items: usize) -> Result<Option<Fields>, ReadError> {
        if self.open.len() == MAX_DEPTH {
            return malformed(format!("it is nested past the limit of {MAX_DEPTH} levels"));
        }
        // Every item takes a byte at least.
        self.check_limits(items, items)?;
        self.open.push(open);
        Ok(None)
    }

    fn leave(&mut self) -> Result<Option<Fields>, ReadError> {
        match self.open.pop().expect("a step has an open value") {
            OpenValue::Struct(arguments, _) if self.open.is_empty() => match self.frame_end {
                Some(end) if end > self.consumed => malformed("its frame goes on past its end"),
                _ => Ok(Some(arguments)),
            },
            OpenValue::Struct(fields, _) => self.complete(Value::Struct(fields)),
            OpenValue::List(kind, items, _) => self.complete(Value::List(kind, items)),
            OpenValue::Map(kinds, items, _) => self.complete(Value::Map(kinds, items)),
        }
    }

    fn complete(&mut self, value: Value) -> Result<Option<Fields>, ReadError> {
        match self.open.last_mut().expect("the arguments are open until the call ends") {
            OpenValue::Struct(fields, id) => fields.push((*id, value)),
            OpenValue::List(_, items, _) | OpenValue::Map(_, items, _) => items.push(value),
        }
        Ok(None)
    }

    /// Fails if so many more bytes and values would pass the size limit or the end of the frame.
    fn check_limits(&self, bytes: usize, values: usize) -> Result<(), ReadError> {
        if self.size() + bytes + values * VALUE_OVERHEAD_BYTES > MAX_CALL_BYTES {
            return malformed(format!("it is past the limit of {} MiB: send smaller batches", MAX_CALL_BYTES >> 20));
        }
        match self.frame_end {
            Some(end) if self.consumed + bytes > end => malformed("it goes on past the end of its frame"),
            _ => Ok(()),
        }
    }
}
