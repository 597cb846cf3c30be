//! Builds an SST on local disk.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use terrace_common::codec::put_varint;
use terrace_common::{Compression, Error, KeyRange, Result};
use terrace_env::disk::{DIRECT_ALIGNMENT, File};
use terrace_env::thread::{JoinHandle, join, spawn};
use terrace_store::sst::block::{BlockBuilder, Key};
use terrace_store::sst::{BlockHandle, PartitionPlace, Position, SstVersion, encode_footer, envelope};

use super::bloom;
use crate::hash::hash_row;
use crate::options::Tuning;

/// How much is buffered for one write. Larger writes would take more memory for each open SST, and gain little speed.
const WRITE_BYTES: usize = 1 << 20;
/// After this many consecutive data blocks that did not compress, compression is tried on only one block in this many,
/// until it succeeds. That saves CPU on random data, and leaves fewer than this many compressible blocks uncompressed.
const INCOMPRESSIBLE_STREAK: u64 = 16;
/// Partitions wait in memory for the end of the SST, unless they come to this much. That is enough for 64 MiB of rows of
/// 50 bytes. Each further group of partitions costs a replica one more request when it fetches the index.
const MAX_HELD_PARTITION_BYTES: usize = 4 << 20;

type OwnedKey = (Vec<u8>, Position<Vec<u8>>);

/// What a finished SST holds.
#[derive(Debug)]
pub(crate) struct SstProperties {
    pub size: u64,
    pub keys: KeyRange,
    pub rows: u64,
    /// As in the SST's manifest entry.
    pub tail_bytes: u64,
}

/// The settings that depend on an SST's family and level.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SstFormat {
    pub version: SstVersion,
    pub compression: Compression,
    /// The length of the key prefixes that the Bloom filters hold beside the whole keys, or 0 for none.
    pub prefix_bytes: usize,
    pub filter_bits: usize,
}

/// An index partition that is complete, and has not been written.
struct HeldPartition {
    key: OwnedKey,
    block: Vec<u8>,
    data: Range<u64>,
}

/// Writes one SST. Its calls block.
pub(crate) struct SstWriter {
    out: FileWriter,
    tuning: Tuning,
    format: SstFormat,
    data: BlockBuilder,
    partition: BlockBuilder,
    top: BlockBuilder,
    /// The index keys of the open data block and the open partition.
    data_key: OwnedKey,
    partition_key: OwnedKey,
    /// The hashes of the rows in the open partition, and of their prefixes.
    hashes: Vec<u64>,
    /// Where the open partition's first data block lies.
    data_offset: u64,
    held: Vec<HeldPartition>,
    held_bytes: usize,
    first_row: Vec<u8>,
    last_row: Vec<u8>,
    rows: u64,
}

impl SstWriter {
    pub fn new(file: Arc<dyn File>, tuning: Tuning, format: SstFormat) -> Self {
        Self {
            out: FileWriter {
                file,
                written: 0,
                buffer: AlignedBuffer::default(),
                writing: None,
                uncompressed_blocks: 0,
            },
            tuning,
            format,
            data: BlockBuilder::default(),
            partition: BlockBuilder::default(),
            top: BlockBuilder::default(),
            data_key: OwnedKey::default(),
            partition_key: OwnedKey::default(),
            hashes: Vec::new(),
            data_offset: 0,
            held: Vec::new(),
            held_bytes: 0,
            first_row: Vec::new(),
            last_row: Vec::new(),
            rows: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.out.offset() + self.held_bytes as u64
    }

    /// Adds the piece that starts at `key`. Keys must ascend.
    pub fn push(&mut self, key: Key, piece: &[u8]) -> Result<()> {
        let (row, position) = key;
        // A record that fills a block by itself gets its own, so that reads of its neighbours need not load it.
        if piece.len() >= self.tuning.block_max_bytes {
            self.close_block()?;
        }
        if self.data.len() == 0 {
            if self.format.version == SstVersion::V1 || self.held_bytes >= MAX_HELD_PARTITION_BYTES {
                self.write_partitions()?;
            }
            // The index key is the shortest prefix of the row that sorts after the previous row.
            let shared = row.iter().zip(&self.last_row).take_while(|(a, b)| a == b).count();
            self.data_key = (row[..row.len().min(shared + 1)].to_vec(), position.map(<[u8]>::to_vec));
        }
        let prefix = row.get(..self.format.prefix_bytes).filter(|prefix| !prefix.is_empty());
        let prefix = prefix.filter(|prefix| self.hashes.is_empty() || !self.last_row.starts_with(prefix));
        if position.is_start() {
            debug_assert!(row > &self.last_row[..], "rows ascend");
            if self.rows == 0 {
                self.first_row = row.to_vec();
            }
            self.rows += 1;
            row.clone_into(&mut self.last_row);
        }
        if position.is_start() || self.hashes.is_empty() {
            self.hashes.push(hash_row(row));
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
            self.data_offset = handle.offset;
        }
        self.partition.push((&self.data_key.0, self.data_key.1.borrowed()), &handle.encode());
        let filter_bytes = bloom::bytes_for(self.hashes.len(), self.format.filter_bits);
        let full = self.partition.bytes() + filter_bytes >= self.tuning.partition_bytes;
        // Require four blocks. With very long keys, partitions of one block would make the top index huge.
        if full && self.partition.len() >= 4 {
            self.close_partition();
        }
        Ok(())
    }

    fn close_partition(&mut self) {
        if self.partition.len() == 0 {
            return;
        }
        let filter = bloom::build(&self.hashes, self.format.filter_bits);
        self.hashes.clear();
        let block = self.partition.finish(&filter, <[u8]>::to_vec);
        self.held_bytes += block.len();
        let (key, data) = (std::mem::take(&mut self.partition_key), self.data_offset..self.out.offset());
        self.held.push(HeldPartition { key, block, data });
    }

    /// Must not be called between two data blocks of one partition, unless nothing is held.
    fn write_partitions(&mut self) -> Result<()> {
        for HeldPartition { key, block, data } in self.held.drain(..) {
            let handle = self.out.append(&block, Compression::None)?;
            let body = match self.format.version {
                SstVersion::V1 => handle.encode(),
                SstVersion::V2 => PartitionPlace { handle, data }.encode(),
            };
            self.top.push((&key.0, key.1.borrowed()), &body);
        }
        self.held_bytes = 0;
        Ok(())
    }

    /// Completes an SST that holds at least one row. The file is not synced.
    pub fn finish(mut self) -> Result<SstProperties> {
        self.close_block()?;
        self.close_partition();
        let data_end = self.out.offset();
        self.write_partitions()?;
        let mut prefix_bytes = Vec::new();
        put_varint(&mut prefix_bytes, self.format.prefix_bytes as u64);
        let top = self.top.finish(&prefix_bytes, |block| self.out.append(block, Compression::None))?;
        self.out.buffer.padded.extend(encode_footer(top, self.format.version));
        self.out.finish()?;
        let keys = KeyRange { start: self.first_row.into(), end: KeyRange::successor(&self.last_row) };
        let size = self.out.offset();
        let tail_bytes = if self.format.version == SstVersion::V1 { 0 } else { size - data_end };
        Ok(SstProperties { size, keys, rows: self.rows, tail_bytes })
    }
}

/// Appends envelopes to the file, with one buffer being written while the next is filled.
struct FileWriter {
    file: Arc<dyn File>,
    written: u64,
    buffer: AlignedBuffer,
    /// The write in flight, which covers the last of the `written` bytes. The thread returns its buffer for reuse.
    writing: Option<JoinHandle<Result<AlignedBuffer>>>,
    /// The number of data blocks since the last one that was compressed.
    uncompressed_blocks: u64,
}

impl FileWriter {
    fn offset(&self) -> u64 {
        self.written + self.buffer.bytes().len() as u64
    }

    fn append_data(&mut self, block: &[u8], compression: Compression) -> Result<BlockHandle> {
        let is_tried = self.uncompressed_blocks < INCOMPRESSIBLE_STREAK
            || self.uncompressed_blocks.is_multiple_of(INCOMPRESSIBLE_STREAK);
        let handle = self.append(block, if is_tried { compression } else { Compression::None })?;
        self.uncompressed_blocks = if handle.len < block.len() as u64 { 0 } else { self.uncompressed_blocks + 1 };
        Ok(handle)
    }

    fn append(&mut self, block: &[u8], compression: Compression) -> Result<BlockHandle> {
        let offset = self.offset();
        envelope::encode(&mut self.buffer.padded, offset, block, compression)?;
        if self.buffer.bytes().len() >= WRITE_BYTES {
            self.start_write()?;
        }
        Ok(BlockHandle { offset, len: self.offset() - offset })
    }

    /// A direct write waits for the disk, so it runs on another thread while the next blocks are built.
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

    fn finish_write(&mut self) -> Result<AlignedBuffer> {
        self.writing.take().map_or(Ok(AlignedBuffer::default()), join)
    }

    fn finish(&mut self) -> Result<()> {
        self.finish_write()?;
        self.file.write_at(self.written, self.buffer.bytes()).map_err(write_error)
    }
}

/// A buffer whose contents are aligned for direct I/O, so that they can be written without a copy. The alignment is
/// lost if the vector outgrows its capacity and moves.
#[derive(Default)]
struct AlignedBuffer {
    padded: Vec<u8>,
    padding: usize,
}

impl AlignedBuffer {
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
    use terrace_store::sst::check_local;

    use super::*;
    use crate::hash::mix;
    use crate::options::Budgets;

    #[tokio::test]
    async fn compression_resumes_after_a_stretch_of_noise_and_every_write_lands() {
        let disk = SimDisk::default();
        disk.create_dir_all("/d".as_ref()).unwrap();
        let file = disk.create("/d/file".as_ref(), Access::Direct).unwrap();
        let tuning = Tuning::for_budgets(Budgets { cache: 0, memtables: 0, fast: 0 });
        let format =
            SstFormat { version: SstVersion::V2, compression: Compression::Lz4, prefix_bytes: 0, filter_bits: 10 };
        let mut writer = SstWriter::new(file.clone(), tuning, format);
        for row in 1..=6000u64 {
            let word = |at: u64| if row <= 3000 { mix(row << 8 | at) } else { 0 }.to_le_bytes();
            writer.push((&row.to_be_bytes(), Position::START), &Vec::from_iter((0..128).flat_map(word))).unwrap();
        }
        let size = writer.finish().unwrap().size;
        assert!((3000 * 1024..3300 * 1024).contains(&size), "{size}");
        check_local(&file, size).await.unwrap();
    }

    #[tokio::test]
    async fn partitions_too_large_for_memory_are_written_in_groups_and_all_are_checked() {
        let file = SimDisk::default().create("/file".as_ref(), Access::Direct).unwrap();
        let tuning = Tuning { block_max_bytes: 1, ..Tuning::for_budgets(Budgets { cache: 0, memtables: 0, fast: 0 }) };
        let format =
            SstFormat { version: SstVersion::V2, compression: Compression::None, prefix_bytes: 0, filter_bits: 10 };
        let mut writer = SstWriter::new(file.clone(), tuning, format);
        // Each row is a block, and its whole key is in a partition. That makes 6 MB of them.
        for row in 0..2000 {
            writer.push((format!("{row:03000}").as_bytes(), Position::START), &[0; 2000]).unwrap();
            assert!(writer.held_bytes < MAX_HELD_PARTITION_BYTES + (16 << 10));
        }
        let SstProperties { size, tail_bytes, .. } = writer.finish().unwrap();
        assert!((2 << 20..4 << 20).contains(&tail_bytes), "{tail_bytes}");
        check_local(&file, size).await.unwrap();
        file.write_at(size - tail_bytes + 100, b"oops").unwrap();
        check_local(&file, size).await.unwrap_err();
    }
}
