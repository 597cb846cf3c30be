//! The objects of a simulated store, and what each request does to them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use object_store::path::Path as Location;
use object_store::{Error, ObjectMeta, PutMode, PutResult, Result};
use terrace_env::sim::true_time_ms;

#[derive(Default)]
pub(super) struct Bucket {
    objects: BTreeMap<String, (ObjectMeta, Bytes)>,
    /// The parts of each unfinished upload, by their numbers.
    uploads: BTreeMap<u64, BTreeMap<usize, Bytes>>,
    /// Numbers the uploads and the objects' versions.
    serial: u64,
    /// The objects that have been written or deleted, until the observers have been told.
    pub changes: Vec<(String, Option<Bytes>)>,
}

/// An HTTP error, in the words of the S3 client.
pub(super) fn http_error(status: &str, code: &str) -> Error {
    Error::Generic { store: "sim", source: format!("status code: {status}: <Code>{code}</Code>").into() }
}

impl Bucket {
    pub fn get(&self, name: &str) -> Result<(ObjectMeta, Bytes)> {
        let missing = || Error::NotFound { path: name.to_owned(), source: "there is no such object".into() };
        self.objects.get(name).cloned().ok_or_else(missing)
    }

    pub fn put(&mut self, location: Location, bytes: Bytes, mode: PutMode) -> Result<PutResult> {
        let path = location.to_string();
        match (mode, self.objects.get(&path)) {
            (PutMode::Create, Some(_)) => return Err(Error::AlreadyExists { path, source: "it exists".into() }),
            (PutMode::Update(wanted), old) if old.is_none_or(|(meta, _)| meta.e_tag != wanted.e_tag) => {
                return Err(Error::Precondition { path, source: "it has changed".into() });
            }
            _ => {}
        }
        self.serial += 1;
        let e_tag = Some(self.serial.to_string());
        let last_modified = (UNIX_EPOCH + Duration::from_millis(true_time_ms())).into();
        let meta =
            ObjectMeta { location, last_modified, size: bytes.len() as u64, e_tag: e_tag.clone(), version: None };
        self.changes.push((path.clone(), Some(bytes.clone())));
        self.objects.insert(path, (meta, bytes));
        Ok(PutResult { e_tag, version: None, extensions: Default::default() })
    }

    /// Returns whether the object existed.
    pub fn remove(&mut self, name: &str) -> bool {
        self.objects.remove(name).is_some()
    }

    pub fn delete(&mut self, name: &str) {
        if self.remove(name) {
            self.changes.push((name.to_owned(), None));
        }
    }

    /// The objects whose names begin with `prefix` and come after `after`, in order.
    pub fn list<'a>(&'a self, prefix: &'a str, after: Option<&str>) -> impl Iterator<Item = &'a ObjectMeta> + use<'a> {
        let start = after.map_or(Bound::Included(prefix), Bound::Excluded);
        let objects = self.objects.range::<str, _>((start, Bound::Unbounded));
        objects.take_while(move |(name, _)| name.starts_with(prefix)).map(|(_, (meta, _))| meta)
    }

    pub fn begin_upload(&mut self) -> u64 {
        self.serial += 1;
        self.uploads.insert(self.serial, BTreeMap::new());
        self.serial
    }

    pub fn put_part(&mut self, upload: u64, number: usize, bytes: Bytes) -> Result<()> {
        self.uploads.get_mut(&upload).ok_or_else(no_such_upload)?.insert(number, bytes);
        Ok(())
    }

    pub fn complete_upload(&mut self, upload: u64, part_count: usize, location: Location) -> Result<PutResult> {
        if self.uploads.get(&upload).is_some_and(|parts| parts.len() != part_count) {
            return Err(http_error("400 Bad Request", "InvalidPart"));
        }
        let parts = self.end_upload(upload)?;
        self.put(location, parts.concat().into(), PutMode::Overwrite)
    }

    /// Forgets an upload, and returns its parts.
    pub fn end_upload(&mut self, upload: u64) -> Result<Vec<Bytes>> {
        Ok(self.uploads.remove(&upload).ok_or_else(no_such_upload)?.into_values().collect())
    }
}

fn no_such_upload() -> Error {
    http_error("404 Not Found", "NoSuchUpload")
}
