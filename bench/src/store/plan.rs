//! The scenarios, and which of them can share a cluster.

/// One measurement of the store workload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scenario {
    Load,
    ColdGet,
    Failover,
    Restart,
    Families,
    ShortScans,
    Scan,
    Count,
    Hotspot,
    Inserts,
    Regions,
    InMemory,
    Overwrite,
}

use Scenario::*;

impl Scenario {
    /// In the order of the report.
    pub const ALL: [Self; 13] = [
        Load, ColdGet, Failover, Restart, Families, ShortScans, Scan, Count, Hotspot, Inserts, Regions, InMemory,
        Overwrite,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Load => "load",
            ColdGet => "cold-get",
            Failover => "failover",
            Restart => "restart",
            Families => "families",
            ShortScans => "short-scans",
            Scan => "scan",
            Count => "count",
            Hotspot => "hotspot",
            Inserts => "inserts",
            Regions => "regions",
            InMemory => "in-memory",
            Overwrite => "overwrite",
        }
    }

    /// The scenario that this one is reported as a ratio to.
    fn baseline(self) -> Option<Self> {
        match self {
            Families => Some(ColdGet),
            Inserts => Some(Hotspot),
            Regions => Some(Load),
            _ => None,
        }
    }
}

/// Adds the baselines of `chosen`, and divides the scenarios into groups. Each group runs in order on a newly loaded
/// cluster, and a baseline runs before the scenario that needs it.
///
/// Nothing is read before a scenario that must be cold, with one exception. `Failover` follows `ColdGet`, because it reads
/// only regions whose new leaders have served none of their rows.
pub(super) fn groups(chosen: &[Scenario]) -> Vec<Vec<Scenario>> {
    let is_wanted = |scenario| chosen.iter().any(|&other| other == scenario || other.baseline() == Some(scenario));
    let wanted = |groups: &[&[Scenario]]| -> Vec<Vec<Scenario>> {
        let groups = groups.iter().map(|group| Vec::from_iter(group.iter().copied().filter(|it| is_wanted(*it))));
        groups.filter(|group| !group.is_empty()).collect()
    };
    let mut groups = wanted(&[&[ColdGet, Failover], &[Hotspot, Inserts], &[Restart], &[ShortScans], &[Scan], &[Count]]);
    if is_wanted(Load) {
        match groups.first_mut() {
            Some(first) => first.insert(0, Load),
            None => groups.push(vec![Load]),
        }
    }
    if is_wanted(Overwrite) {
        // It needs all its servers and no promoted rows. It also speeds up file collection, which would disturb `Load`.
        match groups.last_mut() {
            Some(last) if matches!(last[..], [Restart | ShortScans | Scan | Count]) => last.push(Overwrite),
            _ => groups.push(vec![Overwrite]),
        }
    }
    groups.extend(wanted(&[&[Families], &[Regions], &[InMemory]]));
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scenarios_share_a_load_unless_one_would_warm_another() {
        let expected: [&[Scenario]; 9] = [
            &[Load, ColdGet, Failover],
            &[Hotspot, Inserts],
            &[Restart],
            &[ShortScans],
            &[Scan],
            &[Count, Overwrite],
            &[Families],
            &[Regions],
            &[InMemory],
        ];
        assert_eq!(groups(&Scenario::ALL), expected);
        assert_eq!(groups(&[Overwrite, Scan, Load, Scan]), [vec![Load, Scan], vec![Overwrite]]);
    }

    #[test]
    fn a_ratio_brings_its_baseline_first() {
        assert_eq!(groups(&[Regions]), [[Load], [Regions]]);
        assert_eq!(groups(&[Families]), [[ColdGet], [Families]]);
        assert_eq!(groups(&[Inserts]), [[Hotspot, Inserts]]);
    }
}
