//! The reference: a row's state is the fold of its mutations, in order.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::{Cell, Family, KeyRange, Mutation, Op, Outcome, Row, Select};

use crate::model_filter::FilterModel;

#[derive(Debug, Clone)]
struct Version {
    timestamp: u64,
    expires: u64,
    value: Bytes,
}

/// By family and qualifier, newest first.
type Columns = BTreeMap<(String, Bytes), Vec<Version>>;

#[derive(Debug, Default)]
pub struct Model {
    families: Vec<Family>,
    rows: BTreeMap<Bytes, Columns>,
}

impl Model {
    fn prune(&self, columns: &mut Columns, now: u64) {
        for ((name, _), versions) in columns {
            let family = self.families.iter().find(|family| family.name == *name).unwrap();
            let young =
                |version: &Version| family.ttl.is_none_or(|ttl| version.timestamp + ttl.as_millis() as u64 > now);
            let mut rank = 0;
            versions.retain(|version| {
                rank += 1;
                rank <= family.versions && (rank <= family.min_versions || young(version))
            });
        }
    }

    /// `None` if the mutation is refused.
    pub fn mutate(&mut self, mutation: &Mutation, now: u64) -> Option<Outcome> {
        let mut columns = self.rows.get(&mutation.row).cloned().unwrap_or_default();
        self.prune(&mut columns, now);
        for versions in columns.values_mut() {
            while versions.pop_if(|version| version.expires <= now).is_some() {}
        }
        let newest = |versions: &[Version]| versions.iter().find(|version| version.expires > now).cloned();
        for condition in mutation.conditions() {
            let stored =
                columns.get(&(condition.family.clone(), condition.qualifier.clone())).and_then(|all| newest(all));
            if !condition.holds(stored.as_ref().map(|version| &version.value[..])) {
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
                let timestamp = versions.first().map_or(now, |top| top.timestamp.max(now));
                results.push(Cell::new(family.into(), qualifier.clone(), timestamp, value.clone().into()));
                Version { timestamp, expires: current.as_ref().map_or(u64::MAX, |c| c.expires), value: value.into() }
            };
            let mut version = match op {
                Op::Put { timestamp, value, .. } => {
                    Version { timestamp: timestamp.unwrap_or(now), expires: u64::MAX, value: value.clone() }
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
            self.prune(&mut columns, now);
        }
        self.rows.insert(mutation.row.clone(), columns);
        Some(Outcome::new(true, results))
    }

    /// A family that is not in `kept` loses its data.
    pub fn alter(&mut self, families: Vec<Family>, kept: &[String], now: u64) {
        let mut rows = std::mem::take(&mut self.rows);
        for columns in rows.values_mut() {
            self.prune(columns, now);
            columns.retain(|(family, _), _| kept.contains(family));
        }
        (self.rows, self.families) = (rows, families);
    }

    pub fn delete_range(&mut self, range: &KeyRange) {
        self.rows.retain(|key, _| !range.contains(key));
    }

    pub fn scan(&self, range: &KeyRange, reverse: bool, select: &Select, now: u64) -> Vec<Row> {
        let mut rows: Vec<_> = self.rows.iter().filter(|(key, _)| range.contains(key)).collect();
        if reverse {
            rows.reverse();
        }
        let mut filter = FilterModel::new(select, reverse);
        let read = |(key, columns): (&Bytes, &Columns)| {
            let mut columns = columns.clone();
            self.prune(&mut columns, now);
            let visible = columns.into_iter().map(|((family, qualifier), mut versions)| {
                versions.retain(|version| version.expires > now && select.time_range.contains(&version.timestamp));
                versions
                    .into_iter()
                    .map(|v| Cell::new(family.as_str().into(), qualifier.clone(), v.timestamp, v.value))
                    .collect()
            });
            Row::new(key.clone(), filter.row(key, visible.filter(|cells: &Vec<Cell>| !cells.is_empty()).collect()))
        };
        rows.into_iter().map(read).filter(|row| !row.cells.is_empty()).collect()
    }
}
