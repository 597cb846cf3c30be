//! The integers and byte strings that Terrace's own byte formats are made of.
//!
//! A varint is LEB128: seven bits a byte, lowest first, the top bit set on all but the last. A field is a
//! varint length followed by that many bytes. Fixed-width integers are little-endian.

use crate::Error;

#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub fn put_field(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// The input ended early, or breaks its format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Malformed;

impl From<Malformed> for Error {
    fn from(_: Malformed) -> Self {
        Self::corrupt("a record is malformed")
    }
}

/// Takes values off the front of a byte string.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (head, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(Malformed)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Result<u64, Malformed> {
        match self.0 {
            [short @ ..0x80, rest @ ..] => {
                self.0 = rest;
                Ok((*short).into())
            }
            _ => self.long_varint(),
        }
    }

    #[inline]
    fn long_varint(&mut self) -> Result<u64, Malformed> {
        let mut value = 0;
        let mut shift = 0;
        loop {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return if shift == 63 && byte > 1 { Err(Malformed) } else { Ok(value) };
            }
            shift += 7;
            if shift > 63 {
                return Err(Malformed);
            }
        }
    }

    #[inline]
    pub fn field(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.varint()?;
        self.take(usize::try_from(len).map_err(|_| Malformed)?)
    }
}

/// CRC-32C, the checksum of every stored format.
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Continues a checksum: if `crc` is that of some bytes, returns that of those bytes followed by `bytes`.
pub fn crc32c_append(crc: u32, bytes: &[u8]) -> u32 {
    let mut digest = crc_fast::Digest::new_with_init_state(crc_fast::CrcAlgorithm::Crc32Iscsi, (!crc).into());
    digest.update(bytes);
    digest.finalize() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_round_trip_and_bad_ones_are_refused() {
        for value in [0, 127, 128, 1 << 35, u64::MAX] {
            let mut bytes = Vec::new();
            put_varint(&mut bytes, value);
            assert_eq!(Reader(&bytes).varint(), Ok(value));
            assert_eq!(Reader(&bytes[..bytes.len() - 1]).varint(), Err(Malformed));
        }
        assert_eq!(Reader(&[0xff; 11]).varint(), Err(Malformed));
        assert_eq!(Reader(&[5, 1, 2]).field(), Err(Malformed));
    }

    #[test]
    fn the_checksum_is_castagnolis_whole_or_in_parts() {
        assert_eq!([crc32c(b"123456789"), crc32c_append(crc32c(b"1234"), b"56789")], [0xe306_9283; 2]);
        let bytes = Vec::from_iter((0..5000u32).map(|at| (at % 251) as u8));
        for at in (0..=bytes.len()).step_by(125) {
            assert_eq!(crc32c_append(crc32c(&bytes[..at]), &bytes[at..]), crc32c(&bytes));
        }
    }
}
