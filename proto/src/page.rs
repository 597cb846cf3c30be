//! Converts the page of a scan to and from the bytes of a `v1::ScanReply`.
//!
//! The generated types would cost six allocations for each row, and a connection's one task would do all the work. So
//! `v1::Reply` carries these bytes in place of the message, which is the same on the wire (see `build.rs`). Only the
//! rows are handled here. The reply's other fields go through the generated type.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use prost::encoding::encoded_len_varint;
use terrace_common::codec::{Malformed, Reader, put_field, put_varint};
use terrace_common::{Cell, Row, ScanPage};

use crate::v1;

/// The wire types of Protocol Buffers.
const VARINT: u8 = 0;
const FIXED64: u8 = 1;
const DELIMITED: u8 = 2;
const FIXED32: u8 = 5;

/// A field's number and wire type, as they precede it.
const fn key(number: u8, wire_type: u8) -> u8 {
    number << 3 | wire_type
}

const REPLY_ROW: u8 = key(1, DELIMITED);
const REPLY_COUNTED: u8 = key(2, VARINT);
const ROW_KEY: u8 = key(1, DELIMITED);
const ROW_FAMILY: u8 = key(2, DELIMITED);
const FAMILY_NAME: u8 = key(1, DELIMITED);
const FAMILY_CELL: u8 = key(2, DELIMITED);
const CELL_QUALIFIER: u8 = key(1, DELIMITED);
const CELL_TIMESTAMP: u8 = key(2, VARINT);
const CELL_VALUE: u8 = key(3, DELIMITED);
const CELL_TTL: u8 = key(4, VARINT);

/// The cells of a page share this many family names. Each is compared in turn, so more would cost what they save.
const MAX_SHARED_NAMES: usize = 16;

pub fn encode_page(page: ScanPage) -> Bytes {
    let ScanPage { rows, counted, rest, resume, is_near_region_end } = page;
    let (rest, resume) = (rest.map(Into::into), Some(resume.into()));
    let others = v1::ScanReply { rows: Vec::new(), counted, rest, resume, near_region_end: is_near_region_end };
    let rows_len: usize = rows.iter().map(|row| field_len(row_len(row))).sum();
    let mut out = Vec::with_capacity(rows_len + others.encoded_len());
    for row in &rows {
        put_header(&mut out, REPLY_ROW, row_len(row));
        put_bytes(&mut out, ROW_KEY, &row.key);
        for family in families(row) {
            put_header(&mut out, ROW_FAMILY, family_len(family));
            put_bytes(&mut out, FAMILY_NAME, family[0].family.as_bytes());
            for cell in family {
                put_header(&mut out, FAMILY_CELL, cell_len(cell));
                put_bytes(&mut out, CELL_QUALIFIER, &cell.qualifier);
                out.push(CELL_TIMESTAMP);
                put_varint(&mut out, cell.timestamp);
                put_bytes(&mut out, CELL_VALUE, &cell.value);
                if let Some(ttl_ms) = cell.ttl_ms {
                    out.push(CELL_TTL);
                    put_varint(&mut out, ttl_ms.get());
                }
            }
        }
    }
    others.encode_raw(&mut out);
    out.into()
}

fn families(row: &Row) -> impl Iterator<Item = &[Cell]> {
    row.cells.chunk_by(|a, b| Arc::ptr_eq(&a.family, &b.family) || a.family == b.family)
}

/// The size of a field whose contents have this length.
fn field_len(len: usize) -> usize {
    1 + encoded_len_varint(len as u64) + len
}

fn row_len(row: &Row) -> usize {
    field_len(row.key.len()) + families(row).map(|family| field_len(family_len(family))).sum::<usize>()
}

fn family_len(cells: &[Cell]) -> usize {
    field_len(cells[0].family.len()) + cells.iter().map(|cell| field_len(cell_len(cell))).sum::<usize>()
}

fn cell_len(cell: &Cell) -> usize {
    let ttl_len = cell.ttl_ms.map_or(0, |ttl_ms| 1 + encoded_len_varint(ttl_ms.get()));
    field_len(cell.qualifier.len()) + 1 + encoded_len_varint(cell.timestamp) + field_len(cell.value.len()) + ttl_len
}

fn put_header(out: &mut Vec<u8>, key: u8, len: usize) {
    out.push(key);
    put_varint(out, len as u64);
}

fn put_bytes(out: &mut Vec<u8>, key: u8, bytes: &[u8]) {
    out.push(key);
    put_field(out, bytes);
}

/// The rows that a reply holds or counts.
pub fn rows_in_page(reply: &[u8]) -> u64 {
    let (mut reader, mut rows) = (Reader(reply), 0u64);
    while let Ok(field) = Field::read(&mut reader) {
        match field {
            Field::Bytes(REPLY_ROW, _) => rows = rows.saturating_add(1),
            Field::Number(REPLY_COUNTED, counted) => rows = rows.saturating_add(counted),
            _ => {}
        }
    }
    rows
}

/// The page's keys, qualifiers and values share the buffer of `reply`.
pub fn decode_page(reply: &Bytes) -> Result<ScanPage, Malformed> {
    let (mut reader, mut decoder) = (Reader(reply), RowDecoder { reply, names: Vec::new() });
    let (mut rows, mut others) = (Vec::new(), v1::ScanReply::default());
    while !reader.is_empty() {
        let before = reader.0;
        match Field::read(&mut reader)? {
            Field::Bytes(REPLY_ROW, row) => rows.push(decoder.row(row)?),
            _ => others.merge(&before[..before.len() - reader.0.len()]).map_err(|_| Malformed)?,
        }
    }
    Ok(ScanPage {
        rows,
        counted: others.counted,
        rest: others.rest.map(Into::into),
        resume: others.resume.unwrap_or_default().into(),
        is_near_region_end: others.near_region_end,
    })
}

struct RowDecoder<'a> {
    reply: &'a Bytes,
    names: Vec<Arc<str>>,
}

impl RowDecoder<'_> {
    fn row(&mut self, message: &[u8]) -> Result<Row, Malformed> {
        let (mut reader, mut key, mut cells) = (Reader(message), &[][..], Vec::new());
        while !reader.is_empty() {
            match Field::read(&mut reader)? {
                Field::Bytes(ROW_KEY, bytes) => key = bytes,
                Field::Bytes(ROW_FAMILY, family) => self.family(family, &mut cells)?,
                _ => {}
            }
        }
        Ok(Row::new(self.reply.slice_ref(key), cells))
    }

    fn family(&mut self, message: &[u8], cells: &mut Vec<Cell>) -> Result<(), Malformed> {
        // Fields may come in any order, so the name is looked for first.
        let (mut reader, mut name, mut count) = (Reader(message), &[][..], 0);
        while !reader.is_empty() {
            match Field::read(&mut reader)? {
                Field::Bytes(FAMILY_NAME, bytes) => name = bytes,
                Field::Bytes(FAMILY_CELL, _) => count += 1,
                _ => {}
            }
        }
        if cells.is_empty() {
            cells.reserve_exact(count);
        }
        let (mut reader, mut names) = (Reader(message), std::iter::repeat_n(self.name(name), count));
        while !reader.is_empty() {
            if let Field::Bytes(FAMILY_CELL, cell) = Field::read(&mut reader)? {
                cells.push(self.cell(names.next().ok_or(Malformed)?, cell)?);
            }
        }
        Ok(())
    }

    fn name(&mut self, bytes: &[u8]) -> Arc<str> {
        if let Some(name) = self.names.iter().find(|name| name.as_bytes() == bytes) {
            return name.clone();
        }
        let name: Arc<str> = String::from_utf8_lossy(bytes).into();
        if self.names.len() < MAX_SHARED_NAMES {
            self.names.push(name.clone());
        }
        name
    }

    fn cell(&self, family: Arc<str>, message: &[u8]) -> Result<Cell, Malformed> {
        let (mut reader, mut qualifier, mut timestamp, mut value) = (Reader(message), &[][..], 0, &[][..]);
        let mut ttl_ms = 0;
        while !reader.is_empty() {
            match Field::read(&mut reader)? {
                Field::Bytes(CELL_QUALIFIER, bytes) => qualifier = bytes,
                Field::Number(CELL_TIMESTAMP, number) => timestamp = number,
                Field::Bytes(CELL_VALUE, bytes) => value = bytes,
                Field::Number(CELL_TTL, number) => ttl_ms = number,
                _ => {}
            }
        }
        Ok(Cell::new(family, self.reply.slice_ref(qualifier), timestamp, self.reply.slice_ref(value))
            .with_ttl_ms(ttl_ms))
    }
}

/// A field of a message, with its [key].
enum Field<'a> {
    Number(u8, u64),
    Bytes(u8, &'a [u8]),
    /// Its number or its type is none that a row has.
    Other,
}

impl<'a> Field<'a> {
    #[inline(always)]
    fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        let key = reader.varint()?;
        let field = match key as u8 & 7 {
            VARINT => Self::Number(key as u8, reader.varint()?),
            DELIMITED => Self::Bytes(key as u8, reader.field()?),
            FIXED64 => reader.u64().map(|_| Self::Other)?,
            FIXED32 => reader.u32().map(|_| Self::Other)?,
            _ => return Err(Malformed),
        };
        Ok(if key <= u8::MAX.into() { field } else { Self::Other })
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::{KeyRange, Resume};

    use super::*;
    use crate::read::encode_cells;

    /// Has empty and long fields, and more families than are shared.
    fn page() -> ScanPage {
        let cell = |at: usize| {
            let (family, qualifier) = (format!("f{:02}", at / 2).into(), vec![7; at % 2].into());
            Cell::new(family, qualifier, u64::MAX.checked_shr(2 * at as u32).unwrap_or(0), vec![9; at * 5].into())
                .with_ttl_ms(at as u64 % 3 * 100)
        };
        let row = |cells: usize| Row::new(vec![1; cells * 4].into(), (0..cells).map(cell).collect());
        let resume = Resume { column: Some(("r".into(), "f".into(), "q".into())), filter_state: vec![3] };
        let rest = Some(KeyRange::new("a", "b"));
        ScanPage { rows: vec![row(1), row(40), row(3)], counted: 5, rest, resume, is_near_region_end: true }
    }

    fn generated(page: ScanPage) -> v1::ScanReply {
        let row = |row: Row| v1::Row { key: row.key, families: encode_cells(row.cells) };
        v1::ScanReply {
            rows: page.rows.into_iter().map(row).collect(),
            counted: page.counted,
            rest: page.rest.map(Into::into),
            resume: Some(page.resume.into()),
            near_region_end: page.is_near_region_end,
        }
    }

    #[test]
    fn each_side_understands_the_generated_code() {
        for page in [page(), ScanPage::default()] {
            let (encoded, reply) = (encode_page(page.clone()), generated(page.clone()));
            assert_eq!(v1::ScanReply::decode(encoded.clone()).unwrap(), reply);
            assert_eq!(rows_in_page(&encoded), page.rows.len() as u64 + page.counted);
            assert_eq!(decode_page(&encoded).unwrap(), page);
            assert_eq!(decode_page(&reply.encode_to_vec().into()).unwrap(), page);
        }
    }

    #[test]
    fn unknown_fields_are_skipped() {
        // Field 33, whose key ends in the same byte as that of field 1, and a field of each other type.
        let unknown =
            [&[0x8a, 2, 1, b'x', key(9, VARINT), 1, key(9, FIXED32)][..], &[0; 4], &[key(9, FIXED64)], &[0; 8]];
        let (unknown, mut row, mut reply) = (unknown.concat(), Vec::new(), Vec::new());
        put_bytes(&mut row, ROW_KEY, b"key");
        put_bytes(&mut reply, REPLY_ROW, &[row, unknown.clone()].concat());
        reply.extend(unknown);
        assert_eq!(decode_page(&reply.into()).unwrap().rows, [Row::new("key".into(), Vec::new())]);
    }

    #[test]
    fn a_damaged_reply_is_refused_or_read_as_the_generated_code_reads_it() {
        let mut page = page();
        page.rows.remove(1);
        let good = encode_page(page);
        for (at, bit) in (0..good.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
            let mut flipped = good.to_vec();
            flipped[at] ^= 1 << bit;
            for bad in [Bytes::from(flipped), good.slice(..at)] {
                if let (Ok(own), Ok(reply)) = (decode_page(&bad), v1::ScanReply::decode(bad.clone())) {
                    let row = |row: v1::Row| Row::new(row.key, crate::read::decode_cells(row.families));
                    assert_eq!(own.rows, Vec::from_iter(reply.rows.into_iter().map(row)), "byte {at}");
                }
            }
        }
        assert!(decode_page(&good.slice(..5)).is_err());
    }
}
