//! How a page that ends inside a row tells the next page where to go on.
//!
//! [`Resume`] has fields for a family and a qualifier. A position inside a column goes after the filter's state, which
//! clients of every release pass back unchanged. It is sent only from cluster version 2.
//!
//! ```text
//! filter_state = the filter's own state | 2^64 - 1 | timestamp | versions returned | filter node...
//! ```

use bytes::Bytes;
use terrace_common::Resume;
use terrace_store::sst::Position;

use super::query::Query;

const INSIDE_COLUMN: u64 = u64::MAX;

/// Where a read of a row has stopped.
#[derive(Debug, Clone, Default)]
pub(super) struct RowPosition {
    /// The family's position in the schema.
    pub family: usize,
    pub at: Position<Bytes>,
    /// If `at` is inside a column: how many of its versions have been returned, and the filter's nodes that have counted it.
    pub returned: u32,
    pub counted_by: Vec<u64>,
}

impl RowPosition {
    pub fn at_column(family: usize, qualifier: Bytes) -> Self {
        Self { family, at: Position::column(qualifier), ..Self::default() }
    }

    /// Where to resume in `row`, if the last page ended inside it.
    pub fn parse(query: &Query, row: &[u8], resume: &Resume) -> Option<Self> {
        let (_, name, qualifier) = resume.column.as_ref().filter(|(key, ..)| key == row)?;
        // The family may have been dropped since.
        let family = match query.version.trees.binary_search_by(|tree| (*tree.name).cmp(name)) {
            Ok(family) => family,
            Err(next) => return Some(Self::at_column(next, Bytes::new())),
        };
        Some(match &resume.filter_state[filter_state(query, resume).len()..] {
            [_, timestamp, returned, counted_by @ ..] => Self {
                family,
                at: Position { qualifier: qualifier.clone(), timestamp: *timestamp },
                returned: (*returned).try_into().unwrap_or(u32::MAX),
                counted_by: counted_by.to_vec(),
            },
            _ => Self::at_column(family, qualifier.clone()),
        })
    }

    /// The filter's own state must then be put before what this leaves in `filter_state`.
    pub fn encode(self, query: &Query, row: Bytes) -> Resume {
        let mut filter_state = Vec::new();
        if self.at.is_inside_column() {
            filter_state.extend([INSIDE_COLUMN, self.at.timestamp, self.returned.into()]);
            filter_state.extend(self.counted_by);
        }
        Resume {
            column: Some((row, query.version.trees[self.family].name.to_string(), self.at.qualifier)),
            filter_state,
        }
    }
}

/// The part of [`Resume::filter_state`] that is the filter's own.
pub(super) fn filter_state<'a>(query: &Query, resume: &'a Resume) -> &'a [u64] {
    match resume.filter_state.split_at_checked(query.filter.as_ref().map_or(0, |filter| filter.state_len())) {
        Some((own, [INSIDE_COLUMN, ..])) => own,
        _ => &resume.filter_state,
    }
}
