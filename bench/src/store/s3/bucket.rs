//! The model's objects and unfinished multipart uploads.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::blob::Blob;

pub(super) struct Object {
    /// The parts of a multipart upload stay separate files, because joining them would copy every byte again.
    pub blobs: Vec<Arc<Blob>>,
    pub size: u64,
    pub etag: String,
    pub modified_ms: u64,
}

impl Object {
    /// Takes one blob or more.
    pub fn new(blobs: Vec<Arc<Blob>>) -> Self {
        let (size, etag) = (blobs.iter().map(|blob| blob.size).sum(), etag(&blobs[0]));
        Self { blobs, size, etag, modified_ms: terrace_env::time::wall_clock_ms() }
    }
}

pub(super) fn etag(blob: &Blob) -> String {
    format!("\"{}\"", blob.id)
}

#[derive(Default)]
pub(super) struct Bucket {
    pub objects: BTreeMap<String, Arc<Object>>,
    /// The parts of each upload, by upload id and then by part number.
    pub uploads: BTreeMap<u64, BTreeMap<u64, Arc<Blob>>>,
    pub last_upload_id: u64,
}

/// One page of a listing.
#[derive(Default)]
pub(super) struct Page {
    pub objects: Vec<(String, Arc<Object>)>,
    pub common_prefixes: Vec<String>,
    /// If there is another page, the last key that this one covers.
    pub resume_after: Option<String>,
}

impl Bucket {
    /// Lists the keys above `after` that begin with `prefix`. Keys that have `delimiter` after the prefix are rolled up
    /// into common prefixes, each of which counts once towards `limit`.
    pub fn list(&self, prefix: &str, delimiter: Option<&str>, after: &str, limit: usize) -> Page {
        let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        let objects = self.objects.range::<str, _>((start, Bound::Unbounded));
        let mut page = Page::default();
        let mut last_key = after;
        for (key, object) in objects.take_while(|(key, _)| key.starts_with(prefix)) {
            let common = delimiter.and_then(|delimiter| {
                let at = key[prefix.len()..].find(delimiter)?;
                Some(&key[..prefix.len() + at + delimiter.len()])
            });
            let is_listed = common.is_some() && common == page.common_prefixes.last().map(String::as_str);
            if !is_listed {
                if page.objects.len() + page.common_prefixes.len() == limit {
                    page.resume_after = Some(last_key.to_owned());
                    break;
                }
                match common {
                    Some(common) => page.common_prefixes.push(common.to_owned()),
                    None => page.objects.push((key.clone(), object.clone())),
                }
            }
            last_key = key;
        }
        page
    }
}
