//! A snapshot's manifest: the table's schema and regions, and where each region's files are.

use bytes::Bytes;
use md5::{Digest, Md5};
use prost::Message;
use terrace_common::text::quote;
use terrace_common::{Error, KeyRange, Result, limits};

use super::family::SourceFamily;
use super::hfile::row_of_key;
use super::messages::{DataManifest, RegionManifest, SnapshotDescription, StoreFile, TableName, count_messages};

/// HBase has written this format since 1.0.
const MANIFEST_VERSION: u32 = 2;
/// The most regions, stores, files and settings in a manifest, together. Each takes a few hundred bytes of memory.
const MAX_ENTRIES: usize = 1 << 20;
/// The field numbers that lead to a manifest's repeated messages: schema, family, setting, and region, store, file.
const ENTRY_PATHS: [[u32; 3]; 2] = [[1, 3, 2], [2, 3, 2]];
/// HBase lists the MOB files as those of a made-up region, with the id 0 and this start key.
const MOB_REGION_START: &str = ".mob";

pub(super) struct Snapshot {
    /// As the gateway names it: `table` in the default namespace, and otherwise `namespace:table`.
    pub table: String,
    pub created_ms: u64,
    /// Sorted by name.
    pub families: Vec<SourceFamily>,
    /// In key order, and covering all keys.
    pub regions: Vec<SourceRegion>,
}

pub(super) struct SourceRegion {
    pub range: KeyRange,
    pub files: Vec<SourceFile>,
}

pub(super) struct SourceFile {
    /// The family's position in [`Snapshot::families`].
    pub family: usize,
    /// `data/NAMESPACE/TABLE/REGION/FAMILY/FILE`, after links and references have been followed.
    pub path: String,
    /// The rows that count: the region's, and of those only one half if the file is a *reference*, which a split or a merge
    /// leaves in place of a copy.
    pub rows: KeyRange,
    pub is_top_half: bool,
    /// An estimate of the bytes to read, for showing progress.
    pub bytes: u64,
}

impl Snapshot {
    /// Takes the contents of `.snapshotinfo` and `data.manifest`.
    pub fn parse(description: Bytes, manifest: Bytes) -> Result<Self> {
        let description =
            SnapshotDescription::decode(description).map_err(|_| damaged(".snapshotinfo is malformed"))?;
        Error::check_version("its manifest", description.version, MANIFEST_VERSION)?;
        let manifest = decode_manifest(manifest)?;
        let name = &manifest.table_schema.table_name;
        // Both are copied into the path of every file.
        limits::check_size("its table's namespace", name.namespace.len(), limits::NAME_BYTES)?;
        limits::check_size("its table's name", name.qualifier.len(), limits::NAME_BYTES)?;
        let table = match &name.namespace[..] {
            "default" => name.qualifier.clone(),
            namespace => format!("{namespace}:{}", name.qualifier),
        };
        let families = manifest.table_schema.families.iter().map(SourceFamily::parse);
        let mut families = families.collect::<Result<Vec<_>>>()?;
        families.sort_by(|a, b| a.settings.name.cmp(&b.settings.name));
        if families.windows(2).any(|pair| pair[0].settings.name == pair[1].settings.name) {
            return Err(damaged("its schema has a family twice"));
        }

        let mut snapshot = Self { table, created_ms: description.creation_time, families, regions: Vec::new() };
        for region in &manifest.regions {
            if region.info.id == 0 && region.info.start_key == MOB_REGION_START {
                snapshot.refuse_mob_files(region)?;
            // The daughters of a split region refer to its files, and a replica shares those of its primary.
            } else if !region.info.is_split && region.info.replica_id == 0 {
                snapshot.regions.push(snapshot.region(name, region)?);
            }
        }
        snapshot.regions.sort_by(|a, b| a.range.start.cmp(&b.range.start));
        snapshot.check_coverage()?;
        Ok(snapshot)
    }

    fn family(&self, name: &str) -> Option<usize> {
        self.families.iter().position(|family| family.settings.name == name)
    }

    fn refuse_mob_files(&self, region: &RegionManifest) -> Result<()> {
        let is_mob = |name| self.family(name).is_some_and(|family| self.families[family].is_mob);
        match region.families.iter().find(|family| !family.files.is_empty() && is_mob(&family.name)) {
            Some(family) => Err(Error::invalid(format!(
                "family {} has values in MOB files, which Terrace cannot read: copy the table into one without IS_MOB",
                quote(&family.name)
            ))),
            None => Ok(()),
        }
    }

    fn region(&self, table: &TableName, manifest: &RegionManifest) -> Result<SourceRegion> {
        let info = &manifest.info;
        let range = KeyRange { start: info.start_key.clone(), end: info.end_key.clone() };
        let name = [self.table.as_bytes(), b",", &info.start_key, format!(",{}", info.id).as_bytes()].concat();
        let encoded_name: String = Md5::digest(name).iter().map(|byte| format!("{byte:02x}")).collect();
        let mut files = Vec::new();
        for listed in manifest.families.iter().filter(|listed| !listed.files.is_empty()) {
            let unknown = || damaged(format!("it has files of family {}, which its schema lacks", quote(&listed.name)));
            let family = self.family(&listed.name).ok_or_else(unknown)?;
            for file in &listed.files {
                let Some(rows) = range.intersect(&half(file)?) else { continue };
                let path = file_path(table, &encoded_name, &listed.name, &file.name);
                let is_top_half = file.reference.as_ref().is_some_and(|reference| !reference.is_bottom);
                let bytes = if file.reference.is_some() { file.size / 2 } else { file.size };
                files.push(SourceFile { family, path, rows, is_top_half, bytes });
            }
        }
        Ok(SourceRegion { range, files })
    }

    /// The manifest has no checksum, so this is what notices a lost region.
    fn check_coverage(&self) -> Result<()> {
        let mut next = Some(Bytes::new());
        for SourceRegion { range, .. } in &self.regions {
            if next.as_ref() != Some(&range.start) || range.is_empty() {
                return Err(damaged(format!("its regions overlap or leave a gap at {}", quote(&range.start))));
            }
            next = Some(range.end.clone()).filter(|end| !end.is_empty());
        }
        next.map_or(Ok(()), |key| Err(damaged(format!("it has no region from {} on", quote(key)))))
    }
}

impl SourceRegion {
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).fold(0, u64::saturating_add)
    }
}

fn decode_manifest(manifest: Bytes) -> Result<DataManifest> {
    let malformed = || damaged("data.manifest is malformed");
    let entries: Option<usize> = ENTRY_PATHS.iter().map(|path| count_messages(&manifest, path)).sum();
    if entries.ok_or_else(malformed)? > MAX_ENTRIES {
        return Err(Error::invalid(format!(
            "it lists over {MAX_ENTRIES} regions, stores and files: run a major compaction, and take another snapshot"
        )));
    }
    DataManifest::decode(manifest).map_err(|_| malformed())
}

fn damaged(problem: impl Into<String>) -> Error {
    Error::corrupt(problem)
}

/// The rows of a file that a reference takes, or all if it is not one.
fn half(file: &StoreFile) -> Result<KeyRange> {
    let Some(reference) = &file.reference else {
        let name = file.name.rsplit('=').next().unwrap_or_default();
        return match name.contains('.') {
            true => Err(damaged(format!("the reference {} has no split key", quote(&file.name)))),
            false => Ok(KeyRange::all()),
        };
    };
    let malformed = |_| damaged(format!("the split key of the reference {} is malformed", quote(&file.name)));
    let row = row_of_key(&reference.split_key).map_err(malformed)?;
    Ok(if reference.is_bottom { KeyRange::new("", row) } else { KeyRange::new(row, "") })
}

/// Follows a name in a region's list of files. Only a table's name can hold `-` or `.` of its own.
///
/// | Name | Is |
/// | --- | --- |
/// | `FILE` | A file of the region |
/// | `FILE.REGION` | A reference to a file of another region |
/// | `[NAMESPACE=]TABLE=REGION-FILE` | A link to a file of any table, as in a clone |
/// | `[NAMESPACE=]TABLE=REGION-FILE.REGION` | A reference to such a link |
fn file_path(table: &TableName, region: &str, family: &str, name: &str) -> String {
    let (namespace, table, region, file) = match name.rsplit_once('=') {
        Some((table, rest)) => {
            let (namespace, table) = table.split_once('=').unwrap_or(("default", table));
            let (region, file) = rest.split_once('-').unwrap_or((region, rest));
            (namespace, table, region, file.split('.').next().unwrap_or(file))
        }
        None => {
            let (file, region) = name.split_once('.').unwrap_or((name, region));
            (&table.namespace[..], &table.qualifier[..], region, file)
        }
    };
    format!("data/{namespace}/{table}/{region}/{family}/{file}")
}

#[test]
fn links_and_references_lead_to_their_files() {
    let table = TableName { namespace: "ns".into(), qualifier: "t".into() };
    for (name, path) in [
        ("ab", "data/ns/t/own/f/ab"),
        ("ab_SeqId_7_.12", "data/ns/t/12/f/ab_SeqId_7_"),
        ("a.b-c=12-ab", "data/default/a.b-c/12/f/ab"),
        ("other=a.b-c=12-ab.34", "data/other/a.b-c/12/f/ab"),
    ] {
        assert_eq!(file_path(&table, "own", "f", name), path);
    }
}
