//! The ways in which HBase writes numbers. Its "compressed int" is the varint that [`Reader`] has.

use terrace_common::codec::{Malformed, Reader};

pub(super) trait JavaNumbers {
    fn short(&mut self) -> Result<usize, Malformed>;
    fn int(&mut self) -> Result<usize, Malformed>;
    fn long(&mut self) -> Result<u64, Malformed>;
    /// A varint that fits in Java's `int`.
    fn compressed_int(&mut self) -> Result<usize, Malformed>;
    /// Hadoop's `VLong`: one signed byte from -112 up, or else a byte with the sign and length, and then the number.
    fn vlong(&mut self) -> Result<i64, Malformed>;
}

impl JavaNumbers for Reader<'_> {
    fn short(&mut self) -> Result<usize, Malformed> {
        self.array().map(|bytes| u16::from_be_bytes(bytes).into())
    }

    fn int(&mut self) -> Result<usize, Malformed> {
        self.array().map(|bytes| u32::from_be_bytes(bytes) as usize)
    }

    fn long(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    fn compressed_int(&mut self) -> Result<usize, Malformed> {
        i32::try_from(self.varint()?).map(|number| number as usize).map_err(|_| Malformed)
    }

    fn vlong(&mut self) -> Result<i64, Malformed> {
        let (is_negative, length) = match i64::from(self.byte()? as i8) {
            small @ -112.. => return Ok(small),
            first @ -120.. => (false, -112 - first),
            first => (true, -120 - first),
        };
        let magnitude = self.take(length as usize)?.iter().fold(0, |number, byte| number << 8 | i64::from(*byte));
        Ok(if is_negative { !magnitude } else { magnitude })
    }
}
