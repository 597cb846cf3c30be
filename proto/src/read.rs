use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Cell, Columns, Error, Filter, Result, Resume, Select};

use crate::v1::get_reply;
use crate::{millis, v1};

/// Groups runs of cells by family.
pub(crate) fn encode_cells(cells: Vec<Cell>) -> Vec<v1::FamilyCells> {
    let mut families = Vec::with_capacity(1);
    let mut cells = cells.into_iter();
    while let Some(run) = cells.as_slice().chunk_by(|a, b| a.family == b.family).next() {
        let (name, len) = (Bytes::copy_from_slice(run[0].family.as_bytes()), run.len());
        let convert = |Cell { qualifier, timestamp, value, ttl_ms, .. }| v1::Cell {
            qualifier,
            timestamp,
            value,
            ttl_ms: ttl_ms.map_or(0, u64::from),
        };
        families.push(v1::FamilyCells { name, cells: cells.by_ref().take(len).map(convert).collect() });
    }
    families
}

pub(crate) fn decode_cells(families: Vec<v1::FamilyCells>) -> Vec<Cell> {
    let mut cells = Vec::with_capacity(families.iter().map(|family| family.cells.len()).sum());
    for family in families {
        let name: Arc<str> = String::from_utf8_lossy(&family.name).into();
        let convert = |c: v1::Cell| Cell::new(name.clone(), c.qualifier, c.timestamp, c.value).with_ttl_ms(c.ttl_ms);
        cells.extend(family.cells.into_iter().map(convert));
    }
    cells
}

impl From<Result<Vec<Cell>>> for get_reply::Result {
    fn from(result: Result<Vec<Cell>>) -> Self {
        match result {
            Ok(cells) => Self { families: encode_cells(cells), error: None },
            Err(error) => Self { families: Vec::new(), error: Some(error.into()) },
        }
    }
}

impl From<get_reply::Result> for Result<Vec<Cell>> {
    fn from(result: get_reply::Result) -> Self {
        result.error.map_or_else(|| Ok(decode_cells(result.families)), |error| Err(error.into()))
    }
}

impl From<&Select> for v1::Select {
    fn from(select: &Select) -> Self {
        let columns = |columns: &Columns| v1::select::Columns {
            family: columns.family.clone(),
            qualifiers: Some(columns.qualifiers.clone().into()),
        };
        Self {
            columns: select.columns.iter().map(columns).collect(),
            versions: Some(select.versions).filter(|&versions| versions != 1),
            time_start: select.time_range.start,
            time_end: Some(select.time_range.end).filter(|&end| end != u64::MAX),
            filter: select.filter.as_ref().map(|filter| filter.to_text().into()),
            max_staleness_ms: select.max_staleness.map(millis),
            with_ttls: select.with_ttls,
        }
    }
}

impl TryFrom<v1::Select> for Select {
    type Error = Error;

    fn try_from(from: v1::Select) -> Result<Self> {
        let columns = |columns: v1::select::Columns| Columns {
            family: columns.family,
            qualifiers: columns.qualifiers.unwrap_or_default().into(),
        };
        let select = Self {
            columns: from.columns.into_iter().map(columns).collect(),
            versions: from.versions.unwrap_or(1),
            time_range: from.time_start..from.time_end.unwrap_or(u64::MAX),
            filter: None,
            max_staleness: from.max_staleness_ms.map(Duration::from_millis),
            with_ttls: from.with_ttls,
        };
        select.validate()?;
        Ok(Self { filter: from.filter.map(Filter::parse_uncompiled).transpose()?, ..select })
    }
}

impl From<Resume> for v1::Resume {
    fn from(resume: Resume) -> Self {
        let (row, family, qualifier) = resume.column.unwrap_or_default();
        Self { row, family, qualifier, filter_state: resume.filter_state }
    }
}

impl From<v1::Resume> for Resume {
    fn from(v1::Resume { row, family, qualifier, filter_state }: v1::Resume) -> Self {
        Self { column: (!row.is_empty()).then_some((row, family, qualifier)), filter_state }
    }
}
