//! A selection, resolved against a region's schema.

use bytes::Bytes;
use terrace_common::{ClusterVersion, KeyRange, Result, Select};
use terrace_store::sst::Position;

use super::context::ReadScope;
use super::filter::{CompiledPatterns, FilterProgram};
use super::walk::Wanted;
use crate::fragment::{CellVersion, NEVER};
use crate::tree::{BufferedRuns, RegionVersion, Run};

#[derive(Debug)]
pub(super) struct Query<'a> {
    pub version: &'a RegionVersion,
    pub select: &'a Select,
    pub now_ms: u64,
    /// The families that the read needs, in the schema's order.
    pub families: Vec<FamilySelection>,
    pub filter: Option<FilterProgram>,
}

/// The qualifiers that a read needs of one family. The ranges are sorted and do not overlap.
#[derive(Debug)]
pub(super) struct FamilySelection {
    /// The family's position in the schema.
    pub position: usize,
    /// Empty if only the filter looks at the family.
    pub selected: Vec<KeyRange>,
    /// The part of `selected` that the filter may pass. `None` without a filter.
    narrowed: Option<Vec<KeyRange>>,
}

impl FamilySelection {
    pub fn qualifiers(&self) -> &[KeyRange] {
        self.narrowed.as_ref().unwrap_or(&self.selected)
    }

    pub fn first_position(&self) -> Position<Bytes> {
        Position::column(self.qualifiers().first().map(|range| range.start.clone()).unwrap_or_default())
    }
}

impl<'a> Query<'a> {
    /// As [`Self::new`], but compiles the filter's patterns within the CPU budget.
    pub async fn prepare(scope: ReadScope<'a>, select: &'a Select, reverse: bool, now_ms: u64) -> Result<Self> {
        if select.filter.as_ref().is_some_and(|filter| filter.needs_version_2()) {
            scope.context.cluster_version.get().require(ClusterVersion::V2, "this kind of filter or comparator")?;
        }
        let patterns = match &select.filter {
            Some(filter) => Box::pin(scope.context.patterns.compile(filter, &scope.version.schema)).await?,
            None => CompiledPatterns::default(),
        };
        Self::new(scope.version, select, reverse, now_ms, &patterns)
    }

    pub fn new(
        version: &'a RegionVersion,
        select: &'a Select,
        reverse: bool,
        now_ms: u64,
        patterns: &CompiledPatterns,
    ) -> Result<Self> {
        let schema = &version.schema;
        let filter =
            select.filter.as_ref().map(|filter| FilterProgram::new(filter, schema, reverse, patterns)).transpose()?;
        for columns in &select.columns {
            schema.position(&columns.family)?;
        }
        let mut families = Vec::with_capacity(schema.families.len());
        let mut is_first = true;
        for (position, (_, family)) in schema.families.iter().enumerate() {
            let selected = if select.columns.is_empty() {
                vec![KeyRange::all()]
            } else {
                let chosen = select.columns.iter().filter(|columns| columns.family == family.name);
                KeyRange::union(chosen.map(|columns| columns.qualifiers.clone()).collect())
            };
            let narrowed = filter.as_ref().map(|filter| {
                KeyRange::intersect_all(&selected, &filter.qualifiers(position, schema.families.len(), is_first))
            });
            is_first &= selected.is_empty();
            if !selected.is_empty() || filter.as_ref().is_some_and(|filter| filter.probes(position)) {
                families.push(FamilySelection { position, selected, narrowed });
            }
        }
        Ok(Self { version, select, now_ms, families, filter })
    }

    /// A family's runs, from the compaction buffer if that is in use.
    pub fn runs<'s>(&'s self, buffered: Option<&'s BufferedRuns>, family: usize) -> &'s [Run] {
        buffered.map_or(&self.version.trees[family].runs, |buffered| &buffered.0[family])
    }

    /// A walk over some of a family's columns, in the selected time range.
    pub fn wanted<'s>(&'s self, family: usize, qualifiers: &'s [KeyRange]) -> Wanted<'s> {
        let rules = self.version.trees[family].rules(self.now_ms);
        Wanted { family, rules, qualifiers, times: &self.select.time_range, from: Position::default() }
    }

    /// The versions that are [visible](Self::is_visible).
    pub fn visible<'v, 'b>(
        &self,
        versions: &'v [CellVersion<&'b [u8]>],
    ) -> impl Iterator<Item = &'v CellVersion<&'b [u8]>> {
        versions.iter().filter(move |version| self.is_visible(version))
    }

    /// The version's own time to live, or 0 if it has none or the read does not ask for it.
    pub fn ttl_ms(&self, version: &CellVersion<&[u8]>) -> u64 {
        if !self.select.with_ttls || version.expires_ms == NEVER {
            return 0;
        }
        // An increment inherits its expiry, which may lie before its timestamp.
        version.expires_ms.saturating_sub(version.timestamp).max(1)
    }

    /// Whether the version has not expired, and lies in the selected time range.
    pub fn is_visible(&self, version: &CellVersion<&[u8]>) -> bool {
        version.is_live(self.now_ms) && self.select.time_range.contains(&version.timestamp)
    }
}
