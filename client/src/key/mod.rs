//! Row keys that sort like the tuples they are made from.
//!
//! ```
//! use std::cmp::Reverse;
//! use terrace_client::key;
//!
//! // A sensor's readings, newest first.
//! let newer = key::encode(&("roof", Reverse(2_000)));
//! let older = key::encode(&("roof", Reverse(999)));
//! assert!(newer < older);
//! assert!(newer.starts_with(&key::encode(&"roof")));
//!
//! let (sensor, Reverse(time)): (String, Reverse<u64>) = key::decode(&newer)?;
//! assert_eq!((sensor.as_str(), time), ("roof", 2_000));
//! # Ok::<(), terrace_client::Error>(())
//! ```
//!
//! A part is an integer, a float, a string or bytes, and [`Reverse`](std::cmp::Reverse) makes it descend. The key
//! of a tuple's first parts is a prefix of exactly the keys that begin with those parts, so it suits
//! [`Scan::prefix`](crate::Scan::prefix): `"roof"` does not match `("roofs", 1)`.
//!
//! # Format
//!
//! Keys are stored, so this never changes. A key is its parts one after another, each behind a tag:
//!
//! ```text
//! bytes        01      content  00 01     a 00 in the content is written 00 FF
//! string       02      UTF-8    00 01     likewise
//! integer < 0  18 - n  n bytes            the magnitude, big-endian, with every bit inverted
//! integer = 0  18
//! integer > 0  18 + n  n bytes            big-endian; n is 1 to 8, and as small as can be
//! float        30      8 bytes            IEEE 754 binary64, big-endian, with the sign bit inverted,
//!                                         or every bit if the sign bit was set
//! descending   the same, with every bit inverted, the tag's too
//! ```
//!
//! An integer's key depends on its value alone, whatever its Rust type. Floats sort as by [`f64::total_cmp`],
//! so -0.0 comes before 0.0, and an `f32` is written as the `f64` of the same value.

mod parts;
#[cfg(test)]
mod tests;

use crate::Result;

/// The key of a part, or of a tuple of up to 12 parts. Keys can be joined to make longer tuples.
pub fn encode(parts: &(impl Encode + ?Sized)) -> Vec<u8> {
    let mut key = Vec::new();
    parts.write(&mut key);
    key
}

/// Reads a whole key. Fails with [`Invalid`](crate::ErrorKind::Invalid) unless it has exactly the parts of `T`.
pub fn decode<T: Decode>(key: &[u8]) -> Result<T> {
    let mut reader = parts::Reader::new(key);
    let parts = T::read(&mut reader)?;
    if reader.rest().is_empty() { Ok(parts) } else { Err(reader.expected("the end")) }
}

/// Reads the first parts of a key, and returns them with the rest of the key.
pub fn decode_prefix<T: Decode>(key: &[u8]) -> Result<(T, &[u8])> {
    let mut reader = parts::Reader::new(key);
    Ok((T::read(&mut reader)?, reader.rest()))
}

/// What a key can be made from: integers of up to 64 bits, floats, strings, bytes, and tuples,
/// [`Reverse`](std::cmp::Reverse)s and references of these. It cannot be implemented outside this crate.
pub trait Encode: parts::Write {}

impl<T: parts::Write + ?Sized> Encode for T {}

/// What a key can be read into: the owned types among those that are [`Encode`]. It cannot be implemented
/// outside this crate.
pub trait Decode: parts::Read {}

impl<T: parts::Read> Decode for T {}
