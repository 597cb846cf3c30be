//! Applies a mutation's operations to one column.

use std::borrow::Cow;

use bytes::Bytes;
use terrace_common::{Cell, Error, Op, Result, limits, text};

use crate::fragment::{CellVersion, Floor, NEVER, Prune, put_column};
use crate::tree::Tree;

/// What an operation hides of older versions, if it is a delete that a floor can express.
pub(super) fn delete_floor(op: &Op) -> Option<Floor> {
    match op {
        Op::DeleteRow { up_to } | Op::DeleteFamily { up_to, .. } | Op::DeleteColumn { up_to, .. } => {
            Some(Floor::deleting(*up_to))
        }
        _ => None,
    }
}

#[derive(Debug)]
struct Value<'a> {
    bytes: Cow<'a, [u8]>,
    /// Whether the delta must carry this value, as opposed to leaving it in older fragments.
    is_new: bool,
}

impl AsRef<[u8]> for Value<'_> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Applies a mutation's operations to one column after another.
#[derive(Debug)]
pub(super) struct ColumnWriter<'a> {
    ttl_ms: Option<u64>,
    now_ms: u64,
    /// Newest first.
    versions: Vec<CellVersion<Value<'a>>>,
    floor: Floor,
    /// The cells that increments and appends return, each with its operation's position in the mutation, and their
    /// total size.
    results: Vec<(usize, Cell)>,
    result_bytes: usize,
    pub max_expiring_timestamp: u64,
}

impl<'a> ColumnWriter<'a> {
    pub fn new(now_ms: u64) -> Self {
        Self {
            ttl_ms: None,
            now_ms,
            versions: Vec::new(),
            floor: Floor::NONE,
            results: Vec::new(),
            result_bytes: 0,
            max_expiring_timestamp: 0,
        }
    }

    pub fn start_mutation(&mut self, ttl_ms: Option<u64>) {
        self.ttl_ms = ttl_ms;
        self.result_bytes = 0;
        self.max_expiring_timestamp = 0;
    }

    /// Starts a column that has these stored versions. If `whole` is set, the column is written complete.
    pub fn start(&mut self, stored: &'a [CellVersion<Bytes>], whole: bool) {
        let kept = stored.iter().rposition(|version| version.is_live(self.now_ms)).map_or(0, |last| last + 1);
        self.floor = if whole { Floor::COMPLETE } else { Floor::NONE };
        self.versions.clear();
        self.versions.extend(stored[..kept].iter().map(|version| CellVersion {
            timestamp: version.timestamp,
            expires_ms: version.expires_ms,
            value: Value { bytes: version.value[..].into(), is_new: whole },
        }));
    }

    pub fn apply(&mut self, tree: &Tree, (order, op): (usize, &'a Op)) -> Result<()> {
        let newest = self.versions.iter().position(|version| version.is_live(self.now_ms));
        let current = newest.map(|at| &self.versions[at].value.bytes);
        let (qualifier, value) = match op {
            Op::Put { timestamp, value, .. } => {
                self.put(tree, timestamp.unwrap_or(self.now_ms), NEVER, value[..].into());
                return Ok(());
            }
            Op::DeleteVersion { timestamp, .. } => {
                let deleted = timestamp.or(newest.map(|at| self.versions[at].timestamp));
                self.versions.retain(|version| Some(version.timestamp) != deleted);
                return Ok(());
            }
            Op::DeleteRow { .. } | Op::DeleteFamily { .. } | Op::DeleteColumn { .. } => {
                let floor = delete_floor(op).unwrap_or_default();
                self.floor = self.floor.max(floor);
                self.versions.retain(|version| !floor.hides(version.timestamp));
                return Ok(());
            }
            Op::Increment { qualifier, by, .. } => {
                let refuse = |cause| Error::invalid(format!("cannot increment {}: {cause}", name(tree, qualifier)));
                let counter = current.map_or(Ok([0; 8]), |value| {
                    value[..]
                        .try_into()
                        .map_err(|_| refuse(format!("its value is {} bytes long, and a counter's is 8", value.len())))
                })?;
                let sum =
                    i64::from_be_bytes(counter).checked_add(*by).ok_or_else(|| refuse("it would overflow".into()))?;
                (qualifier, sum.to_be_bytes().to_vec())
            }
            Op::Append { qualifier, value, .. } => {
                let current = current.map_or(&[][..], |current| current);
                limits::check_size("the value after the append", current.len() + value.len(), limits::VALUE_BYTES)?;
                (qualifier, [current, value].concat())
            }
        };
        // The result goes on top of every version, even one from the future, and expires with the version that it
        // builds on.
        let timestamp = self.versions.first().map_or(0, |top| top.timestamp).max(self.now_ms);
        let inherited = newest.map_or(NEVER, |at| self.versions[at].expires_ms);
        self.put(tree, timestamp, inherited, value.clone().into());
        let cell = Cell::new(tree.name.clone(), qualifier.clone(), timestamp, value.into());
        self.result_bytes += cell.size();
        self.results.push((order, cell));
        limits::check_size("the mutation's result", self.result_bytes, limits::MUTATION_BYTES)
    }

    /// `expires_ms` applies unless the mutation has a time to live.
    fn put(&mut self, tree: &Tree, timestamp: u64, expires_ms: u64, bytes: Cow<'a, [u8]>) {
        let expires_ms = self.ttl_ms.map_or(expires_ms, |ttl_ms| timestamp.saturating_add(ttl_ms));
        if expires_ms != NEVER {
            self.max_expiring_timestamp = self.max_expiring_timestamp.max(timestamp);
        }
        let version = CellVersion { timestamp, expires_ms, value: Value { bytes, is_new: true } };
        match self.versions.binary_search_by(|other| timestamp.cmp(&other.timestamp)) {
            Ok(at) => self.versions[at] = version,
            Err(at) => self.versions.insert(at, version),
        }
        tree.retention.prune(&mut self.versions, self.now_ms);
    }

    /// Appends the column to a piece whose floor is `inherited`.
    pub fn finish(&mut self, piece: &mut Vec<u8>, qualifier: &[u8], inherited: Floor) {
        self.versions.retain(|version| version.value.is_new);
        put_column(piece, qualifier, (self.floor, inherited), &self.versions);
    }

    pub fn take_results(&mut self) -> Vec<Cell> {
        self.results.sort_by_key(|(order, _)| *order);
        self.results.drain(..).map(|(_, cell)| cell).collect()
    }
}

fn name(tree: &Tree, qualifier: &[u8]) -> String {
    text::quote([tree.name.as_bytes(), b":", qualifier].concat())
}
