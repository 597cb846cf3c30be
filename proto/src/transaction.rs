//! What clients and servers must compute alike for a transaction: the digests of its reads, and its size.

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use terrace_common::{Cell, Error, Mutation, Result, limits};

/// Sums up the cells that a read has returned, as `Commit.Read` specifies. The sum does not depend on where pages end.
pub struct ReadDigest {
    hash: Context,
    bytes: u64,
}

impl Default for ReadDigest {
    fn default() -> Self {
        Self { hash: Context::new(&SHA256), bytes: 0 }
    }
}

impl ReadDigest {
    pub fn add(&mut self, row: &[u8], cells: &[Cell]) {
        for cell in cells {
            for field in [row, cell.family.as_bytes(), &cell.qualifier[..], &cell.value[..]] {
                self.hash.update(&(field.len() as u32).to_be_bytes());
                self.hash.update(field);
            }
            self.hash.update(&cell.timestamp.to_be_bytes());
            self.bytes += (row.len() + cell.size()) as u64;
        }
    }

    /// The size of the cells so far.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn finish(self) -> Bytes {
        Bytes::copy_from_slice(self.hash.finish().as_ref())
    }
}

/// What a transaction has used of its limits. Once an addition has failed, so does every later one of its kind.
#[derive(Debug, Clone, Copy, Default)]
pub struct TransactionSize {
    mutations: usize,
    mutation_bytes: usize,
    reads: usize,
    read_bytes: usize,
}

impl TransactionSize {
    pub fn add_mutation(&mut self, mutation: &Mutation) -> Result<()> {
        self.mutations += 1;
        self.mutation_bytes += mutation.size();
        check("mutations", self.mutations, limits::TRANSACTION_MUTATIONS, self.mutation_bytes)
    }

    pub fn add_read(&mut self, bytes: u64) -> Result<()> {
        self.reads += 1;
        self.read_bytes = self.read_bytes.saturating_add(bytes.try_into().unwrap_or(usize::MAX));
        check("reads", self.reads, limits::TRANSACTION_READS, self.read_bytes)
    }
}

fn check(what: &str, count: usize, max_count: usize, bytes: usize) -> Result<()> {
    let limit = if count > max_count {
        format!("{max_count} {what}")
    } else if bytes > limits::TRANSACTION_BYTES {
        format!("{} MiB of {what}", limits::TRANSACTION_BYTES >> 20)
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("the transaction is too large: the limit is {limit}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_follows_the_published_recipe_wherever_pages_end() {
        let cells = [Cell::new("f".into(), "q".into(), 7, "v".into()), Cell::new("f".into(), "r".into(), 8, "".into())];
        let mut digest = ReadDigest::default();
        cells.chunks(1).for_each(|page| digest.add(b"k", page));
        let encoded: [&[u8]; 2] = [
            b"\0\0\0\x01k\0\0\0\x01f\0\0\0\x01q\0\0\0\x01v\0\0\0\0\0\0\0\x07",
            b"\0\0\0\x01k\0\0\0\x01f\0\0\0\x01r\0\0\0\0\0\0\0\0\0\0\0\x08",
        ];
        assert_eq!(digest.bytes(), 27 + 26);
        assert_eq!(digest.finish(), crate::access::sha256(&encoded.concat())[..]);
    }
}
