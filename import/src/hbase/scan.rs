//! The versions in a region that a scan of all versions would return in HBase.

use std::cmp::Ordering;

use bytes::Bytes;
use terrace_common::text::quote;
use terrace_common::{Error, KeyRange, Result, limits};

use super::deletes::Deletes;
use super::family::SourceFamily;
use super::hfile::{Cell, CellType, own_ttl_ms};
use super::merge::{Merge, OpenFile};
use super::new_version_behavior::WriteOrder;

/// A version that survives. It is within Terrace's limits.
#[derive(Debug, Clone, Copy)]
pub(super) struct Version<'a> {
    pub row: &'a [u8],
    /// The family's position in the snapshot's schema.
    pub family: usize,
    pub qualifier: &'a [u8],
    pub timestamp: u64,
    pub value: &'a [u8],
    pub own_ttl_ms: Option<u64>,
    /// Whether it is its row's first.
    pub starts_row: bool,
}

pub(super) struct RegionScan<'a> {
    merge: Merge<'a>,
    judge: Judge<'a>,
}

impl<'a> RegionScan<'a> {
    /// Starts at the row `start`, and applies times to live as of `now_ms`.
    pub fn new(files: &[OpenFile<'a>], families: &'a [SourceFamily], start: &[u8], now_ms: u64) -> Result<Self> {
        let judge = Judge { families, row: start.to_vec(), now_ms: now_ms as i64, ..Judge::default() };
        let mut scan = Self { merge: Merge::new(files, start)?, judge };
        scan.skip_hidden()?;
        Ok(scan)
    }

    /// `None` at the end.
    #[inline]
    pub fn current(&self) -> Option<Version<'_>> {
        let (family, Cell { row, qualifier, timestamp, value, .. }) = self.merge.current()?;
        let (own_ttl_ms, starts_row) = (self.judge.own_ttl_ms, self.judge.kept_in_row == 1);
        Some(Version { row, family, qualifier, timestamp: timestamp as u64, value, own_ttl_ms, starts_row })
    }

    pub fn advance(&mut self) -> Result<()> {
        self.merge.advance()?;
        self.skip_hidden()
    }

    /// At the end, a key from which another scan would find nothing.
    pub fn key_after_last_row(&self) -> Bytes {
        KeyRange::successor(&self.judge.row)
    }

    pub fn bytes_read(&self) -> u64 {
        self.merge.bytes_read
    }

    fn skip_hidden(&mut self) -> Result<()> {
        while let Some((family, cell)) = self.merge.current() {
            let name = &self.judge.families[family].settings.name;
            let in_cell = |error: Error| {
                let column = [name.as_bytes(), b":", cell.qualifier].concat();
                error.context(format!("cannot import the cell {} of row {}", quote(column), quote(cell.row)))
            };
            if self.judge.keeps(family, &cell).map_err(in_cell)? {
                break;
            }
            self.merge.advance()?;
        }
        Ok(())
    }
}

/// Is shown every cell in turn, and applies HBase's deletes, version limits and times to live.
#[derive(Default)]
struct Judge<'a> {
    families: &'a [SourceFamily],
    now_ms: i64,
    /// The previous cell's key.
    row: Vec<u8>,
    family: Option<usize>,
    qualifier: Vec<u8>,
    timestamp: i64,
    deletes: Deletes,
    write_order: WriteOrder,
    kept_in_column: u32,
    kept_in_row: u64,
    /// Of the last version that was kept.
    own_ttl_ms: Option<u64>,
}

impl Judge<'_> {
    fn keeps(&mut self, family: usize, cell: &Cell) -> Result<bool> {
        self.move_to(family, cell)?;
        let SourceFamily { settings, has_new_version_behavior, .. } = &self.families[family];
        let is_full = self.kept_in_column >= settings.versions;
        let ttl_ms = if cell.tags.is_empty() { None } else { own_ttl_ms(cell.tags)? };
        // To HBase, a cell whose own time to live has ended is not there at all, so it uncovers older versions.
        let has_expired = |ttl_ms: i64| cell.timestamp.saturating_add(ttl_ms) <= self.now_ms;
        if is_full && cell.kind == CellType::Put || ttl_ms.is_some_and(|ttl_ms| ttl_ms <= 0 || has_expired(ttl_ms)) {
            return Ok(false);
        }
        let is_too_old = settings.ttl.is_some_and(|ttl| has_expired(ttl.as_millis() as i64));
        let is_admitted = match has_new_version_behavior {
            true => self.write_order.admits(cell, settings.versions as usize),
            false => self.deletes.admits(cell),
        };
        if !is_admitted || is_too_old && self.kept_in_column >= settings.min_versions {
            return Ok(false);
        }
        check_limits(cell)?;
        self.kept_in_column += 1;
        self.kept_in_row += 1;
        self.own_ttl_ms = ttl_ms.map(|ttl_ms| ttl_ms as u64);
        Ok(true)
    }

    /// Also checks the order, which the SSTs rely on.
    fn move_to(&mut self, family: usize, cell: &Cell) -> Result<()> {
        let by_row = cell.row.cmp(&self.row);
        let by_family = by_row.then(Some(family).cmp(&self.family));
        let by_column = by_family.then_with(|| cell.qualifier.cmp(&self.qualifier));
        if by_column.then(self.timestamp.cmp(&cell.timestamp)) == Ordering::Less {
            return Err(Error::corrupt("it is out of order in its HFile"));
        }
        if by_row.is_gt() {
            cell.row.clone_into(&mut self.row);
            self.kept_in_row = 0;
        }
        if by_family.is_gt() {
            self.family = Some(family);
            self.deletes.start_family();
            self.write_order.start_family();
        }
        if by_column.is_gt() {
            cell.qualifier.clone_into(&mut self.qualifier);
            self.kept_in_column = 0;
            self.deletes.start_column();
            self.write_order.start_column();
        }
        self.timestamp = cell.timestamp;
        Ok(())
    }
}

fn check_limits(cell: &Cell) -> Result<()> {
    limits::check_row_key(cell.row)?;
    limits::check_size("the qualifier", cell.qualifier.len(), limits::QUALIFIER_BYTES)?;
    limits::check_size("the value", cell.value.len(), limits::VALUE_BYTES)?;
    if !(0..=limits::TIMESTAMP as i64).contains(&cell.timestamp) {
        return Err(Error::invalid(format!("its timestamp {} is not from 0 to {}", cell.timestamp, limits::TIMESTAMP)));
    }
    Ok(())
}
