//! The reference: a row's state is the fold of its mutations, in order.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use terrace_common::{Cell, Family, Mutation, Op, Outcome};

#[derive(Debug, Clone, PartialEq, Eq)]
struct Version {
    timestamp: u64,
    expires: u64,
    value: Bytes,
}

/// The versions of one row, by family and qualifier, newest first.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RowModel(BTreeMap<(String, Bytes), Vec<Version>>);

fn settings<'a>(families: &'a [Family], name: &str) -> &'a Family {
    families.iter().find(|family| family.name == name).unwrap()
}

/// Applies a family's limits to a column.
fn prune(versions: &mut Vec<Version>, family: &Family, now: u64) {
    let young = |version: &Version| family.ttl.is_none_or(|ttl| version.timestamp + ttl.as_millis() as u64 > now);
    let mut rank = 0;
    versions.retain(|version| {
        rank += 1;
        rank <= family.versions && (rank <= family.min_versions || young(version))
    });
}

impl RowModel {
    /// Drops the versions that no longer matter at the time `now`.
    pub fn expire(&mut self, families: &[Family], now: u64) {
        self.0.retain(|(family, _), versions| {
            prune(versions, settings(families, family), now);
            while versions.pop_if(|version| version.expires <= now).is_some() {}
            !versions.is_empty()
        });
    }

    /// The times at which a version may expire.
    pub fn expiry_times(&self, families: &[Family]) -> Vec<u64> {
        let mut times = Vec::new();
        for ((family, _), versions) in &self.0 {
            if let Some(ttl) = settings(families, family).ttl {
                times.extend(versions.iter().map(|version| version.timestamp + ttl.as_millis() as u64));
            }
            times.extend(versions.iter().map(|version| version.expires).filter(|expires| *expires != u64::MAX));
        }
        times
    }

    /// Cells without a timestamp get `stamp`, and cells expire as of `now`. Returns `None` if the mutation is refused.
    pub fn mutate(&mut self, families: &[Family], mutation: &Mutation, stamp: u64, now: u64) -> Option<Outcome> {
        let mut before = self.clone();
        before.expire(families, now);
        let mut columns = before.0;
        let newest = |versions: &[Version]| versions.iter().find(|version| version.expires > now).cloned();
        for condition in mutation.conditions() {
            let stored =
                columns.get(&(condition.family.clone(), condition.qualifier.clone())).and_then(|all| newest(all));
            if !condition.holds(stored.as_ref().map(|version| &version.value[..])).ok()? {
                return Some(Outcome::new(false, Vec::new()));
            }
        }
        let mut results = Vec::new();
        for op in &mutation.ops {
            if let Op::DeleteRow { up_to } | Op::DeleteFamily { up_to, .. } | Op::DeleteColumn { up_to, .. } = op {
                for ((family, qualifier), versions) in &mut columns {
                    if op.family().is_none_or(|f| f == family) && op.qualifier().is_none_or(|q| q == qualifier) {
                        versions.retain(|version| up_to.is_some_and(|up_to| version.timestamp > up_to));
                    }
                }
                continue;
            }
            let (family, qualifier) = (op.family().unwrap(), op.qualifier().unwrap());
            let versions = columns.entry((family.to_owned(), qualifier.clone())).or_default();
            let current = newest(versions);
            let mut on_top = |value: Vec<u8>| {
                let timestamp = versions.first().map_or(stamp, |top| top.timestamp.max(stamp));
                results.push(Cell::new(family.into(), qualifier.clone(), timestamp, value.clone().into()));
                Version { timestamp, expires: current.as_ref().map_or(u64::MAX, |c| c.expires), value: value.into() }
            };
            let mut version = match op {
                Op::Put { timestamp, value, .. } => {
                    Version { timestamp: timestamp.unwrap_or(stamp), expires: u64::MAX, value: value.clone() }
                }
                Op::Increment { by, .. } => {
                    let counter = current.as_ref().map_or(Some([0; 8]), |c| c.value[..].try_into().ok())?;
                    on_top(i64::from_be_bytes(counter).checked_add(*by)?.to_be_bytes().to_vec())
                }
                Op::Append { value, .. } => on_top([current.as_ref().map_or(&[][..], |c| &c.value), value].concat()),
                Op::DeleteVersion { timestamp, .. } => {
                    versions.retain(|version| {
                        Some(version.timestamp) != timestamp.or(current.as_ref().map(|c| c.timestamp))
                    });
                    continue;
                }
                _ => unreachable!(),
            };
            version.expires = mutation.ttl.map_or(version.expires, |ttl| version.timestamp + ttl.as_millis() as u64);
            versions.retain(|other| other.timestamp != version.timestamp);
            versions.insert(versions.partition_point(|other| other.timestamp > version.timestamp), version);
            prune(versions, settings(families, family), now);
        }
        self.0 = columns;
        Some(Outcome::new(true, results))
    }

    /// Leaves the settings `families` behind. A family that is not in `kept` loses its data.
    pub fn alter(&mut self, families: &[Family], kept: &[String], now: u64) {
        self.0.retain(|(family, _), versions| {
            prune(versions, settings(families, family), now);
            kept.contains(family)
        });
    }

    /// The versions of each column that a read sees before its selection and its filter apply.
    pub fn visible(&self, families: &[Family], time_range: &Range<u64>, now: u64) -> Vec<Vec<Cell>> {
        let column = |((family, qualifier), versions): (&(String, Bytes), &Vec<Version>)| {
            let mut versions = versions.clone();
            prune(&mut versions, settings(families, family), now);
            versions.retain(|version| version.expires > now && time_range.contains(&version.timestamp));
            let cell = |v: Version| Cell::new(family.as_str().into(), qualifier.clone(), v.timestamp, v.value);
            versions.into_iter().map(cell).collect()
        };
        self.0.iter().map(column).filter(|cells: &Vec<Cell>| !cells.is_empty()).collect()
    }
}
