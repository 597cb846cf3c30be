//! Moves timestamps that a wrong clock has assigned back to the present.

use crate::fragment::{CellVersion, NEVER};

/// `versions` are newest first. Each one up to `until_ms` moves to `now_ms`, or just beneath the one before it, unless
/// it is lower already. A version for which no timestamp is left is dropped.
pub(super) fn move_back<V>(versions: &mut Vec<CellVersion<V>>, now_ms: u64, until_ms: u64) {
    let mut ceiling = Some(now_ms);
    versions.retain_mut(|version| {
        if version.timestamp > until_ms {
            return true;
        }
        let Some(timestamp) = ceiling.map(|ceiling| ceiling.min(version.timestamp)) else { return false };
        if version.expires_ms != NEVER {
            version.expires_ms = version.expires_ms.saturating_sub(version.timestamp - timestamp);
        }
        version.timestamp = timestamp;
        ceiling = timestamp.checked_sub(1);
        true
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_keep_their_order_and_their_times_to_live() {
        let stored = [(9999, NEVER), (900, 950), (800, NEVER), (99, NEVER), (5, NEVER)];
        let mut versions =
            stored.map(|(timestamp, expires_ms)| CellVersion { timestamp, expires_ms, value: () }).into();
        move_back(&mut versions, 100, 1000);
        let moved: Vec<_> = versions.iter().map(|version| (version.timestamp, version.expires_ms)).collect();
        assert_eq!(moved, [(9999, NEVER), (100, 150), (99, NEVER), (98, NEVER), (5, NEVER)]);
    }
}
