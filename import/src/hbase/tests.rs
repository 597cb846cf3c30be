//! Tests on the snapshot in `fixtures/hbase`, which HBase 2.2.7 wrote. `small.txt` is what its own scan returned.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use terrace_common::fuzz::mutations;
use terrace_common::text::escape;
use terrace_common::{ErrorKind, Result};

use super::fuzz;
use super::hfile::rewrite::recompress;
use super::merge::OpenFile;
use super::messages::{DataManifest, Trailer};
use super::scan::RegionScan;
use super::snapshot::Snapshot;

/// In the year 2033.
const NOW_MS: u64 = 2_000_000_000_000;

fn fixture(path: &str) -> Bytes {
    std::fs::read(format!("{}/fixtures/hbase/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap().into()
}

fn manifest() -> Bytes {
    fixture(".hbase-snapshot/small/data.manifest")
}

fn parse(manifest: Bytes) -> Result<Snapshot> {
    Snapshot::parse(fixture(".hbase-snapshot/small/.snapshotinfo"), manifest)
}

fn paths() -> BTreeSet<String> {
    parse(manifest()).unwrap().regions.into_iter().flat_map(|region| region.files).map(|file| file.path).collect()
}

fn expected() -> Vec<String> {
    str::from_utf8(&fixture("small.txt")).unwrap().lines().map(str::to_owned).collect()
}

/// The versions from the row `start` on, in the form of `small.txt`. `read` returns the file with a path.
fn scan(start: &[u8], read: impl Fn(&str) -> Bytes) -> Result<Vec<String>> {
    let (snapshot, mut lines) = (parse(manifest())?, Vec::new());
    for region in &snapshot.regions {
        let files = region.files.iter().map(|listed| OpenFile::new(listed, Ok(Arc::new(read(&listed.path)))));
        let mut scan = RegionScan::new(&files.collect::<Result<Vec<_>>>()?, &snapshot.families, start, NOW_MS)?;
        while let Some(version) = scan.current() {
            let (row, family) = (escape(version.row).to_lowercase(), &snapshot.families[version.family].settings.name);
            let (qualifier, value) = (escape(version.qualifier), escape(version.value));
            lines.push(format!("{row} {family}:{qualifier} {} ={value}", version.timestamp));
            scan.advance()?;
        }
    }
    Ok(lines)
}

fn scan_recompressed(compress: impl Fn(&[u8]) -> Vec<u8>, edit: impl Fn(&mut Trailer)) -> Result<Vec<String>> {
    scan(b"", |path| recompress(Arc::new(fixture(path)), &compress, &edit).into())
}

/// Hadoop's framing, with several groups of several chunks.
fn framed(contents: &[u8], compress: fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let mut out = Vec::new();
    for group in contents.chunks(200) {
        out.extend((group.len() as u32).to_be_bytes());
        for chunk in group.chunks(120).map(compress) {
            out.extend((chunk.len() as u32).to_be_bytes());
            out.extend(chunk);
        }
    }
    out
}

#[test]
fn every_encoding_gives_the_versions_that_hbase_returns() {
    assert_eq!(scan(b"", fixture).unwrap(), expected());
}

#[test]
fn a_scan_can_start_at_any_row() {
    for start in (0..=12).map(|number| format!("r{number:03}")) {
        let expected = Vec::from_iter(expected().into_iter().filter(|line| *line >= start));
        assert_eq!(scan(start.as_bytes(), fixture).unwrap(), expected, "{start}");
    }
}

#[test]
fn the_codecs_in_hadoops_framing_give_the_same_versions() {
    let zstd: fn(&[u8]) -> Vec<u8> = |chunk| zstd::bulk::compress(chunk, 1).unwrap();
    let snappy: fn(&[u8]) -> Vec<u8> = |chunk| snap::raw::Encoder::new().compress_vec(chunk).unwrap();
    for (codec, compress) in [(3, snappy), (4, lz4_flex::block::compress), (6, zstd)] {
        let lines = scan_recompressed(|block| framed(block, compress), |trailer| trailer.codec = Some(codec));
        assert_eq!(lines.unwrap(), expected(), "{codec}");
    }
    let stream = |block: &[u8]| zstd::stream::encode_all(block, 1).unwrap();
    assert_eq!(scan_recompressed(stream, |trailer| trailer.codec = Some(6)).unwrap(), expected());
}

#[test]
fn other_codecs_and_encryption_are_refused_by_name() {
    let refusal = |edit: fn(&mut Trailer)| scan_recompressed(<[u8]>::to_vec, edit).unwrap_err().to_string();
    assert!(refusal(|trailer| trailer.codec = Some(0)).contains("compressed with LZO"));
    assert!(refusal(|trailer| trailer.encryption_key = Some("key".into())).contains("it is encrypted"));
}

#[test]
fn a_changed_byte_is_reported_or_changes_nothing() {
    // The family `index` has no checksums. One file with each kind of them will do.
    for family in ["/prefix/", "/fast/"] {
        let path = paths().into_iter().find(|path| path.contains(family)).unwrap();
        let (intact, mut reported) = (fixture(&path), 0);
        let trailer = intact.len() - 4096;
        for position in (0..trailer).step_by(97).chain(trailer..trailer + 48) {
            let mut changed = intact.to_vec();
            changed[position] ^= 1 << (position % 8);
            match scan(b"", |other| if other == path { changed.clone().into() } else { fixture(other) }) {
                Ok(lines) => assert_eq!(lines, expected(), "byte {position} of {path}"),
                Err(error) => {
                    assert!(error.message().contains(&path), "{error}");
                    reported += 1;
                }
            }
        }
        assert!(reported > trailer / 97 / 2, "{reported}");
    }
}

#[test]
fn a_file_that_is_cut_short_is_reported() {
    for length in [0, 100, 1000, 4500] {
        let error = scan(b"", |path| fixture(path).slice(..length)).unwrap_err();
        assert!(error.kind() == ErrorKind::Corrupt && error.message().contains("cut short"), "{error}");
    }
}

#[test]
fn a_manifest_that_has_lost_a_region_is_refused() {
    let mut manifest = DataManifest::decode(manifest()).unwrap();
    manifest.regions.retain(|region| !region.info.end_key.is_empty());
    let error = parse(manifest.encode_to_vec().into()).err().unwrap();
    assert_eq!(error.message(), "it has no region from 'r006' on");
}

#[test]
fn a_manifest_that_would_take_too_much_memory_is_refused() {
    let field = |number: u32, body: Vec<u8>| {
        let mut out = Vec::new();
        prost::encoding::bytes::encode(number, &body, &mut out);
        out
    };
    let many = |number: u32| field(number, Vec::new()).repeat(1 << 20);
    let (files, settings) = (field(2, field(3, many(2))), field(1, field(3, many(2))));
    for more in [many(2), field(2, many(3)), files, field(1, many(3)), settings] {
        let error = parse([manifest().to_vec(), more].concat().into()).err().unwrap();
        assert!(error.message().starts_with("it lists over"), "{error}");
    }

    let mut long_name = DataManifest::decode(manifest()).unwrap();
    long_name.table_schema.table_name.qualifier = "t".repeat(256);
    let error = parse(long_name.encode_to_vec().into()).err().unwrap();
    assert!(error.message().contains("its table's name"), "{error}");
}

#[test]
fn mutated_files_cause_no_panic() {
    mutations(&manifest(), 300).for_each(|input| fuzz::hfile(&input));
    for file in paths().iter().map(|path| fixture(path)) {
        // Changes that keep the length get past the headers, to the cells and the index.
        let (blocks, trailer) = file.split_at(file.len() - 4096);
        let changed = mutations(blocks, 500).filter(|changed| changed.len() == blocks.len());
        changed.for_each(|changed| fuzz::hfile(&[&changed, trailer].concat()));
        mutations(&trailer[..64], 50)
            .for_each(|changed| fuzz::hfile(&[blocks, &changed, &trailer[changed.len()..]].concat()));
    }
}
