//! Gets and scans: find a row's fragments, fold them, and pass the cells through the selection and filter.

mod cursor;
mod estimate;
mod explain;
mod filter;
mod gather;
mod get;
mod heat;
mod row;
mod scan;
mod sources;

use bytes::Bytes;
use terrace_common::{ErrorKind, KeyRange, Result, Select};

use crate::View;
use crate::cache::Layout;
use crate::region::Version;
use crate::tree::Run;
pub(crate) use cursor::RowCursor;
pub use explain::Explanation;
use filter::Program;
pub use scan::PageRequest;
pub(crate) use sources::{RowSources, Source};

/// The runs to read in place of the trees' own, if the compaction buffer is used.
type Buffered<'a> = Option<&'a Layout>;

/// A [`Select`] prepared for one view. It serves any number of gets, or one page of a scan.
#[derive(Debug)]
pub struct Reader<'a> {
    version: &'a Version,
    select: &'a Select,
    now_ms: u64,
    /// In the schema's order.
    families: Vec<Wanted>,
    filter: Option<Program>,
}

/// A family that a read needs. Its ranges are sorted and do not overlap.
#[derive(Debug)]
struct Wanted {
    /// Its position in the schema.
    position: usize,
    /// Empty if only the filter looks at the family.
    selected: Vec<KeyRange>,
    /// The part of `selected` that the filter may pass. `None` without a filter.
    narrowed: Option<Vec<KeyRange>>,
}

impl Wanted {
    fn qualifiers(&self) -> &[KeyRange] {
        self.narrowed.as_ref().unwrap_or(&self.selected)
    }

    fn first_qualifier(&self) -> Bytes {
        self.qualifiers().first().map(|range| range.start.clone()).unwrap_or_default()
    }
}

impl View {
    /// Prepares gets. Fails if `select` names an unknown family.
    pub fn reader<'a>(&'a self, select: &'a Select, now_ms: u64) -> Result<Reader<'a>> {
        Reader::new(&self.0, select, false, now_ms)
    }
}

impl<'a> Reader<'a> {
    fn new(version: &'a Version, select: &'a Select, reverse: bool, now_ms: u64) -> Result<Self> {
        let schema = &version.schema;
        let filter = select.filter.as_ref().map(|filter| Program::new(filter, schema, reverse)).transpose()?;
        for columns in &select.columns {
            schema.position(&columns.family)?;
        }
        let mut families = Vec::with_capacity(schema.families.len());
        for (position, (_, family)) in schema.families.iter().enumerate() {
            let selected = if select.columns.is_empty() {
                vec![KeyRange::all()]
            } else {
                let chosen = select.columns.iter().filter(|columns| columns.family == family.name);
                KeyRange::union(chosen.map(|columns| columns.qualifiers.clone()).collect())
            };
            let narrowed =
                filter.as_ref().map(|filter| KeyRange::intersect_all(&selected, &filter.qualifiers(position)));
            if !selected.is_empty() || filter.as_ref().is_some_and(|filter| filter.probes(position)) {
                families.push(Wanted { position, selected, narrowed });
            }
        }
        Ok(Self { version, select, now_ms, families, filter })
    }

    fn runs<'s>(&'s self, layout: Buffered<'s>, family: usize) -> &'s [Run] {
        layout.map_or(&self.version.trees[family].runs, |layout| &layout.0[family])
    }

    /// Whether a failed read should be repeated without the compaction buffer, which is then given up. The
    /// collector asks only leaders what they use, so it may have deleted a file of this replica's buffer.
    fn blames_buffer<T>(&self, layout: Buffered, outcome: &Result<T>) -> bool {
        let blamed = layout.is_some() && outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt);
        if blamed {
            self.version.buffer.release(|_, _| true);
        }
        blamed
    }
}
