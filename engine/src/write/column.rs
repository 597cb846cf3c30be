//! Applies a mutation's operations to one column.

use std::borrow::Cow;

use bytes::Bytes;
use terrace_common::{Cell, Error, Op, Result, limits, text};

use super::versions::{Value, Versions};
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

/// Applies a mutation's operations to one column after another.
#[derive(Debug)]
pub(super) struct ColumnWriter<'a> {
    ttl_ms: Option<u64>,
    now_ms: u64,
    versions: Versions<'a>,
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
            versions: Versions::new(now_ms),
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

    /// Appends a column whose only operation is a put, as most are. It allocates nothing.
    pub fn write_put(
        &mut self,
        tree: &Tree,
        piece: &mut Vec<u8>,
        qualifier: &[u8],
        timestamp: Option<u64>,
        value: &[u8],
    ) {
        let timestamp = timestamp.unwrap_or(self.now_ms);
        let version = CellVersion { timestamp, expires_ms: self.expiry(timestamp, NEVER), value };
        if tree.retention.keeps(timestamp, 0, self.now_ms) {
            put_column(piece, qualifier, (Floor::NONE, Floor::NONE), &[version]);
        }
    }

    /// Starts a column that has these stored versions. If `whole` is set, the column is written complete.
    pub fn start(&mut self, stored: &'a [CellVersion<Bytes>], whole: bool) {
        let kept = stored.iter().rposition(|version| version.is_live(self.now_ms)).map_or(0, |last| last + 1);
        self.floor = if whole { Floor::COMPLETE } else { Floor::NONE };
        self.versions.reset(stored[..kept].iter().map(|version| CellVersion {
            timestamp: version.timestamp,
            expires_ms: version.expires_ms,
            value: Value { bytes: version.value[..].into(), is_new: whole },
        }));
    }

    pub fn apply(&mut self, tree: &Tree, (order, op): (usize, &'a Op)) -> Result<()> {
        let newest = self.versions.newest_live();
        let current = newest.map(|newest| &newest.value.bytes);
        let (qualifier, value) = match op {
            Op::Put { timestamp, value, .. } => {
                self.put(tree, timestamp.unwrap_or(self.now_ms), NEVER, value[..].into());
                return Ok(());
            }
            Op::DeleteVersion { timestamp, .. } => {
                if let Some(timestamp) = timestamp.or(newest.map(|newest| newest.timestamp)) {
                    self.versions.remove(timestamp);
                }
                return Ok(());
            }
            Op::DeleteRow { .. } | Op::DeleteFamily { .. } | Op::DeleteColumn { .. } => {
                let floor = delete_floor(op).unwrap_or_default();
                self.floor = self.floor.max(floor);
                self.versions.hide(floor);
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
        let timestamp = self.versions.highest_timestamp().unwrap_or(0).max(self.now_ms);
        let inherited = newest.map_or(NEVER, |newest| newest.expires_ms);
        self.put(tree, timestamp, inherited, value.clone().into());
        let cell = Cell::new(tree.name.clone(), qualifier.clone(), timestamp, value.into());
        self.result_bytes += cell.size();
        self.results.push((order, cell));
        limits::check_size("the mutation's result", self.result_bytes, limits::MUTATION_BYTES)
    }

    fn put(&mut self, tree: &Tree, timestamp: u64, inherited_ms: u64, bytes: Cow<'a, [u8]>) {
        let expires_ms = self.expiry(timestamp, inherited_ms);
        self.versions
            .insert(CellVersion { timestamp, expires_ms, value: Value { bytes, is_new: true } }, tree.retention);
    }

    /// When a new version expires. `inherited_ms` applies unless the mutation has a time to live.
    fn expiry(&mut self, timestamp: u64, inherited_ms: u64) -> u64 {
        let expires_ms = self.ttl_ms.map_or(inherited_ms, |ttl_ms| timestamp.saturating_add(ttl_ms));
        if expires_ms != NEVER {
            self.max_expiring_timestamp = self.max_expiring_timestamp.max(timestamp);
        }
        expires_ms
    }

    /// Appends the column to a piece whose floor is `inherited`.
    pub fn finish(&mut self, piece: &mut Vec<u8>, qualifier: &[u8], inherited: Floor) {
        put_column(piece, qualifier, (self.floor, inherited), &self.versions.take_new());
    }

    pub fn take_results(&mut self) -> Vec<Cell> {
        self.results.sort_by_key(|(order, _)| *order);
        self.results.drain(..).map(|(_, cell)| cell).collect()
    }
}

fn name(tree: &Tree, qualifier: &[u8]) -> String {
    text::quote([tree.name.as_bytes(), b":", qualifier].concat())
}
