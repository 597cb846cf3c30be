use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use terrace_common::codec::put_varint;
use terrace_common::{Compression, Error, KeyRange, Result};
use terrace_env::disk::{DIRECT_ALIGNMENT, File};

use super::block::{BlockBuilder, Key};
use super::{Handle, bloom, encode_footer, envelope};
use crate::{Tuning, join, spawn};

/// How much is gathered before it is written out.
const WRITE_BYTES: usize = 1 << 20;
/// After so many data blocks in a row that would not compress, only one in so many is tried, until one does.
const PLAIN_STREAK: u64 = 16;

type OwnedKey = (Vec<u8>, Vec<u8>);

/// What a finished file holds.
#[derive(Debug)]
pub(crate) struct Written {
    pub size: u64,
    pub keys: KeyRange,
    pub rows: u64,
}

/// What may differ between the files of one node.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Format {
    pub compression: Compression,
    /// The length of the prefixes that the filters hold beside the rows, or 0.
    pub prefix_bytes: usize,
    pub filter_bits: usize,
}

/// Writes one table file. Its calls block.
pub(crate) struct TableWriter {
    out: Output,
    tuning: Tuning,
    format: Format,
    data: BlockBuilder,
    partition: BlockBuilder,
    top: BlockBuilder,
    /// The index keys of the open data block and the open partition.
    data_key: OwnedKey,
    partition_key: OwnedKey,
    /// The rows in the open partition, and their prefixes.
    hashes: Vec<u64>,
    first_row: Vec<u8>,
    last_row: Vec<u8>,
    rows: u64,
}

impl TableWriter {
    pub fn new(file: Arc<dyn File>, tuning: Tuning, format: Format) -> Self {
        let (data, partition, top, data_key, partition_key, hashes, first_row, last_row) = Default::default();
        let out = Output { file, written: 0, buffer: Buffer::default(), writing: None, plain_blocks: 0 };
        Self {
            out,
            tuning,
            format,
            data,
            partition,
            top,
            data_key,
            partition_key,
            hashes,
            first_row,
            last_row,
            rows: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.out.offset()
    }

    /// Adds the piece that starts at `key`. Keys must ascend.
    pub fn push(&mut self, key: Key, piece: &[u8]) -> Result<()> {
        let (row, qualifier) = key;
        // A record that would fill a block by itself does not make readers of its neighbours pay for it.
        if piece.len() >= self.tuning.block_max_bytes {
            self.close_block()?;
        }
        if self.data.len() == 0 {
            let shared = row.iter().zip(&self.last_row).take_while(|(a, b)| a == b).count();
            self.data_key = (row[..row.len().min(shared + 1)].to_vec(), qualifier.to_vec());
        }
        let prefix = row.get(..self.format.prefix_bytes).filter(|prefix| !prefix.is_empty());
        let prefix = prefix.filter(|prefix| self.hashes.is_empty() || !self.last_row.starts_with(prefix));
        if qualifier.is_empty() {
            debug_assert!(row > &self.last_row[..], "rows ascend");
            if self.rows == 0 {
                self.first_row = row.to_vec();
            }
            self.rows += 1;
            row.clone_into(&mut self.last_row);
        }
        if qualifier.is_empty() || self.hashes.is_empty() {
            self.hashes.push(bloom::hash(row));
        }
        self.hashes.extend(prefix.map(bloom::hash_prefix));
        self.data.push(key, piece);
        let Tuning { block_min_bytes, block_max_bytes, block_records, .. } = self.tuning;
        let bytes = self.data.bytes();
        if bytes >= block_max_bytes || bytes >= block_min_bytes && self.data.len() > block_records {
            self.close_block()?;
        }
        Ok(())
    }

    fn close_block(&mut self) -> Result<()> {
        if self.data.len() == 0 {
            return Ok(());
        }
        let handle = self.data.finish(&[], |block| self.out.append_data(block, self.format.compression))?;
        if self.partition.len() == 0 {
            self.partition_key.clone_from(&self.data_key);
        }
        self.partition.push((&self.data_key.0, &self.data_key.1), &handle.encode());
        let filter_bytes = bloom::bytes_for(self.hashes.len(), self.format.filter_bits);
        let full = self.partition.bytes() + filter_bytes >= self.tuning.partition_bytes;
        // With very long keys, a partition of one block would put every key into the top index.
        if full && self.partition.len() >= 4 { self.close_partition() } else { Ok(()) }
    }

    fn close_partition(&mut self) -> Result<()> {
        if self.partition.len() == 0 {
            return Ok(());
        }
        let filter = bloom::build(&self.hashes, self.format.filter_bits);
        self.hashes.clear();
        let handle = self.partition.finish(&filter, |block| self.out.append(block, Compression::None))?;
        self.top.push((&self.partition_key.0, &self.partition_key.1), &handle.encode());
        Ok(())
    }

    /// Completes a file that holds at least one row. It is not synced.
    pub fn finish(mut self) -> Result<Written> {
        self.close_block()?;
        self.close_partition()?;
        let mut prefix_bytes = Vec::new();
        put_varint(&mut prefix_bytes, self.format.prefix_bytes as u64);
        let top = self.top.finish(&prefix_bytes, |block| self.out.append(block, Compression::None))?;
        self.out.buffer.padded.extend(encode_footer(top));
        self.out.finish()?;
        let keys = KeyRange { start: self.first_row.into(), end: KeyRange::successor(&self.last_row) };
        Ok(Written { size: self.out.offset(), keys, rows: self.rows })
    }
}

struct Output {
    file: Arc<dyn File>,
    written: u64,
    buffer: Buffer,
    /// The last of the `written` bytes, on their way to the disk. It gives their buffer back.
    writing: Option<JoinHandle<Result<Buffer>>>,
    /// The data blocks since the last that was compressed.
    plain_blocks: u64,
}

impl Output {
    fn offset(&self) -> u64 {
        self.written + self.buffer.bytes().len() as u64
    }

    fn append_data(&mut self, block: &[u8], compression: Compression) -> Result<Handle> {
        let is_tried = self.plain_blocks < PLAIN_STREAK || self.plain_blocks.is_multiple_of(PLAIN_STREAK);
        let handle = self.append(block, if is_tried { compression } else { Compression::None })?;
        self.plain_blocks = if handle.len < block.len() as u64 { 0 } else { self.plain_blocks + 1 };
        Ok(handle)
    }

    fn append(&mut self, block: &[u8], compression: Compression) -> Result<Handle> {
        let offset = self.offset();
        envelope::seal(&mut self.buffer.padded, offset, block, compression)?;
        if self.buffer.bytes().len() >= WRITE_BYTES {
            self.start_write()?;
        }
        Ok(Handle { offset, len: self.offset() - offset })
    }

    /// A direct write waits for the disk, so it gets a thread while the next blocks are made.
    fn start_write(&mut self) -> Result<()> {
        let mut next = self.finish_write()?;
        let len = self.buffer.bytes().len() / DIRECT_ALIGNMENT * DIRECT_ALIGNMENT;
        next.restart(&self.buffer.bytes()[len..]);
        let (file, offset, full) = (self.file.clone(), self.written, std::mem::replace(&mut self.buffer, next));
        let write = move || file.write_at(offset, &full.bytes()[..len]).map(|()| full).map_err(write_error);
        self.writing = Some(spawn("job", write)?);
        self.written += len as u64;
        Ok(())
    }

    fn finish_write(&mut self) -> Result<Buffer> {
        self.writing.take().map_or(Ok(Buffer::default()), join)
    }

    fn finish(&mut self) -> Result<()> {
        self.finish_write()?;
        self.file.write_at(self.written, self.buffer.bytes()).map_err(write_error)
    }
}

/// Bytes that the disk can take from where they are, unless they outgrow their room and move.
#[derive(Default)]
struct Buffer {
    padded: Vec<u8>,
    padding: usize,
}

impl Buffer {
    fn restart(&mut self, bytes: &[u8]) {
        self.padded.clear();
        self.padded.reserve_exact(WRITE_BYTES + WRITE_BYTES / 8);
        self.padding = self.padded.as_ptr().addr().wrapping_neg() % DIRECT_ALIGNMENT;
        self.padded.resize(self.padding, 0);
        self.padded.extend_from_slice(bytes);
    }

    fn bytes(&self) -> &[u8] {
        &self.padded[self.padding..]
    }
}

fn write_error(cause: io::Error) -> Error {
    Error::unavailable(format!("cannot write a table file: {cause}"))
}

#[cfg(test)]
mod tests {
    use terrace_env::disk::{Access, Disk};
    use terrace_env::sim::SimDisk;

    use super::*;
    use crate::Budgets;
    use crate::cache::mix;
    use crate::table::check_local;

    #[tokio::test]
    async fn compression_resumes_after_a_stretch_of_noise_and_every_write_lands() {
        let disk = SimDisk::default();
        disk.create_dir_all("/d".as_ref()).unwrap();
        let file = disk.create("/d/file".as_ref(), Access::Direct).unwrap();
        let tuning = Tuning::for_budgets(Budgets { cache: 0, memtables: 0, fast: 0 });
        let format = Format { compression: Compression::Lz4, prefix_bytes: 0, filter_bits: 10 };
        let mut writer = TableWriter::new(file.clone(), tuning, format);
        for row in 1..=6000u64 {
            let word = |at: u64| if row <= 3000 { mix(row << 8 | at) } else { 0 }.to_le_bytes();
            writer.push((&row.to_be_bytes(), &[]), &Vec::from_iter((0..128).flat_map(word))).unwrap();
        }
        let size = writer.finish().unwrap().size;
        assert!((3000 * 1024..3300 * 1024).contains(&size), "{size}");
        check_local(&file, size).await.unwrap();
    }
}
