//! Changes HFiles, for tests and fuzzing.

use super::block::Header;

/// Gives each block the checksums of what it holds now, up to the first whose header is malformed.
pub(in crate::hbase) fn repair_checksums(mut file: &mut [u8]) {
    while let Some(header) = Header::parse(file).ok().filter(|header| header.length <= file.len()) {
        let (block, rest) = file.split_at_mut(header.length);
        let (checked, checksums) = block.split_at_mut(header.checked_length);
        checksums.copy_from_slice(&Vec::from_iter(header.checksums(checked).flatten()));
        file = rest;
    }
}

/// The same file with its blocks compressed by `compress`, and its trailer changed by `edit`. Its index is left empty, since
/// the blocks move.
#[cfg(test)]
pub(in crate::hbase) fn recompress(
    file: std::sync::Arc<dyn super::Source>,
    compress: impl Fn(&[u8]) -> Vec<u8>,
    edit: impl Fn(&mut super::Trailer),
) -> Vec<u8> {
    use prost::Message;

    use super::block::HEADER_BYTES;
    use super::{Block, Codec, Stream, TRAILER_MAGIC, read_trailer};

    let (old, old_bytes) = read_trailer(&*file).unwrap();
    let mut stream = Stream::new(file.clone(), 0..file.size() - old_bytes.len() as u64, 1000);
    let (mut out, mut trailer) = (Vec::new(), super::Trailer { root_index_entries: 0, ..old.clone() });
    while !stream.is_at_end() {
        let block = Block::read(&mut stream).unwrap();
        if block.offset == old.root_index_offset {
            trailer.root_index_offset = out.len() as u64;
        } else if block.offset == old.file_info_offset {
            trailer.file_info_offset = out.len() as u64;
        }
        let contents = block.contents(Codec::with_number(old.codec).unwrap()).unwrap();
        let (stored, int) = (compress(&contents), |number: usize| (number as u32).to_be_bytes());
        let lengths = [int(stored.len() + 4), int(contents.len())].concat();
        let checksums = [&[2][..], &int(1 << 30), &int(HEADER_BYTES + stored.len())].concat();
        out.extend([&block.header.magic[..], &lengths, &[0; 8], &checksums, &stored, &[0; 4]].concat());
    }
    repair_checksums(&mut out);
    edit(&mut trailer);
    let mut bytes = [TRAILER_MAGIC, &trailer.encode_length_delimited_to_vec()].concat();
    bytes.resize(old_bytes.len() - 4, 0);
    [&out[..], &bytes, &old_bytes[bytes.len()..]].concat()
}
