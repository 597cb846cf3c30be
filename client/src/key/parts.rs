//! The codec of each kind of part. The format is drawn in the parent module.

use std::cmp::Reverse;

use terrace_common::text;

use crate::{Bytes, Error, Result};

const BYTES: u8 = 0x01;
const STRING: u8 = 0x02;
const ZERO: u8 = 0x18;
const FLOAT: u8 = 0x30;
const SIGN: u64 = 1 << 63;

pub trait Write {
    fn write(&self, key: &mut Vec<u8>);
}

pub trait Read: Sized {
    fn read(reader: &mut Reader<'_>) -> Result<Self>;
}

pub struct Reader<'a> {
    key: &'a [u8],
    at: usize,
    /// XORed with each byte: all ones inside a descending part, and otherwise zero.
    mask: u8,
}

impl<'a> Reader<'a> {
    pub(super) fn new(key: &'a [u8]) -> Self {
        Self { key, at: 0, mask: 0 }
    }

    pub(super) fn rest(&self) -> &'a [u8] {
        &self.key[self.at..]
    }

    pub(super) fn expected(&self, what: &str) -> Error {
        let order = if self.mask == 0 { "" } else { ", descending," };
        Error::invalid(format!(
            "cannot decode key {}: expected {what}{order} at byte {}",
            text::quote(self.key),
            self.at + 1
        ))
    }

    /// Reads one part, or fails at its first byte.
    fn part<T>(&mut self, what: &str, read: impl FnOnce(&mut Self) -> Option<T>) -> Result<T> {
        let start = self.at;
        read(self).ok_or_else(|| {
            self.at = start;
            self.expected(what)
        })
    }

    fn byte(&mut self) -> Option<u8> {
        let byte = self.key.get(self.at)? ^ self.mask;
        self.at += 1;
        Some(byte)
    }

    fn tag(&mut self, tag: u8) -> Option<()> {
        (self.byte()? == tag).then_some(())
    }

    fn big_endian(&mut self, len: u8, mask: u8) -> Option<u64> {
        (0..len).try_fold(0, |number, _| Some(number << 8 | u64::from(self.byte()? ^ mask)))
    }

    fn integer(&mut self) -> Option<i128> {
        let tag = self.byte()?;
        let len = Some(tag.abs_diff(ZERO)).filter(|len| *len <= 8)?;
        let magnitude = self.big_endian(len, if tag < ZERO { 0xff } else { 0 })?;
        (shortest_len(magnitude) == len).then(|| i128::from(magnitude) * if tag < ZERO { -1 } else { 1 })
    }

    fn float(&mut self) -> Option<f64> {
        self.tag(FLOAT)?;
        let bits = self.big_endian(8, 0)?;
        Some(f64::from_bits(if bits & SIGN == 0 { !bits } else { bits ^ SIGN }))
    }

    fn escaped(&mut self, tag: u8) -> Option<Vec<u8>> {
        self.tag(tag)?;
        let mut content = Vec::new();
        loop {
            match self.byte()? {
                0 => match self.byte()? {
                    0x01 => return Some(content),
                    0xff => content.push(0),
                    _ => return None,
                },
                byte => content.push(byte),
            }
        }
    }
}

fn shortest_len(magnitude: u64) -> u8 {
    8 - (magnitude.leading_zeros() / 8) as u8
}

fn write_integer(value: i128, key: &mut Vec<u8>) {
    let magnitude = value.unsigned_abs() as u64;
    let len = shortest_len(magnitude);
    let (tag, bits) = if value < 0 { (ZERO - len, !magnitude) } else { (ZERO + len, magnitude) };
    key.push(tag);
    key.extend(&bits.to_be_bytes()[usize::from(8 - len)..]);
}

fn write_escaped(tag: u8, content: &[u8], key: &mut Vec<u8>) {
    key.push(tag);
    for &byte in content {
        key.push(byte);
        if byte == 0 {
            key.push(0xff);
        }
    }
    key.extend([0x00, 0x01]);
}

macro_rules! integers {
    ($($type:ty),+) => {$(
        impl Write for $type {
            fn write(&self, key: &mut Vec<u8>) {
                write_integer(*self as i128, key);
            }
        }

        impl Read for $type {
            fn read(reader: &mut Reader<'_>) -> Result<Self> {
                reader.part(concat!("an integer that fits ", stringify!($type)), |reader| reader.integer()?.try_into().ok())
            }
        }
    )+};
}

integers!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize);

impl Write for f64 {
    fn write(&self, key: &mut Vec<u8>) {
        let bits = self.to_bits();
        key.push(FLOAT);
        key.extend(if bits & SIGN == 0 { bits ^ SIGN } else { !bits }.to_be_bytes());
    }
}

impl Read for f64 {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.part("a float", Reader::float)
    }
}

impl Write for f32 {
    fn write(&self, key: &mut Vec<u8>) {
        f64::from(*self).write(key);
    }
}

impl Read for f32 {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let narrow = |wide: f64| Some(wide as f32).filter(|narrow| wide.is_nan() || f64::from(*narrow) == wide);
        reader.part("a float that fits f32", |reader| reader.float().and_then(narrow))
    }
}

macro_rules! escaped {
    ($tag:ident: $($type:ty),+) => {$(
        impl Write for $type {
            fn write(&self, key: &mut Vec<u8>) {
                write_escaped($tag, self.as_ref(), key);
            }
        }
    )+};
}

escaped!(STRING: str, String);
escaped!(BYTES: [u8], Vec<u8>, Bytes);

impl<const N: usize> Write for [u8; N] {
    fn write(&self, key: &mut Vec<u8>) {
        self[..].write(key);
    }
}

impl Read for String {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.part("a string", |reader| Self::from_utf8(reader.escaped(STRING)?).ok())
    }
}

impl Read for Vec<u8> {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.part("bytes", |reader| reader.escaped(BYTES))
    }
}

impl Read for Bytes {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Vec::read(reader).map(Self::from)
    }
}

impl<const N: usize> Read for [u8; N] {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.part("bytes of the array's length", |reader| reader.escaped(BYTES)?.try_into().ok())
    }
}

impl<T: Write + ?Sized> Write for &T {
    fn write(&self, key: &mut Vec<u8>) {
        (**self).write(key);
    }
}

impl<T: Write> Write for Reverse<T> {
    fn write(&self, key: &mut Vec<u8>) {
        let start = key.len();
        self.0.write(key);
        key[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

impl<T: Read> Read for Reverse<T> {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.mask = !reader.mask;
        let part = T::read(reader);
        reader.mask = !reader.mask;
        part.map(Reverse)
    }
}

/// Implements the traits for the tuple of these types, and for every shorter one.
macro_rules! tuples {
    () => {};
    ($first:ident $first_value:ident $($type:ident $value:ident)*) => {
        impl<$first: Write, $($type: Write),*> Write for ($first, $($type),*) {
            fn write(&self, key: &mut Vec<u8>) {
                let ($first_value, $($value),*) = self;
                $first_value.write(key);
                $($value.write(key);)*
            }
        }

        impl<$first: Read, $($type: Read),*> Read for ($first, $($type),*) {
            fn read(reader: &mut Reader<'_>) -> Result<Self> {
                Ok(($first::read(reader)?, $($type::read(reader)?),*))
            }
        }

        tuples!($($type $value)*);
    };
}

tuples!(A a B b C c D d E e F f G g H h I i J j K k L l);
